// The threaded CPU projector and its exact transpose.
// A slice's result has the same bits whatever the thread count and the other slices.
#pragma once

#include <algorithm>

#include "cpu/executor.hpp"
#include "cpu/ray_plan.hpp"
#include "cpu/scratch.hpp"

namespace ihqsp::cpu {

inline constexpr int kTaskRows = 16;
constexpr int row_tasks(int size) { return (size + kTaskRows - 1) / kTaskRows; }

// Calls task(slice, begin, end) for every block of rows of every slice.
template <typename Task>
void for_each_row_block(const Executor& executor, int slices, int size, const Task& task) {
  executor.for_each(slices * row_tasks(size), [&](int index) {
    const int begin = index % row_tasks(size) * kTaskRows;
    task(index / row_tasks(size), begin, std::min(begin + kTaskRows, size));
  });
}

// Calls task(begin, end) over [0, count), in parts.
template <typename Task>
void for_each_part(const Executor& executor, int64_t count, const Task& task) {
  constexpr int64_t kPart = 2048;
  executor.for_each(static_cast<int>((count + kPart - 1) / kPart),
                    [&](int index) { task(index * kPart, std::min((index + 1) * kPart, count)); });
}

// Slices that are traced together: a power of two, one after another in each array.
struct Planes {
  int slices;
  float* upright;
  float* transposed;
};

struct Range {
  int begin, end;
};

class Projector {
 public:
  explicit Projector(const Geometry& geometry) : plan_(geometry) {}

  void project(const float* images, float* sinograms, int64_t batch, const Executor&) const;
  void backproject(const float* sinograms, float* images, int64_t batch, const Executor&) const;

  // Calls group(first, slices) over a batch, in groups that fill the vector lanes.
  template <typename Group>
  void for_each_group(int64_t batch, const Group& group) const {
    int slices = kOctetLanes / plan_.copies();
    for (int64_t first = 0; first < batch; first += slices) {
      while (first + slices > batch) slices /= 2;
      group(first, slices);
    }
  }

  // The parts of a projection. A solve stays in their layout: `values` has a lane for each
  // copy of each slice, follows the plan's order, and lacks the factor of each ray's step.
  int64_t value_index(int64_t ray, int slice, int copy, int slices) const {
    const int64_t lane = slice * plan_.copies() + copy;
    return !interleaves(slices) ? lane * plan_.ray_count() + ray
                                : ray * slices * plan_.copies() + lane;
  }
  int64_t value_count(int slices) const {
    return int64_t{plan_.ray_count()} * slices * plan_.copies();
  }
  void trace(const Planes& planes, float* values, const Executor&) const;
  // The result is `upright` plus the transpose of `transposed`.
  void trace_back(const float* values, const Planes& planes, const Executor&) const;
  // values = step_mm^power * sinogram for a power of -1, 1 or 2, and 0 in lanes that stand for no
  // ray
  void gather(const float* sinograms, int slices, int power, float* values, const Executor&) const;

  const RayPlan& plan() const { return plan_; }
  ScratchPool& scratch() const { return scratch_; }

 private:
  // Octets take their values as [ray][lane].
  bool interleaves(int slices) const { return slices * plan_.copies() == kOctetLanes; }
  const StripKernels& kernels(int slices) const {
    const VectorKernels& all = vector_kernels();
    return interleaves(slices) ? all.octets : all.segments;
  }
  ScratchPool::Lease strip_scratch(int slices) const {
    const int lanes = slices * plan_.copies();
    return scratch_.lease(kTileLists * list_length() + strip_scratch_floats(plan_.size, lanes));
  }
  int64_t list_length() const { return tile_list_length(plan_.ray_count(), plan_.most_spans); }
  void clear_runs(Range runs, int slices, float* values) const;
  // Gives both halves of each ray their sum.
  void join_halves(int slices, float* values, const Executor&) const;
  void scatter(const float* values, int slices, float* sinograms, const Executor&) const;
  // Passes some runs through some columns of one strip.
  void visit_strip(void (*kernel)(const Strip&), const Planes& planes, int strip, Range runs,
                   Range columns, float* values, float* scratch) const;

  RayPlan plan_;
  mutable ScratchPool scratch_;
};

}  // namespace ihqsp::cpu
