#include "cpu/cone/projector.hpp"

#include "cpu/cone/buffer.hpp"

namespace ihqsp::cpu {
namespace {

constexpr float kNowhere = -1e9f;
constexpr int kCacheLineFloats = 16;
// Tiles of this many pixels along their lines stay in the second-level cache for all their views.
// A projection also reads past its tile. A small image needs narrow tiles to have enough tasks.
constexpr int kForwardTilePixels = 32;
constexpr int back_tile_pixels(int size) { return size < 192 ? 32 : 48; }
// Each task reads the whole volume, so it takes many views, up to this number.
constexpr int kMostViewsPerTask = 64;

// An odd number of cache lines spreads the rows of an array over the cache's sets.
int64_t odd_cache_lines(int floats) {
  return int64_t{parts_of(floats, kCacheLineFloats) | 1} * kCacheLineFloats;
}

// Where the rows cover more than a usual block, a helix gains nothing from deeper ones.
int deepest_block(const ConeGeometry& cone) {
  const bool is_narrow = cone.axial.rows < kMaxBlockSlices * cone.rows_per_slice();
  return !cone.orbit.is_circle() && is_narrow ? kMaxHelixSlices : kMaxBlockSlices;
}

}  // namespace

ConeProjector::ConeProjector(const ConeGeometry& cone)
    : cone_(cone),
      kernels_(*vector_kernels().cone),
      even_size_(round_up(cone.plane.image_size, 2)),
      strip_lines_(2 * kernels_.width),
      rows_(rows_in_use(cone)),
      lifts_(cone.lifts()),
      blocks_(slice_blocks(cone.axial, kernels_.width, deepest_block(cone))) {
  const Geometry& plane = cone.plane;
  const int cell_stride = round_up(plane.cells, kernels_.width);
  const size_t count = static_cast<size_t>(plane.views()) * cell_stride;
  for (auto& table : positions_) table.resize(count, kNowhere);
  for (auto* table : {&slopes_, &pitches_, &pitch_slopes_, &steps_mm_}) table->resize(count);
  const double pitch = 1 / cone.rows_per_slice();
  for (int view = 0; view < plane.views(); ++view) {
    for (int cell = 0; cell < plane.cells; ++cell) {
      const size_t index = static_cast<size_t>(view) * cell_stride + cell;
      const Ray ray = trace_ray(plane, view, cell);
      const RayDepth depth = cone.depth_along(ray, view);
      positions_[ray.transposed][index] = static_cast<float>(ray.position);
      slopes_[index] = static_cast<float>(ray.slope);
      pitches_[index] = static_cast<float>(pitch * depth.at_middle);
      pitch_slopes_[index] = static_cast<float>(pitch * depth.per_line);
      steps_mm_[index] = static_cast<float>(ray.step_mm);
    }
  }
  for (int cell = 0; cell < plane.cells; ++cell) {
    tilts_per_row_.push_back(static_cast<float>(cone.tilt_per_row(cell)));
  }
  const double bottom = rows_.first - 0.5 - cone.axial.orbit_row(), top = bottom + rows_.count;
  const double near = pitch * std::max(1 - outer_radius(plane), 0.0);
  const double far = pitch * (1 + outer_radius(plane));
  rays_ = {.size = plane.image_size,
           .cells = plane.cells,
           .cell_stride = cell_stride,
           .rows = rows_.count,
           .row_stride = rows_.count + kernels_.width - 1,
           .bottom = bottom,
           .positions = {positions_[0].data(), positions_[1].data()},
           .slopes = slopes_.data(),
           .pitches = pitches_.data(),
           .pitch_slopes = pitch_slopes_.data(),
           .least_pitch = static_cast<float>(pitch * kLeastDepth),
           .lifts = lifts_.empty() ? nullptr : lifts_.data(),
           .lowest = static_cast<float>(std::min(bottom * near, bottom * far) - 1),
           .highest = static_cast<float>(std::max(top * near, top * far) + 1)};
}

int64_t ConeProjector::packed_row_floats(const SliceBlock& block) const {
  return odd_cache_lines(even_size_ * block.depth);
}

int64_t ConeProjector::packed_start(size_t block) const {
  int64_t start = 0;
  for (size_t i = 0; i < block; ++i) start += even_size_ * packed_row_floats(blocks_[i]);
  return start;
}

void ConeProjector::pack(const float* volume, float* packed, const Executor& executor) const {
  const int size = rays_.size;
  const int64_t pixels = cone_.plane.pixels();
  executor.for_each(static_cast<int>(blocks_.size()) * even_size_, [&](int task) {
    const int index = task / even_size_, y = task % even_size_;
    const SliceBlock& block = blocks_[index];
    float* columns = packed + packed_start(index) + y * packed_row_floats(block);
    std::fill_n(columns, even_size_ * block.depth, 0.f);
    if (y == size) return;
    kernels_.transpose(volume + block.first * pixels + y * size, pixels, columns, block.depth,
                       block.count, size, false);
    kernels_.accumulate(columns, size, block.depth);
  });
}

// Takes the tile's views and cells, which are this share of all rays, through the whole volume.
void ConeProjector::trace_rays(float* packed, ConeTile tile, double share,
                               const Watch& watch) const {
  for (int view = tile.view_begin; view < tile.view_end; ++view) {
    const int cells = std::min(tile.cell_end, rays_.cells) - tile.cell_begin;
    std::fill_n(tile.detector + view * view_floats() + int64_t{tile.cell_begin} * rays_.row_stride,
                int64_t{cells} * rays_.row_stride, 0.f);
  }
  const Buffer scratch(2 * row_table_floats(rays_.rows));
  tile.scratch = scratch.data();
  for (const SliceBlock& block : blocks_) {
    tile.block = block;
    const int64_t row_floats = packed_row_floats(block);
    for (const bool transposed : {false, true}) {
      tile.transposed = transposed;
      tile.line_stride = transposed ? block.depth : row_floats;
      tile.pixel_stride = transposed ? row_floats : block.depth;
      for (tile.first_line = 0; tile.first_line < even_size_; tile.first_line += strip_lines_) {
        for (tile.begin = 0; tile.begin < even_size_; tile.begin += kForwardTilePixels) {
          tile.end = std::min(tile.begin + kForwardTilePixels, even_size_);
          tile.voxels =
              packed + tile.first_line * tile.line_stride + tile.begin * tile.pixel_stride;
          kernels_.project(rays_, tile);
        }
        watch.advance(share * block.count / 2 / parts_of(even_size_, strip_lines_));
      }
    }
    packed += even_size_ * row_floats;
  }
}

// A task owns its rays. Each adds its blocks and strips in one order, however they are shared out.
void ConeProjector::trace(const float* volume, float* packed, float* detector,
                          const Executor& executor) const {
  pack(volume, packed, executor);
  const int views = cone_.plane.views(), threads = executor.threads();
  const int wanted = round_up(
      std::max(threads == 1 ? 1 : 2 * threads, parts_of(views, kMostViewsPerTask)), threads);
  const int groups = std::min(wanted, views), vectors = rays_.cell_stride / kernels_.width;
  const int parts = std::min(parts_of(wanted, groups), vectors);
  executor.for_each(groups * parts, [&](int task) {
    const int group = task / parts, part = task % parts;
    ConeTile tile{};
    tile.view_begin = views * group / groups;
    tile.view_end = views * (group + 1) / groups;
    tile.cell_begin = vectors * part / parts * kernels_.width;
    tile.cell_end = vectors * (part + 1) / parts * kernels_.width;
    tile.detector = detector;
    trace_rays(packed, tile, 1.0 / groups / parts, executor.watch());
  });
}

// Sums all views in columns of its own. Upright tiles then set the volume, and the others add.
void ConeProjector::trace_back_tile(ConeTile tile, float* volume) const {
  const int size = rays_.size, lines = std::min(strip_lines_, size - tile.first_line);
  const int length = std::min(tile.end, size) - tile.begin;
  const int64_t pixels = cone_.plane.pixels();
  tile.pixel_stride = tile.block.depth;
  tile.line_stride = odd_cache_lines((tile.end - tile.begin) * tile.block.depth);
  const int64_t floats = strip_lines_ * tile.line_stride;
  const Buffer scratch(floats + 2 * row_table_floats(rays_.rows));
  tile.voxels = scratch.data(), tile.scratch = scratch.data() + floats;
  std::fill_n(tile.voxels, floats, 0.f);
  kernels_.backproject(rays_, tile);
  volume += tile.block.first * pixels;
  if (tile.transposed) {
    for (int i = 0; i < length; ++i) {
      kernels_.transpose(tile.voxels + i * tile.pixel_stride, tile.line_stride,
                         volume + (tile.begin + i) * size + tile.first_line, pixels, lines,
                         tile.block.count, true);
    }
    return;
  }
  for (int i = 0; i < lines; ++i) {
    kernels_.transpose(tile.voxels + i * tile.line_stride, tile.pixel_stride,
                       volume + (tile.first_line + i) * size + tile.begin, pixels, length,
                       tile.block.count, false);
  }
}

void ConeProjector::trace_back(const float* detector, float* volume,
                               const Executor& executor) const {
  const int tile_pixels = back_tile_pixels(even_size_);
  const int strips = parts_of(even_size_, strip_lines_), tiles = parts_of(even_size_, tile_pixels);
  for (const bool transposed : {false, true}) {
    executor.for_each(static_cast<int>(blocks_.size()) * strips * tiles, [&](int task) {
      ConeTile tile{};
      tile.block = blocks_[task / (strips * tiles)];
      tile.transposed = transposed;
      tile.first_line = task / tiles % strips * strip_lines_;
      tile.begin = task % tiles * tile_pixels;
      tile.end = std::min(tile.begin + tile_pixels, even_size_);
      tile.view_end = cone_.plane.views();
      tile.cell_end = rays_.cell_stride;
      tile.detector = const_cast<float*>(detector);
      trace_back_tile(tile, volume);
      executor.watch().advance(tile.block.count / 2.0 / strips / tiles);
    });
  }
}

void ConeProjector::scale(int view, int power, float* columns) const {
  const float first_row = static_cast<float>(rays_.bottom + 0.5);
  const int rows = rays_.rows;
  for (int cell = 0; cell < rays_.cells; ++cell, columns += rays_.row_stride) {
    const float step = steps_mm_[static_cast<size_t>(view) * rays_.cell_stride + cell];
    const float tilt = tilts_per_row_[cell];
    const auto change = [&](auto factor) {
      for (int row = 0; row < rows; ++row) {
        columns[row] *= factor(step * secant(first_row + static_cast<float>(row), tilt));
      }
    };
    if (power == 1) change([](float length) { return length; });
    if (power == 2) change([](float length) { return length * length; });
    if (power == -1) change([](float length) { return 1 / length; });
  }
}

void ConeProjector::gather(const float* projections, int view, int power, float* columns) const {
  const int64_t rays = cone_.plane.rays();
  std::fill_n(columns, view_floats(), 0.f);
  kernels_.transpose(projections + rows_.first * rays + int64_t{view} * rays_.cells, rays, columns,
                     rays_.row_stride, rows_.count, rays_.cells, false);
  scale(view, power, columns);
}

void ConeProjector::project(const float* volume, float* projections,
                            const Executor& executor) const {
  const Buffer detector(detector_floats(), executor);
  trace(volume, Buffer(packed_floats(), executor).data(), detector.data(), executor);
  const int64_t rays = cone_.plane.rays();
  executor.for_each(cone_.axial.rows, [&](int row) {
    if (row < rows_.first || row >= rows_.first + rows_.count) {
      std::fill_n(projections + row * rays, rays, 0.f);
    }
  });
  executor.for_each(cone_.plane.views(), [&](int view) {
    float* columns = detector.data() + view * view_floats();
    scale(view, 1, columns);
    kernels_.transpose(columns, rays_.row_stride,
                       projections + rows_.first * rays + int64_t{view} * rays_.cells, rays,
                       rays_.cells, rows_.count, false);
  });
}

void ConeProjector::backproject(const float* projections, float* volume,
                                const Executor& executor) const {
  const Buffer detector(detector_floats(), executor);
  executor.for_each(cone_.plane.views(), [&](int view) {
    gather(projections, view, 1, detector.data() + view * view_floats());
  });
  trace_back(detector.data(), volume, executor);
}

}  // namespace ihqsp::cpu
