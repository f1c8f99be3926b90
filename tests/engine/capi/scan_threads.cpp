// Makes every call of a scan from many threads at once, for ThreadSanitizer. Give it a bundle.
#include <atomic>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <thread>
#include <vector>

#include "capi/ihqsp.h"

namespace {

void check(ihqsp_status status, bool may_be_cut_short = false) {
  if (status == IHQSP_OK) return;
  if (may_be_cut_short && (status == IHQSP_CANCELLED || status == IHQSP_BAD_DATA)) return;
  std::fprintf(stderr, "%s\n", ihqsp_last_error());
  std::exit(1);
}

void take_scan(ihqsp_reconstructor* reconstructor, ihqsp_scan_settings settings, size_t cells) {
  ihqsp_scan_plan plan;
  ihqsp_scan* scan;
  check(ihqsp_get_scan_plan(reconstructor, &settings, &plan));
  check(ihqsp_scan_begin(reconstructor, &settings, &scan));
  std::vector<uint16_t> frame(plan.frame_pixels, 50000);
  check(ihqsp_scan_set_flat(scan, frame.data(), IHQSP_UINT16, frame.size()));
  for (size_t pixel = 0; pixel < frame.size(); ++pixel) {
    const double place = 3.0 * double(pixel % cells) / double(cells) - 1.5;
    frame[pixel] = uint16_t(50000 * std::exp(-std::sqrt(std::max(1 - place * place, 0.0))));
  }
  std::vector<float> volume(plan.slices * plan.image_size * plan.image_size);
  std::atomic<size_t> next{0};
  {
    const auto add = [&] {
      for (size_t view = next++; view < plan.views; view = next++) {
        check(ihqsp_scan_add_view(scan, view, nullptr, frame.data(), IHQSP_UINT16, frame.size()));
        std::this_thread::sleep_for(std::chrono::milliseconds(20));
      }
    };
    const std::jthread one(add), other(add), previewing([&] {
      std::vector<float> preview(plan.preview_slices * plan.preview_size * plan.preview_size);
      while (next < plan.views)
        check(ihqsp_scan_preview(scan, preview.data(), preview.size()), true);
    });
    while (next < plan.views) check(ihqsp_scan_finish(scan, volume.data(), volume.size(), 0), true);
  }
  ihqsp_scan_report report;
  ihqsp_status status;
  do {
    status = ihqsp_scan_finish(scan, volume.data(), volume.size(), &report);
  } while (status == IHQSP_CANCELLED);
  check(status);
  if (report.used_views != plan.views || !(report.residual < 0.2)) std::exit(1);
  ihqsp_scan_end(scan);
}

}  // namespace

int main(int, char** arguments) {
  const std::string bundle = arguments[1], runtime = bundle + "/lib/libonnxruntime.so.1";
  ihqsp_options options = IHQSP_DEFAULT_OPTIONS;
  options.threads = 2;
  options.onnxruntime_path = runtime.c_str();
  ihqsp_reconstructor* reconstructor;
  ihqsp_scan_settings settings;
  ihqsp_shapes shapes;
  check(ihqsp_open((bundle + "/model.onnx").c_str(), &options, &reconstructor));
  check(ihqsp_get_scan_settings(reconstructor, IHQSP_SCAN_VERSION, &settings));
  check(ihqsp_get_shapes(reconstructor, &shapes));
  static std::atomic<int> reports{0};
  {
    const std::jthread cancelling([&] {
      for (int round = 0; round < 20; ++round) {
        check(ihqsp_set_progress(reconstructor, [](void*, double) { ++reports; }, nullptr));
        std::this_thread::sleep_for(std::chrono::milliseconds(150));
        check(ihqsp_cancel(reconstructor));
        ihqsp_timings timings;
        check(ihqsp_get_timings(reconstructor, &timings));
      }
    });
    const std::jthread first(take_scan, reconstructor, settings, shapes.cells);
    settings.strength = 2;
    settings.rows = std::max<size_t>(settings.rows, 4);  // so that a stack goes to two threads
    take_scan(reconstructor, settings, shapes.cells);
  }
  ihqsp_close(reconstructor);
  std::printf("%s: %d reports of progress\n", bundle.c_str(), reports.load());
  return reports == 0;
}
