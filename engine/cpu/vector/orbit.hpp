// The inner loops of any orbit; core/orbit.hpp has the formulas.
// A tile of a few planes stays in the cache for all its views. It holds the four numbers of the
// bilinear function between each 2 x 2 voxels, so one load serves a sample.
#pragma once

#include "cpu/orbit/kernels.hpp"
#include "cpu/vector/shuffles.hpp"

namespace ihqsp::cpu {
namespace {

using Quad = VectorOf<float, 4>::type;

template <typename Half, int... kLane>
[[gnu::always_inline]] inline auto joined(Half low, Half high,
                                          std::integer_sequence<int, kLane...>) {
  return __builtin_shufflevector(low, high, kLane...);
}

// The quads at every fourth offset, side by side.
template <int kLanes = kWidth>
[[gnu::always_inline]] inline auto load_quads(const float* quads, const uint32_t* offsets) {
  if constexpr (kLanes == 4) {
    return load<Quad>(quads + *offsets);
  } else {
    return joined(load_quads<kLanes / 2>(quads, offsets),
                  load_quads<kLanes / 2>(quads, offsets + kLanes / 2),
                  std::make_integer_sequence<int, kLanes>{});
  }
}

template <int kLane = 0>
[[gnu::always_inline]] inline void add_quads(float* quads, const uint32_t* offsets, Floats values) {
  float* quad = quads + offsets[kLane];
  store(quad, load<Quad>(quad) +
                  __builtin_shufflevector(values, values, kLane, kLane + 1, kLane + 2, kLane + 3));
  if constexpr (kLane + 4 < kWidth) add_quads<kLane + 4>(quads, offsets, values);
}

template <bool kForward>
class OrbitTracer {
 public:
  OrbitTracer(const OrbitTile& tile, const OrbitPatch& patch)
      : tile_(tile), patch_(patch), plane_floats_(4 * tile.count[1] * tile.count[2]) {
    for (int i = 0; i < 3; ++i) {
      const int axis = tile.axes[i];
      point_[i] = patch.rays->point[axis] + tile.middle[i];
      per_cell_[i] = patch.rays->per_cell[axis], per_row_[i] = patch.rays->per_row[axis];
      heading_[i] = patch.rays->heading[axis];
      preference_[i] = axis_preference(axis);
      centre_[i] = static_cast<float>(tile.first[i]) + static_cast<float>(tile.count[i] - 1) / 2;
      half_[i] = static_cast<float>(tile.count[i]) / 2;
    }
  }

  // Each vector of rays is planned while the one before it is traced, so no load awaits a store.
  void run() const {
    Samples samples[2];
    int count = 0;
    for (int row = patch_.row_begin; row < patch_.row_end; ++row) {
      for (int cell = patch_.cell_begin; cell < patch_.cell_end; cell += kWidth) {
        if (plan(row, cell, samples[count & 1]) && count++) trace(samples[count & 1]);
      }
    }
    if (count) trace(samples[~count & 1]);
  }

 private:
  struct Samples {
    alignas(Floats) uint32_t offsets[kOrbitTilePlanes][kWidth];
    Floats fractions[kOrbitTilePlanes][2];
    float* detector;
  };

  // Returns false if no ray has a sample in the tile. Places are those in the whole grid, so that
  // neighbouring tiles agree on who has each sample.
  [[gnu::always_inline]] bool plan(int row, int cell, Samples& samples) const {
    const Floats cells = lane_numbers() + (static_cast<float>(cell) - patch_.middle_cell);
    const float height = static_cast<float>(row) - patch_.middle_row;
    Floats point[3], direction[3], size[3];
    for (int i = 0; i < 3; ++i) {
      const Floats offset = multiply_add(cells, splat(per_cell_[i]), splat(height * per_row_[i]));
      point[i] = point_[i] + offset;
      direction[i] = multiply_add(offset, splat(patch_.rays->spread), splat(heading_[i]));
      size[i] = magnitude(direction[i]) * preference_[i];
    }
    Ints own = (tile_.axes[0] < tile_.axes[1] ? size[0] >= size[1] : size[0] > size[1]) &
               (tile_.axes[0] < tile_.axes[2] ? size[0] >= size[2] : size[0] > size[2]);
    if (!lane_bits(own)) return false;
    const Floats inverse = own ? 1 / direction[0] : Floats{};
    Floats slopes[2], starts[2];
    for (int i = 0; i < 2; ++i) {
      slopes[i] = direction[i + 1] * inverse;
      starts[i] =
          multiply_add(slopes[i], static_cast<float>(tile_.first[0]) - point[0], point[i + 1]);
      own &= magnitude(starts[i] + slopes[i] * half_[0] - centre_[i + 1]) <
             magnitude(slopes[i]) * half_[0] + (half_[i + 1] + 1);
    }
    if (!lane_bits(own)) return false;
    for (Floats& start : starts) start = own ? start : splat(-1e6f);
    samples.detector = patch_.detector + int64_t{row} * patch_.cell_stride + cell;

    const Floats spare = 4 * lane_numbers() + static_cast<float>(tile_.count[0] * plane_floats_);
    const Floats line_floats = splat(static_cast<float>(4 * tile_.count[1]));
    Floats first = splat(static_cast<float>(-4 * tile_.first[1])), planes = {};
    for (int plane = 0; plane < tile_.count[0]; ++plane) {
      Floats whole[2];
      for (int i = 0; i < 2; ++i) {
        const Floats place = multiply_add(slopes[i], planes, starts[i]);
        whole[i] = round_down(place);
        samples.fractions[plane][i] = place - whole[i];
      }
      const Ints inside = (magnitude(whole[0] - centre_[1]) < half_[1]) &
                          (magnitude(whole[1] - centre_[2]) < half_[2]);
      const Floats offset = multiply_add(whole[1] - static_cast<float>(tile_.first[2]), line_floats,
                                         multiply_add(whole[0], splat(4), first));
      store(samples.offsets[plane], truncate(inside ? offset : spare));
      first += static_cast<float>(plane_floats_), planes += 1;
    }
    return true;
  }

  [[gnu::noinline]] void trace(const Samples& samples) const {
    float* const quads = tile_.quads;
    Floats rays = load(samples.detector);
    for (int plane = 0, planes = tile_.count[0]; plane < planes; ++plane) {
      const uint32_t* offsets = samples.offsets[plane];
      const auto [across, up] = samples.fractions[plane];
      if constexpr (kForward) {
        Floats terms[4] = {load_quads(quads, offsets), load_quads(quads, offsets + 1),
                           load_quads(quads, offsets + 2), load_quads(quads, offsets + 3)};
        interleave<4>(terms);
        rays += (terms[0] + across * terms[1]) + up * (terms[2] + across * terms[3]);
      } else {
        Floats terms[4] = {rays, rays * across, rays * up, rays * across * up};
        interleave<4>(terms);
#pragma GCC unroll 4
        for (int i = 0; i < 4; ++i) add_quads(quads, offsets + i, terms[i]);
      }
    }
    if constexpr (kForward) store(samples.detector, rays);
  }

  const OrbitTile tile_;
  const OrbitPatch patch_;
  const int plane_floats_;
  float point_[3], per_cell_[3], per_row_[3], heading_[3], preference_[3], centre_[3], half_[3];
};

template <bool kForward>
inline void trace_patch(const OrbitTile& tile, const OrbitPatch& patch) {
  OrbitTracer<kForward>(tile, patch).run();
}

// A slice of the tile is planned before any of it is read, so that the long latencies overlap.
inline void add_orbit_view(const OrbitFdkTile& given) {
  const OrbitFdkTile tile = given;
  const ViewMatrix matrix = *tile.matrix;
  const float rows = static_cast<float>(tile.detector_rows), width = static_cast<float>(tile.width);
  const float per_half_height = 1 / larger(rows / 2, 1.f);
  struct {
    alignas(Floats) int32_t offsets[kWidth];
    Floats gain, up, across;
    float* values;
  } sights[kOrbitFdkRows * kOrbitFdkColumns / kWidth];
  for (int slice = 0, index = 0; slice < tile.slices; ++slice) {
    auto* sight = sights;
    for (int line = 0; line < tile.rows; ++line) {
      const float y = tile.first[1] + float(line), z = tile.first[2] + float(slice);
      for (int first = 0; first < kOrbitFdkColumns; first += kWidth, index += kWidth) {
        const Floats x = lane_numbers() + (tile.first[0] + static_cast<float>(first));
        const auto at = [&](const float* form) {
          return form[0] * x + (form[1] * y + form[2] * z + form[3]);
        };
        // Lanes past the grid's edge may lie behind the source.
        const Floats inverse = 1 / at_least(at(matrix.depth), splat(1e-6f));
        const Floats from_middle = at(matrix.row) * inverse;
        const Floats height = magnitude(from_middle) * per_half_height;
        const Ints is_near = height < kFarthestRow;
        if (!lane_bits(is_near)) continue;
        const Floats trust = is_near ? row_trust(height) * tile.part : Floats{};
        store(tile.trusts + index, load(tile.trusts + index) + trust);
        store(tile.seen + index,
              at_least(load(tile.seen + index), (1 + rows / 2) - magnitude(from_middle)));
        const Floats row = clamp(from_middle + (rows - 1) / 2, Floats{}, splat(rows - 1));
        const Floats column =
            clamp(at(matrix.cell) * inverse + (width + 1) / 2, Floats{}, splat(width + 1));
        const Ints below = truncate(row), left = truncate(column);
        store(sight->offsets, left * tile.stride + below);
        sight->up = row - to_floats(below), sight->across = column - to_floats(left);
        sight->gain = trust * inverse * inverse;
        sight++->values = tile.values + index;
      }
    }
    for (const auto* one = sights; one < sight; ++one) {
      const auto in_column = [&](const float* filtered) {
        const auto [low, high] = load_neighbours(filtered, one->offsets);
        return low + one->up * (high - low);
      };
      const Floats first = in_column(tile.filtered),
                   second = in_column(tile.filtered + tile.stride);
      store(one->values, load(one->values) + one->gain * (first + one->across * (second - first)));
    }
  }
}

}  // namespace
}  // namespace ihqsp::cpu
