// The boundary of the C API: it checks arguments, and turns exceptions into statuses.
#include "capi/ihqsp.h"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <functional>
#include <memory>
#include <mutex>

#include "capi/failure.hpp"
#include "capi/readings.hpp"
#include "capi/scan.hpp"

using namespace ihqsp::capi;

namespace {

using Clock = std::chrono::steady_clock;

constexpr const char* kNotFinite = "the image is not finite; check the sinogram's unit";
thread_local char last_error[2048];  // fixed, so that reporting cannot fail in turn

ihqsp_status report(ihqsp_status status, const char* message) noexcept {
  std::snprintf(last_error, sizeof last_error, "%s", message);
  return status;
}

// ONNX Runtime and the kernels pass on only the words of a failed allocation.
ihqsp_status report_failure(ihqsp_status status, std::string_view message) noexcept {
  for (const char* sign : {"bad_alloc", "bad allocation", "Failed to allocate", "out of memory",
                           "pthread_create failed", "Resource temporarily unavailable"}) {
    if (status != IHQSP_BAD_ARGUMENT && message.find(sign) != message.npos) {
      status = IHQSP_OUT_OF_MEMORY;
    }
  }
  return report(status, message.data());
}

template <typename Body>
ihqsp_status guarded(const Body& body) noexcept {
  try {
    body();
    return IHQSP_OK;
  } catch (const Failure& failure) {
    return report_failure(failure.status, failure.what());
  } catch (const std::bad_alloc&) {
    return report(IHQSP_OUT_OF_MEMORY, "out of memory");
  } catch (const std::exception& error) {
    return report_failure(IHQSP_BACKEND_ERROR, error.what());
  } catch (...) {
    return report(IHQSP_BACKEND_ERROR, "ONNX Runtime failed without giving a reason");
  }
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
  const ihqsp_shapes shapes = reconstructor.model.shapes();
  const size_t rays = shapes.views * shapes.cells, pixels = shapes.image_size * shapes.image_size;
  if (const ihqsp_cone_shapes& cone = reconstructor.model.cone_shapes; cone.rows) {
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

ihqsp_scan& checked(ihqsp_scan* scan) {
  require(scan, "scan is NULL");
  require_own(&scan->reconstructor);
  return *scan;
}

// `make` is given a Job and the volume, which is all NaN after a failure.
template <typename Make>
ihqsp_status make_volume(ihqsp_scan* scan, float* volume, size_t count, bool is_preview,
                         Make make) {
  std::span<float> output;
  const ihqsp_status status = guarded([&] {
    const ihqsp_scan_plan& sizes = checked(scan).plan.sizes;
    const size_t slices = is_preview ? sizes.preview_slices : sizes.slices;
    const size_t size = is_preview ? sizes.preview_size : sizes.image_size;
    if (!volume || count != slices * size * size) {
      throw Failure(IHQSP_BAD_ARGUMENT, "this volume needs " +
                                            std::to_string(slices * size * size) +
                                            " floats, as ihqsp_get_scan_plan says; the count is " +
                                            std::to_string(volume ? count : 0));
    }
    output = {volume, count};
    Job job(&scan->reconstructor.jobs, !is_preview);
    job.run([&] {
      make(job, output);
      require_finite(output, slices, "slice", kNotFinite);
    });
  });
  if (status != IHQSP_OK) std::ranges::fill(output, NAN);
  return status;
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
    *shapes = reconstructor->model.shapes();
  });
}

ihqsp_status ihqsp_get_cone_shapes(const ihqsp_reconstructor* reconstructor,
                                   ihqsp_cone_shapes* shapes) {
  return guarded([&] {
    require(reconstructor && shapes, "reconstructor or shapes is NULL");
    *shapes = reconstructor->model.cone_shapes;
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
    const size_t rows = reconstructor->model.cone_shapes.rows;
    require_finite(input, rows ? rows : slices, rows ? "row" : "slice",
                   "the sinogram holds NaN or infinite values; repair them first");
    const Model& model = reconstructor->model;
    refuse_counts(input, size_t(model.geometry.cells), false);
    Job job(&reconstructor->jobs, true);
    job.run([&] {
      job.expect(1, model.passes * double(rows ? size_t(model.axial.slices) : slices));
      reconstructor->runner->run(input, output, job);
      require_finite(output, slices, "slice", kNotFinite);
    });
    reconstructor->count_call(seconds_since(start), slices);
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
    const std::scoped_lock lock(reconstructor->mutex);
    *timings = reconstructor->timings;
  });
}

ihqsp_status ihqsp_set_progress(ihqsp_reconstructor* reconstructor, ihqsp_progress progress,
                                void* context) {
  return guarded([&] {
    require(reconstructor, "reconstructor is NULL");
    require_own(reconstructor);
    reconstructor->jobs.set_progress(progress, context);
  });
}

ihqsp_status ihqsp_cancel(ihqsp_reconstructor* reconstructor) {
  return guarded([&] {
    require(reconstructor, "reconstructor is NULL");
    require_own(reconstructor);
    reconstructor->jobs.cancel();
  });
}

ihqsp_status ihqsp_get_scan_settings(const ihqsp_reconstructor* reconstructor, int32_t version,
                                     ihqsp_scan_settings* settings) {
  return guarded([&] {
    require(reconstructor && settings, "reconstructor or settings is NULL");
    require(version == IHQSP_SCAN_VERSION,
            "the version must be IHQSP_SCAN_VERSION, from an ihqsp.h no newer than libihqsp");
    *settings = default_settings(reconstructor->model);
  });
}

ihqsp_status ihqsp_get_scan_plan(const ihqsp_reconstructor* reconstructor,
                                 const ihqsp_scan_settings* settings, ihqsp_scan_plan* plan) {
  return guarded([&] {
    require(reconstructor && plan, "reconstructor or plan is NULL");
    const Model& model = reconstructor->model;
    *plan = ScanPlan(model, settings ? *settings : default_settings(model)).sizes;
  });
}

ihqsp_status ihqsp_scan_begin(ihqsp_reconstructor* reconstructor,
                              const ihqsp_scan_settings* settings, ihqsp_scan** scan) {
  return guarded([&] {
    require(scan, "scan is NULL");
    *scan = nullptr;
    require(reconstructor, "reconstructor is NULL");
    require_own(reconstructor);
    *scan = new ihqsp_scan(*reconstructor,
                           settings ? *settings : default_settings(reconstructor->model));
  });
}

ihqsp_status ihqsp_scan_set_flat(ihqsp_scan* scan, const void* frames, int32_t type, size_t count) {
  return guarded([&] {
    checked(scan).calibrate([&](Detector& detector) { detector.set_flat({frames, type, count}); });
  });
}

ihqsp_status ihqsp_scan_set_dark(ihqsp_scan* scan, const void* frames, int32_t type, size_t count) {
  return guarded([&] {
    checked(scan).calibrate([&](Detector& detector) { detector.set_dark({frames, type, count}); });
  });
}

ihqsp_status ihqsp_scan_set_bad_pixels(ihqsp_scan* scan, const uint8_t* is_bad, size_t count) {
  return guarded([&] {
    checked(scan).calibrate([&](Detector& detector) { detector.set_bad_pixels(is_bad, count); });
  });
}

ihqsp_status ihqsp_scan_add_view(ihqsp_scan* scan, size_t view, const double* angle_deg,
                                 const void* frame, int32_t type, size_t count) {
  return guarded([&] { checked(scan).add_view(view, angle_deg, {frame, type, count}); });
}

ihqsp_status ihqsp_scan_preview(ihqsp_scan* scan, float* volume, size_t count) {
  return make_volume(scan, volume, count, true,
                     [&](Job& job, std::span<float> output) { scan->preview(job, output); });
}

ihqsp_status ihqsp_scan_finish(ihqsp_scan* scan, float* volume, size_t count,
                               ihqsp_scan_report* report) {
  const auto start = Clock::now();
  return make_volume(scan, volume, count, false, [&](Job& job, std::span<float> output) {
    const ihqsp_scan_report found = scan->finish(job, output);
    scan->reconstructor.count_call(seconds_since(start), scan->plan.sizes.slices);
    if (report) *report = found;
  });
}

void ihqsp_scan_end(ihqsp_scan* scan) { delete scan; }

void ihqsp_close(ihqsp_reconstructor* reconstructor) {
  if (reconstructor && !reconstructor->is_inherited()) delete reconstructor;
}

const char* ihqsp_last_error(void) { return last_error; }

const char* ihqsp_version(void) { return IHQSP_VERSION; }
