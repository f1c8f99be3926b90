/* The real ONNX Runtime, made to accept the GPU providers and run them on the CPU. It keeps that
 * runtime's rules for CUDA graphs, and has the faults that a test sets. It is libihqsp_cuda too. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <onnxruntime_c_api.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

const char *real_path, *ops_path, *provider_error, *transfer_error;
const char* first_model_path; /* receives the model of the first GPU session */
int refuses_graphs, replays_stale, most_slices;
float last_image_gain = 1;
char calls[1 << 14];

typedef struct {
  OrtSession* session;
  int tensorrt, replays, recorded, slices, device;
  pthread_t thread;
  OrtValue *input, *output;
} Gpu;

static const OrtApi* real;
static OrtApi api;
static Gpu gpus[64];
static int gpu_count;
static _Thread_local Gpu asked; /* for the session that this thread is setting up */

static OrtStatus* note(const char* key, const char* value) {
  const size_t used = strlen(calls);
  snprintf(calls + used, sizeof calls - used, "%s=%s ", key, value);
  return NULL;
}

static OrtStatus* fail(const char* message) { return real->CreateStatus(ORT_FAIL, message); }

/* A batch, a scan or a volume. */
static int64_t first_axis(const OrtValue* value, size_t* count) {
  OrtTensorTypeAndShapeInfo* info;
  int64_t length;
  if (real->GetTensorTypeAndShape(value, &info) || real->GetDimensions(info, &length, 1) ||
      real->GetTensorShapeElementCount(info, count)) {
    abort();
  }
  real->ReleaseTensorTypeAndShapeInfo(info);
  return length;
}

static void note_run(const char* kind, const OrtValue* output) {
  char slices[24];
  size_t count;
  snprintf(slices, sizeof slices, "%d", (int)first_axis(output, &count));
  note(kind, slices);
}

static OrtStatus* create(void** options) {
  *options = calls;
  return NULL;
}

static void release(void* options) {}

static OrtStatus* update(void* options, const char** keys, const char** values, size_t count) {
  for (size_t index = 0; index < count; ++index) {
    note(keys[index], values[index]);
    if (strstr(keys[index], "cuda_graph")) asked.replays |= atoi(values[index]);
    if (!strcmp(keys[index], "device_id")) asked.device = atoi(values[index]);
  }
  return NULL;
}

static OrtStatus* append_cuda(void* session, void* options) { return note("provider", "cuda"); }
static OrtStatus* append_rt(void* session, void* options) {
  asked.tensorrt = 1;
  return provider_error ? fail(provider_error) : note("provider", "tensorrt");
}

static OrtStatus* fix_batch(OrtSessionOptions* options, const char* name, int64_t slices) {
  asked.slices = (int)slices;
  return real->AddFreeDimensionOverrideByName(options, name, slices);
}

static OrtStatus* create_session(const OrtEnv* environment, const void* model, size_t bytes,
                                 const OrtSessionOptions* options, OrtSession** session) {
  Gpu gpu = asked;
  asked = (Gpu){0};
  const int loops = memmem(model, bytes, "\x22\x04Scan", 6) != NULL;
  if (gpu.replays && (refuses_graphs || gpu.tensorrt || loops)) {
    return fail("This session cannot use the graph capture feature");
  }
  if (most_slices && gpu.slices > most_slices) return fail("the GPU is full");
  OrtStatus* status = real->CreateSessionFromArray(environment, model, bytes, options, session);
  if (status || !gpu.slices) return status;
  if (first_model_path && gpu_count == 0) {
    FILE* file = fopen(first_model_path, "wb");
    fwrite(model, 1, bytes, file);
    fclose(file);
  }
  gpu.session = *session;
  gpus[gpu_count++] = gpu;
  return NULL;
}

static Gpu* gpu_of(const OrtSession* session) {
  for (int index = gpu_count - 1; index >= 0; --index) {
    if (gpus[index].session == session) return &gpus[index];
  }
  abort();
}

static OrtStatus* create_allocator(const OrtSession* session, const OrtMemoryInfo* memory,
                                   OrtAllocator** allocator) {
  const char* name;
  int device;
  if (real->MemoryInfoGetName(memory, &name) || real->MemoryInfoGetId(memory, &device) ||
      strcmp(name, "Cuda") || device != gpu_of(session)->device) {
    return fail("the session has no such allocator");
  }
  return real->GetAllocatorWithDefaultOptions(allocator);
}

static OrtStatus* create_binding(OrtSession* session, Gpu** binding) {
  *binding = gpu_of(session);
  return NULL;
}

static OrtStatus* bind(Gpu* gpu, const char* name, OrtValue* value) {
  if (gpu->recorded) return fail("a CUDA graph keeps the buffers that it recorded");
  *(strcmp(name, "sinogram") ? &gpu->output : &gpu->input) = value;
  return NULL;
}

static OrtStatus* synchronize(Gpu* gpu) { return NULL; }

static OrtStatus* run_on_gpu(OrtSession* session, const OrtRunOptions* options, Gpu* gpu) {
  if (gpu->recorded && !pthread_equal(gpu->thread, pthread_self())) {
    return fail("a CUDA graph belongs to the thread that recorded it");
  }
  note_run(gpu->recorded ? "replay" : gpu->replays ? "record" : "launch", gpu->output);
  if (gpu->recorded && replays_stale) return NULL;
  gpu->recorded = gpu->replays;
  gpu->thread = pthread_self();
  const char *input = "sinogram", *output = "image";
  const OrtValue* value = gpu->input;
  OrtStatus* status = real->Run(session, options, &input, &value, 1, &output, 1, &gpu->output);
  float* images;
  if (status || (status = real->GetTensorMutableData(gpu->output, (void**)&images))) return status;
  size_t count;
  const int64_t slices = first_axis(gpu->output, &count);
  for (size_t pixel = count - count / slices; pixel < count; ++pixel) {
    images[pixel] *= last_image_gain;
  }
  return NULL;
}

static OrtStatus* run_on_cpu(OrtSession* session, const OrtRunOptions* options,
                             const char* const* inputs, const OrtValue* const* values,
                             size_t input_count, const char* const* outputs, size_t output_count,
                             OrtValue** results) {
  note_run("cpu", results[0]);
  return real->Run(session, options, inputs, values, input_count, outputs, output_count, results);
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
  api.AddFreeDimensionOverrideByName = fix_batch;
  api.CreateSessionFromArray = create_session;
  api.CreateAllocator = create_allocator;
  api.ReleaseAllocator = (void*)release;
  api.CreateIoBinding = (void*)create_binding;
  api.ReleaseIoBinding = (void*)release;
  api.BindInput = api.BindOutput = (void*)bind;
  api.SynchronizeBoundOutputs = (void*)synchronize;
  api.RunWithBinding = (void*)run_on_gpu;
  api.Run = run_on_cpu;
  note("telemetry_disabled", getenv("ORT_DISABLE_TELEMETRY"));
  note("tf32_override", getenv("NVIDIA_TF32_OVERRIDE") ?: "unset");
  return &api;
}

const OrtApiBase* OrtGetApiBase(void) {
  static const OrtApiBase base = {get_api, NULL};
  return &base;
}

OrtStatus* RegisterCustomOps(OrtSessionOptions* options, const OrtApiBase* base) {
  RegisterCustomOpsFn cpu_ops = dlsym(dlopen(ops_path, RTLD_NOW), "RegisterCustomOps");
  return cpu_ops(options, base);
}

int ihqsp_transfer(int device, void* target, const void* source, int64_t bytes) {
  if (transfer_error || device != gpus[gpu_count - 1].device) return 1;
  memcpy(target, source, (size_t)bytes);
  return 0;
}

const char* ihqsp_kernel_error(void) { return transfer_error ?: "a copy to the wrong GPU"; }
