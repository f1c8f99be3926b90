// Joseph's projector and its transpose. Both take their weights from one table of rays, by the
// same arithmetic, and the transpose gathers: no atomics, and the same bits on every run.
#pragma once

#include "cuda/block.cuh"

namespace ihqsp::cuda {

// A pixel as one view sees it.
struct Sighting {
  float cell;
  float depth;
  float inverse_depth;
  float fan_tangent;  // for a curved detector only
};

// All that places a pixel on the detector and is the same for every view.
class PixelPlace {
 public:
  __device__ PixelPlace(const Detector& detector, int size, int row, int column)
      : x_(column - 0.5f * (size - 1)),
        y_(0.5f * (size - 1) - row),
        near_x_(x_ * detector.inverse_distance),
        near_y_(y_ * detector.inverse_distance),
        scale_(detector.scale),
        origin_(detector.origin) {}

  // `cell` is `lead` / depth before the pixel's own place.
  __device__ Sighting sight(const View& view, bool curved, float lead = 0) const {
    const float depth = fmaf(near_y_, view.cosine, fmaf(-near_x_, view.sine, 1.0f));
    const float inverse_depth = reciprocal(depth);
    if (curved) {
      const float tangent = fmaf(near_x_, view.cosine, near_y_ * view.sine) * inverse_depth;
      const float cell = fmaf(scale_, atanf(tangent), fmaf(-lead, inverse_depth, origin_));
      return {cell, depth, inverse_depth, tangent};
    }
    const float across = fmaf(x_ * scale_, view.cosine, fmaf(y_ * scale_, view.sine, -lead));
    return {fmaf(across, inverse_depth, origin_), depth, inverse_depth, 0};
  }

  // From the axis, over source_to_center_mm.
  __device__ float radius() const { return sqrtf(near_x_ * near_x_ + near_y_ * near_y_); }

 private:
  float x_, y_, near_x_, near_y_, scale_, origin_;
};

// `line` counts from the middle of the image.
__device__ inline float crossing(const PackedRay& ray, float line) {
  return fmaf(ray.slope, line, ray.position);
}

// The weights of rays in one pixel, in units of ProjectorPlan::step_mm.
class PixelWeights {
 public:
  __device__ PixelWeights(int size, int row, int column)
      : line_(row - 0.5f * (size - 1)), place_(column), exchange_(column - row) {}

  // Exchanging row and column is exact, so the crossing has the projector's own bits.
  __device__ float operator()(const PackedRay ray) const {
    const float miss = crossing(ray, fmaf(ray.transposed, exchange_, line_)) -
                       fmaf(-ray.transposed, exchange_, place_);
    return __saturatef(fmaf(-ray.step, fabsf(miss), ray.step));
  }

 private:
  float line_, place_, exchange_;
};

IHQSP_KERNEL transpose_kernel(Matrix matrix, const float* __restrict__ image,
                              float* __restrict__ transposed) {
  write_transposed(matrix, [=](int64_t index, int, int) { return image[index]; }, transposed);
}

// sinogram = ray_weights * (A image - measured), where either of the two may be null.
// A warp takes neighbouring rays along one line of the image, or of its transpose, so its reads are
// coalesced. The block's warps take the lines in turn.
IHQSP_KERNEL project_kernel(ProjectorPlan plan, int size, const float* __restrict__ image,
                            const float* __restrict__ transposed,
                            const float* __restrict__ measured,
                            const float* __restrict__ ray_weights, float* __restrict__ sinogram) {
  const int cells = plan.detector.cells;
  const int cell = blockIdx.x * kTileWidth + threadIdx.x;
  const int ray_index = blockIdx.y * cells + cell;
  float sum = 0;
  if (cell < cells) {
    const PackedRay ray = plan.rays[ray_index];
    const LineRange range = plan.lines[blockIdx.y * gridDim.x + blockIdx.x];
    const float* lines = (ray.transposed != 0 ? transposed : image) + slice_start(size * size);
    float centred = static_cast<int>(range.first + threadIdx.y) - 0.5f * (size - 1);
    for (int line = range.first + threadIdx.y; line < range.end; line += kTileHeight) {
      sum += interpolate(lines + line * size, size, crossing(ray, centred));
      centred += kTileHeight;
    }
    sum *= ray.step * plan.step_mm;
  }
  sum = column_sum(sum);
  if (threadIdx.y != 0 || cell >= cells) return;
  const int64_t index = slice_start(plan.detector.views * cells) + ray_index;
  if (measured) sum -= measured[index];
  sinogram[index] = ray_weights ? sum * ray_weights[index] : sum;
}

// The last cell whose ray may touch a pixel, given the sighting that led it by reach_cells.
__device__ inline int last_cell(const View& view, const Sighting& low, float last_of_detector) {
  const float high = fmaf(2 * view.reach_cells, low.inverse_depth, low.cell);
  return static_cast<int>(floorf(fmaxf(fminf(high, last_of_detector), -1)));
}

// The first such cell, but no later than `latest`.
__device__ inline int first_cell(const Sighting& low, float latest) {
  return static_cast<int>(ceilf(fminf(fmaxf(low.cell, 0), latest)));
}

// The first kTaps rays that may touch the pixel take no branch: one that misses has the weight 0.
template <int kTaps>
__device__ inline float gather_views(const ProjectorPlan& plan, bool curved,
                                     const float* __restrict__ values, const Pixel& pixel) {
  const Detector& detector = plan.detector;
  const PixelPlace place(detector, pixel.size, pixel.row, pixel.column);
  const PixelWeights weight(pixel.size, pixel.row, pixel.column);
  const float last_start = static_cast<float>(detector.cells - kTaps);
  const View* views = detector.view_table;
  float sum = 0;
#pragma unroll 1
  for (int start = 0; start < detector.views * detector.cells; start += detector.cells) {
    const View view = *views++;
    const Sighting low = place.sight(view, curved, view.reach_cells);
    const int first = start + first_cell(low, last_start);
    const PackedRay* rays = plan.rays + first;
    const float* near = values + first;
#pragma unroll
    for (int tap = 0; tap < kTaps; ++tap) sum = fmaf(weight(rays[tap]), near[tap], sum);
    if (kTaps > 0 && low.depth > view.near_depth) continue;
    const int last = start + last_cell(view, low, last_start + (kTaps - 1));
#pragma unroll 1
    for (int index = first + kTaps; index <= last; ++index) {
      sum = fmaf(weight(plan.rays[index]), values[index], sum);
    }
  }
  return sum * plan.step_mm;
}

// (A' sinogram) at one pixel.
__device__ inline float gather_rays(const ProjectorPlan& plan, const float* __restrict__ sinogram,
                                    const Pixel& pixel) {
  const Detector& detector = plan.detector;
  const float* values = opaque(sinogram + slice_start(detector.views * detector.cells));
  if (detector.cells < kFixedTaps) return gather_views<0>(plan, detector.curved, values, pixel);
  return detector.curved ? gather_views<kFixedTaps>(plan, true, values, pixel)
                         : gather_views<kFixedTaps>(plan, false, values, pixel);
}

IHQSP_KERNEL backproject_kernel(ProjectorPlan plan, int size, const float* __restrict__ sinogram,
                                float* __restrict__ image) {
  const Pixel pixel(size);
  if (pixel.inside()) image[pixel.index()] = gather_rays(plan, sinogram, pixel);
}

}  // namespace ihqsp::cuda
