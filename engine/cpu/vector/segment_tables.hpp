// Sums over four rows, from which any ray gets its part of Joseph's method in one look-up.
//
// A ray at x = place + slope * height, with a slope in [0, 1], moves on by one column or by none
// from each row to the next. So from one column it has eight paths through a block of four rows.
// Along one path its sum is linear in both numbers, a + b * place + c * slope, and a table holds
// a, b and c. A back-projection sums value * (1, place, slope) in the same table, and spreads them.
//
// Places count from the middle of a tile of columns, which keeps them small and the sums precise.
#pragma once

#include "cpu/vector/quads.hpp"
#include "cpu/vector/strip_lines.hpp"

namespace ihqsp::cpu {
namespace {

constexpr int kTileColumns = 32;
constexpr int kBlockRows = 4, kBlocks = kStripRows / kBlockRows, kPaths = 8;

// The tables of one tile, for kLanes lanes at a time.
template <int kLanes>
class SegmentTables {
  // A vector holds two entries, where it can: of two lanes, or else of two blocks.
  static constexpr int kParts = kMostQuads, kBlocksAtOnce = kParts / kLanes;
  using Vector = Quads<kParts>;
  using Entries = Vector::type;
  static constexpr int kColumns = kTileColumns + kStripRows + 4, kHalf = kTileColumns / 2;
  static constexpr int kTables = kBlocks / kBlocksAtOnce;

 public:
  using Entry = typename Quads<kLanes>::type;  // (a, b, c, unused) of each lane

  // For falling rays the rows are taken upwards, which makes their slopes positive.
  SegmentTables(const Strip& strip, const StripLines& lines, bool falling) : lines_(lines) {
    const auto row_at = [=](int step) { return falling ? kStripRows - 1 - step : step; };
    for (int block = 0; block < kBlocks; ++block) {
      const float top = strip.first_row + static_cast<float>(row_at(block * kBlockRows));
      const float height = falling ? strip.middle_row - top : top - strip.middle_row;
      // How many columns from its place a ray can meet that row, rounded down.
      const int reach = static_cast<int>(height + kStripRows) - kStripRows;
      const int first_column = smaller(reach, 0) - kHalf;
      const int index = block / kBlocksAtOnce, first_part = block % kBlocksAtOnce * kLanes;
      Window& window = windows_[index];
      window.columns = larger(window.columns, larger(reach, 0) + kHalf + 1 - first_column);
      for (int row = 0; row < kBlockRows; ++row) {
        const int step = block * kBlockRows + row;
        heights_[step] = splat(height + static_cast<float>(row));
        for (int lane = 0; lane < kLanes; ++lane) {
          window.pixels[row][first_part + lane] = lines.at(row_at(step), lane) + first_column;
        }
      }
      for (int element = 4 * first_part; element < 4 * (first_part + kLanes); ++element) {
        window.heights[element] = height;
        window.distances[element] = static_cast<float>(-first_column - element % 4);
      }
      const int entries = index * kPaths * kColumns - first_column - kBias;
      origins_[block] =
          splat(kIntegerBits + static_cast<float>(entries * kBytes + 16 * first_part));
    }
  }

  Entry& at(uint32_t offset) {
    return *reinterpret_cast<Entry*>(reinterpret_cast<char*>(entries_) + offset);
  }

  // The low 16 bits are the offsets of some rays' entries in one block.
  [[gnu::always_inline]] Ints locate(int block, Floats places, Floats slopes) const {
    // column + kColumns * (4 first step + 2 second step + third step), from each row's column.
    constexpr int kFactors[kBlockRows] = {1 - 4 * kColumns, 2 * kColumns, kColumns, kColumns};
#if !defined(__FMA__)
    slopes = (slopes + 16) - 16;  // so few bits that the products with the heights are exact
#endif
    Floats offsets = origins_[block];
#pragma GCC unroll 4
    for (int row = 0; row < kBlockRows; ++row) {
      const Floats x = multiply_add(slopes, heights_[block * kBlockRows + row], places + kBias);
      offsets = multiply_add(round_down(x), splat(kFactors[row] * kBytes), offsets);
    }
    return (Ints)offsets;
  }

  // From the lines of the lanes from `first_lane`, around their column `middle`.
  [[gnu::noinline]] void fill(int first_lane, int middle) {
    for (int index = 0; index < kTables; ++index) {
      const Window& window = windows_[index];
      const int count = window.columns;
      const RowPair upper(window, 0, shift(first_lane, middle));
      const RowPair lower(window, 2, shift(first_lane, middle));
      Entries lowers[2][kColumns];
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
            entries_[index][path * kColumns + column + next] =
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
              return table[path * kColumns + column - steps_to_lower(path)];
            };
            return (sums(0) + sums(1)) + (sums(2) + sums(3));
          });
      RowPair(window, 0, shift(first_lane, middle))
          .spread(window.columns, [=](int step, int column) {
            const auto sums = [&](int lower) {
              return std::exchange(table[(4 * step + lower) * kColumns + column], Entries{});
            };
            return (sums(0) + sums(1)) + (sums(2) + sums(3));
          });
    }
  }

 private:
  static constexpr int kBytes = sizeof(Entries);
  // Between 128 and 256 all floats round alike, so that no step can be of two columns.
  static constexpr int kBias = 192;
  static constexpr float kIntegerBits = 1 << 23;  // adding this leaves an integer in the low bits
  static_assert(kTables * kPaths * kColumns * kBytes <= 1 << 16);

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

  static constexpr int steps_to_lower(int path) { return path / 4 + path / 2 % 2; }
  int64_t shift(int first_lane, int middle) const { return first_lane * lines_.stride() + middle; }

  const StripLines& lines_;
  Window windows_[kTables];
  Floats heights_[kStripRows], origins_[kBlocks];
  alignas(64) Entries entries_[kTables][kPaths * kColumns];
};

}  // namespace
}  // namespace ihqsp::cpu
