// For gpu_counts.py: a runtime behind the shim's headers that counts launches and does nothing.
#include "cuda_runtime.h"

extern "C" {
int ihqsp_launches = 0;
}

dim3 threadIdx, blockIdx, gridDim;

void __syncthreads() {}
void __syncwarp() {}
unsigned __ballot_sync(unsigned, bool) { return 0; }
float __shfl_down_sync(unsigned, float, unsigned) { return 0; }

cudaError_t shim::run_grid(const cudaLaunchConfig_t&, const std::function<void()>&) {
  ++ihqsp_launches;
  return cudaSuccess;
}

const char* cudaGetErrorString(cudaError_t) { return ""; }
cudaError_t cudaGetDevice(int*) { return cudaSuccess; }
cudaError_t cudaMalloc(void**, size_t) { return cudaSuccess; }
cudaError_t cudaFree(void*) { return cudaSuccess; }
cudaError_t cudaStreamSynchronize(cudaStream_t) { return cudaSuccess; }
cudaError_t cudaMemcpyAsync(void*, const void*, size_t, cudaMemcpyKind, cudaStream_t) {
  return cudaSuccess;
}
