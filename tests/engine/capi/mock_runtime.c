/* The real ONNX Runtime, made to accept the GPU providers and run them on the CPU. As if by a
 * faulty GPU, the image of run number `spoiled_run` is multiplied by `spoiled_gain`. */
#include <dlfcn.h>
#include <onnxruntime_c_api.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { kPixels = 48 * 48 }; /* of the scanner in tests/small_scan.py */

const char *real_path, *provider_error;
int spoiled_run, runs;
float spoiled_gain;
char calls[1024];

static const OrtApi* real;
static OrtApi api;

static OrtStatus* note(const char* key, const char* value) {
  const size_t used = strlen(calls);
  snprintf(calls + used, sizeof calls - used, "%s=%s ", key, value);
  return NULL;
}

static OrtStatus* create(void** options) {
  *options = calls;
  return NULL;
}

static void release(void* options) {}

static OrtStatus* update(void* options, const char** keys, const char** values, size_t count) {
  for (size_t index = 0; index < count; ++index) note(keys[index], values[index]);
  return NULL;
}

static OrtStatus* append_cuda(void* session, void* options) { return note("provider", "cuda"); }
static OrtStatus* append_rt(void* session, void* options) {
  if (provider_error) return real->CreateStatus(ORT_FAIL, provider_error);
  return note("provider", "tensorrt");
}

static OrtStatus* run(OrtSession* session, const OrtRunOptions* options, const char* const* inputs,
                      const OrtValue* const* values, size_t input_count, const char* const* outputs,
                      size_t output_count, OrtValue** results) {
  OrtStatus* status =
      real->Run(session, options, inputs, values, input_count, outputs, output_count, results);
  float* image;
  if (status || ++runs != spoiled_run) return status;
  status = real->GetTensorMutableData(results[0], (void**)&image);
  for (int pixel = 0; pixel < kPixels; ++pixel) image[pixel] *= spoiled_gain;
  return status;
}

static const OrtApi* get_api(uint32_t version) {
  const OrtApiBase* (*get_base)(void) = dlsym(dlopen(real_path, RTLD_NOW), "OrtGetApiBase");
  real = get_base()->GetApi(version);
  api = *real;
  api.CreateCUDAProviderOptions = (void*)create;
  api.CreateTensorRTProviderOptions = (void*)create;
  api.UpdateCUDAProviderOptions = (void*)update;
  api.UpdateTensorRTProviderOptions = (void*)update;
  api.ReleaseCUDAProviderOptions = (void*)release;
  api.ReleaseTensorRTProviderOptions = (void*)release;
  api.SessionOptionsAppendExecutionProvider_CUDA_V2 = (void*)append_cuda;
  api.SessionOptionsAppendExecutionProvider_TensorRT_V2 = (void*)append_rt;
  api.Run = run;
  note("telemetry_disabled", getenv("ORT_DISABLE_TELEMETRY"));
  note("tf32_override", getenv("NVIDIA_TF32_OVERRIDE") ?: "unset");
  return &api;
}

const OrtApiBase* OrtGetApiBase(void) {
  static const OrtApiBase base = {get_api, NULL};
  return &base;
}
