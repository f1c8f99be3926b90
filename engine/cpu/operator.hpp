// Runs any operator of core/ops.hpp on the CPU.
#pragma once

#include <memory>

#include "core/ops.hpp"
#include "cpu/cone/fdk.hpp"
#include "cpu/cone/projector.hpp"
#include "cpu/executor.hpp"
#include "cpu/orbit/fdk.hpp"
#include "cpu/orbit/projector.hpp"
#include "cpu/projector.hpp"

namespace ihqsp::cpu {

class Operator {
 public:
  explicit Operator(Node node);

  const Node& node() const { return node_; }
  // `extent` comes from node().check(). Several threads may call this at once.
  void run(std::span<const float* const> inputs, Extent extent, float* output,
           const Executor& executor) const;

 private:
  void fbp(const float* sinogram, float* image, const Executor& executor) const;
  void sparsify(std::span<const float* const> inputs, int64_t slice, int size, float* output,
                const Executor& executor) const;

  Node node_;
  std::shared_ptr<const Projector> projector_;
  std::optional<FbpTables> fbp_tables_;
  std::shared_ptr<const ConeProjector> cone_projector_;
  std::optional<Fdk> fdk_;
  std::shared_ptr<const OrbitProjector> orbit_projector_;
  std::shared_ptr<const OrbitFdk> orbit_fdk_;
  mutable ScratchPool scratch_;
};

}  // namespace ihqsp::cpu
