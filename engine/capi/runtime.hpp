// Finds and loads ONNX Runtime, which this library does not link against.
#pragma once

#define ORT_API_MANUAL_INIT
#include <onnxruntime_cxx_api.h>

#include <filesystem>
#include <string>

#include "os/libraries.hpp"

namespace ihqsp::capi {

// The file of this name in the folder that holds libihqsp. Throws if there is none.
std::filesystem::path neighbour(const std::string& name);

// A function of one of our libraries in that folder, such as "ihqsp_ops". Throws if there is none.
os::Function neighbours_function(const std::string& library, const char* name);

// Loads the runtime once for the process. `path` may be null.
const Ort::Env& load_runtime(const char* path, bool for_gpu);

}  // namespace ihqsp::capi
