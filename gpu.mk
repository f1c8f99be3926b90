# Included by the Makefile. docs/gpu-tests.md describes these targets and their variables.
.PHONY: gpu-kit test-gpu rehearse-gpu

KIT ?= gpu-kit
KIT_PYTHON ?= 3.12
KIT_PROCESSOR ?= x86_64
PARTS ?= $(if $(BACKENDS),kernels cone-kernels $(subst torch,models cone-models,$(BACKENDS)))

HAS_KIT = $(if $(KIT),$(wildcard $(KIT)/made-for.txt))
GPU_FLAGS = $(PARTS) $(if $(LOGS),--logs '$(LOGS)') $(if $(MINUTES),--minutes $(MINUTES))
GPU_BACKENDS = $(if $(strip $(PARTS)),$(filter tensorrt cuda,$(PARTS)),tensorrt cuda)
ON_GPU = $(if $(HAS_KIT),$(PYTHON) -m tests.on_gpu --kit '$(KIT)',$(BIN)/python -m tests.on_gpu)

gpu-kit:
	$(PYTHON) tools/gpu_kit.py '$(KIT)' --python $(KIT_PYTHON) --processor $(KIT_PROCESSOR) $(KIT_PACKAGES)

# A failed install shows in the summary.
test-gpu:
ifneq ($(HAS_KIT),)
	$(ON_GPU) $(GPU_FLAGS)
else ifeq ($(HAS_GPU),)
	@echo "This machine has no NVIDIA GPU, so nothing was installed and no test ran."
else
	$(MAKE) setup
	$(BIN)/pip install --quiet cmake ninja
	-$(if $(GPU_BACKENDS),$(BIN)/python tools/install_gpu.py --editable $(GPU_BACKENDS))
	$(ON_GPU) $(GPU_FLAGS)
endif

rehearse-gpu: $(if $(HAS_KIT),,setup)
	$(ON_GPU) $(GPU_FLAGS) --rehearse $(or $(SIZES),small)
