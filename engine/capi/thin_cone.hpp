#pragma once

#include "capi/model.hpp"

namespace ihqsp::capi {

// A cone beam's model with the same nodes, weights, views and pixels, for only a few slices about
// the orbit's plane and the rows that see them. The CPU solves it quickly.
Model thin_cone(const Model& model);

}  // namespace ihqsp::capi
