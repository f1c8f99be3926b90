#include "capi/runtime.hpp"

#include <mutex>

#include "capi/failure.hpp"
#include "os/libraries.hpp"
#include "os/os.hpp"

namespace ihqsp::capi {
namespace {

namespace fs = std::filesystem;

// Found as the library loads: its path may be relative, and the program may change folder.
const fs::path own_folder = os::own_folder();

void* open_library(const fs::path& path) {
  os::set_environment("ORT_DISABLE_TELEMETRY", "1");  // the runtime reads this as it loads
  std::string problem;
  void* const library = os::open_library(path, problem);
  if (library == nullptr)
    throw Failure(IHQSP_BACKEND_ERROR, "cannot load ONNX Runtime: " + problem);
  return library;
}

const OrtApi* find_api(void* library, const fs::path& path) {
  const auto get_base =
      reinterpret_cast<decltype(&OrtGetApiBase)>(os::find_function(library, "OrtGetApiBase"));
  const OrtApi* const api = get_base ? get_base()->GetApi(ORT_API_VERSION) : nullptr;
  if (api == nullptr) {
    throw Failure(IHQSP_BACKEND_ERROR, path.string() + " is not ONNX Runtime 1." +
                                           std::to_string(ORT_API_VERSION) + " or newer");
  }
  return api;
}

}  // namespace

fs::path neighbour(const std::string& name) {
  const fs::path path = own_folder / name;
  if (std::error_code ignored; own_folder.empty() || !fs::exists(path, ignored)) {
    throw Failure(IHQSP_BACKEND_ERROR,
                  path.string() + " is missing; keep the libraries of `ihqsp bundle` together");
  }
  return path;
}

os::Function neighbours_function(const std::string& library, const char* name) {
  std::string problem = "it is from another version of ihqsp";
  const fs::path path = neighbour(os::library_file(library));
  void* const opened = os::open_library(path, problem);
  const os::Function function = opened ? os::find_function(opened, name) : nullptr;
  if (function == nullptr) {
    throw Failure(IHQSP_BACKEND_ERROR, "cannot use " + path.string() + ": " + problem);
  }
  return function;
}

const Ort::Env& load_runtime(const char* path, bool for_gpu) {
  static std::mutex mutex;
  static void* loaded = nullptr;
  // Never destroyed: at exit, the runtime that would release it may be gone already.
  static Ort::Env* environment = nullptr;
  const std::scoped_lock lock(mutex);
  // With use_tf32 off, ONNX Runtime still retries a convolution in TF32, and its TensorRT provider
  // has no such switch. NVIDIA's libraries obey this variable, whatever they are asked.
  if (for_gpu) os::set_environment("NVIDIA_TF32_OVERRIDE", "0");
  if (environment != nullptr && path == nullptr) return *environment;
  if (environment != nullptr) {
    if (os::loaded_library(path) == loaded) return *environment;
    throw Failure(IHQSP_BACKEND_ERROR,
                  std::string("cannot use ") + path + ": another ONNX Runtime is in use already");
  }
  const fs::path file = path ? fs::path(path) : neighbour(os::kOnnxRuntimeFile);
  loaded = open_library(file);
  Ort::InitApi(find_api(loaded, file));
  Ort::Env created(ORT_LOGGING_LEVEL_FATAL, "ihqsp");
  created.DisableTelemetryEvents();
  environment = new Ort::Env(std::move(created));
  return *environment;
}

}  // namespace ihqsp::capi
