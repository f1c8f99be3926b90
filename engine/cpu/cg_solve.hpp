// A whole conjugate-gradient solve, with the sinograms kept in the projector's own layout.
#pragma once

#include "core/ops.hpp"
#include "cpu/projector.hpp"

namespace ihqsp::cpu {

// The inputs of Op::cg_solve and Op::cone_cg_solve.
struct CgSystem {
  const float* start;
  const float* sinogram;
  const float* ray_weights;
  const float* prior;
  const float* gamma;
};

inline float guarded_ratio(double top, double bottom) {
  return static_cast<float>(top / std::max(bottom, double{kSmallestDivisor}));
}

void cg_solve(const Projector& projector, const CgSystem& system, int iterations, int64_t batch,
              float* solution, const Executor& executor);

}  // namespace ihqsp::cpu
