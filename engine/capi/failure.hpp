#pragma once

#include <stdexcept>
#include <string>

#include "capi/ihqsp.h"

namespace ihqsp::capi {

struct Failure : std::runtime_error {
  Failure(ihqsp_status code, const std::string& message) : runtime_error(message), status(code) {}
  ihqsp_status status;
};

inline void require(bool holds, const char* message) {
  if (!holds) throw Failure(IHQSP_BAD_ARGUMENT, message);
}

}  // namespace ihqsp::capi
