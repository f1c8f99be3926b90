// Compiled once for each instruction set, which the build names in IHQSP_CONE_TABLE.
#include "cpu/vector/cone_projector.hpp"
#include "cpu/vector/fdk.hpp"
#include "cpu/vector/orbit.hpp"
#include "cpu/vector/transpose.hpp"

namespace ihqsp::cpu {

static_assert(kWindowMargin <= kTableMargin);

extern constinit const ConeKernels IHQSP_CONE_TABLE = {
    .width = kWidth,
    .table_margin = kWindowMargin,
    .transpose =
        [](const float* source, int64_t source_stride, float* target, int64_t target_stride,
           int rows, int columns, bool add) {
          (add ? transpose_matrix<true> : transpose_matrix<false>)(source, source_stride, target,
                                                                   target_stride, rows, columns);
        },
    .accumulate =
        [](float* columns, int count, int depth) {
          for (int i = 0; i < count; ++i) columns = write_cumulative_sums(columns, depth, columns);
        },
    .project = trace_tile<true>,
    .backproject = trace_tile<false>,
    .fdk_filter = fdk_filter,
    .fdk_backproject = fdk_backproject,
    .orbit_project = trace_patch<true>,
    .orbit_backproject = trace_patch<false>,
    .orbit_fdk = add_orbit_view,
};

}  // namespace ihqsp::cpu
