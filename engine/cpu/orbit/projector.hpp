// The threaded projector of any orbit, and its transpose. The bits do not depend on the thread
// count.
#pragma once

#include <vector>

#include "core/orbit.hpp"
#include "cpu/executor.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {

class OrbitProjector {
 public:
  explicit OrbitProjector(const ConeGeometry& cone);

  void project(const float* volume, float* projections, const Executor&) const;
  void backproject(const float* projections, float* volume, const Executor&) const;

  // The parts of a projection, as in ConeProjector. `detector` is [view][row][whole vectors].
  int64_t detector_floats() const { return cone_.plane.views() * view_floats(); }
  int64_t view_floats() const { return int64_t{cone_.axial.rows} * cell_stride_; }
  int64_t packed_floats() const { return cone_.voxels(); }
  void trace(const float* volume, float* unused, float* detector, const Executor&) const;
  void trace_back(const float* detector, float* volume, const Executor&) const;
  void gather(const float* projections, int view, int power, float* rows) const;

  const ConeGeometry& cone() const { return cone_; }

 private:
  // Of the planes that face this axis. For a back-projection, they share their outer quads.
  std::vector<OrbitTile> tiles(int axis, bool share_quads) const;
  // False if no ray of these rows can meet the tile.
  bool find_patch(const OrbitTile& tile, int view, int row_begin, int row_end, float* detector,
                  OrbitPatch& patch) const;
  void to_quads(const float* volume, const OrbitTile& tile, float* voxels) const;
  void add_quads(const OrbitTile& tile, float* volume) const;
  void scale_row(int view, int row, int power, const float* source, float* target) const;

  const ConeGeometry cone_;
  const ConeKernels& kernels_;
  const OrbitTables tables_;
  const int cell_stride_;
  const int lengths_[3];
  const int64_t strides_[3];
  std::vector<unsigned> axes_;  // for each view, a bit for each axis that a ray may step along
};

}  // namespace ihqsp::cpu
