// Shared libraries, for the C API. posix.cpp and windows.cpp implement it.
#pragma once

#include <filesystem>
#include <string>

namespace ihqsp::os {

extern const char* const kOnnxRuntimeFile;

// The file of one of our libraries: "ihqsp_ops" is in libihqsp_ops.so or ihqsp_ops.dll.
std::string library_file(const std::string& name);

// The folder of the library that holds this code, or an empty path.
std::filesystem::path own_folder();

// The library stays loaded. On failure it returns null, with the system's reason in `problem`.
void* open_library(const std::filesystem::path& path, std::string& problem);

// Null unless the library is loaded already.
void* loaded_library(const std::filesystem::path& path);

using Function = void (*)();
Function find_function(void* library, const char* name);

}  // namespace ihqsp::os
