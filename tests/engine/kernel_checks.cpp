// Checks the CPU kernels on seeded and on extreme geometries against brute force in double
// precision. It needs no Python, so that it also runs under sanitizers and on other architectures.
#include <cstdlib>

#include "checks.hpp"
#include "cpu/operator.hpp"

namespace {

using namespace ihqsp;
using namespace ihqsp::checks;

Settings random_settings() {
  const int beam = integer(0, 2), size = integer(0, 3) ? integer(1, 70) : integer(70, 180);
  const int cells = integer(1, 2 * size + 8),
            views = integer(0, 1) ? 4 * integer(1, 4) : integer(1, 14);
  const float source = size * uniform(0.72, 1.5) + (integer(0, 2) ? uniform(128, 300) : 0);
  const float detector = source * uniform(1, 2);
  const float cell = std::exp(uniform(-1.2, 1.4)) * (beam == 2 ? 1 : detector / source);
  const float offsets[] = {0, 0, 0.5f * integer(-3, 3), uniform(-0.3, 0.3) * cells};
  const float arc = integer(0, 2) ? 360 : 180, jitter = integer(0, 2) ? 0 : 20;
  Values angles;
  for (int view = 0; view < views; ++view)
    angles.push_back(view * arc / views + uniform(0, jitter));
  return {{"beam", {float(beam)}},
          {"detector_cells", {float(cells)}},
          {"image_size", {float(size)}},
          {"source_to_center_mm", {source}},
          {"source_to_detector_mm", {detector}},
          {"cell_mm", {std::min(cell, 1.5f * detector / cells)}},
          {"pixel_mm", {1}},
          {"center_offset_cells", {offsets[integer(0, 3)] * (cells > 3)}},
          {"angles_deg", angles},
          {"window", {float(integer(0, 1))}},
          {"p", {uniform(0.05, 1)}},
          {"iterations", {2}}};
}

Values brute_force(const Geometry& geometry, const Values& input, int64_t batch, bool adjoint) {
  const int size = geometry.image_size;
  std::vector<double> sums(batch * (adjoint ? geometry.pixels() : geometry.rays()));
  for (int index = 0; index < geometry.rays(); ++index) {
    const Ray ray = trace_ray(geometry, index / geometry.cells, index % geometry.cells);
    for (int row = 0; row < size; ++row) {
      const double place = ray.position + ray.slope * (row - (size - 1) / 2.0);
      for (const double column : {std::floor(place), std::floor(place) + 1}) {
        if (column < 0 || column >= size) continue;
        const double weight = ray.step_mm * (1 - std::abs(place - column));
        const auto within = int64_t(ray.transposed ? column * size + row : row * size + column);
        for (int64_t slice = 0; slice < batch; ++slice) {
          const int64_t pixel = slice * geometry.pixels() + within;
          const int64_t cell = slice * geometry.rays() + index;
          sums[adjoint ? pixel : cell] += weight * input[adjoint ? cell : pixel];
        }
      }
    }
  }
  return {sums.begin(), sums.end()};
}

// Corners that chance seldom reaches, as changes to an ordinary scanner.
std::vector<Settings> corner_settings() {
  const std::vector<Settings> changes = {
      {{"image_size", {1}}},
      {{"image_size", {300}}, {"detector_cells", {400}}},
      {{"image_size", {300}}, {"detector_cells", {400}}, {"source_to_center_mm", {215}}},
      {{"image_size", {260}}, {"detector_cells", {300}}, {"center_offset_cells", {3.3f}}},
      // The source is beside a strip, and its rays cross in that strip's rows.
      {{"image_size", {24}},
       {"source_to_center_mm", {17.2f}},
       {"source_to_detector_mm", {30}},
       {"angles_deg", {47, 50, 55, 62, 70, 113, 125, 131, 238, 305}}},
      {{"image_size", {129}}, {"detector_cells", {170}}},
      {{"image_size", {130}},
       {"detector_cells", {170}},
       {"angles_deg", {0, 45, 90, 135, 180, 225, 270, 315}}},
      {{"detector_cells", {1}}},
      {{"detector_cells", {2}}, {"cell_mm", {100}}},  // no ray meets the image
      {{"cell_mm", {0.01f}}},
  };
  std::vector<Settings> corners;
  for (Settings corner : changes) {
    corner.merge(Settings{{"beam", {0}},
                          {"detector_cells", {60}},
                          {"image_size", {33}},
                          {"source_to_center_mm", {400}},
                          {"source_to_detector_mm", {500}},
                          {"cell_mm", {1.2f}},
                          {"pixel_mm", {1}},
                          {"center_offset_cells", {0}},
                          {"angles_deg", {0, 20, 41, 160, 180, 200, 221, 340}},
                          {"window", {0}},
                          {"p", {0.7f}},
                          {"iterations", {2}}});
    corners.push_back(corner);
  }
  return corners;
}

void check(int trial, const Settings& settings, int64_t batch, int most_threads) {
  const Geometry geometry = *make_node("Project", settings).geometry;
  const auto run = [&](const char* name, std::vector<const float*> inputs, int threads = 2,
                       int64_t slices = 0) {
    const cpu::Operator op(make_node(name, settings));
    const Extent extent{slices ? slices : batch, geometry.image_size};
    const Shape shape = op.node().shape_of(op.node().spec->output, extent);
    Values output(shape[0] * shape[1] * shape[2] * shape[3], NAN);
    op.run(inputs, extent, output.data(), cpu::PoolExecutor(threads));
    return output;
  };
  const Values image = noise(batch * geometry.pixels()), sinogram = noise(batch * geometry.rays());
  const Values weights = noise(batch * geometry.rays(), 0), scalars = noise(batch, 0.01);

  const Values projected = run("Project", {image.data()});
  expect(close(projected, brute_force(geometry, image, batch, false), 5e-5), "Project", trial);
  expect(close(run("Backproject", {sinogram.data()}), brute_force(geometry, sinogram, batch, true),
               5e-5),
         "Backproject", trial);
  const Values filtered = run("Fbp", {sinogram.data()});
  expect(std::isfinite(dot(filtered, filtered)), "Fbp is finite", trial);

  const Values bands = run("Framelet", {image.data()});
  const double energy = dot(bands, bands);
  expect(
      std::abs(dot(image, run("FrameletAdjoint", {bands.data()})) - energy) <= 1e-5 * energy + 1e-6,
      "FrameletAdjoint", trial);
  const Values sparse = run("LpProx", {bands.data(), scalars.data()});
  expect(close(run("FrameletProx", {image.data(), scalars.data()}),
               run("FrameletAdjoint", {sparse.data()}), 1e-5),
         "FrameletProx", trial);

  const std::vector system = {image.data(), sinogram.data(), weights.data(), image.data(),
                              scalars.data()};
  const Values solved = run("CgSolve", system, most_threads), alone = run("CgSolve", system, 1, 1);
  expect(std::equal(alone.begin(), alone.end(), solved.begin()),
         "CgSolve has the same bits alone on one thread", trial);
}

}  // namespace

int main(int count, char** arguments) {
  const int trials = count > 1 ? std::atoi(arguments[1]) : 100;
  int trial = 0;
  for (; trial < trials; ++trial) {
    const Settings settings = random_settings();
    check(trial, settings, integer(0, 1) ? 1 : integer(2, integer(0, 3) ? 9 : 17),
          trial % 2 ? 2 : 9);
  }
  for (const Settings& settings : corner_settings()) check(trial++, settings, 3, 16);
  check_cones(trial, trials);
  check_orbits(trial, trials);
  check_networks(trial, trials);
  check_quotas();
  std::printf("%s: %d passed, %d failed\n", cpu::vector_kernels().name, passed, failed);
  return failed != 0;
}
