// All the lines of a strip, in its scratch, as [row][column][lane]. Columns count as positions do.
#pragma once

#include "cpu/vector/strip_lines.hpp"

namespace ihqsp::cpu {
namespace {

template <int kLanes>
class InterleavedLines {
 public:
  explicit InterleavedLines(const Strip& strip)
      : strip_(strip),
        line_floats_(strip_line_floats(strip.size)),
        row_floats_((line_floats_ * kLanes) | kWidestVector),
        entries_(strip.scratch),
        lines_(entries_ + int64_t{kStripRows} * row_floats_) {}

  float* at(int row, int column) const {
    return entries_ + int64_t{row} * row_floats_ + column * kLanes;
  }
  int row_floats() const { return row_floats_; }

  // From the image, with zeros in the margins.
  void fill() const {
    const int stride = line_floats_;
    float* const lines = lines_;
    __builtin_memset(lines, 0, sizeof(float) * kLanes * stride);
    for (int row = 0; row < kStripRows; ++row) {
      for (int lane = 0; lane < kLanes; ++lane) {
        fill_line(strip_, lane, row, lines + lane * stride + kMargin);
      }
      float* entries = at(row, 0);
      for (int x = 0; x < stride; x += kWidth) {
        Interleaver<kLanes>::to_entries([=](int lane) { return load(lines + lane * stride + x); },
                                        entries + x * kLanes);
      }
    }
  }

  void clear() const { __builtin_memset(entries_, 0, sizeof(float) * kStripRows * row_floats_); }

  void add_to_image() const {
    const int stride = line_floats_;
    float* const lines = lines_;
    for (int row = 0; row < kStripRows; ++row) {
      const float* entries = at(row, kMargin);
      for (int x = strip_.begin_column; x < strip_.end_column; x += kWidth) {
        Interleaver<kLanes>::from_entries(entries + x * kLanes, [=](int lane, Floats sums) {
          store(lines + lane * stride + x, sums);
        });
      }
      for (int lane = 0; lane < kLanes; ++lane) add_line(lines + lane * stride, strip_, lane, row);
    }
  }

 private:
  const Strip& strip_;
  const int line_floats_, row_floats_;
  float* const entries_;
  float* const lines_;  // one row of each lane, on its way to or from the entries
};

}  // namespace
}  // namespace ihqsp::cpu
