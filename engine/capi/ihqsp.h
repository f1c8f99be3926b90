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
 * For raw frames as they arrive, see ihqsp_scan_begin.
 *
 * Threads: any function may be called from any thread, also at once and on the same reconstructor
 * or scan, with two exceptions: no other call on a reconstructor or its scans may overlap or follow
 * its ihqsp_close, and none on a scan its ihqsp_scan_end.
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
  IHQSP_BAD_ARGUMENT = 1, /* a null pointer, a wrong count, or an option out of range */
  IHQSP_BAD_MODEL = 2,    /* unreadable, damaged, not ours, or of a newer format */
  IHQSP_BAD_DATA = 3, /* values that are not finite, or counts that are taken for line integrals */
  IHQSP_BACKEND_ERROR = 4, /* a library or the GPU is missing or failed, or its image is wrong */
  IHQSP_OUT_OF_MEMORY = 5, /* an allocation failed, or a scan cannot keep to its limit */
  IHQSP_CANCELLED = 6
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
  double last_call_s, slowest_call_s, all_calls_s; /* of ihqsp_reconstruct and ihqsp_scan_finish */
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

/* Is told the share that is done, from 0 to 1, about ten times a second. It runs on the thread that
 * called ihqsp_reconstruct or ihqsp_scan_finish. On a GPU it is told only the start and the end. */
typedef void (*ihqsp_progress)(void* context, double share);

/* For the calls that start from now on. NULL is no function. */
IHQSP_API ihqsp_status ihqsp_set_progress(ihqsp_reconstructor* reconstructor,
                                          ihqsp_progress progress, void* context);

/* Makes the solves and previews that are running return IHQSP_CANCELLED, and does not wait for
 * them. Later calls are not affected. A GPU first ends its batch, or its slab of a cone beam. */
IHQSP_API ihqsp_status ihqsp_cancel(ihqsp_reconstructor* reconstructor);

typedef enum ihqsp_method {
  IHQSP_METHOD_MODEL = 0, /* the bundle's */
  IHQSP_METHOD_FBP = 1    /* with the ramp filter, on the CPU; FDK for a cone beam */
} ihqsp_method;

typedef enum ihqsp_pixel_type { IHQSP_UINT16 = 1, IHQSP_FLOAT32 = 2 } ihqsp_pixel_type;

/* What may differ from scan to scan. Start from ihqsp_get_scan_settings. The detector's pixels and
 * the image's grid are always the bundle's. Later versions only append fields, to all three of a
 * scan's structs. */
typedef struct ihqsp_scan_settings {
  int32_t version;
  int32_t method;   /* an ihqsp_method */
  double axis_cell; /* on which the axis of rotation falls, counted from 0 */
  double orbit_row; /* that is level with a cone beam's source, counted from 0 */
  double source_to_center_mm, source_to_detector_mm;
  size_t views;
  const double* angles_deg;   /* planned for each view; NULL for the bundle's */
  double strength;            /* above 1 gives a smoother image, and below 1 a sharper one */
  double detail;              /* how much of the residual is put back; 0 is none */
  size_t rows;                /* of a frame. Each row of a fan or parallel beam gives one slice */
  size_t first_slice, slices; /* to make; 0 slices are all from the first on */
  size_t memory_limit_bytes;  /* for memory_bytes in the plan; 0 is none */
  size_t preview_bin;         /* the preview's voxels are so many times as wide; 0 chooses it */
  int32_t trusts_line_integrals; /* 1 takes frames with no flat even if they look like counts */
} ihqsp_scan_settings;

#define IHQSP_SCAN_VERSION 1

/* The buffers and the memory that a scan needs. */
typedef struct ihqsp_scan_plan {
  size_t views, frame_pixels;          /* a frame is [rows][cells] */
  size_t slices, image_size;           /* the volume is [slices][image_size][image_size] */
  size_t preview_slices, preview_size; /* the preview fills the same space */
  size_t memory_bytes; /* the most that the scan takes of the host's, beside the caller's buffers */
  size_t slabs;        /* in which the memory limit has it solved, which is slower */
} ihqsp_scan_plan;

typedef struct ihqsp_scan_report {
  size_t used_views;
  size_t lost_views;     /* that were never added */
  size_t blank_views;    /* with no beam, one value throughout, or mostly NaN; left out too */
  size_t bad_pixels;     /* in the map or dead in the flat, within the rows that were used */
  double widest_gap_deg; /* between the directions that were measured */
  double residual; /* |projected volume - data| / |data| in up to 32 views; NaN for FBP and FDK */
} ihqsp_scan_report;

typedef struct ihqsp_scan ihqsp_scan;

/* Gives the bundle's own settings. `version` is IHQSP_SCAN_VERSION. */
IHQSP_API ihqsp_status ihqsp_get_scan_settings(const ihqsp_reconstructor* reconstructor,
                                               int32_t version, ihqsp_scan_settings* settings);

/* Checks the settings, and takes no memory. NULL stands for the bundle's own, here and below. */
IHQSP_API ihqsp_status ihqsp_get_scan_plan(const ihqsp_reconstructor* reconstructor,
                                           const ihqsp_scan_settings* settings,
                                           ihqsp_scan_plan* plan);

/* Takes the memory for every frame. A reconstructor may have several scans at once, so that one is
 * taken while another is solved. On failure, *scan is NULL. */
IHQSP_API ihqsp_status ihqsp_scan_begin(ihqsp_reconstructor* reconstructor,
                                        const ihqsp_scan_settings* settings, ihqsp_scan** scan);

/* Each takes one or more whole frames, `count` pixels in all, and keeps their mean. With a flat,
 * the views are counts. Without one, they must be line integrals. `type` is an ihqsp_pixel_type.
 * These two and the next must come before the first view. */
IHQSP_API ihqsp_status ihqsp_scan_set_flat(ihqsp_scan* scan, const void* frames, int32_t type,
                                           size_t count);
IHQSP_API ihqsp_status ihqsp_scan_set_dark(ihqsp_scan* scan, const void* frames, int32_t type,
                                           size_t count);

/* One byte for each pixel of a frame. One that is not 0 is filled in from its neighbours. */
IHQSP_API ihqsp_status ihqsp_scan_set_bad_pixels(ihqsp_scan* scan, const uint8_t* is_bad,
                                                 size_t count);

/* Corrects one frame and keeps it, so the caller may use its buffer again. Views may come in any
 * order, each once. `angle_deg` points to the true angle, or is NULL for the planned one.
 * It never waits for a solve or a preview. After a failure, the view may be added again. */
IHQSP_API ihqsp_status ihqsp_scan_add_view(ihqsp_scan* scan, size_t view, const double* angle_deg,
                                           const void* frame, int32_t type, size_t count);

/* A smooth FBP or FDK of the views so far, in attenuation per mm. It is 0 before the first. */
IHQSP_API ihqsp_status ihqsp_scan_preview(ihqsp_scan* scan, float* volume, size_t count);

/* Solves with the views that have come, and leaves out the rest. `report` may be NULL. The scan
 * keeps its frames, so this may be called again, as after ihqsp_cancel. Here and in the preview, a
 * failure fills the volume with NaN, unless the pointer or the count is wrong. */
IHQSP_API ihqsp_status ihqsp_scan_finish(ihqsp_scan* scan, float* volume, size_t count,
                                         ihqsp_scan_report* report);

/* Frees the scan. NULL is allowed. */
IHQSP_API void ihqsp_scan_end(ihqsp_scan* scan);

/* End its scans first. NULL is allowed. */
IHQSP_API void ihqsp_close(ihqsp_reconstructor* reconstructor);

/* The cause of this thread's last failure, or "". It holds until the thread's next failure. */
IHQSP_API const char* ihqsp_last_error(void);

/* The release, such as "1.2.3". */
IHQSP_API const char* ihqsp_version(void);

#ifdef __cplusplus
}
#endif

#endif
