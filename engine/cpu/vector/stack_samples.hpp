// One ray through one strip whose entries [row][column][lane] hold a copy of the image in each
// lane.
//
// The windows round alike, so that a slice gets the same bits alone and in a stack. A ray keeps
// four sums: of its left and of its right pixels, in the even and in the odd rows. A pixel adds up
// its rays in the order of the plan.
#pragma once

#include <type_traits>

#include "cpu/vector/shuffles.hpp"
#include "cpu/vector_kernels.hpp"

namespace ihqsp::cpu {
namespace {

// Where a ray meets each row: the offset in bytes of the entry to its left, and the weights.
struct Crossings {
  alignas(64) uint32_t offsets[kStripRows];
  alignas(64) float weights[2 * kStripRows];
};

// An entry is one or more whole vectors.
template <int kLanes>
struct WideSamples {
  static constexpr int kParts = kLanes / kWidth;

  static void weigh(Floats fractions, int first_row, Crossings& at) {
    store(at.weights + first_row, 1 - fractions);
    store(at.weights + kStripRows + first_row, fractions);
  }

  static void project(const char* entries, const Crossings& at, float* values) {
    Floats sums[2][2 * kParts] = {};
#pragma GCC unroll 16
    for (int row = 0; row < kStripRows; ++row) {
      const char* entry = entry_at(entries, at.offsets[row]);
#pragma GCC unroll 8
      for (int part = 0; part < 2 * kParts; ++part, entry += sizeof(Floats)) {
        const Floats weight = splat(at.weights[part / kParts * kStripRows + row]);
        sums[row % 2][part] = multiply_add(weight, load(entry), sums[row % 2][part]);
      }
    }
#pragma GCC unroll 4
    for (int part = 0; part < kParts; ++part, values += kWidth) {
      const Floats left = sums[0][part] + sums[1][part];
      const Floats right = sums[0][kParts + part] + sums[1][kParts + part];
      store(values, load(values) + (left + right));
    }
  }

  static void backproject(char* entries, const Crossings& at, const float* values) {
    Floats parts[kParts];
#pragma GCC unroll 4
    for (int part = 0; part < kParts; ++part) parts[part] = load(values + part * kWidth);
#pragma GCC unroll 16
    for (int row = 0; row < kStripRows; ++row) {
      char* entry = entry_at(entries, at.offsets[row]);
      const Floats weights[] = {splat(at.weights[row]), splat(at.weights[kStripRows + row])};
#pragma GCC unroll 8
      for (int part = 0; part < 2 * kParts; ++part, entry += sizeof(Floats)) {
        store(entry, multiply_add(weights[part / kParts], parts[part % kParts], load(entry)));
      }
    }
  }
};

// One vector holds the entries on both sides of the ray.
template <int kLanes, typename = std::make_integer_sequence<int, 2 * kLanes>>
struct NarrowSamples;

template <int kLanes, int... kLane>
struct NarrowSamples<kLanes, std::integer_sequence<int, kLane...>> {
  using Entry = typename VectorOf<float, kLanes>::type;
  using Pair = typename VectorOf<float, 2 * kLanes>::type;

  static void weigh(Floats fractions, int first_row, Crossings& at) {
    store(at.weights + first_row, fractions);
  }

  static Pair weights(float fraction) {
    return multiply_add(fraction - Pair{}, Pair{(kLane < kLanes ? -1.f : 1.f)...},
                        Pair{(kLane < kLanes ? 1.f : 0.f)...});
  }

  static void project(const char* entries, const Crossings& at, float* values) {
    Pair sums[2] = {};
#pragma GCC unroll 16
    for (int row = 0; row < kStripRows; ++row) {
      sums[row % 2] = multiply_add(weights(at.weights[row]), load<Pair>(entries + at.offsets[row]),
                                   sums[row % 2]);
    }
    const Pair sides = sums[0] + sums[1];
    const Pair sum = sides + __builtin_shufflevector(sides, sides, (kLane ^ kLanes)...);
    store(values, load<Entry>(values) + load<Entry>(&sum));
  }

  static void backproject(char* entries, const Crossings& at, const float* values) {
    const auto entry = load<Entry>(values);
    const Pair twice = __builtin_shufflevector(entry, entry, (kLane % kLanes)...);
#pragma GCC unroll 16
    for (int row = 0; row < kStripRows; ++row) {
      char* pair = entry_at(entries, at.offsets[row]);
      store(pair, multiply_add(weights(at.weights[row]), twice, load<Pair>(pair)));
    }
  }
};

template <int kLanes>
using StackSamples =
    std::conditional_t<(kLanes < kWidth), NarrowSamples<kLanes>, WideSamples<kLanes>>;

}  // namespace
}  // namespace ihqsp::cpu
