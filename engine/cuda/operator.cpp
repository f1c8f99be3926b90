#include "cuda/operator.hpp"

#include <algorithm>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <utility>

#include "core/prox_constants.hpp"
#include "cuda/tables.hpp"

namespace ihqsp::cuda {
namespace {

// Cuts a workspace into aligned arrays. Over a null workspace it only measures.
class Carver {
 public:
  Carver(void* workspace, int64_t slices)
      : start_(static_cast<char*>(workspace)), slices_(slices) {}

  float* take(int64_t floats_per_slice) {
    constexpr size_t kAlignment = 256;
    const size_t offset = (bytes_ + kAlignment - 1) / kAlignment * kAlignment;
    bytes_ = offset + slices_ * floats_per_slice * sizeof(float);
    return start_ ? reinterpret_cast<float*>(start_ + offset) : nullptr;
  }
  size_t bytes() const { return bytes_; }

 private:
  char* start_;
  int64_t slices_;
  size_t bytes_ = 0;
};

CgScratch carve_cg(Carver& carver, const Geometry& geometry) {
  const int size = geometry.image_size;
  const int64_t pixels = geometry.pixels();
  const int sums = std::min(tiles(size, kTileWidth) * tiles(size, kTileHeight), kMostPartialSums);
  return {.residual = carver.take(pixels),
          .direction = carver.take(pixels),
          .transposed = carver.take(pixels),
          .product = carver.take(pixels),
          .sinogram = carver.take(geometry.rays()),
          .residual_sums = carver.take(sums),
          .curvature_sums = carver.take(sums),
          .squared_residual = carver.take(2)};
}

Prox prox_for(float p) {
  const ProxConstants constants(p);
  return {constants.p, constants.pull, constants.newton_steps};
}

}  // namespace

Operator::Operator(Node node) : node_(std::move(node)), prox_(prox_for(node_.p)) {
  if (node_.spec->op == Op::fbp) fbp_tables_.emplace(*node_.geometry, node_.window);
}

size_t Operator::workspace_bytes(Extent extent) const {
  Carver carver(nullptr, extent.batch);
  const Op op = node_.spec->op;
  if (op == Op::project) carver.take(node_.geometry->pixels());
  if (op == Op::fbp) carver.take(int64_t{node_.geometry->views()} * fbp_tables_->width);
  if (op == Op::cg_solve) carve_cg(carver, *node_.geometry);
  return carver.bytes();
}

void Operator::upload_tables() const {
  const std::scoped_lock lock(upload_mutex_);
  if (fbp_ || projector_ || !node_.geometry) return;
  if (fbp_tables_) {
    fbp_ = fbp_plan(*node_.geometry, *fbp_tables_);
  } else {
    projector_ = projector_plan(*node_.geometry);
  }
}

void Operator::enqueue(Extent extent, const float* const* inputs, float* output, void* workspace,
                       cudaStream_t stream) const {
  if (extent.batch == 0) return;
  if (extent.batch > kMaxSlices) {
    throw std::invalid_argument("a GPU takes at most " + std::to_string(kMaxSlices) +
                                " slices in one call, got " + std::to_string(extent.batch));
  }
  upload_tables();
  const Batch batch{static_cast<int>(extent.batch), extent.image_size, stream};
  float* scratch = static_cast<float*>(workspace);
  switch (node_.spec->op) {
    case Op::project:
      return project(batch, *projector_, inputs[0], scratch, output);
    case Op::backproject:
      return backproject(batch, *projector_, inputs[0], output);
    case Op::fbp:
      return fbp(batch, *fbp_, inputs[0], scratch, output);
    case Op::framelet:
      return framelet(batch, inputs[0], output);
    case Op::framelet_adjoint:
      return framelet_adjoint(batch, inputs[0], output);
    case Op::lp_prox:
      return lp_prox(batch, prox_, inputs[0], inputs[1], output);
    case Op::framelet_prox:
      return framelet_prox(batch, prox_, inputs[0], inputs[1], output);
    case Op::cg_solve: {
      const CgProblem problem{inputs[0], inputs[1],        inputs[2],       inputs[3],
                              inputs[4], node_.iterations, kSmallestDivisor};
      Carver carver(workspace, extent.batch);
      return cg_solve(batch, *projector_, problem, carve_cg(carver, *node_.geometry), output);
    }
    default:
      throw std::invalid_argument(std::string(node_.spec->name) + " has no CUDA kernel");
  }
}

}  // namespace ihqsp::cuda
