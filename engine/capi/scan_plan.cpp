#include "capi/scan_plan.hpp"

#include <cmath>
#include <numeric>

#include "capi/failure.hpp"

namespace ihqsp::capi {
namespace {

constexpr int kMarginSlices = 6;      // rays cross the slices beside those wanted, too
constexpr int kThinnestSlices = 4;    // thinner slabs would take longer, and save almost no memory
constexpr double kPreviewWork = 4e8;  // voxels times views, which two cores do in 0.1 s or so
constexpr double kMegabyte = 1e6;

bool is_within(double value, double least, double most) { return value >= least && value <= most; }

}  // namespace

ihqsp_scan_settings default_settings(const Model& model) {
  const Binding own(model);
  ihqsp_scan_settings settings{};
  settings.version = IHQSP_SCAN_VERSION;
  settings.axis_cell = own.geometry.axis_cell();
  settings.orbit_row = own.geometry.is_cone() ? own.geometry.orbit_row() : 0;
  settings.source_to_center_mm = model.geometry.source_to_center_mm;
  settings.source_to_detector_mm = model.geometry.source_to_detector_mm;
  settings.strength = own.strength;
  settings.detail = own.detail;
  settings.views = own.views.size();
  settings.rows = std::max<size_t>(model.cone_shapes.rows, 1);
  return settings;
}

void ScanPlan::set_geometry(const Model& model, const ihqsp_scan_settings& settings) {
  Attributes& geometry = binding.geometry;
  require(settings.angles_deg || settings.views == binding.views.size(),
          "another number of views needs settings.angles_deg");
  require(geometry.is_circle() || settings.views == binding.views.size(),
          "only a circular orbit can have another number of views than its bundle");
  if (settings.angles_deg) {
    require(settings.views >= 2 && settings.views <= kMaxViews,
            "settings.views must be from 2 to 16384");
    std::vector<float>& angles_deg = geometry.values["angles_deg"] = {};
    for (const double angle_deg : std::span(settings.angles_deg, settings.views)) {
      require(std::isfinite(angle_deg), "settings.angles_deg holds NaN or an infinite value");
      angles_deg.push_back(float(std::remainder(angle_deg, 360)));
    }
    binding.views.resize(settings.views);
    std::iota(binding.views.begin(), binding.views.end(), 0);
  }
  const int cells = model.geometry.cells;
  require(is_within(settings.axis_cell, -cells, 2 * cells),
          "settings.axis_cell is off the detector");
  geometry.set("center_offset_cells", settings.axis_cell - (cells - 1) / 2.0);
  geometry.set("source_to_center_mm", settings.source_to_center_mm);
  geometry.set("source_to_detector_mm", settings.source_to_detector_mm);
  if (geometry.is_cone()) {
    require(settings.rows == model.cone_shapes.rows, "a cone beam has the rows of its bundle");
    require(is_within(settings.orbit_row, -kMaxRows, kMaxRows),
            "settings.orbit_row is out of range");
    geometry.set("center_offset_rows", settings.orbit_row - (model.axial.rows - 1) / 2.0);
  }
  require(!geometry.has("view_vectors") || geometry == model.attributes,
          "this bundle gives each view as vectors, so its axis, angles and distances are fixed");
  if (model.geometry.beam == Beam::parallel) {
    require(settings.source_to_center_mm == model.geometry.source_to_center_mm &&
                settings.source_to_detector_mm == model.geometry.source_to_detector_mm,
            "a parallel beam has no distances");
  } else {
    require(settings.source_to_detector_mm >= settings.source_to_center_mm,
            "settings.source_to_detector_mm is less than source_to_center_mm; are they swapped?");
  }
  try {
    geometry.checked();
  } catch (const std::invalid_argument& error) {
    throw Failure(IHQSP_BAD_ARGUMENT, std::string("the settings are no geometry: ") + error.what());
  }
  if (geometry.is_cone()) {
    const int first = model.first_slice();
    geometry = geometry.with_slices({first, first + int(model.cone_shapes.slices)});
  }
}

ScanPlan::ScanPlan(const Model& model, const ihqsp_scan_settings& settings)
    : binding(model), is_direct(settings.method == IHQSP_METHOD_FBP), sizes() {
  require(settings.version == IHQSP_SCAN_VERSION,
          "settings.version is wrong; start from ihqsp_get_scan_settings");
  require(is_direct || settings.method == IHQSP_METHOD_MODEL,
          "settings.method must be an ihqsp_method");
  require(is_within(settings.strength, 0.00999, 100), "settings.strength must be from 0.01 to 100");
  require(is_within(settings.detail, 0, 10), "settings.detail must be from 0 to 10");
  require(!settings.detail || model.constants.contains("bound.detail"),
          "this bundle cannot put back detail; make it again, without --detail 0");
  require(settings.strength == 1 || model.constants.contains("bound.strength"),
          "this bundle has no strength; make it again");
  require(settings.rows >= 1 && settings.rows <= kMaxRows, "settings.rows must be from 1 to 16384");
  binding.strength = float(settings.strength);
  binding.detail = float(settings.detail);
  set_geometry(model, settings);

  const size_t all = binding.geometry.is_cone() ? model.cone_shapes.slices : settings.rows;
  if (settings.first_slice >= all || settings.slices > all - settings.first_slice) {
    throw Failure(
        IHQSP_BAD_ARGUMENT,
        "settings.first_slice and slices must lie within slices 0 to " + std::to_string(all - 1));
  }
  wanted = {int(settings.first_slice),
            int(settings.slices ? settings.first_slice + settings.slices : all)};
  rows = slab_for(model, wanted).rows;
  require(rows.size(), "no ray meets the slices that were asked for");
  sizes.views = settings.views;
  sizes.frame_pixels = settings.rows * size_t(model.geometry.cells);
  sizes.slices = size_t(wanted.size());
  sizes.image_size = size_t(model.geometry.image_size);

  const bool can_split = binding.geometry.is_cone() && binding.geometry.is_circle();
  for (int thickness = wanted.size();; thickness -= std::max(thickness / 8, 1)) {
    slabs.clear();
    sizes.memory_bytes = 0;
    for (int start = wanted.start; start < wanted.stop; start += thickness) {
      slabs.push_back(slab_for(model, Range{start, start + thickness}.within(wanted)));
      sizes.memory_bytes = std::max(sizes.memory_bytes, bytes_for(slabs.back()));
    }
    if (!settings.memory_limit_bytes || sizes.memory_bytes <= settings.memory_limit_bytes) break;
    if (thickness <= kThinnestSlices || !can_split) {
      throw Failure(IHQSP_OUT_OF_MEMORY,
                    "this scan needs at least " + std::to_string(sizes.memory_bytes) +
                        " bytes; raise settings.memory_limit_bytes, or ask for fewer slices");
    }
  }
  sizes.slabs = slabs.size();

  require(settings.preview_bin <= size_t(model.geometry.cells) / 2,
          "settings.preview_bin leaves too few cells");
  const double work = double(model.geometry.pixels()) * wanted.size() * double(settings.views);
  const double fitting = std::ceil(std::cbrt(work / kPreviewWork));
  preview_bin = int(settings.preview_bin ? double(settings.preview_bin) : fitting);
  const Attributes coarse = kept_part(binding.geometry).coarser(preview_bin);
  sizes.preview_size = size_t(coarse.integer("image_size"));
  sizes.preview_slices = size_t(std::max(wanted.size() / preview_bin, 1));
}

Attributes ScanPlan::kept_part(const Attributes& whole) const {
  return whole.is_cone() ? whole.with_rows(rows).with_slices(wanted) : whole;
}

Slab ScanPlan::slab_for(const Model& model, Range slices) const {
  const Attributes& geometry = binding.geometry;
  if (!geometry.is_cone()) return {slices, slices, slices};
  if (!geometry.is_circle()) {
    const Range all{-model.first_slice(), model.axial.slices - model.first_slice()};
    return {slices, {0, model.axial.rows}, is_direct ? slices : all};
  }
  const Geometry plane = *geometry.checked().geometry;
  if (is_direct) {  // which also fills the corners, and interpolates between rows
    const double corner_mm = plane.image_size * plane.pixel_mm / std::sqrt(2.0);
    const int half_row = int(std::ceil(model.axial.row_mm / model.axial.slice_mm));
    return {slices, geometry.rows_through(slices.widened(half_row), corner_mm), slices};
  }
  const Range through = geometry.rows_through(slices.widened(kMarginSlices), seen_radius_mm(plane));
  return {slices, through, geometry.slices_met(through, seen_radius_mm(plane))};
}

// The footprints of runtime/jobs/memory.py, with what this library holds on top of them.
size_t ScanPlan::bytes_for(const Slab& slab) const {
  const double slice = 4 * std::pow(double(sizes.image_size), 2);
  const double row = 4.0 * double(sizes.views) * binding.geometry.real("detector_cells");
  const double volume = slice * slab.slices.size(), projections = row * slab.rows.size();
  double solving = 3 * volume + 4 * projections + 20 * kMegabyte;
  if (!binding.geometry.is_cone()) {  // a few slices at a time
    solving = is_direct ? 2 * projections + 24 * (slice + row) + 20 * kMegabyte
                        : 45 * (slice + row) + 250 * kMegabyte;
  } else if (!is_direct) {
    solving = 9.5 * volume + 4 * std::min(volume, 34 * kMegabyte) + 65 * slice + 7.5 * projections;
    solving = std::max(solving, 900 * row + 2 * projections) + 150 * kMegabyte;
  }
  return size_t(solving + 2 * row * rows.size());  // the frames, and a copy without lost views
}

}  // namespace ihqsp::capi
