// Conjugate gradients on M = A' diag(d) A + gamma W'W. A system's scalars stay on the device.
// blockIdx.z is the system.
#pragma once

#include "cuda/framelet.cuh"
#include "cuda/projector.cuh"

namespace ihqsp::cuda {

// The kernel that makes a dot product leaves one partial sum a block.
__device__ inline void store_partial_sum(float term, float* partial_sums) {
  const float sum = block_sum(term);
  if (thread_in_block() == 0) {
    partial_sums[slice_start(gridDim.x * gridDim.y) + blockIdx.y * gridDim.x + blockIdx.x] = sum;
  }
}

// Each block of the kernel that uses it adds them all, in the same order, which saves a launch.
__device__ inline float add_partial_sums(const float* partial_sums, int count) {
  const float* own = partial_sums + slice_start(count);
  float sum = 0;
  for (int index = thread_in_block(); index < count; index += kBlockThreads) sum += own[index];
  return block_sum(sum);
}

struct CgIteration {
  int number;
  int partial_sums;  // as many as the kernel that made them had blocks for a system
  float smallest_divisor;
};

// direction = residual + weight * direction. Every thread of a block must construct it.
class NextDirection {
 public:
  __device__ NextDirection(const CgIteration& iteration, const CgScratch& scratch)
      : residual_(scratch.residual), direction_(scratch.direction), first_(iteration.number == 0) {
    const float squared = add_partial_sums(scratch.residual_sums, iteration.partial_sums);
    float* known = scratch.squared_residual + slice_start(2);
    const int parity = iteration.number % 2;
    weight_ = first_ ? 0 : squared / fmaxf(known[1 - parity], iteration.smallest_divisor);
    if (blockIdx.x == 0 && blockIdx.y == 0 && thread_in_block() == 0) known[parity] = squared;
  }

  // The first direction must not read the old one: scratch memory may hold NaN.
  __device__ float operator()(int64_t index) const {
    float direction = residual_[index];
    if (!first_) direction += weight_ * direction_[index];
    return direction_[index] = direction;
  }

 private:
  const float* residual_;
  float* direction_;
  bool first_;
  float weight_;
};

// Expects scratch.sinogram = d (A start - f).
IHQSP_KERNEL cg_start_kernel(ProjectorPlan plan, int size, CgProblem problem, CgScratch scratch,
                             float* __restrict__ solution) {
  float squared = 0;
  for (Pixel pixel(size); pixel.inside(); pixel.advance()) {
    const float gathered = gather_rays(plan, scratch.sinogram, pixel);
    const int64_t index = pixel.index();
    const float pull = problem.prior[index] - framelet_gram(problem.start, pixel);
    const float residual = problem.gamma[blockIdx.z] * pull - gathered;
    scratch.residual[index] = residual;
    solution[index] = problem.start[index];
    squared += residual * residual;
  }
  store_partial_sum(squared, scratch.residual_sums);
}

IHQSP_KERNEL cg_direction_kernel(int size, CgIteration iteration, CgScratch scratch) {
  write_transposed(size, NextDirection(iteration, scratch), scratch.transposed);
}

// product = M direction. Expects scratch.sinogram = d A direction.
IHQSP_KERNEL cg_product_kernel(ProjectorPlan plan, int size, const float* __restrict__ gamma,
                               CgScratch scratch) {
  float curvature = 0;
  for (Pixel pixel(size); pixel.inside(); pixel.advance()) {
    const float gathered = gather_rays(plan, scratch.sinogram, pixel);
    const float product = gathered + gamma[blockIdx.z] * framelet_gram(scratch.direction, pixel);
    scratch.product[pixel.index()] = product;
    curvature += product * scratch.direction[pixel.index()];
  }
  store_partial_sum(curvature, scratch.curvature_sums);
}

// A system has `unknowns` values, which a row of blocks takes in turns.
IHQSP_KERNEL cg_step_kernel(int64_t unknowns, CgIteration iteration, CgScratch scratch,
                            float* __restrict__ solution) {
  const float curvature = add_partial_sums(scratch.curvature_sums, iteration.partial_sums);
  const float step = scratch.squared_residual[slice_start(2) + iteration.number % 2] /
                     fmaxf(curvature, iteration.smallest_divisor);
  const int64_t start = slice_start(unknowns);
  float squared = 0;
  for (int64_t index = start + blockIdx.x * kBlockThreads + thread_in_block();
       index < start + unknowns; index += gridDim.x * kBlockThreads) {
    solution[index] += step * scratch.direction[index];
    const float residual = scratch.residual[index] - step * scratch.product[index];
    scratch.residual[index] = residual;
    squared += residual * residual;
  }
  store_partial_sum(squared, scratch.residual_sums);
}

}  // namespace ihqsp::cuda
