# Included by the Makefile. tests/on_gpu/__init__.py describes the run. Its variables:
#   PARTS          the parts to run, such as "kernels model-times"; a later run reuses the build
#   BACKENDS       any of torch, tensorrt and cuda: short for their models and the kernels
#   LOGS           the folder for summary.txt, log.txt and results.json (build/on-gpu/logs)
#   MINUTES        the deadline, which scales each part's limit (8 with a kit, and 60 without)
#   KIT            the kit's folder; KIT= ignores it
#   KIT_PYTHON, KIT_PROCESSOR  those of the GPU machine; a kit for aarch64 has no ASTRA
#   KIT_PACKAGES   further ones for the kit, such as "nibabel pydicom PyWavelets"
#   SIZES          of a rehearsal: small, or real, which takes far longer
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
