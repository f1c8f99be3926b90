// Where a box of voxels falls on the detector.
#pragma once

#include <algorithm>

#include "core/orbit_terms.hpp"

namespace ihqsp::cpu {

// In the places, cells and rows of core/orbit_terms.hpp. The box lies in front of the source.
struct Shadow {
  Shadow(const ViewMatrix& matrix, const float (&low)[3], const float (&high)[3]) {
    for (int corner = 0; corner < 8; ++corner) {
      const auto at = [&](const float* form) {
        float sum = form[3];
        for (int i = 0; i < 3; ++i) sum += form[i] * (corner >> i & 1 ? high[i] : low[i]);
        return sum;
      };
      const float inverse = 1 / std::max(at(matrix.depth), 1e-9f);
      const float cell = at(matrix.cell) * inverse, row = at(matrix.row) * inverse;
      first_cell = std::min(first_cell, cell), last_cell = std::max(last_cell, cell);
      first_row = std::min(first_row, row), last_row = std::max(last_row, row);
    }
  }

  float first_cell = INFINITY, last_cell = -INFINITY, first_row = INFINITY, last_row = -INFINITY;
};

}  // namespace ihqsp::cpu
