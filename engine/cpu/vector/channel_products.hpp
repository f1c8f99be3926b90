// The matrix product at the heart of a convolution: pixels by input channels, times the weights.
#pragma once

#include "cpu/network/kernels.hpp"
#include "cpu/vector/simd.hpp"

namespace ihqsp::cpu {
namespace {

constexpr int kBlockVectors = kChannelBlock / kWidth;

// The sums of kPixels pixels in kVectors vectors of output channels, which stay in registers.
template <int kPixels, int kVectors>
struct ChannelSums {
  Floats sums[kPixels][kVectors] = {};

  // `weights` is [depth][outputs], and `depth` a multiple of kChannelBlock.
  [[gnu::always_inline]] void add(const float* values, int64_t pixel_stride, const float* weights,
                                  int64_t outputs, int depth) {
    constexpr int kUnrolled = kVectors == 1 ? 8 : 4;
    const float* pixels[kPixels];
#pragma GCC unroll 8
    for (int pixel = 0; pixel < kPixels; ++pixel) pixels[pixel] = values + pixel * pixel_stride;
#pragma GCC unroll 1
    for (int left = depth; left > 0; left -= kUnrolled) {
#pragma GCC unroll 8
      for (int input = 0; input < kUnrolled; ++input, weights += outputs) {
        Floats row[kVectors];
#pragma GCC unroll 4
        for (int part = 0; part < kVectors; ++part) row[part] = load(weights + part * kWidth);
#pragma GCC unroll 8
        for (int pixel = 0; pixel < kPixels; ++pixel) {
          const Floats value = splat(pixels[pixel][input]);
#pragma GCC unroll 4
          for (int part = 0; part < kVectors; ++part) {
            sums[pixel][part] = multiply_add(value, row[part], sums[pixel][part]);
          }
        }
      }
#pragma GCC unroll 8
      for (int pixel = 0; pixel < kPixels; ++pixel) {
        pixels[pixel] = entry_at(pixels[pixel], kUnrolled);
      }
    }
  }

  // Calls visit(pixel, channel, sum) for each vector.
  template <typename Visit>
  [[gnu::always_inline]] void for_each(const Visit& visit) const {
#pragma GCC unroll 8
    for (int pixel = 0; pixel < kPixels; ++pixel) {
#pragma GCC unroll 4
      for (int part = 0; part < kVectors; ++part) visit(pixel, part * kWidth, sums[pixel][part]);
    }
  }
};

// Calls visit(sums, first pixel, first output) with new sums, until a group has all its outputs.
template <typename Visit>
[[gnu::always_inline]] inline void for_each_part_of_group(int outputs, const Visit& visit) {
  if constexpr (kBlockVectors == 1) {
    for (int output = 0; output < outputs;) {
      const int blocks = (outputs - output) / kChannelBlock;
      if (blocks == 1) return visit(ChannelSums<kGroup, 1>{}, 0, output);
      if (blocks == 3) return visit(ChannelSums<kGroup, 3>{}, 0, output);
      visit(ChannelSums<kGroup, 2>{}, 0, output);
      output += 2 * kChannelBlock;
    }
  } else {  // for 16 registers
    constexpr int kPixels = kGroup / kBlockVectors;
    for (int output = 0; output < outputs; output += kChannelBlock) {
      for (int pixel = 0; pixel < kGroup; pixel += kPixels) {
        visit(ChannelSums<kPixels, kBlockVectors>{}, pixel, output);
      }
    }
  }
}

// A patch of the source as [rows][columns][inputs], with zeros where it lies outside.
inline void copy_patch(const ConvolutionView& view, int top, int left, int rows, int columns,
                       float* patch) {
  const Floats least = splat(view.rectifies ? 0 : -__builtin_inff());
  for (int row = 0, y = top; row < rows; ++row, y += view.dilation) {
    for (int column = 0, x = left; column < columns; ++column, x += view.dilation) {
      const bool inside = y >= 0 && y < view.source_rows && x >= 0 && x < view.source_columns;
      const int64_t first = (int64_t{y} * view.source_columns + x) * view.inputs;
      for (int input = 0; input < view.inputs; input += kWidth, patch += kWidth) {
        store(patch, inside ? larger(least, load(view.source + first + input)) : Floats{});
      }
    }
  }
}

}  // namespace
}  // namespace ihqsp::cpu
