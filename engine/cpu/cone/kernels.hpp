// The cone beam's single-threaded inner loops, compiled once for each instruction set.
// As in vector_kernels.hpp, only plain data crosses this boundary.
//
// Their vectors run along the axis. A `column` holds one cell's rows, or one pixel's slices.
#pragma once

#include <cstdint>

#include "cpu/orbit/kernels.hpp"

namespace ihqsp::cpu {

// Volumes are cut into blocks of slices. That bounds both the cache that a tile needs, and the
// cumulative sums whose differences must keep their precision.
inline constexpr int kMaxBlockSlices = 96;
// A ray of a helix takes only the slices that its rows meet, so these can be in a deeper block.
inline constexpr int kMaxHelixSlices = 256;
// Room on each side of a table, for the widest window that any instruction set reads.
inline constexpr int kTableMargin = 32;

struct SliceBlock {
  int first;
  int count;
  int depth;      // `count`, rounded up to whole vectors
  double bottom;  // its lower edge, in slices above the orbit's plane
};

// The rays of the orbit's plane, as [view][cell_stride].
struct ConeRays {
  int size;
  int cells;
  int cell_stride;  // whole vectors
  int rows;
  int row_stride;  // of a detector column, which ends in a vector less one of zeros
  double bottom;   // the lower edge of row 0, in rows above the orbit's plane
  // As in Ray, by `transposed`. Far from the image for the other kind of ray, and between views.
  const float* positions[2];
  const float* slopes;
  // A row's height in slices: at the middle line, its change from line to line, and its least.
  const float *pitches, *pitch_slopes;
  float least_pitch;
  // For a helix: each view's lift, and how many slices above that its rows can meet the volume.
  const float* lifts;
  float lowest, highest;
};

// Part of a strip, which is two lines for each lane of a vector, and the rays to trace through it.
struct ConeTile {
  SliceBlock block;
  bool transposed;
  int first_line;
  int begin, end;  // pixels along the lines; both even
  float* voxels;   // the column of pixel `begin` in the first line
  int64_t line_stride, pixel_stride;
  int view_begin, view_end;
  int cell_begin, cell_end;  // whole vectors
  float* detector;           // [view][cell][row_stride]
  float* scratch;            // two tables of rows
};

// A table of rows, with its margins and with room for whole windows and vectors past them.
constexpr int row_table_floats(int rows) { return (rows / kTableMargin + 5) * kTableMargin + 16; }

// A few rows of one view, on their way through FDK's filter.
struct FdkRows {
  int cells, width;
  bool hann;
  const float* ramp;      // as in FbpTables, and 16 more floats can be read
  const float* weighted;  // [cell][two vectors]
  float* scratch;         // [width + 16][two vectors]
  float* filtered;        // [width][stride]
  int64_t stride;
};

// Filtered projections as [view][width + 3][stride]. A zero column comes first, and two last.
// A column repeats its end values for `table_margin` floats each way.
// After the last view, as many floats as in two columns can be read.
struct FdkViews {
  int views, size, width, rows;
  int stride;
  float origin, scale, inverse_distance;  // as in FbpTables
  float orbit_row, rows_per_slice;
  const float *cosines, *sines;  // whole vectors can be read
  const float* filtered;         // points at row 0
};

inline constexpr int kFdkTileSize = 16;

struct FdkTile {
  SliceBlock block;
  int top, left, rows, columns;  // in pixels; at most kFdkTileSize each way
  float* voxels;                 // [rows][columns][block.depth]
  float* scratch;                // two tables of rows for each lane
};

struct ConeKernels {
  int width;         // floats in a vector
  int table_margin;  // at most kTableMargin

  // target[column][row] = source[row][column], or += with `add`.
  void (*transpose)(const float* source, int64_t source_stride, float* target,
                    int64_t target_stride, int rows, int columns, bool add);
  // Turns `count` adjacent columns of `depth` floats into their cumulative sums.
  void (*accumulate)(float* columns, int count, int depth);

  // Adds to `detector` the rays that pass the strip's middle within the tile. They also read the
  // rest of the strip, whose columns are cumulative sums. The rays' lengths are left out.
  void (*project)(const ConeRays& rays, const ConeTile& tile);
  // The transpose, which adds to the plain columns of the tile alone.
  void (*backproject)(const ConeRays& rays, const ConeTile& tile);

  void (*fdk_filter)(const FdkRows& rows);
  // Adds every view to the tile.
  void (*fdk_backproject)(const FdkViews& views, const FdkTile& tile);

  // Adds a tile's samples to the rays of a patch, without their lengths; and the transpose.
  void (*orbit_project)(const OrbitTile& tile, const OrbitPatch& patch);
  void (*orbit_backproject)(const OrbitTile& tile, const OrbitPatch& patch);
  void (*orbit_fdk)(const OrbitFdkTile& tile);
};

}  // namespace ihqsp::cpu
