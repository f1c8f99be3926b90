// Joseph's method for AVX-512, whose permutes look 16 indices up in a window of 32 floats.
// Neighbouring rays, or pixels, fill the lanes, so it needs no symmetry; copies of the image only
// share the index arithmetic. Both directions gather, and round as stack_samples.hpp says.
#pragma once

#include "cpu/vector/strip_lines.hpp"

namespace ihqsp::cpu {
namespace {

static_assert(kWidth == kStripRows);
constexpr int kWindow = 2 * kWidth;

// A window of a table, in two registers.
struct Lookup {
  Floats low, high;
  Floats operator[](Ints index) const { return _mm512_permutex2var_ps(low, (__m512i)index, high); }
};

// The lanes from `begin` up to `end`, either of which may be out of range.
inline uint32_t lanes_between(int begin, int end) {
  const auto below = [](int lane) {
    return static_cast<uint32_t>((uint64_t{1} << larger(0, smaller(lane, kWindow))) - 1);
  };
  return below(end) & ~below(begin);
}

template <int kCopies>
class WindowStrip {
  static constexpr int kHalfRows = kStripRows / 2;
  using Tile = Floats[kStripRows][kCopies];

 public:
  explicit WindowStrip(const Strip& strip)
      : strip_(strip), values_(strip.values), lines_(strip, kCopies) {
    store(heights_, lane_numbers() + strip.first_row);
  }

  void project() const {
    lines_.fill();
    constexpr int kBlockColumns = 192 / kCopies;  // what the first-level cache holds
    const float middle_height = strip_.first_row + kStripRows / 2;
    for (int edge = kMargin + kBlockColumns;; edge += kBlockColumns) {
      const bool last_block = edge >= kMargin + strip_.size;
      const float limit = last_block ? __builtin_inff() : static_cast<float>(edge);
      for (RaySpan* span = strip_.spans; span != strip_.spans + strip_.span_count; ++span) {
        int ray = span->next;
        while (ray < span->end && place(ray, middle_height) < limit) {
          ray += project_rays(ray, smaller(kWidth, span->end - ray));
        }
        span->next = ray;
      }
      if (last_block) break;
    }
  }

  void backproject() const {
    float* reach = lines_.at(kStripRows, 0);  // [span][2]: the columns that its rays touch
    const float top = strip_.first_row, bottom = top + (kStripRows - 1);
    for (int index = 0; index < strip_.span_count; ++index) {
      const int first = strip_.spans[index].begin, last = strip_.spans[index].end - 1;
      reach[2 * index] = place(first, strip_.slopes[first] < 0 ? bottom : top) - 1;
      reach[2 * index + 1] = place(last, strip_.slopes[last] < 0 ? top : bottom) + 1;
    }
    for (int left = strip_.begin_column; left < strip_.end_column; left += kWidth) {
      Tile tile = {};
      for (int index = 0; index < strip_.span_count; ++index) {
        const auto column = static_cast<float>(kMargin + left);
        if (column + (kWidth - 1) > reach[2 * index] && column < reach[2 * index + 1]) {
          backproject_span(strip_.spans[index], column, tile);
        }
      }
      for (int row = 0; row < kStripRows; ++row) {
        for (int copy = 0; copy < kCopies; ++copy) {
          store(lines_.at(row, copy) + kMargin + left, tile[row][copy]);
        }
      }
    }
    lines_.add_to_image();
  }

 private:
  float place(int ray, float height) const {
    return strip_.slopes[ray] * height + strip_.positions[ray];
  }

  Floats places(int ray, Floats heights) const {
    return multiply_add(splat(strip_.slopes[ray]), heights, splat(strip_.positions[ray]));
  }

  // Traces as many of `count` rays as share a window in every row, and returns how many.
  int project_rays(int ray, int count) const {
    const Floats heights = load(heights_);
    const Floats nearest = round_down(places(ray, heights));
    Floats last = places(ray + count - 1, heights);
    while (count > 1 && lane_bits(last - nearest >= kWindow - 1.f)) {
      count -= (count + 7) / 8;
      last = places(ray + count - 1, heights);
    }
    // Most rows have room to start their window at a cache line, which halves the cost of loading.
    const Floats aligned = round_down(nearest * (1.f / kWidth)) * kWidth;
    const Floats base = last - aligned < kWindow - 1.f ? aligned : nearest;
    alignas(64) float bases[kStripRows];
    alignas(64) uint32_t offsets[kStripRows];
    const int64_t line_bytes = 4 * lines_.stride();
    store(bases, base);
    store(offsets,
          4 * truncate(base + lane_numbers() * static_cast<float>(kCopies * lines_.stride())));
    const Floats positions = load(strip_.positions + ray), slopes = load(strip_.slopes + ray);
    const char* const lines = reinterpret_cast<const char*>(lines_.at(0, 0));
    Floats left[2][kCopies] = {}, right[2][kCopies] = {};
#pragma GCC unroll 1
    for (int64_t even_row = 0; even_row < kStripRows; even_row += 2) {
#pragma GCC unroll 2
      for (int odd = 0; odd < 2; ++odd) {
        const int64_t row = even_row + odd;
        const Floats within = multiply_add(slopes, splat(heights_[row]), positions) - bases[row];
        const Ints index = truncate(within);
        const Floats fraction = _mm512_maskz_reduce_ps(0xffff, within, _MM_FROUND_TO_NEG_INF);
        const char* first_copy = entry_at(lines, offsets[row]);
#pragma GCC unroll 4
        for (int copy = 0; copy < kCopies; ++copy) {
          const char* pixels = first_copy + copy * line_bytes;
          Lookup window{load(pixels), load(pixels + sizeof(Floats))};
          asm("" : "+v"(window.low), "+v"(window.high));  // loaded once, for both look-ups
          left[odd][copy] = multiply_add(1 - fraction, window[index], left[odd][copy]);
          right[odd][copy] = multiply_add(fraction, window[index + 1], right[odd][copy]);
        }
      }
    }
    const auto traced = static_cast<__mmask16>((1u << count) - 1);
#pragma GCC unroll 4
    for (int copy = 0; copy < kCopies; ++copy) {
      float* target = values_ + copy * strip_.lane_stride + ray;
      const Floats sum = (left[0][copy] + left[1][copy]) + (right[0][copy] + right[1][copy]);
      _mm512_mask_storeu_ps(target, traced, _mm512_maskz_loadu_ps(traced, target) + sum);
    }
    return count;
  }

  // The fractional index, within its run, of the ray through each point.
  Floats ray_through(const RayFinder& finder, Floats x, float y) const {
    const Floats across = finder.across[0] * x + finder.across[1] * y;
    const Floats depth = finder.depth[0] * x + (finder.depth[1] * y + 1);
    return finder.origin +
           finder.scale * (finder.curved ? arctangent(across, depth) : across / depth);
  }

  void backproject_span(const RaySpan& span, float left, Tile& tile) const {
    const RayFinder& finder = *span.finder;
    const Floats columns = lane_numbers() + left;
    // A pixel's rays start at its left neighbour. Down the strip, that index is near a parabola.
    const Floats x = columns - (kMargin + static_cast<float>(strip_.size + 1) / 2);
    const Floats top = ray_through(finder, x, strip_.first_row);
    const Floats middle = ray_through(finder, x, strip_.first_row + kHalfRows);
    const Floats bottom = ray_through(finder, x, strip_.first_row + kStripRows);
    const Floats bend = (top - 2 * middle + bottom) * (1.f / (kHalfRows * kHalfRows));
    const auto rise = [](Floats index) {
      return __builtin_shufflevector(index, index, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14,
                                     15, 15) -
             index;
    };
    const Floats density = larger(rise(top), rise(bottom));
    const Floats rays_in_reach = density * (2 * finder.density_slack) + 2 * finder.index_slack;
    int taps = 2;
    while (taps < kMostTaps && lane_bits(rays_in_reach > static_cast<float>(taps))) ++taps;

    // One window serves the whole strip if it can. Else each half has its own, or several.
    const auto begin_of = [&](Floats upper, Floats lower) {
      return truncate(round_down(smaller(upper, lower) + (1 - 2 * finder.index_slack)))[0];
    };
    const auto end_of = [&](Floats upper, Floats lower) {
      return truncate(round_down(larger(upper, lower)))[kWidth - 1] + 1 + taps;
    };
    const int whole_begin = begin_of(smaller(top, middle), bottom);
    const int whole_end = end_of(larger(top, middle), bottom);
    const bool whole = whole_end - whole_begin <= kWindow;
    for (int half = 0; half < (whole ? 1 : 2); ++half) {
      const Floats upper = half ? middle : top, lower = half ? bottom : middle;
      const Floats first = upper + (1 - finder.index_slack);
      const Floats step = (lower - upper) * (1.f / kHalfRows) - bend * ((kHalfRows - 1) / 2.f);
      const int begin = whole ? whole_begin : begin_of(upper, lower);
      const int end = whole ? whole_end : end_of(upper, lower);
      for (int base = begin; base < end; base += kWindow) {
        const Rows rows{finder.first_ray + base,
                        half * kHalfRows,
                        whole || half ? kStripRows : kHalfRows,
                        columns,
                        first - static_cast<float>(base),
                        step,
                        bend};
        if (end - begin > kWindow || taps > 3) {
          gather_rays<0>(span, rows, taps, tile);
        } else if (taps == 2) {
          gather_rays<2>(span, rows, 2, tile);
        } else {
          gather_rays<3>(span, rows, 3, tile);
        }
      }
    }
  }

  static constexpr int kMostTaps = 64;

  struct Rows {
    int first_ray;  // of the window
    int begin, end;
    Floats columns;
    Floats index, step, bend;  // each pixel's first ray in the window, and its two differences
  };

  // With kTaps = 0, any number of taps, and those outside the window are left to another call.
  template <int kTaps>
  [[gnu::always_inline]] void gather_rays(const RaySpan& span, Rows rows, int taps,
                                          Tile& tile) const {
    const uint32_t inside = lanes_between(span.begin - rows.first_ray, span.end - rows.first_ray);
    if (inside == 0) return;
    const auto window = [&](const float* table) {
      __builtin_prefetch(table + rows.first_ray + kWindow + kWidth - 1);  // for the next tile
      return Lookup{_mm512_maskz_loadu_ps(static_cast<__mmask16>(inside), table + rows.first_ray),
                    _mm512_maskz_loadu_ps(static_cast<__mmask16>(inside >> kWidth),
                                          table + rows.first_ray + kWidth)};
    };
    const Lookup positions = window(strip_.positions), slopes = window(strip_.slopes);
    Lookup values[kCopies];
#pragma GCC unroll 4
    for (int copy = 0; copy < kCopies; ++copy) {
      values[copy] = window(values_ + copy * strip_.lane_stride);
    }
#pragma GCC unroll 1
    for (int64_t row = rows.begin; row < rows.end;
         ++row, rows.index += rows.step, rows.step += rows.bend) {
      const Floats height = splat(heights_[row]);
      const Lookup crossings{multiply_add(slopes.low, height, positions.low),
                             multiply_add(slopes.high, height, positions.high)};
      Ints index = (Ints)_mm512_maskz_cvt_roundps_epi32(0xffff, rows.index,
                                                        _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
      Floats sums[kCopies];
#pragma GCC unroll 4
      for (int copy = 0; copy < kCopies; ++copy) sums[copy] = tile[row][copy];
#pragma GCC unroll 3
      for (int tap = 0; tap < (kTaps ? kTaps : taps); ++tap, index += 1) {
        constexpr int kSmallerMagnitude = 0b1010;
        const Floats distance = _mm512_maskz_range_ps(0xffff, crossings[index] - rows.columns,
                                                      splat(1), kSmallerMagnitude);
        const __mmask16 here =
            kTaps ? 0xffff : _mm512_cmplt_epu32_mask((__m512i)index, _mm512_set1_epi32(kWindow));
        const Floats weight = _mm512_maskz_sub_ps(here, splat(1), distance);
#pragma GCC unroll 4
        for (int copy = 0; copy < kCopies; ++copy) {
          sums[copy] = multiply_add(weight, values[copy][index], sums[copy]);
        }
      }
#pragma GCC unroll 4
      for (int copy = 0; copy < kCopies; ++copy) tile[row][copy] = sums[copy];
    }
  }

  const Strip& strip_;
  float* const values_;
  const StripLines lines_;
  alignas(64) float heights_[kStripRows];
};

}  // namespace
}  // namespace ihqsp::cpu
