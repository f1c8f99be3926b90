#include "cpu/orbit/projector.hpp"

#include "cpu/cone/buffer.hpp"
#include "cpu/cone/extent.hpp"
#include "cpu/orbit/shadow.hpp"

namespace ihqsp::cpu {
namespace {

// A tile's quads stay in the second-level cache for all its views.
constexpr int kTileLengths[3] = {kOrbitTilePlanes, 136, 26};
constexpr int kTileFloats = 4 * (kTileLengths[0] * kTileLengths[1] * kTileLengths[2] + 16);
constexpr int kLeastRowsPerTask = 64;

int quad_floats(const OrbitTile& tile) { return 4 * tile.count[0] * tile.count[1] * tile.count[2]; }

// An axis is ruled out if another, with one sign, is longer at all four corners of the detector.
unsigned possible_axes(const ViewRays& view, float half_cells, float half_rows) {
  unsigned axes = 7;
  for (int axis = 0; axis < 3; ++axis) {
    for (int rival = 0; rival < 6; ++rival) {
      bool is_longer = true;
      for (int corner = 0; corner < 4; ++corner) {
        const OrbitRay ray = ray_of(view, corner & 1 ? half_cells : -half_cells,
                                    corner & 2 ? half_rows : -half_rows);
        is_longer &=
            (rival < 3 ? 1 : -1) * ray.direction[rival % 3] > 1.01f * std::abs(ray.direction[axis]);
      }
      if (is_longer) axes &= ~(1u << axis);
    }
  }
  return axes;
}

}  // namespace

OrbitProjector::OrbitProjector(const ConeGeometry& cone)
    : cone_(cone),
      kernels_(*vector_kernels().cone),
      tables_(cone),
      cell_stride_(round_up(cone.plane.cells, kernels_.width)),
      lengths_{cone.plane.image_size, cone.plane.image_size, cone.axial.slices},
      strides_{1, cone.plane.image_size, cone.plane.pixels()} {
  for (const ViewRays& view : tables_.rays) {
    axes_.push_back(possible_axes(view, float(cone.plane.cells) / 2, float(cone.axial.rows) / 2));
  }
}

std::vector<OrbitTile> OrbitProjector::tiles(int axis, bool share_quads) const {
  OrbitTile whole{{axis, axis == 0 ? 1 : 0, axis == 2 ? 1 : 2}, {}, {}, {}, nullptr};
  std::vector<OrbitTile> found = {whole};
  for (const int i : {2, 1, 0}) {
    const int voxels = lengths_[whole.axes[i]], shared = i > 0 && share_quads;
    const int length = voxels + (i > 0 && !share_quads), most = kTileLengths[i] - shared;
    const int part = i == 0 ? most : parts_of(length, parts_of(length, most));
    std::vector<OrbitTile> cut;
    for (OrbitTile tile : found) {
      for (int first = 0; first < length; first += part) {
        tile.first[i] = first - (i > 0), tile.count[i] = std::min(part, length - first) + shared;
        tile.middle[i] = static_cast<float>(voxels - 1) / 2;
        cut.push_back(tile);
      }
    }
    found = std::move(cut);
  }
  return found;
}

bool OrbitProjector::find_patch(const OrbitTile& tile, int view, int row_begin, int row_end,
                                float* detector, OrbitPatch& patch) const {
  if (!(axes_[view] >> tile.axes[0] & 1)) return false;
  float low[3], high[3];
  for (int i = 0; i < 3; ++i) {
    low[tile.axes[i]] = static_cast<float>(tile.first[i]) - tile.middle[i];
    high[tile.axes[i]] = low[tile.axes[i]] + static_cast<float>(tile.count[i] - (i == 0));
  }
  const Shadow shadow(tables_.matrices[view], low, high);
  const int cells = cone_.plane.cells;
  const float middle_cell = float(cells - 1) / 2, middle_row = float(cone_.axial.rows - 1) / 2;
  const auto index = [](float place, int least, int most) {
    return static_cast<int>(std::clamp(place, float(least), float(most)));
  };
  constexpr float kSpare = 0.1f;  // for rounding
  patch = {&tables_.rays[view],
           index(shadow.first_row + middle_row + 1 - kSpare, row_begin, row_end),
           index(shadow.last_row + middle_row + 1 + kSpare, row_begin, row_end),
           index(shadow.first_cell + middle_cell + 1 - kSpare, 0, cells) & -kernels_.width,
           index(shadow.last_cell + middle_cell + 1 + kSpare, 0, cells),
           middle_row,
           middle_cell,
           detector + view * view_floats(),
           cell_stride_};
  return patch.row_begin < patch.row_end && patch.cell_begin < patch.cell_end;
}

// `voxels` has room for two lines of each plane.
void OrbitProjector::to_quads(const float* volume, const OrbitTile& tile, float* voxels) const {
  const auto [planes, across, up] = tile.count;
  const int pitch = across + 1, size = lengths_[tile.axes[1]];
  for (int line = 0; line <= up; ++line) {
    float* upper = voxels + (line & 1) * planes * pitch;
    const float* lower = voxels + (~line & 1) * planes * pitch;
    std::fill_n(upper, planes * pitch, 0.f);
    if (const int at = tile.first[2] + line; at >= 0 && at < lengths_[tile.axes[2]]) {
      const float* source =
          volume + tile.first[0] * strides_[tile.axes[0]] + at * strides_[tile.axes[2]];
      const int begin = std::max(tile.first[1], 0), end = std::min(tile.first[1] + pitch, size);
      float* target = upper + begin - tile.first[1];
      if (tile.axes[0] == 0) {
        kernels_.transpose(source + int64_t{begin} * size, size, target, pitch, end - begin, planes,
                           false);
      }
      for (int plane = 0; plane < planes && tile.axes[0] != 0; ++plane) {
        std::copy_n(source + plane * strides_[tile.axes[0]] + begin, end - begin,
                    target + plane * pitch);
      }
    }
    for (int plane = 0; plane < planes && line > 0; ++plane, lower += pitch, upper += pitch) {
      float* __restrict quads = tile.quads + 4 * (plane * up + line - 1) * across;
      for (int i = 0; i < across; ++i) {
        const float slope = lower[i + 1] - lower[i];
        quads[4 * i] = lower[i], quads[4 * i + 1] = slope, quads[4 * i + 2] = upper[i] - lower[i];
        quads[4 * i + 3] = upper[i + 1] - upper[i] - slope;
      }
    }
  }
  std::fill_n(tile.quads + quad_floats(tile), 4 * kernels_.width, 0.f);
}

// The transpose, for the voxels that have all their four quads in the tile.
void OrbitProjector::add_quads(const OrbitTile& tile, float* volume) const {
  const auto [planes, across, up] = tile.count;
  const int64_t stride = strides_[tile.axes[1]];
  for (int line = 1; line < up; ++line) {
    for (int plane = 0; plane < planes; ++plane) {
      const float *above = tile.quads + 4 * (plane * up + line) * across,
                  *below = above - 4 * across;
      float* voxels = volume + (tile.first[0] + plane) * strides_[tile.axes[0]] +
                      (tile.first[1] + 1) * stride +
                      (tile.first[2] + line) * strides_[tile.axes[2]];
      for (int i = 0; i + 1 < across; ++i, above += 4, below += 4) {
        voxels[i * stride] += (above[4] - above[5]) - (above[6] - above[7]) +
                              (above[1] - above[3]) + (below[6] - below[7]) + below[3];
      }
    }
  }
}

// A task owns its rays. Each adds its tiles in one order, however they are shared out.
void OrbitProjector::trace(const float* volume, float*, float* detector,
                           const Executor& executor) const {
  const int views = cone_.plane.views(), rows = cone_.axial.rows, threads = executor.threads();
  const int wanted = threads == 1 ? 1 : 2 * threads;
  const int bands = std::clamp(rows / kLeastRowsPerTask, 1, std::max(wanted / 4, 1));
  const int groups = std::min(parts_of(wanted, bands), views);
  const std::vector<OrbitTile> all[3] = {tiles(0, false), tiles(1, false), tiles(2, false)};
  executor.for_each(groups * bands, [&](int task) {
    const int group = task / bands, band = task % bands;
    const int view_begin = views * group / groups, view_end = views * (group + 1) / groups;
    const int row_begin = rows * band / bands, row_end = rows * (band + 1) / bands;
    for (int view = view_begin; view < view_end; ++view) {
      std::fill_n(detector + view * view_floats() + int64_t{row_begin} * cell_stride_,
                  int64_t{row_end - row_begin} * cell_stride_, 0.f);
    }
    const Buffer scratch(kTileFloats + 2 * kOrbitTilePlanes * (kTileLengths[1] + 1));
    for (const auto& facing : all) {
      for (OrbitTile tile : facing) {
        for (int view = view_begin; view < view_end; ++view) {
          OrbitPatch patch;
          if (!find_patch(tile, view, row_begin, row_end, detector, patch)) continue;
          if (!tile.quads) {
            tile.quads = scratch.data();
            to_quads(volume, tile, scratch.data() + kTileFloats);
          }
          kernels_.orbit_project(tile, patch);
        }
        executor.watch().advance(lengths_[2] / 3.0 / groups / bands / double(facing.size()));
      }
    }
  });
}

void OrbitProjector::trace_back(const float* detector, float* volume,
                                const Executor& executor) const {
  executor.for_each(
      lengths_[2], [&](int slice) { std::fill_n(volume + slice * strides_[2], strides_[2], 0.f); });
  for (int axis = 0; axis < 3; ++axis) {
    const std::vector<OrbitTile> facing = tiles(axis, true);
    executor.for_each(static_cast<int>(facing.size()), [&](int task) {
      OrbitTile tile = facing[task];
      const Buffer scratch(kTileFloats);
      for (int view = 0; view < cone_.plane.views(); ++view) {
        OrbitPatch patch;
        if (!find_patch(tile, view, 0, cone_.axial.rows, const_cast<float*>(detector), patch)) {
          continue;
        }
        if (!tile.quads) {
          std::fill_n(tile.quads = scratch.data(), quad_floats(tile) + 4 * kernels_.width, 0.f);
        }
        kernels_.orbit_backproject(tile, patch);
      }
      if (tile.quads) add_quads(tile, volume);
      executor.watch().advance(lengths_[2] / 3.0 / double(facing.size()));
    });
  }
}

void OrbitProjector::scale_row(int view, int row, int power, const float* source,
                               float* target) const {
  const ViewRays rays = tables_.rays[view];
  const int cells = cone_.plane.cells;
  const float height = float(row) - float(cone_.axial.rows - 1) / 2, middle = float(cells - 1) / 2;
  const float pixel_mm = static_cast<float>(cone_.plane.pixel_mm), aspect = tables_.aspect;
  const auto change = [&](auto factor) {
    for (int cell = 0; cell < cells; ++cell) {
      const OrbitRay ray = ray_of(rays, static_cast<float>(cell) - middle, height);
      target[cell] = source[cell] * factor(pixel_mm * step_of(ray.direction, aspect));
    }
  };
  if (power == 1) change([](float length) { return length; });
  if (power == 2) change([](float length) { return length * length; });
  if (power == -1) change([](float length) { return 1 / length; });
}

void OrbitProjector::gather(const float* projections, int view, int power, float* rows) const {
  const int cells = cone_.plane.cells;
  for (int row = 0; row < cone_.axial.rows; ++row, rows += cell_stride_) {
    scale_row(view, row, power, projections + row * cone_.plane.rays() + view * cells, rows);
    std::fill(rows + cells, rows + cell_stride_, 0.f);
  }
}

void OrbitProjector::project(const float* volume, float* projections,
                             const Executor& executor) const {
  const Buffer detector(detector_floats(), executor);
  trace(volume, nullptr, detector.data(), executor);
  executor.for_each(cone_.plane.views(), [&](int view) {
    for (int row = 0; row < cone_.axial.rows; ++row) {
      scale_row(view, row, 1, detector.data() + view * view_floats() + row * cell_stride_,
                projections + row * cone_.plane.rays() + view * cone_.plane.cells);
    }
  });
}

void OrbitProjector::backproject(const float* projections, float* volume,
                                 const Executor& executor) const {
  const Buffer detector(detector_floats(), executor);
  executor.for_each(cone_.plane.views(), [&](int view) {
    gather(projections, view, 1, detector.data() + view * view_floats());
  });
  trace_back(detector.data(), volume, executor);
}

}  // namespace ihqsp::cpu
