#include "cpu/ray_plan.hpp"

#include <algorithm>
#include <cmath>

namespace ihqsp::cpu {
namespace {

struct TracedRay {
  Ray ray;
  size_t orbit;
};

// Whether a ray comes within a pixel of the image between two heights above the middle row.
bool meets(double position, double slope, double low, double high, int size) {
  const double a = position + slope * low, b = position + slope * high;
  return std::max(a, b) > -1 && std::min(a, b) < size;
}

// The kernels take one of four directions at a time, and tell them by the slope as a float.
int direction(const Ray& ray) { return 2 * ray.transposed + (static_cast<float>(ray.slope) < 0); }

// Whether positions grow with the cell number, around this index of the sinogram.
bool positions_ascend(const Geometry& geometry, int index, bool transposed) {
  const double heading =
      geometry.angles_rad[index / geometry.cells] - geometry.fan_angle_rad(index % geometry.cells);
  return transposed ? std::sin(heading) < 0 : std::cos(heading) > 0;
}

std::vector<std::vector<TracedRay>> trace_runs(const Geometry& geometry, const RayOrbits& orbits) {
  const double middle = (geometry.image_size - 1) / 2.0;
  const size_t copies = orbits.symmetries.size();
  std::vector<std::vector<TracedRay>> runs;
  int previous = -2;
  for (size_t orbit = 0; orbit < orbits.rays.size() / copies; ++orbit) {
    const int index = orbits.rays[orbit * copies];
    const int view = index / geometry.cells, cell = index % geometry.cells;
    const Ray ray = trace_ray(geometry, view, cell);
    if (!meets(ray.position, ray.slope, -middle, middle, geometry.image_size)) continue;
    if (cell == 0 || index != previous + 1 || direction(ray) != direction(runs.back()[0].ray)) {
      runs.emplace_back();
    }
    runs.back().push_back({ray, orbit});
    previous = index;
  }
  for (auto& run : runs) {
    const bool ascending =
        positions_ascend(geometry, orbits.rays[run[0].orbit * copies], run[0].ray.transposed);
    if (!ascending) std::ranges::reverse(run);
  }
  std::ranges::stable_sort(runs, {}, [](const auto& run) { return direction(run[0].ray); });
  return runs;
}

// Empty unless every symmetry has one. The middle row of an odd size would be in both halves.
std::vector<int> find_half_turns(const std::vector<Symmetry>& symmetries, int size) {
  std::vector<int> others;
  for (const Symmetry one : symmetries) {
    const auto other = std::ranges::find_if(symmetries, [&](Symmetry turned) {
      return turned.mirrored == one.mirrored && turned.quarter_turns == (one.quarter_turns + 2) % 4;
    });
    if (size % 2 || other == symmetries.end()) return {};
    others.push_back(static_cast<int>(other - symmetries.begin()));
  }
  return others;
}

std::vector<StripRows> mirrored_strips(int size, bool upper_only) {
  const int half = (size + 1) / 2;
  std::vector<StripRows> strips;
  for (int top = 0; top < half; top += kStripRows) {
    const int bottom = size - top - kStripRows;
    strips.push_back({top, top, std::min(top + kStripRows, half)});
    if (!upper_only) strips.push_back({bottom, std::max(bottom, half), size - top});
  }
  return strips;
}

}  // namespace

RayPlan::RayPlan(const Geometry& geometry)
    : size(geometry.image_size), sinogram_floats(geometry.rays()) {
  const RayOrbits orbits = find_orbits(geometry);
  symmetries = orbits.symmetries;
  half_turned_copies = find_half_turns(symmetries, size);
  strips = mirrored_strips(size, is_folded());
  for (const auto& run : trace_runs(geometry, orbits)) {
    const bool transposed = run[0].ray.transposed;
    const int count = static_cast<int>(run.size());
    for (int half = 0; half <= is_folded(); ++half) {
      upright_runs += !transposed;
      runs.push_back({ray_count(), ray_count() + count, transposed});
      for (int index = 0; index < count; ++index) {
        const auto& [ray, orbit] = run[half ? count - 1 - index : index];
        positions.push_back(
            static_cast<float>((half ? size - 1 - ray.position : ray.position) + kMargin));
        slopes.push_back(static_cast<float>(ray.slope));
        steps_mm.push_back(static_cast<float>(ray.step_mm));
        for (int copy = 0; copy < copies(); ++copy) {
          targets.push_back(
              orbits.rays[orbit * copies() + (half ? half_turned_copies[copy] : copy)]);
        }
      }
    }
  }
  positions.resize(positions.size() + kTablePadding);
  slopes.resize(positions.size());

  const double middle = (size - 1) / 2.0;
  spans.resize(strips.size() * runs.size());
  for (size_t run = 0; run < runs.size(); ++run) {
    int most_parts = 1;
    for (size_t strip = 0; strip < strips.size(); ++strip) {
      const double low = strips[strip].begin - middle, high = strips[strip].end - 1 - middle;
      const auto misses = [&](int ray) {
        return high < low || !meets(positions[ray] - kMargin, slopes[ray], low, high, size);
      };
      int begin = runs[run].begin, end = runs[run].end;
      while (begin < end && misses(begin)) ++begin;
      while (begin < end && misses(end - 1)) --end;
      const auto place = [&](int ray) {
        return positions[ray] + slopes[ray] * static_cast<float>((low + high) / 2);
      };
      if (begin < end && place(begin) > place(end - 1)) std::swap(begin, end);
      spans[strip * runs.size() + run] = {begin, end};
      most_parts = std::max(most_parts, begin - end);
    }
    most_spans += most_parts;
  }
}

}  // namespace ihqsp::cpu
