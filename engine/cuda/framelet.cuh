// The framelet W of core/ops.hpp, the Lp prox of core/prox_constants.hpp, and the two fused.
#pragma once

#include "cuda/block.cuh"

namespace ihqsp::cuda {

constexpr int kBands = 8;

// The periodic boundary, for an index no lower than -2.
__device__ inline int wrap(int index, int size) { return (index + 2 * size) % size; }

// The same from two below `index` to two above it, with no division.
__device__ inline void wrap_around(int index, int size, int (&near)[5]) {
  near[2] = index;
#pragma unroll
  for (int step = 0; step < 2; ++step) {
    near[1 - step] = (near[2 - step] == 0 ? size : near[2 - step]) - 1;
    near[3 + step] = near[2 + step] + 1 == size ? 0 : near[2 + step] + 1;
  }
}

// Tap `offset` of filter h0, h1 or h2. Every caller is unrolled, so this folds to a constant.
__device__ inline float tap(int filter, int offset) {
  if (filter == 1) return 0.35355339059327379f * (1 - offset);
  return offset == 1 ? 0.5f : filter == 0 ? 0.25f : -0.25f;
}

__device__ inline float band_tap(int band, int down, int right) {
  return tap((band + 1) / 3, down) * tap((band + 1) % 3, right);
}

// (W image) at one place of this block's slice.
__device__ inline void analyse(const float* __restrict__ image, int size, int row, int column,
                               float (&bands)[kBands]) {
  const float* slice = image + slice_start(size * size);
#pragma unroll
  for (int band = 0; band < kBands; ++band) bands[band] = 0;
#pragma unroll
  for (int near = 0; near < 9; ++near) {
    const int down = near / 3, right = near % 3;
    const float value = slice[wrap(row + down - 1, size) * size + wrap(column + right - 1, size)];
#pragma unroll
    for (int band = 0; band < kBands; ++band) bands[band] += band_tap(band, down, right) * value;
  }
}

// (W' bands) at one pixel, given band_at(band, rows below it, columns right of it).
template <class Bands>
__device__ inline float synthesise(Bands band_at) {
  float sum = 0;
#pragma unroll
  for (int near = 0; near < 9; ++near) {
    const int down = near / 3, right = near % 3;
#pragma unroll
    for (int band = 0; band < kBands; ++band) {
      const float weight = band_tap(band, down, right);
      if (weight != 0) sum += weight * band_at(band, 1 - down, 1 - right);
    }
  }
  return sum;
}

// (W'W image) at one pixel: the image less its blur by h0 * h0 = [1, 4, 6, 4, 1] / 16.
__device__ inline float framelet_gram(const float* __restrict__ image, const Pixel& pixel) {
  const float taps[5] = {0.0625f, 0.25f, 0.375f, 0.25f, 0.0625f};
  const int size = pixel.size;
  const float* slice = opaque(image + pixel.start());
  const float centre = image[pixel.index()];
  int rows[5], columns[5];
  wrap_around(pixel.row, size, rows);
  wrap_around(pixel.column, size, columns);
  float sum = 0;
#pragma unroll
  for (int down = 0; down < 5; ++down) {
#pragma unroll
    for (int right = 0; right < 5; ++right) {
      sum = fmaf(taps[down] * taps[right], centre - slice[rows[down] * size + columns[right]], sum);
    }
  }
  return sum;
}

__device__ inline float shrink(const Prox& prox, float value, float tau) {
  constexpr float kUnshrunkRatio = 1e8f;  // beyond it the change is below a float's precision
  const float magnitude = fabsf(value);
  if (magnitude <= tau) return 0;
  if (tau != tau) return tau;  // NaN must show
  if (!(magnitude < kUnshrunkRatio * tau)) return value;
  const float ratio = magnitude / tau, q = 1 - prox.p;
  float y = ratio;
#pragma unroll 1
  for (int step = 0; step < prox.newton_steps; ++step) {
    const float term = prox.pull * __powf(y, -q);
    y -= __fdividef(y + term - ratio, 1 - __fdividef(q * term, y));
  }
  return copysignf(tau * y, value);
}

IHQSP_KERNEL framelet_kernel(int size, const float* __restrict__ image, float* __restrict__ bands) {
  const Pixel pixel(size);
  if (!pixel.inside()) return;
  float values[kBands];
  analyse(image, size, pixel.row, pixel.column, values);
#pragma unroll
  for (int band = 0; band < kBands; ++band) bands[pixel.index(kBands, band)] = values[band];
}

IHQSP_KERNEL framelet_adjoint_kernel(int size, const float* __restrict__ bands,
                                     float* __restrict__ image) {
  const Pixel pixel(size);
  if (!pixel.inside()) return;
  const float* slice = bands + slice_start(kBands * size * size);
  image[pixel.index()] = synthesise([=](int band, int down, int right) {
    const int row = wrap(pixel.row + down, size), column = wrap(pixel.column + right, size);
    return slice[(band * size + row) * size + column];
  });
}

IHQSP_KERNEL lp_prox_kernel(Prox prox, int size, const float* __restrict__ bands,
                            const float* __restrict__ tau, float* __restrict__ shrunk) {
  const Pixel pixel(size);
  if (!pixel.inside()) return;
#pragma unroll 1
  for (int band = 0; band < kBands; ++band) {
    const int64_t index = pixel.index(kBands, band);
    shrunk[index] = shrink(prox, bands[index], tau[blockIdx.z]);
  }
}

// The shrunk bands of a tile and its one-pixel border stay in shared memory.
IHQSP_KERNEL framelet_prox_kernel(Prox prox, int size, const float* __restrict__ image,
                                  const float* __restrict__ tau, float* __restrict__ result) {
  constexpr int kRows = kTileHeight + 2, kColumns = kTileWidth + 2;
  __shared__ float shrunk[kBands][kRows][kColumns];
  const int top = blockIdx.y * kTileHeight, left = blockIdx.x * kTileWidth;
  const float threshold = tau[blockIdx.z];
  for (int place = thread_in_block(); place < kRows * kColumns; place += kBlockThreads) {
    const int y = place / kColumns, x = place % kColumns;
    float values[kBands];
    analyse(image, size, top + y - 1, left + x - 1, values);
#pragma unroll
    for (int band = 0; band < kBands; ++band) {
      shrunk[band][y][x] = shrink(prox, values[band], threshold);
    }
  }
  __syncthreads();
  const Pixel pixel(size);
  if (!pixel.inside()) return;
  const int y = threadIdx.y + 1, x = threadIdx.x + 1;
  result[pixel.index()] =
      synthesise([&](int band, int down, int right) { return shrunk[band][y + down][x + right]; });
}

}  // namespace ihqsp::cuda
