// What the host asks of the GPU. Each function only launches kernels on the given stream: none
// allocates, copies from the host or waits, so all can be captured in a CUDA graph.
// This header is plain C++17 without the standard library, which keeps nvcc quick.
#pragma once

#include <cuda_runtime_api.h>

#include <cstdint>

#include "core/orbit_terms.hpp"

namespace ihqsp::cuda {

// Every kernel runs in blocks of kTileWidth x kTileHeight threads, so a warp is one row.
inline constexpr int kTileWidth = 32;
inline constexpr int kTileHeight = 8;
inline constexpr int kMaxSlices = 65535;  // a grid's third axis

constexpr int tiles(int length, int tile) { return (length + tile - 1) / tile; }

// Throws std::runtime_error unless `status` is success.
void check(cudaError_t status, const char* action);

// The projectors of a fan or parallel beam read copies of their inputs. In a batch, each element of
// a copy is a pack: the values of kPackSlices slices, with zeros past the batch's end.
//   lines       [packs][2][side][side]: the image and its transpose, with one zero before each line
//               and two after it
//   ray values  [packs][views][cells]: the sinogram times each ray's step in mm. For one slice, an
//               element is the PackedRay with that value in the place of its step
inline constexpr int kPackSlices = 4;
inline constexpr int kLinePadding = 3;

// A cone beam's projectors read cumulative sums along the axis. These restart in each segment, so
// that a tall volume keeps its precision. A segment has a sum at each edge of its levels, and
// repeats the last one to fill its pitch.
struct Segments {
  int count;
  int length;
  int pitch;
};

inline constexpr int kSegmentPadding = 2;
inline constexpr int kLongestSliceSegment = 126;
inline constexpr int kLongestRowSegment = 254;

constexpr Segments segments_for(int levels, int longest, int alignment) {
  const int count = tiles(levels, longest), length = tiles(levels, count);
  return {count, length, tiles(length + kSegmentPadding, alignment) * alignment};
}

// A warp loads a whole segment of slices at once, so these start on lines of the cache.
constexpr Segments slice_segments(int slices) {
  return segments_for(slices, kLongestSliceSegment, kTileWidth);
}
constexpr Segments row_segments(int rows) { return segments_for(rows, kLongestRowSegment, 1); }

// Where a projector and its transpose keep those copies or sums.
struct ProjectorScratch {
  float* pixels;
  float* rays;
};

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
  float near_depth;        // the greatest of any view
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
  Segments slice_segments;
  Segments row_segments;
  const PackedDepth* depths;  // [views][cells]
  const float* lifts;         // [views], or null for a circle
};

struct FdkPlan {
  FbpPlan plane;
  ConeAxis axis;
};

// The terms of core/orbit.hpp.
struct OrbitPlan {
  int views;
  int cells;
  int rows;
  int slices;
  float pixel_mm;
  float aspect;
  const ViewRays* rays;
  const ViewMatrix* matrices;
};

struct OrbitFdkPlan {
  OrbitPlan orbit;
  FbpPlan plane;
  const ViewGain* gains;
  const SectorEntry* entries;
  int entry_count;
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
  float* residual;  // this and the next two are images, or volumes
  float* direction;
  float* product;
  ProjectorScratch projector;
  float* projections;    // for a cone beam only
  float* residual_sums;  // this and the next are [systems][partial sums]
  float* curvature_sums;
  float* squared_residual;  // [systems][2], for even and odd iterations
};

void project(Batch batch, const ProjectorPlan& plan, const float* image, float* lines,
             float* sinogram);
void backproject(Batch batch, const ProjectorPlan& plan, const float* sinogram, float* ray_values,
                 float* image);
void fbp(Batch batch, const FbpPlan& plan, const float* sinogram, float* filtered, float* image);
void framelet(Batch batch, const float* image, float* bands);
void framelet_adjoint(Batch batch, const float* bands, float* image);
void lp_prox(Batch batch, Prox prox, const float* bands, const float* tau, float* shrunk);
void framelet_prox(Batch batch, Prox prox, const float* image, const float* tau, float* result);
void cg_solve(Batch batch, const ProjectorPlan& plan, const CgProblem& problem,
              const CgScratch& scratch, float* solution);

// A cone beam's batch is one scan.
void project(Batch batch, const ConePlan& plan, const float* volume, float* slice_sums,
             float* projections);
void backproject(Batch batch, const ConePlan& plan, const float* projections, float* row_sums,
                 float* volume);
void fbp(Batch batch, const FdkPlan& plan, const float* projections, float* filtered,
         float* volume);
void cg_solve(Batch batch, const ConePlan& plan, const CgProblem& problem, const CgScratch& scratch,
              float* solution);

void project(Batch batch, const OrbitPlan& plan, const float* volume, float* unused,
             float* projections);
void backproject(Batch batch, const OrbitPlan& plan, const float* projections, float* lengthened,
                 float* volume);
void fbp(Batch batch, const OrbitFdkPlan& plan, const float* projections, float* filtered,
         float* volume);
void cg_solve(Batch batch, const OrbitPlan& plan, const CgProblem& problem,
              const CgScratch& scratch, float* solution);

}  // namespace ihqsp::cuda
