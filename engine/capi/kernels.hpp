// The CPU's operators, which live in the library beside this one.
#pragma once

#include <memory>

#include "capi/geometry.hpp"
#include "core/kernels.h"

namespace ihqsp::capi {

void set_watch(ihqsp_watch* watch);

// "Project", "Backproject" or "Fbp", for any geometry.
class Operator {
 public:
  Operator(const std::string& job, Attributes geometry, int threads, Window window = Window::ramp);

  // The input holds whole slices or sinograms, or else a cone beam's volume or scan.
  void run(std::span<const float> input, float* output) const;
  std::vector<float> operator()(std::span<const float> input) const;

 private:
  ihqsp_tensor describe(std::span<const float> input) const;

  std::shared_ptr<ihqsp_op> op_;
  int64_t height_, width_;  // of the input's last two axes
  int threads_;
};

}  // namespace ihqsp::capi
