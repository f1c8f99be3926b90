# Included by the Makefile. Zig's Clang compiles for old systems and for Windows.
.PHONY: wheel test-wheel test-windows

MACHINE := $(shell uname -m)
# OFF makes a wheel with no GPU code, and then needs no g++ for nvcc.
WHEEL_CUDA := ON
WHEEL_TOOLS := build/wheel-tools
WHEEL_NVCC := $(WHEEL_TOOLS)/cuda/nvidia/cu13/bin/nvcc
WHEEL_BIN := $(CURDIR)/$(WHEEL_TOOLS)/bin
# The environment in which CMake compiles for the target $(1), with the GPU code if $(2) is ON.
with_zig = MAKEFLAGS= PATH="$(WHEEL_BIN):$$PATH" IHQSP_CUDA=$(2) IHQSP_TARGET=$(1) \
  IHQSP_ZIG="$$("$(WHEEL_BIN)/python" -c 'import ziglang; print(*ziglang.__path__)')/zig" \
  CMAKE_TOOLCHAIN_FILE="$(CURDIR)/engine/cmake/zig.cmake"

$(WHEEL_TOOLS)/installed: wheel.mk
	$(PYTHON) -m venv $(WHEEL_TOOLS)
	"$(WHEEL_BIN)/pip" install --quiet --no-compile ziglang==0.17.1 auditwheel build cmake ninja patchelf
	touch $@

$(WHEEL_NVCC): tools/install_nvcc.sh $(WHEEL_TOOLS)/installed
	tools/install_nvcc.sh "$(WHEEL_BIN)/python" $(WHEEL_TOOLS)/cuda
	touch $@

# The wheel is built from the sdist, which tests that too. It is for every GPU, whatever CUDAARCHS says.
wheel: $(WHEEL_TOOLS)/installed $(if $(filter ON,$(WHEEL_CUDA)),$(WHEEL_NVCC))
	rm -rf build/unchecked dist/ihqsp-*
	unset CUDAARCHS; CUDACXX="$(CURDIR)/$(WHEEL_NVCC)" \
	  $(call with_zig,$(MACHINE)-linux-gnu.2.28,$(WHEEL_CUDA)) python -m build --outdir build/unchecked \
	  $(subst --config-settings=,-C,$(PIP_FLAGS))
	PATH="$(WHEEL_BIN):$$PATH" auditwheel repair --plat manylinux_2_28_$(MACHINE) --only-plat \
	  --wheel-dir dist build/unchecked/*.whl
	mv build/unchecked/*.tar.gz dist

test-wheel: wheel
	rm -rf build/wheel
	$(PYTHON) -m venv build/wheel
	build/wheel/bin/pip install --quiet --no-compile --only-binary :all: dist/ihqsp-*.whl nvidia-cuda-cuobjdump
	build/wheel/bin/python tests/check_sdist.py dist/ihqsp-*.tar.gz
	build/wheel/bin/python tests/check_wheel.py dist/ihqsp-*.whl
	! build/wheel/bin/pip show --quiet torch

# Needs wine. The libraries and the example stay in build/windows/bin.
test-windows: $(WHEEL_TOOLS)/installed $(VENV)/.runtime
	$(call with_zig,x86_64-windows-gnu,OFF) cmake -S . -B build/windows/cmake -G Ninja --log-level=WARNING -DIHQSP_WERROR=ON
	$(call with_zig,x86_64-windows-gnu,OFF) cmake --build build/windows/cmake
	$(call with_zig,x86_64-windows-gnu,OFF) $(BIN)/python examples/c/check_windows.py build/windows
