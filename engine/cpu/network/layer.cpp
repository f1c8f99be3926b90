#include "cpu/network/layer.hpp"

#include <algorithm>
#include <array>
#include <numeric>

#include "core/require.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {
namespace {

constexpr int kMostChannels = 4096, kLargestStep = 16;

// G, which evaluates three taps at each point and divides by that point's distances to the others.
constexpr auto kTapTransform = [] {
  constexpr std::array<double, 5> points = {0, kNearPoint, -kNearPoint, kFarPoint, -kFarPoint};
  std::array<std::array<double, 3>, kTileInputs> rows{};
  for (size_t index = 0; index < points.size(); ++index) {
    const double point = points[index];
    double distances = 1;
    for (const double other : points) distances *= other == point ? 1 : point - other;
    rows[index] = {1 / distances, point / distances, point * point / distances};
  }
  rows.back() = {0, 0, 1};
  return rows;
}();

// G g G', for the taps g of `count` neighbouring channel pairs. Both are [tap][pair].
void transform_taps(const float* taps, float* products, int64_t count) {
  std::vector<double> halfway(3 * count);
  for (const auto& down : kTapTransform) {
    for (int64_t i = 0; i < 3 * count; ++i) {
      halfway[i] =
          down[0] * taps[i] + down[1] * taps[3 * count + i] + down[2] * taps[6 * count + i];
    }
    for (const auto& across : kTapTransform) {
      for (int64_t i = 0; i < count; ++i) {
        *products++ = static_cast<float>(across[0] * halfway[i] + across[1] * halfway[count + i] +
                                         across[2] * halfway[2 * count + i]);
      }
    }
  }
}

AlignedFloats pack_weights(const Convolution& convolution) {
  const int taps = convolution.size * convolution.size;
  const int outputs = padded_channels(convolution.outputs);
  const int64_t pairs = int64_t{padded_channels(convolution.inputs)} * outputs;
  AlignedFloats packed = aligned_floats(taps * pairs);
  std::fill_n(packed.get(), taps * pairs, 0.f);
  const float* weight = convolution.weights.data();
  for (int output = 0; output < convolution.outputs; ++output) {
    for (int input = 0; input < convolution.inputs; ++input) {
      for (int tap = 0; tap < taps; ++tap) {
        packed[tap * pairs + input * outputs + output] = *weight++;
      }
    }
  }
  if (!convolution.suits_winograd()) return packed;
  AlignedFloats transformed = aligned_floats(kTileProducts * pairs);
  transform_taps(packed.get(), transformed.get(), pairs);
  return transformed;
}

int64_t results_along(const ConvolutionView& view, int64_t length) {
  const int64_t room = length + 2 * view.padding - view.dilation * (view.size - 1) - 1;
  return room < 0 ? 0 : room / view.stride + 1;
}

// Layers run one after another, so they can all use the same memory.
ScratchPool& shared_scratch() {
  static ScratchPool& pool = *new ScratchPool;
  return pool;
}

}  // namespace

bool Convolution::is_supported() const {
  const auto within = [](int value, int most) { return value >= 1 && value <= most; };
  return within(outputs, kMostChannels) && within(inputs, kMostChannels) &&
         std::ranges::all_of(std::array{size, stride, dilation, padding + 1, spread},
                             [&](int value) { return within(value, kLargestStep); }) &&
         (dilation == 1 || suits_winograd()) &&
         std::ssize(weights) == int64_t{outputs} * inputs * size * size &&
         (bias.empty() || std::ssize(bias) == outputs);
}

Layer::Layer(std::span<const Convolution> convolutions) {
  require(!convolutions.empty(), "a layer needs a convolution");
  for (const Convolution& one : convolutions) {
    require(one.is_supported(), "a layer cannot have a convolution of this form");
    const int inputs = padded_channels(one.inputs), outputs = padded_channels(one.outputs);
    Term& term = terms_.emplace_back(
        Term{ConvolutionView{}, one.suits_winograd(), pack_weights(one), aligned_floats(outputs)});
    std::fill_n(term.bias.get(), outputs, 0.f);
    std::ranges::copy(one.bias, term.bias.get());
    ConvolutionView& view = term.view;
    view.inputs = inputs, view.outputs = outputs, view.rectifies = one.rectifies;
    view.size = one.size, view.stride = one.stride, view.dilation = one.dilation;
    view.padding = one.padding, view.spread = one.spread;
    view.weights = term.weights.get(), view.bias = term.bias.get();
    task_rows_ =
        std::lcm(task_rows_, term.uses_winograd ? kTileOutputs * one.dilation : one.spread);
    scratch_floats_ = std::max(scratch_floats_,
                               convolution_scratch_floats(one.size, one.stride, inputs, outputs));
  }
}

Shape Layer::output_shape(std::span<const Shape> shapes) const {
  require(shapes.size() - terms_.size() <= 1, "a layer has the wrong number of inputs");
  Shape output;
  for (size_t index = 0; index < shapes.size(); ++index) {
    Shape shape = shapes[index];
    if (index < terms_.size()) {
      const ConvolutionView& view = terms_[index].view;
      require(shape.size() == 4 && shape[3] == view.inputs, "a layer's input has other channels");
      shape = {shape[0], results_along(view, shape[1]) * view.spread,
               results_along(view, shape[2]) * view.spread, view.outputs};
    }
    require(index == 0 || shape == output, "the terms of a layer differ in shape");
    output = shape;
  }
  return output;
}

void Layer::run(std::span<const float* const> inputs, std::span<const Shape> shapes, float* output,
                const Executor& executor) const {
  const NetworkKernels& kernels = *vector_kernels().network;
  const Shape shape = output_shape(shapes);
  const int rows = static_cast<int>(shape[1]), columns = static_cast<int>(shape[2]);
  const int64_t slice_floats = shape[1] * shape[2] * shape[3];
  // Neighbouring bands read some of the same rows, so a thread takes several if it can.
  const int64_t bands = shape[0] * rows / task_rows_;
  const int band_rows =
      task_rows_ * static_cast<int>(std::clamp<int64_t>(bands / (8 * executor.threads()), 1, 8));
  const int tasks = (rows + band_rows - 1) / band_rows;
  executor.for_each(static_cast<int>(shape[0]) * tasks, [&](int task) {
    const int64_t slice = task / tasks;
    const int first = task % tasks * band_rows, last = std::min(first + band_rows, rows);
    const auto scratch = shared_scratch().lease(scratch_floats_);
    for (int begin = first; begin < last; begin += task_rows_) {
      const int end = std::min(begin + task_rows_, last);
      const float* addend =
          inputs.size() > terms_.size() ? inputs.back() + slice * slice_floats : nullptr;
      for (size_t index = 0; index < terms_.size(); ++index) {
        const Shape& source = shapes[index];
        ConvolutionView view = terms_[index].view;
        view.source = inputs[index] + slice * source[1] * source[2] * source[3];
        view.source_rows = static_cast<int>(source[1]);
        view.source_columns = static_cast<int>(source[2]);
        view.rows = rows / view.spread, view.columns = columns / view.spread;
        view.addend = addend;
        addend = view.target = output + slice * slice_floats;
        (terms_[index].uses_winograd ? kernels.winograd : kernels.convolve)(
            view, begin / view.spread, end / view.spread, scratch.data());
      }
    }
  });
}

}  // namespace ihqsp::cpu
