// Any one node on a GPU. The C ABI, ONNX Runtime's ops and TensorRT's plugins all run this.
#pragma once

#include <cstddef>
#include <memory>
#include <mutex>
#include <optional>

#include "core/ops.hpp"
#include "cuda/kernels.hpp"

namespace ihqsp::cuda {

// It can be made and measured without a GPU, and belongs to the device that is current when it
// first needs one. Several threads may use it at once, each with its own workspace.
class Operator {
 public:
  explicit Operator(Node node);

  const Node& node() const { return node_; }
  size_t workspace_bytes(Extent extent) const;

  // Puts the node's tables on the device and waits for them, unless they are there already.
  void upload_tables() const;

  // Once the tables are there, this only launches kernels. The inputs, `output` and `workspace` are
  // device memory, and the last two overlap nothing. `workspace` starts at a multiple of 16 bytes.
  // `extent` comes from node().check().
  void enqueue(Extent extent, const float* const* inputs, float* output, void* workspace,
               cudaStream_t stream) const;

 private:
  Node node_;
  Prox prox_;
  std::optional<FbpTables> fbp_tables_;
  mutable std::mutex upload_mutex_;
  mutable std::shared_ptr<const ProjectorPlan> projector_;
  mutable std::shared_ptr<const FbpPlan> fbp_;
  mutable std::shared_ptr<const ConePlan> cone_;
  mutable std::shared_ptr<const FdkPlan> fdk_;
  mutable std::shared_ptr<const OrbitPlan> orbit_;
  mutable std::shared_ptr<const OrbitFdkPlan> orbit_fdk_;
};

}  // namespace ihqsp::cuda
