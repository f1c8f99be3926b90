// The launches. This is the only file that nvcc compiles.
#include "cuda/cg.cuh"
#include "cuda/fbp.cuh"
#include "cuda/framelet.cuh"
#include "cuda/kernels.hpp"
#include "cuda/projector.cuh"

#ifndef IHQSP_MOST_SUMMING_BLOCKS  // the checks lower it, so that small images take turns too
#define IHQSP_MOST_SUMMING_BLOCKS kMostPartialSums
#endif

namespace ihqsp::cuda {
namespace {

// The blocks of one slice.
struct Grid {
  int across;
  int down;
  int blocks() const { return across * down; }
};

Grid pixel_grid(Batch batch) {
  return {tiles(batch.image_size, kTileWidth), tiles(batch.image_size, kTileHeight)};
}

// For a kernel that leaves partial sums. In a large image, each block takes several tiles.
Grid summing_pixel_grid(Batch batch) {
  const Grid all = pixel_grid(batch);
  const int most_down = IHQSP_MOST_SUMMING_BLOCKS / all.across;
  return {all.across, most_down == 0 ? 1 : tiles(all.down, tiles(all.down, most_down))};
}

// The same over a vector. A thread takes at least four values, to repay adding the partial sums.
Grid summing_vector_grid(int64_t length) {
  const int64_t blocks = (length - 1) / (4 * kBlockThreads) + 1;
  return {blocks < IHQSP_MOST_SUMMING_BLOCKS ? static_cast<int>(blocks) : IHQSP_MOST_SUMMING_BLOCKS,
          1};
}

Grid square_tile_grid(Batch batch) {
  return {tiles(batch.image_size, kTileWidth), tiles(batch.image_size, kTileWidth)};
}

Grid ray_grid(const ProjectorPlan& plan) {
  return {tiles(plan.detector.cells, kTileWidth), plan.detector.views};
}

template <class... Parameters, class... Arguments>
void launch(void (*kernel)(Parameters...), Batch batch, Grid grid, Arguments... arguments) {
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(grid.across, grid.down, batch.slices);
  config.blockDim = dim3(kTileWidth, kTileHeight);
  config.stream = batch.stream;
  check(cudaLaunchKernelEx(&config, kernel, arguments...), "launch a kernel");
}

}  // namespace

void project(Batch batch, const ProjectorPlan& plan, const float* image, float* transposed,
             float* sinogram) {
  launch(transpose_kernel, batch, square_tile_grid(batch), batch.image_size, image, transposed);
  launch(project_kernel, batch, ray_grid(plan), plan, batch.image_size, image, transposed, nullptr,
         nullptr, sinogram);
}

void backproject(Batch batch, const ProjectorPlan& plan, const float* sinogram, float* image) {
  launch(backproject_kernel, batch, pixel_grid(batch), plan, batch.image_size, sinogram, image);
}

void fbp(Batch batch, const FbpPlan& plan, const float* sinogram, float* filtered, float* image) {
  const Grid outputs = {tiles(plan.width, kBlockThreads), plan.detector.views};
  launch(fbp_filter_kernel, batch, outputs, plan, sinogram, filtered);
  launch(fbp_backproject_kernel, batch, pixel_grid(batch), plan, batch.image_size, filtered, image);
}

void framelet(Batch batch, const float* image, float* bands) {
  launch(framelet_kernel, batch, pixel_grid(batch), batch.image_size, image, bands);
}

void framelet_adjoint(Batch batch, const float* bands, float* image) {
  launch(framelet_adjoint_kernel, batch, pixel_grid(batch), batch.image_size, bands, image);
}

void lp_prox(Batch batch, Prox prox, const float* bands, const float* tau, float* shrunk) {
  launch(lp_prox_kernel, batch, pixel_grid(batch), prox, batch.image_size, bands, tau, shrunk);
}

void framelet_prox(Batch batch, Prox prox, const float* image, const float* tau, float* result) {
  launch(framelet_prox_kernel, batch, pixel_grid(batch), prox, batch.image_size, image, tau,
         result);
}

void cg_solve(Batch batch, const ProjectorPlan& plan, const CgProblem& problem,
              const CgScratch& scratch, float* solution) {
  const int size = batch.image_size;
  const int64_t unknowns = size * size;
  const Grid pixels = summing_pixel_grid(batch), vector = summing_vector_grid(unknowns);
  const Grid squares = square_tile_grid(batch), rays = ray_grid(plan);
  launch(transpose_kernel, batch, squares, size, problem.start, scratch.transposed);
  launch(project_kernel, batch, rays, plan, size, problem.start, scratch.transposed,
         problem.measured, problem.ray_weights, scratch.sinogram);
  launch(cg_start_kernel, batch, pixels, plan, size, problem, scratch, solution);
  for (int number = 0; number < problem.iterations; ++number) {
    const auto after = [&](Grid summing) {
      return CgIteration{number, summing.blocks(), problem.smallest_divisor};
    };
    launch(cg_direction_kernel, batch, squares, size, after(number ? vector : pixels), scratch);
    launch(project_kernel, batch, rays, plan, size, scratch.direction, scratch.transposed, nullptr,
           problem.ray_weights, scratch.sinogram);
    launch(cg_product_kernel, batch, pixels, plan, size, problem.gamma, scratch);
    launch(cg_step_kernel, batch, vector, unknowns, after(pixels), scratch, solution);
  }
}

}  // namespace ihqsp::cuda
