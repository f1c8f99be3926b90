// One ray through the rows of a strip whose entries hold, for each lane, a pixel and the next one.
// An entry is aligned, and one load gives the two weights for all of it.
//
// A slice gets the same bits with any number of lanes. A ray keeps kRowSums sums of its left
// pixels, and as many of its right ones. A pixel adds up the two entries that hold it at the end.
#pragma once

#include "cpu/vector/shuffles.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {
namespace {

// Rows take turns among this many sums, so that an addition seldom waits for the one before.
constexpr int kRowSums = kWidth > 4 ? 4 : 2;

template <typename Vector>
[[gnu::always_inline]] inline Vector add_row_sums(const Vector (&sums)[kRowSums]) {
  if constexpr (kRowSums == 4)
    return (sums[0] + sums[1]) + (sums[kRowSums - 2] + sums[kRowSums - 1]);
  return sums[0] + sums[1];
}

// Where a ray meets each row: its entry's offset in bytes from the row's start, and the weights.
struct PairCrossings {
  void weigh(Floats fractions, int first_row) {
    store(weights + 2 * first_row, shuffle<Zip<0, 4>>(1 - fractions, fractions));
    store(weights + 2 * first_row + kWidth, shuffle<Zip<1, 4>>(1 - fractions, fractions));
  }

  // The left and the right weight. After those of an even row come those of the next.
  const float* weights_of(int row) const {
    const int lane = row % kWidth;
    return weights + 2 * (row - lane) + lane % 4 / 2 * kWidth + lane / 4 * 4 + lane % 2 * 2;
  }

  alignas(64) uint32_t offsets[kStripRows];
  alignas(64) float weights[2 * kStripRows];
};

// An entry is kParts vectors of kCount lanes each.
template <int kLanes, int kRowBytes, int kCount = (2 * kLanes < kWidth ? kLanes : kWidth / 2),
          typename = std::make_integer_sequence<int, kCount>>
struct PairSamples;

template <int kLanes, int kRowBytes, int kCount, int... kLane>
struct PairSamples<kLanes, kRowBytes, kCount, std::integer_sequence<int, kLane...>> {
  static constexpr int kParts = kLanes / kCount;
  using Values = typename VectorOf<float, kCount>::type;
  using Pairs = typename VectorOf<float, 2 * kCount>::type;

  static Pairs weights(const PairCrossings& at, int row) {
    return (Pairs)(load<int64_t>(at.weights_of(row)) + typename VectorOf<int64_t, kCount>::type{});
  }

  static void project(const char* entries, const PairCrossings& at, float* values) {
    Pairs sums[kParts][kRowSums];
#pragma GCC unroll 16
    for (int row = 0; row < kStripRows; ++row) {
      const char* entry = entries + at.offsets[row] + row * kRowBytes;
      const Pairs weight = weights(at, row);
#pragma GCC unroll 4
      for (int part = 0; part < kParts; ++part, entry += sizeof(Pairs)) {
        Pairs& sum = sums[part][row % kRowSums];
        sum = multiply_add(weight, load<Pairs>(entry), row < kRowSums ? Pairs{} : sum);
      }
    }
#pragma GCC unroll 4
    for (int part = 0; part < kParts; ++part, values += kCount) {
      const Pairs sum = add_row_sums(sums[part]);
      store(values, load<Values>(values) + (__builtin_shufflevector(sum, sum, 2 * kLane...) +
                                            __builtin_shufflevector(sum, sum, 2 * kLane + 1 ...)));
    }
  }

  static void backproject(char* entries, const PairCrossings& at, const float* values) {
    Pairs twice[kParts];
#pragma GCC unroll 4
    for (int part = 0; part < kParts; ++part) {
      const auto once = load<Values>(values + part * kCount);
      twice[part] = __builtin_shufflevector(once, once, kLane / 2 ..., (kCount + kLane) / 2 ...);
    }
#pragma GCC unroll 16
    for (int row = 0; row < kStripRows; ++row) {
      char* entry = entry_at(entries, at.offsets[row]) + row * kRowBytes;
      const Pairs weight = weights(at, row);
#pragma GCC unroll 4
      for (int part = 0; part < kParts; ++part, entry += sizeof(Pairs)) {
        store(entry, multiply_add(weight, twice[part], load<Pairs>(entry)));
      }
    }
  }
};

// With one lane, a vector holds the entries of two rows. NeighbourRays does the projection.
template <int kRowBytes>
struct PairSamples<1, kRowBytes, 1, std::integer_sequence<int, 0>> {
  using Quad = VectorOf<float, 4>::type;
  using Entries = VectorOf<double, 2>::type;

  static void backproject(char* entries, const PairCrossings& at, const float* values) {
    const Quad value = *values - Quad{};
#pragma GCC unroll 8
    for (int row = 0; row < kStripRows; row += 2) {
      char* even = entries + at.offsets[row] + row * kRowBytes;
      char* odd = entries + at.offsets[row + 1] + (row + 1) * kRowBytes;
      const auto sums = (Entries)multiply_add(load<Quad>(at.weights_of(row)), value,
                                              (Quad)Entries{load<double>(even), load<double>(odd)});
      store(even, sums[0]), store(odd, sums[1]);
    }
  }
};

}  // namespace
}  // namespace ihqsp::cpu
