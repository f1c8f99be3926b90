// The passes over an image that lie between two projections of a solve.
#pragma once

#include "cpu/vector/transpose.hpp"

namespace ihqsp::cpu {
namespace {

inline void transpose(const float* image, float* target, int size, int begin, int end) {
  transpose_matrix<false>(image + int64_t{begin} * size, size, target + begin, size, end - begin,
                          size);
}

inline void add_transposed(const float* source, float* image, int size, int begin, int end) {
  transpose_matrix<true>(source + begin, size, image + int64_t{begin} * size, size, size,
                         end - begin);
}

inline float dot(const float* a, const float* b, int count) {
  Floats sums = {};
  int index = 0;
  for (; index + kWidth <= count; index += kWidth) sums += load(a + index) * load(b + index);
  float sum = sum_lanes(sums);
  for (; index < count; ++index) sum += a[index] * b[index];
  return sum;
}

// W'W is the identity less the separable filter [1, 4, 6, 4, 1] / 16.
inline double add_penalty(const float* image, float gamma, float* target, int size, int begin,
                          int end, float* scratch) {
  double product = 0;
  for (int row = begin; row < end; ++row) {
    const auto near = [&](int step) { return image + int64_t{wrap(row + step, size)} * size; };
    const float *a = near(-2), *b = near(-1), *c = near(0), *d = near(1), *e = near(2);
    float* __restrict line = scratch + 2;
    for (int x = 0; x < size; ++x) line[x] = (a[x] + e[x]) + 4 * (b[x] + d[x]) + 6 * c[x];
    for (int step = 1; step <= 2; ++step) {
      line[-step] = line[wrap(-step, size)];
      line[size - 1 + step] = line[wrap(step - 1, size)];
    }
    float* __restrict result = target + int64_t{row} * size;
    for (int x = 0; x < size; ++x) {
      const float smooth =
          (line[x - 2] + line[x + 2]) + 4 * (line[x - 1] + line[x + 1]) + 6 * line[x];
      result[x] += gamma * (c[x] - smooth * (1.f / 256));
    }
    product += dot(c, result, size);
  }
  return product;
}

inline double combine(float a, const float* x, float b, float* y, int64_t count) {
  constexpr int kChunk = 1024;  // short enough to sum in float
  constexpr int kChains = 4;    // of additions, so that none waits for the one before
  double norm = 0;
  for (int64_t start = 0; start < count; start += kChunk, x += kChunk, y += kChunk) {
    const int length = count - start < kChunk ? static_cast<int>(count - start) : kChunk;
    Floats squares[kChains] = {};
    int index = 0;
    for (; index + kChains * kWidth <= length; index += kChains * kWidth) {
#pragma GCC unroll 4
      for (int chain = 0; chain < kChains; ++chain) {
        const int at = index + chain * kWidth;
        const Floats sum = multiply_add(splat(a), load(x + at), b * load(y + at));
        store(y + at, sum);
        squares[chain] = multiply_add(sum, sum, squares[chain]);
      }
    }
    for (int at = index; at < length; ++at) y[at] = a * x[at] + b * y[at];
    norm += sum_lanes((squares[0] + squares[1]) + (squares[2] + squares[3])) +
            dot(y + index, y + index, length - index);
    if (length < kChunk) break;
  }
  return norm;
}

}  // namespace
}  // namespace ihqsp::cpu
