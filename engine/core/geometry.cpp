#include "core/geometry.hpp"

#include <cmath>

#include "core/require.hpp"

namespace ihqsp {

double Geometry::fan_angle_rad(double cell) const {
  if (beam == Beam::parallel) return 0;
  const double ratio = (cell - axis_cell()) * cell_mm / source_to_detector_mm;
  return beam == Beam::fan_flat ? std::atan(ratio) : ratio;
}

void Geometry::validate() const {
  require(beam == Beam::fan_flat || beam == Beam::fan_curved || beam == Beam::parallel,
          "beam must be 0 (flat fan), 1 (curved fan) or 2 (parallel)");
  require_count("detector_cells", cells, kMaxCells);
  require_count("image_size", image_size, kMaxImageSize);
  require_count("the number of angles", views(), kMaxViews);
  require_length("cell_mm", cell_mm);
  require_length("pixel_mm", pixel_mm);
  require(std::abs(center_offset_cells) <= kMaxCells, "center_offset_cells is out of range");
  for (const double angle : angles_rad) require(std::isfinite(angle), "angles must be finite");
  double cell_at_axis_mm = cell_mm;
  if (beam != Beam::parallel) {
    require_length("source_to_center_mm", source_to_center_mm);
    require_length("source_to_detector_mm", source_to_detector_mm);
    require(source_to_center_mm > image_size * pixel_mm / std::numbers::sqrt2,
            "the source is inside the image");
    require(fan_angle_rad(0) > -kPi / 2 && fan_angle_rad(cells - 1) < kPi / 2,
            "the detector reaches 90 degrees from the central ray");
    cell_at_axis_mm *= source_to_center_mm / source_to_detector_mm;
  }
  require(cell_at_axis_mm < 1e5 * pixel_mm && pixel_mm < 1e5 * cell_at_axis_mm,
          "cell_mm and pixel_mm differ by a factor of more than 100000");
}

Ray trace_ray(const Geometry& geometry, int view, int cell) {
  // The ray is the line x cos(heading) + y sin(heading) = distance, in pixels from the axis.
  const double fan_angle = geometry.fan_angle_rad(cell);
  const double heading = geometry.angles_rad[view] - fan_angle;
  const double distance_mm = geometry.beam == Beam::parallel
                                 ? (cell - geometry.axis_cell()) * geometry.cell_mm
                                 : geometry.source_to_center_mm * std::sin(fan_angle);
  const double distance = distance_mm / geometry.pixel_mm;
  const double middle = (geometry.image_size - 1) / 2.0;
  const double cosine = std::cos(heading), sine = std::sin(heading);
  if (std::abs(cosine) >= std::abs(sine)) {
    return {middle + distance / cosine, sine / cosine, geometry.pixel_mm / std::abs(cosine), false};
  }
  return {middle - distance / sine, cosine / sine, geometry.pixel_mm / std::abs(sine), true};
}

}  // namespace ihqsp
