// Between ONNX's planes, [slices][channels][rows][columns], and a Layer's interleaved channels.
#pragma once

#include <span>

#include "core/ops.hpp"
#include "cpu/executor.hpp"

namespace ihqsp::cpu {

// Joins the channels of its inputs. An input of one pixel is repeated over the image, and one of a
// single slice over the stack.
struct Interleave {
  // For each input: 2 if it is an image whose 2 x 2 blocks become four channels, or else 1.
  std::vector<int64_t> blocks;

  Shape output_shape(std::span<const Shape> shapes) const;
  void run(std::span<const float* const> inputs, std::span<const Shape> shapes, float* output,
           const Executor&) const;
};

// Each `block` x `block` neighbouring channels become one block of pixels in a plane.
struct Separate {
  int channels, block;

  Shape output_shape(std::span<const Shape> shapes) const;
  void run(std::span<const float* const> inputs, std::span<const Shape> shapes, float* output,
           const Executor&) const;
};

}  // namespace ihqsp::cpu
