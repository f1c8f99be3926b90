// A scan that is being taken: its frames so far, and the volumes that they give.
#pragma once

#include <mutex>

#include "capi/detector.hpp"
#include "capi/reconstructor.hpp"
#include "capi/scan_plan.hpp"

struct ihqsp_scan {
 public:
  ihqsp_scan(ihqsp_reconstructor& owner, const ihqsp_scan_settings& settings);

  // `change` is given the Detector, unless a view has come already.
  template <class Change>
  void calibrate(Change change) {
    const std::scoped_lock lock(mutex_);
    require_no_views();
    change(detector_);
    bad_pixels_.reset();
  }
  void add_view(size_t view, const double* angle_deg, ihqsp::capi::Pixels frame);
  void preview(ihqsp::capi::Job& job, std::span<float> volume) const;
  ihqsp_scan_report finish(ihqsp::capi::Job& job, std::span<float> volume) const;

  ihqsp_reconstructor& reconstructor;
  const ihqsp::capi::ScanPlan plan;

 private:
  enum class State : char { awaited, arriving, there };
  // The views that are there and not blank. Their values never change again.
  struct Usable {
    ihqsp::capi::Binding binding;
    ihqsp_scan_report report;
  };
  struct Misfit {
    double error = 0, signal = 0;
    void operator+=(Misfit other) { *this = {error + other.error, signal + other.signal}; }
  };

  void require_no_views() const;
  Usable usable() const;
  const float* line(int row, int view) const;
  std::vector<float> binned(const std::vector<int>& views, int factor) const;
  void linearise(std::span<float> values) const;
  Misfit misfit_of(const ihqsp::capi::Attributes& geometry, std::span<const float> scan,
                   std::span<const float> volume, ihqsp::capi::Range rows) const;
  Misfit solve_stack(ihqsp::capi::Job& job, const ihqsp::capi::Binding& binding,
                     std::span<const float> scan, std::span<float> images) const;
  Misfit solve_cone(ihqsp::capi::Job& job, ihqsp::capi::Binding binding,
                    std::span<const float> scan, std::span<float> volume) const;
  void solve(ihqsp::capi::Job& job, const ihqsp::capi::Binding& binding,
             std::span<const float> scan, std::span<float> volume, double progress) const;

  const size_t cells_;
  const bool trusts_line_integrals_;
  std::vector<float> line_integrals_;  // [kept rows][planned views][cells]
  ihqsp::capi::Detector detector_;

  mutable std::mutex mutex_;          // for the rest. It is never held for long
  std::optional<size_t> bad_pixels_;  // known once the detector is settled
  std::vector<State> states_;
  std::vector<float> angles_deg_, transmissions_;
};
