// The boundary of the C API: it checks arguments, and turns exceptions into statuses.
#include "capi/ihqsp.h"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <functional>
#include <memory>
#include <mutex>

#include "capi/cpu_runner.hpp"
#include "capi/failure.hpp"
#include "capi/gpu_runner.hpp"
#include "os/per_process.hpp"

using namespace ihqsp::capi;

struct ihqsp_reconstructor {
  ihqsp_reconstructor(Model model, const ihqsp_options& options)
      : shapes(model.shapes()), cone_shapes(model.cone_shapes) {
    if (options.backend == IHQSP_BACKEND_CPU) {
      runner = std::make_unique<CpuRunner>(model, options);
    } else {
      runner = std::make_unique<GpuRunner>(std::move(model), options);
    }
  }

  // A forked child lacks the runner's threads, and would wait for them for ever.
  bool is_inherited() const { return opened_in != ihqsp::os::generation; }

  const int opened_in = ihqsp::os::generation;
  const ihqsp_shapes shapes;
  const ihqsp_cone_shapes cone_shapes;
  std::unique_ptr<Runner> runner;
  mutable std::mutex timings_mutex;
  ihqsp_timings timings{};
};

namespace {

using Clock = std::chrono::steady_clock;

thread_local char last_error[2048];  // fixed, so that reporting cannot fail in turn

ihqsp_status report(ihqsp_status status, const char* message) noexcept {
  std::snprintf(last_error, sizeof last_error, "%s", message);
  return status;
}

template <typename Body>
ihqsp_status guarded(const Body& body) noexcept {
  try {
    body();
    return IHQSP_OK;
  } catch (const Failure& failure) {
    return report(failure.status, failure.what());
  } catch (const std::bad_alloc&) {
    return report(IHQSP_OUT_OF_MEMORY, "out of memory");
  } catch (const std::exception& error) {
    return report(IHQSP_BACKEND_ERROR, error.what());
  } catch (...) {
    return report(IHQSP_BACKEND_ERROR, "ONNX Runtime failed without giving a reason");
  }
}

void require(bool holds, const char* message) {
  if (!holds) throw Failure(IHQSP_BAD_ARGUMENT, message);
}

void require_own(const ihqsp_reconstructor* reconstructor) {
  require(!reconstructor->is_inherited(),
          "this reconstructor was opened before a fork; open another in the child");
}

double seconds_since(Clock::time_point start) {
  return std::chrono::duration<double>(Clock::now() - start).count();
}

ihqsp_options checked(const ihqsp_options* given) {
  if (given == nullptr) return IHQSP_DEFAULT_OPTIONS;
  require(given->version >= 1, "options.version is not set; start from IHQSP_DEFAULT_OPTIONS");
  require(given->version <= IHQSP_OPTIONS_VERSION,
          "the options come from a newer ihqsp.h; upgrade libihqsp");
  require(given->backend >= IHQSP_BACKEND_CPU && given->backend <= IHQSP_BACKEND_TENSORRT,
          "options.backend must be an ihqsp_backend");
  require(given->threads >= 0 && given->threads <= 1024, "options.threads must be from 0 to 1024");
  require(given->device >= 0, "options.device must not be negative");
  require(given->device == 0 || given->backend != IHQSP_BACKEND_CPU,
          "options.device names a GPU, but options.backend is the CPU");
  return *given;
}

size_t count_slices(const ihqsp_reconstructor& reconstructor, size_t sinogram_count,
                    size_t image_count) {
  const ihqsp_shapes& shapes = reconstructor.shapes;
  const size_t rays = shapes.views * shapes.cells, pixels = shapes.image_size * shapes.image_size;
  if (const ihqsp_cone_shapes& cone = reconstructor.cone_shapes; cone.rows) {
    if (sinogram_count == cone.rows * rays && image_count == cone.slices * pixels) {
      return cone.slices;
    }
    throw Failure(IHQSP_BAD_ARGUMENT,
                  "this model is for a cone beam, which cannot be reconstructed slice by slice. "
                  "Give one scan of " +
                      std::to_string(cone.rows) + " rows (" + std::to_string(cone.rows * rays) +
                      " floats) and one volume of " + std::to_string(cone.slices) + " slices (" +
                      std::to_string(cone.slices * pixels) +
                      " floats), as ihqsp_get_cone_shapes says; the counts are " +
                      std::to_string(sinogram_count) + " and " + std::to_string(image_count));
  }
  const size_t slices = sinogram_count / rays;
  if (slices == 0 || sinogram_count % rays || image_count % pixels ||
      image_count / pixels != slices) {
    throw Failure(IHQSP_BAD_ARGUMENT,
                  "each slice needs " + std::to_string(rays) + " floats of sinogram and " +
                      std::to_string(pixels) + " of image; the counts are " +
                      std::to_string(sinogram_count) + " and " + std::to_string(image_count));
  }
  return slices;
}

// `values` holds `count` of `part`, which is a slice or a row.
void require_finite(std::span<const float> values, size_t count, const std::string& part,
                    const char* problem) {
  const auto bad = std::ranges::find_if(values, [](float value) { return !std::isfinite(value); });
  if (bad != values.end()) {
    const size_t index = static_cast<size_t>(bad - values.begin()) / (values.size() / count);
    throw Failure(IHQSP_BAD_DATA, part + " " + std::to_string(index) + ": " + problem);
  }
}

}  // namespace

ihqsp_status ihqsp_open(const char* model_path, const ihqsp_options* options,
                        ihqsp_reconstructor** reconstructor) {
  return guarded([&] {
    require(reconstructor != nullptr, "reconstructor is NULL");
    *reconstructor = nullptr;
    require(model_path != nullptr, "model_path is NULL");
    const auto start = Clock::now();
    const ihqsp_options chosen = checked(options);
    auto opened = std::make_unique<ihqsp_reconstructor>(load_model(model_path), chosen);
    opened->timings.open_s = seconds_since(start);
    *reconstructor = opened.release();
  });
}

ihqsp_status ihqsp_get_shapes(const ihqsp_reconstructor* reconstructor, ihqsp_shapes* shapes) {
  return guarded([&] {
    require(reconstructor && shapes, "reconstructor or shapes is NULL");
    *shapes = reconstructor->shapes;
  });
}

ihqsp_status ihqsp_get_cone_shapes(const ihqsp_reconstructor* reconstructor,
                                   ihqsp_cone_shapes* shapes) {
  return guarded([&] {
    require(reconstructor && shapes, "reconstructor or shapes is NULL");
    *shapes = reconstructor->cone_shapes;
  });
}

ihqsp_status ihqsp_reconstruct(ihqsp_reconstructor* reconstructor, const float* sinograms,
                               size_t sinogram_count, float* images, size_t image_count) {
  std::span<float> output;  // empty until it is known to be safe to write
  const ihqsp_status status = guarded([&] {
    require(reconstructor && sinograms && images, "reconstructor, sinograms or images is NULL");
    const auto start = Clock::now();
    const size_t slices = count_slices(*reconstructor, sinogram_count, image_count);
    const std::less_equal<const float*> before;
    require(before(sinograms + sinogram_count, images) || before(images + image_count, sinograms),
            "sinograms and images overlap");
    const std::span input(sinograms, sinogram_count);
    output = {images, image_count};
    require_own(reconstructor);
    const size_t rows = reconstructor->cone_shapes.rows;
    require_finite(input, rows ? rows : slices, rows ? "row" : "slice",
                   "the sinogram holds NaN or infinite values; repair them first");
    reconstructor->runner->run(input, output);
    require_finite(output, slices, "slice", "the image is not finite; check the sinogram's unit");

    const std::scoped_lock lock(reconstructor->timings_mutex);
    ihqsp_timings& timings = reconstructor->timings;
    timings.last_call_s = seconds_since(start);
    timings.slowest_call_s = std::max(timings.slowest_call_s, timings.last_call_s);
    timings.all_calls_s += timings.last_call_s;
    timings.calls += 1;
    timings.slices += slices;
  });
  if (status != IHQSP_OK) std::ranges::fill(output, NAN);
  return status;
}

ihqsp_status ihqsp_get_plan(const ihqsp_reconstructor* reconstructor, ihqsp_plan* plan) {
  return guarded([&] {
    require(reconstructor && plan, "reconstructor or plan is NULL");
    *plan = reconstructor->runner->plan();
  });
}

ihqsp_status ihqsp_get_timings(const ihqsp_reconstructor* reconstructor, ihqsp_timings* timings) {
  return guarded([&] {
    require(reconstructor && timings, "reconstructor or timings is NULL");
    require_own(reconstructor);
    const std::scoped_lock lock(reconstructor->timings_mutex);
    *timings = reconstructor->timings;
  });
}

void ihqsp_close(ihqsp_reconstructor* reconstructor) {
  if (reconstructor && !reconstructor->is_inherited()) delete reconstructor;
}

const char* ihqsp_last_error(void) { return last_error; }

const char* ihqsp_version(void) { return IHQSP_VERSION; }
