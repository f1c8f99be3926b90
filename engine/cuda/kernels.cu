// The launches. This is the only file that nvcc compiles.
#include "cuda/cg.cuh"
#include "cuda/cone_projector.cuh"
#include "cuda/fbp.cuh"
#include "cuda/fdk.cuh"
#include "cuda/framelet.cuh"
#include "cuda/kernels.hpp"
#include "cuda/projector.cuh"

#ifndef IHQSP_MOST_SUMMING_BLOCKS  // the checks lower it, so that small images take turns too
#define IHQSP_MOST_SUMMING_BLOCKS kMostPartialSums
#endif

namespace ihqsp::cuda {
namespace {

// The blocks of one slice, or of one cone-beam scan.
struct Grid {
  int across;
  int down;
  int deep = 1;
};

Grid pixel_grid(Batch batch) {
  return {tiles(batch.image_size, kTileWidth), tiles(batch.image_size, kTileHeight)};
}

Tiling tiling_of(Batch batch, unsigned slices = 1) {
  const Grid slice = pixel_grid(batch);
  return {batch.image_size, slices * slice.across * slice.down};
}

// For a kernel that leaves one partial sum a block. The blocks share the tasks equally.
Grid summing_grid(int64_t tasks) {
  const int64_t turns = (tasks - 1) / IHQSP_MOST_SUMMING_BLOCKS + 1;
  return {static_cast<int>((tasks - 1) / turns + 1), 1};
}

Grid square_tile_grid(Matrix matrix) {
  return {tiles(matrix.width, kTileWidth), tiles(matrix.height, kTileWidth)};
}

// What the projector reads transposed.
Matrix image_matrix(Batch batch) { return {batch.image_size, batch.image_size}; }
Matrix volume_matrix(Batch batch, const ConePlan& plan) {
  return {plan.axis.slices, batch.image_size * batch.image_size};
}

Grid ray_grid(const ProjectorPlan& plan) {
  return {tiles(plan.detector.cells, kTileWidth), plan.detector.views};
}

template <class... Parameters, class... Arguments>
void launch(void (*kernel)(Parameters...), Batch batch, Grid grid, Arguments... arguments) {
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(grid.across, grid.down, grid.deep * batch.slices);
  config.blockDim = dim3(kTileWidth, kTileHeight);
  config.stream = batch.stream;
  check(cudaLaunchKernelEx(&config, kernel, arguments...), "launch a kernel");
}

void transpose(Batch batch, Matrix matrix, const float* values, float* transposed) {
  launch(transpose_kernel, batch, square_tile_grid(matrix), matrix, values, transposed);
}

void project_columns(Batch batch, const ConePlan& plan, const float* columns, const float* measured,
                     const float* ray_weights, float* projections) {
  const Detector& detector = plan.plane.detector;
  const Grid rays = {tiles(detector.cells, kTileHeight), detector.views,
                     tiles(plan.axis.rows, kLevelsPerBlock)};
  launch(cone_project_kernel, batch, rays, plan, batch.image_size, columns, measured, ray_weights,
         projections);
}

// The iterations, after a start kernel. That and multiply(), which finds M direction, each leave
// the partial sums of the grid `pixels`.
template <class Multiply>
void cg_iterate(Batch batch, Matrix matrix, Grid pixels, const CgProblem& problem,
                const CgScratch& scratch, float* solution, Multiply multiply) {
  const int64_t unknowns = int64_t{matrix.height} * matrix.width;
  // A thread takes at least four values, to repay adding the partial sums.
  const Grid vector = summing_grid((unknowns - 1) / (4 * kBlockThreads) + 1);
  const Grid squares = square_tile_grid(matrix);
  for (int number = 0; number < problem.iterations; ++number) {
    const auto after = [&](Grid summing) {
      return CgIteration{number, summing.across, problem.smallest_divisor};
    };
    launch(cg_direction_kernel, batch, squares, matrix, after(number ? vector : pixels), scratch);
    multiply();
    launch(cg_step_kernel, batch, vector, unknowns, after(pixels), scratch, solution);
  }
}

}  // namespace

void project(Batch batch, const ProjectorPlan& plan, const float* image, float* transposed,
             float* sinogram) {
  transpose(batch, image_matrix(batch), image, transposed);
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
  const Tiling tiling = tiling_of(batch);
  const Grid pixels = summing_grid(tiling.count), rays = ray_grid(plan);
  transpose(batch, image_matrix(batch), problem.start, scratch.transposed);
  launch(project_kernel, batch, rays, plan, size, problem.start, scratch.transposed,
         problem.measured, problem.ray_weights, scratch.sinogram);
  launch(cg_start_kernel, batch, pixels, plan, tiling, problem, scratch, solution);
  cg_iterate(batch, image_matrix(batch), pixels, problem, scratch, solution, [&] {
    launch(project_kernel, batch, rays, plan, size, scratch.direction, scratch.transposed, nullptr,
           problem.ray_weights, scratch.sinogram);
    launch(cg_product_kernel, batch, pixels, plan, tiling, problem.gamma, scratch);
  });
}

void project(Batch batch, const ConePlan& plan, const float* volume, float* transposed,
             float* projections) {
  transpose(batch, volume_matrix(batch, plan), volume, transposed);
  project_columns(batch, plan, transposed, nullptr, nullptr, projections);
}

void backproject(Batch batch, const ConePlan& plan, const float* projections, float* transposed,
                 float* volume) {
  const Detector& detector = plan.plane.detector;
  const Grid squares = square_tile_grid({plan.axis.rows, detector.views * detector.cells});
  launch(cone_columns_kernel, batch, squares, plan, projections, transposed);
  const int size = batch.image_size;
  const Grid voxels = {tiles(size, kTileHeight), size, tiles(plan.axis.slices, kLevelsPerBlock)};
  launch(cone_backproject_kernel, batch, voxels, plan, size, transposed, volume);
}

void fbp(Batch batch, const FdkPlan& plan, const float* projections, float* filtered,
         float* volume) {
  const Grid outputs = {tiles(plan.plane.width, kBlockThreads), plan.plane.detector.views,
                        plan.axis.rows};
  launch(fdk_filter_kernel, batch, outputs, plan, projections, filtered);
  Grid voxels = pixel_grid(batch);
  voxels.deep = tiles(plan.axis.slices, kFdkSlicesPerThread);
  launch(fdk_backproject_kernel, batch, voxels, plan, batch.image_size, filtered, volume);
}

void cg_solve(Batch batch, const ConePlan& plan, const CgProblem& problem, const CgScratch& scratch,
              float* solution) {
  const Tiling tiling = tiling_of(batch, plan.axis.slices);
  const Grid voxels = summing_grid(tiling.count);
  const auto there_and_back = [&](const float* measured) {
    project_columns(batch, plan, scratch.transposed, measured, problem.ray_weights,
                    scratch.sinogram);
    backproject(batch, plan, scratch.sinogram, scratch.transposed_sinogram, scratch.product);
  };
  transpose(batch, volume_matrix(batch, plan), problem.start, scratch.transposed);
  there_and_back(problem.measured);
  launch(cone_cg_start_kernel, batch, voxels, tiling, problem, scratch, solution);
  cg_iterate(batch, volume_matrix(batch, plan), voxels, problem, scratch, solution, [&] {
    there_and_back(nullptr);
    launch(cone_cg_product_kernel, batch, voxels, tiling, problem.gamma, scratch);
  });
}

}  // namespace ihqsp::cuda
