// Vectors of the width that this translation unit is compiled for, and maths on them.
#pragma once

#include <cstdint>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace ihqsp::cpu {
namespace {

#if defined(__AVX512F__)
constexpr int kWidth = 16;
#elif defined(__AVX2__)
constexpr int kWidth = 8;
#else
constexpr int kWidth = 4;
#endif

template <typename Element, int kCount>
struct VectorOf {
  typedef Element type __attribute__((vector_size(kCount * sizeof(Element))));
};
using Floats = VectorOf<float, kWidth>::type;
using Ints = VectorOf<int32_t, kWidth>::type;
using EveryLane = std::make_integer_sequence<int, kWidth>;

template <typename Vector = Floats>
inline Vector load(const void* source) {
  Vector vector;
  __builtin_memcpy(&vector, source, sizeof vector);
  return vector;
}

template <typename Vector>
inline void store(void* target, Vector vector) {
  __builtin_memcpy(target, &vector, sizeof vector);
}

// An address without an index register keeps a load fused to its arithmetic on Intel cores.
template <typename Byte>
inline Byte* entry_at(Byte* entries, uint32_t offset) {
  Byte* entry = entries + offset;
  asm("" : "+r"(entry));
  return entry;
}

inline Floats splat(float value) { return value - Floats{}; }
inline Ints truncate(Floats values) { return __builtin_convertvector(values, Ints); }
inline Floats to_floats(Ints values) { return __builtin_convertvector(values, Floats); }
inline Floats magnitude(Floats values) { return (Floats)((Ints)values & 0x7fffffff); }
template <typename Number>
inline Number smaller(Number a, Number b) {
  return a < b ? a : b;
}
template <typename Number>
inline Number larger(Number a, Number b) {
  return a > b ? a : b;
}
inline int wrap(int index, int size) { return (index % size + size) % size; }

// On x86 it is fused at any level of optimisation, as the projector's kernels must round alike.
template <typename Vector>
inline Vector multiply_add(Vector a, Vector b, Vector c) {
#if defined(__FMA__)
  if constexpr (sizeof a == 16) return _mm_fmadd_ps(a, b, c);
  if constexpr (sizeof a == 32) return _mm256_fmadd_ps(a, b, c);
  if constexpr (sizeof a == 64) return _mm512_fmadd_ps(a, b, c);
#endif
  return a * b + c;
}

// NaN becomes `low`, so the result is always safe to index with.
inline Floats clamp(Floats values, Floats low, Floats high) {
#if defined(__AVX512F__)
  return _mm512_maskz_min_ps(0xffff, _mm512_maskz_max_ps(0xffff, values, low), high);
#elif defined(__AVX2__)
  return _mm256_min_ps(_mm256_max_ps(values, low), high);
#else
  values = values > low ? values : low;
  return values < high ? values : high;
#endif
}

inline Floats at_least(Floats values, Floats low) {
#if defined(__AVX512F__)
  return _mm512_maskz_max_ps(0xffff, values, low);
#elif defined(__AVX2__)
  return _mm256_max_ps(values, low);
#else
  return larger(values, low);
#endif
}

// For values that an int32 can hold.
inline Floats round_down(Floats values) {
#if defined(__AVX512F__)
  return _mm512_maskz_roundscale_ps(0xffff, values, _MM_FROUND_FLOOR);
#elif defined(__AVX2__)
  return _mm256_floor_ps(values);
#else
  const Floats whole = to_floats(truncate(values));
  return whole > values ? whole - 1 : whole;
#endif
}

// Calls visit(lane) over [begin, end), unrolled when that is every lane.
template <typename Visit>
[[gnu::always_inline]] inline void for_each_lane(int begin, int end, const Visit& visit) {
  if (end - begin == kWidth) {
#pragma GCC unroll 16
    for (int lane = 0; lane < kWidth; ++lane) visit(lane);
  } else {
    for (int lane = begin; lane < end; ++lane) visit(lane);
  }
}

// Bit i is set where lane i of a comparison holds.
inline unsigned lane_bits(Ints mask) {
#if defined(__AVX512F__)
  return _mm512_movepi32_mask((__m512i)mask);
#elif defined(__AVX2__)
  return static_cast<unsigned>(_mm256_movemask_ps((__m256)mask));
#elif defined(__SSE2__)
  return static_cast<unsigned>(_mm_movemask_ps((__m128)mask));
#else
  const Ints bits = mask & Ints{1, 2, 4, 8};
  return static_cast<unsigned>(bits[0] | bits[1] | bits[2] | bits[3]);
#endif
}

inline float sum_lanes(Floats values) {
  float sum = 0;
  for (int lane = 0; lane < kWidth; ++lane) sum += values[lane];
  return sum;
}

template <int... kLane>
inline Floats lane_numbers(std::integer_sequence<int, kLane...>) {
  return Floats{static_cast<float>(kLane)...};
}
inline Floats lane_numbers() { return lane_numbers(EveryLane{}); }

// base^exponent for normal positive bases and exponents in [-1, 0], to about 2e-7.
inline Floats power(Floats base, float exponent) {
  constexpr float kLn2 = 0.69314718f;
  constexpr int32_t kSqrtHalfBits = 0x3f3504f3;
  const Ints octave = ((Ints)base - kSqrtHalfBits) >> 23;
  const Floats mantissa = (Floats)((Ints)base - octave * (1 << 23));
  const Floats z = (mantissa - 1) / (mantissa + 1), z2 = z * z;  // ln m = 2 atanh z
  const Floats atanh = z * (1 + z2 * (1.f / 3 + z2 * (1.f / 5 + z2 * (1.f / 7))));
  const Floats log2 = (to_floats(octave) + atanh * (2 / kLn2)) * exponent;
  const Ints biased = truncate(clamp(log2 + 127.5f, splat(1), splat(254)));
  const Floats x = (log2 - to_floats(biased - 127)) * kLn2;
  const Floats tail = 1.f / 6 + x * (1.f / 24 + x * (1.f / 120 + x * (1.f / 720)));
  return (1 + x * (1 + x * (0.5f + x * tail))) * (Floats)(biased << 23);
}

// atan(y / x) for x > 0, to about 2e-7.
inline Floats arctangent(Floats y, Floats x) {
  const Floats height = magnitude(y);
  const Ints steep = height > 2.41421356f * x, middle = height > 0.41421356f * x;
  const Floats t = (steep    ? -x
                    : middle ? height - x
                             : height) /
                   (steep    ? height
                    : middle ? height + x
                             : x);
  const Floats start = steep ? splat(1.57079633f) : middle ? splat(0.78539816f) : Floats{};
  const Floats t2 = t * t;
  Floats series = splat(1.f / 15);
#pragma GCC unroll 8
  for (int odd = 13; odd > 0; odd -= 2) series = 1.f / static_cast<float>(odd) - t2 * series;
  const Floats angle = start + t * series;
  return y < 0 ? -angle : angle;
}

}  // namespace
}  // namespace ihqsp::cpu
