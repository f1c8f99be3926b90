// Reordering floats: reversed, or streams taken in turn.
#pragma once

#include "cpu/vector/simd.hpp"

namespace ihqsp::cpu {
namespace {

// The vector whose lane i is element Pick::from(i) of a followed by b.
template <typename Pick, int... kLane>
inline Floats shuffle(Floats a, Floats b, std::integer_sequence<int, kLane...>) {
  return __builtin_shufflevector(a, b, Pick::from(kLane)...);
}
template <typename Pick>
inline Floats shuffle(Floats a, Floats b) {
  return shuffle<Pick>(a, b, EveryLane{});
}

struct Reverse {
  static constexpr int from(int lane) { return kWidth - 1 - lane; }
};

// Within each group of kGroup lanes, half `kHalf` of a0 b0 a1 b1 ...
template <int kHalf, int kGroup>
struct Zip {
  static constexpr int from(int lane) {
    return lane / kGroup * kGroup + kHalf * kGroup / 2 + lane % kGroup / 2 + lane % 2 * kWidth;
  }
};

// Within each group of kGroup lanes, every second element of a and then of b, from `kFirst`.
template <int kFirst, int kGroup = kWidth>
struct Unzip {
  static constexpr int from(int lane) {
    const int element = kFirst + lane % kGroup * 2;
    return lane / kGroup * kGroup + element % kGroup + element / kGroup * kWidth;
  }
};

inline Floats reverse(Floats values) { return shuffle<Reverse>(values, values); }

template <int kBit>
struct Partner {
  static constexpr int from(int lane) { return lane ^ kBit; }
};

template <int kBit = kWidth / 2>
inline float largest_lane(Floats values) {
  values = larger(values, shuffle<Partner<kBit>>(values, values));
  if constexpr (kBit > 1) return largest_lane<kBit / 2>(values);
  return values[0];
}

struct Neighbours {
  Floats left, right;
};

// The pairs at the indices of lanes kFirst and kFirst + 1 in each group of four.
template <int kFirst, typename Indices, int... kPair>
[[gnu::always_inline]] inline Floats load_pairs(const float* table, const Indices& indices,
                                                std::integer_sequence<int, kPair...>) {
  return (Floats)VectorOf<double, kWidth / 2>::type{
      load<double>(table + indices[kPair / 2 * 4 + kFirst + kPair % 2])...};
}

// table[i] and table[i + 1] for each lane's index, with one load for both.
template <typename Indices>
[[gnu::always_inline]] inline Neighbours load_neighbours(const float* table,
                                                         const Indices& indices) {
  constexpr auto pairs = std::make_integer_sequence<int, kWidth / 2>{};
  const Floats low = load_pairs<0>(table, indices, pairs),
               high = load_pairs<2>(table, indices, pairs);
  return {shuffle<Unzip<0, 4>>(low, high), shuffle<Unzip<1, 4>>(low, high)};
}

// Turns one vector from each of kStreams streams into their elements taken in turn, or back.
// With kGroup streams, either way transposes each group of kGroup lanes.
template <int kGroup = kWidth, bool kBack = false, int kStreams>
[[gnu::always_inline]] inline void interleave(Floats (&vectors)[kStreams]) {
  constexpr int kHalf = kStreams / 2;
#pragma GCC unroll 4
  for (int round = 0; round < __builtin_ctz(kStreams); ++round) {
    Floats next[kStreams];
#pragma GCC unroll 8
    for (int i = 0; i < kHalf; ++i) {
      if constexpr (kBack && kStreams < kGroup) {
        next[i] = shuffle<Unzip<0>>(vectors[2 * i], vectors[2 * i + 1]);
        next[i + kHalf] = shuffle<Unzip<1>>(vectors[2 * i], vectors[2 * i + 1]);
      } else {
        next[2 * i] = shuffle<Zip<0, kGroup>>(vectors[i], vectors[i + kHalf]);
        next[2 * i + 1] = shuffle<Zip<1, kGroup>>(vectors[i], vectors[i + kHalf]);
      }
    }
#pragma GCC unroll 16
    for (int i = 0; i < kStreams; ++i) vectors[i] = next[i];
  }
}

// Moves kWidth columns between one vector of each of kLines lines, and entries [column][line].
template <int kLines>
class Interleaver {
  // AVX2 shuffles cheaply only within half a vector, so its loads and stores cross the halves.
  static constexpr bool kHalves = kWidth == 8 && kLines >= 4;
  static constexpr int kGroup = kHalves ? 4 : kWidth;
  static constexpr int kStreams = kLines < kGroup ? kLines : kGroup;
  static constexpr int kVectorStep = kLines < kGroup ? kWidth : kLines;

 public:
  template <typename Read>
  [[gnu::always_inline]] static void to_entries(const Read& read_line, float* entries) {
#pragma GCC unroll 4
    for (int first = 0; first < kLines; first += kStreams) {
      Floats vectors[kStreams];
#pragma GCC unroll 16
      for (int i = 0; i < kStreams; ++i) vectors[i] = read_line(first + i);
      interleave<kGroup>(vectors);
#pragma GCC unroll 16
      for (int i = 0; i < kStreams; ++i) put(entries + first + i * kVectorStep, vectors[i]);
    }
  }

  template <typename Write>
  [[gnu::always_inline]] static void from_entries(const float* entries, const Write& write_line) {
#pragma GCC unroll 4
    for (int first = 0; first < kLines; first += kStreams) {
      Floats vectors[kStreams];
#pragma GCC unroll 16
      for (int i = 0; i < kStreams; ++i) vectors[i] = take(entries + first + i * kVectorStep);
      interleave<kGroup, true>(vectors);
#pragma GCC unroll 16
      for (int i = 0; i < kStreams; ++i) write_line(first + i, vectors[i]);
    }
  }

 private:
  static void put(float* entry, Floats vector) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    if constexpr (kHalves) return _mm256_storeu2_m128(entry + 4 * kLines, entry, vector);
#endif
    store(entry, vector);
  }

  static Floats take(const float* entry) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    if constexpr (kHalves) return _mm256_loadu2_m128(entry + 4 * kLines, entry);
#endif
    return load(entry);
  }
};

}  // namespace
}  // namespace ihqsp::cpu
