#include "cpu/network/layout.hpp"

#include <algorithm>

#include "core/require.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {
namespace {

constexpr int kRowsPerTask = 4;

// Calls task(slice, begin, end) over the rows of an interleaved tensor.
template <typename Task>
void for_each_band(const Executor& executor, const Shape& shape, const Task& task) {
  const int64_t bands = (shape[1] + kRowsPerTask - 1) / kRowsPerTask;
  executor.for_each(static_cast<int>(shape[0] * bands), [&](int index) {
    const int64_t begin = index % bands * kRowsPerTask;
    task(index / bands, begin, std::min(begin + kRowsPerTask, shape[1]));
  });
}

}  // namespace

Shape Interleave::output_shape(std::span<const Shape> shapes) const {
  require(shapes.size() == blocks.size() && !blocks.empty(), "Interleave lacks an input");
  Shape output;
  for (size_t index = 0; index < shapes.size(); ++index) {
    const Shape& shape = shapes[index];
    const int64_t block = blocks[index];
    require(shape.size() == 4 && (block == 1 || (block == 2 && shape[1] == 1)) &&
                shape[2] % block == 0 && shape[3] % block == 0,
            "Interleave cannot take an input of this shape");
    if (index == 0) output = {shape[0], shape[2] / block, shape[3] / block, 0};
    const bool is_uniform = shape[2] * shape[3] == 1;
    require((shape[0] == 1 || shape[0] == output[0]) &&
                (is_uniform || (shape[2] == output[1] * block && shape[3] == output[2] * block)),
            "the inputs of Interleave differ in shape");
    output[3] += shape[1] * block * block;
  }
  output[3] = padded_channels(static_cast<int>(output[3]));
  return output;
}

void Interleave::run(std::span<const float* const> inputs, std::span<const Shape> shapes,
                     float* output, const Executor& executor) const {
  const NetworkKernels& kernels = *vector_kernels().network;
  const Shape shape = output_shape(shapes);
  const int columns = static_cast<int>(shape[2]), channels = static_cast<int>(shape[3]);
  const int64_t stride = columns + kChannelBlock;  // which spreads the lines over the cache's sets
  for_each_band(executor, shape, [&](int64_t slice, int64_t begin, int64_t end) {
    std::vector<float> lines(static_cast<size_t>(channels * stride));
    for (int64_t row = begin; row < end; ++row) {
      float* line = lines.data();
      for (size_t index = 0; index < inputs.size(); ++index) {
        const Shape& source = shapes[index];
        const int64_t pixels = source[2] * source[3];
        const float* plane = inputs[index] + slice % source[0] * source[1] * pixels;
        for (int64_t channel = 0; channel < source[1]; ++channel, plane += pixels) {
          if (blocks[index] == 2) {
            for (const int64_t y : {2 * row, 2 * row + 1}) {
              kernels.split_pairs(plane + y * source[3], line, line + stride, columns);
              line += 2 * stride;
            }
            continue;
          }
          if (pixels > 1) {
            std::copy_n(plane + row * columns, columns, line);
          } else if (row == begin) {
            std::fill_n(line, columns, *plane);
          }
          line += stride;
        }
      }
      kernels.transpose(lines.data(), stride,
                        output + (slice * shape[1] + row) * columns * channels, channels, channels,
                        columns);
    }
  });
}

Shape Separate::output_shape(std::span<const Shape> shapes) const {
  require(shapes.size() == 1 && shapes[0].size() == 4 && channels > 0 && block > 0 &&
              block <= channels && shapes[0][3] == padded_channels(channels) &&
              channels % (int64_t{block} * block) == 0,
          "Separate cannot take an input of this shape");
  return {shapes[0][0], channels / (block * block), shapes[0][1] * block, shapes[0][2] * block};
}

void Separate::run(std::span<const float* const> inputs, std::span<const Shape> shapes,
                   float* output, const Executor& executor) const {
  const Shape planes = output_shape(shapes), &shape = shapes[0];
  for_each_band(executor, shape, [&](int64_t slice, int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) {
      for (int channel = 0; channel < channels; channel += block) {
        const int64_t plane = slice * planes[1] + channel / (block * block);
        const float* source = inputs[0] + (slice * shape[1] + row) * shape[2] * shape[3] + channel;
        float* target =
            output + (plane * planes[2] + row * block + channel / block % block) * planes[3];
        for (int64_t column = 0; column < shape[2]; ++column, source += shape[3], target += block) {
          block == 4 ? std::copy_n(source, 4, target) : std::copy_n(source, block, target);
        }
      }
    }
  });
}

}  // namespace ihqsp::cpu
