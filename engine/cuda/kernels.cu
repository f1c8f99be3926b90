// The launches. This is the only file that nvcc compiles.
#include "cuda/cg.cuh"
#include "cuda/cone_projector.cuh"
#include "cuda/fbp.cuh"
#include "cuda/fdk.cuh"
#include "cuda/framelet.cuh"
#include "cuda/kernels.hpp"
#include "cuda/orbit.cuh"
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

template <class... Parameters, class... Arguments>
void launch(void (*kernel)(Parameters...), Batch batch, Grid grid, Arguments... arguments) {
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(grid.across, grid.down, grid.deep * batch.slices);
  config.blockDim = dim3(kTileWidth, kTileHeight);
  config.stream = batch.stream;
  check(cudaLaunchKernelEx(&config, kernel, arguments...), "launch a kernel");
}

// Launches the first kernel on one slice, or the second on each pack of a batch.
template <class Kernel, class... Arguments>
void launch_on_packs(Kernel alone, Kernel packed, Batch batch, Grid grid, Arguments... arguments) {
  const Kernel kernel = batch.slices == 1 ? alone : packed;
  batch.slices = tiles(batch.slices, kPackSlices);
  launch(kernel, batch, grid, arguments...);
}

Stack stack_of(Batch batch) { return {batch.slices, batch.image_size}; }

Grid line_grid(Batch batch) {
  const int squares = tiles(batch.image_size + kLinePadding, kTileWidth);
  return {squares, squares};
}

void write_lines(Batch batch, const float* image, float* lines) {
  launch_on_packs(lines_kernel, lines_pack_kernel, batch, line_grid(batch), stack_of(batch), image,
                  lines);
}

void project_lines(Batch batch, const ProjectorPlan& plan, const float* lines, Projection wanted) {
  const Grid rays = {tiles(plan.detector.cells, kTileWidth),
                     tiles(plan.detector.views, kViewsPerBlock)};
  launch_on_packs(project_kernel, project_pack_kernel, batch, rays, plan, stack_of(batch), lines,
                  wanted);
}

void backproject_rays(Batch batch, const ProjectorPlan& plan, const float* ray_values,
                      float* image) {
  const Stack stack = stack_of(batch);
  const auto kernel = stack.slices == 1             ? backproject_kernel
                      : stack.slices <= kPackSlices ? backproject_pack_kernel
                                                    : backproject_two_packs_kernel;
  batch.slices = tiles(stack.slices, 2 * kPackSlices);
  launch(kernel, batch, pixel_grid(batch), plan, stack, ray_values, image);
}

Columns slice_columns(Batch batch, const ConePlan& plan) {
  return {plan.axis.slices, batch.image_size * batch.image_size, plan.slice_segments};
}

Grid column_grid(Columns columns) {
  return {tiles(columns.count, kTileWidth), columns.segments.count};
}

void sum_slices(Batch batch, const ConePlan& plan, const float* volume, float* slice_sums) {
  const Columns columns = slice_columns(batch, plan);
  launch(cone_slice_sums_kernel, batch, column_grid(columns), columns, volume, slice_sums);
}

void project_sums(Batch batch, const ConePlan& plan, const float* slice_sums, const float* measured,
                  const float* ray_weights, float* projections) {
  const Detector& detector = plan.plane.detector;
  const Grid rays = {tiles(detector.cells, kTileHeight), detector.views,
                     tiles(plan.axis.rows, RowEdges::kLevels)};
  launch(plan.lifts ? helix_project_kernel : cone_project_kernel, batch, rays, plan,
         batch.image_size, slice_sums, measured, ray_weights, projections);
}

Grid ray_grid(const OrbitPlan& plan) {
  return {tiles(plan.cells, kTileWidth), tiles(plan.rows, kTileHeight), plan.views};
}

Grid voxel_grid(Batch batch, const OrbitPlan& plan) {
  return {pixel_grid(batch).across, pixel_grid(batch).down, plan.slices};
}

// The iterations, once scratch.product holds A' d (A start - f). multiply(iteration) finds the next
// direction and M times it, and leaves the partial sums of summing_grid(tiling.count).
template <class Multiply>
void cg_iterate(Batch batch, Tiling tiling, int64_t unknowns, const CgProblem& problem,
                const CgScratch& scratch, float* solution, Multiply multiply) {
  const Grid pixels = summing_grid(tiling.count);
  // A thread takes at least four values, to repay adding the partial sums.
  const Grid vector = summing_grid((unknowns - 1) / (4 * kBlockThreads) + 1);
  launch(cg_start_kernel, batch, pixels, tiling, problem, scratch, solution);
  for (int number = 0; number < problem.iterations; ++number) {
    const auto after = [&](Grid summing) {
      return CgIteration{number, summing.across, problem.smallest_divisor};
    };
    multiply(after(number ? vector : pixels));
    launch(cg_step_kernel, batch, vector, unknowns, after(pixels), scratch, solution);
  }
}

}  // namespace

void project(Batch batch, const ProjectorPlan& plan, const float* image, float* lines,
             float* sinogram) {
  write_lines(batch, image, lines);
  project_lines(batch, plan, lines, {nullptr, nullptr, sinogram, false});
}

void backproject(Batch batch, const ProjectorPlan& plan, const float* sinogram, float* ray_values,
                 float* image) {
  const Grid rays = {tiles(plan.detector.views * plan.detector.cells, kBlockThreads), 1};
  launch_on_packs(ray_values_kernel, ray_values_kernel, batch, rays, plan, batch.slices, sinogram,
                  ray_values);
  backproject_rays(batch, plan, ray_values, image);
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
  const Tiling tiling = tiling_of(batch);
  const Grid pixels = summing_grid(tiling.count);
  float *lines = scratch.projector.pixels, *ray_values = scratch.projector.rays;
  write_lines(batch, problem.start, lines);
  project_lines(batch, plan, lines, {problem.measured, problem.ray_weights, ray_values, true});
  backproject_rays(batch, plan, ray_values, scratch.product);
  const int unknowns = batch.image_size * batch.image_size;
  cg_iterate(batch, tiling, unknowns, problem, scratch, solution, [&](CgIteration iteration) {
    launch_on_packs(cg_direction_kernel, cg_direction_pack_kernel, batch, line_grid(batch),
                    stack_of(batch), iteration, scratch);
    project_lines(batch, plan, lines, {nullptr, problem.ray_weights, ray_values, true});
    if (batch.slices == 1) {
      launch(cg_backproject_kernel, batch, pixels, plan, tiling, problem.gamma, scratch);
    } else {
      backproject_rays(batch, plan, ray_values, scratch.product);
      launch(cg_product_kernel, batch, pixels, tiling, problem.gamma, scratch);
    }
  });
}

void project(Batch batch, const ConePlan& plan, const float* volume, float* slice_sums,
             float* projections) {
  sum_slices(batch, plan, volume, slice_sums);
  project_sums(batch, plan, slice_sums, nullptr, nullptr, projections);
}

void backproject(Batch batch, const ConePlan& plan, const float* projections, float* row_sums,
                 float* volume) {
  const Detector& detector = plan.plane.detector;
  const Columns rays = {plan.axis.rows, detector.views * detector.cells, plan.row_segments};
  launch(cone_row_sums_kernel, batch, column_grid(rays), plan, rays, projections, row_sums);
  const int size = batch.image_size;
  const Grid voxels = {tiles(size, 2 * kSquaresAcross), tiles(size, 2 * kSquaresDown),
                       tiles(plan.axis.slices, SliceEdges::kLevels)};
  launch(plan.lifts ? helix_backproject_kernel : cone_backproject_kernel, batch, voxels, plan, size,
         row_sums, volume);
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
  const Columns columns = slice_columns(batch, plan);
  const auto there_and_back = [&](const float* measured) {
    project_sums(batch, plan, scratch.projector.pixels, measured, problem.ray_weights,
                 scratch.projections);
    backproject(batch, plan, scratch.projections, scratch.projector.rays, scratch.product);
  };
  sum_slices(batch, plan, problem.start, scratch.projector.pixels);
  there_and_back(problem.measured);
  const int64_t unknowns = int64_t{columns.levels} * columns.count;
  cg_iterate(batch, tiling, unknowns, problem, scratch, solution, [&](CgIteration iteration) {
    launch(cone_cg_direction_kernel, batch, column_grid(columns), columns, iteration, scratch);
    there_and_back(nullptr);
    launch(cg_product_kernel, batch, summing_grid(tiling.count), tiling, problem.gamma, scratch);
  });
}

void project(Batch batch, const OrbitPlan& plan, const float* volume, float*, float* projections) {
  launch(orbit_project_kernel, batch, ray_grid(plan), plan, batch.image_size, volume, nullptr,
         nullptr, projections);
}

void backproject(Batch batch, const OrbitPlan& plan, const float* projections, float* lengthened,
                 float* volume) {
  launch(orbit_lengthen_kernel, batch, ray_grid(plan), plan, projections, lengthened);
  launch(orbit_backproject_kernel, batch, voxel_grid(batch, plan), plan, batch.image_size,
         lengthened, volume);
}

void fbp(Batch batch, const OrbitFdkPlan& plan, const float* projections, float* filtered,
         float* volume) {
  const Grid outputs = {tiles(plan.plane.width, kBlockThreads), plan.orbit.views, plan.orbit.rows};
  launch(orbit_filter_kernel, batch, outputs, plan, projections, filtered);
  launch(orbit_fdk_kernel, batch, voxel_grid(batch, plan.orbit), plan, batch.image_size, filtered,
         volume);
}

void cg_solve(Batch batch, const OrbitPlan& plan, const CgProblem& problem,
              const CgScratch& scratch, float* solution) {
  const Tiling tiling = tiling_of(batch, plan.slices);
  const auto there_and_back = [&](const float* volume, const float* measured) {
    launch(orbit_project_kernel, batch, ray_grid(plan), plan, batch.image_size, volume, measured,
           problem.ray_weights, scratch.projections);
    backproject(batch, plan, scratch.projections, scratch.projector.rays, scratch.product);
  };
  there_and_back(problem.start, problem.measured);
  const int64_t unknowns = int64_t{plan.slices} * batch.image_size * batch.image_size;
  const Grid blocks = summing_grid(tiling.count);
  cg_iterate(batch, tiling, unknowns, problem, scratch, solution, [&](CgIteration iteration) {
    launch(orbit_cg_direction_kernel, batch, blocks, unknowns, iteration, scratch);
    there_and_back(scratch.direction, nullptr);
    launch(cg_product_kernel, batch, blocks, tiling, problem.gamma, scratch);
  });
}

}  // namespace ihqsp::cuda
