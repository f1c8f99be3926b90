// The AVX-512 instructions that the kernels use, in plain C++, after Intel's descriptions.
// With these, any x86 processor runs the logic of those kernels, though not their machine code.
#pragma once

#include <immintrin.h>

#include <cmath>
#include <cstdint>

namespace emulated {

typedef float Floats __attribute__((vector_size(64)));
typedef int32_t Ints __attribute__((vector_size(64)));

// value(lane) where the mask has a bit, and zero elsewhere.
template <typename Vector = Floats, typename Value>
[[gnu::noinline]] Vector where(unsigned mask, const Value& value) {
  Vector result = {};
  for (int lane = 0; lane < 16; ++lane) {
    if (mask >> lane & 1) result[lane] = value(lane);
  }
  return result;
}

template <typename Holds>
[[gnu::noinline]] __mmask16 mask_of(const Holds& holds) {
  unsigned mask = 0;
  for (int lane = 0; lane < 16; ++lane) mask |= unsigned{holds(lane)} << lane;
  return static_cast<__mmask16>(mask);
}

inline uint32_t at(const __m512i& values, int lane) { return ((Ints)values)[lane]; }

inline __mmask16 less(__m512i a, __m512i b) {
  return mask_of([&](int i) { return at(a, i) < at(b, i); });
}
inline __mmask16 signs(__m512i a) {
  return mask_of([&](int i) { return at(a, i) >> 31 != 0; });
}
inline Floats look_up(Floats low, __m512i index, Floats high) {
  return where(0xffff, [&](int i) {
    const uint32_t lane = at(index, i) % 32;
    return lane < 16 ? low[lane] : high[lane - 16];
  });
}
inline Floats larger(Floats a, Floats b) {
  return where(0xffff, [&](int i) { return a[i] > b[i] ? a[i] : b[i]; });
}
inline Floats smaller(Floats a, Floats b) {
  return where(0xffff, [&](int i) { return a[i] < b[i] ? a[i] : b[i]; });
}
inline Floats floor(Floats values) {
  return where(0xffff, [&](int i) { return std::floor(values[i]); });
}

}  // namespace emulated

#undef _mm512_cmpgt_epu32_mask
#undef _mm512_maskz_roundscale_ps

// Each stands for the one rounding mode, or selector, that the kernels give it.
#define _mm512_cmpgt_epu32_mask(a, b) emulated::less(b, a)
#define _mm512_maskz_max_ps(mask, a, b) emulated::larger(a, b)
#define _mm512_maskz_min_ps(mask, a, b) emulated::smaller(a, b)
#define _mm512_maskz_roundscale_ps(mask, a, down) emulated::floor(a)
#define _mm512_movepi32_mask emulated::signs
#define _mm512_permutex2var_ps emulated::look_up
#define _mm512_set1_epi32(value) (__m512i)(emulated::Ints{} + (value))

#define __AVX2__ 1
#define __AVX512F__ 1
// Inline assembly only steers the choice of registers, which are too narrow here.
#define asm(...)
#define volatile(...) ("")
