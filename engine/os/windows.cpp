#define WIN32_LEAN_AND_MEAN
#include <windows.h>

#include <bit>
#include <cstdlib>
#include <new>
#include <string_view>
#include <system_error>

#include "os/libraries.hpp"
#include "os/os.hpp"

namespace ihqsp::os {
namespace {

// Pinned, as -z nodelete does on Linux: threads and ONNX Runtime keep pointers to this code.
HMODULE own_module() {
  static const wchar_t marker = 0;
  HMODULE module = nullptr;
  GetModuleHandleExW(GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_PIN,
                     &marker, &module);
  return module;
}

[[maybe_unused]] const HMODULE pinned = own_module();

}  // namespace

int usable_cores() {
  DWORD_PTR own = 0, all = 0;
  if (GetProcessAffinityMask(GetCurrentProcess(), &own, &all) && own != all) {
    return std::popcount(own);
  }
  return static_cast<int>(GetActiveProcessorCount(ALL_PROCESSOR_GROUPS));  // a mask holds only 64
}

double coarse_now_s() { return 1e-3 * static_cast<double>(GetTickCount64()); }

bool limits_address_space() { return false; }

// Large pages need a privilege, and the heap gives large blocks back by itself.
void prefer_huge_pages(void*, size_t) {}
void release_pages(void*, size_t) {}

void set_environment(const char* name, const char* value) {
  const char* current = std::getenv(name);
  if (current != nullptr && std::string_view(current) == value) return;
  if (_putenv_s(name, value) != 0) throw std::bad_alloc();
}

const char* const kOnnxRuntimeFile = "onnxruntime.dll";

std::string library_file(const std::string& name) { return name + ".dll"; }

std::filesystem::path own_folder() {
  std::wstring file(32768, L'\0');  // the longest path
  file.resize(GetModuleFileNameW(own_module(), file.data(), static_cast<DWORD>(file.size())));
  return std::filesystem::path(file).parent_path();
}

// By its full path, because Windows has an older onnxruntime.dll of its own.
void* open_library(const std::filesystem::path& path, std::string& problem) {
  const HMODULE library = LoadLibraryExW(std::filesystem::absolute(path).c_str(), nullptr,
                                         LOAD_WITH_ALTERED_SEARCH_PATH);
  if (library == nullptr) {
    const int code = static_cast<int>(GetLastError());
    problem = path.string() + ": " + std::system_category().message(code);
    if (code == ERROR_MOD_NOT_FOUND) problem += " It needs Microsoft's Visual C++ Redistributable";
  }
  return library;
}

void* loaded_library(const std::filesystem::path& path) {
  return GetModuleHandleW(std::filesystem::absolute(path).c_str());
}

Function find_function(void* library, const char* name) {
  return reinterpret_cast<Function>(GetProcAddress(static_cast<HMODULE>(library), name));
}

}  // namespace ihqsp::os
