// Compiled once for each instruction set, which the build names in IHQSP_NETWORK_TABLE.
#include "cpu/vector/convolution.hpp"
#include "cpu/vector/transpose.hpp"
#include "cpu/vector/winograd.hpp"

namespace ihqsp::cpu {

extern constinit const NetworkKernels IHQSP_NETWORK_TABLE = {
    .convolve = convolve,
    .winograd = winograd,
    .split_pairs =
        [](const float* __restrict pairs, float* __restrict firsts, float* __restrict seconds,
           int count) {
          for (int64_t i = 0; i < count; ++i) {
            firsts[i] = pairs[2 * i], seconds[i] = pairs[2 * i + 1];
          }
        },
    .transpose = transpose_matrix<false>,
};

}  // namespace ihqsp::cpu
