#include "capi/session.hpp"

#include <memory>

#include "capi/failure.hpp"
#include "core/kernels.h"
#include "os/libraries.hpp"
#include "os/os.hpp"

namespace ihqsp::capi {
namespace {

// As in engine/backends/ort.py.
void choose_cpu(Ort::SessionOptions& settings, int threads) {
  settings.SetIntraOpNumThreads(threads);
  settings.AddConfigEntry("ihqsp.threads", std::to_string(threads).c_str());
  settings.AddConfigEntry("session.force_spinning_stop", "1");
  settings.DisableMemPattern();
  settings.RegisterCustomOpsLibrary(neighbour(os::library_file("ihqsp_ops")).c_str());
}

std::string fuse_for_cpu(const Model& model) {
  const os::Function function = neighbours_function("ihqsp_ops", "ihqsp_fuse_for_cpu");
  std::string fused;
  const auto receive = [](void* target, const char* bytes, int64_t count) {
    static_cast<std::string*>(target)->assign(bytes, static_cast<size_t>(count));
  };
  const int failure = reinterpret_cast<decltype(&ihqsp_fuse_for_cpu)>(function)(
      model.bytes.data(), std::ssize(model.bytes), receive, &fused);
  if (failure == IHQSP_KERNEL_OUT_OF_MEMORY) throw std::bad_alloc();
  if (failure) throw Failure(IHQSP_BAD_MODEL, "the model is corrupt; export it again");
  return fused;
}

void append_tensorrt(Ort::SessionOptions& settings, const char* device, Precision precision) {
  const OrtApi& api = Ort::GetApi();
  OrtTensorRTProviderOptionsV2* options = nullptr;
  Ort::ThrowOnError(api.CreateTensorRTProviderOptions(&options));
  const std::unique_ptr<OrtTensorRTProviderOptionsV2, decltype(api.ReleaseTensorRTProviderOptions)>
      owner(options, api.ReleaseTensorRTProviderOptions);
  const char* const keys[] = {"device_id", "trt_int8_enable"};
  const char* const values[] = {device, precision == Precision::int8 ? "1" : "0"};
  Ort::ThrowOnError(api.UpdateTensorRTProviderOptions(options, keys, values, std::size(keys)));
  settings.AppendExecutionProvider_TensorRT_V2(*options);
}

// As in engine/backends/cuda_session.py.
void append_cuda(Ort::SessionOptions& settings, const char* device, const Model& model,
                 bool replays) {
  const OrtApi& api = Ort::GetApi();
  OrtCUDAProviderOptionsV2* options = nullptr;
  Ort::ThrowOnError(api.CreateCUDAProviderOptions(&options));
  const std::unique_ptr<OrtCUDAProviderOptionsV2, decltype(api.ReleaseCUDAProviderOptions)> owner(
      options, api.ReleaseCUDAProviderOptions);
  const char* const keys[] = {"device_id", "use_tf32", "cudnn_conv_algo_search",
                              "enable_cuda_graph"};
  // A use_tf32 of 0 keeps FP16 off the tensor cores too.
  const char* const values[] = {device, model.convolves_only_in_fp16 ? "1" : "0", "HEURISTIC",
                                replays ? "1" : "0"};
  Ort::ThrowOnError(api.UpdateCUDAProviderOptions(options, keys, values, std::size(keys)));
  settings.AppendExecutionProvider_CUDA_V2(*options);
}

// Puts the missing library first, if the loader's words in ONNX Runtime's `error` name one.
std::string explain(const std::string& error) {
  const size_t end = error.rfind(": cannot open shared object file");
  const size_t start = error.find_last_of(" /", end) + 1;
  const std::string name = end == std::string::npos ? "" : error.substr(start, end - start);
  if (name.empty() || name.starts_with("libonnxruntime")) {
    return "It needs a GPU, and a bundle made where onnxruntime-gpu is installed: " + error;
  }
  if (name.starts_with("libcuda.")) return name + " is missing; install the NVIDIA driver";
  std::string text = name + " is missing; put its folder on LD_LIBRARY_PATH.";
  if (name.starts_with("libnvinfer") || name.starts_with("libnvonnxparser")) {
    text += " It is part of TensorRT " + name.substr(name.rfind('.') + 1) +
            ", and no other major version serves.";
  }
  return text + " The bundle's manifest.json lists the libraries of each backend";
}

void choose_gpu(Ort::SessionOptions& settings, const ihqsp_options& options, const Model& model,
                size_t slices, bool replays) {
  const bool tensorrt = options.backend == IHQSP_BACKEND_TENSORRT;
  if (tensorrt && model.precision == Precision::fp16) {
    throw Failure(IHQSP_BAD_ARGUMENT,
                  "ONNX Runtime's TensorRT provider cannot confine FP16 to the networks; "
                  "run this model with IHQSP_BACKEND_CUDA");
  }
  const std::string device = std::to_string(options.device);
  try {
    if (tensorrt) append_tensorrt(settings, device.c_str(), model.precision);
    append_cuda(settings, device.c_str(), model, replays);
  } catch (const Ort::Exception& error) {
    throw Failure(IHQSP_BACKEND_ERROR, std::string("ONNX Runtime's ") +
                                           (tensorrt ? "TensorRT" : "CUDA") +
                                           " provider cannot start. " + explain(error.what()));
  }
  settings.SetIntraOpNumThreads(1);  // the CPU only works out shapes
  // As in engine/backends/cuda_session.py. TensorRT needs the quantised weights as they are.
  if (!tensorrt) settings.AddConfigEntry("session.disable_quant_qdq", "1");
  // The self-check then covers the one shape that ever runs.
  Ort::ThrowOnError(
      Ort::GetApi().AddFreeDimensionOverrideByName(settings, "batch", int64_t(slices)));
  // This library has no CPU kernels, so the session cannot fall back to the CPU.
  settings.RegisterCustomOpsLibrary(neighbour(os::library_file("ihqsp_cuda")).c_str());
}

// `choose` sets up the provider, and returns the model's bytes.
template <class Choose>
Ort::Session open_session(const char* runtime_path, bool for_gpu, Choose choose) {
  // Before any Ort object exists: even an empty one calls the runtime as it is destroyed.
  const Ort::Env& environment = load_runtime(runtime_path, for_gpu);
  Ort::SessionOptions settings;
  // As in engine/backends/ort.py.
  settings.AddConfigEntry("optimization.disable_specified_optimizers", "Pad_Fusion");
  settings.SetLogSeverityLevel(ORT_LOGGING_LEVEL_FATAL);  // errors arrive as exceptions
  const std::string bytes = choose(settings);
  try {
    return Ort::Session(environment, bytes.data(), bytes.size(), settings);
  } catch (const Ort::Exception& error) {
    throw Failure(for_gpu ? IHQSP_BACKEND_ERROR : IHQSP_BAD_MODEL,
                  std::string("ONNX Runtime cannot load the model: ") + error.what());
  }
}

}  // namespace

Ort::Session open_cpu_session(const Model& model, const ihqsp_options& options, bool has_arena) {
  return open_session(options.onnxruntime_path, false, [&](Ort::SessionOptions& settings) {
    choose_cpu(settings, options.threads ? options.threads : os::usable_cores());
    if (!has_arena) settings.DisableCpuMemArena();
    // The runtime's passes take most of the time to load, and have only convolutions to gain on.
    if (model.precision == Precision::fp32) settings.SetGraphOptimizationLevel(ORT_DISABLE_ALL);
    return fuse_for_cpu(model);
  });
}

Ort::Session open_gpu_session(const Model& model, const ihqsp_options& options, size_t slices,
                              bool replays) {
  return open_session(options.onnxruntime_path, true, [&](Ort::SessionOptions& settings) {
    choose_gpu(settings, options, model, slices, replays);
    return model.bytes;
  });
}

}  // namespace ihqsp::capi
