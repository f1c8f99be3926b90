# Included by the Makefile.
.PHONY: test-gpu

BACKENDS ?= tensorrt cuda

# Parity with the CPU and latency, on a real GPU. A failed install shows in the summary.
test-gpu:
ifeq ($(HAS_GPU),)
	@echo "This machine has no NVIDIA GPU, so nothing was installed and no test ran."
else
	$(MAKE) setup
	-$(BIN)/python tools/install_gpu.py --editable $(BACKENDS)
	$(BIN)/python -m tests.engine.gpu.real_gpu $(BACKENDS)
endif
