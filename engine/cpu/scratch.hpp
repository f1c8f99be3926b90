// Working memory that is reused between calls, because fresh pages cost more than the kernels.
#pragma once

#include <cstdint>
#include <memory>
#include <mutex>
#include <new>
#include <vector>

#include "os/per_process.hpp"

namespace ihqsp::cpu {

inline constexpr std::align_val_t kCacheLine{64};
struct FreeAligned {
  void operator()(float* data) const { ::operator delete[](data, kCacheLine); }
};
using AlignedFloats = std::unique_ptr<float[], FreeAligned>;

// Uninitialised, and aligned to a cache line.
inline AlignedFloats aligned_floats(int64_t count) {
  void* memory = ::operator new[](static_cast<size_t>(count) * sizeof(float), kCacheLine);
  return AlignedFloats(static_cast<float*>(memory));
}

class ScratchPool {
  struct Block {
    AlignedFloats data;
    int64_t floats = 0;
  };

  struct Shelf {
    Block take(int64_t floats) {
      const std::lock_guard lock(mutex);
      for (auto block = idle.rbegin(); block != idle.rend(); ++block) {
        if (block->floats != floats) continue;
        Block taken = std::move(*block);
        idle.erase(std::next(block).base());
        return taken;
      }
      idle.reserve(++blocks);  // so that giving a block back cannot throw
      return {aligned_floats(floats), floats};
    }

    std::mutex mutex;
    std::vector<Block> idle;
    size_t blocks = 0;
  };

 public:
  // Uninitialised floats, aligned to a cache line, which go back to the pool with the lease.
  class Lease {
   public:
    Lease(Shelf& shelf, int64_t floats) : shelf_(shelf), block_(shelf.take(floats)) {}
    Lease(const Lease&) = delete;
    ~Lease() {
      const std::lock_guard lock(shelf_.mutex);
      shelf_.idle.push_back(std::move(block_));
    }
    float* data() const { return block_.data.get(); }

   private:
    Shelf& shelf_;
    Block block_;
  };

  Lease lease(int64_t floats) { return {shelf_.get(), floats}; }

 private:
  os::PerProcess<Shelf> shelf_;
};

}  // namespace ihqsp::cpu
