#include "cuda/transfer.h"

#include "core/abi_support.hpp"
#include "cuda/kernels.hpp"

int ihqsp_transfer(int device, void* target, const void* source, int64_t bytes) {
  using ihqsp::cuda::check;
  return ihqsp::guarded([&] {
    check(cudaSetDevice(device), "find a GPU");
    check(cudaMemcpyAsync(target, source, size_t(bytes), cudaMemcpyDefault, cudaStreamPerThread),
          "start a copy");
    check(cudaStreamSynchronize(cudaStreamPerThread), "finish a copy");
  });
}
