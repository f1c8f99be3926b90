// Threaded FDK of any orbit. The bits do not depend on the thread count.
#pragma once

#include "core/orbit.hpp"
#include "cpu/executor.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {

class OrbitFdk {
 public:
  OrbitFdk(const ConeGeometry& cone, Window window);

  void run(const float* projections, float* volume, const Executor& executor) const;

 private:
  int64_t view_floats() const { return (tables_.plane.width + 3) * int64_t{stride_}; }
  void filter_view(const float* projections, int view, float* filtered) const;
  void backproject_tile(const float* filtered, int left, int top, int bottom, float* volume) const;

  ConeGeometry cone_;
  const ConeKernels& kernels_;
  Window window_;
  OrbitFdkTables tables_;
  int stride_;
};

}  // namespace ihqsp::cpu
