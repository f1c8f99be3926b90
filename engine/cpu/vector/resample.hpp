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
    Floats left = low, right = high;
    asm("" : "+x"(left), "+x"(right));  // AMD's cores shuffle faster from a register
    return {_mm256_permutevar8x32_ps(left, (__m256i)index),
            _mm256_permutevar8x32_ps(right, (__m256i)index)};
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

// A vector of places at a time on each of kWidth tracks. A track's places are start + i * step.
// Its table has the indices 0 to `last`, and margins. Index 0 lies `origin` floats into the memory.
class Places {
 public:
  Places(Floats start, Floats step, int last, Ints origin = Ints{})
      : start_(start), step_(step), last_(splat(static_cast<float>(last))), origin_(origin) {
    for (int track = 0; track < kWidth; ++track) ramps_[track] = lane_numbers() * step[track];
    prepare(0);
  }

  // Moves to the places that were prepared, and prepares those from i = `next` on.
  void advance(int next) {
    store(current_.starts, next_starts_);
    store(current_.windows, next_windows_);
    // Broadcasts from memory are free, but the compiler would shuffle them out of registers.
    asm("" : "+m"(current_));
    prepare(next);
  }

  Floats look_up(int track, const float* memory) const {
    const float* window = memory + current_.windows[track];
    Floats place = ramps_[track] + current_.starts[track];
    if constexpr (!kUsesWindows) place = clamp(place, Floats{}, last_);
    const Ints index = truncate(place);
    const auto [left, right] =
        kUsesWindows ? Window(window).at(index) : load_neighbours(window, index);
    Floats value = left + (place - to_floats(index)) * (right - left);
#if defined(__AVX2__)
    asm volatile("" : "+v"(value));  // or the compiler overlaps look-ups until registers run out
#endif
    return value;
  }

 private:
  void prepare(int first) {
    next_starts_ = multiply_add(splat(static_cast<float>(first)), step_, start_);
    if constexpr (kUsesWindows) {
      const Floats place = clamp(next_starts_, splat(1 - kWindowMargin), last_);
      const Floats whole = round_down(place);
      next_windows_ = origin_ + truncate(whole), next_starts_ = place - whole;
    }
  }

  const Floats start_, step_, last_;
  const Ints origin_;
  Floats ramps_[kWidth];
  Floats next_starts_;
  Ints next_windows_ = origin_;
  struct {
    alignas(Floats) float starts[kWidth];
    alignas(Floats) int32_t windows[kWidth];
  } current_;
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

inline void fill_margin(float* margin, Floats value) {
  for (int index = 0; index < kWindowMargin; index += kWidth) store(margin + index, value);
}

}  // namespace
}  // namespace ihqsp::cpu
