// The terms of cone.hpp that kernels evaluate. It is plain C++17, so that nvcc can include it.
#pragma once

#include <cmath>

#if defined(__CUDACC__)
#define IHQSP_ANY_DEVICE __host__ __device__
#else
#define IHQSP_ANY_DEVICE
#endif

namespace ihqsp {

// A source that almost touches the image could otherwise lie beyond the middle of a pair.
inline constexpr float kLeastDepth = 1.f / 64;

// How much longer a ray is than its shadow on the orbit's plane.
IHQSP_ANY_DEVICE inline float secant(float rows_from_orbit, float tilt_per_row) {
  const float tilt = rows_from_orbit * tilt_per_row;
  return sqrtf(1 + tilt * tilt);
}

// 1 for a voxel that falls on the detector from some angle, and 0 once it stays a row beyond it.
//   rows_on_axis = (k - orbit_slice) * rows_per_slice
//   radius = the pixel's distance from the axis, over source_to_center_mm
IHQSP_ANY_DEVICE inline float visibility(float rows_on_axis, float radius, float orbit_row,
                                         int rows) {
  const float near = orbit_row + rows_on_axis / (1 - radius);
  const float far = orbit_row + rows_on_axis / (1 + radius);
  const float below = -0.5f - fmaxf(near, far);
  const float above = fminf(near, far) - (static_cast<float>(rows) - 0.5f);
  return fminf(fmaxf(1 - fmaxf(below, above), 0.f), 1.f);
}

}  // namespace ihqsp
