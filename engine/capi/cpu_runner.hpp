#pragma once

#include "capi/runner.hpp"
#include "capi/session.hpp"

namespace ihqsp::capi {

class CpuRunner final : public Runner {
 public:
  CpuRunner(const Model& model, const ihqsp_options& options);

  void run(std::span<const float> sinograms, std::span<float> images) override;
  ihqsp_plan plan() const override { return {slices_per_run_, 0}; }

 private:
  const ihqsp_shapes shapes_;
  const ihqsp_cone_shapes cone_shapes_;
  const size_t slices_per_run_;
  Ort::Session session_;
};

}  // namespace ihqsp::capi
