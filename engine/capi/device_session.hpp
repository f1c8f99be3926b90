#pragma once

#include <span>

#include "capi/session.hpp"
#include "cuda/transfer.h"

namespace ihqsp::capi {

// A session on a GPU, with an input and an output that never move, as a CUDA graph needs.
// ONNX Runtime keeps a CUDA graph for each thread, so only the thread that made this may use it.
class DeviceSession {
 public:
  DeviceSession(const Model& model, const ihqsp_options& options, size_t slices, bool replays);

  // The spans may hold fewer slices than the session takes. The others keep their last input.
  void run(std::span<const float> sinograms, std::span<float> images);

  const RunShapes shapes;

 private:
  void copy(float* target, const float* source, size_t count) const;

  const int device_;
  Ort::Session session_;
  decltype(&ihqsp_transfer) transfer_;
  decltype(&ihqsp_kernel_error) transfer_error_;
  Ort::Allocator allocator_;
  Ort::Value input_, output_;
  Ort::IoBinding binding_;
};

}  // namespace ihqsp::capi
