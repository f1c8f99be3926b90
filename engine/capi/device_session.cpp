#include "capi/device_session.hpp"

#include <vector>

#include "capi/failure.hpp"

namespace ihqsp::capi {

DeviceSession::DeviceSession(const Model& model, const ihqsp_options& options, size_t slices,
                             bool replays)
    : shapes(model.shapes(), model.cone_shapes, slices),
      device_(options.device),
      session_(open_gpu_session(model, options, slices, replays)),
      transfer_(reinterpret_cast<decltype(transfer_)>(
          neighbours_function("ihqsp_cuda", "ihqsp_transfer"))),
      transfer_error_(reinterpret_cast<decltype(transfer_error_)>(
          neighbours_function("ihqsp_cuda", "ihqsp_kernel_error"))),
      allocator_(session_, Ort::MemoryInfo("Cuda", OrtArenaAllocator, device_, OrtMemTypeDefault)),
      input_(Ort::Value::CreateTensor<float>(allocator_, shapes.input.data(), shapes.input.size())),
      output_(
          Ort::Value::CreateTensor<float>(allocator_, shapes.output.data(), shapes.output.size())),
      binding_(session_) {
  binding_.BindInput(kInputName, input_);
  binding_.BindOutput(kOutputName, output_);
  // This records the graph, so the self-check sees a replay, on other input than was recorded.
  if (replays) run(std::vector<float>(shapes.input_count()), {});
}

void DeviceSession::run(std::span<const float> sinograms, std::span<float> images) {
  copy(input_.GetTensorMutableData<float>(), sinograms.data(), sinograms.size());
  session_.Run(Ort::RunOptions(), binding_);
  binding_.SynchronizeOutputs();
  if (!images.empty()) copy(images.data(), output_.GetTensorData<float>(), images.size());
}

void DeviceSession::copy(float* target, const float* source, size_t count) const {
  if (transfer_(device_, target, source, int64_t(count * sizeof(float)))) {
    throw Failure(IHQSP_BACKEND_ERROR, transfer_error_());
  }
}

}  // namespace ihqsp::capi
