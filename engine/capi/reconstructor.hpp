#pragma once

#include <memory>
#include <mutex>
#include <optional>

#include "capi/bind.hpp"
#include "capi/job.hpp"
#include "capi/runner.hpp"
#include "os/per_process.hpp"

struct ihqsp_reconstructor {
  ihqsp_reconstructor(ihqsp::capi::Model loaded, const ihqsp_options& chosen);

  // A forked child lacks the runner's threads, and would wait for them for ever.
  bool is_inherited() const { return opened_in != ihqsp::os::generation; }
  // The last one is kept, since a scanner mostly repeats itself.
  std::shared_ptr<ihqsp::capi::Runner> runner_for(const ihqsp::capi::Binding& binding);
  void count_call(double seconds, size_t slices);

  const int opened_in = ihqsp::os::generation;
  const ihqsp::capi::Model model;
  const int threads;
  ihqsp_options options;
  const std::shared_ptr<ihqsp::capi::Runner> runner;
  ihqsp::capi::Jobs jobs;

  mutable std::mutex mutex;  // for the rest
  ihqsp_timings timings{};
  std::optional<ihqsp::capi::Binding> last_binding;
  std::shared_ptr<ihqsp::capi::Runner> last_runner;
};
