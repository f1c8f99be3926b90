// A scan's checked settings, the rows that it keeps, and the slabs in which it is solved.
#pragma once

#include "capi/bind.hpp"

namespace ihqsp::capi {

// Rows count on the detector, and slices in the bundle's volume.
struct Slab {
  Range wanted, rows, slices;  // `slices` are those that it solves
};

ihqsp_scan_settings default_settings(const Model& model);

struct ScanPlan {
  ScanPlan(const Model& model, const ihqsp_scan_settings& settings);

  // Of the rows that are kept, and the slices that are wanted.
  Attributes kept_part(const Attributes& whole) const;

  Binding binding;  // with every planned view, every row, and the bundle's own slices
  bool is_direct;
  Range rows, wanted;
  std::vector<Slab> slabs;
  int preview_bin;
  ihqsp_scan_plan sizes;

 private:
  void set_geometry(const Model& model, const ihqsp_scan_settings& settings);
  Slab slab_for(const Model& model, Range slices) const;
  size_t bytes_for(const Slab& slab) const;
};

}  // namespace ihqsp::capi
