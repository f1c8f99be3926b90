// ONNX's ReduceSum in float64 and in one order, wherever a slice lies in memory.
#pragma once

#include <span>

#include "core/ops.hpp"
#include "cpu/executor.hpp"

namespace ihqsp::cpu {

// Over neighbouring axes, which keep the length 1.
struct Sum {
  int64_t first_axis, last_axis;

  Shape output_shape(std::span<const Shape> shapes) const;
  void run(std::span<const float* const> inputs, std::span<const Shape> shapes, float* output,
           const Executor&) const;
};

}  // namespace ihqsp::cpu
