/* ihqsp: sparse-view CT reconstruction, with no Python in the process.
 *
 *   ihqsp_reconstructor* reconstructor;
 *   if (ihqsp_open("model.onnx", NULL, &reconstructor) != IHQSP_OK) {
 *     fprintf(stderr, "%s\n", ihqsp_last_error());
 *     return 1;
 *   }
 *
 *   ihqsp_shapes shapes;
 *   ihqsp_get_shapes(reconstructor, &shapes);
 *   ihqsp_reconstruct(reconstructor, sinogram, shapes.views * shapes.cells,
 *                     image, shapes.image_size * shapes.image_size);
 *   ihqsp_close(reconstructor);
 *
 * A cone beam's model takes one whole scan a call; see ihqsp_get_cone_shapes.
 *
 * Threads: any function may be called from any thread, also at once and on the same reconstructor,
 * with one exception: no other call on a reconstructor may overlap or follow its ihqsp_close.
 * The first ihqsp_open sets ORT_DISABLE_TELEMETRY=1 in the environment, and each one for a GPU sets
 * NVIDIA_TF32_OVERRIDE=0. Unless they are so already, it must not race with getenv or setenv.
 * IHQSP_BACKEND_CUDA records a CUDA graph in ihqsp_open and in the first call for several slices.
 * Meanwhile, the program's other threads must make no CUDA calls of their own.
 * A reconstructor does not survive fork.
 *
 * Errors: no function throws or aborts. One that fails returns a status and leaves a message. */
#ifndef IHQSP_H
#define IHQSP_H

#include <stddef.h>
#include <stdint.h>

#if !defined(_WIN32)
#define IHQSP_API __attribute__((visibility("default")))
#elif defined(ihqsp_EXPORTS)
#define IHQSP_API __declspec(dllexport)
#else
#define IHQSP_API __declspec(dllimport)
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef enum ihqsp_status {
  IHQSP_OK = 0,
  IHQSP_BAD_ARGUMENT = 1,  /* a null pointer, a wrong count, or an option out of range */
  IHQSP_BAD_MODEL = 2,     /* unreadable, damaged, not ours, or of a newer format */
  IHQSP_BAD_DATA = 3,      /* the sinogram or its image is not finite */
  IHQSP_BACKEND_ERROR = 4, /* a library or the GPU is missing or failed, or its image is wrong */
  IHQSP_OUT_OF_MEMORY = 5
} ihqsp_status;

/* ONNX Runtime's providers. One that cannot run is an error, and is never replaced by another. */
typedef enum ihqsp_backend {
  IHQSP_BACKEND_CPU = 0,
  IHQSP_BACKEND_CUDA = 1,
  IHQSP_BACKEND_TENSORRT = 2 /* TensorRT for the nodes that it knows, and CUDA for the rest */
} ihqsp_backend;

/* Later versions only append fields, and the library reads no more than `version` says there are.
 * Start from IHQSP_DEFAULT_OPTIONS. */
typedef struct ihqsp_options {
  int32_t version;
  int32_t backend; /* an ihqsp_backend */
  int32_t threads; /* up to 1024; 0 for every core that the process may use */
  int32_t device;  /* the GPU's number */
  /* NULL for the libonnxruntime.so.1 or onnxruntime.dll beside this library. A process can use
   * only one. */
  const char* onnxruntime_path;
} ihqsp_options;

#define IHQSP_OPTIONS_VERSION 1
#define IHQSP_DEFAULT_OPTIONS {IHQSP_OPTIONS_VERSION, IHQSP_BACKEND_CPU, 0, 0, NULL}

typedef struct ihqsp_shapes {
  size_t views, cells; /* a sinogram is [views][cells] */
  size_t image_size;   /* an image is [image_size][image_size], with row 0 at the top */
  double pixel_mm;
} ihqsp_shapes;

/* What a cone beam adds to ihqsp_shapes. Every field is 0 for a fan or parallel beam. */
typedef struct ihqsp_cone_shapes {
  size_t rows;   /* a scan is [rows][views][cells] */
  size_t slices; /* its volume is [slices][image_size][image_size]; slices run the way rows do */
  double slice_mm;
} ihqsp_cone_shapes;

/* How a reconstructor runs. If batches or the CUDA graph do not work on a GPU, it goes on without
 * them, says why on stderr, and changes this. The first stack is the last time that can happen. */
typedef struct ihqsp_plan {
  size_t slices_per_run; /* a GPU is fastest on a multiple of this; all of a cone beam's slices */
  int32_t replays_graph; /* 1 if each run is one CUDA graph, or else 0 */
} ihqsp_plan;

/* Wall-clock times. Calls that failed do not count. */
typedef struct ihqsp_timings {
  double open_s;
  double last_call_s, slowest_call_s, all_calls_s; /* of ihqsp_reconstruct */
  uint64_t calls, slices;
} ihqsp_timings;

typedef struct ihqsp_reconstructor ihqsp_reconstructor;

/* Loads a model, which holds its scanner's geometry. `options` may be NULL. A GPU must first
 * reproduce the CPU's image of a phantom. On failure, *reconstructor is NULL. */
IHQSP_API ihqsp_status ihqsp_open(const char* model_path, const ihqsp_options* options,
                                  ihqsp_reconstructor** reconstructor);

IHQSP_API ihqsp_status ihqsp_get_shapes(const ihqsp_reconstructor* reconstructor,
                                        ihqsp_shapes* shapes);

IHQSP_API ihqsp_status ihqsp_get_cone_shapes(const ihqsp_reconstructor* reconstructor,
                                             ihqsp_cone_shapes* shapes);

/* Turns the line integrals of one or more slices into attenuation per mm. The counts are in floats,
 * and must cover the same number of whole slices. For a cone beam they must cover exactly one scan
 * and one volume, so a call for single slices fails. The buffers are in host memory and may not
 * overlap. IHQSP_BAD_ARGUMENT leaves `images` alone; any other failure fills it with NaN, so that
 * no stale or partial image can pass for a result. */
IHQSP_API ihqsp_status ihqsp_reconstruct(ihqsp_reconstructor* reconstructor, const float* sinograms,
                                         size_t sinogram_count, float* images, size_t image_count);

IHQSP_API ihqsp_status ihqsp_get_plan(const ihqsp_reconstructor* reconstructor, ihqsp_plan* plan);

IHQSP_API ihqsp_status ihqsp_get_timings(const ihqsp_reconstructor* reconstructor,
                                         ihqsp_timings* timings);

/* NULL is allowed. */
IHQSP_API void ihqsp_close(ihqsp_reconstructor* reconstructor);

/* The cause of this thread's last failure, or "". It holds until the thread's next failure. */
IHQSP_API const char* ihqsp_last_error(void);

/* The release, such as "1.2.3". */
IHQSP_API const char* ihqsp_version(void);

#ifdef __cplusplus
}
#endif

#endif
