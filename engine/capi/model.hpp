#pragma once

#include <string>

#include "capi/geometry.hpp"
#include "capi/ihqsp.h"

namespace ihqsp::capi {

enum class Precision { fp32, fp16, int8 };

struct Model {
  ihqsp_shapes shapes() const {
    return {size_t(geometry.views()), size_t(geometry.cells), size_t(geometry.image_size),
            geometry.pixel_mm};
  }

  float number(const char* constant, float otherwise) const;
  // Of a cone beam: the first of its nodes' slices that it returns, and the rows that it surveys.
  int first_slice() const;
  size_t survey_rows() const { return constants.at("bound.survey_shares").size() / sizeof(float); }

  std::string bytes;
  Attributes attributes;
  Geometry geometry;  // of the orbit's plane, for a cone beam
  Axial axial;        // of the slices that a cone beam solves on
  ihqsp_cone_shapes cone_shapes;
  Precision precision;  // the lowest that the graph computes in
  bool convolves_only_in_fp16;
  std::map<std::string, std::string, std::less<>> constants;  // the bytes of those that bind it
  std::vector<float> plane_angles_deg;                        // fewer, for a long scan
  int passes = 0;  // how often a run projects or back-projects each slice
};

// Checks the format's version and the checksum, as load_model in engine/graph.py does.
Model load_model(const std::string& path);
Model describe_model(std::string bytes);

}  // namespace ihqsp::capi
