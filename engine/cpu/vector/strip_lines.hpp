// Between the image and a line: one row of one lane of a strip, from left to right.
#pragma once

#include "cpu/vector/shuffles.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {
namespace {

inline void fill_line(const Strip& strip, int lane, int row, float* line) {
  const float* pixels = strip.rows[lane][row];
  const bool reversed = strip.reversed[lane];
  const int size = strip.size;
  if (pixels == nullptr) {
    __builtin_memset(line, 0, sizeof(float) * size);
    return;
  }
  int x = 0;
  for (; x + kWidth <= size; x += kWidth) {
    store(line + x, reversed ? reverse(load(pixels + size - kWidth - x)) : load(pixels + x));
  }
  for (; x < size; ++x) line[x] = pixels[reversed ? size - 1 - x : x];
}

// Only the strip's own columns are read.
inline void add_line(const float* line, const Strip& strip, int lane, int row) {
  float* pixels = strip.rows[lane][row];
  const bool reversed = strip.reversed[lane];
  const int size = strip.size;
  if (pixels == nullptr) return;
  const int end = reversed ? size - strip.begin_column : strip.end_column;
  int x = reversed ? size - strip.end_column : strip.begin_column;
  for (; x + kWidth <= end; x += kWidth) {
    const Floats values = reversed ? reverse(load(line + size - kWidth - x)) : load(line + x);
    store(pixels + x, load(pixels + x) + values);
  }
  for (; x < end; ++x) pixels[x] += line[reversed ? size - 1 - x : x];
}

// All the lines of a strip, in its scratch. Their columns count as positions do.
class StripLines {
 public:
  StripLines(const Strip& strip, int lanes)
      : strip_(strip),
        first_(strip.scratch),
        lanes_(lanes),
        stride_(strip_line_floats(strip.size)) {}

  float* at(int row, int lane) const { return first_ + int64_t{row * lanes_ + lane} * stride_; }
  int stride() const { return stride_; }

  // From the image, with zeros in the margins.
  void fill() const {
    for (int row = 0; row < kStripRows; ++row) {
      for (int lane = 0; lane < lanes_; ++lane) {
        float* pixels = at(row, lane) + kMargin;
        for (int x = -kMargin; x < 0; x += kWidth) store(pixels + x, Floats{});
        for (int x = 0; x < 2 * kMargin; x += kWidth) store(pixels + strip_.size + x, Floats{});
        fill_line(strip_, lane, row, pixels);
      }
    }
  }

  // Clears the strip's own columns, and as many to each side as a kernel may add to.
  void clear() const {
    const int begin = larger(strip_.begin_column - kMargin, 0);
    for (int line = 0; line < kStripRows * lanes_; ++line) {
      __builtin_memset(first_ + int64_t{line} * stride_ + begin, 0,
                       sizeof(float) * (strip_.end_column + 3 * kMargin - begin));
    }
  }

  void add_to_image() const {
    for (int row = 0; row < kStripRows; ++row) {
      for (int lane = 0; lane < lanes_; ++lane)
        add_line(at(row, lane) + kMargin, strip_, lane, row);
    }
  }

 private:
  const Strip& strip_;
  float* const first_;
  const int lanes_, stride_;
};

}  // namespace
}  // namespace ihqsp::cpu
