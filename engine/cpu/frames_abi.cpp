// The functions of core/frames.hpp, for engine/frames.py. They fail only for lack of memory.
#include "core/abi_support.hpp"
#include "core/frames.hpp"

using namespace ihqsp;

extern "C" {

IHQSP_KERNEL_API int ihqsp_frames_flatten(const Frames* frames, const float* dark,
                                          const float* open_beam) {
  return guarded([&] { flatten(*frames, dark, open_beam); });
}

IHQSP_KERNEL_API int ihqsp_frames_find_unresponsive(const Frames* open_beam, uint8_t* is_dead) {
  return guarded(
      [&] { find_unresponsive(open_beam->values, open_beam->rows, open_beam->cells, is_dead); });
}

IHQSP_KERNEL_API int ihqsp_frames_mark_dropouts(const Frames* transmission) {
  return guarded([&] { mark_dropouts(*transmission); });
}

IHQSP_KERNEL_API int ihqsp_frames_take_log(const Frames* transmission, int64_t* raised) {
  return guarded([&] { take_log(*transmission, raised); });
}

IHQSP_KERNEL_API int ihqsp_frames_interpolate(const Frames* frame, const uint8_t* is_missing,
                                              int64_t* gaps) {
  return guarded([&] { interpolate(*frame, is_missing, gaps); });
}
}
