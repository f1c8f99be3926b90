// FDK, as core/cone.hpp defines it.
#pragma once

#include "cuda/cone_projector.cuh"
#include "cuda/fbp.cuh"

namespace ihqsp::cuda {

// A thread places its pixel on the detector once for this many slices.
constexpr int kFdkSlicesPerThread = 8;

// The detector's rows take the place of the fan beam's slices.
IHQSP_KERNEL fdk_filter_kernel(FdkPlan plan, const float* __restrict__ projections,
                               float* __restrict__ filtered) {
  const auto cosine = [&](int cell) { return reciprocal(secant_at(plan.axis, blockIdx.z, cell)); };
  filter_view(plan.plane, projections, cosine, filtered);
}

IHQSP_KERNEL fdk_backproject_kernel(FdkPlan plan, int size, const float* __restrict__ filtered,
                                    float* __restrict__ volume) {
  Pixel pixel(size);
  if (!pixel.inside()) return;
  const ConeAxis& axis = plan.axis;
  const Detector& detector = plan.plane.detector;
  const PixelPlace place(detector, size, pixel.row, pixel.column);
  const int width = plan.plane.width, row_floats = detector.views * width;
  const int first_slice = blockIdx.z * kFdkSlicesPerThread;
  const float first_height = first_slice - axis.orbit_slice, last_row = axis.rows - 1;
  float sums[kFdkSlicesPerThread] = {};
#pragma unroll 1
  for (int view = 0; view < detector.views; ++view) {
    const Sighting seen = place.sight(detector.view_table[view], false);
    const float rows_per_slice = axis.rows_per_slice * seen.inverse_depth;
#pragma unroll
    for (int slice = 0; slice < kFdkSlicesPerThread; ++slice) {
      const float height = fmaf(first_height + slice, rows_per_slice, axis.orbit_row);
      const float row = fminf(fmaxf(height, 0), last_row), whole = floorf(row);
      const float* line = filtered + view * width + int64_t{static_cast<int>(whole)} * row_floats;
      const float below = interpolate(line, width, seen.cell);
      const float above = interpolate(row > whole ? line + row_floats : line, width, seen.cell);
      sums[slice] +=
          seen.inverse_depth * seen.inverse_depth * fmaf(row - whole, above - below, below);
    }
  }
#pragma unroll
  for (int slice = 0; slice < kFdkSlicesPerThread; ++slice) {
    pixel.slice = first_slice + slice;
    if (pixel.slice >= axis.slices) break;
    const float rows_on_axis = (first_height + slice) * axis.rows_per_slice;
    volume[pixel.index()] =
        sums[slice] * visibility(rows_on_axis, place.radius(), axis.orbit_row, axis.rows);
  }
}

}  // namespace ihqsp::cuda
