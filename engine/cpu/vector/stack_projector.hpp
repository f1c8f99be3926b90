// Joseph's method for a stack of slices that would each take the windows, with a copy of a slice in
// each lane.
#pragma once

#include "cpu/vector/stack_samples.hpp"
#include "cpu/vector/strip_lines.hpp"

namespace ihqsp::cpu {
namespace {

template <int kLanes>
class StackStrip {
  using Samples = StackSamples<kLanes>;
  // All views visit one block of columns before the next, which keeps it in the cache.
  static constexpr int kBlockColumns = 128;

 public:
  explicit StackStrip(const Strip& strip)
      : strip_(strip),
        line_floats_(strip_line_floats(strip.size)),
        row_floats_((line_floats_ * kLanes) | kWidestVector),
        entries_(strip.scratch),
        lines_(entries_ + int64_t{kStripRows} * row_floats_) {}

  void project() const {
    pack();
    const char* entries = reinterpret_cast<const char*>(entries_);
    float* values = strip_.values;
    for_each_ray([=](int64_t ray, const Crossings& at) {
      Samples::project(entries, at, values + ray * kLanes);
    });
  }

  void backproject() const {
    __builtin_memset(entries_, 0, sizeof(float) * kStripRows * row_floats_);
    char* entries = reinterpret_cast<char*>(entries_);
    const float* values = strip_.values;
    for_each_ray([=](int64_t ray, const Crossings& at) {
      Samples::backproject(entries, at, values + ray * kLanes);
    });
    unpack();
  }

 private:
  // Calls visit(begin, end) on the rays of every span, block by block. A span stays two pixels
  // behind those before it, so that each pixel still meets its rays in the order of the plan.
  template <typename Visit>
  [[gnu::always_inline]] void for_each_block(const Visit& visit) const {
    constexpr float kGap = 2.01f;
    const float *positions = strip_.positions, *slopes = strip_.slopes;
    const float top = strip_.first_row, bottom = top + (kStripRows - 1);
    bool unfinished = true;
    for (int edge = kMargin + kBlockColumns; unfinished; edge += kBlockColumns) {
      unfinished = false;
      float top_limit = static_cast<float>(edge), bottom_limit = top_limit;
      for (RaySpan* span = strip_.spans; span != strip_.spans + strip_.span_count; ++span) {
        int end = span->next;
        for (int count = kWidth; count == kWidth && end < span->end; end += count) {
          const Floats position = load(positions + end), slope = load(slopes + end);
          count = __builtin_ctz(~lane_bits((slope * top + position < top_limit) &
                                           (slope * bottom + position < bottom_limit)));
        }
        end = smaller(end, span->end);
        visit(span->next, end);
        span->next = end;
        if (end == span->end) continue;
        unfinished = true;
        top_limit = smaller(top_limit, slopes[end] * top + positions[end] - kGap);
        bottom_limit = smaller(bottom_limit, slopes[end] * bottom + positions[end] - kGap);
      }
    }
  }

  template <typename Visit>
  void for_each_ray(const Visit& visit) const {
    constexpr int kVectors = kStripRows / kWidth;
    Floats heights[kVectors];
    Ints row_starts[kVectors];
    for (int i = 0; i < kVectors; ++i) {
      const Floats rows = lane_numbers() + static_cast<float>(i * kWidth);
      heights[i] = rows + strip_.first_row;
      row_starts[i] = truncate(rows) * (4 * row_floats_);
    }
    const float *positions = strip_.positions, *slopes = strip_.slopes;
    const auto locate = [&](int ray, Crossings& at) {
      const Floats slope = splat(slopes[ray]), position = splat(positions[ray]);
#pragma GCC unroll 4
      for (int i = 0; i < kVectors; ++i) {
        const Floats place = multiply_add(slope, heights[i], position);
        const Ints column = truncate(place);
        store(at.offsets + i * kWidth, column * (4 * kLanes) + row_starts[i]);
        Samples::weigh(place - to_floats(column), i * kWidth, at);
      }
    };
    // A ray is located one turn before it is visited, which hides the latency of locating it.
    Crossings buffers[2];
    for_each_block([&](int begin, int end) {
      Crossings *current = buffers, *next = buffers + 1;
      locate(begin, *current);
      for (int ray = begin; ray < end; ++ray) {
        locate(ray + 1, *next);
        visit(ray, *current);
        Crossings* const visited = current;
        current = next, next = visited;
      }
    });
  }

  void pack() const {
    const int stride = line_floats_, size = strip_.size;
    float* const lines = lines_;
    __builtin_memset(lines, 0, sizeof(float) * kLanes * stride);
    for (int row = 0; row < kStripRows; ++row) {
      for (int lane = 0; lane < kLanes; ++lane) {
        fill_line(strip_, lane, row, lines + lane * stride + kMargin);
      }
      float* entries = entries_ + int64_t{row} * row_floats_;
      for (int x = 0; x < size + 2 * kMargin; x += kWidth) {
        Interleaver<kLanes>::to_entries([=](int lane) { return load(lines + lane * stride + x); },
                                        entries + x * kLanes);
      }
    }
  }

  void unpack() const {
    const int stride = line_floats_;
    float* const lines = lines_;
    for (int row = 0; row < kStripRows; ++row) {
      const float* entries = entries_ + int64_t{row} * row_floats_ + kMargin * kLanes;
      for (int x = strip_.begin_column; x < strip_.end_column; x += kWidth) {
        Interleaver<kLanes>::from_entries(entries + x * kLanes, [=](int lane, Floats sums) {
          store(lines + lane * stride + x, sums);
        });
      }
      for (int lane = 0; lane < kLanes; ++lane) add_line(lines + lane * stride, strip_, lane, row);
    }
  }

  const Strip& strip_;
  const int line_floats_, row_floats_;
  float* const entries_;
  float* const lines_;  // one row of each lane, on its way to or from the entries
};

}  // namespace
}  // namespace ihqsp::cpu
