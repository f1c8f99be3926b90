// Filtered back-projection, as FbpTables defines it.
#pragma once

#include "cuda/weights.cuh"

namespace ihqsp::cuda {

// Linear interpolation in a line that is zero outside [0, length).
__device__ inline float interpolate(const float* __restrict__ line, int length, float position) {
  const float clamped = fminf(fmaxf(position, -2.0f), static_cast<float>(length));
  const float whole = floorf(clamped);
  const int left = static_cast<int>(whole);
  const float low = left >= 0 && left < length ? line[left] : 0.0f;
  const float high = left >= -1 && left + 1 < length ? line[left + 1] : 0.0f;
  return fmaf(clamped - whole, high - low, low);
}

// One thread an output. The block stages a view's weighted cells in shared memory, a piece at a
// time. gain_at(cell) is a further weight.
template <class Gains>
__device__ inline void filter_view(const FbpPlan& plan, const float* __restrict__ sinogram,
                                   Gains gain_at, float* __restrict__ filtered) {
  __shared__ float weighted[kBlockThreads];
  const int views = plan.detector.views, cells = plan.detector.cells;
  const int64_t view = blockIdx.y;
  const int thread = thread_in_block();
  const int output = blockIdx.x * kBlockThreads + thread;
  float sum = 0;
  for (int first = 0; first < cells; first += kBlockThreads) {
    const int count = cells - first < kBlockThreads ? cells - first : kBlockThreads;
    if (thread < count) {
      const int64_t ray = view * cells + first + thread;
      weighted[thread] =
          gain_at(first + thread) * plan.weights[ray] * sinogram[slice_start(views * cells) + ray];
    }
    __syncthreads();
    if (output < plan.width) {
      const float* taps = plan.filter + (output - first + cells - 1);
      float piece = 0;
      for (int cell = 0; cell < count; ++cell) piece = fmaf(weighted[cell], taps[-cell], piece);
      sum += piece;
    }
    __syncthreads();
  }
  if (output < plan.width) filtered[(slice_start(views) + view) * plan.width + output] = sum;
}

IHQSP_KERNEL fbp_filter_kernel(FbpPlan plan, const float* __restrict__ sinogram,
                               float* __restrict__ filtered) {
  filter_view(plan, sinogram, [](int) { return 1.0f; }, filtered);
}

IHQSP_KERNEL fbp_backproject_kernel(FbpPlan plan, int size, const float* __restrict__ filtered,
                                    float* __restrict__ image) {
  const Pixel pixel(size);
  if (!pixel.inside()) return;
  const Detector& detector = plan.detector;
  const float* line = filtered + slice_start(detector.views) * plan.width;
  const PixelPlace place(detector, size, pixel.row, pixel.column);
  float sum = 0;
  for (int view = 0; view < detector.views; ++view, line += plan.width) {
    const Sighting seen = place.sight(detector.view_table[view], detector.curved);
    float gain = seen.inverse_depth * seen.inverse_depth;
    if (detector.curved) gain = __fdividef(gain, fmaf(seen.fan_tangent, seen.fan_tangent, 1.0f));
    sum = fmaf(gain, interpolate(line, plan.width, seen.cell), sum);
  }
  image[pixel.index()] = sum;
}

}  // namespace ihqsp::cuda
