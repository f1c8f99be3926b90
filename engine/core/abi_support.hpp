// What each device's implementation of kernels.h has in common.
#pragma once

#include <cmath>
#include <exception>
#include <stdexcept>
#include <string>

#include "core/kernels.h"
#include "core/ops.hpp"

namespace ihqsp {

inline thread_local std::string last_abi_error;

// Runs `body`, and turns what it throws into status 1 and a message.
template <typename Body>
int guarded(Body&& body) noexcept {
  try {
    body();
    return 0;
  } catch (const std::exception& error) {
    last_abi_error = error.what();
    return dynamic_cast<const std::bad_alloc*>(&error) ? IHQSP_KERNEL_OUT_OF_MEMORY : 1;
  }
}

class AttributeList final : public AttributeSource {
 public:
  explicit AttributeList(std::span<const ihqsp_attribute> list) : list_(list) {}

  int64_t integer(const char* name) const override {
    const float value = real(name);
    if (!(std::abs(value) < 1e9f) || value != std::floor(value)) {
      throw std::invalid_argument(std::string(name) + " must be an integer");
    }
    return static_cast<int64_t>(value);
  }

  float real(const char* name) const override {
    const std::vector<float> values = reals(name);
    if (values.size() != 1) throw std::invalid_argument(std::string(name) + " must be one number");
    return values[0];
  }

  std::vector<float> reals(const char* name) const override {
    for (const ihqsp_attribute& attribute : list_) {
      if (std::string_view(attribute.name) == name) {
        return {attribute.values, attribute.values + attribute.count};
      }
    }
    throw std::invalid_argument(std::string("the attribute ") + name + " is missing");
  }

 private:
  std::span<const ihqsp_attribute> list_;
};

inline Extent check_tensors(const Node& node, const ihqsp_tensor* tensors, int count) {
  std::vector<Shape> shapes;
  for (int index = 0; index < count; ++index) {
    shapes.emplace_back(tensors[index].shape, tensors[index].shape + 4);
  }
  return node.check(shapes);
}

}  // namespace ihqsp
