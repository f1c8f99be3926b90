// A convolution by its definition, for the layers that Winograd's method does not suit.
#pragma once

#include "cpu/vector/channel_products.hpp"

namespace ihqsp::cpu {
namespace {

// Writes `count` results of one row, from [kGroup][outputs].
inline void write_results(const ConvolutionView& view, const float* results, int row, int column,
                          int count) {
  const int spread = view.spread, outputs = view.outputs;
  for (int64_t y = int64_t{row} * spread; y < int64_t{row + 1} * spread; ++y) {
    const int64_t first = (y * view.columns + column) * spread * outputs;
    const float* addend = view.addend ? view.addend + first : nullptr;
    float* target = view.target + first;
    for (int pixel = 0, at = 0; pixel < count; ++pixel) {
      for (int copy = 0; copy < spread; ++copy) {
        for (int output = 0; output < outputs; output += kWidth, at += kWidth) {
          const Floats sum = load(results + pixel * outputs + output) + load(view.bias + output);
          store(target + at, addend ? sum + load(addend + at) : sum);
        }
      }
    }
  }
}

inline void convolve(const ConvolutionView& view, int begin, int end, float* scratch) {
  const int size = view.size, inputs = view.inputs, outputs = view.outputs;
  const int reach = (kGroup - 1) * view.stride + size, depth = size * inputs;
  float *const results = scratch, *const patch = scratch + kGroup * outputs;
  for (int row = begin; row < end; ++row) {
    const int top = row * view.stride - view.padding;
    for (int column = 0; column < view.columns; column += kGroup) {
      const int left = column * view.stride - view.padding;
      const float* values = patch;
      int64_t row_stride = int64_t{reach} * inputs;
      if (view.rectifies || top < 0 || top + size > view.source_rows || left < 0 ||
          left + reach > view.source_columns) {
        copy_patch(view, top, left, size, reach, patch);
      } else {
        row_stride = int64_t{view.source_columns} * inputs;
        values = view.source + top * row_stride + int64_t{left} * inputs;
      }
      const int64_t pixel_stride = view.stride * inputs;
      for_each_part_of_group(outputs, [&](auto part, int first, int output) {
        for (int y = 0; y < size; ++y) {
          part.add(values + y * row_stride + first * pixel_stride, pixel_stride,
                   view.weights + int64_t{y} * depth * outputs + output, outputs, depth);
        }
        float* const corner = results + first * outputs + output;
        part.for_each([=](int pixel, int channel, Floats sum) {
          store(corner + pixel * outputs + channel, sum);
        });
      });
      write_results(view, results, row, column, smaller(kGroup, view.columns - column));
    }
  }
}

}  // namespace
}  // namespace ihqsp::cpu
