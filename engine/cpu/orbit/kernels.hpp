// Plain data for the inner loops of core/orbit.hpp. Their vectors run along a row.
#pragma once

#include <cstdint>

#include "core/orbit_terms.hpp"

namespace ihqsp::cpu {

inline constexpr int kOrbitTilePlanes = 8;

// A few planes of voxels, as quads: the four numbers of the bilinear function between 2 x 2 voxels.
// One load then serves a sample, and one addition takes a sample back.
struct OrbitTile {
  int axes[3];   // the one that the rays step along, and the two of a plane
  int first[3];  // along those. A quad has the number of its lowest voxel
  int count[3];
  float middle[3];  // of the grid
  float* quads;     // [count[0]][count[2]][count[1]][4], and a spare one of zeros for each lane
};

// The rays of one view that may meet a tile.
struct OrbitPatch {
  const ViewRays* rays;
  int row_begin, row_end;
  int cell_begin, cell_end;  // whole vectors
  float middle_row, middle_cell;
  float* detector;  // the view's [row][cell_stride]
  int cell_stride;
};

inline constexpr int kOrbitFdkColumns = 32, kOrbitFdkRows = 8;

// Lines of voxels, each along a row of the image, and one view to add to them.
struct OrbitFdkTile {
  float first[3];  // the place of the first voxel
  int rows, slices;
  const ViewMatrix* matrix;
  float part;
  const float* filtered;  // [width + 3][stride]. A zero column comes first, and two last
  int width, stride, detector_rows;
  float *values, *trusts, *seen;  // each [slices][rows][kOrbitFdkColumns]
};

}  // namespace ihqsp::cpu
