// Exchanges the rows and columns of a matrix.
#pragma once

#include "cpu/vector/shuffles.hpp"

namespace ihqsp::cpu {
namespace {

// The columns of a square of kWidth rows.
[[gnu::always_inline]] inline void load_columns(const float* square, int64_t stride,
                                                Floats (&columns)[kWidth]) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  // AVX2 shuffles cheaply only within half a vector, so the loads cross the halves.
#pragma GCC unroll 2
  for (int first = 0; first < kWidth; first += 4) {
    Floats part[4];
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
      part[i] = _mm256_loadu2_m128(square + (i + 4) * stride + first, square + i * stride + first);
    }
    interleave<4>(part);
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) columns[first + i] = part[i];
  }
#else
#pragma GCC unroll 16
  for (int i = 0; i < kWidth; ++i) columns[i] = load(square + i * stride);
  interleave(columns);
#endif
}

// target[column][row] = source[row][column], or += with kAdd.
template <bool kAdd>
inline void transpose_matrix(const float* source, int64_t source_stride, float* target,
                             int64_t target_stride, int rows, int columns) {
  for (int row = 0; row < rows; row += kWidth) {
    for (int column = 0; column < columns; column += kWidth) {
      const float* from = source + row * source_stride + column;
      float* to = target + column * target_stride + row;
      if (row + kWidth > rows || column + kWidth > columns) {
        for (int y = 0; y < smaller(kWidth, rows - row); ++y) {
          for (int x = 0; x < smaller(kWidth, columns - column); ++x) {
            float& value = to[x * target_stride + y];
            value = from[y * source_stride + x] + (kAdd ? value : 0);
          }
        }
        continue;
      }
      Floats tile[kWidth];
      load_columns(from, source_stride, tile);
#pragma GCC unroll 16
      for (int i = 0; i < kWidth; ++i, to += target_stride) {
        store(to, kAdd ? tile[i] + load(to) : tile[i]);
      }
    }
  }
}

}  // namespace
}  // namespace ihqsp::cpu
