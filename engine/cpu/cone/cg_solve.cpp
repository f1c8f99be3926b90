#include "cpu/cone/cg_solve.hpp"

#include <numeric>

#include "cpu/cone/buffer.hpp"

namespace ihqsp::cpu {
namespace {

template <class VolumeProjector>
class VolumeSolver {
 public:
  VolumeSolver(const VolumeProjector& projector, const CgSystem& system, float* solution,
               const Executor& executor)
      : projector_(projector),
        system_(system),
        executor_(executor),
        cone_(projector.cone()),
        solution_(solution),
        residual_(cone_.voxels(), executor),
        direction_(cone_.voxels(), executor),
        product_(projector.packed_floats(), executor),
        values_(projector.detector_floats(), executor),
        weights_(projector.detector_floats(), executor) {}

  void solve(int iterations) const {
    double norm = start();
    for (int iteration = 1; iteration < iterations; ++iteration) {
      const float step = guarded_ratio(norm, apply_to_direction());
      const double next_norm = sum_over_blocks([&](const Block& block) {
        return combine(-step, product_.data(), 1, residual_.data(), block);
      });
      const float turn = guarded_ratio(next_norm, norm);
      for_each_block([&](const Block& block) {
        combine(step, direction_.data(), 1, solution_, block);
        combine(1, residual_.data(), turn, direction_.data(), block);
      });
      norm = next_norm;
    }
    const float step = guarded_ratio(norm, curvature_along_direction());
    for_each_block(
        [&](const Block& block) { combine(step, direction_.data(), 1, solution_, block); });
  }

 private:
  // Some rows of one slice.
  struct Block {
    int64_t slice_start, first, count;
    int begin, end;
    int index;
  };

  template <typename Task>
  void for_each_block(const Task& task) const {
    const int size = cone_.plane.image_size;
    for_each_row_block(executor_, cone_.axial.slices, size, [&](int slice, int begin, int end) {
      const int64_t start = slice * cone_.plane.pixels();
      task(Block{start, start + begin * size, (end - begin) * size, begin, end,
                 slice * row_tasks(size) + begin / kTaskRows});
    });
  }

  // Sums in a fixed order, so that the bits do not depend on which thread ran which block.
  template <typename Task>
  double sum_over_blocks(const Task& task) const {
    std::vector<double> parts(cone_.axial.slices * row_tasks(cone_.plane.image_size));
    for_each_block([&](const Block& block) { parts[block.index] = task(block); });
    return std::accumulate(parts.begin(), parts.end(), 0.0);
  }

  // Calls task(view, values, weights) with each view's columns.
  template <typename Task>
  void for_each_view(const Task& task) const {
    executor_.for_each(cone_.plane.views(), [&](int view) {
      const int64_t first = view * projector_.view_floats();
      task(view, values_.data() + first, weights_.data() + first);
    });
  }

  double combine(float a, const float* x, float b, float* y, const Block& block) const {
    return kernels_.combine(a, x + block.first, b, y + block.first, block.count);
  }

  double add_penalty(const float* volume, float gamma, float* target, const Block& block) const {
    float line[kMaxImageSize + 4];
    return kernels_.add_penalty(volume + block.slice_start, gamma, target + block.slice_start,
                                cone_.plane.image_size, block.begin, block.end, line);
  }

  // The product is not in use during a projection, so its memory holds the packed volume.
  void trace(const float* volume) const {
    projector_.trace(volume, product_.data(), values_.data(), executor_);
  }

  // direction = residual = A' D (f - A start) + gamma (prior - W'W start); returns its squared
  // norm.
  double start() const {
    trace(system_.start);
    const int64_t count = projector_.view_floats();
    for_each_view([&](int view, float* values, float* weights) {
      projector_.gather(system_.sinogram, view, -1, weights);
      for (int64_t i = 0; i < count; ++i) values[i] = weights[i] - values[i];
      projector_.gather(system_.ray_weights, view, 2, weights);
      for (int64_t i = 0; i < count; ++i) values[i] *= weights[i];
    });
    projector_.trace_back(values_.data(), residual_.data(), executor_);
    return sum_over_blocks([&](const Block& block) {
      add_penalty(system_.start, -*system_.gamma, residual_.data(), block);
      const double norm = combine(*system_.gamma, system_.prior, 1, residual_.data(), block);
      std::copy_n(system_.start + block.first, block.count, solution_ + block.first);
      std::copy_n(residual_.data() + block.first, block.count, direction_.data() + block.first);
      return norm;
    });
  }

  // product = M direction; returns direction . product.
  double apply_to_direction() const {
    trace(direction_.data());
    const int64_t count = projector_.view_floats();
    for_each_view([&](int, float* values, const float* weights) {
      for (int64_t i = 0; i < count; ++i) values[i] *= weights[i];
    });
    projector_.trace_back(values_.data(), product_.data(), executor_);
    return sum_over_blocks([&](const Block& block) {
      return add_penalty(direction_.data(), *system_.gamma, product_.data(), block);
    });
  }

  // The same number with no back-projection, which is all that the last step needs.
  double curvature_along_direction() const {
    trace(direction_.data());
    const int64_t count = projector_.view_floats();
    std::vector<double> parts(cone_.plane.views());
    for_each_view([&](int view, const float* values, const float* weights) {
      double sum = 0;
      for (int64_t i = 0; i < count; ++i) sum += weights[i] * values[i] * values[i];
      parts[view] = sum;
    });
    return std::accumulate(parts.begin(), parts.end(), 0.0) +
           sum_over_blocks([&](const Block& block) {
             std::fill_n(product_.data() + block.first, block.count, 0.f);
             return add_penalty(direction_.data(), *system_.gamma, product_.data(), block);
           });
  }

  const VectorKernels& kernels_ = vector_kernels();
  const VolumeProjector& projector_;
  const CgSystem system_;
  const Executor& executor_;
  const ConeGeometry& cone_;
  float* const solution_;
  const Buffer residual_, direction_, product_, values_, weights_;
};

}  // namespace

void cg_solve(const ConeProjector& projector, const CgSystem& system, int iterations,
              float* solution, const Executor& executor) {
  VolumeSolver(projector, system, solution, executor).solve(iterations);
}

void cg_solve(const OrbitProjector& projector, const CgSystem& system, int iterations,
              float* solution, const Executor& executor) {
  VolumeSolver(projector, system, solution, executor).solve(iterations);
}

}  // namespace ihqsp::cpu
