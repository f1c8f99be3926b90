#include "cpu/network/sum.hpp"

#include <algorithm>
#include <array>
#include <numeric>

#include "core/require.hpp"

namespace ihqsp::cpu {
namespace {

double sum_of_run(const float* values, int64_t count) {
  constexpr int64_t kParts = 16;  // independent sums, which the compiler can make a vector of
  std::array<double, kParts> parts{};
  const int64_t whole = count / kParts * kParts;
  for (int64_t first = 0; first < whole; first += kParts) {
    for (int64_t part = 0; part < kParts; ++part) parts[part] += values[first + part];
  }
  return std::accumulate(values + whole, values + count,
                         std::accumulate(parts.begin(), parts.end(), 0.0));
}

}  // namespace

Shape Sum::output_shape(std::span<const Shape> shapes) const {
  require(shapes.size() == 1 && first_axis >= 0 && first_axis <= last_axis &&
              last_axis < std::ssize(shapes[0]),
          "Sum cannot take an input of this shape");
  Shape output = shapes[0];
  std::fill(output.begin() + first_axis, output.begin() + last_axis + 1, 1);
  return output;
}

void Sum::run(std::span<const float* const> inputs, std::span<const Shape> shapes, float* output,
              const Executor&) const {
  const auto values_in = [&](int64_t begin, int64_t end) {
    return std::accumulate(shapes[0].begin() + begin, shapes[0].begin() + end, int64_t{1},
                           std::multiplies());
  };
  const int64_t blocks = values_in(0, first_axis), terms = values_in(first_axis, last_axis + 1),
                width = values_in(last_axis + 1, std::ssize(shapes[0]));
  const float* values = inputs[0];
  std::vector<double> sums(static_cast<size_t>(width));
  for (int64_t block = 0; block < blocks; ++block, values += terms * width) {
    std::ranges::fill(sums, width == 1 ? sum_of_run(values, terms) : 0.0);
    for (int64_t term = 0; width > 1 && term < terms; ++term) {
      for (int64_t index = 0; index < width; ++index) sums[index] += values[term * width + index];
    }
    for (const double sum : sums) *output++ = static_cast<float>(sum);
  }
}

}  // namespace ihqsp::cpu
