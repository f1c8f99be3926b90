// The CPU as run_plugin.cpp's device. tests/on_gpu/native/real_device.hpp has the same interface.
#pragma once

#include <vector>

#include "cuda/memory.hpp"

namespace device {

using shim::allocations;
using shim::reverse_blocks;

// The output of one enqueue, which may do only what a graph's capture allows.
template <class Enqueue>
std::vector<char> run(const std::vector<std::vector<float>>& values, size_t output_bytes,
                      size_t workspace_bytes, const Enqueue& enqueue) {
  const ihqsp::cuda::DeviceBuffer output(output_bytes), workspace(workspace_bytes);
  std::vector<const void*> pointers;
  for (const auto& one : values) pointers.push_back(one.data());
  struct Capture {
    Capture() { shim::captured_stream = reinterpret_cast<cudaStream_t>(this); }
    ~Capture() { shim::captured_stream = nullptr; }
  } const capture;
  enqueue(pointers.data(), output.as<void>(), workspace.as<void>(), shim::captured_stream);
  return {output.as<char>(), output.as<char>() + output_bytes};
}

}  // namespace device
