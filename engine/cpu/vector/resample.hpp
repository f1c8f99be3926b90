// Linear interpolation at evenly spaced places of a table, with no gather: neighbouring places lie
// in one short window, which is loaded whole and shuffled.
#pragma once

#include "cpu/vector/shuffles.hpp"

namespace ihqsp::cpu {
namespace {

// SSE2 has no shuffle by variable indices, so narrow vectors load each lane's neighbours instead.
constexpr bool kUsesWindows = kWidth >= 8;
// How far apart the first and last lane of a look-up may be, less a little for rounding.
constexpr float kWindowSpan = (kWidth == 16 ? 30 : 7) - 1e-3f;
// A table repeats its first value this many times, itself included, and its last as many more.
constexpr int kWindowMargin = kWidth == 16 ? 32 : kWidth;

// How many lanes of a look-up are right, if a unit of the table holds this many places.
inline int usable_lanes(float places_per_unit) {
  if (!kUsesWindows) return kWidth;
  return 1 + static_cast<int>(smaller(kWindowSpan * places_per_unit, kWidth - 1.f));
}

struct Window {
  explicit Window(const float* start)
      : low(load(start)), high(load(start + (kWidth == 16 ? kWidth : 1))) {}

  Neighbours at(Ints index) const {
#if defined(__AVX512F__)
    return {_mm512_permutex2var_ps(low, (__m512i)index, high),
            _mm512_permutex2var_ps(low, (__m512i)(index + 1), high)};
#elif defined(__AVX2__)
    return {_mm256_permutevar8x32_ps(low, (__m256i)index),
            _mm256_permutevar8x32_ps(high, (__m256i)index)};
#else  // what AVX-512 does, for the checks
    const auto pick = [&](int i) { return (i & kWidth ? high : low)[i & (kWidth - 1)]; };
    Neighbours found{};
    for (int lane = 0; lane < kWidth; ++lane) {
      found.left[lane] = pick(index[lane]), found.right[lane] = pick(index[lane] + 1);
    }
    return found;
#endif
  }

  Floats low, high;
};

// One vector's worth of places for each of kWidth tracks. A track's places are start + i * step,
// for i from `first` on. Its table has the indices 0 to `last`, and margins.
class Places {
 public:
  Places(Floats start, Floats step, int first, int last) : last_(static_cast<float>(last)) {
    Floats place = multiply_add(splat(static_cast<float>(first)), step, start);
    if constexpr (kUsesWindows) {
      place = clamp(place, splat(1 - kWindowMargin), splat(last_));
      const Floats whole = round_down(place);
      store(windows_, truncate(whole));
      place -= whole;
    }
    store(starts_, place);
    store(steps_, step);
    // Broadcasts from memory are free, but the compiler would shuffle them out of registers.
    asm("" : "+m"(*this));
  }

  Floats look_up(int track, const float* table) const {
    return interpolate(track, [&](Ints index) {
      if constexpr (kUsesWindows) return Window(table + windows_[track]).at(index);
      return load_neighbours(table, index);
    });
  }

  // The same in a weighted sum of two tables.
  Floats look_up(int track, const float* a, float a_weight, const float* b, float b_weight) const {
    const auto mix = [&](Floats x, Floats y) { return a_weight * x + b_weight * y; };
    return interpolate(track, [&](Ints index) -> Neighbours {
      if constexpr (kUsesWindows) {
        Window sum(a + windows_[track]);
        const Window other(b + windows_[track]);
        sum.low = mix(sum.low, other.low), sum.high = mix(sum.high, other.high);
        return sum.at(index);
      }
      const Neighbours x = load_neighbours(a, index), y = load_neighbours(b, index);
      return {mix(x.left, y.left), mix(x.right, y.right)};
    });
  }

 private:
  template <typename Find>
  Floats interpolate(int track, const Find& find) const {
    Floats place = multiply_add(lane_numbers(), splat(steps_[track]), splat(starts_[track]));
    if constexpr (!kUsesWindows) place = clamp(place, Floats{}, splat(last_));
    const Ints index = truncate(place);
    const auto [left, right] = find(index);
    return left + (place - to_floats(index)) * (right - left);
  }

  alignas(Floats) float starts_[kWidth], steps_[kWidth];
  alignas(Floats) int32_t windows_[kWidth];
  float last_;
};

// The last lane of the lower half, within each group of 2 * kHalf lanes.
template <int kHalf>
struct EndOfLowerHalf {
  static constexpr int from(int lane) { return lane / (2 * kHalf) * 2 * kHalf + kHalf - 1; }
};

template <int kHalf = 1>
inline Floats cumulative_sums(Floats values) {
  if constexpr (kHalf < kWidth) {
    const Ints is_upper = (truncate(lane_numbers()) & kHalf) != 0;
    const Floats lower = shuffle<EndOfLowerHalf<kHalf>>(values, values);
    return cumulative_sums<2 * kHalf>(values + (Floats)((Ints)lower & is_upper));
  }
  return values;
}

inline Floats last_lane(Floats values) { return shuffle<EndOfLowerHalf<kWidth>>(values, values); }

// Writes the cumulative sums of whole vectors that cover `count` values. Returns where they end.
inline float* write_cumulative_sums(const float* values, int count, float* sums) {
  Floats total = {};
  for (int index = 0; index < count; index += kWidth, sums += kWidth) {
    const Floats within = cumulative_sums(load(values + index));
    store(sums, total + within);
    total += last_lane(within);
  }
  return sums;
}

// Writes a table's upper margin from `end` on.
inline void repeat_last_value(float* end) {
  const Floats value = splat(end[-1]);
  for (int index = 0; index < kWindowMargin; index += kWidth) store(end + index, value);
}

}  // namespace
}  // namespace ihqsp::cpu
