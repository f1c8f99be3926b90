#include "cpu/orbit/fdk.hpp"

#include <utility>

#include "cpu/cone/buffer.hpp"
#include "cpu/cone/extent.hpp"
#include "cpu/orbit/shadow.hpp"

namespace ihqsp::cpu {
namespace {

constexpr int kTileSlices = 8, kTileRows = kOrbitFdkRows;
constexpr int kTileVoxels = kTileSlices * kTileRows * kOrbitFdkColumns;

}  // namespace

OrbitFdk::OrbitFdk(const ConeGeometry& cone, Window window)
    : cone_(cone),
      kernels_(*vector_kernels().cone),
      window_(window),
      tables_(cone, window),
      stride_(cone.axial.rows + 1) {
  tables_.plane.ramp.resize(tables_.plane.ramp.size() + 16);
}

void OrbitFdk::filter_view(const float* projections, int view, float* filtered) const {
  const int cells = cone_.plane.cells, rows = cone_.axial.rows, lanes = 2 * kernels_.width;
  const int width = tables_.plane.width;
  const int64_t rays = cone_.plane.rays(), first_ray = int64_t{view} * cells;
  const Buffer scratch((cells + 2 * width + 16) * lanes);
  float *weighted = scratch.data(), *columns = weighted + cells * lanes;
  const ViewRays own = tables_.rays[view];
  const ViewGain gain = tables_.gains[view];
  const float aspect = tables_.aspect;
  std::fill_n(filtered, view_floats(), 0.f);
  for (int first = 0; first < rows; first += lanes) {
    const int count = std::min(lanes, rows - first);
    std::fill_n(weighted, cells * lanes, 0.f);
    kernels_.transpose(projections + first * rays + first_ray, rays, weighted, lanes, count, cells,
                       false);
    const float height = float(first) - float(rows - 1) / 2;
    for (int cell = 0; cell < cells; ++cell) {
      const float share = tables_.plane.weights[first_ray + cell];
      const float across = float(cell) - float(cells - 1) / 2;
      for (int i = 0; i < count; ++i) {
        const OrbitRay ray = ray_of(own, across, height + static_cast<float>(i));
        weighted[cell * lanes + i] *= share * ray_gain(gain, ray.direction, aspect);
      }
    }
    kernels_.fdk_filter({.cells = cells,
                         .width = width,
                         .hann = window_ == Window::hann,
                         .ramp = tables_.plane.ramp.data(),
                         .weighted = weighted,
                         .scratch = columns + width * lanes,
                         .filtered = columns,
                         .stride = lanes});
    for (int column = 0; column < width; ++column) {
      std::copy_n(columns + column * lanes, count, filtered + (column + 1) * stride_ + first);
    }
  }
}

void OrbitFdk::backproject_tile(const float* filtered, int left, int top, int bottom,
                                float* volume) const {
  const int size = cone_.plane.image_size, columns = std::min(kOrbitFdkColumns, size - left);
  float sums[kTileVoxels] = {}, values[kTileVoxels] = {}, trusts[kTileVoxels] = {};
  float seen[kTileVoxels] = {};
  OrbitFdkTile tile{.first = {float(left) - float(size - 1) / 2, float(top) - float(size - 1) / 2,
                              float(bottom) - float(cone_.axial.slices - 1) / 2},
                    .rows = std::min(kTileRows, size - top),
                    .slices = std::min(kTileSlices, cone_.axial.slices - bottom),
                    .matrix = nullptr,
                    .part = 0,
                    .filtered = nullptr,
                    .width = tables_.plane.width,
                    .stride = stride_,
                    .detector_rows = cone_.axial.rows,
                    .values = values,
                    .trusts = trusts,
                    .seen = seen};
  const float last[3] = {tile.first[0] + float(columns - 1), tile.first[1] + float(tile.rows - 1),
                         tile.first[2] + float(tile.slices - 1)};
  const float farthest = kFarthestRow * std::max(float(cone_.axial.rows) / 2, 1.f);
  bool has_views = false;
  for (const SectorEntry& entry : tables_.entries) {
    tile.matrix = &tables_.matrices[entry.view];
    const Shadow shadow(*tile.matrix, tile.first, last);
    if (shadow.first_row < farthest && shadow.last_row > -farthest) {
      tile.part = entry.part, tile.filtered = filtered + entry.view * view_floats();
      kernels_.orbit_fdk(tile);
      has_views = true;
    }
    if (entry.sector_share < 0 || !std::exchange(has_views, false)) continue;
    for (int i = 0; i < kTileVoxels; ++i) {
      sums[i] += entry.sector_share * values[i] / (trusts[i] + kLeastTrust);
      values[i] = trusts[i] = 0;
    }
  }
  for (int line = 0; line < tile.slices * tile.rows; ++line) {
    float* target = volume + (bottom + line / tile.rows) * cone_.plane.pixels() +
                    (top + line % tile.rows) * size + left;
    for (int i = 0, at = line * kOrbitFdkColumns; i < columns; ++i, ++at) {
      target[i] = sums[at] * std::min(seen[at], 1.f);
    }
  }
}

void OrbitFdk::run(const float* projections, float* volume, const Executor& executor) const {
  const int views = cone_.plane.views(), size = cone_.plane.image_size, slices = cone_.axial.slices;
  const Buffer filtered(views * view_floats(), executor);
  executor.for_each(views, [&](int view) {
    filter_view(projections, view, filtered.data() + view * view_floats());
  });
  const int layers = parts_of(slices, kTileSlices), bands = parts_of(size, kTileRows);
  executor.for_each(layers * bands, [&](int task) {
    for (int left = 0; left < size; left += kOrbitFdkColumns) {
      backproject_tile(filtered.data(), left, task % bands * kTileRows, task / bands * kTileSlices,
                       volume);
    }
    executor.watch().advance(1.0 * slices / layers / bands);
  });
}

}  // namespace ihqsp::cpu
