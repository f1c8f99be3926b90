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

inline void add_line(const float* line, const Strip& strip, int lane, int row) {
  float* pixels = strip.rows[lane][row];
  const bool reversed = strip.reversed[lane];
  const int size = strip.size;
  if (pixels == nullptr) return;
  int x = 0;
  for (; x + kWidth <= size; x += kWidth) {
    const Floats values = reversed ? reverse(load(line + size - kWidth - x)) : load(line + x);
    store(pixels + x, load(pixels + x) + values);
  }
  for (; x < size; ++x) pixels[x] += line[reversed ? size - 1 - x : x];
}

}  // namespace
}  // namespace ihqsp::cpu
