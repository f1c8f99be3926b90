// The cone beam's operators, straight from their definitions in core/cone.hpp.
#pragma once

#include <algorithm>

#include "core/ops.hpp"
#include "cpu/projector.hpp"

namespace ihqsp::cpu {

inline void cone_trace(const ConeGeometry& cone, float* volume, float* projections, bool back) {
  const Geometry& plane = cone.plane;
  const int size = plane.image_size, rows = cone.axial.rows, slices = cone.axial.slices;
  const double middle = (size - 1) / 2.0, orbit_row = cone.axial.orbit_row();
  std::vector<float> columns(cone.voxels()), column(rows), secants(rows);
  const auto voxel = [&](int64_t i) -> float& {
    return volume[i % slices * plane.pixels() + i / slices];
  };
  for (int64_t i = 0; i < cone.voxels() && !back; ++i) columns[i] = voxel(i);
  for (int index = 0; index < plane.rays(); ++index) {
    const Ray ray = trace_ray(plane, index / plane.cells, index % plane.cells);
    const RayDepth depth = cone.depth_along(ray, index / plane.cells);
    const double tilt = cone.tilt_per_row(index % plane.cells);
    for (int j = 0; j < rows; ++j) {
      secants[j] = secant(j - orbit_row, tilt);
      column[j] = back ? secants[j] * projections[j * plane.rays() + index] : 0;
    }
    for (int line = 0; line < size; ++line) {
      const double place = ray.position + ray.slope * (line - middle);
      const double height =
          cone.rows_per_slice() /
          std::max<double>(depth.at_middle + depth.per_line * ((line & ~1) + 0.5 - middle),
                           kLeastDepth);
      for (const double at : {std::floor(place), std::floor(place) + 1}) {
        if (at < 0 || at >= size) continue;
        const double weight = ray.step_mm * (1 - std::abs(place - at));
        float* voxels =
            &columns[int64_t(ray.transposed ? at * size + line : line * size + at) * slices];
        double edge = orbit_row + 0.5 - (0.5 + cone.axial.orbit_slice()) * height;
        for (int k = 0; k < slices; ++k, edge += height) {
          for (int j = static_cast<int>(std::max(edge, 0.0)); j < rows && j < edge + height; ++j) {
            const double share =
                weight * (std::min(j + 1.0, edge + height) - std::max<double>(j, edge));
            back ? voxels[k] += share * column[j] : column[j] += share * voxels[k];
          }
        }
      }
    }
    for (int j = 0; j < rows && !back; ++j)
      projections[j * plane.rays() + index] = secants[j] * column[j];
  }
  for (int64_t i = 0; i < cone.voxels() && back; ++i) voxel(i) = columns[i];
}

inline void fdk(const ConeGeometry& cone, const FbpView& fbp, const float* projections,
                float* volume) {
  const int rows = cone.axial.rows;
  const float orbit_row = cone.axial.orbit_row(), middle = (fbp.size - 1) / 2.f;
  const int64_t rays = cone.plane.rays(), row_floats = int64_t{fbp.views} * fbp.stride;
  std::vector<float> filtered((rows + 1) * row_floats), row(rays);
  for (int j = 0; j < rows; ++j) {
    for (int i = 0; i < rays; ++i)
      row[i] = projections[j * rays + i] / secant(j - orbit_row, cone.tilt_per_row(i % fbp.cells));
    vector_kernels().fbp_filter(fbp, row.data(), &filtered[j * row_floats], 0, fbp.views);
  }
  for (int64_t i = 0; i < cone.voxels(); ++i) {
    const float x = i % fbp.size - middle, y = middle - i / fbp.size % fbp.size;
    const float on_axis =
        (i / cone.plane.pixels() - cone.axial.orbit_slice()) * cone.rows_per_slice();
    float sum = 0;
    for (int view = 0; view < fbp.views; ++view) {
      const float inverse =
          1 / (1 + (y * fbp.cosines[view] - x * fbp.sines[view]) * fbp.inverse_distance);
      const float u = std::clamp<float>(
          fbp.origin + 1 + fbp.scale * (x * fbp.cosines[view] + y * fbp.sines[view]) * inverse, 0,
          fbp.width + 1);
      const float v = std::clamp<float>(orbit_row + on_axis * inverse, 0, rows - 1);
      const float* at = &filtered[int(v) * row_floats + view * fbp.stride + int(u)];
      const auto along = [&](const float* cell) {
        return cell[0] + (u - int(u)) * (cell[1] - cell[0]);
      };
      sum += inverse * inverse * (along(at) + (v - int(v)) * (along(at + row_floats) - along(at)));
    }
    volume[i] = sum * visibility(on_axis, std::hypot(x, y) * fbp.inverse_distance, orbit_row, rows);
  }
}

inline void cone_cg_solve(const ConeGeometry& cone, std::span<const float* const> inputs,
                          int iterations, float* solution) {
  const VectorKernels& kernels = vector_kernels();
  const int64_t voxels = cone.voxels(), pixels = cone.plane.pixels();
  const int size = cone.plane.image_size;
  std::vector<float> residual(voxels), direction(voxels), values(cone.rays()), product(voxels),
      line(size + 4);
  const auto apply = [&](float* volume, const float* measured) {
    cone_trace(cone, volume, values.data(), false);
    for (int64_t i = 0; i < cone.rays(); ++i)
      values[i] = inputs[2][i] * (values[i] - (measured ? measured[i] : 0));
    cone_trace(cone, product.data(), values.data(), true);
    double curvature = 0;
    for (int64_t i = 0; i < voxels; i += pixels)
      curvature +=
          kernels.add_penalty(volume + i, *inputs[4], &product[i], size, 0, size, line.data());
    return curvature;
  };
  std::copy_n(inputs[0], voxels, solution);
  apply(solution, inputs[1]);
  kernels.combine(-1, product.data(), 0, residual.data(), voxels);
  double norm = kernels.combine(*inputs[4], inputs[3], 1, residual.data(), voxels), turn = 0;
  for (int iteration = 0; iteration < iterations; ++iteration) {
    kernels.combine(1, residual.data(), turn, direction.data(), voxels);
    const double step = norm / std::max<double>(apply(direction.data(), nullptr), kSmallestDivisor);
    kernels.combine(step, direction.data(), 1, solution, voxels);
    const double next = kernels.combine(-step, product.data(), 1, residual.data(), voxels);
    turn = next / std::max<double>(norm, kSmallestDivisor), norm = next;
  }
}

}  // namespace ihqsp::cpu
