// Counts the shim's device memory. It is linked with --wrap for cudaMalloc and cudaFree.
#include <cstddef>
#include <map>

namespace {
std::map<void*, size_t> sizes;
}

extern "C" {

size_t held_bytes, allocations, frees;

int __real__Z10cudaMallocPPvm(void** pointer, size_t bytes);
int __real__Z8cudaFreePv(void* pointer);

int __wrap__Z10cudaMallocPPvm(void** pointer, size_t bytes) {
  const int status = __real__Z10cudaMallocPPvm(pointer, bytes);
  held_bytes += sizes[*pointer] = bytes;
  ++allocations;
  return status;
}

int __wrap__Z8cudaFreePv(void* pointer) {
  held_bytes -= sizes.at(pointer);
  ++frees;
  return __real__Z8cudaFreePv(pointer);
}
}
