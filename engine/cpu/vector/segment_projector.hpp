// Joseph's method by look-ups of four rows each, tile by tile along a strip.
#pragma once

#include "cpu/vector/segment_tables.hpp"
#include "cpu/vector/tile_rays.hpp"

namespace ihqsp::cpu {
namespace {

// Traces kLanes lanes at a time. A lane's bits do not depend on how many there are.
template <int kLanes>
class SegmentStrip {
  using Vector = Quads<kLanes>;
  using Tables = SegmentTables<kLanes>;
  using Entry = typename Tables::Entry;

 public:
  explicit SegmentStrip(const Strip& strip) : strip_(strip), lines_(strip, strip.lanes) {}

  void project() const {
    lines_.fill();
    for_each_tile<Tables, kLanes>(
        strip_, lines_, false,
        [&](Tables& tables, const TileRays& rays, int first_lane, int middle) {
          tables.fill(first_lane, middle);
          look_up(tables, rays, Values(strip_, first_lane));
        });
  }

  void backproject() const {
    lines_.clear();
    for_each_tile<Tables, kLanes>(
        strip_, lines_, true,
        [&](Tables& tables, const TileRays& rays, int first_lane, int middle) {
          add_up(tables, rays, Values(strip_, first_lane));
          tables.spread(first_lane, middle);
        });
    lines_.add_to_image();
  }

 private:
  // Those of four rays in each lane. What follows the last span may be another thread's.
  class Values {
   public:
    Values(const Strip& strip, int first_lane) : end_(strip.spans[strip.span_count - 1].end) {
      for (int lane = 0; lane < kLanes; ++lane) {
        lanes_[lane] = strip.values + (first_lane + lane) * strip.lane_stride;
      }
    }

    [[gnu::always_inline]] Entry read(int ray) const {
      if (ray + 4 <= end_) [[likely]]
        return Vector::load_parts(lanes_, ray);
      Entry values{};
      for (int lane = 0; lane < kLanes; ++lane) {
        for (int next = ray; next < end_; ++next)
          values[4 * lane + next - ray] = lanes_[lane][next];
      }
      return values;
    }

    [[gnu::always_inline]] void add(int ray, Entry sums) const {
      if (ray + 4 <= end_) [[likely]]
        return Vector::add_to_parts(sums, lanes_, ray);
      for (int lane = 0; lane < kLanes; ++lane) {
        for (int next = ray; next < end_; ++next) lanes_[lane][next] += sums[4 * lane + next - ray];
      }
    }

   private:
    float* lanes_[kLanes];
    int end_;
  };

  [[gnu::noinline]] static void look_up(Tables& tables, const TileRays& listed, const Values& all) {
    const TileRays rays = listed;  // copies, which the stores cannot change
    const Values values = all;
    for (int64_t first = 0; first < rays.count; first += 4) {
      const auto [a, b, c] = Vector::from_entries([&](int next) {
        const auto sums = [&](int block) { return tables.at(rays.offset(first + next, block)); };
        return (sums(0) + sums(1)) + (sums(2) + sums(3));
      });
      const Entry places = Vector::load_for_all(rays.places + first);
      const Entry sums =
          multiply_add(c, Vector::load_for_all(rays.slopes + first), multiply_add(b, places, a));
      values.add(rays.first_rays[first >> 2], places < TileRays::kOutside ? sums : Entry{});
    }
  }

  [[gnu::noinline]] static void add_up(Tables& tables, const TileRays& listed, const Values& all) {
    const TileRays rays = listed;
    const Values values = all;
    for (int64_t first = 0; first < rays.count; first += 4) {
      const Entry places = Vector::load_for_all(rays.places + first);
      const Entry read = values.read(rays.first_rays[first >> 2]);
      const Entry value = places < TileRays::kOutside ? read : Entry{};
      Entry terms[4];
      Vector::to_entries({value, value * places, value * Vector::load_for_all(rays.slopes + first)},
                         terms);
#pragma GCC unroll 16
      for (int turn = 0; turn < 4 * kBlocks; ++turn) {
        tables.at(rays.offset(first + turn / kBlocks, turn % kBlocks)) += terms[turn / kBlocks];
      }
    }
  }

  const Strip& strip_;
  const StripLines lines_;
};

}  // namespace
}  // namespace ihqsp::cpu
