// The framelet and the Lp prox, row by row, so that fused they never leave the cache.
#pragma once

#include "cpu/vector/simd.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {
namespace {

// Few coefficients pass the threshold, so those are collected and solved in full vectors.
inline void lp_prox(const float* values, const Prox& prox, float* target, int64_t count) {
  if (prox.tau <= 0) {
    __builtin_memmove(target, values, sizeof(float) * count);
    return;
  }
  if (__builtin_isnan(prox.tau)) {
    for (int64_t index = 0; index < count; ++index) target[index] = prox.tau;
    return;
  }
  constexpr int kChunk = 1024;
  const float q = 1 - prox.p;
  for (int64_t start = 0; start < count; start += kChunk) {
    const int length = count - start < kChunk ? static_cast<int>(count - start) : kChunk;
    const float* from = values + start;
    float* to = target + start;
    float kept[kChunk + kWidth], ratios[kChunk + kWidth], roots[kChunk + kWidth];
    int places[kChunk], found = 0, index = 0;
    const auto keep = [&](int place) { places[found] = place, kept[found++] = from[place]; };
    for (; index + kWidth <= length; index += kWidth) {  // NaN is kept, so that it shows
      unsigned bits = lane_bits(~(magnitude(load(from + index)) <= prox.tau));
      for (; bits != 0; bits &= bits - 1) keep(index + __builtin_ctz(bits));
    }
    for (; index < length; ++index) {
      if (!(__builtin_fabsf(from[index]) <= prox.tau)) keep(index);
    }
    __builtin_memset(to, 0, sizeof(float) * length);
    store(kept + found, splat(prox.tau));
    for (int i = 0; i < found; i += kWidth) {
      const Floats ratio = clamp(magnitude(load(kept + i)) / prox.tau, splat(1), splat(1e15f));
      store(ratios + i, ratio), store(roots + i, ratio);
    }
    for (int step = 0; step < prox.newton_steps; ++step) {
      for (int i = 0; i < found; i += kWidth) {
        const Floats y = load(roots + i), term = prox.pull * power(y, -q);
        store(roots + i, y - y * (y - load(ratios + i) + term) / (y - q * term));
      }
    }
    for (int i = 0; i < found; i += kWidth) {
      store(kept + i, load(kept + i) * (load(roots + i) / load(ratios + i)));
    }
    for (int i = 0; i < found; ++i) to[places[i]] = kept[i];
  }
}

constexpr float kRootTwoQuarter = 0.35355339f;

inline float low_pass(float a, float b, float c) { return 0.25f * (a + c) + 0.5f * b; }
inline float band_pass(float a, float c) { return kRootTwoQuarter * (a - c); }
inline float high_pass(float a, float b, float c) { return 0.5f * b - 0.25f * (a + c); }

// Lines of scratch with room for one wrapped sample at each end.
class Lines {
 public:
  Lines(float* scratch, int size)
      : scratch_(scratch), size_(size), stride_((size + 47) / 16 * 16) {}
  float* operator[](int index) const { return scratch_ + index * stride_ + 16; }
  void wrap_ends(int index) const {
    float* line = (*this)[index];
    line[-1] = line[size_ - 1], line[size_] = line[0];
  }

 private:
  float* scratch_;
  int size_, stride_;
};

// Lines 0 to 8 hold the nine bands of a row, of which the first is the unused low-pass one.
constexpr int kColumnLines = 9, kRingLines = 12;

inline void filter_three_ways(const float* a, const float* b, const float* c, int size,
                              float* __restrict low, float* __restrict band,
                              float* __restrict high) {
  for (int x = 0; x < size; ++x) {
    low[x] = low_pass(a[x], b[x], c[x]);
    band[x] = band_pass(a[x], c[x]);
    high[x] = high_pass(a[x], b[x], c[x]);
  }
}

// The transpose of filter_three_ways. Each filter comes as its three neighbouring lines.
inline void merge_three_ways(const float* const (&low)[3], const float* const (&band)[3],
                             const float* const (&high)[3], int size, float* __restrict target) {
  const float *l0 = low[0], *l1 = low[1], *l2 = low[2], *b0 = band[0], *b2 = band[2];
  const float *h0 = high[0], *h1 = high[1], *h2 = high[2];
  for (int x = 0; x < size; ++x) {
    target[x] =
        low_pass(l0[x], l1[x], l2[x]) + band_pass(b2[x], b0[x]) + high_pass(h0[x], h1[x], h2[x]);
  }
}

inline void analyse_row(const float* image, int size, int row, const Lines& lines) {
  const auto near = [&](int step) { return image + int64_t{wrap(row + step, size)} * size; };
  filter_three_ways(near(-1), near(0), near(1), size, lines[kColumnLines], lines[kColumnLines + 1],
                    lines[kColumnLines + 2]);
  for (int i = 0; i < 3; ++i) {
    lines.wrap_ends(kColumnLines + i);
    const float* line = lines[kColumnLines + i];
    filter_three_ways(line - 1, line, line + 1, size, lines[3 * i], lines[3 * i + 1],
                      lines[3 * i + 2]);
  }
}

// `fill_bands(row)` puts that row's bands in lines 1 to 8.
template <typename FillBands>
inline void synthesise(const FillBands& fill_bands, const Lines& lines, float* image, int size,
                       int begin, int end) {
  const auto ring = [&](int row, int i) { return lines[kRingLines + (row + 3) % 3 * 3 + i]; };
  for (int row = begin - 1; row <= end; ++row) {
    fill_bands(wrap(row, size));
    __builtin_memset(lines[0], 0, sizeof(float) * size);
    for (int band = 0; band < 9; ++band) lines.wrap_ends(band);
    for (int i = 0; i < 3; ++i) {
      const float *low = lines[3 * i], *band = lines[3 * i + 1], *high = lines[3 * i + 2];
      merge_three_ways({low - 1, low, low + 1}, {band - 1, band, band + 1},
                       {high - 1, high, high + 1}, size, ring(row, i));
    }
    if (row <= begin) continue;
    merge_three_ways({ring(row - 2, 0), ring(row - 1, 0), ring(row, 0)},
                     {ring(row - 2, 1), ring(row - 1, 1), ring(row, 1)},
                     {ring(row - 2, 2), ring(row - 1, 2), ring(row, 2)}, size,
                     image + int64_t{row - 1} * size);
  }
}

inline int64_t band_row_start(int band, int row, int64_t size) {
  return (band * size + row) * size;
}

inline void framelet(const float* image, float* bands, int size, int begin, int end,
                     float* scratch) {
  const Lines lines(scratch, size);
  for (int row = begin; row < end; ++row) {
    analyse_row(image, size, row, lines);
    for (int band = 0; band < 8; ++band) {
      __builtin_memcpy(bands + band_row_start(band, row, size), lines[band + 1],
                       sizeof(float) * size);
    }
  }
}

inline void framelet_adjoint(const float* bands, float* image, int size, int begin, int end,
                             float* scratch) {
  const Lines lines(scratch, size);
  const auto fill_bands = [&](int row) {
    for (int band = 0; band < 8; ++band) {
      __builtin_memcpy(lines[band + 1], bands + band_row_start(band, row, size),
                       sizeof(float) * size);
    }
  };
  synthesise(fill_bands, lines, image, size, begin, end);
}

inline void framelet_prox(const float* image, const Prox& prox, float* target, int size, int begin,
                          int end, float* scratch) {
  const Lines lines(scratch, size);
  // The bands go through the prox as one array, so the gaps between their lines must be numbers.
  __builtin_memset(lines[0], 0, sizeof(float) * (lines[9] - lines[0]));
  const auto fill_bands = [&](int row) {
    analyse_row(image, size, row, lines);
    lp_prox(lines[1], prox, lines[1], lines[8] + size - lines[1]);
  };
  synthesise(fill_bands, lines, target, size, begin, end);
}

}  // namespace
}  // namespace ihqsp::cpu
