#pragma once

#include <span>

#include "capi/ihqsp.h"
#include "capi/model.hpp"
#include "capi/runtime.hpp"

namespace ihqsp::capi {

// One model on one provider. It may be run from several threads at once.
class Session {
 public:
  Session(const Model& model, const ihqsp_options& options);

  // Both spans hold the same number of whole slices, or one cone-beam scan and its volume.
  void run(std::span<const float> sinograms, std::span<float> images);

  const ihqsp_shapes shapes;
  const ihqsp_cone_shapes cone_shapes;

 private:
  void run_once(const float* sinograms, size_t rows, float* images, size_t slices);

  size_t slices_per_run_ = 1;
  Ort::Session session_;
};

}  // namespace ihqsp::capi
