#include "capi/detector.hpp"

#include <cmath>

#include "capi/failure.hpp"
#include "capi/readings.hpp"

namespace ihqsp::capi {
namespace {

void check_pixels(Pixels frames) {
  require(frames.values, "the frames are NULL");
  require(frames.type == IHQSP_UINT16 || frames.type == IHQSP_FLOAT32,
          "the type must be an ihqsp_pixel_type");
}

[[noreturn]] void refuse_count(size_t frame_pixels, size_t count) {
  throw Failure(IHQSP_BAD_ARGUMENT, "a frame has " + std::to_string(frame_pixels) +
                                        " pixels, but the count is " + std::to_string(count));
}

}  // namespace

void Detector::copy(Pixels frames, size_t number, const Frames& target) const {
  for (int row = 0; row < rows_.size(); ++row) {
    const size_t first = number * frame_pixels_ + size_t(rows_.start + row) * size_t(cells_);
    if (frames.type == IHQSP_UINT16) {
      std::copy_n(static_cast<const uint16_t*>(frames.values) + first, cells_,
                  &target.at(row, 0, 0));
    } else {
      std::copy_n(static_cast<const float*>(frames.values) + first, cells_, &target.at(row, 0, 0));
    }
  }
}

std::vector<float> Detector::mean_of(Pixels frames) const {
  check_pixels(frames);
  if (!frames.count || frames.count % frame_pixels_) refuse_count(frame_pixels_, frames.count);
  std::vector<float> frame(kept_pixels());
  std::vector<double> totals(frame.size()), counts(frame.size());
  for (size_t number = 0; number < frames.count / frame_pixels_; ++number) {
    copy(frames, number, {frame.data(), rows_.size(), 1, cells_, cells_});
    // A frame that was never taken holds zeros.
    if (std::ranges::all_of(frame, [](float value) { return value == 0; })) continue;
    for (size_t pixel = 0; pixel < frame.size(); ++pixel) {
      totals[pixel] += std::isfinite(frame[pixel]) ? frame[pixel] : 0;
      counts[pixel] += std::isfinite(frame[pixel]);
    }
  }
  for (size_t pixel = 0; pixel < frame.size(); ++pixel) {
    frame[pixel] = counts[pixel] ? float(totals[pixel] / counts[pixel]) : frame[pixel];
  }
  return frame;
}

void Detector::set_bad_pixels(const uint8_t* is_bad, size_t count) {
  require(is_bad, "is_bad is NULL");
  if (count != frame_pixels_) refuse_count(frame_pixels_, count);
  is_bad_.assign(is_bad + size_t(rows_.start) * size_t(cells_),
                 is_bad + size_t(rows_.stop) * size_t(cells_));
}

size_t Detector::settle() {
  require(has_flat() || dark_.empty(), "a dark needs a flat; give one with ihqsp_scan_set_flat");
  open_beam_ = has_flat() ? flat_ : std::vector<float>(kept_pixels(), 1);
  flatten({open_beam_.data(), rows_.size(), 1, cells_, cells_},
          dark_.empty() ? nullptr : dark_.data(), nullptr);
  std::vector<uint8_t> is_dead(kept_pixels());
  find_unresponsive(open_beam_.data(), rows_.size(), cells_, is_dead.data());
  size_t unused = 0;
  for (size_t pixel = 0; pixel < is_dead.size(); ++pixel) {
    if (!is_dead[pixel] && (is_bad_.empty() || !is_bad_[pixel])) continue;
    open_beam_[pixel] = NAN;
    ++unused;
  }
  if (2 * unused > is_dead.size()) {
    throw Failure(IHQSP_BAD_DATA,
                  "most pixels are marked as bad, or are no brighter in the flat than in the dark. "
                  "Are those two swapped, or is the map inverted?");
  }
  return unused;
}

void Detector::check(Pixels frame, bool is_trusted) const {
  check_pixels(frame);
  if (frame.count != frame_pixels_) refuse_count(frame_pixels_, frame.count);
  if (has_flat() || is_trusted) return;
  if (frame.type == IHQSP_UINT16) {
    throw Failure(IHQSP_BAD_DATA,
                  "16-bit frames are counts, which need a flat; call ihqsp_scan_set_flat first");
  }
  refuse_counts({static_cast<const float*>(frame.values), frame.count}, size_t(cells_), true);
}

float Detector::correct(Pixels frame, const Frames& values) const {
  const auto for_each = [&](auto visit) {
    for (int64_t row = 0; row < values.rows; ++row) {
      for (int cell = 0; cell < cells_; ++cell) visit(values.at(row, 0, cell), row * cells_ + cell);
    }
  };
  copy(frame, 0, values);
  float lowest = INFINITY, highest = -INFINITY;
  for_each([&](float value, int64_t) {
    lowest = std::min(lowest, value);
    highest = std::max(highest, value);
  });
  if (!(lowest < highest) && (lowest || !has_flat())) return 0;  // saturated, or never taken
  flatten(values, dark_.empty() ? nullptr : dark_.data(), open_beam_.data());
  double transmission = has_flat() ? 0 : double(kept_pixels());
  if (has_flat()) {
    for_each([&](float value, int64_t) { transmission += value > 0 ? value : 0; });
    mark_dropouts(values);
    take_log(values, nullptr);
  }
  std::vector<uint8_t> is_missing(kept_pixels());
  for (int pass = 0; pass < 2; ++pass) {  // twice, for where a dead row crosses a dead column
    size_t missing = 0, dead = 0;
    for_each([&](float value, int64_t pixel) {
      missing += is_missing[pixel] = std::isnan(value);
      dead += std::isnan(open_beam_[pixel]);
    });
    if (!missing) break;
    if (2 * missing > kept_pixels() + dead) return 0;
    interpolate(values, is_missing.data(), nullptr);
  }
  return float(transmission / double(kept_pixels()));
}

}  // namespace ihqsp::capi
