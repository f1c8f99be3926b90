// What a scan's values show: whether they are counts, and which rows hold matter.
#pragma once

#include <span>

#include "capi/geometry.hpp"

namespace ihqsp::capi {

// Throws IHQSP_BAD_DATA if lines of `cells` values look like counts. Line integrals may be in any
// unit, so only a caller who can overrule this is held to `true_units`.
void refuse_counts(std::span<const float> lines, size_t cells, bool true_units);

// The grid's slices, and those past its ends that may hold the matter which shades these rows of a
// circular scan. As `_possible_slices` in runtime/estimate/long_object.py.
Range slices_with_matter(const Attributes& geometry, Range rows, std::span<const float> scan);

// So many whole rows, at even steps of their running energy. As in runtime/estimate/survey.py.
std::vector<float> survey_of(std::span<const float> scan, size_t row_values, size_t count);

}  // namespace ihqsp::capi
