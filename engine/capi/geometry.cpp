#include "capi/geometry.hpp"

#include <array>
#include <cmath>
#include <numeric>

namespace ihqsp::capi {
namespace {

// The distances from the axis of the rays at the detector's two edges, with their signs.
std::array<double, 2> edge_distances_mm(const Geometry& geometry) {
  const auto distance_mm = [&](double cell) {
    if (geometry.beam == Beam::parallel) return (cell - geometry.axis_cell()) * geometry.cell_mm;
    return geometry.source_to_center_mm * std::sin(geometry.fan_angle_rad(cell));
  };
  return {distance_mm(-0.5), distance_mm(geometry.cells - 0.5)};
}

double reach_mm(const Geometry& geometry) {
  const auto [first_mm, last_mm] = edge_distances_mm(geometry);
  return std::max(std::abs(first_mm), std::abs(last_mm));
}

// The indices that a range covers, once its distances from `from` grow by either of two scales.
Range covered(Range range, double from, double to, double one_scale, double other_scale) {
  const double low = range.start - 0.5 - from, high = range.stop - 0.5 - from;
  const auto [least, most] =
      std::minmax({low * one_scale, low * other_scale, high * one_scale, high * other_scale});
  const auto index = [](double place) { return int(std::clamp(place, -1e8, 1e8)); };
  return {index(std::floor(to + least + 0.5 + 1e-6)), index(std::ceil(to + most + 0.5 - 1e-6))};
}

// Rows for each slice, nearest to the source and farthest from it.
std::array<double, 2> scales(const Attributes& cone, double radius_mm) {
  const double source_mm = cone.real("source_to_center_mm");
  const double on_axis =
      cone.real("slice_mm") * cone.real("source_to_detector_mm") / source_mm / cone.real("row_mm");
  return {on_axis / (1 - radius_mm / source_mm), on_axis / (1 + radius_mm / source_mm)};
}

}  // namespace

std::string Attributes::operator_for(const std::string& job) const {
  if (!is_cone()) return job;
  const std::string family = has("view_vectors") ? "Orbit" : has("heights_mm") ? "Helix" : "Cone";
  return job != "Fbp" ? family + job : is_circle() ? "Fdk" : family + "Fdk";
}

Attributes Attributes::in_plane() const {
  Attributes plane;
  for (const AttributeSpec& spec : find_op("Project").attributes) {
    plane.values[spec.name] = values.at(spec.name);
  }
  return plane;
}

Attributes Attributes::with_views(std::span<const int> kept) const {
  Attributes part = *this;
  for (const char* name : {"angles_deg", "heights_mm", "view_vectors"}) {
    if (!has(name)) continue;
    const std::vector<float>& all = values.at(name);
    const int each = int(all.size()) / views();
    std::vector<float>& own = part.values[name] = {};
    for (const int view : kept) {
      own.insert(own.end(), all.begin() + view * each, all.begin() + (view + 1) * each);
    }
  }
  return part;
}

Attributes Attributes::with_rows(Range rows) const {
  Attributes part = *this;
  part.set("detector_rows", rows.size());
  part.set("center_offset_rows", orbit_row() - (rows.start + rows.stop - 1) / 2.0);
  return part;
}

Attributes Attributes::with_slices(Range slices) const {
  Attributes part = *this;
  part.set("image_slices", slices.size());
  part.set("center_offset_slices", orbit_slice() - (slices.start + slices.stop - 1) / 2.0);
  return part;
}

Attributes Attributes::coarser(int factor) const {
  Attributes coarse = *this;
  const auto bin = [&](const char* count, const char* pitch, const char* offset, size_t step) {
    const int own = std::min(factor, int(integer(count))), bins = int(integer(count)) / own;
    const double moved = (bins * own - real(count)) / 2.0;  // the middle, in pixels
    coarse.set(count, bins);
    coarse.set(pitch, real(pitch) * double(own));
    coarse.set(offset, (real(offset) - moved) / own);
    if (!has("view_vectors")) return;
    std::vector<float>& vectors = coarse.values["view_vectors"];
    for (size_t view = 0; view < vectors.size(); view += 12) {
      for (size_t at = view; at < view + 3; ++at) {
        vectors[at + 3] += float(moved * vectors[at + step]);
        vectors[at + step] *= float(own);
      }
    }
  };
  const auto grow = [&](const char* count, const char* pitch) {
    coarse.set(count, std::max(int(integer(count)) / factor, 1));
    coarse.set(pitch, double(real(pitch)) * real(count) / coarse.real(count));
  };
  bin("detector_cells", "cell_mm", "center_offset_cells", 6);
  grow("image_size", "pixel_mm");
  if (is_cone()) {
    bin("detector_rows", "row_mm", "center_offset_rows", 9);
    grow("image_slices", "slice_mm");
    coarse.set("center_offset_slices",
               real("center_offset_slices") * real("slice_mm") / coarse.real("slice_mm"));
  }
  return coarse;
}

Range Attributes::rows_through(Range slices, double radius_mm) const {
  const auto [near_scale, far_scale] = scales(*this, radius_mm);
  return covered(slices, orbit_slice(), orbit_row(), near_scale, far_scale)
      .within({0, int(integer("detector_rows"))});
}

Range Attributes::slices_met(Range rows, double radius_mm) const {
  const auto [near_scale, far_scale] = scales(*this, radius_mm);
  return covered(rows, orbit_row(), orbit_slice(), 1 / near_scale, 1 / far_scale);
}

double seen_radius_mm(const Geometry& geometry) {
  return std::min(reach_mm(geometry), geometry.image_size * geometry.pixel_mm / std::sqrt(2.0));
}

std::vector<double> direction_gaps_rad(const Geometry& geometry, double distance_mm) {
  const auto [first_mm, last_mm] = edge_distances_mm(geometry);
  const double fan_rad = geometry.beam == Beam::parallel
                             ? 0
                             : std::asin(std::min(distance_mm / geometry.source_to_center_mm, 1.0));
  std::vector<double> normals;
  for (const auto& [side_mm, turn] :
       {std::pair(distance_mm, -fan_rad), {-distance_mm, kPi + fan_rad}}) {
    if (side_mm < first_mm || side_mm > last_mm) continue;
    for (const double angle : geometry.angles_rad) {
      normals.push_back(std::remainder(angle + turn, 2 * kPi));
    }
  }
  if (normals.empty()) return {2 * kPi};
  std::ranges::sort(normals);
  const double around = normals.front() + 2 * kPi - normals.back();
  std::adjacent_difference(normals.begin(), normals.end(), normals.begin());
  normals.front() = around;
  return normals;
}

double log_gap_ratio(const Geometry& geometry) {
  constexpr int kCircles = 16;
  const double radius_mm =
      std::min(geometry.image_size * geometry.pixel_mm / 2, reach_mm(geometry));
  double total = 0;
  for (int circle = 0; circle < kCircles; ++circle) {
    const auto gaps = direction_gaps_rad(geometry, (0.05 + 0.05 * circle) * radius_mm);
    const double typical =
        std::inner_product(gaps.begin(), gaps.end(), gaps.begin(), 0.0) / 2 / kPi;
    total += std::log(typical * geometry.views() / kPi);
  }
  return total / kCircles;
}

}  // namespace ihqsp::capi
