#pragma once

#include <vector>

#include "capi/device_session.hpp"

namespace ihqsp::capi {

// A phantom's sinograms and the CPU's images of them, as in engine/backends/self_check.py.
class SelfCheck {
 public:
  SelfCheck(const Model& model, const ihqsp_options& options, size_t slices);

  // Throws unless `gpu` gives each of those images.
  void require(DeviceSession& gpu) const;

 private:
  std::vector<float> sinograms_, expected_;
  size_t values_per_image_;  // a cone beam's volume is one image
  double tolerance_;
};

}  // namespace ihqsp::capi
