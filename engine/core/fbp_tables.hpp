// What filtered back-projection needs of a geometry, computed once on the host for every device.
#pragma once

#include <vector>

#include "core/geometry.hpp"

namespace ihqsp {

enum class Window : int { ramp = 0, hann = 1 };

// What counts each line through the object once.
struct RayShares {
  explicit RayShares(const Geometry& geometry);

  std::vector<double> of_turn;  // [views], in radians
  std::vector<double> of_line;  // [views][cells]: a line may be measured from both its ends
};

// Filtering runs past both ends of the detector by `margin` cells, because pixels outside the
// field of view need the filter's tails. For j in [0, width):
//   filtered[view][j] = sum over cell of
//       weights[view][cell] * sinogram[view][cell] * filter[j - cell + cells - 1]
// A pixel at (x, y), in pixels from the axis with y up, then adds for each view
//   gain * filtered[view][origin + scale * place]      (linear interpolation, 0 outside)
// where, with across = x cos + y sin and depth = 1 + (y cos - x sin) * inverse_distance,
//   flat fan and parallel:  place = across / depth,        gain = 1 / depth^2
//   curved fan, with t = across * inverse_distance:
//                           place = atan(t / depth),       gain = 1 / (depth^2 + t^2)
struct FbpTables {
  FbpTables(const Geometry& geometry, Window window);

  int margin;
  int width;  // cells + 2 * margin
  float origin;
  float scale;
  float inverse_distance;      // pixel_mm / source_to_center_mm, or 0 for a parallel beam
  std::vector<float> weights;  // [views][cells]: obliquity, redundancy and angular step
  std::vector<float> filter;   // [width + cells - 1]
  std::vector<float> ramp;     // the filter without its window, and with one more tap at each end
  std::vector<float> cosines;  // [views]
  std::vector<float> sines;
};

}  // namespace ihqsp
