// Sessions of ONNX Runtime, set up for each provider.
#pragma once

#include <array>

#include "capi/ihqsp.h"
#include "capi/model.hpp"
#include "capi/runtime.hpp"

namespace ihqsp::capi {

inline constexpr const char *kInputName = "sinogram", *kOutputName = "image";

// The input and output of one run: of `slices` slices, or of a cone beam's whole scan.
struct RunShapes {
  RunShapes(const ihqsp_shapes& plane, const ihqsp_cone_shapes& cone, size_t slices)
      : input{int64_t(cone.rows ? cone.rows : slices), int64_t(plane.views), int64_t(plane.cells)},
        output{int64_t(cone.rows ? cone.slices : slices), int64_t(plane.image_size),
               int64_t(plane.image_size)} {}

  size_t input_count() const { return size_t(input[0] * input[1] * input[2]); }
  size_t output_count() const { return size_t(output[0] * output[1] * output[2]); }

  std::array<int64_t, 3> input, output;
};

Ort::Session open_cpu_session(const Model& model, const ihqsp_options& options, bool has_arena);

// It takes exactly `slices` slices. One that `replays` records its first run as a CUDA graph.
Ort::Session open_gpu_session(const Model& model, const ihqsp_options& options, size_t slices,
                              bool replays);

}  // namespace ihqsp::capi
