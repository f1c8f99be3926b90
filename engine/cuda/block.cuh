// What all kernels share: their place in the grid, and sums and transposes within a block.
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
__device__ inline const float* opaque(const float* pointer) {
#ifdef __CUDA_ARCH__
  asm("" : "+l"(pointer));
  __builtin_assume(__isGlobal(pointer));
#endif
  return pointer;
}

// Linear interpolation in a line that is zero outside [0, length).
__device__ inline float interpolate(const float* __restrict__ line, int length, float position) {
  const float clamped = fminf(fmaxf(position, -2.0f), static_cast<float>(length));
  const float whole = floorf(clamped);
  const int left = static_cast<int>(whole);
  const float low = left >= 0 && left < length ? line[left] : 0.0f;
  const float high = left >= -1 && left + 1 < length ? line[left + 1] : 0.0f;
  return fmaf(clamped - whole, high - low, low);
}

// The sum over threadIdx.y, valid in the block's first row. Every thread must call it, with a
// barrier between two calls.
__device__ inline float column_sum(float value) {
  __shared__ float values[kTileHeight][kTileWidth];
  values[threadIdx.y][threadIdx.x] = value;
  __syncthreads();
  float sum = 0;
  if (threadIdx.y == 0) {
    for (int row = 0; row < kTileHeight; ++row) sum += values[row][threadIdx.x];
  }
  return sum;
}

// The sum over the block, in every thread. The order is fixed, so the bits are too.
__device__ inline float block_sum(float value) {
  __shared__ float columns[kTileWidth];
  const float column = column_sum(value);
  if (threadIdx.y == 0) columns[threadIdx.x] = column;
  __syncthreads();
  float sum = 0;
  for (int index = 0; index < kTileWidth; ++index) sum += columns[index];
  return sum;
}

struct Matrix {
  int height;
  int width;
};

// Writes the transpose of the matrix value_at(index, row, column), in a grid of square tiles.
// Both the reads and the writes are coalesced.
template <class Values>
__device__ inline void write_transposed(Matrix matrix, Values value_at, float* transposed) {
  __shared__ float tile[kTileWidth][kTileWidth + 1];  // the odd pitch avoids bank conflicts
  const int64_t height = matrix.height, width = matrix.width, start = slice_start(height * width);
  const int top = blockIdx.y * kTileWidth, left = blockIdx.x * kTileWidth, x = threadIdx.x;
  for (int y = threadIdx.y; y < kTileWidth; y += kTileHeight) {
    if (top + y < matrix.height && left + x < matrix.width) {
      tile[y][x] = value_at(start + (top + y) * width + left + x, top + y, left + x);
    }
  }
  __syncthreads();
  for (int y = threadIdx.y; y < kTileWidth; y += kTileHeight) {
    if (left + y < matrix.width && top + x < matrix.height) {
      transposed[start + (left + y) * height + top + x] = tile[x][y];
    }
  }
}

}  // namespace ihqsp::cuda
