// Threaded FDK. The bits do not depend on the thread count.
#pragma once

#include <vector>

#include "core/fbp_tables.hpp"
#include "cpu/cone/extent.hpp"
#include "cpu/executor.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {

class Fdk {
 public:
  Fdk(const ConeGeometry& cone, Window window);

  void run(const float* projections, float* volume, const Executor& executor) const;

 private:
  int64_t view_floats() const { return (tables_.width + 3) * int64_t{stride_}; }
  // `filtered` points at row 0 of the view's first column, as laid out in FdkViews.
  void filter_rows(const float* projections, int view, int first_row, float* filtered) const;
  void fill_margins(float* filtered) const;
  void backproject_tile(const FdkViews& views, const SliceBlock& block, int top, int left,
                        float* volume) const;

  ConeGeometry cone_;
  const ConeKernels& kernels_;
  Window window_;
  FbpTables tables_;
  RowRange rows_;
  int rows_per_task_;
  int stride_;
  std::vector<float> tilts_per_row_;  // [cell]
};

}  // namespace ihqsp::cpu
