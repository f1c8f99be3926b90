// How the CPU divides a cone beam along its axis.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "core/cone.hpp"
#include "cpu/cone/kernels.hpp"

namespace ihqsp::cpu {

constexpr int parts_of(int count, int part) { return (count + part - 1) / part; }
constexpr int round_up(int count, int unit) { return parts_of(count, unit) * unit; }

// Blocks of about equal size. The first is the deepest.
inline std::vector<SliceBlock> slice_blocks(const Axial& axial, int width,
                                            int deepest = kMaxBlockSlices) {
  const int most = round_up(parts_of(axial.slices, parts_of(axial.slices, deepest)), width);
  std::vector<SliceBlock> blocks;
  for (int first = 0; first < axial.slices; first += most) {
    const int count = std::min(most, axial.slices - first);
    blocks.push_back({first, count, round_up(count, width), first - 0.5 - axial.orbit_slice()});
  }
  return blocks;
}

struct RowRange {
  int first;
  int count;
};

// Over the source's distance. The middle of a pair of lines can lie two pixels outside the image.
inline double outer_radius(const Geometry& plane) {
  return (plane.image_size / std::numbers::sqrt2 + 2) * plane.pixel_mm / plane.source_to_center_mm;
}

// The rows on which the volume can fall, with one to spare each way. Never empty.
inline RowRange rows_in_use(const ConeGeometry& cone) {
  const double radius = outer_radius(cone.plane);
  const double least = cone.rows_per_slice() / (1 + radius);
  const double most = cone.rows_per_slice() / std::max(1 - radius, 1e-9);
  double bottom = -0.5 - cone.axial.orbit_slice(), top = bottom + cone.axial.slices;
  if (const auto lifts = cone.lifts(); !lifts.empty()) {
    bottom -= std::ranges::max(lifts), top -= std::ranges::min(lifts);
  }
  const auto row = [&](double height) {
    return static_cast<int>(
        std::clamp(cone.axial.orbit_row() + height, 0.0, cone.axial.rows - 1.0));
  };
  const int first = row(std::min(bottom * least, bottom * most) - 1);
  return {first, row(std::max(top * least, top * most) + 2) + 1 - first};
}

}  // namespace ihqsp::cpu
