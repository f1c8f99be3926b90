/* The C ABI of the operators in ops.hpp, for Python and PyTorch. It is internal to the package:
 * programs use ihqsp.h. A call that fails returns NULL or nonzero and leaves its message in
 * ihqsp_kernel_error(). An operator may be run from several threads at once. */
#ifndef IHQSP_KERNELS_H
#define IHQSP_KERNELS_H

#include <stdint.h>

#define IHQSP_KERNEL_ABI 4
#define IHQSP_KERNEL_OUT_OF_MEMORY 2 /* any other failure returns 1 */
#if defined(_WIN32)
#define IHQSP_KERNEL_API __declspec(dllexport)
#else
#define IHQSP_KERNEL_API __attribute__((visibility("default")))
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef struct ihqsp_op ihqsp_op;

typedef struct ihqsp_attribute {
  const char* name;
  const float* values; /* integers too */
  int64_t count;
} ihqsp_attribute;

typedef struct ihqsp_tensor {
  float* data;
  int64_t shape[4];
} ihqsp_tensor;

IHQSP_KERNEL_API int ihqsp_kernel_abi(void);
IHQSP_KERNEL_API const char* ihqsp_kernel_error(void);
IHQSP_KERNEL_API const char* ihqsp_instruction_set(void);

IHQSP_KERNEL_API ihqsp_op* ihqsp_op_create(const char* name, const ihqsp_attribute* attributes,
                                           int count);
IHQSP_KERNEL_API int ihqsp_op_output_shape(const ihqsp_op* op, const ihqsp_tensor* inputs,
                                           int count, int64_t shape[4]);
/* `output` has the shape that ihqsp_op_output_shape gave, and overlaps no input. */
IHQSP_KERNEL_API int ihqsp_op_run(const ihqsp_op* op, const ihqsp_tensor* inputs, int count,
                                  float* output, int threads);
IHQSP_KERNEL_API void ihqsp_op_destroy(ihqsp_op* op);

/* Only the CPU's library has the rest. */
IHQSP_KERNEL_API int ihqsp_usable_cores(void);
/* Passes `receive` the model of ort/fusion.hpp, whose bytes last only for that call. */
typedef void (*ihqsp_receiver)(void* context, const char* model, int64_t bytes);
IHQSP_KERNEL_API int ihqsp_fuse_for_cpu(const char* model, int64_t bytes, ihqsp_receiver receive,
                                        void* context);
/* Writes the time to clock_s[0]. Until the next call, this thread's Lap nodes write the others. */
IHQSP_KERNEL_API void ihqsp_record_laps(double* clock_s, int count);
/* Follows and stops the runs that one thread starts, through ihqsp_op_run or ONNX Runtime. */
#define IHQSP_POLL_EVERY_S 0.1
#define IHQSP_WORK_PER_SLICE (1 << 24)
typedef struct ihqsp_watch {
  void (*poll)(void* context); /* called on that thread while a run lasts, unless it is NULL */
  void* context;
  int64_t cancelled;  /* once any thread sets it, runs fail soon, and their output is undefined */
  int64_t work;       /* grows as slices are projected or back-projected */
  double next_poll_s; /* the library's own */
} ihqsp_watch;
/* `watch` must last until this thread's next call. NULL is none. */
IHQSP_KERNEL_API void ihqsp_set_watch(ihqsp_watch* watch);
/* Sets this thread's report_task of cpu/executor.hpp. */
IHQSP_KERNEL_API void ihqsp_report_tasks(void (*report)(int index, double start_s, double end_s));

#ifdef __cplusplus
}
#endif

#endif
