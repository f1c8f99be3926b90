// Joseph's method with one copy of the image in each lane, so that no gather is needed.
// The entries exist only for a ring of columns, which stays in the first-level cache as it moves
// along the strip. A ray is traced when the middle half of the ring reaches it.
#pragma once

#include "cpu/vector/neighbour_rays.hpp"
#include "cpu/vector/pair_samples.hpp"
#include "cpu/vector/strip_lines.hpp"

namespace ihqsp::cpu {
namespace {

template <int kLanes>
class PairStrip {
  static constexpr int kStep = kStripRows, kRing = 2 * kStep;         // columns
  static constexpr int kLookAhead = kWidth > 8 ? kTablePadding : 24;  // rays
  static constexpr int kEntryFloats = 2 * kLanes;
  // The extra floats keep the rows from starting at one place in their pages.
  static constexpr int kRowFloats = kRing * kEntryFloats + kWidestVector;
  using Samples = PairSamples<kLanes, 4 * kRowFloats>;

 public:
  explicit PairStrip(const Strip& strip) : strip_(strip), lines_(strip, kLanes) {}

  void project() {
    lines_.fill();
    if constexpr (kLanes == 1) {
      for (const RaySpan* span = strip_.spans; span != strip_.spans + strip_.span_count; ++span) {
        NeighbourRays(strip_, lines_.at(0, 0), lines_.stride(), span->begin, span->end).project();
      }
    } else {
      const char* const entries = reinterpret_cast<const char*>(entries_);
      float* const values = strip_.values;
      pack(0);
      for (int left = 0; left < kMargin + strip_.size; left += kStep) {
        pack(left + kStep);
        for_each_ray(left, [=](int64_t ray, const PairCrossings& at) {
          Samples::project(entries, at, values + ray * kLanes);
        });
      }
    }
  }

  void backproject() {
    __builtin_memset(entries_, 0, sizeof entries_);
    char* const entries = reinterpret_cast<char*>(entries_);
    const float* const values = strip_.values;
    Floats rights[kStripRows][kLanes] = {};
    const int first = (kMargin + strip_.begin_column - kStep - 1) / kStep * kStep;
    for (int left = first; left < kMargin + strip_.end_column; left += kStep) {
      for_each_ray(left, [=](int64_t ray, const PairCrossings& at) {
        Samples::backproject(entries, at, values + ray * kLanes);
      });
      unpack(left, rights);
    }
    lines_.add_to_image();
  }

 private:
  float* entry(int row, int column) {
    return entries_ + row * kRowFloats + column % kRing * kEntryFloats;
  }

  void pack(int left) {
    for (int row = 0; row < kStripRows; ++row) {
      for (int column = left; column < left + kStep; column += kWidth) {
        const float* const pixels = lines_.at(row, 0) + column;
        const int64_t stride = lines_.stride();
        Interleaver<kEntryFloats>::to_entries(
            [=](int stream) { return load(pixels + stream / 2 * stride + stream % 2); },
            entry(row, column));
      }
    }
  }

  // Empties finished columns into the lines. `rights` carries what they add to the next column.
  void unpack(int left, Floats (&rights)[kStripRows][kLanes]) {
    for (int row = 0; row < kStripRows; ++row) {
      for (int column = left; column < left + kStep; column += kWidth) {
        float *const pixels = lines_.at(row, 0) + column, *const entries = entry(row, column);
        const int64_t stride = lines_.stride();
        Floats lefts;
        Interleaver<kEntryFloats>::from_entries(entries, [&](int stream, Floats sums) {
          if (stream % 2 == 0) {
            lefts = sums;
            return;
          }
          Floats& before = rights[row][stream / 2];
          store(pixels + stream / 2 * stride, lefts + shuffle<Delay>(before, sums));
          before = sums;
        });
#pragma GCC unroll 16
        for (int part = 0; part < kEntryFloats; ++part) store(entries + part * kWidth, Floats{});
      }
    }
  }

  // Visits the rays whose entries all lie in the ring that starts at `left`.
  template <typename Visit>
  void for_each_ray(int left, const Visit& visit) const {
    constexpr int kListed = 512;
    int32_t rays[kListed + kLookAhead];
    int count = 0;
    const float *const positions = strip_.positions, *const slopes = strip_.slopes;
    const Floats middle = splat(strip_.middle_row), limit = splat(left + 1.5f * kStep);
    RaySpan* const end = strip_.spans + strip_.span_count;
    for (RaySpan* span = strip_.spans; span != end; ++span) {
      int next = span->next;
      // One turn is nearly always enough, so this branch is foreseen.
      for (int found = kLookAhead; found == kLookAhead; next += found, count += found) {
        if (count >= kListed) trace(rays, std::exchange(count, 0), visit);
        uint64_t due = 0;
#pragma GCC unroll 8
        for (int first = 0; first < kLookAhead; first += kWidth) {
          const int ray = next + first;
          const Floats places = multiply_add(load(slopes + ray), middle, load(positions + ray));
          due |= uint64_t{lane_bits(places < limit)} << first;
          store(rays + count + first, truncate(lane_numbers()) + ray);
        }
        found = smaller(__builtin_ctzll(~due), span->end - next);
      }
      span->next = next;
    }
    trace(rays, count, visit);
  }

  // Rays are located some turns before they are visited, which hides the latency of locating them.
  template <typename Visit>
  [[gnu::noinline]] void trace(const int32_t* rays, int count, Visit visit) const {
    constexpr int kVectors = kStripRows / kWidth, kAhead = 4, kSlots = 2 * kAhead;
    Floats heights[kVectors];
    for (int i = 0; i < kVectors; ++i) {
      heights[i] = lane_numbers() + (strip_.first_row + static_cast<float>(i * kWidth));
    }
    const float *const positions = strip_.positions, *const slopes = strip_.slopes;
    PairCrossings slots[kSlots];
    const auto locate = [&](unsigned turn) {
      const Floats slope = splat(slopes[rays[turn]]), position = splat(positions[rays[turn]]);
      PairCrossings& at = slots[turn % kSlots];
#pragma GCC unroll 4
      for (int i = 0; i < kVectors; ++i) {
        const Floats place = multiply_add(slope, heights[i], position);
        const Ints column = truncate(place);
        store(at.offsets + i * kWidth, (column & (kRing - 1)) * (4 * kEntryFloats));
        at.weigh(place - to_floats(column), i * kWidth);
      }
    };
    for (int turn = 0; turn < smaller(kAhead, count); ++turn) locate(turn);
    for (int turn = 0; turn < count; ++turn) {
      if (turn + kAhead < count) locate(turn + kAhead);
      visit(rays[turn], slots[static_cast<unsigned>(turn) % kSlots]);
    }
  }

  const Strip& strip_;
  const StripLines lines_;
  alignas(64) float entries_[kStripRows * kRowFloats];  // [row][column][lane][left, right]
};

}  // namespace
}  // namespace ihqsp::cpu
