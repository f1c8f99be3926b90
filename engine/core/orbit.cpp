#include "core/orbit.hpp"

#include <algorithm>
#include <cmath>

#include "core/require.hpp"

namespace ihqsp {
namespace {

constexpr double kLeastPart = 1e-3;
constexpr double kLeastLevelCosine = 0.7;  // beyond it, filtering along the cells is wrong anyway

struct Vector {
  double x, y, z;

  Vector operator+(Vector other) const { return {x + other.x, y + other.y, z + other.z}; }
  Vector operator-(Vector other) const { return *this + other * -1; }
  Vector operator*(double factor) const { return {x * factor, y * factor, z * factor}; }
};

double dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
double length(Vector a) { return std::sqrt(dot(a, a)); }
Vector unit(Vector a) { return a * (1 / std::max(length(a), 1e-300)); }
Vector cross(Vector a, Vector b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}
void put(float* target, Vector a) {
  target[0] = static_cast<float>(a.x), target[1] = static_cast<float>(a.y);
  target[2] = static_cast<float>(a.z);
}

// In mm from the grid's middle, with the detector moved along the rays to pass through there.
struct Pose {
  Vector point, per_cell, per_row;
  Vector heading;  // from the source to `point`, or a parallel beam's direction
};

bool is_parallel(const ConeGeometry& cone) { return cone.plane.beam == Beam::parallel; }

Pose pose_of(const ConeGeometry& cone, int view) {
  const auto& [plane, axial, orbit] = cone;
  Vector source, middle, per_cell, per_row;
  if (orbit.vectors.empty()) {
    const double angle = plane.angles_rad[view];
    const Vector across = {std::cos(angle), std::sin(angle), 0}, ahead = {-across.y, across.x, 0};
    source = ahead * -plane.source_to_center_mm + Vector{0, 0, orbit.heights_mm[view]};
    per_cell = across * plane.cell_mm, per_row = {0, 0, axial.row_mm};
    middle = source + ahead * plane.source_to_detector_mm - per_cell * plane.center_offset_cells -
             per_row * axial.center_offset_rows;
  } else {
    const float* at = &orbit.vectors[size_t{12} * view];
    for (Vector* one : {&source, &middle, &per_cell, &per_row}) {
      *one = {at[0], at[1], at[2]}, at += 3;
    }
  }
  const Vector origin = {0, 0, axial.center_offset_slices * axial.slice_mm};
  const Vector normal = cross(per_cell, per_row);
  if (is_parallel(cone)) {
    middle = middle + origin;
    return {middle - source * (dot(middle, normal) / dot(source, normal)), per_cell, per_row,
            unit(source) * plane.pixel_mm};
  }
  const Vector heading = middle - source;
  source = source + origin;
  const double scale = -dot(source, normal) / dot(heading, normal);
  require(scale > 0, "the grid is not in front of the source in view " + std::to_string(view));
  return {source + heading * scale, per_cell * scale, per_row * scale, heading * scale};
}

Pose in_voxels(const ConeGeometry& cone, const Pose& pose) {
  const auto scaled = [&](Vector a) {
    return Vector{a.x / cone.plane.pixel_mm, -a.y / cone.plane.pixel_mm, a.z / cone.axial.slice_mm};
  };
  return {scaled(pose.point), scaled(pose.per_cell), scaled(pose.per_row), scaled(pose.heading)};
}

ViewMatrix matrix_of(const Pose& pose, bool parallel) {
  const double volume = dot(cross(pose.per_cell, pose.per_row), pose.heading);
  const auto form = [&](float* target, Vector a, Vector b, double gain, double constant) {
    const Vector dual = cross(a, b) * (gain / volume);
    put(target, dual);
    target[3] = static_cast<float>(constant - dot(dual, pose.point));
  };
  ViewMatrix matrix;
  form(matrix.cell, pose.per_row, pose.heading, 1, 0);
  form(matrix.row, pose.heading, pose.per_cell, 1, 0);
  form(matrix.depth, pose.per_cell, pose.per_row, !parallel, 1);
  return matrix;
}

// The speed of the source across each ray, over the detector's distance and pitch.
ViewGain gain_of(const ConeGeometry& cone, int view) {
  const Pose pose = pose_of(cone, view);
  const Vector axis = unit({cone.orbit.axis[0], cone.orbit.axis[1], cone.orbit.axis[2]});
  const Geometry& plane = cone.plane;
  Vector along = unit(pose.heading), per_cell = pose.per_cell;
  Vector travel = cross(axis, along);
  double gain = plane.cell_mm;
  if (is_parallel(cone)) {
    per_cell = per_cell - along * dot(along, per_cell);
  } else {
    Vector normal = unit(cross(per_cell, pose.per_row));
    normal = normal * (dot(normal, along) < 0 ? -1 : 1);
    travel = cross(axis, pose.point - pose.heading);
    gain *= plane.source_to_center_mm / plane.source_to_detector_mm / dot(normal, pose.heading);
    along = unit(normal - unit(travel) * dot(normal, unit(travel)));
  }
  const double rise = dot(unit(per_cell), cross(along, unit(travel)));
  gain *= length(travel) / length(per_cell) /
          std::sqrt(std::max(1 - rise * rise, kLeastLevelCosine * kLeastLevelCosine));
  ViewGain found;
  put(found.along,
      Vector{along.x, -along.y, along.z * cone.axial.slice_mm / plane.pixel_mm} * gain);
  return found;
}

// Sectors are one usual step apart, and each view has a part in the two that are nearest.
std::vector<SectorEntry> sector_entries(const std::vector<double>& angles,
                                        const std::vector<double>& shares) {
  const int views = static_cast<int>(angles.size());
  std::vector<double> steps(std::max(views - 1, 1), kPi);
  for (int view = 1; view < views; ++view) {
    steps[view - 1] = std::abs(std::remainder(angles[view] - angles[view - 1], 2 * kPi));
  }
  std::ranges::sort(steps);
  // A little under a half, so that rounding does not decide for round steps.
  const int count =
      static_cast<int>(2 * kPi / std::max(steps[steps.size() / 2], 2 * kPi / kMaxViews) + 0.47);
  std::vector<std::vector<SectorEntry>> sectors(count);
  for (int view = 0; view < views; ++view) {
    const double turns = (angles[view] - angles[0]) / (2 * kPi);
    const double place = (turns - std::floor(turns)) * count;
    for (const int sector : {static_cast<int>(place), static_cast<int>(place) + 1}) {
      const double part = 1 - std::abs(place - sector);
      if (part > kLeastPart) sectors[sector % count].push_back({view, float(part), -1});
    }
  }
  std::vector<SectorEntry> entries;
  for (const auto& sector : sectors) {
    double share = 0;
    for (const SectorEntry& entry : sector) share += entry.part * shares[entry.view];
    entries.insert(entries.end(), sector.begin(), sector.end());
    if (!sector.empty()) entries.back().sector_share = static_cast<float>(share);
  }
  return entries;
}

}  // namespace

OrbitTables::OrbitTables(const ConeGeometry& cone)
    : aspect(static_cast<float>(cone.axial.slice_mm / cone.plane.pixel_mm)) {
  for (int view = 0; view < cone.plane.views(); ++view) {
    const Pose pose = in_voxels(cone, pose_of(cone, view));
    ViewRays& own = rays.emplace_back();
    put(own.point, pose.point), put(own.per_cell, pose.per_cell), put(own.per_row, pose.per_row);
    put(own.heading, unit(pose.heading));
    own.spread = is_parallel(cone) ? 0 : static_cast<float>(1 / length(pose.heading));
    matrices.push_back(matrix_of(pose, is_parallel(cone)));
  }
}

OrbitFdkTables::OrbitFdkTables(const ConeGeometry& cone, Window window)
    : OrbitTables(cone), plane(cone.plane, window) {
  const RayShares shares(cone.plane);
  plane.weights.assign(shares.of_line.begin(), shares.of_line.end());
  entries = sector_entries(cone.plane.angles_rad, shares.of_turn);
  for (int view = 0; view < cone.plane.views(); ++view) gains.push_back(gain_of(cone, view));
}

void validate_vectors(const ConeGeometry& cone) {
  require(cone.orbit.vectors.size() == size_t{12} * cone.plane.views(),
          "view_vectors must have 12 numbers for each angle");
  require(
      cone.orbit.axis.size() == 3 &&
          std::abs(length({cone.orbit.axis[0], cone.orbit.axis[1], cone.orbit.axis[2]}) - 1) < 1e-3,
      "orbit_axis must be a unit vector");
  // Interpolation reaches one voxel past the outer ones.
  const double across = (cone.plane.image_size + 1) / 2.0, up = (cone.axial.slices + 1) / 2.0;
  for (int view = 0; view < cone.plane.views(); ++view) {
    const Pose pose = in_voxels(cone, pose_of(cone, view));
    const std::string where = " in view " + std::to_string(view);
    const double shortest = std::min(length(pose.per_cell), length(pose.per_row));
    const double volume = dot(cross(unit(pose.per_cell), unit(pose.per_row)), unit(pose.heading));
    require(std::abs(volume) > 1e-3 && shortest > 1e-5 &&
                length(pose.point) + length(pose.per_cell) + length(pose.per_row) < 1e7,
            "view_vectors are not finite, or are degenerate," + where);
    const ViewMatrix matrix = matrix_of(pose, is_parallel(cone));
    const float* depth = matrix.depth;
    require((std::abs(depth[0]) + std::abs(depth[1])) * across + std::abs(depth[2]) * up < depth[3],
            "the grid is not in front of the source" + where);
  }
}

}  // namespace ihqsp
