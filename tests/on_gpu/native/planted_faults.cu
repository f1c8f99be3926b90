// One fault for each tool of compute-sanitizer, whose name is the argument. A tool that misses its
// fault would miss ours too.
#include <cstring>

constexpr int kThreads = 64;

__global__ void write_past_the_end(int* values) { values[threadIdx.x + 1] = 1; }

__global__ void leave_out_a_barrier(int* values) {
  __shared__ int staged[kThreads];
  staged[threadIdx.x] = threadIdx.x;
  values[threadIdx.x] = staged[kThreads - 1 - threadIdx.x];
}

__global__ void read_before_writing(int* values) { values[threadIdx.x] += 1; }

// Thread 16 waits with a mask that leaves it out.
__global__ void wait_with_a_wrong_mask(int* values) {
  __shared__ int staged[kThreads];
  const unsigned mask = __ballot_sync(0xffffffff, threadIdx.x < 16);
  if (threadIdx.x <= 16) {
    staged[threadIdx.x] = threadIdx.x;
    __syncwarp(mask);
    values[threadIdx.x] = staged[threadIdx.x / 2];
  }
}

int main(int count, char** words) {
  int* values = nullptr;
  if (count != 2 || cudaMalloc(&values, kThreads * sizeof(int)) != cudaSuccess) return 1;
  if (!std::strcmp(words[1], "memcheck")) write_past_the_end<<<1, kThreads>>>(values);
  if (!std::strcmp(words[1], "racecheck")) leave_out_a_barrier<<<1, kThreads>>>(values);
  if (!std::strcmp(words[1], "initcheck")) read_before_writing<<<1, kThreads>>>(values);
  if (!std::strcmp(words[1], "synccheck")) wait_with_a_wrong_mask<<<1, 32>>>(values);
  cudaDeviceSynchronize();
}
