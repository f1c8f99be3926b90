// The rays that meet a tile of columns in a strip's middle row, listed in fours of neighbours.
#pragma once

#include "cpu/vector/segment_paths.hpp"

namespace ihqsp::cpu {
namespace {

struct TileRays {
  // A ray that only fills up a four has this place. It must be given no weight.
  static constexpr float kOutside = kTileColumns / 2;

  explicit TileRays(const Strip& strip)
      : places(strip.lists),
        slopes(places + strip.list_length),
        offsets{reinterpret_cast<int32_t*>(slopes + strip.list_length),
                reinterpret_cast<int32_t*>(slopes + 2 * strip.list_length)},
        first_rays(offsets[1] + strip.list_length) {}

  // Takes the next rays from each span. Tiles must come from left to right.
  [[gnu::noinline]] void list(const Strip& strip, RaySpan* span, RaySpan* end, int middle) {
    constexpr int kLookAhead = kWidth > 8 ? kTablePadding : 40;
    const TileRays own = *this;  // which the stores cannot change
    const float *const positions = strip.positions, *const all_slopes = strip.slopes;
    const float row = strip.middle_row, column = static_cast<float>(middle);
    int64_t listed = 0;
    for (; span != end; ++span) {
      int64_t ray = span->next;
      const int64_t last = span->end;
      if (ray == last || positions[ray] + all_slopes[ray] * row > column + kOutside + 1) continue;
      // One turn is mostly enough, so this branch is foreseen.
      for (int64_t found = kLookAhead; found == kLookAhead; ray += found, listed += found) {
        uint64_t due = 0;
#pragma GCC unroll 10
        for (int next = 0; next < kLookAhead; next += kWidth) {
          const Floats slope = load(all_slopes + ray + next);
          const Floats place =
              multiply_add(slope, splat(row), load(positions + ray + next)) - column;
          due |= uint64_t{lane_bits(place < kOutside)} << next;
          store(own.places + listed + next, place);
          store(own.slopes + listed + next, magnitude(slope));
        }
#pragma GCC unroll 3
        for (int next = 0; next < kLookAhead / 4; next += kWidth) {
          store(own.first_rays + (listed >> 2) + next,
                4 * (truncate(lane_numbers()) + next) + static_cast<int32_t>(ray));
        }
        found = smaller<int64_t>(__builtin_ctzll(~due), last - ray);
      }
      span->next = static_cast<int32_t>(ray);
      store(own.places + listed, splat(kOutside));
      listed = (listed + 3) & ~3;
    }
    store(own.places + listed, splat(kOutside));
    store(own.slopes + listed, Floats{});
    count = listed;
  }

  template <typename Paths>
  [[gnu::noinline]] void locate(const Paths& paths) const {
    const TileRays own = *this;
    for (int64_t first = 0; first < own.count; first += kWidth) {
      // Rounding can put a ray a little before the one that ended the last tile.
      const Floats place = clamp(load(own.places + first), splat(-kOutside), splat(kOutside));
      const Floats slope = load(own.slopes + first);
#pragma GCC unroll 2
      for (int pair = 0; pair < kBlocks / 2; ++pair) {
        store(own.offsets[pair] + first, (paths.locate(2 * pair, place, slope) & 0xffff) |
                                             paths.locate(2 * pair + 1, place, slope) << 16);
      }
    }
  }

  uint32_t offset(int64_t index, int block) const {
    return load<uint16_t>(reinterpret_cast<const char*>(offsets[block / 2] + index) +
                          block % 2 * 2);
  }

  float *places, *slopes;
  int32_t* offsets[kBlocks / 2];  // in the tables, for two blocks each
  int32_t* first_rays;            // of each four
  int64_t count = 0;
};

// Calls visit(tables, rays, first lane, middle column) for kLanes lanes of each tile.
// Every band of a back-projection has the same tiles, so that it rounds alike.
template <typename Tables, int kLanes, typename Lines, typename Visit>
void for_each_tile(const Strip& strip, const Lines& lines, bool starts_clear, const Visit& visit) {
  constexpr int kReach = kStripRows / 2 + 2;  // from the middle row to a pixel that a ray meets
  TileRays rays(strip);
  RaySpan *end = strip.spans, *const last = end + strip.span_count;
  for (const bool falling : {false, true}) {
    RaySpan* const begin = end;
    while (end != last && (strip.slopes[end->begin] < 0) == falling) ++end;
    if (begin == end) continue;
    Tables tables(strip, lines, falling);
    if (starts_clear) tables.clear();
    for (int left = strip.begin_column / kTileColumns * kTileColumns - kReach;
         left < strip.end_column + kStripRows / 2; left += kTileColumns) {
      const int middle = kMargin + left + kTileColumns / 2;
      rays.list(strip, begin, end, middle);
      if (rays.count == 0) continue;
      rays.locate(tables.paths);
      for (int lane = 0; lane < strip.lanes; lane += kLanes) visit(tables, rays, lane, middle);
    }
  }
}

}  // namespace
}  // namespace ihqsp::cpu
