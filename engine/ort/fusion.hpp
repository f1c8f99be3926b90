// Rewrites a model for the CPU, as it is loaded: the float32 layers of its networks become the
// operators of fused_ops.hpp. Sums and logarithms are taken in float64. The result is never stored.
// What does not match stays as it is.
#pragma once

#include <string>
#include <string_view>

namespace ihqsp::ort {

// Whatever is malformed throws std::logic_error.
std::string fuse_for_cpu(std::string_view model);

}  // namespace ihqsp::ort
