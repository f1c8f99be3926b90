// The projector, its transpose and the FDK of core/orbit.hpp. All three gather.
#pragma once

#include "cuda/fbp.cuh"

namespace ihqsp::cuda {

// Indexing by a variable would put the three values into local memory.
template <class Value>
__device__ inline Value along(int axis, const Value (&values)[3]) {
  return axis == 0 ? values[0] : axis == 1 ? values[1] : values[2];
}

__device__ inline int principal_axis(const float (&direction)[3]) {
  const float x = fabsf(direction[0]) * axis_preference(0);
  const float y = fabsf(direction[1]) * axis_preference(1);
  const float z = fabsf(direction[2]) * axis_preference(2);
  return x >= y && x >= z ? 0 : y >= z ? 1 : 2;
}

__device__ inline float form_at(const float (&form)[4], const float (&place)[3]) {
  return fmaf(form[0], place[0], fmaf(form[1], place[1], fmaf(form[2], place[2], form[3])));
}

// A thread's ray, in a grid of cells, rows and views.
struct RayPlace {
  __device__ explicit RayPlace(const OrbitPlan& plan)
      : cell(blockIdx.x * kTileWidth + threadIdx.x),
        row(blockIdx.y * kTileHeight + threadIdx.y),
        inside(cell < plan.cells && row < plan.rows),
        index((int64_t{row} * plan.views + blockIdx.z) * plan.cells + cell) {}

  __device__ OrbitRay ray(const OrbitPlan& plan) const {
    return ray_of(plan.rays[blockIdx.z], cell - 0.5f * (plan.cells - 1),
                  row - 0.5f * (plan.rows - 1));
  }

  int cell, row;
  bool inside;
  int64_t index;
};

// projections = ray_weights * (A volume - measured), where either of the two may be null.
IHQSP_KERNEL orbit_project_kernel(OrbitPlan plan, int size, const float* __restrict__ volume,
                                  const float* __restrict__ measured,
                                  const float* __restrict__ ray_weights,
                                  float* __restrict__ projections) {
  const RayPlace place(plan);
  if (!place.inside) return;
  const OrbitRay ray = place.ray(plan);
  const int axis = principal_axis(ray.direction), axes[2] = {axis == 0, axis == 2 ? 1 : 2};
  const int lengths[3] = {size, size, plan.slices}, strides[3] = {1, size, size * size};
  const int planes = along(axis, lengths);
  const float first_plane = -0.5f * (planes - 1) - along(axis, ray.point);
  float slopes[2], starts[2], first = 0, end = planes;
  unsigned counts[2];
#pragma unroll
  for (int i = 0; i < 2; ++i) {
    counts[i] = along(axes[i], lengths);
    slopes[i] = along(axes[i], ray.direction) * reciprocal(along(axis, ray.direction));
    starts[i] = fmaf(slopes[i], first_plane, along(axes[i], ray.point) + 0.5f * (counts[i] - 1));
    const float per_voxel = reciprocal(fabsf(slopes[i]) < 1e-9f ? 1e-9f : slopes[i]);
    const float low = (-1 - starts[i]) * per_voxel, high = (counts[i] - starts[i]) * per_voxel;
    first = fmaxf(first, fminf(low, high)), end = fminf(end, fmaxf(low, high) + 1);
  }
  const int across_stride = along(axes[0], strides), up_stride = along(axes[1], strides);
  const int plane_stride = along(axis, strides);
  float sum = 0;
#pragma unroll 1
  for (int plane = fminf(first, planes), stop = fmaxf(end, 0); plane < stop; ++plane) {
    const Split across = split(fmaf(slopes[0], plane, starts[0]));
    const Split up = split(fmaf(slopes[1], plane, starts[1]));
#pragma unroll
    for (int corner = 0; corner < 4; ++corner) {
      const unsigned i = across.whole + corner % 2, j = up.whole + corner / 2;
      if (i >= counts[0] || j >= counts[1]) continue;
      const float weight = (corner % 2 ? across.fraction : 1 - across.fraction) *
                           (corner / 2 ? up.fraction : 1 - up.fraction);
      const int64_t line = int64_t{plane} * plane_stride + int64_t{j} * up_stride;
      sum = fmaf(weight, volume[line + i * across_stride], sum);
    }
  }
  sum *= plan.pixel_mm * step_of(ray.direction, plan.aspect);
  if (measured) sum -= measured[place.index];
  projections[place.index] = ray_weights ? sum * ray_weights[place.index] : sum;
}

// The projections times their steps.
IHQSP_KERNEL orbit_lengthen_kernel(OrbitPlan plan, const float* __restrict__ projections,
                                   float* __restrict__ lengthened) {
  const RayPlace place(plan);
  if (!place.inside) return;
  lengthened[place.index] =
      projections[place.index] * plan.pixel_mm * step_of(place.ray(plan).direction, plan.aspect);
}

struct Candidates {
  int first, last;
};

// The cells or rows whose rays may pass within one voxel of a place, along two axes.
__device__ inline Candidates candidates(const float (&form)[4], const float (&depths)[4],
                                        const float (&place)[3], int count) {
  const float depth = form_at(depths, place), at = form_at(form, place) * reciprocal(depth);
  float sum = 0, least = INFINITY, nearest = depth;
#pragma unroll
  for (int axis = 0; axis < 3; ++axis) {
    const float change = fabsf(fmaf(-at, depths[axis], form[axis]));
    sum += change, least = fminf(least, change), nearest -= fabsf(depths[axis]);
  }
  const float reach = fmaf(sum - least, reciprocal(fmaxf(nearest, 1e-9f)), 0.01f);
  const float middle = at + 0.5f * (count - 1);
  return {static_cast<int>(fminf(fmaxf(middle - reach + 1, 0), count)),
          static_cast<int>(fminf(fmaxf(middle + reach + 1, 0), count)) - 1};
}

__device__ inline void locate(const Pixel& pixel, int slices, float (&place)[3]) {
  place[0] = pixel.column - 0.5f * (pixel.size - 1);
  place[1] = pixel.row - 0.5f * (pixel.size - 1);
  place[2] = pixel.slice - 0.5f * (slices - 1);
}

// `lengthened` comes from orbit_lengthen_kernel.
IHQSP_KERNEL orbit_backproject_kernel(OrbitPlan plan, int size,
                                      const float* __restrict__ lengthened,
                                      float* __restrict__ volume) {
  const Pixel pixel(size);
  if (!pixel.inside()) return;
  float place[3], sum = 0;
  locate(pixel, plan.slices, place);
#pragma unroll 1
  for (int view = 0; view < plan.views; ++view) {
    const ViewMatrix& matrix = plan.matrices[view];
    const Candidates rows = candidates(matrix.row, matrix.depth, place, plan.rows);
    if (rows.first > rows.last) continue;
    const Candidates cells = candidates(matrix.cell, matrix.depth, place, plan.cells);
    const ViewRays rays = plan.rays[view];
#pragma unroll 1
    for (int row = rows.first; row <= rows.last; ++row) {
      const float* values = lengthened + (int64_t{row} * plan.views + view) * plan.cells;
#pragma unroll 1
      for (int cell = cells.first; cell <= cells.last; ++cell) {
        const OrbitRay ray =
            ray_of(rays, cell - 0.5f * (plan.cells - 1), row - 0.5f * (plan.rows - 1));
        const int axis = principal_axis(ray.direction);
        const float offsets[3] = {ray.point[0] - place[0], ray.point[1] - place[1],
                                  ray.point[2] - place[2]};
        const float travel = -along(axis, offsets) * reciprocal(along(axis, ray.direction));
        float weight = values[cell];  // the ray's own axis gives the factor 1
#pragma unroll
        for (int i = 0; i < 3; ++i) {
          weight *= __saturatef(1 - fabsf(fmaf(travel, ray.direction[i], offsets[i])));
        }
        sum += weight;
      }
    }
  }
  volume[pixel.index()] = sum;
}

// The detector's rows take the place of the fan beam's slices.
IHQSP_KERNEL orbit_filter_kernel(OrbitFdkPlan plan, const float* __restrict__ projections,
                                 float* __restrict__ filtered) {
  const OrbitPlan& orbit = plan.orbit;
  const auto gain = [&](int cell) {
    const OrbitRay ray = ray_of(orbit.rays[blockIdx.y], cell - 0.5f * (orbit.cells - 1),
                                blockIdx.z - 0.5f * (orbit.rows - 1));
    return ray_gain(plan.gains[blockIdx.y], ray.direction, orbit.aspect);
  };
  filter_view(plan.plane, projections, gain, filtered);
}

IHQSP_KERNEL orbit_fdk_kernel(OrbitFdkPlan plan, int size, const float* __restrict__ filtered,
                              float* __restrict__ volume) {
  const Pixel pixel(size);
  if (!pixel.inside()) return;
  const OrbitPlan& orbit = plan.orbit;
  const int width = plan.plane.width, row_floats = orbit.views * width;
  const float half_rows = 0.5f * orbit.rows, per_half_height = reciprocal(fmaxf(half_rows, 1));
  float place[3], sum = 0, values = 0, trusts = 0, seen = 0;
  locate(pixel, orbit.slices, place);
#pragma unroll 1
  for (int index = 0; index < plan.entry_count; ++index) {
    const SectorEntry entry = plan.entries[index];
    const ViewMatrix& matrix = orbit.matrices[entry.view];
    const float inverse = reciprocal(form_at(matrix.depth, place));
    const float from_middle = form_at(matrix.row, place) * inverse;
    if (const float height = fabsf(from_middle) * per_half_height; height < kFarthestRow) {
      const float row = fminf(fmaxf(from_middle + half_rows - 0.5f, 0), orbit.rows - 1);
      const float whole = floorf(row), trust = entry.part * row_trust(height);
      const float column = fmaf(form_at(matrix.cell, place), inverse, 0.5f * (width - 1));
      const float* line =
          filtered + entry.view * width + int64_t{static_cast<int>(whole)} * row_floats;
      const float below = interpolate(line, width, column);
      const float above = interpolate(row > whole ? line + row_floats : line, width, column);
      values += trust * inverse * inverse * fmaf(row - whole, above - below, below);
      trusts += trust, seen = fmaxf(seen, 1 + half_rows - fabsf(from_middle));
    }
    if (entry.sector_share < 0) continue;
    sum += entry.sector_share * values * reciprocal(trusts + kLeastTrust);
    values = trusts = 0;
  }
  volume[pixel.index()] = sum * fminf(seen, 1);
}

}  // namespace ihqsp::cuda
