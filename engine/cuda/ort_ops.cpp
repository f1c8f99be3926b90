// The entry point through which ONNX Runtime loads the operators for its CUDA provider.
// There is no CPU kernel in this library, so a session cannot fall back to one unnoticed.
#include <algorithm>
#include <map>
#include <mutex>
#include <utility>
#include <variant>
#include <vector>

#include "core/kernels.h"
#include "cuda/memory.hpp"
#include "cuda/operator.hpp"
#include "ort/custom_op.hpp"

#ifndef IHQSP_ORT_PROVIDER  // the checks run these operators on the CPU provider, under a shim
#define IHQSP_ORT_PROVIDER "CUDAExecutionProvider"
#endif

namespace ihqsp::ort {
namespace {

// The scratch memory of one session. Its kernels own it, so it is freed when the session closes.
class Workspaces {
 public:
  static std::shared_ptr<Workspaces> of_session(const OrtKernelInfo* info) {
    static std::mutex creation;
    static std::map<const OrtLogger*, std::weak_ptr<Workspaces>> by_session;
    // Its logger is all that tells a kernel which session it is in.
    const OrtLogger* logger = nullptr;
    Ort::ThrowOnError(Ort::GetApi().KernelInfo_GetLogger(info, &logger));
    const std::scoped_lock lock(creation);
    std::erase_if(by_session, [](const auto& entry) { return entry.second.expired(); });
    auto workspaces = by_session[logger].lock();
    if (!workspaces) by_session[logger] = workspaces = std::make_shared<Workspaces>();
    return workspaces;
  }

  // Work on one stream runs in order, so all its nodes share one workspace. One that is outgrown
  // stays, because a CUDA graph may point to it. Doubling bounds the waste.
  void* reserve(cudaStream_t stream, size_t bytes) {
    if (bytes == 0) return nullptr;
    auto& buffers = by_stream_[stream];
    const size_t held = buffers.empty() ? 0 : buffers.back().bytes();
    if (bytes > held) buffers.emplace_back(std::max(bytes, 2 * held));
    return buffers.back().as<void>();
  }

  // Held until a node's last launch, so that two threads on one stream do not interleave.
  std::mutex mutex;

 private:
  std::map<cudaStream_t, std::vector<cuda::DeviceBuffer>> by_stream_;
};

class CudaKernel : public cuda::Operator {
 public:
  static constexpr const char* kProvider = IHQSP_ORT_PROVIDER;
  using Options = std::monostate;

  CudaKernel(Node node, Options, const OrtKernelInfo* info)
      : Operator(std::move(node)), workspaces_(Workspaces::of_session(info)) {}

  // Only a first run, or a larger batch than any before, allocates.
  void compute(const Call& call) const {
    const auto stream =
        static_cast<cudaStream_t>(Ort::KernelContext(call.context).GetGPUComputeStream());
    const std::scoped_lock lock(workspaces_->mutex);
    void* const workspace = workspaces_->reserve(stream, workspace_bytes(call.extent));
    enqueue(call.extent, call.inputs.data(), call.output, workspace, stream);
  }

 private:
  std::shared_ptr<Workspaces> workspaces_;
};

}  // namespace
}  // namespace ihqsp::ort

extern "C" IHQSP_KERNEL_API OrtStatus* RegisterCustomOps(OrtSessionOptions* options,
                                                         const OrtApiBase* base) {
  using namespace ihqsp::ort;
  return register_with(base, [&] {
    static const auto* const domain = new Domain<CudaKernel>({});  // it must outlive every session
    domain->add_to(options);
  });
}
