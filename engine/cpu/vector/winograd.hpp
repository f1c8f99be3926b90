// A 3 x 3 convolution with a quarter of the multiplications (Lavin and Gray, 2016).
// With a dilation, a tile takes every so-manyth row and column, so that tiles interlace.
#pragma once

#include "cpu/vector/channel_products.hpp"

namespace ihqsp::cpu {
namespace {

constexpr float kNear2 = kNearPoint * kNearPoint, kFar2 = kFarPoint * kFarPoint;

[[gnu::always_inline]] inline Floats plus(Floats sum, float factor, Floats values) {
  return multiply_add(splat(factor), values, sum);
}

// B' d, in the order 0, near, -near, far, -far, infinity.
[[gnu::always_inline]] inline void transform_inputs(Floats (&d)[kTileInputs]) {
  const Floats near_even = plus(d[4], -kFar2, d[2]), near_odd = plus(d[3], -kFar2, d[1]);
  const Floats far_even = plus(d[4], -kNear2, d[2]), far_odd = plus(d[3], -kNear2, d[1]);
  d[0] = plus(plus(d[4], -(kNear2 + kFar2), d[2]), kNear2 * kFar2, d[0]);
  d[5] = plus(plus(d[5], -(kNear2 + kFar2), d[3]), kNear2 * kFar2, d[1]);
  d[1] = plus(near_even, kNearPoint, near_odd), d[2] = plus(near_even, -kNearPoint, near_odd);
  d[3] = plus(far_even, kFarPoint, far_odd), d[4] = plus(far_even, -kFarPoint, far_odd);
}

// A' m, into the first four.
[[gnu::always_inline]] inline void transform_products(Floats (&m)[kTileInputs]) {
  const Floats near_sum = m[1] + m[2], near_gap = m[1] - m[2];
  const Floats far_sum = m[3] + m[4], far_gap = m[3] - m[4];
  m[0] = m[0] + near_sum + far_sum;
  m[1] = plus(near_gap * kNearPoint, kFarPoint, far_gap);
  m[2] = plus(near_sum * kNear2, kFar2, far_sum);
  m[3] = plus(plus(m[5], kNear2 * kNearPoint, near_gap), kFar2 * kFarPoint, far_gap);
}

// kChannels is the number of inputs and of outputs, or 0 for any.
template <int kChannels>
class TileRow {
 public:
  TileRow(const ConvolutionView& view, int row, float* scratch)
      : view_(view),
        row_(row),
        transformed_(scratch),
        // With one part to a group, the products may replace their factors, which spares the cache.
        products_(kChannels && kChannels <= 3 * kChannelBlock && kBlockVectors == 1
                      ? scratch
                      : scratch + kTileProducts * group_floats(inputs())),
        patch_(scratch + kTileProducts * (group_floats(inputs()) + group_floats(outputs()))) {}

  void run() const {
    const int span = kTileOutputs * view_.dilation;
    const int tiles = (view_.columns + span - 1) / span * view_.dilation;
    for (int first = 0; first < tiles; first += kGroup) {
      int columns[kGroup];
      for (int tile = 0; tile < kGroup; ++tile) {
        const int index = first + tile;
        columns[tile] = view_.dilation == 1
                            ? index * kTileOutputs
                            : index / view_.dilation * span + index % view_.dilation;
        read_tile(columns[tile], transformed_ + tile * inputs());
      }
      multiply();
      for (int tile = 0; tile < kGroup; ++tile) {
        write_tile(products_ + tile * outputs(), columns[tile]);
      }
    }
  }

 private:
  int inputs() const { return kChannels ? kChannels : view_.inputs; }
  int outputs() const { return kChannels ? kChannels : view_.outputs; }
  // The extra block spreads a tile's values over the cache's sets.
  static int64_t group_floats(int channels) { return kGroup * channels + kChannelBlock; }

  void read_tile(int column, float* target) const {
    const int dilation = view_.dilation, top = row_ - dilation, left = column - dilation;
    const int last = (kTileInputs - 1) * dilation;
    if (top < 0 || top + last >= view_.rows || left < 0 || left + last >= view_.columns) {
      copy_patch(view_, top, left, kTileInputs, kTileInputs, patch_);
      return transform_tile<false>(patch_, kTileInputs * inputs(), inputs(), target);
    }
    const float* corner = view_.source + (int64_t{top} * view_.columns + left) * inputs();
    const int64_t across = dilation * inputs(), down = across * view_.columns;
    view_.rectifies ? transform_tile<true>(corner, down, across, target)
                    : transform_tile<false>(corner, down, across, target);
  }

  template <bool kRectifies>
  void transform_tile(const float* corner, int64_t down, int64_t across, float* target) const {
    const int64_t stride = group_floats(inputs());
    for (int input = 0; input < inputs(); input += kWidth) {
      Floats halfway[kTileInputs][kTileInputs];
#pragma GCC unroll 6
      for (int y = 0; y < kTileInputs; ++y) {
#pragma GCC unroll 6
        for (int x = 0; x < kTileInputs; ++x) {
          const Floats values = load(corner + y * down + x * across + input);
          halfway[y][x] = kRectifies ? at_least(values, Floats{}) : values;
        }
        transform_inputs(halfway[y]);
      }
#pragma GCC unroll 6
      for (int x = 0; x < kTileInputs; ++x) {
        Floats column[kTileInputs];
#pragma GCC unroll 6
        for (int y = 0; y < kTileInputs; ++y) column[y] = halfway[y][x];
        transform_inputs(column);
#pragma GCC unroll 6
        for (int y = 0; y < kTileInputs; ++y) {
          store(target + (y * kTileInputs + x) * stride + input, column[y]);
        }
      }
    }
  }

  void multiply() const {
    const int inputs = this->inputs(), outputs = this->outputs();
    for (int64_t point = 0; point < kTileProducts; ++point) {
      const float* values = transformed_ + point * group_floats(inputs);
      const float* weights = view_.weights + point * inputs * outputs;
      float* products = products_ + point * group_floats(outputs);
      for_each_part_of_group(outputs, [=](auto part, int first, int output) {
        part.add(values + first * inputs, inputs, weights + output, outputs, inputs);
        part.for_each([=](int tile, int channel, Floats sum) {
          store(products + (first + tile) * outputs + output + channel, sum);
        });
      });
    }
  }

  void write_tile(const float* products, int column) const {
    const int dilation = view_.dilation, last = (kTileOutputs - 1) * dilation;
    const int64_t across = dilation * outputs(), down = across * view_.columns;
    const int64_t first = (int64_t{row_} * view_.columns + column) * outputs();
    const float* const addend = view_.addend;
    float* const target = view_.target;
    if (row_ + last >= view_.rows || column + last >= view_.columns) {
      finish_tile(products, [&](int y, int x, int output, Floats sum) {
        if (row_ + y * dilation >= view_.rows || column + x * dilation >= view_.columns) return;
        const int64_t at = first + y * down + x * across + output;
        store(target + at, addend ? sum + load(addend + at) : sum);
      });
    } else if (addend) {
      finish_tile(products, [=](int y, int x, int output, Floats sum) {
        const int64_t at = first + y * down + x * across + output;
        store(target + at, sum + load(addend + at));
      });
    } else {
      finish_tile(products, [=](int y, int x, int output, Floats sum) {
        store(target + first + y * down + x * across + output, sum);
      });
    }
  }

  template <typename Write>
  void finish_tile(const float* products, const Write& write) const {
    const int64_t stride = group_floats(outputs());
    for (int output = 0; output < outputs(); output += kWidth) {
      Floats halfway[kTileOutputs][kTileInputs];
#pragma GCC unroll 6
      for (int x = 0; x < kTileInputs; ++x) {
        Floats column[kTileInputs];
#pragma GCC unroll 6
        for (int y = 0; y < kTileInputs; ++y) {
          column[y] = load(products + (y * kTileInputs + x) * stride + output);
        }
        transform_products(column);
#pragma GCC unroll 4
        for (int y = 0; y < kTileOutputs; ++y) halfway[y][x] = column[y];
      }
      const Floats bias = load(view_.bias + output);
#pragma GCC unroll 4
      for (int y = 0; y < kTileOutputs; ++y) {
        transform_products(halfway[y]);
#pragma GCC unroll 4
        for (int x = 0; x < kTileOutputs; ++x) write(y, x, output, halfway[y][x] + bias);
      }
    }
  }

  const ConvolutionView& view_;
  const int row_;
  float *const transformed_, *const products_, *const patch_;
};

inline void winograd(const ConvolutionView& view, int begin, int end, float* scratch) {
  const int channels = view.inputs == view.outputs ? view.inputs : 0;
  for (int top = begin; top < end; top += kTileOutputs * view.dilation) {
    for (int row = top; row < smaller(top + view.dilation, end); ++row) {
      if (channels == kChannelBlock) {
        TileRow<kChannelBlock>(view, row, scratch).run();
      } else if (channels == 2 * kChannelBlock) {
        TileRow<2 * kChannelBlock>(view, row, scratch).run();
      } else {
        TileRow<0>(view, row, scratch).run();
      }
    }
  }
}

}  // namespace
}  // namespace ihqsp::cpu
