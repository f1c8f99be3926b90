#pragma once

#include <string>

#include "capi/ihqsp.h"
#include "core/cone.hpp"

namespace ihqsp::capi {

enum class Precision { fp32, fp16, int8 };

struct Model {
  ihqsp_shapes shapes() const {
    return {size_t(geometry.views()), size_t(geometry.cells), size_t(geometry.image_size),
            geometry.pixel_mm};
  }

  std::string bytes;
  Geometry geometry;  // of the orbit's plane, for a cone beam
  Axial axial;        // of the slices that a cone beam solves on
  ihqsp_cone_shapes cone_shapes;
  Precision precision;  // the lowest that the graph computes in
  bool convolves_only_in_fp16;
};

// Checks the format's version and the checksum, as load_model in engine/graph.py does.
Model load_model(const std::string& path);

}  // namespace ihqsp::capi
