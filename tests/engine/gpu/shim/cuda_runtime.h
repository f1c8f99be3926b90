// The device side of the shim: CUDA's keywords, indices, barrier and launch.
#pragma once

#include <math.h>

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

void __syncthreads();

namespace shim {
cudaError_t run_grid(const cudaLaunchConfig_t& config, const std::function<void()>& thread);
}

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments&&... arguments) {
  return shim::run_grid(*config, [&] { kernel(arguments...); });
}
