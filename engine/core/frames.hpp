// The corrections of single frames, from counts to line integrals. Python and the C API both run
// these. NaN marks a missing reading.
#pragma once

#include <cstdint>
#include <span>

namespace ihqsp {

// [rows][views][cells], changed in place. Rows may lie further apart than their views need.
struct Frames {
  float* values;
  int64_t rows, views, cells, row_stride;

  float& at(int64_t row, int64_t view, int64_t cell) const {
    return values[row * row_stride + view * cells + cell];
  }
};

// Subtracts `dark` and divides by `open_beam`. Each is [rows][cells], or null.
void flatten(const Frames& frames, const float* dark, const float* open_beam);

// Sets `is_dead`, which is [rows][cells], where the flat less the dark shows no response.
void find_unresponsive(const float* open_beam, int64_t rows, int64_t cells, uint8_t* is_dead);

// No counts in a whole row, or in a narrow run between bright pixels, cannot be chance.
void mark_dropouts(const Frames& transmission);

// Raises counts at or near zero to one floor, or rows would differ behind metal. `raised` gets
// their number in each row, unless it is null.
void take_log(const Frames& transmission, int64_t* raised);

// Fills one frame's missing pixels, mostly across the shorter gap. NaN stays where neither
// direction has a value. Unless it is null, `gaps` gets that gap's length for each, row by row.
void interpolate(const Frames& frame, const uint8_t* is_missing, int64_t* gaps);

// The value of this rank, from 0 to 1. It reorders the others.
float quantile(std::span<float> values, double share);

}  // namespace ihqsp
