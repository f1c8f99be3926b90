// The projector and FDK of any orbit, as every device computes them.
//
// PROJECTOR. Joseph's method: a ray steps through the planes of voxels that face it most, and
// interpolates bilinearly in each, with zeros around the grid. The back-projector is the transpose.
//
// FDK. Each ray is weighted by ray_gain() and by its share of its line on the nearest circle, and
// each row is filtered as on that circle (FbpTables). A voxel reads a view by bilinear
// interpolation, with the row clamped to the detector, and divides by depth^2.
// Views are grouped by their angle into sectors, whatever turn they belong to. A sector gives
//   sector_share * sum(part * trust * value) / (sum(part * trust) + kLeastTrust)
// with trust = row_trust(). So each direction counts once, however many views see the voxel from
// there. The sum of the sectors is multiplied by the largest of all the views'
//   clamp(1 - rows by which the voxel misses the detector, 0, 1).
#pragma once

#include "core/cone.hpp"
#include "core/fbp_tables.hpp"
#include "core/orbit_terms.hpp"

namespace ihqsp {

// Of a geometry with vectors or heights.
struct OrbitTables {
  explicit OrbitTables(const ConeGeometry& cone);

  std::vector<ViewRays> rays;
  std::vector<ViewMatrix> matrices;
  float aspect;  // slice_mm / pixel_mm
};

struct OrbitFdkTables : OrbitTables {
  OrbitFdkTables(const ConeGeometry& cone, Window window);

  FbpTables plane;  // its weights are only each ray's share of its line
  std::vector<ViewGain> gains;
  std::vector<SectorEntry> entries;  // sector by sector
};

// Throws std::invalid_argument unless every kernel can run on the geometry's vectors.
void validate_vectors(const ConeGeometry& cone);

}  // namespace ihqsp
