// One conjugate-gradient solve over a whole volume.
#pragma once

#include "cpu/cg_solve.hpp"
#include "cpu/cone/projector.hpp"
#include "cpu/orbit/projector.hpp"

namespace ihqsp::cpu {

// It borrows three volumes and two sets of projections for the length of the call.
void cg_solve(const ConeProjector& projector, const CgSystem& system, int iterations,
              float* solution, const Executor& executor);
void cg_solve(const OrbitProjector& projector, const CgSystem& system, int iterations,
              float* solution, const Executor& executor);

}  // namespace ihqsp::cpu
