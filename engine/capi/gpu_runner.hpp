#pragma once

#include <atomic>
#include <memory>

#include "capi/device_session.hpp"
#include "capi/own_thread.hpp"
#include "capi/runner.hpp"

namespace ihqsp::capi {

// One session takes a slice or a cone-beam scan. The first stack opens another, for batches.
// As in engine/backends/gpu_base.py, none is used before a check against the CPU.
class GpuRunner final : public Runner {
 public:
  GpuRunner(Model model, const ihqsp_options& options);
  ~GpuRunner() override;

  void run(std::span<const float> sinograms, std::span<float> images, Job& job) override;
  ihqsp_plan plan() const override { return {slices_per_run_, replays_}; }

 private:
  std::unique_ptr<DeviceSession> open_cone() const;
  std::unique_ptr<DeviceSession> open_for_slices(size_t slices);
  DeviceSession& session_for(size_t sinogram_count);

  const Model model_;
  ihqsp_options options_;
  std::atomic<size_t> slices_per_run_;
  std::atomic<bool> replays_;
  std::unique_ptr<DeviceSession> single_, batched_;  // used only by `thread_`
  OwnThread thread_;
};

}  // namespace ihqsp::capi
