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
  explicit Carver(void* workspace) : start_(static_cast<char*>(workspace)) {}

  float* take(int64_t floats) {
    constexpr size_t kAlignment = 256;
    const size_t offset = (bytes_ + kAlignment - 1) / kAlignment * kAlignment;
    bytes_ = offset + floats * sizeof(float);
    return start_ ? reinterpret_cast<float*>(start_ + offset) : nullptr;
  }
  size_t bytes() const { return bytes_; }

 private:
  char* start_;
  size_t bytes_ = 0;
};

// A cone beam's call is one scan, whatever the length of its first axis.
int64_t batch_of(const Node& node, Extent extent) { return node.axial ? 1 : extent.batch; }
int64_t slices_of(const Node& node) { return node.axial ? node.axial->slices : 1; }
int64_t rows_of(const Node& node) { return node.axial ? node.axial->rows : 1; }

int64_t floats_in(Segments segments) { return segments.count * segments.pitch; }
int64_t packs_in(int64_t batch) { return (batch + kPackSlices - 1) / kPackSlices; }

// The sizes of a ProjectorScratch's two arrays.
int64_t pixel_scratch_floats(const Node& node, int64_t batch) {
  if (!node.orbit.vectors.empty()) return 0;
  if (node.axial) return node.geometry->pixels() * floats_in(slice_segments(node.axial->slices));
  const int64_t side = node.geometry->image_size + kLinePadding;
  return 2 * side * side * (batch == 1 ? 1 : packs_in(batch) * kPackSlices);
}

int64_t ray_scratch_floats(const Node& node, int64_t batch) {
  static_assert(sizeof(PackedRay) == kPackSlices * sizeof(float));
  return node.geometry->rays() *
         (node.axial ? floats_in(row_segments(node.axial->rows)) : packs_in(batch) * kPackSlices);
}

CgScratch carve_cg(Carver& carver, const Node& node, int64_t batch) {
  const int size = node.geometry->image_size;
  const int64_t unknowns = batch * slices_of(node) * node.geometry->pixels();
  const int64_t blocks = slices_of(node) * tiles(size, kTileWidth) * tiles(size, kTileHeight);
  const int64_t sums = batch * std::min<int64_t>(blocks, kMostPartialSums);
  return {.residual = carver.take(unknowns),
          .direction = carver.take(unknowns),
          .product = carver.take(unknowns),
          .projector = {carver.take(pixel_scratch_floats(node, batch)),
                        carver.take(ray_scratch_floats(node, batch))},
          .projections = node.axial ? carver.take(rows_of(node) * node.geometry->rays()) : nullptr,
          .residual_sums = carver.take(sums),
          .curvature_sums = carver.take(sums),
          .squared_residual = carver.take(2 * batch)};
}

Prox prox_for(float p) {
  const ProxConstants constants(p);
  return {constants.p, constants.pull, constants.newton_steps};
}

}  // namespace

Operator::Operator(Node node) : node_(std::move(node)), prox_(prox_for(node_.p)) {
  const Op op = node_.spec->op;
  if (op == Op::fbp || op == Op::fdk) fbp_tables_.emplace(*node_.geometry, node_.window);
}

size_t Operator::workspace_bytes(Extent extent) const {
  Carver carver(nullptr);
  const int64_t batch = batch_of(node_, extent);
  const Op op = node_.spec->op;
  if (op == Op::project || op == Op::cone_project) carver.take(pixel_scratch_floats(node_, batch));
  if (op == Op::backproject || op == Op::cone_backproject) {
    carver.take(ray_scratch_floats(node_, batch));
  }
  if (fbp_tables_)
    carver.take(batch * rows_of(node_) * node_.geometry->views() * fbp_tables_->width);
  if (op == Op::cg_solve || op == Op::cone_cg_solve) carve_cg(carver, node_, batch);
  return carver.bytes();
}

void Operator::upload_tables() const {
  const std::scoped_lock lock(upload_mutex_);
  if (fbp_ || projector_ || cone_ || fdk_ || orbit_ || orbit_fdk_ || !node_.geometry) return;
  if (!node_.orbit.is_circle() && fbp_tables_) {
    orbit_fdk_ = orbit_fdk_plan(node_.cone(), node_.window);
  } else if (!node_.orbit.vectors.empty()) {
    orbit_ = orbit_plan(node_.cone());
  } else if (node_.axial && fbp_tables_) {
    fdk_ = fdk_plan(node_.cone(), *fbp_tables_);
  } else if (node_.axial) {
    cone_ = cone_plan(node_.cone());
  } else if (fbp_tables_) {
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
  if (reinterpret_cast<uintptr_t>(workspace) % alignof(PackedRay) != 0 &&
      workspace_bytes(extent) > 0) {
    throw std::invalid_argument("the workspace must start at a multiple of 16 bytes");
  }
  upload_tables();
  const Batch batch{static_cast<int>(batch_of(node_, extent)), extent.image_size, stream};
  float* scratch = static_cast<float*>(workspace);
  const auto solve = [&](const auto& plan) {
    const CgProblem problem{inputs[0], inputs[1],        inputs[2],       inputs[3],
                            inputs[4], node_.iterations, kSmallestDivisor};
    Carver carver(workspace);
    cg_solve(batch, plan, problem, carve_cg(carver, node_, batch.slices), output);
  };
  switch (node_.spec->op) {
    case Op::project:
      return project(batch, *projector_, inputs[0], scratch, output);
    case Op::backproject:
      return backproject(batch, *projector_, inputs[0], scratch, output);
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
    case Op::cg_solve:
      return solve(*projector_);
    case Op::cone_project:
      return cone_ ? project(batch, *cone_, inputs[0], scratch, output)
                   : project(batch, *orbit_, inputs[0], scratch, output);
    case Op::cone_backproject:
      return cone_ ? backproject(batch, *cone_, inputs[0], scratch, output)
                   : backproject(batch, *orbit_, inputs[0], scratch, output);
    case Op::fdk:
      return fdk_ ? fbp(batch, *fdk_, inputs[0], scratch, output)
                  : fbp(batch, *orbit_fdk_, inputs[0], scratch, output);
    case Op::cone_cg_solve:
      return cone_ ? solve(*cone_) : solve(*orbit_);
  }
}

}  // namespace ihqsp::cuda
