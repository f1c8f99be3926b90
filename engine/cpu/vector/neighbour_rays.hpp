// Projection through a strip that has one copy of the image, so neighbouring rays fill the lanes.
// It rounds as pair_samples.hpp says.
#pragma once

#include "cpu/vector/pair_samples.hpp"

namespace ihqsp::cpu {
namespace {

class NeighbourRays {
 public:
  // For the rays [begin, end) of one span.
  NeighbourRays(const Strip& strip, const float* lines, int row_floats, int begin, int end)
      : strip_(strip), lines_(lines), row_floats_(row_floats), begin_(begin), end_(end) {
    for (int row = 0; row < kStripRows; row += kWidth) {
      store(heights_ + row, lane_numbers() + (strip.first_row + static_cast<float>(row)));
    }
  }

  void project() const {
    for (int ray = begin_; ray < end_;) {
      const int most = smaller(kWidth, end_ - ray);
      const int near = project_in_windows(ray, most);
      if (near == 0) project_by_loads(ray, most);
      ray += near ? near : most;
    }
  }

 private:
  struct Sample {
    Neighbours pixels;
    Floats fraction;
  };

  // Traces as many of `count` rays as meet one vector of pixels in every row, and returns how many.
  // It leaves them all if they are too far apart for that to pay.
  int project_in_windows([[maybe_unused]] int ray, [[maybe_unused]] int count) const {
#if defined(__AVX2__)
    const Floats positions = load(strip_.positions + ray), slopes = load(strip_.slopes + ray);
    alignas(64) uint32_t bases[kStripRows];
    for (int row = 0; row < kStripRows; row += kWidth) {
      store(bases + row,
            truncate(multiply_add(splat(slopes[0]), load(heights_ + row), splat(positions[0]))));
    }
    // What holds in the first and the last row holds between them, but for rounding.
    constexpr float kRounding = 0.01f;
    const auto fits = [&](int row) {
      const Floats place = multiply_add(slopes, splat(heights_[row]), positions);
      const Floats gap = place - place[0];
      return (gap >= kRounding * lane_numbers()) & (gap < kWidth - 1 - kRounding);
    };
    count = smaller(count, __builtin_ctz(~lane_bits(fits(0) & fits(kStripRows - 1))));
    if (count < kWidth / 2) return 0;
    add_rows(ray, count, [&](int row, const float* line) {
      const Floats place = multiply_add(slopes, splat(heights_[row]), positions);
      const Ints column = truncate(place), index = column - static_cast<int32_t>(bases[row]);
      return Sample{neighbours_in_window(line + bases[row], index), place - to_floats(column)};
    });
    return count;
#else
    return 0;
#endif
  }

  void project_by_loads(int ray, int count) const {
    // The lanes past `count` stay in the margin, where they can be read.
    const Ints traced = lane_numbers() < static_cast<float>(count);
    const Floats positions = traced ? load(strip_.positions + ray) : Floats{};
    const Floats slopes = traced ? load(strip_.slopes + ray) : Floats{};
    alignas(64) uint32_t columns[kStripRows][kWidth];
    Floats fractions[kStripRows];
#pragma GCC unroll 16
    for (int row = 0; row < kStripRows; ++row) {
      const Floats place = multiply_add(slopes, splat(heights_[row]), positions);
      const Ints column = truncate(place);
      store(columns[row], column);
      fractions[row] = place - to_floats(column);
    }
    add_rows(ray, count, [&](int row, const float* line) {
      return Sample{load_neighbours(line, columns[row]), fractions[row]};
    });
  }

  template <typename SampleOf>
  [[gnu::always_inline]] void add_rows(int ray, int count, const SampleOf& sample_of) const {
    Floats lefts[kRowSums] = {}, rights[kRowSums] = {};
    const float* line = lines_;
#pragma GCC unroll 1
    for (int row = 0; row < kStripRows; row += kRowSums) {
#pragma GCC unroll 4
      for (int turn = 0; turn < kRowSums; ++turn, line += row_floats_) {
        const auto [pixels, fraction] = sample_of(row + turn, line);
        lefts[turn] = multiply_add(1 - fraction, pixels.left, lefts[turn]);
        rights[turn] = multiply_add(fraction, pixels.right, rights[turn]);
      }
    }
    const Floats sum = add_row_sums(lefts) + add_row_sums(rights);
    float* values = strip_.values + ray;
    if (ray + kWidth <= end_) {
      store(values, load(values) + (lane_numbers() < static_cast<float>(count) ? sum : Floats{}));
    } else {  // what follows may be another thread's
      for (int lane = 0; lane < count; ++lane) values[lane] += sum[lane];
    }
  }

  const Strip& strip_;
  const float* const lines_;
  const int row_floats_, begin_, end_;
  alignas(64) float heights_[kStripRows];
};

}  // namespace
}  // namespace ihqsp::cpu
