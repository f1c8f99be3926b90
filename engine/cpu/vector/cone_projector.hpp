// The cone beam's projector on one tile; core/cone.hpp has the formulas.
// What a row takes from the slices is a difference of their cumulative sum between the row's edges.
// The transpose is the same with rows and slices exchanged, so both directions are look-ups.
// Vectors run along the axis, in blocks of up to 96 slices. The sums restart in each block, so a
// tall volume keeps its precision. Each ray has a fixed cost, so a thin volume is slower per voxel.
#pragma once

#include "cpu/cone/kernels.hpp"
#include "cpu/vector/resample.hpp"

namespace ihqsp::cpu {
namespace {

// One ray's way through a strip. Each lane is a pair of lines.
struct Crossing {
  alignas(Floats) float weights[4][kWidth];   // of two neighbouring pixels in each line
  alignas(Floats) int32_t pixels[2][kWidth];  // the first of those, counted from the tile's
  Floats start, step;                         // the edges of the output, as places in the input
  int pair_begin, pair_end;
  int lanes;
  int rows;
  float* detector;                 // the first of those rows
  int first_slice, slices, depth;  // the whole vectors of a helix's block that they meet
};

constexpr int kAnyDepth = 0, kHelix = -1;

// kDepth is the block's depth, or one of the above.
template <bool kForward, int kDepth>
class ConeTracer {
  static constexpr bool kIsHelix = kDepth == kHelix;
  // A helix's tables are an odd number of cache lines apart.
  static constexpr int kTableFloats =
      kIsHelix ? kMaxHelixSlices + 2 * kTableMargin + 16 : kMaxBlockSlices + 2 * kWindowMargin;
  using Tables = float[kWidth][kTableFloats];  // along the slices, for each pair of lines

 public:
  ConeTracer(const ConeRays& rays, const ConeTile& tile)
      : rays_(rays),
        tile_(tile),
        even_size_((rays.size + 1) & ~1),
        pairs_(smaller(kWidth, (even_size_ - tile.first_line) / 2)),
        first_line_(static_cast<float>(tile.first_line) - static_cast<float>(rays.size - 1) / 2),
        first_pixel_(static_cast<float>(kForward ? 0 : tile.begin)),
        last_pixel_(static_cast<float>((kForward ? even_size_ : tile.end) - 1)),
        row_tables_{tile.scratch + kTableMargin,
                    tile.scratch + kTableMargin + row_table_floats(rays.rows)} {
    for (float* table : row_tables_) fill_margin(table - kWindowMargin, Floats{});
  }

  // Crossings are planned in batches, so that their long chains of latency overlap.
  void run() {
    constexpr int kBatch = 16;
    Crossing batch[kBatch + kWidth];
    int count = 0;
    for (int view = tile_.view_begin; view < tile_.view_end; ++view) {
      if (kIsHelix &&
          (bottom_in(view) > rays_.highest || bottom_in(view) + tile_.block.count < rays_.lowest)) {
        continue;
      }
      for (int first = tile_.cell_begin; first < tile_.cell_end; first += kWidth) {
        for (unsigned cells = own_rays(view, first); cells; cells &= cells - 1) {
          count += plan(view, first + __builtin_ctz(cells), batch[count]);
        }
        if (count > kBatch) trace(batch, count), count = 0;
      }
    }
    trace(batch, count);
  }

 private:
  // The block's lower edge, in slices above a view's source.
  double bottom_in(int view) const {
    return kIsHelix ? tile_.block.bottom - rays_.lifts[view] : tile_.block.bottom;
  }

  // Which of a vector of cells have a ray for this tile.
  unsigned own_rays(int view, int first) const {
    const int64_t ray = int64_t{view} * rays_.cell_stride + first;
    const Floats slope = load(rays_.slopes + ray);
    const float half = static_cast<float>(pairs_) - 0.5f;
    const Floats middle =
        load(rays_.positions[tile_.transposed] + ray) + slope * (first_line_ + half);
    const Floats reach = magnitude(slope) * half + 1;
    Ints own = (middle + reach > first_pixel_) & (middle - reach < last_pixel_);
    if constexpr (kForward) {
      const Floats inside = clamp(middle, Floats{}, splat(last_pixel_));
      own &= (inside >= static_cast<float>(tile_.begin)) & (inside < static_cast<float>(tile_.end));
    }
    return lane_bits(own);
  }

  // Returns false if the ray meets no voxel, or none of its rows does.
  bool plan(int view, int cell, Crossing& crossing) const {
    const int64_t ray = int64_t{view} * rays_.cell_stride + cell;
    const Floats lines = 2 * lane_numbers() + first_line_;
    const Floats pitch = at_least(
        multiply_add(lines + 0.5f, splat(rays_.pitch_slopes[ray]), splat(rays_.pitches[ray])),
        splat(rays_.least_pitch));
    const Floats height = 1 / pitch;
    Floats total = {};
    for (int line = 0; line < 2; ++line) {
      const Floats place = multiply_add(lines + static_cast<float>(line), splat(rays_.slopes[ray]),
                                        splat(rays_.positions[tile_.transposed][ray]));
      const Ints pixel = truncate(clamp(place, splat(first_pixel_), splat(last_pixel_ - 1)));
      store(crossing.pixels[line], pixel - tile_.begin);
      const Floats offset = place - to_floats(pixel);
      for (int side = 0; side < 2; ++side) {
        const Floats weight = at_least(1 - magnitude(offset - static_cast<float>(side)), Floats{});
        store(crossing.weights[2 * line + side], kForward ? weight * height : weight);
        total += weight;
      }
    }
    const unsigned pairs = lane_bits(total > 0) & ((1u << pairs_) - 1);
    if (pairs == 0) return false;
    const int first = __builtin_ctz(pairs), last = 31 - __builtin_clz(pairs);
    crossing.pair_begin = first, crossing.pair_end = last + 1;

    const double least = smaller(height[first], height[last]);
    const double most = larger(height[first], height[last]);
    double bottom = bottom_in(view);
    const double top = bottom + tile_.block.count, rows = rays_.rows;
    const double low = smaller(bottom * least, bottom * most) - rays_.bottom;
    const double high = larger(top * least, top * most) - rays_.bottom;
    if (high <= 0 || low >= rows) return false;
    const int first_row = static_cast<int>(larger(low, 0.0));
    crossing.rows = static_cast<int>(smaller(high + 1, rows)) - first_row;
    crossing.detector =
        tile_.detector + (int64_t{view} * rays_.cells + cell) * rays_.row_stride + first_row;

    if constexpr (kIsHelix) {
      const auto slice_at = [&](double row, float row_height) {
        return smaller(larger((rays_.bottom + row) * row_height - bottom, 0.0), top - bottom);
      };
      const double end_row = first_row + crossing.rows;
      // Only a block's own tables start at 0, so a projection looks up nothing in the first slice.
      const double lowest =
          smaller(slice_at(first_row, pitch[first]), slice_at(first_row, pitch[last]));
      const double highest =
          larger(slice_at(end_row, pitch[first]), slice_at(end_row, pitch[last]));
      const int begin = static_cast<int>(larger(lowest - (kForward ? 1.01 : 0.01), 0.0)) & -kWidth;
      crossing.first_slice = begin;
      crossing.depth =
          smaller((static_cast<int>(highest) + kWidth) & -kWidth, tile_.block.depth) - begin;
      crossing.slices = smaller(crossing.depth, tile_.block.count - begin);
      bottom += begin;
    }

    // Far from the orbit's plane this is a small difference of large numbers.
    using Doubles = VectorOf<double, kWidth>::type;
    const Floats edge = __builtin_convertvector(
        __builtin_convertvector(pitch, Doubles) * (rays_.bottom + first_row) - bottom, Floats);
    crossing.start = kForward ? edge : -edge * height;
    crossing.step = kForward ? pitch : height;
    crossing.lanes =
        usable_lanes(kForward ? static_cast<float>(least) : smaller(pitch[first], pitch[last]));
    return true;
  }

  // Calls visit(table, columns, weights) with the four pixels of each pair of lines.
  template <typename Visit>
  [[gnu::always_inline]] void for_each_pair(const Crossing& crossing, Tables& tables,
                                            const Visit& visit) const {
    const int64_t line_stride = tile_.line_stride, pixel_stride = tile_.pixel_stride;
    float* line = tile_.voxels + 2 * crossing.pair_begin * line_stride;
    if constexpr (kIsHelix) line += crossing.first_slice;
    for (int64_t pair = crossing.pair_begin, end = crossing.pair_end; pair < end;
         ++pair, line += 2 * line_stride) {
      float* upper = line + crossing.pixels[0][pair] * pixel_stride;
      float* lower = line + line_stride + crossing.pixels[1][pair] * pixel_stride;
      float* const columns[4] = {upper, upper + pixel_stride, lower, lower + pixel_stride};
      const Floats weights[4] = {splat(crossing.weights[0][pair]), splat(crossing.weights[1][pair]),
                                 splat(crossing.weights[2][pair]),
                                 splat(crossing.weights[3][pair])};
      visit(tables[pair] + kWindowMargin, columns, weights);
    }
  }

  // The stages below are kept apart, as together they would not fit in the registers.
  [[gnu::noinline]] void interpolate_pixels(const Crossing& crossing, Tables& tables) const {
    const int64_t depth = this->depth(crossing);
    for_each_pair(crossing, tables, [&](float* sums, float* const* columns, const Floats* weights) {
      Floats sum = {};
#pragma GCC unroll 12
      for (int64_t k = 0; k < depth; k += kWidth) {
        sum = weights[0] * load(columns[0] + k) + weights[1] * load(columns[1] + k) +
              weights[2] * load(columns[2] + k) + weights[3] * load(columns[3] + k);
        store(sums + k, sum);
      }
      fill_margin(sums + depth, last_lane(sum));
    });
  }

  [[gnu::noinline]] void find_row_edges(const Crossing& crossing, const Tables& tables,
                                        float* edges) const {
    const int rows = crossing.rows, lanes = crossing.lanes;
    Places places(crossing.start, crossing.step, slices(crossing));
    for (int row = 0; row <= rows; row += lanes) {
      places.advance(row + lanes);
      Floats sum = {};
      for_each_lane(crossing.pair_begin, crossing.pair_end, [&](int pair) {
        sum += places.look_up(pair, tables[pair] + kWindowMargin - 1);
      });
      store(edges + row, sum);
    }
  }

  void add_to_rows(const Crossing& crossing, float* edges) const {
    const int rows = crossing.rows;
    store(edges + rows + 1, splat(edges[rows]));
    float* const detector = crossing.detector;
    for (int row = 0; row < rows; row += kWidth) {
      store(detector + row, load(detector + row) + (load(edges + row + 1) - load(edges + row)));
    }
  }

  [[gnu::noinline]] void find_slice_edges(const Crossing& crossing, const float* sums,
                                          Tables& tables) const {
    const int lanes = crossing.lanes, slices = this->slices(crossing);
    Places places(crossing.start, crossing.step, crossing.rows);
    for (int slice = 0; slice <= slices; slice += lanes) {
      places.advance(slice + lanes);
      float* edges = tables[0] + kWindowMargin + slice;
      for_each_lane(crossing.pair_begin, crossing.pair_end, [&](int pair) {
        store(edges + pair * kTableFloats, places.look_up(pair, sums - 1));
      });
    }
  }

  [[gnu::noinline]] void add_to_pixels(const Crossing& crossing, Tables& tables) const {
    const int64_t depth = this->depth(crossing);
    for_each_pair(crossing, tables,
                  [&](float* edges, float* const* columns, const Floats* weights) {
#pragma GCC unroll 12
                    for (int64_t k = 0; k < depth; k += kWidth) {
                      const Floats value = load(edges + k + 1) - load(edges + k);
#pragma GCC unroll 4
                      for (int i = 0; i < 4; ++i)
                        store(columns[i] + k, load(columns[i] + k) + weights[i] * value);
                    }
                  });
  }

  // Each stage is a crossing behind the one before it. A load from stores that are still under way
  // would have to wait for them, and this leaves them time.
  void trace(const Crossing* batch, int count) {
    const auto has = [&](int index) { return index >= 0 && index < count; };
    for (int i = 0; i < count + 2; ++i) {
      float *rows = row_tables_[i & 1], *other_rows = row_tables_[~i & 1];
      Tables &slices = slice_tables_[i & 1], &other_slices = slice_tables_[~i & 1];
      if (has(i + 1)) prefetch_rows(batch[i + 1]);
      if constexpr (kForward) {
        if (has(i)) interpolate_pixels(batch[i], slices);
        if (has(i - 1)) find_row_edges(batch[i - 1], other_slices, other_rows);
        if (has(i - 2)) add_to_rows(batch[i - 2], rows);
      } else {
        if (has(i)) {
          float* end = write_cumulative_sums(batch[i].detector, batch[i].rows, rows);
          fill_margin(end, splat(end[-1]));
        }
        if (has(i - 1)) find_slice_edges(batch[i - 1], other_rows, other_slices);
        if (has(i - 2)) add_to_pixels(batch[i - 2], slices);
      }
    }
  }

  static void prefetch_rows(const Crossing& crossing) {
    for (int row = 0; row < crossing.rows + 15; row += 16)
      __builtin_prefetch(crossing.detector + row);
  }

  int depth(const Crossing& crossing) const {
    return kIsHelix ? crossing.depth : kDepth == kAnyDepth ? tile_.block.depth : kDepth;
  }
  int slices(const Crossing& crossing) const {
    return kIsHelix ? crossing.slices : tile_.block.count;
  }

  const ConeRays rays_;
  const ConeTile tile_;
  const int even_size_, pairs_;
  const float first_line_;  // counted from the middle of the image
  const float first_pixel_, last_pixel_;
  float* const row_tables_[2];
  alignas(64) Tables slice_tables_[2] = {};
};

// The commonest depths have their loops unrolled.
template <bool kForward>
inline void trace_tile(const ConeRays& rays, const ConeTile& tile) {
  if (rays.lifts) return ConeTracer<kForward, kHelix>(rays, tile).run();
  switch (tile.block.depth) {
    case kWidth:
      return ConeTracer<kForward, kWidth>(rays, tile).run();
    case 2 * kWidth:
      return ConeTracer<kForward, 2 * kWidth>(rays, tile).run();
    case kMaxBlockSlices:
      return ConeTracer<kForward, kMaxBlockSlices>(rays, tile).run();
    default:
      return ConeTracer<kForward, kAnyDepth>(rays, tile).run();
  }
}

}  // namespace
}  // namespace ihqsp::cpu
