#include "core/frames.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

namespace ihqsp {
namespace {

constexpr float kBright = 0.05f;        // a transmission at which a count of zero cannot be chance
constexpr float kDark = 0.01f;          // of the typical open beam
constexpr float kDeadResponse = 0.05f;  // of the neighbours'
constexpr int64_t kWidestDropout = 2;   // pixels

int64_t reflected(int64_t index, int64_t count) {
  return std::clamp<int64_t>(index < 0 ? 1 : index >= count ? count - 2 : index, 0, count - 1);
}

template <class Visit>
void for_each_line(const Frames& frames, Visit visit) {
  for (int64_t row = 0; row < frames.rows; ++row) {
    for (int64_t view = 0; view < frames.views; ++view) {
      visit(row, std::span(&frames.at(row, view, 0), size_t(frames.cells)));
    }
  }
}

// `pixel` is at `place` in a line of `count`, and counts nothing.
bool is_in_narrow_run(const float* pixel, int64_t stride, int64_t place, int64_t count) {
  int64_t before = 1, after = 1;
  while (before <= std::min(place, kWidestDropout) && pixel[-before * stride] <= 0) ++before;
  while (after < std::min(count - place, kWidestDropout + 1) && pixel[after * stride] <= 0) ++after;
  return before <= place && place + after < count && before + after - 1 <= kWidestDropout &&
         pixel[-before * stride] > kBright && pixel[after * stride] > kBright;
}

// What the pixels at both ends of a gap say of one inside it.
struct Bridge {
  double total = 0, weight = 0;
  int64_t shortest;

  void add(const float* pixel, int64_t stride, int64_t place, int64_t before, int64_t after,
           int64_t count) {
    const double near_before = before >= 0 ? 1.0 / double(place - before) : 0;
    const double near_after = after < count ? 1.0 / double(after - place) : 0;
    if (near_before + near_after == 0) return;
    // The error of a line grows with the square of its length.
    const double share = std::pow(double(after - before) * (near_before && near_after ? 1 : 2), -4);
    double sum = near_before ? near_before * pixel[(before - place) * stride] : 0;
    sum += near_after ? near_after * pixel[(after - place) * stride] : 0;
    total += share * sum / (near_before + near_after);
    weight += share;
    shortest = std::min(shortest, after - before - 1);
  }
};

}  // namespace

float quantile(std::span<float> values, double share) {
  const auto place = values.begin() + std::llrint(share * double(values.size() - 1));
  std::nth_element(values.begin(), place, values.end());
  return *place;
}

void flatten(const Frames& frames, const float* dark, const float* open_beam) {
  for_each_line(frames, [&](int64_t row, std::span<float> line) {
    const size_t first = size_t(row) * line.size();
    for (size_t cell = 0; dark && cell < line.size(); ++cell) line[cell] -= dark[first + cell];
    for (size_t cell = 0; open_beam && cell < line.size(); ++cell) {
      line[cell] /= open_beam[first + cell];
    }
    for (float& value : line) value = std::abs(value) < INFINITY ? value : NAN;
  });
}

void find_unresponsive(const float* open_beam, int64_t rows, int64_t cells, uint8_t* is_dead) {
  const auto response = [&](int64_t row, int64_t cell) {
    const float value = open_beam[reflected(row, rows) * cells + reflected(cell, cells)];
    return std::isnan(value) ? 0 : value;
  };
  std::vector<float> all(open_beam, open_beam + rows * cells);
  std::ranges::replace_if(all, [](float value) { return std::isnan(value); }, 0.0f);
  const float least = kDark * std::max(quantile(all, 0.75), 0.0f);
  for (int64_t row = 0; row < rows; ++row) {
    for (int64_t cell = 0; cell < cells; ++cell) {
      const float beside = std::max(std::min(response(row - 1, cell), response(row + 1, cell)),
                                    std::min(response(row, cell - 1), response(row, cell + 1)));
      const float own = response(row, cell);
      is_dead[row * cells + cell] = own <= least || own < kDeadResponse * beside;
    }
  }
}

void mark_dropouts(const Frames& transmission) {
  const auto [values, rows, views, cells, row_stride] = transmission;
  std::vector<float*> dropouts;
  for (int64_t view = 0; view < views; ++view, dropouts.clear()) {
    for (int64_t row = 0; row < rows; ++row) {
      float* const line = &transmission.at(row, view, 0);
      const bool has_beam = std::any_of(line, line + cells, [](float value) { return value > 0; });
      for (int64_t cell = 0; cell < cells; ++cell) {
        if (line[cell] <= 0 && (!has_beam || is_in_narrow_run(line + cell, 1, cell, cells) ||
                                is_in_narrow_run(line + cell, row_stride, row, rows))) {
          dropouts.push_back(line + cell);
        }
      }
    }
    for (float* const pixel : dropouts) *pixel = NAN;
  }
}

void take_log(const Frames& transmission, int64_t* raised) {
  size_t dark = 0, negative = 0;
  for_each_line(transmission, [&](int64_t, std::span<float> line) {
    for (int64_t cell = 0; cell < transmission.cells; ++cell) {
      if (!(line[cell] <= 0)) continue;
      const float beside = std::fmin(line[reflected(cell - 1, transmission.cells)],
                                     line[reflected(cell + 1, transmission.cells)]);
      if (beside > kBright) line[cell] = NAN;
      ++dark;
      negative += line[cell] < 0;
    }
  });
  float floor = 0;
  if (dark) {
    std::vector<float> positive;
    for_each_line(transmission, [&](int64_t, std::span<float> line) {
      std::ranges::copy_if(line, std::back_inserter(positive), [](float one) { return one > 0; });
    });
    // Noise is symmetric, so as many values lie just above zero as below it, and mean as little.
    const auto place = positive.begin() + int64_t(std::min(negative, positive.size() / 4));
    std::nth_element(positive.begin(), place, positive.end());
    floor = positive.empty() ? NAN : *place;
  }
  if (raised) std::fill_n(raised, transmission.rows, 0);
  for_each_line(transmission, [&](int64_t row, std::span<float> line) {
    for (float& value : line) {
      if (raised) raised[row] += value < floor;
      value = -std::log(value > floor || std::isnan(value) ? value : floor);
    }
  });
}

void interpolate(const Frames& frame, const uint8_t* is_missing, int64_t* gaps) {
  const int64_t rows = frame.rows, cells = frame.cells;
  // The known pixels at both ends of each column's present gap.
  std::vector<int64_t> above(size_t(cells), -1), below(above);
  for (int64_t row = 0; row < rows; ++row) {
    const uint8_t* const line = is_missing + row * cells;
    for (int64_t cell = 0, left = -1, right = -1; cell < cells; ++cell) {
      if (!line[cell]) continue;
      if (right < cell) {
        for (left = cell - 1, right = cell; right < cells && line[right];) ++right;
      }
      if (int64_t& end = below[cell]; end < row) {
        for (above[cell] = row - 1, end = row; end < rows && is_missing[end * cells + cell];) ++end;
      }
      float* const pixel = &frame.at(row, 0, cell);
      Bridge bridge{.shortest = std::max(rows, cells)};
      bridge.add(pixel, frame.row_stride, row, above[cell], below[cell], rows);
      bridge.add(pixel, 1, cell, left, right, cells);
      *pixel = bridge.weight ? float(bridge.total / bridge.weight) : NAN;
      if (gaps) *gaps++ = bridge.shortest;
    }
  }
}

}  // namespace ihqsp
