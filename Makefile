PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Installed before the package, so that pip takes this release for the `train` extra.
TORCH ?= torch==2.13.0
NATIVE := $(shell find engine tests examples -name '*.[ch]pp' -o -name '*.[ch]' -o -name '*.cu' -o -name '*.cuh')
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(wildcard engine/cmake/* engine/capi/*) $(filter engine/%,$(NATIVE))
INSTALL := $(BIN)/pip install --quiet --no-compile --config-settings=build-dir=build/native $(PIP_FLAGS) --editable
# Where Python writes no bytecode, every start of ihqsp-infer would compile these again.
CACHE_BYTECODE := PYTHONDONTWRITEBYTECODE= $(BIN)/python -c \
  'import ihqsp.runtime.commands.infer, ihqsp.runtime.pipeline, ihqsp.runtime.methods.net, ihqsp.runtime.read.formats.npy, ihqsp.runtime.write.formats.npy, ihqsp.engine.scanner_file, ihqsp.engine.backends.cpu'

.PHONY: demo test test-cpu test-runtime test-other test-gpu-path test-narrower-kernels test-wheel lint format setup clean

demo: $(VENV)/.runtime
	$(BIN)/ihqsp demo

# In parts, two at a time, unless the caller has set a number of jobs.
test: setup
	$(MAKE) $(if $(findstring jobserver,$(MAKEFLAGS)),,-j2 --output-sync) test-cpu test-gpu-path test-narrower-kernels

test-cpu: test-runtime test-other

test-runtime: setup
	$(BIN)/pytest tests/runtime

test-other: setup
	$(BIN)/pytest --ignore tests/engine/gpu --ignore tests/runtime

# test-cpu runs the widest kernels that this processor has. These are the others.
test-narrower-kernels: setup
	for set in $(filter-out $(lastword $(INSTRUCTION_SETS)),$(INSTRUCTION_SETS)); do \
	  IHQSP_ISA=$$set $(BIN)/pytest tests/engine/test_projector.py tests/engine/test_operators.py \
	    tests/engine/test_cone_projector.py || exit 1; \
	done

test-gpu-path: setup
	$(BIN)/pytest tests/engine/gpu

# The wheel holds the right files. Without extras, it runs the main job from a folder that is not the checkout.
test-wheel: setup
	rm -rf build/wheel
	IHQSP_CUDA=OFF $(BIN)/pip wheel --quiet --no-deps --wheel-dir build/wheel .
	$(BIN)/python tests/check_wheel.py build/wheel/*.whl
	$(PYTHON) -m venv build/wheel/venv
	build/wheel/venv/bin/pip install --quiet --no-compile build/wheel/*.whl
	cd build/wheel && venv/bin/ihqsp simulate -o sinogram.npy && venv/bin/ihqsp-infer sinogram.npy
	for folder in build/wheel .; do for command in export.build calibration.build training.train training.evaluate; do \
	  (cd $$folder && "$(CURDIR)/build/wheel/venv/bin/python" -m $$command --help >/dev/null) || exit 1; \
	done; done
	! build/wheel/venv/bin/pip show --quiet torch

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
	$(INSTALL) .
	$(CACHE_BYTECODE)
	touch $@

$(VENV)/.dev: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile '$(TORCH)'
	$(INSTALL) '.[dev]'
	$(CACHE_BYTECODE)
	touch $@ $(VENV)/.runtime

clean:
	rm -rf build $(VENV)

include $(wildcard *.mk)
