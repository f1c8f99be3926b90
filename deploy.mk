# Included by the Makefile. All targets need cmake.
.PHONY: c-example test-aarch64 test-sanitizers test-threads

TRIALS ?= 100
CHECKS_DIR ?= build
AARCH64 ?= aarch64-linux-gnu
SANITIZERS := -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
cpu_has = $(shell grep -m1 -ow $(1) /proc/cpuinfo)
INSTRUCTION_SETS = portable $(if $(call cpu_has,avx2),avx2) $(if $(call cpu_has,avx512vl),avx512)

# Builds kernel_checks in the folder $(1), with the further CMake flags $(2).
define build_kernel_checks
cmake -S . -B $(CHECKS_DIR)/$(1) --log-level=WARNING -DIHQSP_KERNELS_ONLY=ON $(2)
+cmake --build $(CHECKS_DIR)/$(1) -- --no-print-directory
endef

c-example: $(VENV)/.runtime
	$(BIN)/python examples/c/check.py

# The C API's scans under ThreadSanitizer. It needs the kernel's addresses not to be random.
test-threads: $(VENV)/.runtime
	IHQSP_CUDA=OFF cmake -S . -B $(CHECKS_DIR)/threads --log-level=WARNING -DCMAKE_BUILD_TYPE=None \
	  -DPython_EXECUTABLE="$(abspath $(BIN))/python" -DCMAKE_CXX_FLAGS='-O1 -g1 -fsanitize=thread'
	+cmake --build $(CHECKS_DIR)/threads --target scan_threads -- --no-print-directory
	for name in scanner cone; do \
	  $(BIN)/ihqsp bundle --scanner examples/c/$$name.toml --method net-fast -o $(CHECKS_DIR)/threads/$$name && \
	  $(BIN)/python tests/engine/capi/races.py setarch -R $(CHECKS_DIR)/threads/scan_threads $(CHECKS_DIR)/threads/$$name || exit 1; \
	done

# Needs g++-aarch64-linux-gnu and qemu-user.
test-aarch64:
	$(call build_kernel_checks,aarch64,-DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
	  -DCMAKE_C_COMPILER=$(AARCH64)-gcc -DCMAKE_CXX_COMPILER=$(AARCH64)-g++ \
	  -DIHQSP_WERROR=ON)
	env -u IHQSP_ISA qemu-aarch64 -L /usr/$(AARCH64) $(CHECKS_DIR)/aarch64/kernel_checks $(TRIALS)

test-sanitizers:
	$(call build_kernel_checks,sanitizers,-DCMAKE_BUILD_TYPE=None \
	  -DCMAKE_CXX_FLAGS='-O1 -g1 $(SANITIZERS)')
	for set in $(INSTRUCTION_SETS); do \
	  IHQSP_ISA=$$set $(CHECKS_DIR)/sanitizers/kernel_checks $(TRIALS) || exit 1; \
	done
ifeq ($(lastword $(INSTRUCTION_SETS)),avx2)
	+cmake --build $(CHECKS_DIR)/sanitizers --target emulated_checks -- --no-print-directory
	$(CHECKS_DIR)/sanitizers/emulated_checks $(TRIALS)
endif
