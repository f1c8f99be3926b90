// The tables of segment_paths.hpp for one or two lanes, with the terms of a lane side by side.
// They cost the same for any number of views, so they pay from about 60 views on.
#pragma once

#include "cpu/vector/quads.hpp"
#include "cpu/vector/segment_paths.hpp"
#include "cpu/vector/strip_lines.hpp"

namespace ihqsp::cpu {
namespace {

// The tables of one tile, for kLanes lanes at a time.
template <int kLanes>
class SegmentTables {
  // A vector holds two entries, where it can: of two lanes, or else of two blocks.
  static constexpr int kParts = kMostQuads, kBlocksAtOnce = kParts / kLanes;
  using Vector = Quads<kParts>;
  using Entries = Vector::type;
  static constexpr int kBytes = sizeof(Entries);
  static constexpr int kTables = kBlocks / kBlocksAtOnce;

 public:
  using Entry = typename Quads<kLanes>::type;  // (a, b, c, unused) of each lane

  SegmentTables(const Strip& strip, const StripLines& lines, bool falling)
      : paths(strip, falling, start_of), lines_(lines) {
    for (int index = 0; index < kBlocks; ++index) {
      const auto& block = paths.block(index);
      Window& window = windows_[index / kBlocksAtOnce];
      window.columns = larger(window.columns, block.columns);
      for (int row = 0; row < kBlockRows; ++row) {
        for (int lane = 0; lane < kLanes; ++lane) {
          window.pixels[row][first_part(index) + lane] =
              lines.at(block.rows[row], lane) + block.first_column;
        }
      }
      for (int element = 0; element < 4 * kLanes; ++element) {
        window.heights[4 * first_part(index) + element] = block.height;
        window.distances[4 * first_part(index) + element] =
            static_cast<float>(-block.first_column - element % 4);
      }
    }
  }

  Entry& at(uint32_t offset) {
    return *reinterpret_cast<Entry*>(reinterpret_cast<char*>(entries_) + offset);
  }

  // From the lines of the lanes from `first_lane`, around their column `middle`.
  [[gnu::noinline]] void fill(int first_lane, int middle) {
    for (int index = 0; index < kTables; ++index) {
      const Window& window = windows_[index];
      const int count = window.columns;
      const RowPair upper(window, 0, shift(first_lane, middle));
      const RowPair lower(window, 2, shift(first_lane, middle));
      Entries lowers[2][kTableColumns];
      for (int column = 0; column < count + 2; column += 4) {
        lower.sum(column, lowers[0] + column, lowers[1] + column);
      }
      for (int column = 0; column < count; column += 4) {
        Entries uppers[2][4];
        upper.sum(column, uppers[0], uppers[1]);
#pragma GCC unroll 8
        for (int path = 0; path < kPaths; ++path) {
#pragma GCC unroll 4
          for (int next = 0; next < 4; ++next) {
            entries_[index][path * kTableColumns + column + next] =
                uppers[path / 4][next] + lowers[path % 2][column + next + steps_to_lower(path)];
          }
        }
      }
    }
  }

  void clear() { __builtin_memset(entries_, 0, sizeof entries_); }

  // The transpose of `fill`, which leaves the tables clear.
  [[gnu::noinline]] void spread(int first_lane, int middle) {
    for (int index = 0; index < kTables; ++index) {
      const Window& window = windows_[index];
      Entries* const table = entries_[index];
      RowPair(window, 2, shift(first_lane, middle))
          .spread(window.columns + 2, [=](int step, int column) {
            const auto sums = [&](int upper) {
              const int path = 2 * upper + step;
              return table[path * kTableColumns + column - steps_to_lower(path)];
            };
            return (sums(0) + sums(1)) + (sums(2) + sums(3));
          });
      RowPair(window, 0, shift(first_lane, middle))
          .spread(window.columns, [=](int step, int column) {
            const auto sums = [&](int lower) {
              return std::exchange(table[(4 * step + lower) * kTableColumns + column], Entries{});
            };
            return (sums(0) + sums(1)) + (sums(2) + sums(3));
          });
    }
  }

  const SegmentPaths<kBytes> paths;

 private:
  // The columns where a tile's rays can meet the first row of a table's blocks.
  struct Window {
    float* pixels[kBlockRows][kParts];
    Entries heights, distances;  // of the first row; from the first four columns to the middle
    int columns = 0;
  };

  // Half a block. A path goes straight from its upper row to its lower one, or takes a step.
  class RowPair {
   public:
    RowPair(const Window& window, int row, int64_t shift)
        : heights_{window.heights + static_cast<float>(row),
                   window.heights + static_cast<float>(row + 1)},
          distances_(window.distances) {
      for (int part = 0; part < kParts; ++part) {
        for (const int below : {0, 1})
          pixels_[below][part] = window.pixels[row + below][part] + shift;
      }
    }

    // Both entries of four columns.
    [[gnu::always_inline]] void sum(int column, Entries* straight, Entries* stepping) const {
      const auto pixels = [&](int below, int right) {
        return Vector::load_parts(pixels_[below], column + right);
      };
      const Entries distance = distances_ - static_cast<float>(column);
      const Entries rise = pixels(0, 1) - pixels(0, 0);
      const Entries a = multiply_add(distance, rise, pixels(0, 0)), c = heights_[0] * rise;
#pragma GCC unroll 2
      for (int step = 0; step < 2; ++step) {
        const Entries left = pixels(1, step), next_rise = pixels(1, step + 1) - left;
        Vector::to_entries({a + multiply_add(distance - static_cast<float>(step), next_rise, left),
                            rise + next_rise, multiply_add(heights_[1], next_rise, c)},
                           step ? stepping : straight);
      }
    }

    // The transpose, for `count` columns whose entries are entry(step, column).
    template <typename EntryOf>
    [[gnu::always_inline]] void spread(int count, const EntryOf& entry) const {
      Entries carries[3] = {};
      const auto delayed = [&](int carry, Entries values) {
        return Vector::delay(std::exchange(carries[carry], values), values);
      };
      // What the pixel to the right of the rays gets. The one to their left gets the rest.
      const auto right = [](const Vector::Terms& sums, Entries height, Entries distance) {
        return multiply_add(height, sums.c, multiply_add(distance, sums.a, sums.b));
      };
      Entries distance = distances_;
      for (int column = 0; column < count + 2; column += 4, distance -= 4) {
        const auto straight = Vector::from_entries([&](int i) { return entry(0, column + i); });
        const auto stepping = Vector::from_entries([&](int i) { return entry(1, column + i); });
        const Vector::Terms both{straight.a + stepping.a, straight.b + stepping.b,
                                 straight.c + stepping.c};
        const Entries top = right(both, heights_[0], distance);
        const Entries first = right(straight, heights_[1], distance);
        const Entries second = right(stepping, heights_[1], distance - 1);
        Vector::add_to_parts(both.a - top + delayed(0, top), pixels_[0], column);
        Vector::add_to_parts(
            straight.a - first + delayed(1, first + (stepping.a - second) + delayed(2, second)),
            pixels_[1], column);
      }
    }

   private:
    float* pixels_[2][kParts];
    Entries heights_[2], distances_;
  };

  static int first_part(int block) { return block % kBlocksAtOnce * kLanes; }
  static int start_of(int block) {
    return block / kBlocksAtOnce * kPaths * kTableColumns * kBytes + 16 * first_part(block);
  }
  int64_t shift(int first_lane, int middle) const { return first_lane * lines_.stride() + middle; }

  const StripLines& lines_;
  Window windows_[kTables];
  alignas(64) Entries entries_[kTables][kPaths * kTableColumns];
};

}  // namespace
}  // namespace ihqsp::cpu
