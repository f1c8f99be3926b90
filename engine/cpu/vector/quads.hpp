// Vectors whose parts have four floats each. Floats move only within their part, which is cheap.
#pragma once

#include "cpu/vector/simd.hpp"

namespace ihqsp::cpu {
namespace {

constexpr int kMostQuads = kWidth > 4 ? 2 : 1;

template <int kParts, typename = std::make_integer_sequence<int, 4 * kParts>>
struct Quads;

template <int kParts, int... kIndex>
struct Quads<kParts, std::integer_sequence<int, kIndex...>> {
  using type = typename VectorOf<float, 4 * kParts>::type;
  using Quad = VectorOf<float, 4>::type;

  struct Terms {
    type a, b, c;
  };

  static type load_parts(float* const (&parts)[kParts], int64_t index) {
    return __builtin_shufflevector(load<Quad>(parts[0] + index),
                                   load<Quad>(parts[kParts - 1] + index), kIndex...);
  }

  static type load_for_all(const float* quad) {
    return __builtin_shufflevector(load<Quad>(quad), Quad{}, kIndex % 4 ...);
  }

  static void add_to_parts(type values, float* const (&parts)[kParts], int64_t index) {
    values += load_parts(parts, index);
    store(parts[0] + index, __builtin_shufflevector(values, values, 0, 1, 2, 3));
    if constexpr (kParts == 2) {
      store(parts[1] + index, __builtin_shufflevector(values, values, 4, 5, 6, 7));
    }
  }

  // The last of `before`, and then `values` without its last.
  static type delay(type before, type values) { return pick<3, 4, 5, 6>(before, values); }

  // Entry i gets element i of each term, and then a float of no meaning.
  [[gnu::always_inline]] static void to_entries(const Terms& terms, type* entries) {
    const type low = pick<0, 4, 1, 5>(terms.a, terms.b), high = pick<2, 6, 3, 7>(terms.a, terms.b);
    entries[0] = pick<0, 1, 4, 4>(low, terms.c), entries[1] = pick<2, 3, 5, 5>(low, terms.c);
    entries[2] = pick<0, 1, 6, 6>(high, terms.c), entries[3] = pick<2, 3, 7, 7>(high, terms.c);
  }

  template <typename EntryOf>
  [[gnu::always_inline]] static Terms from_entries(const EntryOf& entry) {
    const type e0 = entry(0), e1 = entry(1), e2 = entry(2), e3 = entry(3);
    const type low = pick<0, 1, 4, 5>(e0, e1), high = pick<0, 1, 4, 5>(e2, e3);
    return {pick<0, 2, 4, 6>(low, high), pick<1, 3, 5, 7>(low, high),
            pick<0, 2, 4, 6>(pick<2, 2, 6, 6>(e0, e1), pick<2, 2, 6, 6>(e2, e3))};
  }

 private:
  // Elements 0 to 3 are those of a, and 4 to 7 those of b.
  template <int kFirst, int kSecond, int kThird, int kFourth>
  static type pick(type a, type b) {
    constexpr int kPicks[] = {kFirst, kSecond, kThird, kFourth};
    return __builtin_shufflevector(
        a, b, (kIndex / 4 * 4 + kPicks[kIndex % 4] % 4 + kPicks[kIndex % 4] / 4 * 4 * kParts)...);
  }
};

}  // namespace
}  // namespace ihqsp::cpu
