#include "cpu/operator.hpp"

#include "core/prox_constants.hpp"
#include "core/shared_by_geometry.hpp"
#include "cpu/cg_solve.hpp"
#include "cpu/cone/cg_solve.hpp"

namespace ihqsp::cpu {

Operator::Operator(Node node) : node_(std::move(node)) {
  vector_kernels();  // so that a wrong IHQSP_ISA shows now
  if (node_.spec->op == Op::fbp) {
    fbp_tables_.emplace(*node_.geometry, node_.window);
    fbp_tables_->filter.resize(fbp_tables_->filter.size() + 2 * kWidestVector);
  } else if (node_.spec->op == Op::fdk && node_.orbit.is_circle()) {
    fdk_.emplace(node_.cone(), node_.window);
  } else if (node_.spec->op == Op::fdk) {
    orbit_fdk_ = std::make_shared<OrbitFdk>(node_.cone(), node_.window);
  } else if (!node_.orbit.vectors.empty()) {
    orbit_projector_ = shared_by_geometry<OrbitProjector>(node_.cone());
  } else if (node_.axial) {
    cone_projector_ = shared_by_geometry<ConeProjector>(node_.cone());
  } else if (node_.geometry) {
    projector_ = shared_by_geometry<Projector>(*node_.geometry);
  }
}

void Operator::run(std::span<const float* const> inputs, Extent extent, float* output,
                   const Executor& executor) const {
  const auto run_cone = [&](const auto& projector) {
    if (node_.spec->op == Op::cone_project) return projector.project(inputs[0], output, executor);
    if (node_.spec->op == Op::cone_backproject) {
      return projector.backproject(inputs[0], output, executor);
    }
    cg_solve(projector, {inputs[0], inputs[1], inputs[2], inputs[3], inputs[4]}, node_.iterations,
             output, executor);
  };
  switch (node_.spec->op) {
    case Op::project:
      return projector_->project(inputs[0], output, extent.batch, executor);
    case Op::backproject:
      return projector_->backproject(inputs[0], output, extent.batch, executor);
    case Op::cg_solve:
      return cg_solve(*projector_, {inputs[0], inputs[1], inputs[2], inputs[3], inputs[4]},
                      node_.iterations, extent.batch, output, executor);
    case Op::cone_project:
    case Op::cone_backproject:
    case Op::cone_cg_solve:
      return cone_projector_ ? run_cone(*cone_projector_) : run_cone(*orbit_projector_);
    case Op::fdk:
      return fdk_ ? fdk_->run(inputs[0], output, executor)
                  : orbit_fdk_->run(inputs[0], output, executor);
    case Op::fbp:
      for (int64_t slice = 0; slice < extent.batch; ++slice) {
        fbp(inputs[0] + slice * node_.geometry->rays(), output + slice * node_.geometry->pixels(),
            executor);
      }
      return;
    default:
      for (int64_t slice = 0; slice < extent.batch; ++slice) {
        sparsify(inputs, slice, extent.image_size, output, executor);
      }
  }
}

void Operator::fbp(const float* sinogram, float* image, const Executor& executor) const {
  constexpr int kViewsPerTask = 4;
  const Geometry& geometry = *node_.geometry;
  const FbpTables& tables = *fbp_tables_;
  const FbpView view{.views = geometry.views(),
                     .cells = geometry.cells,
                     .size = geometry.image_size,
                     .width = tables.width,
                     .stride = tables.width + 1 + 4 * kWidestVector,
                     .curved = geometry.beam == Beam::fan_curved,
                     .origin = tables.origin,
                     .scale = tables.scale,
                     .inverse_distance = tables.inverse_distance,
                     .weights = tables.weights.data(),
                     .filter = tables.filter.data(),
                     .cosines = tables.cosines.data(),
                     .sines = tables.sines.data()};
  const auto filtered = scratch_.lease(int64_t{view.views} * view.stride);
  executor.for_each((view.views + kViewsPerTask - 1) / kViewsPerTask, [&](int task) {
    vector_kernels().fbp_filter(view, sinogram, filtered.data(), task * kViewsPerTask,
                                std::min((task + 1) * kViewsPerTask, view.views));
  });
  for_each_row_block(executor, 1, view.size, [&](int, int begin, int end) {
    vector_kernels().fbp_backproject(view, filtered.data(), image, begin, end);
    executor.watch().advance(1.0 * (end - begin) / view.size);
  });
}

// The framelet and prox operators, on one slice.
void Operator::sparsify(std::span<const float* const> inputs, int64_t slice, int size,
                        float* output, const Executor& executor) const {
  const VectorKernels& kernels = vector_kernels();
  const OpSpec& spec = *node_.spec;
  const auto start = [&](Tensor tensor) {
    return slice * size * size * (tensor == Tensor::bands ? 8 : 1);
  };
  const float* source = inputs[0] + start(spec.inputs[0]);
  float* target = output + start(spec.output);
  const ProxConstants constants(node_.p);
  const Prox prox{constants.p, constants.pull, constants.newton_steps,
                  inputs.size() > 1 ? inputs[1][slice] : 0};
  for_each_row_block(executor, 1, size, [&](int, int begin, int end) {
    if (spec.op == Op::lp_prox) {
      const int64_t first = int64_t{8} * begin * size;
      return kernels.lp_prox(source + first, prox, target + first, int64_t{8} * end * size - first);
    }
    std::vector<float> scratch(static_cast<size_t>(framelet_scratch_floats(size)));
    if (spec.op == Op::framelet) {
      kernels.framelet(source, target, size, begin, end, scratch.data());
    } else if (spec.op == Op::framelet_adjoint) {
      kernels.framelet_adjoint(source, target, size, begin, end, scratch.data());
    } else {
      kernels.framelet_prox(source, prox, target, size, begin, end, scratch.data());
    }
  });
}

}  // namespace ihqsp::cpu
