// Kernels with known faults, to show that the shim and the sanitizers would catch ours.
#include <cuda_runtime.h>

#include <string_view>
#include <vector>

__global__ void reverse(bool wait, float* values) {
  __shared__ float staged[64];
  staged[threadIdx.x] = values[threadIdx.x];
  if (wait) __syncthreads();
  values[threadIdx.x] = staged[63 - threadIdx.x];
}

__global__ void skip_barrier(bool, float*) {
  if (threadIdx.x > 0) __syncthreads();
}

// A vote makes a warp's lanes meet, but does not order their reads and writes.
__global__ void reverse_in_warp(bool wait, float* values) {
  __shared__ float staged[64];
  staged[threadIdx.x] = values[threadIdx.x];
  wait ? __syncwarp() : void(__ballot_sync(0xffffffff, true));
  values[threadIdx.x] = staged[threadIdx.x ^ 31];
}

__global__ void read_other_warp(bool, float* values) {
  __shared__ float staged[64];
  staged[threadIdx.x] = values[threadIdx.x];
  __syncwarp();
  values[threadIdx.x] = staged[threadIdx.x % 32];
}

__global__ void skip_vote(bool, float*) {
  if (threadIdx.x > 0) __ballot_sync(0xffffffff, true);
}

int main(int, char** arguments) {
  const std::string_view fault = arguments[1];
  std::vector<float> values(fault == "overrun" ? 63 : 64);
  const cudaLaunchConfig_t config{1, 64, nullptr};
  const auto kernel = fault == "skipped-barrier"      ? skip_barrier
                      : fault == "skipped-vote"       ? skip_vote
                      : fault == "race-between-warps" ? read_other_warp
                      : fault.ends_with("-in-warp")   ? reverse_in_warp
                                                      : reverse;
  return cudaLaunchKernelEx(&config, kernel, !fault.starts_with("race"), values.data());
}
