#include "cpu/cone/fdk.hpp"

#include "cpu/cone/buffer.hpp"

namespace ihqsp::cpu {

Fdk::Fdk(const ConeGeometry& cone, Window window)
    : cone_(cone),
      kernels_(*vector_kernels().cone),
      window_(window),
      tables_(cone.plane, window),
      rows_(rows_in_use(cone)),
      rows_per_task_(2 * kernels_.width),
      stride_(round_up(rows_.count, rows_per_task_) + 2 * kernels_.table_margin) {
  tables_.ramp.resize(tables_.ramp.size() + 16);
  for (auto* table : {&tables_.cosines, &tables_.sines}) {
    table->resize(round_up(cone.plane.views(), kernels_.width), float{table->back()});
  }
  for (int cell = 0; cell < cone.plane.cells; ++cell) {
    tilts_per_row_.push_back(static_cast<float>(cone.tilt_per_row(cell)));
  }
}

void Fdk::filter_rows(const float* projections, int view, int first_row, float* filtered) const {
  const int cells = cone_.plane.cells, rows = rows_per_task_, row = rows_.first + first_row;
  const int64_t rays = cone_.plane.rays(), first_ray = int64_t{view} * cells;
  const Buffer scratch((cells + tables_.width + 16) * rows);
  float* weighted = scratch.data();
  std::fill_n(weighted, cells * rows, 0.f);
  kernels_.transpose(projections + row * rays + first_ray, rays, weighted, rows,
                     std::min(rows, rows_.count - first_row), cells, false);
  const float height = static_cast<float>(row - cone_.axial.orbit_row());
  for (int cell = 0; cell < cells; ++cell) {
    const float weight = tables_.weights[first_ray + cell], tilt = tilts_per_row_[cell];
    for (int i = 0; i < rows; ++i) {
      weighted[cell * rows + i] *= weight / secant(height + static_cast<float>(i), tilt);
    }
  }
  kernels_.fdk_filter({.cells = cells,
                       .width = tables_.width,
                       .hann = window_ == Window::hann,
                       .ramp = tables_.ramp.data(),
                       .weighted = weighted,
                       .scratch = weighted + cells * rows,
                       .filtered = filtered + stride_ + first_row,
                       .stride = stride_});
}

void Fdk::fill_margins(float* filtered) const {
  const int margin = kernels_.table_margin;
  for (int index = 0; index < tables_.width + 3; ++index, filtered += stride_) {
    if (index == 0 || index > tables_.width) std::fill_n(filtered, rows_.count, 0.f);
    std::fill_n(filtered - margin, margin, filtered[0]);
    std::fill_n(filtered + rows_.count, margin, filtered[rows_.count - 1]);
  }
}

void Fdk::backproject_tile(const FdkViews& views, const SliceBlock& block, int top, int left,
                           float* volume) const {
  const int size = views.size;
  const int rows = std::min(kFdkTileSize, size - top),
            columns = std::min(kFdkTileSize, size - left);
  const int floats = rows * columns * block.depth;
  const Buffer voxels(floats + 2 * kernels_.width * row_table_floats(views.rows));
  std::fill_n(voxels.data(), floats, 0.f);
  kernels_.fdk_backproject(
      views, {block, top, left, rows, columns, voxels.data(), voxels.data() + floats});
  const float middle = static_cast<float>(size - 1) / 2;
  const float orbit_row = static_cast<float>(cone_.axial.orbit_row());
  for (int y = 0; y < rows; ++y) {
    float* line = voxels.data() + y * columns * block.depth;
    for (int x = 0; x < columns; ++x) {
      const float across = static_cast<float>(left + x) - middle;
      const float down = static_cast<float>(top + y) - middle;
      const float radius = std::sqrt(across * across + down * down) * views.inverse_distance;
      const auto clear_if_unseen = [&](int k) {
        const float rows_on_axis =
            static_cast<float>(block.bottom + 0.5 + k) * views.rows_per_slice;
        const float seen = visibility(rows_on_axis, radius, orbit_row, cone_.axial.rows);
        line[x * block.depth + k] *= seen;
        return seen < 1;
      };
      // The visible slices are one range.
      int low = 0, high = block.count - 1;
      while (low <= high && clear_if_unseen(low)) ++low;
      while (high > low && clear_if_unseen(high)) --high;
    }
    kernels_.transpose(line, block.depth,
                       volume + block.first * cone_.plane.pixels() + (top + y) * size + left,
                       cone_.plane.pixels(), columns, block.count, false);
  }
}

void Fdk::run(const float* projections, float* volume, const Executor& executor) const {
  const int count = cone_.plane.views(), size = cone_.plane.image_size;
  const Buffer memory(count * view_floats() + 2 * stride_, executor);
  float* filtered = memory.data() + kernels_.table_margin;
  const int parts = parts_of(rows_.count, rows_per_task_);
  executor.for_each(count * parts, [&](int task) {
    const int view = task / parts;
    filter_rows(projections, view, task % parts * rows_per_task_, filtered + view * view_floats());
  });
  executor.for_each(count, [&](int view) { fill_margins(filtered + view * view_floats()); });
  const FdkViews views{.views = count,
                       .size = size,
                       .width = tables_.width,
                       .rows = rows_.count,
                       .stride = stride_,
                       .origin = tables_.origin,
                       .scale = tables_.scale,
                       .inverse_distance = tables_.inverse_distance,
                       .orbit_row = static_cast<float>(cone_.axial.orbit_row() - rows_.first),
                       .rows_per_slice = static_cast<float>(cone_.rows_per_slice()),
                       .cosines = tables_.cosines.data(),
                       .sines = tables_.sines.data(),
                       .filtered = filtered};
  const std::vector<SliceBlock> blocks = slice_blocks(cone_.axial, kernels_.width);
  const int tiles = parts_of(size, kFdkTileSize);
  executor.for_each(static_cast<int>(blocks.size()) * tiles * tiles, [&](int task) {
    const SliceBlock& block = blocks[task / (tiles * tiles)];
    backproject_tile(views, block, task / tiles % tiles * kFdkTileSize, task % tiles * kFdkTileSize,
                     volume);
    executor.watch().advance(1.0 * block.count / tiles / tiles);
  });
}

}  // namespace ihqsp::cpu
