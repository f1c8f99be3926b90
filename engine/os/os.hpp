// All that the engine needs of the operating system. posix.cpp and windows.cpp implement it.
#pragma once

#include <cstddef>

namespace ihqsp::os {

// The number of cores that this process may run on, and that its CPU quota can keep busy.
int usable_cores();

// As `ulimit -v` does.
bool limits_address_space();

// A steady clock that ticks only every few milliseconds, and costs next to nothing to read.
double coarse_now_s();

// Hints on whole pages, which a system may ignore. After release_pages, their values are undefined.
void prefer_huge_pages(void* pages, size_t bytes);
void release_pages(void* pages, size_t bytes);

// For memory that is about to be written for the first time. The allocator maps a block of this
// size afresh each time, and faulting in small pages would take as long as a projection.
inline void expect_first_write(void* memory, size_t bytes) {
  constexpr size_t kPage = 4096, kAlwaysMapped = 32 << 20;
  const size_t skipped = -reinterpret_cast<size_t>(memory) % kPage;
  if (bytes < kAlwaysMapped) return;
  prefer_huge_pages(static_cast<char*>(memory) + skipped, (bytes - skipped) / kPage * kPage);
}

// Writes only if the value differs, because a write races with other threads' reads.
void set_environment(const char* name, const char* value);

}  // namespace ihqsp::os
