// Times a session that is already warm: ONNX Runtime's profiler can start only with a new session.
#pragma once

#include <span>

#include "cpu/executor.hpp"
#include "ort/custom_op.hpp"

namespace ihqsp::ort {

// Where the runs of this thread write their laps, in seconds. Empty while no one is timing.
inline thread_local std::span<double> laps_s;

// `Lap` notes the time at which its input, of any type, was ready. Its attribute `index` says
// where. It also lets a run stop between the runtime's own nodes.
class LapOp final : public BaseOp {
 public:
  explicit LapOp(const char* provider) : BaseOp("Lap", provider, 1) {
    GetInputType = [](Self, size_t) { return ONNX_TENSOR_ELEMENT_DATA_TYPE_UNDEFINED; };
    CreateKernelV2 = [](Self, const OrtApi*, const OrtKernelInfo* info, void** index) {
      return to_status([&] { *index = new size_t(KernelAttributes(info).integer("index")); });
    };
    KernelComputeV2 = [](void* state, OrtKernelContext* context) {
      const size_t index = *static_cast<size_t*>(state);
      if (index < laps_s.size()) laps_s[index] = cpu::now_s();
      return to_status([&] {
        cpu::Watch().check();
        make_output(context, {0});
      });
    };
    KernelDestroy = [](void* index) { delete static_cast<size_t*>(index); };
  }
};

}  // namespace ihqsp::ort
