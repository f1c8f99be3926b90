// The tables of segment_paths.hpp for eight lanes, with each term in a vector of its own.
// They need no shuffles, and round as those of segment_tables.hpp do.
#pragma once

#include "cpu/vector/interleaved_lines.hpp"
#include "cpu/vector/segment_paths.hpp"

namespace ihqsp::cpu {
namespace {

constexpr int kLanesAtOnce = kWidth < kOctetLanes ? kWidth : kOctetLanes;
using Lanes = VectorOf<float, kLanesAtOnce>::type;

struct LaneTerms {
  Lanes a, b, c;

  [[gnu::always_inline]] LaneTerms operator+(const LaneTerms& other) const {
    return {a + other.a, b + other.b, c + other.c};
  }
};

class OctetTables {
  static constexpr int kOffsetBytes = 8;  // the most that an address can scale an index by
  using Paths = SegmentPaths<sizeof(LaneTerms) / kOffsetBytes>;

 public:
  using Lines = InterleavedLines<kOctetLanes>;

  OctetTables(const Strip& strip, const Lines& lines, bool falling)
      : paths(strip, falling, [](int block) { return block * int{sizeof(Table) / kOffsetBytes}; }),
        lines_(lines) {}

  LaneTerms& at(uint32_t offset) {
    return *reinterpret_cast<LaneTerms*>(reinterpret_cast<char*>(tables_) +
                                         uint64_t{offset} * kOffsetBytes);
  }

  // From the lines of the lanes from `first_lane`, around their column `middle`.
  [[gnu::noinline]] void fill(int first_lane, int middle) {
    for (int index = 0; index < kBlocks; ++index) {
      const int count = paths.block(index).columns;
      const RowPair upper(*this, index, 0, first_lane, middle);
      const RowPair lower(*this, index, 2, first_lane, middle);
      LaneTerms lowers[kTableColumns][2];
      lower.sum(count + 2,
                [&](int column, int step, const LaneTerms& sums) { lowers[column][step] = sums; });
      LaneTerms* const table = tables_[index];
      upper.sum(count, [&](int column, int step, const LaneTerms& sums) {
#pragma GCC unroll 4
        for (int path = 4 * step; path < 4 * step + 4; ++path) {
          table[path * kTableColumns + column] =
              sums + lowers[column + steps_to_lower(path)][path % 2];
        }
      });
    }
  }

  void clear() { __builtin_memset(tables_, 0, sizeof tables_); }

  // The transpose of `fill`, which leaves the tables clear.
  [[gnu::noinline]] void spread(int first_lane, int middle) {
    for (int index = 0; index < kBlocks; ++index) {
      const int count = paths.block(index).columns;
      LaneTerms* const table = tables_[index];
      RowPair(*this, index, 2, first_lane, middle).spread(count + 2, [=](int column, int step) {
        const auto sums = [&](int upper) -> const LaneTerms& {
          const int path = 2 * upper + step;
          return table[path * kTableColumns + column - steps_to_lower(path)];
        };
        return (sums(0) + sums(1)) + (sums(2) + sums(3));
      });
      RowPair(*this, index, 0, first_lane, middle).spread(count, [=](int column, int step) {
        const auto sums = [&](int lower) {
          LaneTerms& entry = table[(4 * step + lower) * kTableColumns + column];
          const LaneTerms taken{entry.a, entry.b, entry.c};
          entry.a = entry.b = entry.c = Lanes{};
          return taken;
        };
        return (sums(0) + sums(1)) + (sums(2) + sums(3));
      });
    }
  }

  const Paths paths;

 private:
  using Table = LaneTerms[kPaths * kTableColumns];

  // Half a block. A path goes straight from its upper row to its lower one, or takes a step.
  class RowPair {
   public:
    RowPair(const OctetTables& tables, int index, int row, int first_lane, int middle) {
      const Paths::Block& block = tables.paths.block(index);
      for (const int below : {0, 1}) {
        pixels_[below] =
            tables.lines_.at(block.rows[row + below], middle + block.first_column) + first_lane;
        heights_[below] = block.height + static_cast<float>(row + below) - Lanes{};
      }
      distance_ = static_cast<float>(-block.first_column) - Lanes{};
    }

    // Calls take(column, step, sums) for `count` columns.
    template <typename Take>
    [[gnu::always_inline]] void sum(int count, const Take& take) const {
      Lanes distance = distance_;
      for (int column = 0; column < count; ++column, distance -= 1) {
        const Lanes rise = pixel(0, column + 1) - pixel(0, column);
        const Lanes a = multiply_add(distance, rise, pixel(0, column)), c = heights_[0] * rise;
#pragma GCC unroll 2
        for (int step = 0; step < 2; ++step) {
          const Lanes left = pixel(1, column + step);
          const Lanes next_rise = pixel(1, column + step + 1) - left;
          take(column, step,
               {a + multiply_add(distance - static_cast<float>(step), next_rise, left),
                rise + next_rise, multiply_add(heights_[1], next_rise, c)});
        }
      }
    }

    // The transpose, for `count` columns whose sums are entry(column, step).
    template <typename EntryOf>
    [[gnu::always_inline]] void spread(int count, const EntryOf& entry) const {
      // What the pixel to the right of the rays gets. The one to their left gets the rest.
      const auto right = [](const LaneTerms& sums, Lanes height, Lanes distance) {
        return multiply_add(height, sums.c, multiply_add(distance, sums.a, sums.b));
      };
      Lanes distance = distance_, carries[3] = {};
      for (int column = 0; column < count + 2; ++column, distance -= 1) {
        const LaneTerms straight = entry(column, 0), stepping = entry(column, 1);
        const LaneTerms both = straight + stepping;
        const Lanes top = right(both, heights_[0], distance);
        const Lanes first = right(straight, heights_[1], distance);
        const Lanes second = right(stepping, heights_[1], distance - 1);
        add(0, column, both.a - top + carries[0]);
        add(1, column, straight.a - first + carries[1]);
        carries[0] = top, carries[1] = first + (stepping.a - second) + carries[2];
        carries[2] = second;
      }
    }

   private:
    Lanes pixel(int below, int column) const {
      return load<Lanes>(pixels_[below] + column * kOctetLanes);
    }
    void add(int below, int column, Lanes values) const {
      store(pixels_[below] + column * kOctetLanes, values + pixel(below, column));
    }

    float* pixels_[2];
    Lanes heights_[2], distance_;
  };

  const Lines& lines_;
  alignas(64) Table tables_[kBlocks];
};

}  // namespace
}  // namespace ihqsp::cpu
