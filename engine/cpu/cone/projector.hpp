// The threaded cone-beam projector and its transpose. The bits do not depend on the thread count.
#pragma once

#include <array>
#include <vector>

#include "cpu/cone/extent.hpp"
#include "cpu/executor.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {

class ConeProjector {
 public:
  explicit ConeProjector(const ConeGeometry& cone);
  ConeProjector(const ConeProjector&) = delete;

  void project(const float* volume, float* projections, const Executor&) const;
  void backproject(const float* projections, float* volume, const Executor&) const;

  // The parts of a projection. A solve stays in their layout: `detector` has a column for each cell
  // of each view, with only the rows in use, and lacks the factor of each ray's step.
  int64_t detector_floats() const { return cone_.plane.views() * view_floats(); }
  int64_t view_floats() const { return int64_t{cone_.plane.cells} * rays_.row_stride; }
  // At least as many as the volume has.
  int64_t packed_floats() const { return packed_start(blocks_.size()); }
  // `packed` is working memory.
  void trace(const float* volume, float* packed, float* detector, const Executor&) const;
  void trace_back(const float* detector, float* volume, const Executor&) const;
  // One view's columns = step_mm^power * projections, for a power of -1, 1 or 2.
  void gather(const float* projections, int view, int power, float* columns) const;

  const ConeGeometry& cone() const { return cone_; }

 private:
  // One pixel row's floats in the packed volume, which is [block][y][x][depth] of an even size.
  int64_t packed_row_floats(const SliceBlock& block) const;
  int64_t packed_start(size_t block) const;
  void pack(const float* volume, float* packed, const Executor&) const;
  void trace_rays(float* packed, ConeTile tile, double share, const Watch&) const;
  void trace_back_tile(ConeTile tile, float* volume) const;
  void scale(int view, int power, float* columns) const;

  const ConeGeometry cone_;
  const ConeKernels& kernels_;
  const int even_size_, strip_lines_;
  const RowRange rows_;
  const std::vector<float> lifts_;
  const std::vector<SliceBlock> blocks_;
  std::array<std::vector<float>, 2> positions_;
  std::vector<float> slopes_, pitches_, pitch_slopes_, steps_mm_;
  std::vector<float> tilts_per_row_;  // [cell]
  ConeRays rays_;
};

}  // namespace ihqsp::cpu
