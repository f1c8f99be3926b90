// The projector of core/cone.hpp and its transpose. Both gather, from cumulative sums.
//
// A warp takes the rows of one cell, or the slices of four pixels, so all its lanes need the same
// weights in the plane. It works in rounds: each lane finds one set of weights, and then all lanes
// use each set in turn.
#pragma once

#include "core/cone_terms.hpp"
#include "cuda/cumulative.cuh"
#include "cuda/weights.cuh"

namespace ihqsp::cuda {

__device__ inline float secant_at(const ConeAxis& axis, int row, int cell) {
  return secant(row - axis.orbit_row, axis.tilts_per_row[cell]);
}

// How many slices high a row is, on the pair of lines that starts at the even `line`.
__device__ inline float row_height(const ConePlan& plan, PackedDepth depth, int line, int size) {
  const float middle = line + 1 - 0.5f * size;
  return fmaxf(fmaf(depth.per_line, middle, depth.at_middle), kLeastDepth) *
         plan.axis.slices_per_row;
}

IHQSP_KERNEL cone_slice_sums_kernel(Columns columns, const float* __restrict__ volume,
                                    float* __restrict__ sums) {
  write_cumulative(columns, [=](int64_t index, int) { return volume[index]; }, sums);
}

// The sums of the projections times their secants.
IHQSP_KERNEL cone_row_sums_kernel(ConePlan plan, Columns columns,
                                  const float* __restrict__ projections, float* __restrict__ sums) {
  const int cell = (blockIdx.x * kTileWidth + threadIdx.x) % plan.plane.detector.cells;
  const auto lengthened = [&](int64_t index, int row) {
    return projections[index] * secant_at(plan.axis, row, cell);
  };
  write_cumulative(columns, lengthened, sums);
}

constexpr int kRowTurns = 6;
constexpr int kPairsAtOnce = 4;
constexpr int kSegmentQuads = kTileWidth;  // a lane loads four sums
static_assert(kLongestSliceSegment + kSegmentPadding == 4 * kSegmentQuads);
using RowEdges = Edges<kRowTurns>;

// The four pixels between which a ray crosses a pair of lines.
struct alignas(16) PairCrossing {
  unsigned pixels[4];
  float weights[4];
};

// A pixel outside the image has the weight 0, and the index of one inside.
__device__ inline PairCrossing cross_pair(const PackedRay& ray, int even_line, int size,
                                          float gain) {
  PairCrossing pair;
#pragma unroll
  for (int corner = 0; corner < 4; ++corner) {
    const unsigned line = even_line + corner / 2, last = size - 1;
    const Split place = split(crossing(ray, line - 0.5f * last));
    const unsigned along = place.whole + corner % 2;
    const bool inside = line <= last && along <= last;
    pair.pixels[corner] = !inside               ? 0
                          : ray.transposed != 0 ? along * size + line
                                                : line * size + along;
    pair.weights[corner] = !inside ? 0 : gain * (corner % 2 ? place.fraction : 1 - place.fraction);
  }
  return pair;
}

// A warp's own shared memory, as it follows one ray.
struct RayScratch {
  PairCrossing pairs[kTileWidth];
  Floats<kPairsAtOnce> heights[kTileWidth / kPairsAtOnce];
  Floats<4> mixed[kPairsAtOnce][kSegmentQuads];  // for each pair, the weighted sums of its pixels
  float rows[RowEdges::kLevels + 10];            // the size avoids bank conflicts between warps
};

// This lane's four of a pair's mixed sums. Those of pixel 0 are at `quads`.
__device__ inline Floats<4> mix(const PairCrossing pair, const char* quads, unsigned pixel_bytes) {
  Floats<4> mixed = {};
#pragma unroll
  for (int corner = 0; corner < 4; ++corner) {
    const char* own = quads + uint64_t{pair.pixels[corner]} * pixel_bytes;
    const Floats<4> sums = *reinterpret_cast<const Floats<4>*>(own);
    for (int place = 0; place < 4; ++place) {
      mixed.at[place] = fmaf(pair.weights[corner], sums.at[place], mixed.at[place]);
    }
  }
  return mixed;
}

// Adds a round's pairs to this lane's rows. `height` is that of this lane's pair, and
// `crosses` says whether that pair has any weight. Rows that miss the segment are skipped.
__device__ inline void add_pairs(const ConePlan& plan, const RowEdges& edges, int segment_number,
                                 float orbit_slice, const float* sums, float height, bool crosses,
                                 RayScratch& scratch, float (&rows)[kRowTurns]) {
  const Segments& segments = plan.slice_segments;
  const Segment segment = segment_of(segments, segment_number, orbit_slice);
  const unsigned turns = crosses ? edges.turns_meeting(height, segment) : 0;
  unsigned pairs = __ballot_sync(kWholeWarp, turns != 0), pairs_of_turn[kRowTurns];  // a bit each
  if (pairs == 0) return;
#pragma unroll
  for (int turn = 0; turn < kRowTurns; ++turn) {
    pairs_of_turn[turn] = __ballot_sync(kWholeWarp, turns & 1u << turn);
  }
  const int lane = threadIdx.x;
  const auto* quads =
      opaque(reinterpret_cast<const char*>(sums + segment_number * segments.pitch + 4 * lane));
  const unsigned pixel_bytes = segments.count * segments.pitch * sizeof(float);
  while (pairs != 0) {
    const unsigned group = (__ffs(pairs) - 1u) / kPairsAtOnce;
    const unsigned taken = ((1u << kPairsAtOnce) - 1) << (group * kPairsAtOnce);
    pairs &= ~taken;
    if (4 * lane < segments.length + kSegmentPadding) {
      const PairCrossing* own = scratch.pairs + group * kPairsAtOnce;
#pragma unroll
      for (int pair = 0; pair < kPairsAtOnce; ++pair) {
        scratch.mixed[pair][lane] = mix(own[pair], quads, pixel_bytes);
      }
    }
    __syncwarp();
    const Floats<kPairsAtOnce> heights = scratch.heights[group];
#pragma unroll
    for (int turn = 0; turn < kRowTurns; ++turn) {
      if ((pairs_of_turn[turn] & taken) == 0) continue;
      float at_edge = 0;
#pragma unroll
      for (int pair = 0; pair < kPairsAtOnce; ++pair) {
        const auto* mixed = reinterpret_cast<const float*>(scratch.mixed[pair]);
        at_edge += edges.look_up(turn, heights.at[pair], segment, mixed);
      }
      rows[turn] += level_between(at_edge);
    }
    __syncwarp();
  }
}

// Leaves one ray's sums in scratch.rows.
__device__ inline void trace_rows(const ConePlan& plan, int size, const RowEdges& edges,
                                  int ray_index, float orbit_slice, LineRange range,
                                  const float* sums, RayScratch& scratch) {
  float rows[kRowTurns] = {};
#pragma unroll 1
  for (int first_line = range.first & ~1; first_line < range.end; first_line += 2 * kTileWidth) {
    const PackedRay ray = plan.plane.rays[ray_index];
    const unsigned lane = afresh(threadIdx.x);
    const int line = first_line + 2 * lane;
    const float height = row_height(plan, plan.depths[ray_index], line, size);
    const PairCrossing pair = cross_pair(ray, line, size, ray.step * reciprocal(height));
    const bool crosses = pair.weights[0] + pair.weights[1] + pair.weights[2] + pair.weights[3] > 0;
    scratch.pairs[lane] = pair;
    scratch.heights[lane / kPairsAtOnce].at[lane % kPairsAtOnce] = height;
    __syncwarp();
#pragma unroll 1
    for (int segment = 0; segment < plan.slice_segments.count; ++segment) {
      add_pairs(plan, edges, segment, orbit_slice, sums, height, crosses, scratch, rows);
    }
  }
  if (threadIdx.x >= kLevelsPerTurn) return;
#pragma unroll
  for (int turn = 0; turn < kRowTurns; ++turn) {
    scratch.rows[turn * kLevelsPerTurn + threadIdx.x] = rows[turn];
  }
}

// projections = ray_weights * (A volume - measured), where either of the two may be null.
// `sums` comes from cone_slice_sums_kernel. The grid is cells, views, rows.
template <bool kIsHelix>
__device__ inline void project_rows(const ConePlan& plan, int size, const float* __restrict__ sums,
                                    const float* __restrict__ measured,
                                    const float* __restrict__ ray_weights,
                                    float* __restrict__ projections) {
  __shared__ RayScratch scratch[kTileHeight];
  const int cells = plan.plane.detector.cells, view = blockIdx.y;
  const int block_cell = blockIdx.x * kTileHeight, own_cell = block_cell + threadIdx.y;
  const RowEdges edges(plan.axis.rows, plan.axis.orbit_row);
  if (own_cell < cells) {
    const int warps = (cells + kTileWidth - 1) / kTileWidth;
    const LineRange range = plan.plane.lines[view * warps + block_cell / kTileWidth];
    const float orbit_slice =
        kIsHelix ? plan.axis.orbit_slice + plan.lifts[view] : plan.axis.orbit_slice;
    trace_rows(plan, size, edges, view * cells + own_cell, orbit_slice, range, sums,
               scratch[threadIdx.y]);
  }
  __syncthreads();
  // Neighbouring threads take neighbouring warps' sums, which are neighbours in the output.
  const int warp = thread_in_block() % kTileHeight, cell = block_cell + warp;
  if (cell >= cells) return;
#pragma unroll 1
  for (int level = thread_in_block() / kTileHeight; level < edges.levels(); level += kTileWidth) {
    const int row = edges.first_level() + level;
    const int64_t index = (int64_t{row} * plan.plane.detector.views + view) * cells + cell;
    float sum = scratch[warp].rows[level] * plan.plane.step_mm * secant_at(plan.axis, row, cell);
    if (measured) sum -= measured[index];
    projections[index] = ray_weights ? sum * ray_weights[index] : sum;
  }
}

IHQSP_KERNEL cone_project_kernel(ConePlan plan, int size, const float* __restrict__ sums,
                                 const float* __restrict__ measured,
                                 const float* __restrict__ ray_weights,
                                 float* __restrict__ projections) {
  project_rows<false>(plan, size, sums, measured, ray_weights, projections);
}

IHQSP_KERNEL helix_project_kernel(ConePlan plan, int size, const float* __restrict__ sums,
                                  const float* __restrict__ measured,
                                  const float* __restrict__ ray_weights,
                                  float* __restrict__ projections) {
  project_rows<true>(plan, size, sums, measured, ray_weights, projections);
}

// A square of 2 x 2 pixels lies on one pair of lines, whichever way a ray runs. So its pixels share
// each look-up. A block takes kSquaresAcross x kSquaresDown of them.
constexpr int kSquaresAcross = 4;
constexpr int kSquaresDown = kTileHeight / kSquaresAcross;
constexpr int kSliceTurns = 4;
constexpr int kTurnsAtOnce = 2;
// In a round, the lanes take this many rays from each of a few views.
constexpr int kRaysPerView = 4;
constexpr int kViewsPerRound = kTileWidth / kRaysPerView;
using SliceEdges = Edges<kSliceTurns>;

class Square {
 public:
  // That of a warp in this block.
  __device__ Square(int size, unsigned warp)
      : size_(size),
        top_(2 * (blockIdx.y * kSquaresDown + warp / kSquaresAcross)),
        left_(2 * (blockIdx.x * kSquaresAcross + warp % kSquaresAcross)) {}

  __device__ int row(int corner) const { return top_ + corner / 2; }
  __device__ int column(int corner) const { return left_ + corner % 2; }
  __device__ bool has(int corner) const { return row(corner) < size_ && column(corner) < size_; }

  // The first and last ray of a view that may touch it.
  __device__ void find_rays(const Detector& detector, int number, int& first, int& last) const {
    const View view = detector.view_table[number];
    float low = INFINITY, high = -INFINITY;
#pragma unroll
    for (int corner = 0; corner < 4; ++corner) {
      // A place outside the image could lie behind the source.
      const PixelPlace place(detector, size_, min(row(corner), size_ - 1),
                             min(column(corner), size_ - 1));
      const Sighting seen = place.sight(view, false, view.reach_cells);
      low = fminf(low, seen.cell);
      high = fmaxf(high, far_end(view, seen));
    }
    first = number * detector.cells + first_cell(low, detector.cells);
    last = number * detector.cells + last_cell(high, detector.cells - 1);
  }

 private:
  int size_, top_, left_;
};

// One ray's way through a square.
struct alignas(16) SquareCrossing {
  float weights[4];
  const float* sums;
  float height;
  float lift_rows;  // by which a helix's view sees the slices lower
};

// Adds a ray from each lane that has one to this lane's slices. Slices that miss the detector are
// skipped.
template <bool kIsHelix>
__device__ inline void add_rays(const ConePlan& plan, int size, const SliceEdges& edges,
                                int ray_index, bool exists, const float* sums,
                                SquareCrossing* crossings, float (&slices)[kSliceTurns][4]) {
  const Segments& segments = plan.row_segments;
  float height = 0, lift_rows = 0;
  bool crosses = false;
  __syncwarp();
  if (exists) {
    const Square square(size, afresh(threadIdx.y));
    const PackedRay ray = plan.plane.rays[ray_index];
    const int line = ray.transposed != 0 ? square.column(0) : square.row(0);
    height = reciprocal(row_height(plan, plan.depths[ray_index], line, size));
    if (kIsHelix) lift_rows = plan.lifts[ray_index / plan.plane.detector.cells] * height;
    SquareCrossing own = {
        {}, sums + int64_t{ray_index} * (segments.count * segments.pitch), height, lift_rows};
#pragma unroll
    for (int corner = 0; corner < 4; ++corner) {
      own.weights[corner] =
          ray.step * PixelShares(size, square.row(corner), square.column(corner))(ray);
      crosses |= own.weights[corner] > 0;
    }
    crossings[threadIdx.x] = own;
  }
  __syncwarp();
#pragma unroll 1
  for (int number = 0; number < segments.count; ++number) {
    const Segment segment = segment_of(segments, number, plan.axis.orbit_row);
    const auto lifted = [&](float rows) {
      return kIsHelix ? Segment{segment.orbit - rows, segment.length} : segment;
    };
    const unsigned turns = crosses ? edges.turns_meeting(height, lifted(lift_rows)) : 0;
    unsigned rays_of_turns[kSliceTurns / kTurnsAtOnce], rays = 0;  // a bit for each
#pragma unroll
    for (int turn = 0; turn < kSliceTurns; turn += kTurnsAtOnce) {
      const bool meets = turns >> turn & ((1u << kTurnsAtOnce) - 1);
      rays |= rays_of_turns[turn / kTurnsAtOnce] = __ballot_sync(kWholeWarp, meets);
    }
    while (rays != 0) {
      const int lane = 31 - __clz(rays);
      rays ^= 1u << lane;
      const SquareCrossing ray = crossings[lane];
      const float* own = opaque(ray.sums + number * segments.pitch);
#pragma unroll
      for (int first = 0; first < kSliceTurns; first += kTurnsAtOnce) {
        if ((rays_of_turns[first / kTurnsAtOnce] & 1u << lane) == 0) continue;
        float at_edges[kTurnsAtOnce];
#pragma unroll
        for (int turn = 0; turn < kTurnsAtOnce; ++turn) {
          at_edges[turn] = edges.look_up(first + turn, ray.height, lifted(ray.lift_rows), own);
        }
#pragma unroll
        for (int turn = first; turn < first + kTurnsAtOnce; ++turn) {
          const float sum = level_between(at_edges[turn - first]);
          for (int corner = 0; corner < 4; ++corner) {
            slices[turn][corner] = fmaf(ray.weights[corner], sum, slices[turn][corner]);
          }
        }
      }
    }
  }
}

// `sums` comes from cone_row_sums_kernel. The grid is image columns, image rows, slices.
template <bool kIsHelix>
__device__ inline void backproject_slices(const ConePlan& plan, int size,
                                          const float* __restrict__ sums,
                                          float* __restrict__ volume) {
  __shared__ SquareCrossing crossings[kTileHeight][kTileWidth];
  __shared__ float voxels[kTileHeight][4][SliceEdges::kLevels + 1];  // odd, against bank conflicts
  const Detector& detector = plan.plane.detector;
  const SliceEdges edges(plan.axis.slices, plan.axis.orbit_slice);
  const int lane = threadIdx.x, warp = threadIdx.y;
  const int views = Square(size, warp).has(0) ? detector.views : 0;
  float slices[kSliceTurns][4] = {};
#pragma unroll 1
  for (int first_view = 0; first_view < views; first_view += kViewsPerRound) {
    const int view = first_view + lane / kRaysPerView;
    int first = 0, last = -1;
    if (view < detector.views) Square(size, afresh(warp)).find_rays(detector, view, first, last);
    int ray = first + lane % kRaysPerView;
#pragma unroll 1
    do {
      add_rays<kIsHelix>(plan, size, edges, ray, ray <= last, sums, crossings[warp], slices);
      ray += kRaysPerView;
    } while (__ballot_sync(kWholeWarp, ray <= last) != 0);
  }
#pragma unroll
  for (int turn = 0; turn < kSliceTurns; ++turn) {
    for (int corner = 0; corner < 4; ++corner) {
      if (lane < kLevelsPerTurn)
        voxels[warp][corner][turn * kLevelsPerTurn + lane] = slices[turn][corner];
    }
  }
  __syncthreads();
  // Each lane takes a pixel of the block, and the warps take the slices in turn.
  const Square stored(size, lane / 4);
  const int corner = lane % 4;
  if (!stored.has(corner)) return;
#pragma unroll 1
  for (int level = warp; level < edges.levels(); level += kTileHeight) {
    const int64_t slice = edges.first_level() + level;
    volume[(slice * size + stored.row(corner)) * size + stored.column(corner)] =
        voxels[lane / 4][corner][level] * plan.plane.step_mm;
  }
}

IHQSP_KERNEL cone_backproject_kernel(ConePlan plan, int size, const float* __restrict__ sums,
                                     float* __restrict__ volume) {
  backproject_slices<false>(plan, size, sums, volume);
}

IHQSP_KERNEL helix_backproject_kernel(ConePlan plan, int size, const float* __restrict__ sums,
                                      float* __restrict__ volume) {
  backproject_slices<true>(plan, size, sums, volume);
}

}  // namespace ihqsp::cuda
