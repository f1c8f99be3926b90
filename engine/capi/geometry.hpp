// A geometry as the attributes of an operator, and the parts of it that a scan may need.
#pragma once

#include <algorithm>
#include <map>
#include <span>
#include <string>
#include <vector>

#include "core/ops.hpp"

namespace ihqsp::capi {

struct Range {
  int start = 0, stop = 0;

  int size() const { return std::max(stop - start, 0); }
  Range widened(int margin) const { return {start - margin, stop + margin}; }
  Range within(Range other) const {
    return {std::max(start, other.start), std::min(stop, other.stop)};
  }
  bool operator==(const Range&) const = default;
};

// As `geometry_attributes` in engine/kernels.py.
class Attributes final : public AttributeSource {
 public:
  std::map<std::string, std::vector<float>, std::less<>> values;

  int64_t integer(const char* name) const override { return int64_t(real(name)); }
  float real(const char* name) const override { return values.at(name).at(0); }
  std::vector<float> reals(const char* name) const override { return values.at(name); }
  bool has(std::string_view name) const { return values.contains(name); }
  void set(const char* name, double value) { values[name] = {float(value)}; }
  bool operator==(const Attributes& other) const { return values == other.values; }

  bool is_cone() const { return has("image_slices"); }
  bool is_circle() const { return !has("heights_mm") && !has("view_vectors"); }
  int views() const { return int(values.at("angles_deg").size()); }
  double axis_cell() const { return place("detector_cells", "center_offset_cells"); }
  double orbit_row() const { return place("detector_rows", "center_offset_rows"); }
  double orbit_slice() const { return place("image_slices", "center_offset_slices"); }

  // The name of the operator that does the job of "Project", "Backproject" or "Fbp".
  std::string operator_for(const std::string& job) const;
  // Throws std::invalid_argument unless the kernels can run on it.
  Node checked() const { return Node(find_op(operator_for("Project")), *this); }

  Attributes in_plane() const;
  Attributes with_views(std::span<const int> views) const;
  // Only a circle can lose rows. Slices may lie past the ends of the grid.
  Attributes with_rows(Range rows) const;
  Attributes with_slices(Range slices) const;
  // With pixels and voxels so many times as wide. The detector's last pixels may be left over.
  Attributes coarser(int factor) const;

  // Of a circle, for points within `radius_mm` of the axis; see engine/geometry/table.py.
  Range rows_through(Range slices, double radius_mm) const;
  Range slices_met(Range rows, double radius_mm) const;

 private:
  double place(const char* count, const char* offset) const {
    return (real(count) - 1) / 2.0 + real(offset);
  }
};

// The radius of the field of view, or that of the grid's corners if it is less.
double seen_radius_mm(const Geometry& geometry);
// These two are those of engine/geometry/coverage.py.
std::vector<double> direction_gaps_rad(const Geometry& geometry, double distance_mm);
double log_gap_ratio(const Geometry& geometry);

}  // namespace ihqsp::capi
