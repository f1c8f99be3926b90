#include "capi/cpu_runner.hpp"

#include <algorithm>
#include <future>
#include <vector>

#include "os/os.hpp"

namespace ihqsp::capi {
namespace {

// A run's working memory grows with its pixels, so a long stack goes through in parts.
constexpr size_t kPixelsPerRun = 4 * 512 * 512;
constexpr size_t kLeastSlicesApart = 2;  // for each thread, as in engine/backends/cpu.py
constexpr const char* kFreeAfterRun = "memory.enable_memory_arena_shrinkage";

size_t slices_per_run(const Model& model) {
  if (model.cone_shapes.rows) return model.cone_shapes.slices;
  return std::max<size_t>(1, kPixelsPerRun / size_t(model.geometry.pixels()));
}

Ort::Value wrap(const float* values, size_t count, std::span<const int64_t> shape) {
  const auto memory = Ort::MemoryInfo::CreateCpu(OrtDeviceAllocator, OrtMemTypeDefault);
  return Ort::Value::CreateTensor(memory, const_cast<float*>(values), count, shape.data(),
                                  shape.size());
}

}  // namespace

CpuRunner::CpuRunner(const Model& model, const ihqsp_options& options)
    : shapes_(model.shapes()),
      cone_shapes_(model.cone_shapes),
      slices_per_run_(slices_per_run(model)),
      threads_(size_t(options.threads ? options.threads : os::usable_cores())),
      // The arena reserves up to twice what it uses.
      has_arena_(!cone_shapes_.rows || !os::limits_address_space()),
      together_(open_cpu_session(model, options, has_arena_)),
      runtime_path_(options.onnxruntime_path ? options.onnxruntime_path : "") {
  if (threads_ > 1 && !cone_shapes_.rows) model_ = model;
}

void CpuRunner::run(std::span<const float> sinograms, std::span<float> images, Job& job) {
  // A cone beam's working memory is too large to keep between scans.
  if (cone_shapes_.rows && has_arena_) job.run_options().AddConfigEntry(kFreeAfterRun, "cpu:0");
  while (!images.empty()) {
    const size_t left = images.size() / shapes_.image_size / shapes_.image_size;
    const size_t slices = std::min(slices_per_run_, left);
    if (model_ && slices / threads_ >= kLeastSlicesApart && slices % threads_ == 0) {
      run_apart(sinograms.data(), images.data(), slices / threads_, job);
    } else {
      run_part(together_, sinograms.data(), images.data(), slices, job);
    }
    const RunShapes part(shapes_, cone_shapes_, slices);
    sinograms = sinograms.subspan(part.input_count());
    images = images.subspan(part.output_count());
  }
}

void CpuRunner::run_part(Ort::Session& session, const float* sinograms, float* images,
                         size_t slices, Job& job) const {
  const RunShapes part(shapes_, cone_shapes_, slices);
  const Ort::Value input = wrap(sinograms, part.input_count(), part.input);
  Ort::Value output = wrap(images, part.output_count(), part.output);
  session.Run(job.run_options(), &kInputName, &input, 1, &kOutputName, &output, 1);
}

// Each thread takes slices of its own through the whole graph, and never waits.
void CpuRunner::run_apart(const float* sinograms, float* images, size_t slices_each, Job& job) {
  if (const std::scoped_lock lock(apart_mutex_); !apart_) {
    ihqsp_options options = IHQSP_DEFAULT_OPTIONS;
    options.threads = 1;
    options.onnxruntime_path = runtime_path_.empty() ? nullptr : runtime_path_.c_str();
    apart_ = open_cpu_session(*model_, options, has_arena_);
  }
  const RunShapes part(shapes_, cone_shapes_, slices_each);
  const auto run_share = [&](size_t thread) {
    run_part(*apart_, sinograms + thread * part.input_count(),
             images + thread * part.output_count(), slices_each, job);
  };
  std::vector<std::future<void>> others;  // each waits for its thread as it is destroyed
  for (size_t thread = 1; thread < threads_; ++thread) {
    others.push_back(std::async(std::launch::async, [&, thread] {
      const Job::Thread member(job);
      run_share(thread);
    }));
  }
  run_share(0);
  for (std::future<void>& other : others) other.get();
}

}  // namespace ihqsp::capi
