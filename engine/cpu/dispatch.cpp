#include <cstdlib>
#include <stdexcept>
#include <string>
#include <vector>

#include "cpu/vector_kernels.hpp"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace ihqsp::cpu {

extern const VectorKernels portable_kernels, avx2_kernels, avx512_kernels;

namespace {

// From the narrowest to the widest. Under Zig, __builtin_cpu_supports finds no feature at all.
std::vector<const VectorKernels*> usable_kernels() {
  std::vector<const VectorKernels*> usable = {&portable_kernels};
#if defined(__x86_64__)
  constexpr unsigned kYmmState = 0x06, kZmmState = 0xe6;  // registers that the system saves
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned basic = 0, extended = 0, saved = 0, a = 0, b = 0, d = 0;
  if (!__get_cpuid(1, &a, &b, &basic, &d) || !has(basic, bit_OSXSAVE | bit_AVX | bit_FMA) ||
      !__get_cpuid_count(7, 0, &a, &extended, &b, &d)) {
    return usable;
  }
  asm volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!has(saved, kYmmState) || !has(extended, bit_AVX2)) return usable;
  usable.push_back(&avx2_kernels);
  if (has(saved, kZmmState) && has(extended, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL)) {
    usable.push_back(&avx512_kernels);
  }
#endif
  return usable;
}

const VectorKernels& choose() {
  const auto usable = usable_kernels();
  const char* wanted = std::getenv("IHQSP_ISA");
  if (wanted == nullptr || *wanted == '\0') return *usable.back();
  std::string names;
  for (const VectorKernels* kernels : usable) {
    if (std::string(kernels->name) == wanted) return *kernels;
    names += std::string(" ") + kernels->name;
  }
  throw std::invalid_argument("IHQSP_ISA is " + std::string(wanted) +
                              "; unset it, or choose one that this processor runs:" + names);
}

}  // namespace

const VectorKernels& vector_kernels() {
  static const VectorKernels& chosen = choose();
  return chosen;
}

}  // namespace ihqsp::cpu
