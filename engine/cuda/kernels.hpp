// What the host asks of the GPU. Each function only launches kernels on the given stream: none
// allocates, copies from the host or waits, so all can be captured in a CUDA graph.
// This header is plain C++17 without the standard library, which keeps nvcc quick.
#pragma once

#include <cuda_runtime_api.h>

#include <cstdint>

namespace ihqsp::cuda {

// Every kernel runs in blocks of kTileWidth x kTileHeight threads, so a warp is one row.
inline constexpr int kTileWidth = 32;
inline constexpr int kTileHeight = 8;
inline constexpr int kMaxSlices = 65535;  // a grid's third axis

constexpr int tiles(int length, int tile) { return (length + tile - 1) / tile; }

// Throws std::runtime_error unless `status` is success.
void check(cudaError_t status, const char* action);

struct Batch {
  int slices;
  int image_size;
  cudaStream_t stream;
};

// A Ray in one 16-byte load.
struct alignas(16) PackedRay {
  float position;
  float slope;
  float step;        // in units of ProjectorPlan::step_mm, so at most 1
  float transposed;  // 0 or 1, so that a multiplication selects
};

// The lines on which any ray of a warp meets the image. Sharing them keeps a warp on one line.
struct alignas(8) LineRange {
  int first;
  int end;
};

// The back-projector always tries this many rays for a pixel and a view, with no branch.
inline constexpr int kFixedTaps = 3;

struct alignas(16) View {
  float cosine;
  float sine;
  float reach_cells;  // no ray further than this / depth from a pixel's place touches the pixel
  float near_depth;   // beyond this depth, at most kFixedTaps rays touch a pixel
};

// Where a pixel falls on the detector; the terms are those of FbpTables.
struct Detector {
  int views;
  int cells;
  bool curved;
  float origin;
  float scale;
  float inverse_distance;
  const View* view_table;
};

struct ProjectorPlan {
  Detector detector;
  float step_mm;           // the longest possible: a pixel's diagonal
  const PackedRay* rays;   // [views][cells]
  const LineRange* lines;  // [views][warps of cells]
};

struct FbpPlan {
  Detector detector;
  int width;
  const float* weights;
  const float* filter;
};

// The terms of core/cone.hpp.
struct ConeAxis {
  int rows;
  int slices;
  float orbit_row;
  float orbit_slice;
  float rows_per_slice;
  float slices_per_row;
  const float* tilts_per_row;  // [cells]
};

struct alignas(8) PackedDepth {
  float at_middle;
  float per_line;
};

struct ConePlan {
  ProjectorPlan plane;
  ConeAxis axis;
  const PackedDepth* depths;  // [views][cells]
};

struct FdkPlan {
  FbpPlan plane;
  ConeAxis axis;
};

struct Prox {
  float p;
  float pull;
  int newton_steps;
};

struct CgProblem {
  const float* start;
  const float* measured;
  const float* ray_weights;
  const float* prior;
  const float* gamma;
  int iterations;
  float smallest_divisor;
};

// Every block that needs a dot product adds its partial sums itself, so they must be few.
inline constexpr int kMostPartialSums = 2048;

struct CgScratch {
  float* residual;  // this and the next three are images, or volumes
  float* direction;
  float* transposed;
  float* product;
  float* sinogram;
  float* transposed_sinogram;  // for a cone beam only
  float* residual_sums;        // this and the next are [systems][partial sums]
  float* curvature_sums;
  float* squared_residual;  // [systems][2], for even and odd iterations
};

void project(Batch batch, const ProjectorPlan& plan, const float* image, float* transposed,
             float* sinogram);
void backproject(Batch batch, const ProjectorPlan& plan, const float* sinogram, float* image);
void fbp(Batch batch, const FbpPlan& plan, const float* sinogram, float* filtered, float* image);
void framelet(Batch batch, const float* image, float* bands);
void framelet_adjoint(Batch batch, const float* bands, float* image);
void lp_prox(Batch batch, Prox prox, const float* bands, const float* tau, float* shrunk);
void framelet_prox(Batch batch, Prox prox, const float* image, const float* tau, float* result);
void cg_solve(Batch batch, const ProjectorPlan& plan, const CgProblem& problem,
              const CgScratch& scratch, float* solution);

// A cone beam's batch is one scan. `transposed` is scratch memory of the input's size.
void project(Batch batch, const ConePlan& plan, const float* volume, float* transposed,
             float* projections);
void backproject(Batch batch, const ConePlan& plan, const float* projections, float* transposed,
                 float* volume);
void fbp(Batch batch, const FdkPlan& plan, const float* projections, float* filtered,
         float* volume);
void cg_solve(Batch batch, const ConePlan& plan, const CgProblem& problem, const CgScratch& scratch,
              float* solution);

}  // namespace ihqsp::cuda
