// Checks the networks' kernels against the definition of a convolution, in double precision.
#include <algorithm>

#include "checks.hpp"
#include "cpu/network/layer.hpp"
#include "cpu/network/layout.hpp"

namespace ihqsp::checks {
namespace {

struct Tensor {
  Shape shape;
  Values values;

  explicit Tensor(Shape of) : shape(of), values(noise(of[0] * of[1] * of[2] * of[3])) {}
  float& at(int64_t a, int64_t b, int64_t c, int64_t d) {
    return values[((a * shape[1] + b) * shape[2] + c) * shape[3] + d];
  }
};

template <typename Kernel>
Tensor run(const Kernel& kernel, const std::vector<Tensor>& inputs, int threads) {
  std::vector<Shape> shapes;
  std::vector<const float*> values;
  for (const Tensor& input : inputs) {
    shapes.push_back(input.shape), values.push_back(input.values.data());
  }
  Tensor output(kernel.output_shape(shapes));
  std::ranges::fill(output.values, NAN);
  kernel.run(values, shapes, output.values.data(), cpu::PoolExecutor(threads));
  return output;
}

// Calls visit(a, b, c, d) for each element.
template <typename Visit>
void for_each(const Shape& shape, const Visit& visit) {
  for (int64_t i = 0; i < shape[0] * shape[1] * shape[2] * shape[3]; ++i) {
    const int64_t line = i / shape[3], plane = line / shape[2];
    visit(plane / shape[1], plane % shape[1], line % shape[2], i % shape[3]);
  }
}

double convolved(const cpu::Convolution& term, Tensor& planes, int64_t slice, int64_t output,
                 int64_t row, int64_t column) {
  double sum = term.bias[output];
  const float* weight = &term.weights[output * term.inputs * term.size * term.size];
  for_each({1, term.inputs, term.size, term.size},
           [&](int64_t, int64_t input, int64_t y, int64_t x) {
             y = row / term.spread * term.stride + y * term.dilation - term.padding;
             x = column / term.spread * term.stride + x * term.dilation - term.padding;
             const bool inside = y >= 0 && y < planes.shape[2] && x >= 0 && x < planes.shape[3];
             const float value = inside ? planes.at(slice, input, y, x) : 0;
             sum += double{*weight++} * (term.rectifies ? std::max(value, 0.f) : value);
           });
  return sum;
}

cpu::Convolution random_convolution(int outputs) {
  const int inputs = integer(0, 1) ? outputs : integer(1, 20), dilation = integer(1, 4);
  const int forms[][5] = {{3, 1, 1, 1, 1}, {3, 1, dilation, dilation, 1},
                          {3, 2, 1, 1, 1}, {4, 2, 1, 1, 1},
                          {1, 1, 1, 0, 1}, {1, 1, 1, 0, 2}};
  const auto [size, stride, spacing, padding, spread] = forms[integer(0, 5)];
  return {outputs,
          inputs,
          size,
          stride,
          spacing,
          padding,
          integer(0, 1) == 1,
          spread,
          noise(outputs * inputs * size * size),
          noise(outputs)};
}

void check_layer(int trial) {
  const int widths[] = {4, 16, 16, 21, 32, 48, 64}, outputs = widths[trial % 7];
  const int most = outputs > 21 ? 5 : 10;
  Tensor expected({integer(1, 2), outputs, 2 * integer(1, most), 2 * integer(1, 2 * most)});
  const auto interleaved = [](const Tensor& planes) {
    return run(cpu::Interleave{{1}}, {planes}, 2);
  };
  const Tensor addend = interleaved(expected);
  const bool adds = integer(0, 1);
  if (!adds) std::ranges::fill(expected.values, 0);
  std::vector<cpu::Convolution> terms;
  std::vector<Tensor> inputs;
  for (int count = integer(1, 2); count > 0; --count) {
    const cpu::Convolution& term = terms.emplace_back(random_convolution(outputs));
    const auto length = [&](int axis) { return expected.shape[axis] * term.stride / term.spread; };
    Tensor planes({expected.shape[0], term.inputs, length(2), length(3)});
    for_each(expected.shape, [&](auto... index) {
      expected.at(index...) += static_cast<float>(convolved(term, planes, index...));
    });
    inputs.push_back(interleaved(planes));
  }
  if (adds) inputs.push_back(addend);
  const cpu::Layer layer(terms);
  const Tensor result = run(layer, inputs, 3);
  expect(close(run(cpu::Separate{outputs, 1}, {result}, 2).values, expected.values, 5e-6), "Layer",
         trial);
  expect(run(layer, inputs, 1).values == result.values, "Layer has the same bits on any threads",
         trial);
}

void check_blocks(int trial) {
  Tensor image({2, 1, 2 * integer(1, 12), 2 * integer(1, 25)}), uniform({1, 3, 1, 1});
  Tensor joined = run(cpu::Interleave{{2, 1}}, {image, uniform}, 2), expected = joined;
  for_each(joined.shape, [&](int64_t slice, int64_t y, int64_t x, int64_t channel) {
    expected.at(slice, y, x, channel) =
        channel < 4   ? image.at(slice, 0, 2 * y + channel / 2, 2 * x + channel % 2)
        : channel < 7 ? uniform.values[channel - 4]
                      : 0;
  });
  expect(joined.values == expected.values, "Interleave", trial);
  expect(run(cpu::Separate{4, 2}, {joined}, 2).values == image.values, "Separate", trial);
}

}  // namespace

void check_networks(int trial, int count) {
  for (const int end = trial + count; trial < end; ++trial) check_layer(trial), check_blocks(trial);
}

}  // namespace ihqsp::checks
