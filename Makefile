PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Installed before the package, so that pip takes this release for the `train` extra.
TORCH ?= torch==2.13.0
# The driver's device on Linux, on a Jetson, and its library under WSL.
HAS_GPU ?= $(wildcard /dev/nvidia[0-9]* /dev/nvgpu /usr/lib/wsl/lib/libcuda.so.1)
NATIVE := $(shell find engine tests examples -name '*.[ch]pp' -o -name '*.[ch]' -o -name '*.cu' -o -name '*.cuh')
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(wildcard engine/cmake/* engine/capi/*) $(filter engine/%,$(NATIVE))
INSTALL := $(BIN)/pip install --quiet --no-compile --config-settings=build-dir=build/native $(PIP_FLAGS) --editable
# Where Python writes no bytecode, every start of ihqsp-infer would compile these again.
CACHE_BYTECODE := PYTHONDONTWRITEBYTECODE= $(BIN)/python -c \
  'import ihqsp.runtime.commands.infer, ihqsp.runtime.pipeline, ihqsp.runtime.methods.net, ihqsp.runtime.read.formats.npy, ihqsp.runtime.write.formats.npy, ihqsp.engine.scanner_file, ihqsp.engine.backends.cpu'

.PHONY: demo docs test test-cpu test-runtime test-training test-other test-gpu-path test-gpu-build test-narrower-kernels test-lowest lint format setup clean

demo: $(VENV)/.runtime
	$(BIN)/ihqsp demo

# The site, in build/docs. It runs the gallery's scripts, and any warning fails it.
docs: setup
	rm -rf build/docs docs/gallery docs/reference
	OMP_WAIT_POLICY=PASSIVE $(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

# In parts, the longest first. Two run at a time, unless the caller has set a number of jobs.
test: setup
	$(MAKE) $(if $(findstring jobserver,$(MAKEFLAGS)),,-j2 --output-sync) test-runtime test-other test-gpu-path test-training test-narrower-kernels

test-cpu: test-runtime test-other test-training

# The parts share the cores, so a thread that waits must not spin.
test-runtime test-other test-training test-gpu-path: export OMP_WAIT_POLICY := PASSIVE

test-runtime: setup
	$(BIN)/pytest tests/runtime

test-other: setup
	$(BIN)/pytest --ignore tests/engine/gpu --ignore tests/runtime --ignore tests/training

test-training: setup
	$(BIN)/pytest tests/training

# test-cpu runs the widest kernels that this processor has. These are the others.
test-narrower-kernels: setup
	for set in $(filter-out $(lastword $(INSTRUCTION_SETS)),$(INSTRUCTION_SETS)); do \
	  IHQSP_ISA=$$set $(BIN)/pytest tests/engine/test_projector.py tests/engine/test_operators.py \
	    tests/engine/test_cone_projector.py || exit 1; \
	done

# These run NVIDIA's compiler and TensorRT's builder, which take minutes.
GPU_BUILD_TESTS := tests/engine/gpu/test_build.py tests/engine/gpu/test_packages.py

test-gpu-path: setup
	$(BIN)/pytest tests/engine/gpu $(addprefix --ignore ,$(GPU_BUILD_TESTS))

test-gpu-build: setup
	$(BIN)/pytest $(GPU_BUILD_TESTS)

# Each `>=` of pyproject.toml becomes `==`, in an environment of its own.
LOWEST := build/lowest
LOWEST_TESTS ?= tests/runtime/read tests/runtime/write tests/runtime/test_handedness.py \
  tests/runtime/commands/test_infer.py tests/runtime/jobs/test_cluster.py tests/export tests/training/test_model.py
test-lowest: $(LOWEST)/installed
	OMP_WAIT_POLICY=PASSIVE $(LOWEST)/venv/bin/pytest $(LOWEST_TESTS)

$(LOWEST)/installed: $(BUILD_INPUTS)
	$(PYTHON) -m venv $(LOWEST)/venv
	$(PYTHON) tools/lowest_versions.py > $(LOWEST)/versions.txt
	IHQSP_CUDA=OFF $(LOWEST)/venv/bin/pip install --quiet --no-compile --constraint $(LOWEST)/versions.txt \
	  --config-settings=build-dir=$(LOWEST)/native --editable '.[test]'
	@# ASTRA and PyTorch pin different CUDA runtimes, so pip has gone back to an ASTRA that fails to load.
	$(LOWEST)/venv/bin/pip install --quiet --no-compile --no-deps --upgrade astra-toolbox
	touch $@

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)

format: setup
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(NATIVE)

setup: $(VENV)/.dev

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: $(BUILD_INPUTS) | $(BIN)/pip
	IHQSP_CUDA=$(or $(IHQSP_CUDA),$(if $(HAS_GPU),AUTO,OFF)) $(INSTALL) .
	$(CACHE_BYTECODE)
	touch $@

$(VENV)/.dev: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile '$(TORCH)'
	$(INSTALL) '.[dev]'
	$(CACHE_BYTECODE)
	touch $@ $(VENV)/.runtime

clean:
	rm -rf build dist $(VENV)

include $(wildcard *.mk)
