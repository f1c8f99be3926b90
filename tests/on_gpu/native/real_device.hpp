// A real GPU for shim/run_plugin.cpp. shim/shim_device.hpp has the same interface.
#pragma once

#include <cuda_runtime_api.h>

#include <algorithm>
#include <cstdlib>
#include <functional>
#include <iostream>
#include <memory>
#include <vector>

namespace device {

using Enqueue = std::function<void(const void* const* inputs, void* output, void* workspace,
                                   cudaStream_t stream)>;

// For compute-sanitizer: no graph, and no poison, which would count as a first write.
inline const bool is_sanitized = std::getenv("IHQSP_UNDER_SANITIZER") != nullptr;
inline bool reverse_blocks = false;  // only the shim can
inline const int allocations = 0;    // only the shim counts them

// After a fault on the GPU, no later request could be answered.
inline void fail_unless(bool holds, const char* what, const char* detail = "") {
  if (holds) return;
  std::cerr << "error: " << what << detail << std::endl;
  std::_Exit(3);
}

inline void check(cudaError_t status, const char* action) {
  fail_unless(status == cudaSuccess, action, cudaGetErrorString(status));
}

class Buffer {
 public:
  Buffer(size_t bytes, cudaStream_t stream) : bytes_(bytes), stream_(stream) {
    void* data = nullptr;
    if (bytes) check(cudaMalloc(&data, bytes), "cannot allocate: ");
    data_.reset(data);
  }

  void* data() const { return data_.get(); }

  // Every float becomes NaN.
  void poison() const {
    if (bytes_) check(cudaMemsetAsync(data(), 0xff, bytes_, stream_), "cannot poison: ");
  }

  void upload(const std::vector<float>& values) const {
    check(cudaMemcpyAsync(data(), values.data(), bytes_, cudaMemcpyHostToDevice, stream_),
          "cannot upload: ");
  }

  std::vector<char> download() const {
    std::vector<char> bytes(bytes_);
    check(cudaMemcpyAsync(bytes.data(), data(), bytes_, cudaMemcpyDeviceToHost, stream_),
          "cannot download: ");
    check(cudaStreamSynchronize(stream_), "a kernel failed: ");
    return bytes;
  }

 private:
  struct Free {
    void operator()(void* data) const { cudaFree(data); }
  };

  std::unique_ptr<void, Free> data_;
  size_t bytes_;
  cudaStream_t stream_;
};

// It does not wait for the default stream, so work that a plugin puts there is out of order.
inline cudaStream_t own_stream() {
  cudaStream_t stream = nullptr;
  check(cudaStreamCreateWithFlags(&stream, cudaStreamNonBlocking), "cannot make a stream: ");
  return stream;
}

inline cudaGraphExec_t capture(cudaStream_t stream, const std::function<void()>& work) {
  cudaGraph_t graph = nullptr;
  check(cudaStreamBeginCapture(stream, cudaStreamCaptureModeGlobal), "cannot capture: ");
  try {
    work();
  } catch (...) {
    fail_unless(false, "enqueue fails while a graph is captured");
  }
  check(cudaStreamEndCapture(stream, &graph), "enqueue spoils a capture: ");
  cudaGraphExec_t executable = nullptr;
  check(cudaGraphInstantiateWithFlags(&executable, graph, 0), "cannot instantiate the graph: ");
  check(cudaGraphDestroy(graph), "cannot destroy the graph: ");
  return executable;
}

// The output of one enqueue. A graph that was captured on other input must give the same bits.
inline std::vector<char> run(const std::vector<std::vector<float>>& values, size_t output_bytes,
                             size_t workspace_bytes, const Enqueue& enqueue) {
  static const cudaStream_t stream = own_stream();
  const Buffer output(output_bytes, stream), workspace(workspace_bytes, stream);
  std::vector<Buffer> inputs;
  std::vector<const void*> pointers;
  for (const auto& one : values) {
    pointers.push_back(inputs.emplace_back(one.size() * sizeof(float), stream).data());
  }
  const auto launch = [&] { enqueue(pointers.data(), output.data(), workspace.data(), stream); };
  const auto upload = [&] {
    for (size_t index = 0; index < inputs.size(); ++index) inputs[index].upload(values[index]);
  };
  const auto poison = [&] {
    for (const Buffer& input : inputs) input.poison();
    output.poison();
    workspace.poison();
    check(cudaStreamSynchronize(stream), "cannot poison: ");
  };

  if (!is_sanitized) poison();
  upload();
  launch();
  const std::vector<char> direct = output.download();
  if (is_sanitized) return direct;

  poison();
  const cudaGraphExec_t graph = capture(stream, launch);
  check(cudaDeviceSynchronize(), "a kernel failed: ");
  fail_unless(std::ranges::all_of(output.download(), [](char byte) { return byte == '\xff'; }),
              "a kernel ran outside the captured graph");
  upload();
  check(cudaGraphLaunch(graph, stream), "cannot launch the graph: ");
  fail_unless(output.download() == direct, "the graph's output is not the direct run's");
  check(cudaGraphExecDestroy(graph), "cannot destroy the graph: ");
  return direct;
}

}  // namespace device
