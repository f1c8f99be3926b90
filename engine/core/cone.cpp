#include "core/cone.hpp"

#include "core/orbit.hpp"
#include "core/require.hpp"

namespace ihqsp {

double ConeGeometry::rows_per_slice() const {
  if (plane.beam == Beam::parallel) return axial.slice_mm / axial.row_mm;
  return axial.slice_mm / axial.row_mm * plane.source_to_detector_mm / plane.source_to_center_mm;
}

std::vector<float> ConeGeometry::lifts() const {
  std::vector<float> slices = orbit.heights_mm;
  for (float& one : slices) one = static_cast<float>(one / axial.slice_mm);
  return slices;
}

double ConeGeometry::tilt_per_row(int cell) const {
  return axial.row_mm * std::cos(plane.fan_angle_rad(cell)) / plane.source_to_detector_mm;
}

RayDepth ConeGeometry::depth_along(const Ray& ray, int view) const {
  const double unit = plane.pixel_mm / plane.source_to_center_mm;
  const double per_column = -std::sin(plane.angles_rad[view]) * unit;
  const double per_row = -std::cos(plane.angles_rad[view]) * unit;
  const double along = ray.transposed ? per_row : per_column;
  const double across = ray.transposed ? per_column : per_row;
  return {1 + along * (ray.position - (plane.image_size - 1) / 2.0), across + along * ray.slope};
}

void ConeGeometry::validate() const {
  plane.validate();
  require(plane.beam == Beam::fan_flat || (plane.beam == Beam::parallel && !orbit.vectors.empty()),
          "a cone beam has a flat detector, so beam must be 0");
  require_count("detector_rows", axial.rows, kMaxRows);
  require_count("image_slices", axial.slices, kMaxConeSlices);
  require_length("row_mm", axial.row_mm);
  require_length("slice_mm", axial.slice_mm);
  require(std::abs(axial.center_offset_rows) <= kMaxRows, "center_offset_rows is out of range");
  require(std::abs(axial.center_offset_slices) <= kMaxConeSlices,
          "center_offset_slices is out of range");
  if (!orbit.vectors.empty()) return validate_vectors(*this);
  require(orbit.is_circle() || orbit.heights_mm.size() == plane.angles_rad.size(),
          "heights_mm must have one number for each angle");
  for (const float lift : lifts()) require(std::abs(lift) < 1e6, "heights_mm is out of range");
  require(rows_per_slice() > 0.01 && rows_per_slice() < 100,
          "row_mm at the axis and slice_mm differ by a factor of more than 100");
}

}  // namespace ihqsp
