#include <dlfcn.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include <algorithm>
#include <cstdlib>
#include <ctime>
#include <new>
#include <string_view>
#include <thread>

#include "os/cpu_quota.hpp"
#include "os/libraries.hpp"
#include "os/os.hpp"

namespace ihqsp::os {

int usable_cores() {
  int count = static_cast<int>(std::max(1u, std::thread::hardware_concurrency()));
#if defined(CPU_COUNT)
  if (cpu_set_t cores; sched_getaffinity(0, sizeof cores, &cores) == 0) count = CPU_COUNT(&cores);
#endif
  return std::min(count, cores_of_quota("/proc/self/cgroup", "/sys/fs/cgroup").value_or(count));
}

double coarse_now_s() {
  timespec now{};
#if defined(CLOCK_MONOTONIC_COARSE)
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
#else
  clock_gettime(CLOCK_MONOTONIC, &now);
#endif
  return static_cast<double>(now.tv_sec) + 1e-9 * static_cast<double>(now.tv_nsec);
}

void prefer_huge_pages([[maybe_unused]] void* pages, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  madvise(pages, bytes, MADV_HUGEPAGE);
#endif
}

bool limits_address_space() {
  rlimit limit;
  return getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
}

void release_pages(void* pages, size_t bytes) { madvise(pages, bytes, MADV_DONTNEED); }

void set_environment(const char* name, const char* value) {
  const char* current = std::getenv(name);
  if (current != nullptr && std::string_view(current) == value) return;
  if (setenv(name, value, 1) != 0) throw std::bad_alloc();
}

const char* const kOnnxRuntimeFile = "libonnxruntime.so.1";

std::string library_file(const std::string& name) { return "lib" + name + ".so"; }

std::filesystem::path own_folder() {
  static const char marker = 0;
  Dl_info info{};
  std::error_code ignored;
  if (dladdr(&marker, &info) == 0) return {};
  return std::filesystem::canonical(info.dli_fname, ignored).parent_path();
}

void* open_library(const std::filesystem::path& path, std::string& problem) {
  void* const library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (library == nullptr) problem = dlerror();
  return library;
}

void* loaded_library(const std::filesystem::path& path) {
  return dlopen(path.c_str(), RTLD_NOW | RTLD_NOLOAD);
}

Function find_function(void* library, const char* name) {
  return reinterpret_cast<Function>(dlsym(library, name));
}

}  // namespace ihqsp::os
