// Checks of a geometry's fields. Each throws std::invalid_argument.
#pragma once

#include <stdexcept>
#include <string>

namespace ihqsp {

inline void require(bool holds, const std::string& message) {
  if (!holds) throw std::invalid_argument(message);
}

inline void require_count(const char* name, int count, int most) {
  require(count >= 1 && count <= most, std::string(name) + " must be from 1 to " +
                                           std::to_string(most) + ", got " + std::to_string(count));
}

inline void require_length(const char* name, double length) {
  require(length >= 1e-12 && length <= 1e12, std::string(name) + " must be a positive length");
}

}  // namespace ihqsp
