#include "capi/cpu_runner.hpp"

#include <algorithm>

namespace ihqsp::capi {
namespace {

// A run's working memory grows with its pixels, so a long stack goes through in parts.
constexpr size_t kPixelsPerRun = 4 * 512 * 512;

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
      session_(open_cpu_session(model, options)) {}

void CpuRunner::run(std::span<const float> sinograms, std::span<float> images) {
  while (!images.empty()) {
    const size_t slices = images.size() / shapes_.image_size / shapes_.image_size;
    const RunShapes part(shapes_, cone_shapes_, std::min(slices_per_run_, slices));
    const Ort::Value input = wrap(sinograms.data(), part.input_count(), part.input);
    Ort::Value output = wrap(images.data(), part.output_count(), part.output);
    session_.Run(Ort::RunOptions(), &kInputName, &input, 1, &kOutputName, &output, 1);
    sinograms = sinograms.subspan(part.input_count());
    images = images.subspan(part.output_count());
  }
}

}  // namespace ihqsp::capi
