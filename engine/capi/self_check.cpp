#include "capi/self_check.hpp"

#include <algorithm>
#include <cmath>
#include <random>

#include "capi/cpu_runner.hpp"
#include "capi/failure.hpp"

namespace ihqsp::capi {
namespace {

// In half widths of the image. Together they have no symmetry, so a flipped image fails.
constexpr struct {
  double right, down, radius, added_per_mm;
} kDiscs[] = {{0.02, 0.03, 0.72, 0.020},
              {-0.33, -0.12, 0.25, -0.015},
              {0.40, 0.20, 0.10, 0.025},
              {0.15, -0.33, 0.12, 0.004}};
constexpr float kNoiseShareOfPeak = 0.003f;

// Relative L2. Rounding differs between devices, and the prox and quantisers amplify it.
double tolerance(Precision precision) {
  if (precision == Precision::fp32) return 2e-3;
  return precision == Precision::fp16 ? 5e-3 : 1.5e-2;
}

// The discs shrink from each row or slice to the next, so a wrong order fails too.
std::vector<float> scan_phantom(const Geometry& geometry, size_t rows) {
  const double half = geometry.image_size / 2.0;
  const auto rays = static_cast<size_t>(geometry.rays());
  std::vector<float> sinogram(rows * rays);
  for (int index = 0; index < geometry.rays(); ++index) {
    const Ray ray = trace_ray(geometry, index / geometry.cells, index % geometry.cells);
    for (const auto& disc : kDiscs) {
      const double along = ray.transposed ? disc.right : disc.down;
      const double across = ray.transposed ? disc.down : disc.right;
      const double miss = ((ray.position + 0.5) / half - 1 + ray.slope * along - across) /
                          std::hypot(1.0, ray.slope);
      for (size_t row = 0; row < rows; ++row) {
        const double radius = disc.radius * (1 - 0.15 * double(row) / double(rows));
        const double chord = 2 * std::sqrt(std::max(radius * radius - miss * miss, 0.0));
        sinogram[row * rays + index] +=
            static_cast<float>(disc.added_per_mm * chord * half * geometry.pixel_mm);
      }
    }
  }
  const float sigma = kNoiseShareOfPeak * std::ranges::max(sinogram);
  std::mt19937 generator;
  std::normal_distribution<float> normal;
  for (float& value : sinogram) value += sigma * normal(generator);
  return sinogram;
}

}  // namespace

SelfCheck::SelfCheck(const Model& model, const ihqsp_options& options, size_t slices)
    : tolerance_(tolerance(model.precision)) {
  const RunShapes shapes(model.shapes(), model.cone_shapes, slices);
  sinograms_ = scan_phantom(model.geometry, size_t(shapes.input[0]));
  expected_.resize(shapes.output_count());
  values_per_image_ = expected_.size() / slices;
  CpuRunner runner(model, options);
  Job job;
  runner.run(sinograms_, expected_, job);
}

void SelfCheck::require(DeviceSession& gpu) const {
  std::vector<float> actual(expected_.size());
  gpu.run(sinograms_, actual);
  for (size_t first = 0; first < actual.size(); first += values_per_image_) {
    double error = 0, energy = 0;
    for (size_t pixel = first; pixel < first + values_per_image_; ++pixel) {
      error += std::pow(double{actual[pixel]} - expected_[pixel], 2);
      energy += std::pow(double{expected_[pixel]}, 2);
    }
    if (const double difference = std::sqrt(error / energy);
        !(difference <= tolerance_)) {  // or NaN
      throw Failure(IHQSP_BACKEND_ERROR,
                    "the GPU is refused: its image of a test phantom differs from the CPU's by " +
                        std::to_string(100 * difference) + "%, and " +
                        std::to_string(100 * tolerance_) + "% is the limit. Use IHQSP_BACKEND_CPU");
    }
  }
}

}  // namespace ihqsp::capi
