// The terms of orbit.hpp that kernels evaluate. It is plain C++17, so that nvcc can include it.
// Places count in voxels from the grid's middle, along its columns, rows and slices.
// Cells and rows count from the detector's middle.
#pragma once

#include "core/cone_terms.hpp"

namespace ihqsp {

// With offset = cell * per_cell + row * per_row, a ray passes through point + offset, and runs
// along heading + spread * offset. The point lies near the grid, however far the source is.
struct ViewRays {
  float point[3], per_cell[3], per_row[3], heading[3];
  float spread;  // 0 for a parallel beam
};

// Linear forms of (place, 1). A place falls on cell / depth and row / depth.
struct ViewMatrix {
  float cell[4], row[4], depth[4];
};

// A ray steps along the axis on which its direction, times this, is longest. The factors differ,
// so that rounding does not decide for the many rays that run along a diagonal.
IHQSP_ANY_DEVICE constexpr float axis_preference(int axis) {
  return axis == 0 ? 1.f : axis == 1 ? 1.00071f : 0.99913f;
}

struct OrbitRay {
  float point[3], direction[3];
};

IHQSP_ANY_DEVICE inline OrbitRay ray_of(const ViewRays& view, float cell, float row) {
  OrbitRay ray;
  for (int axis = 0; axis < 3; ++axis) {
    const float offset = cell * view.per_cell[axis] + row * view.per_row[axis];
    ray.point[axis] = view.point[axis] + offset;
    ray.direction[axis] = view.heading[axis] + view.spread * offset;
  }
  return ray;
}

// In pixels, where a slice is `aspect` pixels thick.
IHQSP_ANY_DEVICE inline float length_of(const float (&direction)[3], float aspect) {
  const float up = direction[2] * aspect;
  return sqrtf(direction[0] * direction[0] + direction[1] * direction[1] + up * up);
}

// From one plane of voxels to the next, in pixels.
IHQSP_ANY_DEVICE inline float step_of(const float (&direction)[3], float aspect) {
  const auto larger = [](float a, float b) { return a > b ? a : b; };
  return length_of(direction, aspect) /
         larger(larger(fabsf(direction[0]), fabsf(direction[1])), fabsf(direction[2]));
}

// What FDK multiplies a ray by, besides its share of its line.
struct ViewGain {
  float along[3];
};

IHQSP_ANY_DEVICE inline float ray_gain(const ViewGain& gain, const float (&direction)[3],
                                       float aspect) {
  const float* along = gain.along;
  return (along[0] * direction[0] + along[1] * direction[1] + along[2] * direction[2]) /
         length_of(direction, aspect);
}

// A view's part in one of FDK's sectors.
struct SectorEntry {
  int view;
  float part;
  float sector_share;  // of the turn, in the sector's last entry. It is negative in the others
};

// In half heights of the detector. From here on, FDK takes nothing of a view.
inline constexpr float kFarthestRow = 2;
inline constexpr float kLeastTrust = 1e-6f;

// How much FDK trusts a view in which a voxel falls `height` half heights from the middle row.
// The caller sets it to 0 from kFarthestRow on, where it is 0 too.
template <class Number>
IHQSP_ANY_DEVICE inline Number row_trust(Number height) {
  const Number square = height * height, fourth = square * square;
  const Number root = 1.f / (0.1f + fourth * fourth) - 1.f / 256.1f;
  return root * root;
}

}  // namespace ihqsp
