// Conjugate gradients on M = A' diag(d) A + gamma W'W. A system's scalars stay on the device.
// A system is a slice of a stack, or a cone beam's whole volume. blockIdx.z counts the systems,
// or their packs.
#pragma once

#include "cuda/cumulative.cuh"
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

// A dot product of images, given add_at(pixel, sum). A row of blocks takes the tiles in turns.
template <class Terms>
__device__ inline void sum_over_tiles(Tiling tiling, float* partial_sums, Terms add_at) {
  float sum = 0;
  for (unsigned tile = blockIdx.x; tile < tiling.count; tile += gridDim.x) {
    const Pixel pixel(tiling.size, tile);
    if (pixel.inside()) add_at(pixel, sum);
  }
  store_partial_sum(sum, partial_sums);
}

// Each block of the kernel that uses it adds them all, in the same order, which saves a launch.
__device__ inline float add_partial_sums(const float* partial_sums, int64_t system, int count) {
  const float* own = partial_sums + system * count;
  float sum = 0;
#pragma unroll
  for (int first = 0; first < kMostPartialSums; first += kBlockThreads) {
    if (first + thread_in_block() < count) sum += own[first + thread_in_block()];
  }
  return block_sum(sum);
}

struct CgIteration {
  int number;
  int partial_sums;  // as many as the kernel that made them had blocks for a system
  float smallest_divisor;
};

// direction = residual + weight * direction, in the kSystems systems that blockIdx.z counts.
// Every thread of a block must call it.
template <int kSystems>
__device__ inline Blend<kSystems> next_direction(const CgIteration& iteration,
                                                 const CgScratch& scratch, int systems) {
  // The first direction must not read the old one: scratch memory may hold NaN.
  const bool first = iteration.number == 0;
  Blend<kSystems> next = {
      scratch.residual, first ? nullptr : scratch.direction, {}, scratch.direction};
  const int parity = iteration.number % 2;
#pragma unroll
  for (int slot = 0; slot < kSystems; ++slot) {
    const int system = blockIdx.z * kSystems + slot;
    if (system >= systems) break;
    const float squared = add_partial_sums(scratch.residual_sums, system, iteration.partial_sums);
    float* known = scratch.squared_residual + 2 * system;
    if (!first) next.weights[slot] = squared / fmaxf(known[1 - parity], iteration.smallest_divisor);
    if (blockIdx.x == 0 && blockIdx.y == 0 && thread_in_block() == 0) known[parity] = squared;
  }
  return next;
}

// Given `gathered` = A' d (A start - f) at a pixel, this adds its share of the squared residual.
__device__ inline void start_at(const Pixel& pixel, float gathered, const CgProblem& problem,
                                const CgScratch& scratch, float* solution, float& squared) {
  const int64_t index = pixel.index();
  const float pull = problem.prior[index] - framelet_gram(problem.start, pixel);
  const float residual = fmaf(problem.gamma[blockIdx.z], pull, -gathered);
  scratch.residual[index] = residual;
  solution[index] = problem.start[index];
  squared = fmaf(residual, residual, squared);
}

// product = M direction, given `gathered` = A' d A direction. It adds a share of the curvature.
__device__ inline void multiply_at(const Pixel& pixel, float gathered, const float* gamma,
                                   const CgScratch& scratch, float& curvature) {
  const float product = fmaf(gamma[blockIdx.z], framelet_gram(scratch.direction, pixel), gathered);
  scratch.product[pixel.index()] = product;
  curvature = fmaf(product, scratch.direction[pixel.index()], curvature);
}

// These two find the back-projection in scratch.product.
IHQSP_KERNEL cg_start_kernel(Tiling tiling, CgProblem problem, CgScratch scratch,
                             float* __restrict__ solution) {
  sum_over_tiles(tiling, scratch.residual_sums, [&](const Pixel& pixel, float& sum) {
    start_at(pixel, scratch.product[pixel.index()], problem, scratch, solution, sum);
  });
}

IHQSP_KERNEL cg_product_kernel(Tiling tiling, const float* __restrict__ gamma, CgScratch scratch) {
  sum_over_tiles(tiling, scratch.curvature_sums, [&](const Pixel& pixel, float& sum) {
    multiply_at(pixel, scratch.product[pixel.index()], gamma, scratch, sum);
  });
}

// For one slice a launch is a large part of the time, so this one back-projects too.
IHQSP_KERNEL cg_backproject_kernel(ProjectorPlan plan, Tiling tiling,
                                   const float* __restrict__ gamma, CgScratch scratch) {
  sum_over_tiles(tiling, scratch.curvature_sums, [&](const Pixel& pixel, float& sum) {
    multiply_at(pixel, RaySums<1>(plan, 1, scratch.projector.rays, pixel)[0], gamma, scratch, sum);
  });
}

// These three also leave the copy of the direction that the projector reads.
IHQSP_KERNEL cg_direction_kernel(Stack stack, CgIteration iteration, CgScratch scratch) {
  write_lines(stack, next_direction<1>(iteration, scratch, 1), scratch.projector.pixels);
}

IHQSP_KERNEL cg_direction_pack_kernel(Stack stack, CgIteration iteration, CgScratch scratch) {
  write_lines(stack, next_direction<kPackSlices>(iteration, scratch, stack.slices),
              scratch.projector.pixels);
}

IHQSP_KERNEL cone_cg_direction_kernel(Columns columns, CgIteration iteration, CgScratch scratch) {
  const Blend<1> next = next_direction<1>(iteration, scratch, 1);
  const auto value_at = [&](int64_t index, int) {
    const float earlier = next.earlier ? next.earlier[index] : 0;
    return next.kept[index] = fmaf(next.weights[0], earlier, next.image[index]);
  };
  write_cumulative(columns, value_at, scratch.projector.pixels);
}

IHQSP_KERNEL orbit_cg_direction_kernel(int64_t unknowns, CgIteration iteration, CgScratch scratch) {
  const Blend<1> next = next_direction<1>(iteration, scratch, 1);
#pragma unroll 1
  for (int64_t index = blockIdx.x * kBlockThreads + thread_in_block(); index < unknowns;
       index += gridDim.x * kBlockThreads) {
    const float earlier = next.earlier ? next.earlier[index] : 0;
    next.kept[index] = fmaf(next.weights[0], earlier, next.image[index]);
  }
}

// A system has `unknowns` values, which a row of blocks takes in turns.
IHQSP_KERNEL cg_step_kernel(int64_t unknowns, CgIteration iteration, CgScratch scratch,
                            float* __restrict__ solution) {
  const float curvature =
      add_partial_sums(scratch.curvature_sums, blockIdx.z, iteration.partial_sums);
  const float step = scratch.squared_residual[slice_start(2) + iteration.number % 2] /
                     fmaxf(curvature, iteration.smallest_divisor);
  const int64_t start = slice_start(unknowns);
  float squared = 0;
#pragma unroll 1
  for (int64_t index = start + blockIdx.x * kBlockThreads + thread_in_block();
       index < start + unknowns; index += gridDim.x * kBlockThreads) {
    const float residual = scratch.residual[index] - step * scratch.product[index];
    solution[index] += step * scratch.direction[index];
    scratch.residual[index] = residual;
    squared += residual * residual;
  }
  store_partial_sum(squared, scratch.residual_sums);
}

}  // namespace ihqsp::cuda
