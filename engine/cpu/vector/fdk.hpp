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
  alignas(Floats) float weights[2][kWidth];
  alignas(Floats) int32_t columns[kWidth];
  Floats start, step;  // the slices, as places among the rows
  int lanes;
};

inline void plan_sight(const FdkViews& fdk, const SliceBlock& block, int view, float x, float y,
                       Sight& sight) {
  const Floats cosine = load(fdk.cosines + view), sine = load(fdk.sines + view);
  const Floats inverse = 1 / (1 + (y * cosine - x * sine) * fdk.inverse_distance);
  const Floats place = clamp((x * cosine + y * sine) * inverse * fdk.scale + (fdk.origin + 1),
                             Floats{}, splat(static_cast<float>(fdk.width + 1)));
  const Ints column = truncate(place);
  const Floats gain = inverse * inverse, share = gain * (place - to_floats(column));
  store(sight.columns, column);
  store(sight.weights[0], gain - share);
  store(sight.weights[1], share);
  sight.step = fdk.rows_per_slice * inverse;
  sight.start = fdk.orbit_row + static_cast<float>(block.bottom + 0.5) * sight.step;
  sight.lanes = usable_lanes(1 / largest_lane(magnitude(sight.step)));
}

inline void fdk_backproject(const FdkViews& fdk, const SliceBlock& block, int top, int rows,
                            int left, int columns, float* voxels) {
  constexpr int kBatch = 8;
  const float middle = static_cast<float>(fdk.size - 1) / 2;
  const int64_t stride = fdk.stride, view_stride = (fdk.width + 3) * stride;
  const int slices = block.count, depth = block.depth, last_row = fdk.rows - 1;
  Sight sights[kBatch];
  alignas(64) float sums[kBatch][kMaxBlockSlices + kWidth] = {};
  for (int view = 0; view < fdk.views; view += kWidth) {
    const int views = smaller(kWidth, fdk.views - view);
    const float* filtered = fdk.filtered + view * view_stride;
    for (int row = 0; row < rows; ++row) {
      for (int first = 0; first < columns; first += kBatch) {
        const int count = smaller(kBatch, columns - first);
        for (int i = 0; i < count; ++i) {
          plan_sight(fdk, block, view, static_cast<float>(left + first + i) - middle,
                     middle - static_cast<float>(top + row), sights[i]);
        }
        for (int i = 0; i < count; ++i) {
          const Sight& sight = sights[i];
          const float* tables[kWidth];
          for (int k = 0; k < views; ++k) {
            tables[k] = filtered + k * view_stride + sight.columns[k] * stride;
          }
          for (int slice = 0; slice < slices; slice += sight.lanes) {
            const Places places(sight.start, sight.step, slice, last_row);
            Floats sum = {};
            for_each_lane(0, views, [&](int k) {
              sum += places.look_up(k, tables[k], sight.weights[0][k], tables[k] + stride,
                                    sight.weights[1][k]);
            });
            store(sums[i] + slice, sum);
          }
        }
        for (int i = 0; i < count; ++i) {
          float* column = voxels + (row * columns + first + i) * depth;
          for (int k = 0; k < depth; k += kWidth) {
            store(column + k, load(column + k) + load(sums[i] + k));
          }
        }
      }
    }
  }
}

}  // namespace
}  // namespace ihqsp::cpu
