// The rays that the CPU projector traces, in the order that it wants them.
#pragma once

#include <cstdint>
#include <utility>
#include <vector>

#include "core/geometry.hpp"
#include "cpu/symmetry.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {

// Neighbouring rays of one view with the same axis of steps and sign of slope, ordered by position.
struct Run {
  int32_t begin;
  int32_t end;
  bool transposed;
};

// Unless the plan is folded, strips 2k and 2k + 1 mirror each other about the middle row. A strip
// starts at row `first`, which may be outside the image, and leaves its rows outside [begin, end)
// to another strip.
struct StripRows {
  int first;
  int begin;
  int end;
};

struct RayPlan {
  explicit RayPlan(const Geometry& geometry);

  int ray_count() const { return static_cast<int>(steps_mm.size()); }
  int copies() const { return static_cast<int>(symmetries.size()); }
  bool is_folded() const { return !half_turned_copies.empty(); }
  int run_count() const { return static_cast<int>(runs.size()); }

  int size;
  int64_t sinogram_floats;
  std::vector<Symmetry> symmetries;
  // One element for each traced ray: the first of each orbit, if it meets the image.
  std::vector<float> positions, slopes, steps_mm;
  std::vector<int32_t> targets;  // [ray][symmetry], as in RayOrbits
  std::vector<Run> runs;         // the transposed ones last; in each half, negative slopes last
  int upright_runs = 0;
  // With a half turn among the symmetries, the lower half of one copy is the upper half of another.
  // Only the upper strips are then packed and traced, and runs 2k and 2k + 1 are the two halves of
  // the same rays, in reverse order. This gives each copy's other one; it is empty if not folded.
  std::vector<int> half_turned_copies;
  std::vector<StripRows> strips;
  // [strip][run]: the part of the run that meets the strip. Its ends are swapped if the rays cross
  // the middle row from right to left, as they do behind a source that is level with the strip.
  std::vector<std::pair<int32_t, int32_t>> spans;
  int most_spans = 0;  // bounds those of a strip, if each ray of a swapped span counts as one
};

}  // namespace ihqsp::cpu
