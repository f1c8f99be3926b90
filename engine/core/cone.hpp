// The cone beam's projector and FDK, as every device computes them.
//
// PROJECTOR. Seen along the axis, every row of a cell follows that cell's Ray of the flat fan, with
// the same weights (geometry.hpp). A Ray steps through `lines`: the image's rows, or its columns if
// it is transposed. Lines 2q and 2q + 1 make pair q, and share the magnification at their middle,
// where a slice is this many rows high:
//   height = rows_per_slice / max(depth.at_middle + depth.per_line * (2q + 0.5 - m), kLeastDepth)
// with m = (image_size - 1) / 2. So slice k covers the rows from edge(k) to edge(k + 1), where
//   edge(k) = orbit_row + (k - 0.5 - orbit_slice) * height,
// and row j, which reaches from j - 0.5 to j + 0.5, takes the length that the two have in common:
//   overlap(j, k) = max(0, min(j + 0.5, edge(k + 1)) - max(j - 0.5, edge(k)))
//   projections[j][view][cell] = secant(j, cell) * sum over pixels and slices k of
//       (the Ray's weight of the pixel) * overlap(j, k) * volume[k][pixel]
// The back-projector is the transpose. Both are gathers: row j needs the slices from
// (j - 0.5 - orbit_row) / height to (j + 0.5 - orbit_row) / height, counted from orbit_slice.
// A weight depends on heights above the orbit's plane alone, so a slab has those of the whole.
// In a helix, each view has its own orbit_slice, which is higher by its lift.
//
// FDK. Each row, divided by secant(j, cell), is weighted and filtered as FbpTables says. A voxel
// adds each view as a pixel of the flat fan does there, and also interpolates linearly at
//   row = clamp(orbit_row + (k - orbit_slice) * rows_per_slice / depth, 0, rows - 1)
// The clamp extends the object past the beam, so that voxels which only some views see keep their
// level. The sum is multiplied by visibility(), which clears the voxels that no view can see.
#pragma once

#include "core/cone_terms.hpp"
#include "core/geometry.hpp"

namespace ihqsp {

inline constexpr int kMaxRows = 16384;
inline constexpr int kMaxConeSlices = 16384;

// What a cone beam adds to the flat fan of its orbit's plane.
struct Axial {
  int rows = 0;
  int slices = 0;
  double row_mm = 0;
  double slice_mm = 0;
  double center_offset_rows = 0;
  double center_offset_slices = 0;

  double orbit_row() const { return (rows - 1) / 2.0 + center_offset_rows; }
  double orbit_slice() const { return (slices - 1) / 2.0 + center_offset_slices; }
  bool operator==(const Axial&) const = default;
};

// Depth is the distance from the source along the central ray, over source_to_center_mm.
struct RayDepth {
  double at_middle;  // where the Ray crosses line m
  double per_line;
};

// How the views leave the circle. A helix has heights, and any other orbit has vectors. With
// those, the rest of a ConeGeometry is only the nearest circle; see orbit.hpp.
struct Orbit {
  std::vector<float> heights_mm;  // of the source and the detector in each view
  std::vector<float> vectors;     // 12 for each view, as in the scanner's view_vectors
  std::vector<float> axis = {0, 0, 1};

  bool is_circle() const { return heights_mm.empty() && vectors.empty(); }
  bool operator==(const Orbit&) const = default;
};

struct ConeGeometry {
  Geometry plane;
  Axial axial;
  Orbit orbit = {};

  int64_t voxels() const { return axial.slices * plane.pixels(); }
  int64_t rays() const { return axial.rows * plane.rays(); }
  bool operator==(const ConeGeometry&) const = default;

  // On the axis.
  double rows_per_slice() const;
  // How many slices each view of a helix lies above orbit_slice.
  std::vector<float> lifts() const;
  // The tangent of a ray's angle to the orbit's plane is (row - orbit_row) times this.
  double tilt_per_row(int cell) const;
  // `ray` is trace_ray(plane, view, cell).
  RayDepth depth_along(const Ray& ray, int view) const;
  // Throws std::invalid_argument unless every kernel can run on this geometry.
  void validate() const;
};

}  // namespace ihqsp
