// The inner loops of the networks, as plain data. Features are interleaved: [row][column][channel].
#pragma once

#include <cstdint>

namespace ihqsp::cpu {

// Channels come in blocks of this many, of which the unused ones hold zeros.
inline constexpr int kChannelBlock = 16;
constexpr int padded_channels(int channels) {
  return (channels + kChannelBlock - 1) / kChannelBlock * kChannelBlock;
}

// Winograd's F(4 x 4, 3 x 3) makes a tile of 4 x 4 outputs from 6 x 6 products.
inline constexpr int kTileOutputs = 4, kTileInputs = 6, kTileProducts = kTileInputs * kTileInputs;
// It interpolates at 0, infinity, and plus and minus these. They round less than the usual 1 and 2.
inline constexpr float kNearPoint = 0.625f, kFarPoint = 1.5f;
// Tiles, or pixels, that share one pass over the weights.
inline constexpr int kGroup = 8;

// One convolution of one slice: target = addend + bias + weights * source.
struct ConvolutionView {
  const float* source;
  int source_rows, source_columns, inputs;
  bool rectifies;  // the source
  int size, stride, dilation, padding;
  // [size][size][inputs][outputs], or [kTileProducts][inputs][outputs] for Winograd's method
  const float* weights;
  const float* bias;
  int rows, columns, outputs;
  // Each result goes to `spread` x `spread` pixels of the target, which is that much larger.
  int spread;
  const float* addend;  // may be the target, or null
  float* target;
};

constexpr int64_t convolution_scratch_floats(int size, int stride, int inputs, int outputs) {
  const int64_t tiles = int64_t{kTileProducts} * (kGroup * (inputs + outputs) + 2 * kChannelBlock);
  return tiles + int64_t{kTileProducts + size * (kGroup * stride + size)} * inputs;
}

// `begin` and `end` give the rows to compute, before they are spread.
struct NetworkKernels {
  // For a dilation of 1.
  void (*convolve)(const ConvolutionView&, int begin, int end, float* scratch);
  // For 3 x 3 weights and a stride of 1. `begin` is a multiple of kTileOutputs times the dilation.
  void (*winograd)(const ConvolutionView&, int begin, int end, float* scratch);
  // Parts `count` pairs into their first and their second values.
  void (*split_pairs)(const float* pairs, float* firsts, float* seconds, int count);
  void (*transpose)(const float* source, int64_t source_stride, float* target,
                    int64_t target_stride, int rows, int columns);
};

}  // namespace ihqsp::cpu
