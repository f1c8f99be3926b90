#include "capi/session.hpp"

#include <algorithm>
#include <memory>

#include "capi/failure.hpp"
#include "core/kernels.h"
#include "os/libraries.hpp"
#include "os/os.hpp"

namespace ihqsp::capi {
namespace {

// A run's working memory grows with its pixels, so a long stack goes through in parts.
constexpr size_t kPixelsPerRun = 4 * 512 * 512;

// As in engine/backends/ort.py.
void choose_cpu(Ort::SessionOptions& settings, int threads) {
  settings.SetIntraOpNumThreads(threads);
  settings.AddConfigEntry("ihqsp.threads", std::to_string(threads).c_str());
  settings.AddConfigEntry("session.force_spinning_stop", "1");
  settings.DisableMemPattern();
  settings.RegisterCustomOpsLibrary(neighbour(os::library_file("ihqsp_ops")).c_str());
}

std::string fuse_for_cpu(const Model& model) {
  std::string problem = "it is from another version of ihqsp", fused;
  const auto path = neighbour(os::library_file("ihqsp_ops"));
  void* const library = os::open_library(path, problem);
  const os::Function function =
      library ? os::find_function(library, "ihqsp_fuse_for_cpu") : nullptr;
  if (function == nullptr) {
    throw Failure(IHQSP_BACKEND_ERROR, "cannot use " + path.string() + ": " + problem);
  }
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
void append_cuda(Ort::SessionOptions& settings, const char* device, const Model& model) {
  const OrtApi& api = Ort::GetApi();
  OrtCUDAProviderOptionsV2* options = nullptr;
  Ort::ThrowOnError(api.CreateCUDAProviderOptions(&options));
  const std::unique_ptr<OrtCUDAProviderOptionsV2, decltype(api.ReleaseCUDAProviderOptions)> owner(
      options, api.ReleaseCUDAProviderOptions);
  const char* const keys[] = {"device_id", "use_tf32", "cudnn_conv_algo_search"};
  // A use_tf32 of 0 keeps FP16 off the tensor cores too.
  const char* const values[] = {device, model.convolves_only_in_fp16 ? "1" : "0", "HEURISTIC"};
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

void choose_gpu(Ort::SessionOptions& settings, const ihqsp_options& options, const Model& model) {
  const bool tensorrt = options.backend == IHQSP_BACKEND_TENSORRT;
  if (tensorrt && model.precision == Precision::fp16) {
    throw Failure(IHQSP_BAD_ARGUMENT,
                  "ONNX Runtime's TensorRT provider cannot confine FP16 to the networks; "
                  "run this model with IHQSP_BACKEND_CUDA");
  }
  const std::string device = std::to_string(options.device);
  try {
    if (tensorrt) append_tensorrt(settings, device.c_str(), model.precision);
    append_cuda(settings, device.c_str(), model);
  } catch (const Ort::Exception& error) {
    throw Failure(IHQSP_BACKEND_ERROR, std::string("ONNX Runtime's ") +
                                           (tensorrt ? "TensorRT" : "CUDA") +
                                           " provider cannot start. " + explain(error.what()));
  }
  settings.SetIntraOpNumThreads(1);  // the CPU only works out shapes
  // As in engine/backends/cuda_session.py. TensorRT needs the quantised weights as they are.
  if (!tensorrt) settings.AddConfigEntry("session.disable_quant_qdq", "1");
  // The self-check then covers the one shape that ever runs.
  Ort::ThrowOnError(Ort::GetApi().AddFreeDimensionOverrideByName(settings, "batch", 1));
  // This library has no CPU kernels, so the session cannot fall back to the CPU.
  settings.RegisterCustomOpsLibrary(neighbour(os::library_file("ihqsp_cuda")).c_str());
}

ihqsp_shapes shapes_of(const Geometry& geometry) {
  return {size_t(geometry.views()), size_t(geometry.cells), size_t(geometry.image_size),
          geometry.pixel_mm};
}

Ort::Value wrap(const float* values, size_t slices, size_t rows, size_t columns) {
  const int64_t shape[] = {int64_t(slices), int64_t(rows), int64_t(columns)};
  const auto memory = Ort::MemoryInfo::CreateCpu(OrtDeviceAllocator, OrtMemTypeDefault);
  return Ort::Value::CreateTensor(memory, const_cast<float*>(values), slices * rows * columns,
                                  shape, std::size(shape));
}

Ort::Session open_session(const Model& model, const ihqsp_options& options) {
  // Before any Ort object exists: even an empty one calls the runtime as it is destroyed.
  const Ort::Env& environment =
      load_runtime(options.onnxruntime_path, options.backend != IHQSP_BACKEND_CPU);
  Ort::SessionOptions settings;
  settings.SetLogSeverityLevel(ORT_LOGGING_LEVEL_FATAL);  // errors arrive as exceptions
  if (options.backend == IHQSP_BACKEND_CPU) {
    choose_cpu(settings, options.threads ? options.threads : os::usable_cores());
    // As in engine/backends/cpu.py: give each volume back as soon as it is used up, and keep none.
    // The C API cannot switch off the reuse of buffers too, which costs about one volume.
    if (model.cone_shapes.rows) settings.DisableCpuMemArena();
  } else {
    choose_gpu(settings, options, model);
  }
  const std::string bytes =
      options.backend == IHQSP_BACKEND_CPU ? fuse_for_cpu(model) : model.bytes;
  try {
    return Ort::Session(environment, bytes.data(), bytes.size(), settings);
  } catch (const Ort::Exception& error) {
    throw Failure(options.backend == IHQSP_BACKEND_CPU ? IHQSP_BAD_MODEL : IHQSP_BACKEND_ERROR,
                  std::string("ONNX Runtime cannot load the model: ") + error.what());
  }
}

}  // namespace

Session::Session(const Model& model, const ihqsp_options& options)
    : shapes(shapes_of(model.geometry)),
      cone_shapes(model.cone_shapes),
      session_(open_session(model, options)) {
  if (options.backend == IHQSP_BACKEND_CPU) {
    slices_per_run_ = std::max<size_t>(1, kPixelsPerRun / shapes.image_size / shapes.image_size);
  }
}

void Session::run(std::span<const float> sinograms, std::span<float> images) {
  if (cone_shapes.rows) {
    return run_once(sinograms.data(), cone_shapes.rows, images.data(), cone_shapes.slices);
  }
  const size_t rays = shapes.views * shapes.cells, pixels = shapes.image_size * shapes.image_size;
  const size_t slices = images.size() / pixels;
  for (size_t first = 0; first < slices; first += slices_per_run_) {
    const size_t count = std::min(slices_per_run_, slices - first);
    run_once(&sinograms[first * rays], count, &images[first * pixels], count);
  }
}

void Session::run_once(const float* sinograms, size_t rows, float* images, size_t slices) {
  const char *const input_name = "sinogram", *const output_name = "image";
  const Ort::Value input = wrap(sinograms, rows, shapes.views, shapes.cells);
  Ort::Value output = wrap(images, slices, shapes.image_size, shapes.image_size);
  session_.Run(Ort::RunOptions(), &input_name, &input, 1, &output_name, &output, 1);
}

}  // namespace ihqsp::capi
