#include "capi/reconstructor.hpp"

#include "capi/cpu_runner.hpp"
#include "capi/gpu_runner.hpp"
#include "os/os.hpp"

using namespace ihqsp::capi;

namespace {

std::shared_ptr<Runner> open_runner(const Model& model, const ihqsp_options& options) {
  if (options.backend == IHQSP_BACKEND_CPU) return std::make_shared<CpuRunner>(model, options);
  return std::make_shared<GpuRunner>(model, options);
}

}  // namespace

ihqsp_reconstructor::ihqsp_reconstructor(Model loaded, const ihqsp_options& chosen)
    : model(std::move(loaded)),
      threads(chosen.threads ? chosen.threads : ihqsp::os::usable_cores()),
      options(chosen),
      runner(open_runner(model, chosen)) {
  options.onnxruntime_path = nullptr;  // it is loaded, and the caller's string need not last
}

std::shared_ptr<Runner> ihqsp_reconstructor::runner_for(const Binding& binding) {
  if (!binding.geometry.is_cone() && binding == Binding(model)) return runner;
  std::unique_lock lock(mutex);
  if (last_runner && last_binding == binding) return last_runner;
  std::shared_ptr<Runner> opened = std::exchange(last_runner, nullptr);
  lock.unlock();
  opened.reset();  // to make room
  opened = open_runner(ihqsp::capi::bind(model, binding, threads), options);
  lock.lock();
  last_binding = binding;
  return last_runner = opened;
}

void ihqsp_reconstructor::count_call(double seconds, size_t slices) {
  const std::scoped_lock lock(mutex);
  timings.last_call_s = seconds;
  timings.slowest_call_s = std::max(timings.slowest_call_s, seconds);
  timings.all_calls_s += seconds;
  timings.calls += 1;
  timings.slices += slices;
}
