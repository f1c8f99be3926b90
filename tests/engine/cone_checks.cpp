// Checks the cone beam's CPU kernels against core/cone.hpp's formulas in double precision.
#include <algorithm>

#include "checks.hpp"
#include "cpu/cone/cg_solve.hpp"
#include "cpu/cone/fdk.hpp"

namespace ihqsp::checks {
namespace {

double ray_secant(const ConeGeometry& cone, int row, int cell) {
  const double across = (cell - cone.plane.axis_cell()) * cone.plane.cell_mm;
  const double up = (row - cone.axial.orbit_row()) * cone.axial.row_mm;
  return std::hypot(1, up / std::hypot(cone.plane.source_to_detector_mm, across));
}

// The depth of a point, given in pixels from the axis with y up.
double depth_at(const Geometry& plane, int view, double x, double y) {
  const double angle = plane.angles_rad[view];
  return 1 +
         (y * std::cos(angle) - x * std::sin(angle)) * plane.pixel_mm / plane.source_to_center_mm;
}

// Calls visit(row, slice, overlap) for slices that are `height` rows high.
template <typename Visit>
void for_each_overlap(Axial axial, double lift, double height, const Visit& visit) {
  axial.center_offset_slices += lift;
  for (int slice = 0; slice < axial.slices; ++slice) {
    const double low = axial.orbit_row() + 0.5 + (slice - 0.5 - axial.orbit_slice()) * height;
    for (int row = int(std::clamp<double>(low, 0, axial.rows));
         row < axial.rows && row < low + height; ++row) {
      visit(row, slice, std::min(row + 1.0, low + height) - std::max<double>(row, low));
    }
  }
}

// The projection of `volume`, and the back-projection of `projections`.
std::pair<Values, Values> brute_force(const ConeGeometry& cone, const Values& volume,
                                      const Values& projections) {
  const Geometry& plane = cone.plane;
  const int size = plane.image_size;
  const double middle = (size - 1) / 2.0;
  const Values lifts = cone.lifts();
  std::vector<double> forward(cone.rays()), back(cone.voxels()), secants(cone.axial.rows);
  for (int index = 0; index < plane.rays(); ++index) {
    const int view = index / plane.cells, cell = index % plane.cells;
    const Ray ray = trace_ray(plane, view, cell);
    for (int row = 0; row < cone.axial.rows; ++row) secants[row] = ray_secant(cone, row, cell);
    for (int line = 0; line < size; ++line) {
      const double place = ray.position + ray.slope * (line - middle);
      const double pair = line / 2 * 2 + 0.5 - middle,
                   along = ray.position + ray.slope * pair - middle;
      const double depth = ray.transposed ? depth_at(plane, view, pair, -along)
                                          : depth_at(plane, view, along, -pair);
      const double height = cone.rows_per_slice() / std::max<double>(depth, kLeastDepth);
      for (const double at : {std::floor(place), std::floor(place) + 1}) {
        if (at < 0 || at >= size) continue;
        const auto pixel = int64_t(ray.transposed ? at * size + line : line * size + at);
        for_each_overlap(cone.axial, lifts.empty() ? 0 : lifts[view], height,
                         [&](int row, int slice, double overlap) {
                           const double weight =
                               ray.step_mm * (1 - std::abs(place - at)) * overlap * secants[row];
                           const int64_t voxel = slice * plane.pixels() + pixel,
                                         value = row * plane.rays() + index;
                           forward[value] += weight * volume[voxel];
                           back[voxel] += weight * projections[value];
                         });
      }
    }
  }
  return {{forward.begin(), forward.end()}, {back.begin(), back.end()}};
}

// One view as [row][width + 2], with a zero at each end of a row.
std::vector<double> filtered_view(const ConeGeometry& cone, const FbpTables& tables, int view,
                                  const Values& projections) {
  const int cells = cone.plane.cells, width = tables.width;
  std::vector<double> filtered(cone.axial.rows * (width + 2));
  for (int row = 0; row < cone.axial.rows; ++row) {
    for (int cell = 0, ray = view * cells; cell < cells; ++cell, ++ray) {
      const double value = tables.weights[ray] * projections[row * cone.plane.rays() + ray] /
                           ray_secant(cone, row, cell);
      for (int j = 0; j < width; ++j) {
        filtered[row * (width + 2) + 1 + j] += value * tables.filter[j - cell + cells - 1];
      }
    }
  }
  return filtered;
}

Values brute_force_fdk(const ConeGeometry& cone, Window window, const Values& projections) {
  const Geometry& plane = cone.plane;
  const FbpTables tables(plane, window);
  const int size = plane.image_size, rows = cone.axial.rows, width = tables.width;
  const auto between = [](double place, int last, const auto& at) {
    place = std::clamp<double>(place, 0, last);
    const int low = int(place);
    return std::lerp(at(low), at(std::min(low + 1, last)), place - low);
  };
  std::vector<double> volume(cone.voxels());
  for (int view = 0; view < plane.views(); ++view) {
    const std::vector<double> filtered = filtered_view(cone, tables, view, projections);
    for (int pixel = 0; pixel < plane.pixels(); ++pixel) {
      const double x = pixel % size - (size - 1) / 2.0, y = (size - 1) / 2.0 - pixel / size;
      const double angle = plane.angles_rad[view], depth = depth_at(plane, view, x, y);
      const double across = x * std::cos(angle) + y * std::sin(angle);
      const double radius = std::hypot(x, y) * tables.inverse_distance;
      for (int slice = 0; slice < cone.axial.slices; ++slice) {
        const double on_axis = (slice - cone.axial.orbit_slice()) * cone.rows_per_slice();
        const double value =
            between(cone.axial.orbit_row() + on_axis / depth, rows - 1, [&](int row) {
              return between(tables.origin + 1 + tables.scale * across / depth, width + 1,
                             [&](int column) { return filtered[row * (width + 2) + column]; });
            });
        volume[slice * plane.pixels() + pixel] +=
            value / (depth * depth) * visibility(on_axis, radius, cone.axial.orbit_row(), rows);
      }
    }
  }
  return {volume.begin(), volume.end()};
}

Settings random_cone() {
  const int size = integer(0, 3) ? integer(1, 24) : integer(24, 70), cells = integer(1, size + 20);
  const int usual_slices[] = {8, 16, 96, 97, 200, 300};
  const int slices = size > 24       ? integer(1, 20)
                     : integer(0, 1) ? integer(1, 50)
                                     : usual_slices[integer(0, 5)];
  const float source = size * (integer(0, 2) ? uniform(1.5, 6) : uniform(0.75, 1.5));
  const float detector = source * uniform(1, 2);
  const float rows_per_slice = std::exp(integer(0, 3) ? uniform(-0.8, 0.8) : uniform(-3.9, 3.9));
  const float slice_mm = source * uniform(0.05, 1.5) / slices;
  const int rows = std::clamp(int(slices * rows_per_slice * uniform(0.3, 2)), 1, 150);
  // Often a slab, or a part of the detector, that lies off the orbit's plane.
  const float slab = integer(0, 2) ? 0 : uniform(-2, 2) * slices;
  Values angles = noise(integer(0, 3) ? integer(1, 7) : integer(8, 18));
  for (float& angle : angles) angle = integer(0, 4) ? 180 * angle : 45 * integer(-4, 4);
  return {{"beam", {0}},
          {"detector_cells", {float(cells)}},
          {"image_size", {float(size)}},
          {"source_to_center_mm", {source}},
          {"source_to_detector_mm", {detector}},
          {"cell_mm",
           {std::min(std::exp(uniform(-1.2, 1.2)) * detector / source, 2 * detector / cells)}},
          {"pixel_mm", {1}},
          {"center_offset_cells", {integer(0, 1) * uniform(-0.3, 0.3) * cells}},
          {"angles_deg", angles},
          {"detector_rows", {float(rows)}},
          {"image_slices", {float(slices)}},
          {"row_mm", {slice_mm * detector / source / rows_per_slice}},
          {"slice_mm", {slice_mm}},
          {"center_offset_rows",
           {std::clamp(slab * rows_per_slice, -1e4f, 1e4f) +
            integer(0, 1) * uniform(-0.4, 0.4) * rows}},
          {"center_offset_slices", {slab}},
          {"window", {float(integer(0, 1))}}};
}

// Corners that chance seldom reaches, as changes to an ordinary scanner.
std::vector<Settings> corner_cones() {
  std::vector<Settings> corners = {
      {{"image_size", {1}}, {"image_slices", {1}}},
      {{"detector_cells", {1}}, {"detector_rows", {1}}},
      {{"detector_cells", {2}}, {"cell_mm", {100}}},  // no ray meets the image
      {{"center_offset_slices", {500}}},              // no row meets a slice
      {{"center_offset_rows", {-300}}},
      {{"source_to_center_mm", {14.9f}}, {"source_to_detector_mm", {18}}},  // almost at a corner
      {{"row_mm", {0.025f}}, {"detector_rows", {300}}, {"image_slices", {3}}},
      {{"row_mm", {62}}, {"detector_rows", {3}}, {"image_slices", {110}}},
      {{"source_to_center_mm", {4e6}}, {"source_to_detector_mm", {5e6}}},  // a row for each slice
  };
  for (Settings& corner : corners) {
    corner.merge(Settings{{"beam", {0}},
                          {"detector_cells", {30}},
                          {"image_size", {21}},
                          {"source_to_center_mm", {80}},
                          {"source_to_detector_mm", {100}},
                          {"cell_mm", {1.2f}},
                          {"pixel_mm", {1}},
                          {"center_offset_cells", {0}},
                          {"angles_deg", {0, 41, 90, 135, 221}},
                          {"detector_rows", {24}},
                          {"image_slices", {18}},
                          {"row_mm", {1.25f}},
                          {"slice_mm", {1}},
                          {"center_offset_rows", {0}},
                          {"center_offset_slices", {0}},
                          {"window", {1}}});
  }
  return corners;
}

void check_cone(int trial, const Settings& settings) {
  const Node node = make_node("Fdk", settings);
  const ConeGeometry cone = node.cone();
  const Values volume = noise(cone.voxels()), projections = noise(cone.rays());
  const auto [projected, returned] = brute_force(cone, volume, projections);
  const Values filtered = brute_force_fdk(cone, node.window, projections);
  const cpu::PoolExecutor alone(1), shared(trial % 2 ? 3 : 9);
  const auto compare = [&](const char* name, const Values& expected, double tolerance,
                           const auto& compute) {
    Values one(expected.size(), NAN), many = one;
    compute(one.data(), alone), compute(many.data(), shared);
    expect(close(one, expected, tolerance), name, trial);
    expect(one == many, (std::string(name) + " has the same bits on any threads").c_str(), trial);
  };
  const cpu::ConeProjector projector(cone);
  compare("ConeProject", projected, 5e-5, [&](float* output, const auto& executor) {
    projector.project(volume.data(), output, executor);
  });
  compare("ConeBackproject", returned, 5e-5, [&](float* output, const auto& executor) {
    projector.backproject(projections.data(), output, executor);
  });
  compare("Fdk", filtered, 1e-4, [&](float* output, const auto& executor) {
    cpu::Fdk(cone, node.window).run(projections.data(), output, executor);
  });

  ConeGeometry helix = cone;
  helix.orbit.heights_mm = noise(cone.plane.views());
  for (float& height : helix.orbit.heights_mm)
    height *= cone.axial.slices * cone.axial.slice_mm / 2;
  const auto [lifted, lowered] = brute_force(helix, volume, projections);
  compare("HelixProject", lifted, 5e-5, [&](float* output, const auto& executor) {
    cpu::ConeProjector(helix).project(volume.data(), output, executor);
  });
  compare("HelixBackproject", lowered, 5e-5, [&](float* output, const auto& executor) {
    cpu::ConeProjector(helix).backproject(projections.data(), output, executor);
  });

  const Values weights = noise(cone.rays(), 0), gamma = noise(1, 0.01);
  const auto solve = [&](const cpu::Executor& executor) {
    Values solution(volume.size(), NAN);
    cpu::cg_solve(cpu::ConeProjector(cone),
                  {volume.data(), projections.data(), weights.data(), volume.data(), gamma.data()},
                  2, solution.data(), executor);
    return solution;
  };
  expect(solve(alone) == solve(shared), "ConeCgSolve has the same bits on any threads", trial);
}

}  // namespace

void check_cones(int trial, int count) {
  for (int index = 0; index < count; ++index) check_cone(trial++, random_cone());
  for (const Settings& settings : corner_cones()) check_cone(trial++, settings);
}

}  // namespace ihqsp::checks
