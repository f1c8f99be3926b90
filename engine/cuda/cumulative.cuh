// Resampling along a cone beam's axis, from slices to rows or back. What an output level takes from
// the input levels is the difference of their cumulative sum between its two edges.
#pragma once

#include "cuda/block.cuh"

namespace ihqsp::cuda {

constexpr unsigned kWholeWarp = 0xffffffff;

// The input of a cone beam's projector, [levels][columns], and how its sums are stored.
struct Columns {
  int levels;
  int count;
  Segments segments;
};

// Writes the sums of value_at(index, level), as [columns][segments][pitch]. A block takes
// one segment of a warp's width of columns, and each warp adds up a run of its levels.
template <class Values>
__device__ inline void write_cumulative(const Columns& columns, Values value_at, float* sums) {
  __shared__ float tile[kTileWidth][kLongestRowSegment + 1];  // the odd pitch avoids bank conflicts
  __shared__ float totals[kTileHeight][kTileWidth];
  static_assert(kLongestSliceSegment <= kLongestRowSegment && kLongestRowSegment % 2 == 0);
  const Segments& segments = columns.segments;
  const int x = threadIdx.x, y = threadIdx.y, left = blockIdx.x * kTileWidth;
  const int run = (segments.length + kTileHeight - 1) / kTileHeight;
  const int begin = y * run, end = min(begin + run, segments.length);
  float sum = 0;
#pragma unroll 4
  for (int place = begin; place < end; ++place) {
    const int level = blockIdx.y * segments.length + place;
    if (level < columns.levels && left + x < columns.count) {
      sum += value_at(int64_t{level} * columns.count + left + x, level);
    }
    tile[x][place + 1] = sum;
  }
  totals[y][x] = sum;
  __syncthreads();
  // The sums start at minus half their total. That halves their size, and so their rounding.
  float before = 0;
  for (int warp = 0; warp < kTileHeight; ++warp) before -= 0.5f * totals[warp][x];
  if (y == 0) tile[x][0] = before;
#pragma unroll 1
  for (int warp = 0; warp < y; ++warp) before += totals[warp][x];
#pragma unroll 1
  for (int place = begin; place < end; ++place) tile[x][place + 1] += before;
  __syncthreads();
#pragma unroll 1
  for (int column = y; column < kTileWidth && left + column < columns.count;
       column += kTileHeight) {
    float* own = sums + (int64_t{left + column} * segments.count + blockIdx.y) * segments.pitch;
#pragma unroll 1
    for (int place = x; place < segments.pitch; place += kTileWidth) {
      own[place] = tile[column][min(place, segments.length)];
    }
  }
}

// In one turn, each lane of a warp takes an edge, and the levels lie between them.
constexpr int kLevelsPerTurn = kTileWidth - 1;

// A segment of the input, as the output sees it.
struct Segment {
  float orbit;  // the place of the orbit's plane, counted from the segment's lower edge
  float length;
};

__device__ inline Segment segment_of(const Segments& segments, int number, float orbit_level) {
  return {orbit_level - (number * segments.length - 0.5f), static_cast<float>(segments.length)};
}

// The edges of the output levels of a block, which blockIdx.z counts. In the functions below, an
// output level is `height` input levels high.
template <int kTurns>
class Edges {
 public:
  static constexpr int kLevels = kTurns * kLevelsPerTurn;

  __device__ Edges(int levels, float orbit_level)
      : first_(blockIdx.z * kLevels),
        count_(min(levels - first_, +kLevels)),
        orbit_(orbit_level + 0.5f) {}

  __device__ int first_level() const { return first_; }
  __device__ int levels() const { return count_; }

  // A bit for each turn whose levels take anything from the segment.
  __device__ unsigned turns_meeting(float height, Segment segment) const {
    unsigned turns = 0;
    float low = place(0, height, segment);
    int turn = 0;
#pragma unroll 1
    do {
      const float high = place(min((turn + 1) * kLevelsPerTurn, count_), height, segment);
      turns |= (low < segment.length && high > 0) << turn;
      low = high;
    } while (++turn * kLevelsPerTurn < count_);
    return turns;
  }

  // The segment's cumulative sum at this lane's edge.
  __device__ float look_up(int turn, float height, Segment segment, const float* sums) const {
    const float free = place(turn * kLevelsPerTurn + threadIdx.x, height, segment);
    const Split at = split(fminf(fmaxf(free, 0), segment.length));
    const float* near = sums + static_cast<int>(at.whole);
    return fmaf(at.fraction, near[1] - near[0], near[0]);
  }

 private:
  __device__ float place(int edge, float height, Segment segment) const {
    return fmaf(first_ + edge - orbit_, height, segment.orbit);
  }

  int first_;
  int count_;
  float orbit_;
};

// What lies between this lane's edge and the next lane's. The whole warp must call it. Sums at
// edges are large beside their differences, so adding many of them first would lose precision.
__device__ inline float level_between(float at_edge) {
  return __shfl_down_sync(kWholeWarp, at_edge, 1) - at_edge;
}

}  // namespace ihqsp::cuda
