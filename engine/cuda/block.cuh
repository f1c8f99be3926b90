// What all kernels share: their place in the grid, their arithmetic, and sums within a block.
#pragma once

#include <cuda_runtime.h>

#include "cuda/kernels.hpp"

namespace ihqsp::cuda {

constexpr int kBlockThreads = kTileWidth * kTileHeight;

// Four blocks on a multiprocessor allow 64 registers. Left to itself, ptxas may spill to use fewer.
#define IHQSP_KERNEL static __global__ void __launch_bounds__(kBlockThreads, 4)

__device__ inline int thread_in_block() { return threadIdx.y * kTileWidth + threadIdx.x; }

// Where this block's slice starts in a stack whose slices hold `length` values.
__device__ inline int64_t slice_start(int64_t length) { return blockIdx.z * length; }

// The images of one call.
struct Stack {
  int slices;
  int size;
};

struct Pixel {
  // This thread's, in a grid of one thread a pixel.
  __device__ explicit Pixel(int image_size)
      : size(image_size),
        slice(blockIdx.z),
        row(blockIdx.y * kTileHeight + threadIdx.y),
        column(blockIdx.x * kTileWidth + threadIdx.x) {}

  // This thread's in one tile. Tiles count along the rows, down the image, and on through a volume.
  __device__ Pixel(int image_size, unsigned tile) : size(image_size) {
    const unsigned across = (size + kTileWidth - 1) / kTileWidth;
    const unsigned down = (size + kTileHeight - 1) / kTileHeight;
    slice = blockIdx.z + tile / across / down;
    row = tile / across % down * kTileHeight + threadIdx.y;
    column = tile % across * kTileWidth + threadIdx.x;
  }

  __device__ bool inside() const { return row < size && column < size; }
  __device__ int64_t start(int channels = 1) const {
    return int64_t{slice} * (channels * size * size);
  }
  __device__ int64_t index(int channels = 1, int channel = 0) const {
    return start(channels) + (channel * size + row) * size + column;
  }

  int size;
  int slice;
  int row;
  int column;
};

// One instruction. A division would also handle denormal numbers, with five more.
__device__ inline float reciprocal(float value) {
#ifdef __CUDA_ARCH__
  asm("rcp.approx.ftz.f32 %0, %0;" : "+f"(value));
  return value;
#else
  return 1 / value;
#endif
}

// Keeps a pointer whole in its registers, so that adding a 32-bit index is one instruction. Without
// this, the compiler adds the slice's 64-bit offset again for every load.
template <class T>
__device__ inline const T* opaque(const T* pointer) {
#ifdef __CUDA_ARCH__
  asm("" : "+l"(pointer));
  __builtin_assume(__isGlobal(pointer));
#endif
  return pointer;
}

// Keeps what follows from a value inside its loop. Found once outside, it would hold registers that
// the inner loops need.
__device__ inline int afresh(int value) {
#ifdef __CUDA_ARCH__
  asm volatile("" : "+r"(value));
#endif
  return value;
}

// Values that one instruction loads or stores.
template <int kCount>
struct alignas(kCount * sizeof(float)) Floats {
  float at[kCount];
};

struct Split {
  unsigned whole;  // rounded down, modulo 2^32
  float fraction;
};

// An addition rounds here, because a conversion to an integer runs at an eighth of its rate. For a
// place further than 2^22 from 0, `whole` is only known to be that far too.
__device__ inline Split split(float place) {
  constexpr float kUnitInLastPlace = 3 << 22;
  const float shifted = __fadd_rd(place, kUnitInLastPlace);
  return {__float_as_uint(shifted) - __float_as_uint(kUnitInLastPlace),
          place - (shifted - kUnitInLastPlace)};
}

// The sum over the block, in every thread. The order is fixed, so the bits are too.
__device__ inline float block_sum(float value) {
  __shared__ float values[kTileHeight][kTileWidth], columns[kTileWidth];
  values[threadIdx.y][threadIdx.x] = value;
  __syncthreads();
  if (threadIdx.y == 0) {
    float column = 0;
    for (int row = 0; row < kTileHeight; ++row) column += values[row][threadIdx.x];
    columns[threadIdx.x] = column;
  }
  __syncthreads();
  float sum = 0;
  for (int index = 0; index < kTileWidth; ++index) sum += columns[index];
  return sum;
}

}  // namespace ihqsp::cuda
