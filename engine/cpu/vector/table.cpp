// Compiled once for each instruction set, which the build names in IHQSP_ISA and IHQSP_TABLE.
#include "cpu/vector/fbp.hpp"
#include "cpu/vector/framelet.hpp"
#include "cpu/vector/image_passes.hpp"
#include "cpu/vector/octet_projector.hpp"
#include "cpu/vector/segment_projector.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {

extern const ConeKernels IHQSP_CONE_TABLE;
extern const NetworkKernels IHQSP_NETWORK_TABLE;

namespace {

template <bool kForward, int kLanes = kMostQuads>
void trace_segments(const Strip& strip) {
  if constexpr (kLanes > 1) {
    if (strip.lanes < kLanes) return trace_segments<kForward, kLanes / 2>(strip);
  }
  kForward ? SegmentStrip<kLanes>(strip).project() : SegmentStrip<kLanes>(strip).backproject();
}

}  // namespace

extern constinit const VectorKernels IHQSP_TABLE = {
    .name = IHQSP_ISA,
    .segments = {trace_segments<true>, trace_segments<false>},
    .octets = {[](const Strip& strip) { OctetStrip(strip).project(); },
               [](const Strip& strip) { OctetStrip(strip).backproject(); }},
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
