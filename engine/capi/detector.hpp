// A scan's flat, dark and bad pixels, and the line integrals of each frame that they give.
#pragma once

#include <vector>

#include "capi/geometry.hpp"
#include "capi/ihqsp.h"
#include "core/frames.hpp"

namespace ihqsp::capi {

// One or more whole frames of the caller's.
struct Pixels {
  const void* values;
  int32_t type;  // an ihqsp_pixel_type
  size_t count;
};

class Detector {
 public:
  // It keeps only these rows of each frame.
  Detector(size_t frame_pixels, int cells, Range rows)
      : frame_pixels_(frame_pixels), cells_(cells), rows_(rows) {}

  void set_flat(Pixels frames) { flat_ = mean_of(frames); }
  void set_dark(Pixels frames) { dark_ = mean_of(frames); }
  void set_bad_pixels(const uint8_t* is_bad, size_t count);
  // After the last of those, and before the first `correct`. Returns how many pixels are unused.
  size_t settle();

  void check(Pixels frame, bool is_trusted) const;
  // Returns the frame's mean transmission, or 0 if it is blank. Threads may share this.
  float correct(Pixels frame, const Frames& line_integrals) const;
  bool has_flat() const { return !flat_.empty(); }

 private:
  size_t kept_pixels() const { return size_t(rows_.size()) * size_t(cells_); }
  void copy(Pixels frames, size_t number, const Frames& target) const;
  std::vector<float> mean_of(Pixels frames) const;

  size_t frame_pixels_;
  int cells_;
  Range rows_;
  std::vector<float> flat_, dark_;
  std::vector<uint8_t> is_bad_;
  std::vector<float> open_beam_;  // NaN in a pixel that is not used, and else 1 with no flat
};

}  // namespace ihqsp::capi
