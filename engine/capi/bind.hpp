// Gives a loaded model another geometry, as `bind` in engine/graph.py does.
#pragma once

#include "capi/model.hpp"

namespace ihqsp::capi {

struct Binding {
  explicit Binding(const Model& model);
  bool operator==(const Binding&) const = default;

  Attributes geometry;     // a cone beam's graph solves and returns all its slices
  std::vector<int> views;  // which of the model's they are, if its orbit is no circle
  float strength, detail;
  // [rows][views][cells], in place of those that a slab would pick from its own.
  std::vector<float> survey;
};

Model bind(const Model& model, const Binding& binding, int threads);

// A cone beam's model with the same nodes, weights, views and pixels, for only a few slices about
// the orbit's plane and the rows that see them. The CPU solves it quickly.
Model thin_cone(const Model& model, int threads);

}  // namespace ihqsp::capi
