#pragma once

#include <mutex>
#include <optional>

#include "capi/runner.hpp"
#include "capi/session.hpp"

namespace ihqsp::capi {

class CpuRunner final : public Runner {
 public:
  CpuRunner(const Model& model, const ihqsp_options& options);

  void run(std::span<const float> sinograms, std::span<float> images, Job& job) override;
  ihqsp_plan plan() const override { return {slices_per_run_, 0}; }

 private:
  void run_part(Ort::Session& session, const float* sinograms, float* images, size_t slices,
                Job& job) const;
  void run_apart(const float* sinograms, float* images, size_t slices_each, Job& job);

  const ihqsp_shapes shapes_;
  const ihqsp_cone_shapes cone_shapes_;
  const size_t slices_per_run_, threads_;
  const bool has_arena_;
  Ort::Session together_;

  // A session of one thread, which the first stack that needs it opens.
  std::optional<Model> model_;
  const std::string runtime_path_;
  std::mutex apart_mutex_;
  std::optional<Ort::Session> apart_;
};

}  // namespace ihqsp::capi
