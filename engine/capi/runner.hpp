#pragma once

#include <span>

#include "capi/job.hpp"

namespace ihqsp::capi {

// One model on one backend. It may be run from several threads at once.
class Runner {
 public:
  virtual ~Runner() = default;

  // Both spans hold the same number of whole slices, or one cone-beam scan and its volume.
  virtual void run(std::span<const float> sinograms, std::span<float> images, Job& job) = 0;
  virtual ihqsp_plan plan() const = 0;
};

}  // namespace ihqsp::capi
