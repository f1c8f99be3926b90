/* The part of libihqsp_cuda through which the C API, which has no CUDA of its own, reaches a GPU's
 * memory. Failures are reported as in core/kernels.h. */
#ifndef IHQSP_TRANSFER_H
#define IHQSP_TRANSFER_H

#include "core/kernels.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Copies between the host and `device`, either way, and makes that device the thread's current one.
 * The copy is complete on return, so that any stream may read it. */
IHQSP_KERNEL_API int ihqsp_transfer(int device, void* target, const void* source, int64_t bytes);

#ifdef __cplusplus
}
#endif

#endif
