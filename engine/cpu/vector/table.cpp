// Compiled once for each instruction set, which the build names in IHQSP_ISA and IHQSP_TABLE.
#include "cpu/vector/fbp.hpp"
#include "cpu/vector/framelet.hpp"
#include "cpu/vector/image_passes.hpp"
#include "cpu/vector/octet_projector.hpp"
#include "cpu/vector/segment_projector.hpp"
#include "cpu/vector_kernels.hpp"

#if defined(__AVX512F__)
#include "cpu/vector/stack_projector.hpp"
#include "cpu/vector/window_projector.hpp"
#endif

namespace ihqsp::cpu {

extern const ConeKernels IHQSP_CONE_TABLE;
extern const NetworkKernels IHQSP_NETWORK_TABLE;

namespace {

// The kernels of Kernel<lanes>, for every power of two from kFewestLanes to kMostLanes.
template <template <int> typename Kernel, int kFewestLanes, int kMostLanes>
struct ByLanes {
  template <bool kForward, int kLanes = kMostLanes>
  static void trace(const Strip& strip) {
    if constexpr (kLanes > kFewestLanes) {
      if (strip.lanes < kLanes) return trace<kForward, kLanes / 2>(strip);
    }
    kForward ? Kernel<kLanes>(strip).project() : Kernel<kLanes>(strip).backproject();
  }
  static constexpr StripKernels kKernels = {trace<true>, trace<false>};
};

}  // namespace

extern constinit const VectorKernels IHQSP_TABLE = {
    .name = IHQSP_ISA,
    .segments = ByLanes<SegmentStrip, 1, kMostQuads>::kKernels,
    .octets = {[](const Strip& strip) { OctetStrip(strip).project(); },
               [](const Strip& strip) { OctetStrip(strip).backproject(); }},
#if defined(__AVX512F__)
    .windows = ByLanes<WindowStrip, 1, kMaxWindowLanes>::kKernels,
    .stacks = ByLanes<StackStrip, 2 * kMaxWindowLanes, kMaxLanes>::kKernels,
#else
    .windows = {},
    .stacks = {},
#endif
    .cone = &IHQSP_CONE_TABLE,
    .network = &IHQSP_NETWORK_TABLE,
    .transpose = transpose,
    .add_transposed = add_transposed,
    .add_penalty = add_penalty,
    .combine = combine,
    .framelet = framelet,
    .framelet_adjoint = framelet_adjoint,
    .framelet_prox = framelet_prox,
    .lp_prox = lp_prox,
    .fbp_filter = fbp_filter,
    .fbp_backproject = fbp_backproject,
};

}  // namespace ihqsp::cpu
