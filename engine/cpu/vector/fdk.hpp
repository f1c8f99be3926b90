// The two halves of FDK; core/cone.hpp has the formulas.
#pragma once

#include "cpu/cone/kernels.hpp"
#include "cpu/vector/resample.hpp"

namespace ihqsp::cpu {
namespace {

// A direct convolution, with rows in the lanes. The ramp is 0 at every even lag but 0, which halves
// the work. Hann's window is a smoothing by [1, 2, 1] / 4 of its result.
inline void fdk_filter(const FdkRows& job) {
  constexpr int kOutputs = 6, kRows = 2 * kWidth;
  const int cells = job.cells, width = job.width, margin = (width - cells) / 2;
  // Output i is column i - 1, so that the smoothing finds both neighbours.
  for (int group = 0; group < width + 2; group += 2 * kOutputs) {
    for (int first = group; first < group + 2; ++first) {
      Floats sums[kOutputs][2] = {};
      for (int cell = (first + margin) % 2; cell < cells; cell += 2) {
        const float* taps = job.ramp + first + cells - 1 - cell;
        const float* values = job.weighted + cell * kRows;
#pragma GCC unroll 12
        for (int k = 0; k < 2 * kOutputs; ++k) {
          sums[k / 2][k % 2] += taps[k / 2 * 2] * load(values + k % 2 * kWidth);
        }
      }
#pragma GCC unroll 12
      for (int k = 0; k < 2 * kOutputs; ++k) {
        store(job.scratch + (first + k / 2 * 2) * kRows + k % 2 * kWidth, sums[k / 2][k % 2]);
      }
    }
  }
  const float central_tap = job.ramp[cells + margin];
  float* on_detector = job.scratch + (margin + 1) * kRows;
  for (int i = 0; i < cells * kRows; i += kWidth) {
    store(on_detector + i, load(on_detector + i) + central_tap * load(job.weighted + i));
  }
  for (int column = 0; column < width; ++column) {
    for (int row = 0; row < kRows; row += kWidth) {
      const float* at = job.scratch + (column + 1) * kRows + row;
      store(job.filtered + column * job.stride + row,
            job.hann ? 0.5f * load(at) + 0.25f * (load(at - kRows) + load(at + kRows)) : load(at));
    }
  }
}

// How one pixel sees a vector of views.
struct Sight {
  alignas(Floats) float weights[2][kWidth];  // of two neighbouring columns
  alignas(Floats) int32_t offsets[kWidth];   // in its view, of the first row that is needed
  Ints first_rows;
  Floats start, step;  // the slices, as places among the rows
  int rows;            // the most that a view needs
  int lanes;
};

class FdkTracer {
 public:
  FdkTracer(const FdkViews& fdk, const FdkTile& tile)
      : fdk_(fdk), tile_(tile), table_floats_(row_table_floats(fdk.rows)) {}

  void run() {
    const float middle = static_cast<float>(fdk_.size - 1) / 2;
    for (view_ = 0; view_ < fdk_.views; view_ += kWidth) {
      views_ = smaller(kWidth, fdk_.views - view_);
      for (int row = 0; row < tile_.rows; ++row) {
        for (int i = 0; i < tile_.columns; ++i) {
          plan(static_cast<float>(tile_.left + i) - middle,
               middle - static_cast<float>(tile_.top + row), sights_[i]);
        }
        add_to_row(tile_.voxels + row * tile_.columns * tile_.block.depth);
      }
    }
  }

 private:
  void plan(float x, float y, Sight& sight) const {
    const Floats cosine = load(fdk_.cosines + view_), sine = load(fdk_.sines + view_);
    const Floats inverse = 1 / (1 + (y * cosine - x * sine) * fdk_.inverse_distance);
    const Floats place = clamp((x * cosine + y * sine) * inverse * fdk_.scale + (fdk_.origin + 1),
                               Floats{}, splat(static_cast<float>(fdk_.width + 1)));
    const Ints column = truncate(place);
    const Floats gain = inverse * inverse, share = gain * (place - to_floats(column));
    store(sight.weights[0], gain - share);
    store(sight.weights[1], share);
    sight.step = fdk_.rows_per_slice * magnitude(inverse);
    sight.start = fdk_.orbit_row + static_cast<float>(tile_.block.bottom + 0.5) * sight.step;
    sight.lanes = usable_lanes(1 / largest_lane(sight.step));

    // What Places will read, margins included.
    const float last = static_cast<float>(fdk_.rows - 1);
    const Floats top = sight.start + static_cast<float>(tile_.block.count - 1) * sight.step;
    const Floats low = clamp(sight.start, splat(1 - kWindowMargin), splat(last));
    const Floats end = clamp(top + 2.1f, splat(2), splat(last + 1 + kWindowMargin));
    sight.first_rows = truncate(round_down(low)) & -kWidth;
    sight.rows = static_cast<int>(largest_lane(end - to_floats(sight.first_rows)));
    store(sight.offsets, column * fdk_.stride + sight.first_rows);
  }

  // The stages overlap as in ConeTracer.
  void add_to_row(float* voxels) {
    const int count = tile_.columns, depth = tile_.block.depth;
    const auto tables = [&](int i) { return tile_.scratch + (i & 1) * kWidth * table_floats_; };
    for (int i = 0; i < count + 2; ++i) {
      if (i < count) interpolate_columns(sights_[i], tables(i));
      if (i >= 1 && i <= count) interpolate_rows(sights_[i - 1], tables(i - 1), sums_[~i & 1]);
      if (i < 2) continue;
      for (int k = 0; k < depth; k += kWidth, voxels += kWidth) {
        store(voxels, load(voxels) + load(sums_[i & 1] + k));
      }
    }
  }

  [[gnu::noinline]] void interpolate_columns(const Sight& sight, float* table) const {
    const int64_t stride = fdk_.stride, view_stride = (fdk_.width + 3) * stride;
    const int64_t rows = sight.rows, table_floats = table_floats_;
    const float* view = fdk_.filtered + view_ * view_stride;
    for (int k = 0, views = views_; k < views; ++k, view += view_stride, table += table_floats) {
      const float *left = view + sight.offsets[k], *right = left + stride;
      const Floats weights[2] = {splat(sight.weights[0][k]), splat(sight.weights[1][k])};
      // Two vectors at a time, even if the second is not needed.
      for (int64_t row = 0; row < rows; row += 2 * kWidth) {
        for (int half = 0; half < 2; ++half) {
          const int64_t at = row + half * kWidth;
          store(table + at, weights[0] * load(left + at) + weights[1] * load(right + at));
        }
      }
    }
  }

  [[gnu::noinline]] void interpolate_rows(const Sight& sight, const float* tables,
                                          float* sums) const {
    const int slices = tile_.block.count, lanes = sight.lanes, views = views_;
    Places places(sight.start, sight.step, fdk_.rows - 1,
                  truncate(lane_numbers()) * table_floats_ - sight.first_rows);
    for (int slice = 0; slice < slices; slice += lanes) {
      places.advance(slice + lanes);
      Floats sum = {};
      for_each_lane(0, views, [&](int view) { sum += places.look_up(view, tables); });
      store(sums + slice, sum);
    }
  }

  const FdkViews fdk_;
  const FdkTile tile_;
  const int table_floats_;
  int view_ = 0, views_ = 0;  // the views in the lanes
  Sight sights_[kFdkTileSize];
  alignas(64) float sums_[2][kMaxBlockSlices + kWidth] = {};
};

inline void fdk_backproject(const FdkViews& fdk, const FdkTile& tile) {
  FdkTracer(fdk, tile).run();
}

}  // namespace
}  // namespace ihqsp::cpu
