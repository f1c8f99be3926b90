#include "cpu/cg_solve.hpp"

#include <array>

namespace ihqsp::cpu {
namespace {

using PerSlice = std::array<double, kOctetLanes>;

// Solves the slices of one group side by side.
class GroupSolver {
 public:
  GroupSolver(const Projector& projector, const CgSystem& system, int slices, float* solution,
              const Executor& executor)
      : projector_(projector),
        system_(system),
        executor_(executor),
        slices_(slices),
        size_(projector.plan().size),
        pixels_(int64_t{size_} * size_),
        solution_(solution),
        residual_(lease(slices * pixels_)),
        direction_(lease(slices * pixels_)),
        product_(lease(slices * pixels_)),
        transposed_(lease(slices * pixels_)),
        values_(lease(projector.value_count(slices))),
        weights_(lease(projector.value_count(slices))) {}

  void solve(int iterations) {
    PerSlice norm = start(), turn{};
    for (int iteration = 1; iteration <= iterations; ++iteration) {
      // The last step needs only the curvature along its direction, and so no back-projection.
      const bool last = iteration == iterations;
      const PerSlice curvature = apply_to_next_direction(turn, last);
      const PerSlice next_norm = sum_over_blocks([&](int slice, int begin, int end) {
        const float step = guarded_ratio(norm[slice], curvature[slice]);
        combine(step, direction_.data(), 1, solution_, slice, begin, end);
        return last ? 0 : combine(-step, product_.data(), 1, residual_.data(), slice, begin, end);
      });
      for (int slice = 0; slice < slices_; ++slice) {
        turn[slice] = guarded_ratio(next_norm[slice], norm[slice]);
      }
      norm = next_norm;
    }
  }

 private:
  ScratchPool::Lease lease(int64_t floats) const { return projector_.scratch().lease(floats); }

  // Sums in a fixed order, so that the bits do not depend on which thread ran which block.
  template <typename Block>
  PerSlice sum_over_blocks(const Block& block) const {
    const int blocks = row_tasks(size_);
    std::vector<double> parts(static_cast<size_t>(slices_) * blocks);
    for_each_row_block(executor_, slices_, size_, [&](int slice, int begin, int end) {
      parts[slice * blocks + begin / kTaskRows] = block(slice, begin, end);
    });
    PerSlice sums{};
    for (size_t index = 0; index < parts.size(); ++index) sums[index / blocks] += parts[index];
    return sums;
  }

  int64_t offset(int slice, int row) const { return slice * pixels_ + int64_t{row} * size_; }

  double combine(float a, const float* x, float b, float* y, int slice, int begin, int end) const {
    const int64_t first = offset(slice, begin);
    return kernels_.combine(a, x + first, b, y + first, int64_t{end - begin} * size_);
  }

  void transpose(const float* images, int slice, int begin, int end) const {
    kernels_.transpose(images + offset(slice, 0), transposed_.data() + offset(slice, 0), size_,
                       begin, end);
  }

  void add_transposed(float* images, int slice, int begin, int end) const {
    kernels_.add_transposed(transposed_.data() + offset(slice, 0), images + offset(slice, 0), size_,
                            begin, end);
  }

  double add_penalty(const float* images, float gamma, float* targets, int slice, int begin,
                     int end) const {
    float line[kMaxImageSize + 4];
    return kernels_.add_penalty(images + offset(slice, 0), gamma, targets + offset(slice, 0), size_,
                                begin, end, line);
  }

  template <typename Change>
  void for_each_value(const Change& change) const {
    for_each_part(executor_, projector_.value_count(slices_), [&](int64_t begin, int64_t end) {
      for (int64_t index = begin; index < end; ++index) change(index);
    });
  }

  // residual = A' D (f - A start) + gamma (prior - W'W start); returns its squared norm.
  PerSlice start() const {
    for_each_row_block(executor_, slices_, size_, [&](int slice, int begin, int end) {
      const int64_t first = offset(slice, begin), count = int64_t{end - begin} * size_;
      std::copy_n(system_.start + first, count, solution_ + first);
      std::fill_n(direction_.data() + first, count, 0.f);
      transpose(solution_, slice, begin, end);
    });
    const auto measured_lease = lease(projector_.value_count(slices_));
    float *measured = measured_lease.data(), *values = values_.data(), *weights = weights_.data();
    projector_.gather(system_.sinogram, slices_, -1, measured, executor_);
    projector_.gather(system_.ray_weights, slices_, 2, weights, executor_);
    projector_.trace({slices_, solution_, transposed_.data()}, values, executor_);
    for_each_value([=](int64_t i) { values[i] = weights[i] * (measured[i] - values[i]); });
    projector_.trace_back(values, {slices_, residual_.data(), transposed_.data()}, executor_);
    return sum_over_blocks([&](int slice, int begin, int end) {
      const float gamma = system_.gamma[slice];
      add_transposed(residual_.data(), slice, begin, end);
      add_penalty(solution_, -gamma, residual_.data(), slice, begin, end);
      return combine(gamma, system_.prior, 1, residual_.data(), slice, begin, end);
    });
  }

  // Turns the direction, and returns direction . M direction. Unless `last`, product = M direction.
  PerSlice apply_to_next_direction(const PerSlice& turn, bool last) const {
    float *direction = direction_.data(), *product = product_.data();
    float *values = values_.data(), *weights = weights_.data();
    for_each_row_block(executor_, slices_, size_, [&](int slice, int begin, int end) {
      combine(1, residual_.data(), static_cast<float>(turn[slice]), direction, slice, begin, end);
      transpose(direction, slice, begin, end);
    });
    projector_.trace({slices_, direction, transposed_.data()}, values, executor_);
    if (!last) {
      for_each_value([=](int64_t i) { values[i] *= weights[i]; });
      projector_.trace_back(values, {slices_, product, transposed_.data()}, executor_);
    }
    return sum_over_blocks([&](int slice, int begin, int end) {
      if (last) {
        std::fill_n(product + offset(slice, begin), int64_t{end - begin} * size_, 0.f);
      } else {
        add_transposed(product, slice, begin, end);
      }
      return add_penalty(direction, system_.gamma[slice], product, slice, begin, end) +
             (last ? weighted_norm(slice, begin, end) : 0);
    });
  }

  // One slice's part of values . weights values, over the same share of the rays as of the rows.
  double weighted_norm(int slice, int begin, int end) const {
    const int64_t rays = projector_.plan().ray_count(), copies = projector_.plan().copies();
    double sum = 0;
    for (int64_t ray = rays * begin / size_; ray < rays * end / size_; ++ray) {
      for (int copy = 0; copy < copies; ++copy) {
        const int64_t i = projector_.value_index(ray, slice, copy, slices_);
        sum += weights_.data()[i] * values_.data()[i] * values_.data()[i];
      }
    }
    return projector_.plan().is_folded() ? sum / 2 : sum;  // which lists each ray twice
  }

  const VectorKernels& kernels_ = vector_kernels();
  const Projector& projector_;
  const CgSystem system_;
  const Executor& executor_;
  const int slices_, size_;
  const int64_t pixels_;
  float* const solution_;
  const ScratchPool::Lease residual_, direction_, product_, transposed_, values_, weights_;
};

}  // namespace

void cg_solve(const Projector& projector, const CgSystem& system, int iterations, int64_t batch,
              float* solution, const Executor& executor) {
  const RayPlan& plan = projector.plan();
  projector.for_each_group(batch, [&](int64_t first, int slices) {
    const int64_t pixel = first * plan.size * plan.size, ray = first * plan.sinogram_floats;
    const CgSystem group{system.start + pixel, system.sinogram + ray, system.ray_weights + ray,
                         system.prior + pixel, system.gamma + first};
    GroupSolver(projector, group, slices, solution + pixel, executor).solve(iterations);
  });
}

}  // namespace ihqsp::cpu
