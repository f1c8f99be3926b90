// The single-threaded inner loops, compiled once for each instruction set.
// Only plain data crosses this boundary: a template of the standard library that was instantiated
// with AVX-512 could otherwise be linked into code that must run on any processor.
#pragma once

#include <cstdint>

#include "cpu/cone/kernels.hpp"
#include "cpu/network/kernels.hpp"

namespace ihqsp::cpu {

inline constexpr int kStripRows = 16;
inline constexpr int kOctetLanes = 8;
inline constexpr int kWidestVector = 16;
inline constexpr int kTablePadding = 3 * kWidestVector;
// Positions count from this far left of the image. A ray that meets a strip is then past 1 in
// every row of it: it needs no bounds check, and its weights are exact.
inline constexpr int kMargin = 32;

// Rays that cross a strip: consecutive in the tables, and ordered by position in its middle row.
struct RaySpan {
  int32_t begin;
  int32_t end;
  int32_t next;  // starts at `begin`; the kernel's own
};

// A strip of rows in `lanes` copies of the image, and the rays to trace through it.
struct Strip {
  int size;
  int lanes;
  float first_row;               // counted from the middle of the image
  float middle_row;              // of those that the strip has, counted likewise
  int begin_column, end_column;  // that a back-projection adds to
  // Each lane's rows; null where the strip has no such row. Reversed lanes run right to left.
  float* rows[kOctetLanes][kStripRows];
  bool reversed[kOctetLanes];
  const float* positions;  // as in Ray, plus kMargin; kTablePadding more can be read
  const float* slopes;
  RaySpan* spans;  // in the order of the plan; used up by the call
  int span_count;
  float* values;  // [ray][lane] for octets, [lane][ray] for segments
  int64_t lane_stride;
  float* scratch;  // strip_scratch_floats()
  float* lists;    // kTileLists lists, each of tile_list_length()
  int64_t list_length;
};

// A row with its margins. An odd multiple of 16 spreads the rows over the cache's sets.
constexpr int strip_line_floats(int size) { return (size + 3 * kMargin + 15) / 32 * 32 + 16; }
constexpr int64_t strip_scratch_floats(int size, int lanes) {
  return (int64_t{strip_line_floats(size)} * lanes + kWidestVector) * (kStripRows + 1);
}

// Every ray may meet one tile, and each span's are rounded up to four. Few pages are ever touched.
inline constexpr int kTileLists = 5;
constexpr int64_t tile_list_length(int64_t rays, int64_t spans) {
  return (rays + 3 * spans + 2 * kTablePadding) / kWidestVector * kWidestVector;
}

struct StripKernels {
  void (*project)(const Strip& strip);      // adds to `values`
  void (*backproject)(const Strip& strip);  // adds to `rows`
};

struct Prox {
  float p;
  float pull;
  int newton_steps;
  float tau;
};

constexpr int64_t framelet_scratch_floats(int size) { return int64_t{size + 64} * 22; }

// FbpTables as plain data. `filter` is followed by 2 * kWidestVector readable floats.
struct FbpView {
  int views, cells, size, width;
  int stride;  // of `filtered`: a zero, `width` values, then at least 4 * kWidestVector zeros
  bool curved;
  float origin, scale, inverse_distance;
  const float *weights, *filter, *cosines, *sines;
};

// Images are size x size. `begin` and `end` give the rows, or views, to compute.
struct VectorKernels {
  const char* name;
  StripKernels segments;
  StripKernels octets;  // for kOctetLanes lanes
  const ConeKernels* cone;
  const NetworkKernels* network;

  // Rows [begin, end) of `image` become columns of `target`.
  void (*transpose)(const float* image, float* target, int size, int begin, int end);
  // Adds those columns of `source` to rows [begin, end) of `image`.
  void (*add_transposed)(const float* source, float* image, int size, int begin, int end);
  // target += gamma W'W image; returns image . target over these rows. Scratch: size + 4.
  double (*add_penalty)(const float* image, float gamma, float* target, int size, int begin,
                        int end, float* scratch);
  // y = a x + b y; returns y . y
  double (*combine)(float a, const float* x, float b, float* y, int64_t count);

  void (*framelet)(const float* image, float* bands, int size, int begin, int end, float* scratch);
  void (*framelet_adjoint)(const float* bands, float* image, int size, int begin, int end,
                           float* scratch);
  void (*framelet_prox)(const float* image, const Prox& prox, float* target, int size, int begin,
                        int end, float* scratch);
  void (*lp_prox)(const float* values, const Prox& prox, float* target, int64_t count);

  void (*fbp_filter)(const FbpView& fbp, const float* sinogram, float* filtered, int begin,
                     int end);
  void (*fbp_backproject)(const FbpView& fbp, const float* filtered, float* image, int begin,
                          int end);
};

// The widest set that this processor runs, or the one named by IHQSP_ISA.
const VectorKernels& vector_kernels();

}  // namespace ihqsp::cpu
