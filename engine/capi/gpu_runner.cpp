#include "capi/gpu_runner.hpp"

#include <algorithm>
#include <cstdio>
#include <optional>
#include <shared_mutex>

#include "capi/bind.hpp"
#include "capi/self_check.hpp"

namespace ihqsp::capi {
namespace {

constexpr size_t kMostBatchSlices = 8, kMostBatchPixels = kMostBatchSlices * 512 * 512;

// While ONNX Runtime records a CUDA graph, no thread of the process may allocate or wait for a GPU.
// So recording takes a unique_lock, and all other use a shared_lock.
std::shared_mutex gpus;
std::mutex queue_for_gpus;  // or busy reconstructors could keep a recording waiting for ever

template <template <class> class Lock>
Lock<std::shared_mutex> lock_gpus() {
  const std::scoped_lock turn(queue_for_gpus);
  return Lock<std::shared_mutex>(gpus);
}

void warn(const char* loss, const std::string& cause) {
  std::fprintf(stderr, "ihqsp: warning: running %s, which is slower: %s\n", loss, cause.c_str());
}

size_t slices_per_run(const Model& model) {
  if (model.cone_shapes.rows) return model.cone_shapes.slices;
  return std::clamp<size_t>(kMostBatchPixels / size_t(model.geometry.pixels()), 1,
                            kMostBatchSlices);
}

// ONNX Runtime cannot record a cone beam's Scan loops. Its TensorRT provider records only a graph
// of which it has every node, and ours run on the CUDA provider.
bool can_replay(const Model& model, const ihqsp_options& options) {
  return !model.cone_shapes.rows && options.backend == IHQSP_BACKEND_CUDA;
}

}  // namespace

GpuRunner::GpuRunner(Model model, const ihqsp_options& options)
    : model_(std::move(model)),
      options_(options),
      slices_per_run_(slices_per_run(model_)),
      replays_(can_replay(model_, options)) {
  load_runtime(options.onnxruntime_path, true);
  options_.onnxruntime_path = nullptr;  // the caller's string need not last
  thread_.call([this] { single_ = model_.cone_shapes.rows ? open_cone() : open_for_slices(1); });
}

GpuRunner::~GpuRunner() {
  thread_.call([this] {
    const auto lock = lock_gpus<std::shared_lock>();
    batched_.reset();
    single_.reset();
  });
}

std::unique_ptr<DeviceSession> GpuRunner::open_cone() const {
  const auto lock = lock_gpus<std::shared_lock>();
  {
    const Model thin = thin_cone(model_, 1);
    DeviceSession session(thin, options_, 1, false);
    SelfCheck(thin, options_, 1).require(session);
  }
  return std::make_unique<DeviceSession>(model_, options_, 1, false);
}

std::unique_ptr<DeviceSession> GpuRunner::open_for_slices(size_t slices) {
  std::optional<SelfCheck> check;  // made late, so that a missing provider is reported at once
  const auto open = [&](bool replays) {
    auto session = std::make_unique<DeviceSession>(model_, options_, slices, replays);
    if (!check) check.emplace(model_, options_, slices);
    check->require(*session);
    return session;
  };
  std::string problem;
  if (replays_) {
    try {
      const auto lock = lock_gpus<std::unique_lock>();
      return open(true);
    } catch (const std::exception& error) {
      problem = error.what();
    }
  }
  const auto lock = lock_gpus<std::shared_lock>();
  auto session = open(false);
  if (replays_.exchange(false)) warn("without a CUDA graph", problem);
  return session;
}

DeviceSession& GpuRunner::session_for(size_t sinogram_count) {
  if (sinogram_count == single_->shapes.input_count() || slices_per_run_ == 1) return *single_;
  try {
    if (!batched_) batched_ = open_for_slices(slices_per_run_);
    return *batched_;
  } catch (const std::exception& error) {  // such as a full GPU
    warn("one slice at a time", error.what());
    slices_per_run_ = 1;
    return *single_;
  }
}

void GpuRunner::run(std::span<const float> sinograms, std::span<float> images, Job& job) {
  thread_.call([&] {
    while (!images.empty()) {
      job.check();
      DeviceSession& session = session_for(sinograms.size());
      const size_t read = std::min(sinograms.size(), session.shapes.input_count());
      const size_t written = std::min(images.size(), session.shapes.output_count());
      const auto lock = lock_gpus<std::shared_lock>();
      session.run(sinograms.first(read), images.first(written));
      sinograms = sinograms.subspan(read);
      images = images.subspan(written);
    }
  });
}

}  // namespace ihqsp::capi
