// Working memory as large as a volume, which is too much to keep in a pool between calls.
#pragma once

#include <cstdint>
#include <new>

#include "os/os.hpp"

namespace ihqsp::cpu {

// Uninitialised floats, aligned to a cache line at least.
class Buffer {
 public:
  explicit Buffer(int64_t floats)
      : bytes_(static_cast<size_t>(floats) * sizeof(float)),
        alignment_{bytes_ >= 2 * kHugePage ? kHugePage : 64},
        data_(static_cast<float*>(::operator new(bytes_, alignment_))) {
    // Faulting in small pages would take as long as a projection.
    if (bytes_ >= 2 * kHugePage) os::prefer_huge_pages(data_, bytes_ / kHugePage * kHugePage);
  }
  Buffer(const Buffer&) = delete;
  ~Buffer() {
    // The allocator may keep freed memory of this size, where it still counts as the process's.
    if (bytes_ >= 2 * kHugePage) os::release_pages(data_, bytes_ / kHugePage * kHugePage);
    ::operator delete(data_, alignment_);
  }

  float* data() const { return data_; }

 private:
  static constexpr size_t kHugePage = 2 << 20;

  size_t bytes_;
  std::align_val_t alignment_;
  float* data_;
};

}  // namespace ihqsp::cpu
