// Working memory as large as a volume, which is too much to keep in a pool between calls.
#pragma once

#include <cstdint>
#include <new>

#include "cpu/executor.hpp"
#include "os/os.hpp"

namespace ihqsp::cpu {

// Uninitialised floats, aligned to a cache line at least.
class Buffer {
 public:
  explicit Buffer(int64_t floats) : memory_(allocate(bytes_of(floats))) {}

  // In a graph it takes the place of tensors that are used up, whose pages are there already.
  Buffer(int64_t floats, const Executor& executor) : memory_(executor.borrow(bytes_of(floats))) {
    if (!memory_) memory_ = allocate(bytes_of(floats));
  }

  Buffer(const Buffer&) = delete;

  float* data() const { return static_cast<float*>(memory_.get()); }

 private:
  static size_t bytes_of(int64_t floats) { return static_cast<size_t>(floats) * sizeof(float); }

  static std::shared_ptr<void> allocate(size_t bytes) {
    constexpr size_t kHugePage = 2 << 20;
    const size_t paged = bytes >= 2 * kHugePage ? bytes / kHugePage * kHugePage : 0;
    const std::align_val_t alignment{paged ? kHugePage : 64};
    void* const memory = ::operator new(bytes, alignment);
    // Faulting in small pages would take as long as a projection.
    if (paged) os::prefer_huge_pages(memory, paged);
    return {memory, [=](void* freed) {
              // The allocator may keep memory of this size, where it still counts as the process's.
              if (paged) os::release_pages(freed, paged);
              ::operator delete(freed, alignment);
            }};
  }

  std::shared_ptr<void> memory_;
};

}  // namespace ihqsp::cpu
