#include "cpu/symmetry.hpp"

#include <algorithm>
#include <cmath>
#include <map>

namespace ihqsp::cpu {
namespace {

constexpr double kSameAngleRad = 1.2e-6;  // angles arrive as float32 degrees

class ViewFinder {
 public:
  explicit ViewFinder(const Geometry& geometry) {
    for (int view = 0; view < geometry.views(); ++view) {
      views_.emplace(wrap(geometry.angles_rad[view]), view);
    }
  }

  int view_at(double angle) const {
    const auto found = views_.lower_bound(wrap(angle) - kSameAngleRad);
    return found != views_.end() && found->first <= wrap(angle) + kSameAngleRad ? found->second
                                                                                : -1;
  }

 private:
  // The seam is at an angle that no evenly spaced scan has.
  static double wrap(double angle) { return std::remainder(angle - 1, 2 * kPi); }
  std::map<double, int> views_;
};

// Where a symmetry takes a view. A parallel beam may find it in the opposite view, reversed.
struct ViewImage {
  int view;
  bool reversed;
};

RayOrbits orbits_under(const Geometry& geometry, const ViewFinder& finder,
                       const std::vector<Symmetry>& symmetries) {
  const double twice_axis = 2 * geometry.axis_cell();
  const bool reversible = twice_axis == std::round(twice_axis);
  const int cells = geometry.cells;
  std::vector<double> fan_angles(cells);
  for (int cell = 0; cell < cells; ++cell) fan_angles[cell] = geometry.fan_angle_rad(cell);

  RayOrbits orbits{symmetries, {}};
  std::vector<char> taken(static_cast<size_t>(geometry.rays()));
  const auto take = [&](ViewImage image, int cell) -> int32_t {
    if (image.reversed) cell = reversible ? static_cast<int>(twice_axis) - cell : -1;
    if (image.view < 0 || cell < 0 || cell >= cells) return -1;
    const int32_t ray = image.view * cells + cell;
    if (taken[ray]) return -1;
    taken[ray] = 1;
    return ray;
  };
  // With all four turns, orbits can start at upright rays, so that one layout of the image serves.
  const bool turns_freely = symmetries.size() >= 4 && symmetries[1].quarter_turns == 1;
  // With a mirror, they can start at rays of positive slope, so that one set of tables serves.
  const bool mirrors = symmetries.back().mirrored;
  for (const bool choosy : {true, false}) {
    if (choosy && !turns_freely && !mirrors) continue;
    for (int view = 0; view < geometry.views(); ++view) {
      const double angle = geometry.angles_rad[view];
      ViewImage same[8], opposite[8];
      for (size_t index = 0; index < symmetries.size(); ++index) {
        const auto [turns, mirrored] = symmetries[index];
        const double image = (mirrored ? -angle : angle) + turns * kPi / 2;
        same[index] = {index == 0 ? view : finder.view_at(image), mirrored};
        opposite[index] = {geometry.beam == Beam::parallel ? finder.view_at(image + kPi) : -1,
                           !mirrored};
      }
      for (int cell = 0; cell < cells; ++cell) {
        if (taken[view * cells + cell]) continue;
        const double heading = std::remainder(angle - fan_angles[cell], kPi);
        if (choosy && ((turns_freely && std::abs(heading) > kPi / 4) || (mirrors && heading < 0))) {
          continue;
        }
        for (size_t index = 0; index < symmetries.size(); ++index) {
          const int32_t ray = take(same[index], cell);
          orbits.rays.push_back(ray >= 0 ? ray : take(opposite[index], cell));
        }
      }
    }
  }
  return orbits;
}

// An orbit has a fixed cost, for finding its pixels, and a smaller one for each copy.
double cost(const RayOrbits& orbits) {
  const auto copies = static_cast<double>(orbits.symmetries.size());
  return static_cast<double>(orbits.rays.size()) / copies * (3 + copies);
}

}  // namespace

RayOrbits find_orbits(const Geometry& geometry) {
  constexpr Symmetry same{0, false}, left{1, false}, half{2, false}, right{3, false};
  constexpr Symmetry mirror_x{0, true}, mirror_y{2, true};
  const std::vector<std::vector<Symmetry>> candidates = {
      {same, left, half, right, mirror_x, {1, true}, mirror_y, {3, true}},
      {same, left, half, right},
      {same, half, mirror_x, mirror_y},
      {same, left, mirror_y, {3, true}},
      {same, half},
      {same, left},
      {same, mirror_x},
      {same, mirror_y},
      {same},
  };
  const ViewFinder finder(geometry);
  RayOrbits best;
  for (const auto& symmetries : candidates) {
    const auto copies = static_cast<double>(symmetries.size());
    const double least_cost = static_cast<double>(geometry.rays()) / copies * (3 + copies);
    if (!best.rays.empty() && cost(best) <= 1.05 * least_cost) break;
    RayOrbits orbits = orbits_under(geometry, finder, symmetries);
    if (best.rays.empty() || cost(orbits) < cost(best)) best = std::move(orbits);
  }
  return best;
}

}  // namespace ihqsp::cpu
