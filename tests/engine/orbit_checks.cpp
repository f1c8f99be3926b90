// Checks the CPU kernels of any orbit against Joseph's method in double precision.
#include <algorithm>
#include <array>

#include "checks.hpp"
#include "cpu/operator.hpp"

namespace ihqsp::checks {
namespace {

using Point = std::array<double, 3>;

// The projection of `volume`, and the back-projection of `projections`.
std::pair<Values, Values> brute_force(const ConeGeometry& cone, const Values& volume,
                                      const Values& projections) {
  const auto& [plane, axial, orbit] = cone;
  const int lengths[3] = {plane.image_size, plane.image_size, axial.slices};
  const Point voxel_mm = {plane.pixel_mm, -plane.pixel_mm, axial.slice_mm};
  std::vector<double> forward(cone.rays()), back(cone.voxels());
  for (int64_t ray = 0; ray < cone.rays(); ++ray) {
    const float* view = &orbit.vectors[12 * (ray % plane.rays() / plane.cells)];
    const double cell = double(ray % plane.cells) - (plane.cells - 1) / 2.0;
    const double row = double(ray / plane.rays()) - (axial.rows - 1) / 2.0;
    Point point, heading, sizes;
    double length_mm = 0;
    for (int i = 0; i < 3; ++i) {
      const double pixel = view[3 + i] + cell * view[6 + i] + row * view[9 + i];
      const double along = plane.beam == Beam::parallel ? view[i] : pixel - view[i];
      point[i] = pixel / voxel_mm[i] + (lengths[i] - 1) / 2.0, heading[i] = along / voxel_mm[i];
      sizes[i] = std::abs(heading[i]) * axis_preference(i), length_mm += along * along;
    }
    point[2] += axial.center_offset_slices;
    const auto axis = std::ranges::max_element(sizes) - sizes.begin();
    for (int line = 0; line < lengths[axis]; ++line) {
      for (int corner = 0; corner < 8; ++corner) {
        double weight = std::sqrt(length_mm) / std::abs(heading[axis]);
        int64_t voxel = 0;
        for (int i = 2; i >= 0; --i) {
          const double at =
              i == axis ? line : point[i] + (line - point[axis]) * heading[i] / heading[axis];
          const double index = std::floor(at) + (corner >> i & 1);
          weight *= index < 0 || index >= lengths[i] ? 0 : 1 - std::abs(at - index);
          voxel = voxel * lengths[i] + int64_t(std::clamp(index, 0.0, lengths[i] - 1.0));
        }
        forward[ray] += weight * volume[voxel], back[voxel] += weight * projections[ray];
      }
    }
  }
  return {{forward.begin(), forward.end()}, {back.begin(), back.end()}};
}

// Views from any side, on slanted detectors. Some grids are wider or higher than one tile.
Settings random_orbit() {
  const int size = integer(0, 5) ? integer(1, 30) : integer(136, 140), views = integer(1, 4);
  const int slices = size > 30 ? integer(1, 3) : integer(1, 60), beam = integer(0, 2) ? 0 : 2;
  const int cells = integer(1, 40), rows = integer(0, 4) ? integer(1, 20) : integer(128, 135);
  const float slice_mm = uniform(0.5, 2), reach = float(size) + slices * slice_mm + 3;
  Values vectors;
  for (int view = 0; view < views; ++view) {
    const int ahead = integer(0, 2), across = (ahead + integer(1, 2)) % 3;
    const float sign = integer(0, 1) ? 1 : -1;
    const struct {
      int axis;
      float length, spread;
    } parts[] = {{ahead, -3 * sign * reach, 0.3f},
                 {ahead, sign * reach, 0.2f},
                 {across, uniform(0.3, 1.2) * reach / cells, 0.2f},
                 {3 - ahead - across, uniform(0.3, 1.2) * reach / rows, 0.2f}};
    for (const auto& [axis, length, spread] : parts) {
      for (int i = 0; i < 3; ++i)
        vectors.push_back(length * (i == axis ? 1 : uniform(-spread, spread)));
    }
  }
  Values angles = noise(views);
  for (float& angle : angles) angle *= 180;
  return {{"beam", {float(beam)}},
          {"detector_cells", {float(cells)}},
          {"image_size", {float(size)}},
          {"source_to_center_mm", {3 * reach}},
          {"source_to_detector_mm", {4 * reach}},
          {"cell_mm", {reach / cells}},
          {"pixel_mm", {1}},
          {"center_offset_cells", {0}},
          {"angles_deg", angles},
          {"detector_rows", {float(rows)}},
          {"image_slices", {float(slices)}},
          {"row_mm", {reach / rows}},
          {"slice_mm", {slice_mm}},
          {"center_offset_rows", {0}},
          {"center_offset_slices", {uniform(-0.2, 0.2) * slices}},
          {"view_vectors", vectors},
          {"orbit_axis", {0, 0, 1}},
          {"window", {float(integer(0, 1))}}};
}

}  // namespace

void check_orbits(int trial, int count) {
  for (const int end = trial + count; trial < end; ++trial) {
    const Settings settings = random_orbit();
    const ConeGeometry cone = make_node("OrbitFdk", settings).cone();
    const Values volume = noise(cone.voxels()), projections = noise(cone.rays());
    const auto [projected, returned] = brute_force(cone, volume, projections);
    const auto run = [&](const char* name, const Values& input, size_t size) {
      const cpu::Operator op(make_node(name, settings));
      Values one(size, NAN), many = one;
      const float* const inputs[] = {input.data()};
      op.run(inputs, {}, one.data(), cpu::PoolExecutor(1));
      op.run(inputs, {}, many.data(), cpu::PoolExecutor(trial % 2 ? 3 : 9));
      expect(one == many, (std::string(name) + " has the same bits on any threads").c_str(), trial);
      return one;
    };
    expect(close(run("OrbitProject", volume, projected.size()), projected, 5e-5), "OrbitProject",
           trial);
    expect(close(run("OrbitBackproject", projections, volume.size()), returned, 5e-5),
           "OrbitBackproject", trial);
    run("OrbitFdk", projections, volume.size());
  }
}

}  // namespace ihqsp::checks
