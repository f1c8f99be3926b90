// All that the engine needs of the operating system. posix.cpp and windows.cpp implement it.
#pragma once

#include <cstddef>

namespace ihqsp::os {

// The number of cores that this process may run on, and that its CPU quota can keep busy.
int usable_cores();

// A steady clock that ticks only every few milliseconds, and costs next to nothing to read.
double coarse_now_s();

// Hints on whole pages, which a system may ignore. After release_pages, their values are undefined.
void prefer_huge_pages(void* pages, size_t bytes);
void release_pages(void* pages, size_t bytes);

// Writes only if the value differs, because a write races with other threads' reads.
void set_environment(const char* name, const char* value);

}  // namespace ihqsp::os
