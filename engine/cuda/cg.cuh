// Conjugate gradients on M = A' diag(d) A + gamma W'W. A system's scalars stay on the device.
// blockIdx.z is the system: a slice of a stack, or a cone beam's whole volume.
#pragma once

#include "cuda/framelet.cuh"
#include "cuda/projector.cuh"

namespace ihqsp::cuda {

// The tiles of one system. 32 bits count those of a volume of 4 TB.
struct Tiling {
  int size;
  unsigned count;
};

// The kernel that makes a dot product leaves one partial sum a block.
__device__ inline void store_partial_sum(float term, float* partial_sums) {
  const float sum = block_sum(term);
  if (thread_in_block() == 0) partial_sums[slice_start(gridDim.x) + blockIdx.x] = sum;
}

// A dot product of images, given term_at(pixel). A row of blocks takes the tiles in turns.
template <class Terms>
__device__ inline void sum_over_tiles(Tiling tiling, float* partial_sums, Terms term_at) {
  float sum = 0;
  for (unsigned tile = blockIdx.x; tile < tiling.count; tile += gridDim.x) {
    const Pixel pixel(tiling.size, tile);
    if (pixel.inside()) sum += term_at(pixel);
  }
  store_partial_sum(sum, partial_sums);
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
  __device__ float operator()(int64_t index, int, int) const {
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

// Given `gathered` = A' d (A start - f) at a pixel, this returns its share of the squared residual.
__device__ inline float start_at(const Pixel& pixel, float gathered, const CgProblem& problem,
                                 const CgScratch& scratch, float* solution) {
  const int64_t index = pixel.index();
  const float pull = problem.prior[index] - framelet_gram(problem.start, pixel);
  const float residual = problem.gamma[blockIdx.z] * pull - gathered;
  scratch.residual[index] = residual;
  solution[index] = problem.start[index];
  return residual * residual;
}

// product = M direction, given `gathered` = A' d A direction. It returns a share of the curvature.
__device__ inline float multiply_at(const Pixel& pixel, float gathered, const float* gamma,
                                    const CgScratch& scratch) {
  const float product = gathered + gamma[blockIdx.z] * framelet_gram(scratch.direction, pixel);
  scratch.product[pixel.index()] = product;
  return product * scratch.direction[pixel.index()];
}

// The fan beam's two kernels back-project scratch.sinogram themselves.
IHQSP_KERNEL cg_start_kernel(ProjectorPlan plan, Tiling tiling, CgProblem problem,
                             CgScratch scratch, float* __restrict__ solution) {
  sum_over_tiles(tiling, scratch.residual_sums, [&](const Pixel& pixel) {
    return start_at(pixel, gather_rays(plan, scratch.sinogram, pixel), problem, scratch, solution);
  });
}

IHQSP_KERNEL cg_product_kernel(ProjectorPlan plan, Tiling tiling, const float* __restrict__ gamma,
                               CgScratch scratch) {
  sum_over_tiles(tiling, scratch.curvature_sums, [&](const Pixel& pixel) {
    return multiply_at(pixel, gather_rays(plan, scratch.sinogram, pixel), gamma, scratch);
  });
}

// The cone beam's two kernels find the back-projection in scratch.product.
IHQSP_KERNEL cone_cg_start_kernel(Tiling tiling, CgProblem problem, CgScratch scratch,
                                  float* __restrict__ solution) {
  sum_over_tiles(tiling, scratch.residual_sums, [&](const Pixel& voxel) {
    return start_at(voxel, scratch.product[voxel.index()], problem, scratch, solution);
  });
}

IHQSP_KERNEL cone_cg_product_kernel(Tiling tiling, const float* __restrict__ gamma,
                                    CgScratch scratch) {
  sum_over_tiles(tiling, scratch.curvature_sums, [&](const Pixel& voxel) {
    return multiply_at(voxel, scratch.product[voxel.index()], gamma, scratch);
  });
}

// It also leaves the transpose that the projector reads.
IHQSP_KERNEL cg_direction_kernel(Matrix matrix, CgIteration iteration, CgScratch scratch) {
  write_transposed(matrix, NextDirection(iteration, scratch), scratch.transposed);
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
