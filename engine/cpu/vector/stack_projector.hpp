// Joseph's method for a stack of slices that would each take the windows, with a copy of a slice in
// each lane.
#pragma once

#include "cpu/vector/interleaved_lines.hpp"
#include "cpu/vector/stack_samples.hpp"

namespace ihqsp::cpu {
namespace {

template <int kLanes>
class StackStrip {
  using Samples = StackSamples<kLanes>;
  // All views visit one block of columns before the next, which keeps it in the cache.
  static constexpr int kBlockColumns = 128;

 public:
  explicit StackStrip(const Strip& strip) : strip_(strip), lines_(strip) {}

  void project() const {
    lines_.fill();
    const char* entries = reinterpret_cast<const char*>(lines_.at(0, 0));
    float* values = strip_.values;
    for_each_ray([=](int64_t ray, const Crossings& at) {
      Samples::project(entries, at, values + ray * kLanes);
    });
  }

  void backproject() const {
    lines_.clear();
    char* entries = reinterpret_cast<char*>(lines_.at(0, 0));
    const float* values = strip_.values;
    for_each_ray([=](int64_t ray, const Crossings& at) {
      Samples::backproject(entries, at, values + ray * kLanes);
    });
    lines_.add_to_image();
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
      row_starts[i] = truncate(rows) * (4 * lines_.row_floats());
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

  const Strip& strip_;
  const InterleavedLines<kLanes> lines_;
};

}  // namespace
}  // namespace ihqsp::cpu
