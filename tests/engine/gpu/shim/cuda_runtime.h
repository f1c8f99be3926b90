// The device side of the shim: CUDA's keywords, indices, barriers, intrinsics and launch.
#pragma once

#include <math.h>

#include <bit>
#include <cstdint>
#include <functional>

#include "cuda_runtime_api.h"

#define __global__
#define __device__
#define __shared__ static  // blocks run one at a time
#define __launch_bounds__(threads, blocks)
#define __powf powf
#define __fdividef(numerator, denominator) ((numerator) / (denominator))
#define __saturatef(value) fminf(fmaxf(value, 0.0f), 1.0f)

struct dim3 {
  dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : x(x), y(y), z(z) {}
  unsigned x, y, z;
};

struct cudaLaunchConfig_t {
  dim3 gridDim;
  dim3 blockDim;
  cudaStream_t stream;
};

extern dim3 threadIdx, blockIdx, gridDim;

template <class Integer>
Integer min(Integer first, Integer second) {
  return first < second ? first : second;
}

inline unsigned __float_as_uint(float value) { return std::bit_cast<unsigned>(value); }
inline int __clz(unsigned bits) { return std::countl_zero(bits); }
inline int __ffs(unsigned bits) { return bits ? std::countr_zero(bits) + 1 : 0; }

// The sum, rounded down. Knuth's two-sum gives the error of rounding it to the nearest.
inline float __fadd_rd(float first, float second) {
  const float sum = first + second, second_part = sum - first;
  const float error = (first - (sum - second_part)) + (second - second_part);
  return error < 0 ? nextafterf(sum, -INFINITY) : sum;
}

void __syncthreads();
// These need a whole warp. As on a GPU, only the first orders its lanes' reads and writes.
void __syncwarp();
unsigned __ballot_sync(unsigned mask, bool vote);
float __shfl_down_sync(unsigned mask, float value, unsigned lanes);

namespace shim {
cudaError_t run_grid(const cudaLaunchConfig_t& config, const std::function<void()>& thread);
}

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments&&... arguments) {
  return shim::run_grid(*config, [&] { kernel(arguments...); });
}
