// The look-ups of segment_projector.hpp for kOctetLanes lanes, whose values are [ray][lane].
// Each copy of the image has a lane, so nothing is shuffled. The tables take 160 kB of stack.
#pragma once

#include "cpu/vector/octet_tables.hpp"
#include "cpu/vector/tile_rays.hpp"

namespace ihqsp::cpu {
namespace {

class OctetStrip {
 public:
  explicit OctetStrip(const Strip& strip) : strip_(strip), lines_(strip) {}

  void project() const {
    lines_.fill();
    for_each_tile<OctetTables, kLanesAtOnce>(
        strip_, lines_, false,
        [&](OctetTables& tables, const TileRays& rays, int first_lane, int middle) {
          tables.fill(first_lane, middle);
          look_up(tables, rays, strip_.values + first_lane);
        });
  }

  void backproject() const {
    lines_.clear();
    for_each_tile<OctetTables, kLanesAtOnce>(
        strip_, lines_, true,
        [&](OctetTables& tables, const TileRays& rays, int first_lane, int middle) {
          add_up(tables, rays, strip_.values + first_lane);
          tables.spread(first_lane, middle);
        });
    lines_.add_to_image();
  }

 private:
  // Calls visit(index in the list, its values, place, slope), but not for rays that fill up a four.
  template <typename Visit>
  [[gnu::always_inline]] static void for_each_ray(const TileRays& rays, float* values,
                                                  const Visit& visit) {
    for (int64_t first = 0; first < rays.count; first += 4) {
      float* const four = values + int64_t{rays.first_rays[first >> 2]} * kOctetLanes;
      const auto visit_ray = [&](int next) {
        visit(first + next, four + next * kOctetLanes, rays.places[first + next] - Lanes{},
              rays.slopes[first + next] - Lanes{});
      };
      if (rays.places[first + 3] < TileRays::kOutside) [[likely]] {
#pragma GCC unroll 4
        for (int next = 0; next < 4; ++next) visit_ray(next);
      } else {
        for (int next = 0; rays.places[first + next] < TileRays::kOutside; ++next) visit_ray(next);
      }
    }
  }

  [[gnu::noinline, gnu::flatten]] static void look_up(OctetTables& tables, const TileRays& listed,
                                                      float* values) {
    const TileRays rays = listed;  // a copy, which the stores cannot change
    for_each_ray(rays, values, [&](int64_t index, float* value, Lanes place, Lanes slope) {
      const auto sums = [&](int block) -> const LaneTerms& {
        return tables.at(rays.offset(index, block));
      };
      const auto [a, b, c] = (sums(0) + sums(1)) + (sums(2) + sums(3));
      store(value, multiply_add(c, slope, multiply_add(b, place, a)) + load<Lanes>(value));
    });
  }

  [[gnu::noinline, gnu::flatten]] static void add_up(OctetTables& tables, const TileRays& listed,
                                                     float* values) {
    const TileRays rays = listed;
    for_each_ray(rays, values, [&](int64_t index, const float* read, Lanes place, Lanes slope) {
      const Lanes value = load<Lanes>(read);
      // Adding zero rounds the products now, and keeps them from being fused with the sums.
      const Lanes b = multiply_add(value, place, Lanes{}), c = multiply_add(value, slope, Lanes{});
#pragma GCC unroll 4
      for (int block = 0; block < kBlocks; ++block) {
        LaneTerms& entry = tables.at(rays.offset(index, block));
        entry.a += value, entry.b += b, entry.c += c;
      }
    });
  }

  const Strip& strip_;
  const OctetTables::Lines lines_;
};

}  // namespace
}  // namespace ihqsp::cpu
