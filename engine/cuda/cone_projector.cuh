// The projector of core/cone.hpp and its transpose. Both gather.
//
// Each reads a copy of its input in which the axis is innermost. A warp takes the rows of one cell,
// or the slices of one pixel. So its reads are coalesced, and all its threads have the same weights
// in the plane, which come from the fan beam's table.
#pragma once

#include "core/cone_terms.hpp"
#include "cuda/projector.cuh"

namespace ihqsp::cuda {

// A thread uses each weight in the plane for this many rows or slices, a warp's width apart.
constexpr int kLevelsPerThread = 4;
constexpr int kLevelsPerBlock = kLevelsPerThread * kTileWidth;

__device__ inline float secant_at(const ConeAxis& axis, int row, int cell) {
  return secant(row - axis.orbit_row, axis.tilts_per_row[cell]);
}

// How many slices high a row is, on the pair of lines whose middle is `pair` from the image's.
__device__ inline float row_height(const ConePlan& plan, int ray_index, float pair) {
  const PackedDepth depth = plan.depths[ray_index];
  return fmaxf(fmaf(depth.per_line, pair, depth.at_middle), kLeastDepth) * plan.axis.slices_per_row;
}

__device__ inline float pair_middle(int line, int size) { return (line & ~1) + 1 - 0.5f * size; }

// The sums of one thread's levels (rows or slices) over the other kind, the sources.
class LevelSums {
 public:
  __device__ LevelSums(int levels, float orbit_level, int sources, float orbit_source)
      : levels_left_(levels - static_cast<int>(blockIdx.z) * kLevelsPerBlock),
        bottom_(static_cast<int>(blockIdx.z * kLevelsPerBlock + threadIdx.x) - 0.5f - orbit_level),
        orbit_edge_(orbit_source + 0.5f),
        end_(sources) {}

  // Each level is `height` sources high. It adds `gain` times each source's value, times the length
  // that the two have in common. value_at(first, tap) gives the value of source first + tap.
  template <class Values>
  __device__ void add(float height, float gain, Values value_at) {
    const bool few = height <= kFixedTaps - 1 && end_ >= kFixedTaps;  // the same in a whole warp
#pragma unroll
    for (int turn = 0; turn < kLevelsPerThread; ++turn) {
      if (turn * kTileWidth >= levels_left_) break;
      const float bottom = bottom_ + turn * kTileWidth;
      const float low = fmaf(bottom, height, orbit_edge_);
      const float high = fmaf(bottom + 1, height, orbit_edge_);
      const float sum = few ? sum_of_few(low, high, value_at) : sum_of_any(low, high, value_at);
      sums_[turn] = fmaf(gain, sum, sums_[turn]);
    }
  }

  // Calls write(level, warp, sum) for all the block's sums. Neighbouring threads get neighbouring
  // warps' sums, which are neighbours in the output. Every thread must call it, once.
  template <class Write>
  __device__ void store(Write write) const {
    __shared__ float staged[kTileHeight][kLevelsPerBlock + 4];  // the pitch avoids bank conflicts
#pragma unroll
    for (int turn = 0; turn < kLevelsPerThread; ++turn) {
      staged[threadIdx.y][turn * kTileWidth + threadIdx.x] = sums_[turn];
    }
    __syncthreads();
    const int warp = thread_in_block() % kTileHeight;
#pragma unroll 1
    for (int level = thread_in_block() / kTileHeight;
         level < kLevelsPerBlock && level < levels_left_; level += kTileWidth) {
      write(static_cast<int>(blockIdx.z) * kLevelsPerBlock + level, warp, staged[warp][level]);
    }
  }

 private:
  // Source s reaches from s to s + 1. With no branch: a source out of reach has the weight 0.
  template <class Values>
  __device__ float sum_of_few(float low, float high, Values value_at) const {
    const float edge = floorf(fminf(fmaxf(low, 0), end_ - kFixedTaps));
    float sum = 0;
#pragma unroll
    for (int tap = 0; tap < kFixedTaps; ++tap) {
      const float common = __saturatef(high - edge - tap) - __saturatef(low - edge - tap);
      sum = fmaf(common, value_at(static_cast<int>(edge), tap), sum);
    }
    return sum;
  }

  template <class Values>
  __device__ float sum_of_any(float low, float high, Values value_at) const {
    low = fminf(fmaxf(low, 0), end_);
    high = fminf(high, end_);
    float edge = floorf(low), sum = 0;
#pragma unroll 1
    for (int source = static_cast<int>(edge); low < high; ++source, low = edge) {
      edge += 1;
      sum = fmaf(fminf(edge, high) - low, value_at(source, 0), sum);
    }
    return sum;
  }

  int levels_left_;
  float bottom_;  // the lower edge of the thread's first level, above the orbit's plane
  float orbit_edge_;
  float end_;
  float sums_[kLevelsPerThread] = {};
};

// The two pixels between which a ray crosses a line. One outside the image has the weight 0.
class Crossing {
 public:
  __device__ Crossing(const PackedRay& ray, int line, int size, int slices, const float* columns) {
    const float place = fminf(fmaxf(crossing(ray, line - 0.5f * (size - 1)), -2.0f), size);
    const float whole = floorf(place);
#pragma unroll
    for (int side = 0; side < 2; ++side) {
      const int along = static_cast<int>(whole) + side;
      const bool inside = line < size && along >= 0 && along < size;
      const int pixel = ray.transposed != 0 ? along * size + line : line * size + along;
      weights_[side] = !inside ? 0 : side ? place - whole : 1 - (place - whole);
      columns_[side] = opaque(columns + int64_t{inside ? pixel : 0} * slices);
    }
  }

  __device__ bool misses() const { return weights_[0] + weights_[1] == 0; }
  __device__ float at(int first, int tap) const {
    return fmaf(weights_[0], (columns_[0] + first)[tap], weights_[1] * (columns_[1] + first)[tap]);
  }

 private:
  float weights_[2];
  const float* columns_[2];
};

// projections = ray_weights * (A volume - measured), where either of the two may be null.
// `columns` is the volume as [pixels][slices]. The grid is cells, views, rows.
IHQSP_KERNEL cone_project_kernel(ConePlan plan, int size, const float* __restrict__ columns,
                                 const float* __restrict__ measured,
                                 const float* __restrict__ ray_weights,
                                 float* __restrict__ projections) {
  const ConeAxis& axis = plan.axis;
  const int cells = plan.plane.detector.cells, view = blockIdx.y;
  const int block_cell = blockIdx.x * kTileHeight, own_cell = block_cell + threadIdx.y;
  LevelSums rows(axis.rows, axis.orbit_row, axis.slices, axis.orbit_slice);
  if (own_cell < cells) {
    const int ray_index = view * cells + own_cell;
    const PackedRay ray = plan.plane.rays[ray_index];
    const int warps = (cells + kTileWidth - 1) / kTileWidth;
    const LineRange range = plan.plane.lines[view * warps + own_cell / kTileWidth];
#pragma unroll 1
    for (int line = range.first & ~1; line < range.end; line += 2) {
      const Crossing even(ray, line, size, axis.slices, columns);
      const Crossing odd(ray, line + 1, size, axis.slices, columns);
      if (even.misses() && odd.misses()) continue;
      const float height = row_height(plan, ray_index, pair_middle(line, size));
      rows.add(height, ray.step * reciprocal(height),
               [&](int first, int tap) { return even.at(first, tap) + odd.at(first, tap); });
    }
  }
  rows.store([&](int row, int warp, float sum) {
    const int cell = block_cell + warp;
    if (cell >= cells) return;
    const int64_t index = (int64_t{row} * plan.plane.detector.views + view) * cells + cell;
    sum *= plan.plane.step_mm * secant_at(axis, row, cell);
    if (measured) sum -= measured[index];
    projections[index] = ray_weights ? sum * ray_weights[index] : sum;
  });
}

// columns = the projections times their secants, as [views][cells][rows].
IHQSP_KERNEL cone_columns_kernel(ConePlan plan, const float* __restrict__ projections,
                                 float* __restrict__ columns) {
  const int cells = plan.plane.detector.cells, rays = plan.plane.detector.views * cells;
  const auto lengthened = [&](int64_t index, int row, int ray_index) {
    return projections[index] * secant_at(plan.axis, row, ray_index % cells);
  };
  write_transposed({plan.axis.rows, rays}, lengthened, columns);
}

// `columns` comes from cone_columns_kernel. The grid is image columns, image rows, slices.
IHQSP_KERNEL cone_backproject_kernel(ConePlan plan, int size, const float* __restrict__ columns,
                                     float* __restrict__ volume) {
  const ConeAxis& axis = plan.axis;
  const Detector& detector = plan.plane.detector;
  const int row = blockIdx.y;
  const int block_column = blockIdx.x * kTileHeight, column = block_column + threadIdx.y;
  LevelSums slices(axis.slices, axis.orbit_slice, axis.rows, axis.orbit_row);
  const PixelPlace place(detector, size, row, column);
  const PixelWeights weight_of(size, row, column);
  const float row_pair = pair_middle(row, size), column_pair = pair_middle(column, size);
  const float cells = detector.cells;
#pragma unroll 1
  for (int view_index = 0; view_index < (column < size ? detector.views : 0); ++view_index) {
    const View view = detector.view_table[view_index];
    const Sighting low = place.sight(view, false, view.reach_cells);
    const int start = view_index * detector.cells, last = start + last_cell(view, low, cells - 1);
#pragma unroll 1
    for (int ray_index = start + first_cell(low, cells); ray_index <= last; ++ray_index) {
      const PackedRay ray = plan.plane.rays[ray_index];
      const float weight = weight_of(ray);
      if (weight == 0) continue;
      const float pair = ray.transposed != 0 ? column_pair : row_pair;
      const float* values = opaque(columns + int64_t{ray_index} * axis.rows);
      slices.add(reciprocal(row_height(plan, ray_index, pair)), weight,
                 [&](int first, int tap) { return (values + first)[tap]; });
    }
  }
  slices.store([&](int slice, int warp, float sum) {
    if (block_column + warp >= size) return;
    volume[(int64_t{slice} * size + row) * size + block_column + warp] = sum * plan.plane.step_mm;
  });
}

}  // namespace ihqsp::cuda
