// A sum of convolutions, with the ReLU before them and the residual beside them, in one pass.
// A slice's result has the same bits whatever the thread count and the other slices.
#pragma once

#include <span>
#include <vector>

#include "core/ops.hpp"
#include "cpu/executor.hpp"
#include "cpu/network/kernels.hpp"
#include "cpu/scratch.hpp"

namespace ihqsp::cpu {

struct Convolution {
  int outputs, inputs, size;
  int stride, dilation, padding;
  bool rectifies;              // its input
  int spread;                  // enlarges its result, to the nearest neighbour
  std::vector<float> weights;  // [outputs][inputs][size][size]
  std::vector<float> bias;     // [outputs], or none

  bool suits_winograd() const {
    return size == 3 && stride == 1 && padding == dilation && spread == 1;
  }
  bool is_supported() const;
};

// Its tensors are [slices][rows][columns][padded_channels()].
class Layer {
 public:
  explicit Layer(std::span<const Convolution> convolutions);

  // The inputs are one for each convolution, and then perhaps one to add as it is.
  Shape output_shape(std::span<const Shape> shapes) const;
  void run(std::span<const float* const> inputs, std::span<const Shape> shapes, float* output,
           const Executor&) const;

 private:
  struct Term {
    ConvolutionView view;  // without its tensors
    bool uses_winograd;
    AlignedFloats weights, bias;
  };

  std::vector<Term> terms_;
  int task_rows_ = 1;
  int64_t scratch_floats_ = 0;
};

}  // namespace ihqsp::cpu
