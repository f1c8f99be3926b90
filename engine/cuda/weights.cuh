// Which rays touch a pixel, and how much. Projectors and their transposes take their weights from
// one table of rays, by the same arithmetic.
#pragma once

#include "cuda/block.cuh"

namespace ihqsp::cuda {

// A pixel as one view sees it.
struct Sighting {
  float cell;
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

  __device__ float depth(const View& view) const {
    return fmaf(near_y_, view.cosine, fmaf(-near_x_, view.sine, 1.0f));
  }

  // `cell` is `lead` / depth before the pixel's own place.
  __device__ Sighting sight(const View& view, bool curved, float lead = 0) const {
    const float inverse_depth = reciprocal(depth(view));
    if (curved) {
      const float tangent = fmaf(near_x_, view.cosine, near_y_ * view.sine) * inverse_depth;
      const float cell = fmaf(scale_, atanf(tangent), fmaf(-lead, inverse_depth, origin_));
      return {cell, inverse_depth, tangent};
    }
    const float across = fmaf(x_ * scale_, view.cosine, fmaf(y_ * scale_, view.sine, -lead));
    return {fmaf(across, inverse_depth, origin_), inverse_depth, 0};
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

// The shares that one pixel has in the steps of rays.
class PixelShares {
 public:
  __device__ PixelShares(int size, int row, int column)
      : line_(row - 0.5f * (size - 1)), place_(column), exchange_(column - row) {}

  // Exchanging row and column is exact, so the crossing has the projector's own bits.
  __device__ float operator()(const PackedRay& ray) const {
    const float miss = crossing(ray, fmaf(ray.transposed, exchange_, line_)) -
                       fmaf(-ray.transposed, exchange_, place_);
    return __saturatef(1 - fabsf(miss));
  }

 private:
  float line_, place_, exchange_;
};

// Rays touch a pixel from the sighting that led it by reach_cells, up to this place.
__device__ inline float far_end(const View& view, const Sighting& low) {
  return fmaf(2 * view.reach_cells, low.inverse_depth, low.cell);
}

// The first cell from a place on, but no later than `latest`.
__device__ inline int first_cell(float place, float latest) {
  return static_cast<int>(ceilf(fminf(fmaxf(place, 0), latest)));
}

// The last cell up to a place, but no later than `latest`.
__device__ inline int last_cell(float place, float latest) {
  return static_cast<int>(floorf(fmaxf(fminf(place, latest), -1)));
}

}  // namespace ihqsp::cuda
