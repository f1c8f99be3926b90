// Sums over four rows, from which any ray gets its part of Joseph's method in one look-up.
//
// A ray at x = place + slope * height, with a slope in [0, 1], moves on by one column or by none
// from each row to the next. So from one column it has eight paths through a block of four rows.
// Along one path its sum is linear in both numbers, a + b * place + c * slope, and a table holds
// a, b and c. A back-projection sums value * (1, place, slope) in the same table, and spreads them.
//
// Places count from the middle of a tile of columns, which keeps them small and the sums precise.
#pragma once

#include "cpu/vector/simd.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {
namespace {

constexpr int kTileColumns = 32, kTableColumns = kTileColumns + kStripRows + 4;
constexpr int kBlockRows = 4, kBlocks = kStripRows / kBlockRows, kPaths = 8;

// A path's three bits say where it steps. These are its steps down to the block's third row.
constexpr int steps_to_lower(int path) { return path / 4 + path / 2 % 2; }

// Finds rays in tables [path][kTableColumns], whose neighbouring entries are kStep apart.
template <int kStep>
class SegmentPaths {
 public:
  struct Block {
    int rows[kBlockRows];
    float height;               // of the first row
    int first_column, columns;  // from a tile's middle, where its rays can meet that row
  };

  // For falling rays the rows are taken upwards, which makes their slopes positive.
  // A block's table starts at start_of(block).
  template <typename StartOf>
  SegmentPaths(const Strip& strip, bool falling, const StartOf& start_of) {
    for (int index = 0; index < kBlocks; ++index) {
      Block& block = blocks_[index];
      for (int row = 0, step = index * kBlockRows; row < kBlockRows; ++row, ++step) {
        block.rows[row] = falling ? kStripRows - 1 - step : step;
        const float y = strip.first_row + static_cast<float>(block.rows[row]);
        heights_[step] = splat(falling ? strip.middle_row - y : y - strip.middle_row);
      }
      block.height = heights_[index * kBlockRows][0];
      // How many columns from its place a ray can meet that row, rounded down.
      const int reach = static_cast<int>(block.height + kStripRows) - kStripRows;
      block.first_column = smaller(reach, 0) - kTileColumns / 2;
      block.columns = larger(reach, 0) + kTileColumns / 2 + 1 - block.first_column;
      const int origin = start_of(index) - (block.first_column + kBias) * kStep;
      origins_[index] = splat(kIntegerBits + static_cast<float>(origin));
    }
  }

  const Block& block(int index) const { return blocks_[index]; }

  // The low 16 bits are the offsets of some rays' entries in one block.
  [[gnu::always_inline]] Ints locate(int block, Floats places, Floats slopes) const {
    // column + kTableColumns * (4 first step + 2 second step + third step), from each row's column.
    constexpr int kFactors[kBlockRows] = {1 - 4 * kTableColumns, 2 * kTableColumns, kTableColumns,
                                          kTableColumns};
#if !defined(__FMA__)
    slopes = (slopes + 16) - 16;  // so few bits that the products with the heights are exact
#endif
    Floats offsets = origins_[block];
#pragma GCC unroll 4
    for (int row = 0; row < kBlockRows; ++row) {
      const Floats x = multiply_add(slopes, heights_[block * kBlockRows + row], places + kBias);
      offsets = multiply_add(round_down(x), splat(kFactors[row] * kStep), offsets);
    }
    return (Ints)offsets;
  }

 private:
  // Between 128 and 256 all floats round alike, so that no step can be of two columns.
  static constexpr int kBias = 192;
  static constexpr float kIntegerBits = 1 << 23;  // adding this leaves an integer in the low bits
  static_assert(kBlocks * kPaths * kTableColumns * kStep <= 1 << 16);

  Block blocks_[kBlocks];
  Floats heights_[kStripRows], origins_[kBlocks];
};

}  // namespace
}  // namespace ihqsp::cpu
