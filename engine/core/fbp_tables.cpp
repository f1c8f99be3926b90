#include "core/fbp_tables.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

namespace ihqsp {
namespace {

double wrap(double angle, double period) { return angle - period * std::floor(angle / period); }

double smooth_step(double t) { return std::pow(std::sin(std::clamp(t, 0.0, 1.0) * kPi / 2), 2); }

// The part of a circle that the views cover, and the share of it that each view stands for.
struct Arc {
  Arc(const std::vector<double>& angles, double period) : shares(angles.size()) {
    const size_t count = angles.size();
    std::vector<size_t> order(count);
    std::iota(order.begin(), order.end(), size_t{0});
    std::ranges::stable_sort(order, {}, [&](size_t view) { return wrap(angles[view], period); });
    const auto sorted = [&](size_t rank) { return wrap(angles[order[rank % count]], period); };
    std::vector<double> gaps(count);
    for (size_t rank = 0; rank < count; ++rank) {
      gaps[rank] = sorted(rank + 1) - sorted(rank) + (rank + 1 == count ? period : 0);
    }
    const auto widest = static_cast<size_t>(std::ranges::max_element(gaps) - gaps.begin());
    const double widest_gap = std::exchange(gaps[widest], 0.0);
    // A gap that dwarfs all others is where a short scan ends; a lesser one is uneven sampling.
    const double next_widest_gap = std::ranges::max(gaps);
    closed = count == 1 || widest_gap < std::max(2.5 * next_widest_gap, period / 24);
    gaps[widest] = closed ? widest_gap : (period - widest_gap) / static_cast<double>(count - 1);
    start = sorted(widest + 1) - gaps[widest] / 2;
    length = period - widest_gap + gaps[widest];
    for (size_t rank = 0; rank < count; ++rank) {
      shares[order[rank]] = (gaps[rank] + gaps[(rank + count - 1) % count]) / 2;
    }
  }

  // 1 well inside the arc, falling smoothly to 0 at its ends.
  double coverage(double angle) const {
    if (closed) return 1;
    const double along = wrap(angle - start, 2 * kPi);
    const double inside = std::min(along, length - along);
    return inside <= 0 ? 0 : smooth_step(inside / (kPi / 6)) + 1e-12;
  }

  bool closed;
  double start;
  double length;
  std::vector<double> shares;
};

// The same across the detector. With the axis far off centre, the longer side is seen only once.
double detector_coverage(const Geometry& geometry, double cell) {
  const double inside = std::min(cell + 0.5, geometry.cells - 0.5 - cell);
  if (inside <= 0) return 0;
  const double offset = std::abs(geometry.center_offset_cells);
  const double taper = std::max(std::min(2 * offset, geometry.cells / 2.0 - offset), 0.5);
  return smooth_step(inside / taper) + 1e-12;
}

std::vector<float> ray_weights(const Geometry& geometry) {
  const RayShares shares(geometry);
  std::vector<float> weights(shares.of_line.size());
  for (int cell = 0; cell < geometry.cells; ++cell) {
    const double obliquity = std::cos(geometry.fan_angle_rad(cell));
    for (int view = 0; view < geometry.views(); ++view) {
      const int64_t ray = int64_t{view} * geometry.cells + cell;
      weights[ray] = static_cast<float>(shares.of_turn[view] * shares.of_line[ray] * obliquity);
    }
  }
  return weights;
}

// The band-limited ramp for a unit pitch. On an arc, distances are chords and not angles.
double ramp_tap(int lag, double cell_rad) {
  if (lag == 0) return 0.25;
  if (lag % 2 == 0) return 0;
  if (cell_rad == 0) return -1 / std::pow(kPi * lag, 2);
  const double angle = std::min(std::abs(lag) * cell_rad, 0.95 * kPi);
  return -std::pow(cell_rad / (kPi * std::sin(angle)), 2);
}

}  // namespace

RayShares::RayShares(const Geometry& geometry) : of_line(static_cast<size_t>(geometry.rays()), 1) {
  const Arc arc(geometry.angles_rad, 2 * kPi);
  // Opposite parallel views are one view, so a half turn closes the circle.
  const bool folded = geometry.beam == Beam::parallel && !arc.closed;
  of_turn = folded ? Arc(geometry.angles_rad, kPi).shares : arc.shares;
  for (int cell = 0; cell < geometry.cells && !folded; ++cell) {
    const double fan_angle = geometry.fan_angle_rad(cell);
    const double own_cell = detector_coverage(geometry, cell);
    const double opposite_cell = detector_coverage(geometry, 2 * geometry.axis_cell() - cell);
    for (int view = 0; view < geometry.views(); ++view) {
      const double angle = geometry.angles_rad[view];
      const double own = own_cell * std::max(arc.coverage(angle), 1e-12);
      of_line[int64_t{view} * geometry.cells + cell] =
          own / (own + opposite_cell * arc.coverage(angle + kPi - 2 * fan_angle));
    }
  }
}

FbpTables::FbpTables(const Geometry& geometry, Window window) : weights(ray_weights(geometry)) {
  const bool fan = geometry.beam != Beam::parallel, curved = geometry.beam == Beam::fan_curved;
  const double cell_rad = fan ? geometry.cell_mm / geometry.source_to_detector_mm : 0;
  const double pitch_mm = fan ? cell_rad * geometry.source_to_center_mm : geometry.cell_mm;
  const double corner_mm = geometry.image_size * geometry.pixel_mm / std::numbers::sqrt2;
  const double corner_rad = fan ? std::asin(corner_mm / geometry.source_to_center_mm) : 0;
  const double reach_cells =
      fan ? (curved ? corner_rad : std::tan(corner_rad)) / cell_rad : corner_mm / pitch_mm;
  const double beyond = reach_cells + std::abs(geometry.center_offset_cells) - geometry.cells / 2.0;
  margin = static_cast<int>(std::clamp(beyond + 2, 1.0, 2.0 * geometry.cells));
  width = geometry.cells + 2 * margin;
  origin = static_cast<float>(geometry.axis_cell() + margin);
  scale = static_cast<float>(curved ? 1 / cell_rad : geometry.pixel_mm / pitch_mm);
  inverse_distance = fan ? static_cast<float>(geometry.pixel_mm / geometry.source_to_center_mm) : 0;

  const auto tap = [&](int lag) { return ramp_tap(lag, curved ? cell_rad : 0) / pitch_mm; };
  for (int index = 0; index < width + geometry.cells - 1; ++index) {
    const int lag = index - (geometry.cells - 1) - margin;
    const double hann = (tap(lag - 1) + 2 * tap(lag) + tap(lag + 1)) / 4;
    filter.push_back(static_cast<float>(window == Window::hann ? hann : tap(lag)));
  }
  const int reach = geometry.cells + margin;
  for (int lag = -reach; lag <= reach; ++lag) ramp.push_back(static_cast<float>(tap(lag)));
  for (const double angle : geometry.angles_rad) {
    cosines.push_back(static_cast<float>(std::cos(angle)));
    sines.push_back(static_cast<float>(std::sin(angle)));
  }
}

}  // namespace ihqsp
