// The two halves of filtered back-projection; core/fbp_tables.hpp has the formulas.
#pragma once

#include "cpu/vector/shuffles.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {
namespace {

// A direct convolution: it costs little while the cells are not many more than the columns,
// and needs no FFT library.
inline void fbp_filter(const FbpView& fbp, const float* sinogram, float* filtered, int begin,
                       int end) {
  constexpr int kViews = 4, kVectors = 2, kChunk = 1024;
  __builtin_memset(filtered + int64_t{begin} * fbp.stride, 0,
                   sizeof(float) * (end - begin) * fbp.stride);
  for (int first = begin; first < end; first += kViews) {
    const int views = smaller(kViews, end - first);
    for (int start = 0; start < fbp.cells; start += kChunk) {
      const int cells = smaller(kChunk, fbp.cells - start);
      float weighted[kChunk][kViews] = {};
      for (int view = 0; view < views; ++view) {
        const int64_t ray = int64_t{first + view} * fbp.cells + start;
        for (int i = 0; i < cells; ++i)
          weighted[i][view] = sinogram[ray + i] * fbp.weights[ray + i];
      }
      for (int x = 0; x < fbp.width; x += kVectors * kWidth) {
        Floats sums[kViews][kVectors] = {};
        const float* taps = fbp.filter + x + fbp.cells - 1 - start;
        for (int i = 0; i < cells; ++i) {
#pragma GCC unroll 8
          for (int k = 0; k < kViews * kVectors; ++k) {
            sums[k / kVectors][k % kVectors] +=
                weighted[i][k / kVectors] * load(taps - i + k % kVectors * kWidth);
          }
        }
#pragma GCC unroll 8
        for (int k = 0; k < kViews * kVectors; ++k) {
          if (k / kVectors >= views) break;
          float* target =
              filtered + int64_t{first + k / kVectors} * fbp.stride + 1 + x + k % kVectors * kWidth;
          store(target, load(target) + sums[k / kVectors][k % kVectors]);
        }
      }
    }
  }
  for (int view = begin; view < end; ++view) {
    __builtin_memset(filtered + int64_t{view} * fbp.stride + 1 + fbp.width, 0,
                     sizeof(float) * (fbp.stride - 1 - fbp.width));
  }
}

// Linear interpolation in a table that is followed by 2 * kWidth readable floats.
inline Floats interpolate(const float* table, const Ints& whole, Floats fraction) {
#if defined(__AVX512F__)
  const int base = smaller(whole[0], whole[kWidth - 1]);
  const auto index = (__m512i)(whole - base);
  if (_mm512_cmpgt_epu32_mask(index, _mm512_set1_epi32(2 * kWidth - 2)) == 0) {
    const Floats low = load(table + base), high = load(table + base + kWidth);
    const Floats left = _mm512_permutex2var_ps(low, index, high);
    const Floats right = _mm512_permutex2var_ps(low, (__m512i)((Ints)index + 1), high);
    return left + fraction * (right - left);
  }
#elif defined(__AVX2__)
  const int base = smaller(whole[0], whole[kWidth - 1]);
  const Ints index = whole - base;
  if (_mm256_testz_si256((__m256i)index, _mm256_set1_epi32(-kWidth))) {
    const Floats left = _mm256_permutevar8x32_ps(load(table + base), (__m256i)index);
    const Floats right = _mm256_permutevar8x32_ps(load(table + base + 1), (__m256i)index);
    return left + fraction * (right - left);
  }
#endif
  const auto [left, right] = load_neighbours(table, whole);
  return left + fraction * (right - left);
}

template <bool kCurved>
inline void fbp_rows(const FbpView& fbp, const float* filtered, float* image, int begin, int end) {
  constexpr int kTileRows = 16;
  const float middle = static_cast<float>(fbp.size - 1) / 2, near = fbp.inverse_distance;
  const Floats last_place = splat(static_cast<float>(fbp.width + 1));
  for (int top = begin; top < end; top += kTileRows) {
    const int rows = smaller(kTileRows, end - top);
    for (int left = 0; left < fbp.size; left += kWidth) {
      const Floats x = lane_numbers() + (static_cast<float>(left) - middle);
      Floats tile[kTileRows] = {};
      for (int view = 0; view < fbp.views; ++view) {
        const float cosine = fbp.cosines[view], sine = fbp.sines[view];
        const float* table = filtered + int64_t{view} * fbp.stride;
        const Floats across_at_axis = x * cosine, depth_at_axis = 1 - x * (sine * near);
        Floats y = splat(middle - static_cast<float>(top));
        // Through memory, from which a look-up takes single lanes at no cost.
        Ints wholes[kTileRows];
        Floats fractions[kTileRows], gains[kTileRows];
        for (int row = 0; row < rows; ++row, y -= 1) {
          const Floats across = across_at_axis + y * sine;
          const Floats depth = depth_at_axis + y * (cosine * near);
          Floats place, gain;
          if constexpr (kCurved) {
            const Floats side = across * near;
            place = arctangent(side, depth), gain = 1 / (depth * depth + side * side);
          } else {
            const Floats inverse = 1 / depth;
            place = across * inverse, gain = inverse * inverse;
          }
          place = clamp(place * fbp.scale + (fbp.origin + 1), Floats{}, last_place);
          wholes[row] = truncate(place);
          fractions[row] = place - to_floats(wholes[row]), gains[row] = gain;
        }
        for (int row = 0; row < rows; ++row) {
          tile[row] += gains[row] * interpolate(table, wholes[row], fractions[row]);
        }
      }
      for (int row = 0; row < rows; ++row) {
        __builtin_memcpy(image + int64_t{top + row} * fbp.size + left, &tile[row],
                         sizeof(float) * smaller(kWidth, fbp.size - left));
      }
    }
  }
}

inline void fbp_backproject(const FbpView& fbp, const float* filtered, float* image, int begin,
                            int end) {
  (fbp.curved ? fbp_rows<true> : fbp_rows<false>)(fbp, filtered, image, begin, end);
}

}  // namespace
}  // namespace ihqsp::cpu
