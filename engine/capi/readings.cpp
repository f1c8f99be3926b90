#include "capi/readings.hpp"

#include <cmath>
#include <numeric>

#include "capi/failure.hpp"
#include "core/frames.hpp"

namespace ihqsp::capi {
namespace {

constexpr size_t kLines = 61, kBins = 48, kViews = 30;
constexpr float kThickest = 12;         // no photon is left past this line integral
constexpr float kLeastCounts = 100;     // where no air shows
constexpr float kSurelyCounts = 1000;   // for bright air, in an image of any usual scale
constexpr float kMatterShare = 0.005f;  // of the peak

float mean_of(std::span<const float> values) {
  return float(std::accumulate(values.begin(), values.end(), 0.0) / double(values.size()));
}

void append_bins(std::vector<float>& bins, std::span<const float> line) {
  const size_t width = (line.size() - 1) / kBins + 1;
  for (size_t first = 0; first + width <= line.size(); first += width) {
    bins.push_back(mean_of(line.subspan(first, width)));
  }
}

// The typical size of the differences between values that lie so far apart.
float typical_step(const std::vector<float>& values, size_t distance) {
  std::vector<float> steps;
  for (size_t at = distance; at < values.size(); ++at) {
    steps.push_back(std::abs(values[at] - values[at - distance]));
  }
  return steps.empty() ? 0 : quantile(steps, 0.5);
}

// From the first row with matter to the last.
Range lit_rows(std::span<const float> scan, size_t views, size_t cells) {
  const size_t rows = scan.size() / views / cells;
  std::vector<float> bins;
  for (size_t row = 0; row < rows; ++row) {
    for (size_t view = 0; view < views; view += std::max<size_t>(views / kViews, 1)) {
      append_bins(bins, scan.subspan((row * views + view) * cells, cells));
    }
  }
  const size_t each = bins.size() / rows;
  const float least = std::max(kMatterShare * std::ranges::max(bins), 6 * typical_step(bins, each));
  Range lit{int(rows), 0};
  for (size_t row = 0; row < rows; ++row) {
    const auto own = std::span(bins).subspan(row * each, each);
    if (std::ranges::count_if(own, [&](float bin) { return bin > least; }) >= 3) {  // not a fault
      lit = {std::min(lit.start, int(row)), int(row) + 1};
    }
  }
  return lit;
}

}  // namespace

void refuse_counts(std::span<const float> lines, size_t cells, bool true_units) {
  const size_t count = lines.size() / cells, width = std::max<size_t>(cells / 100, 1);
  std::vector<std::span<const float>> sample;
  std::vector<float> bins;
  double whole = 0;
  for (size_t taken = 0; taken < std::min(count, kLines); ++taken) {
    const auto line = lines.subspan(taken * count / std::min(count, kLines) * cells, cells);
    if (!std::isfinite(mean_of(line))) continue;
    append_bins(bins, sample.emplace_back(line));
    whole += double(std::ranges::count_if(line, [](float one) { return one == std::floor(one); }));
  }
  if (sample.empty()) return;
  const bool is_whole = whole > 0.99 * double(sample.size() * cells);
  const float noise = typical_step(bins, 1);
  const float low = quantile(bins, 0.002), high = quantile(bins, 0.99), range = high - low;
  bool is_counts = low > std::max(kLeastCounts, (is_whole ? 0.1f : 0.5f) * high) ||
                   (true_units && high > kLeastCounts);
  // The outermost cells may be dead, or lie in a collimator's shadow.
  for (const size_t inset : {size_t(0), cells / 25, cells / 7}) {
    std::vector<float> firsts, lasts;
    for (const std::span<const float> line : sample) {
      firsts.push_back(mean_of(line.subspan(inset, width)));
      lasts.push_back(mean_of(line.first(cells - inset).last(width)));
    }
    const auto [darker, air] = std::minmax({quantile(firsts, 0.5), quantile(lasts, 0.5)});
    const bool are_both_bright = darker > low + (inset ? 0.9f : 0.6f) * range;
    // One edge is enough where the object covers the other.
    const bool is_bright = are_both_bright || (!inset && air > low + 0.9f * range && low > 0);
    const bool is_large = air > kSurelyCounts || (is_whole && air > kThickest);
    is_counts |= is_bright && range > 6 * noise &&
                 (is_large || (true_units && !inset && are_both_bright && low > 0));
  }
  if (is_counts) {
    throw Failure(
        IHQSP_BAD_DATA,
        std::string("the values look like counts, and not like line integrals, which are "
                    "0 in air. Give -ln(counts / flat), or give a scan its flat") +
            (true_units ? ". If they are line integrals, set trusts_line_integrals" : ""));
  }
}

Range slices_with_matter(const Attributes& geometry, Range rows, std::span<const float> scan) {
  const Geometry plane = *geometry.checked().geometry;
  const Range grid{0, int(geometry.integer("image_slices"))};
  Range lit = lit_rows(scan, size_t(plane.views()), size_t(plane.cells));
  if (!lit.size()) return grid;
  lit = {lit.start + rows.start, lit.stop + rows.start};
  const Range met = geometry.slices_met(lit, seen_radius_mm(plane));
  // In over half a turn, some view sees each point from nearer than the axis, and one from farther.
  std::vector<double> angles = plane.angles_rad;
  std::ranges::sort(angles);
  angles.push_back(angles.front() + 2 * kPi);
  const auto is_wide = [](double one, double next) { return next - one > kPi; };
  const bool is_short = std::ranges::adjacent_find(angles, is_wide) != angles.end();
  // The matter may only graze its outermost rows.
  const Range on_axis = is_short ? met : geometry.slices_met(lit.widened(-1), 0);
  return {std::min((lit.start == rows.start ? met : on_axis).start, grid.start),
          std::max((lit.stop == rows.stop ? met : on_axis).stop, grid.stop)};
}

std::vector<float> survey_of(std::span<const float> scan, size_t row_values, size_t count) {
  std::vector<double> running;
  for (auto row = scan.begin(); row < scan.end(); row += int64_t(row_values)) {
    running.push_back(std::inner_product(row, row + int64_t(row_values), row,
                                         running.empty() ? 0.0 : running.back()));
  }
  std::vector<float> survey;
  for (size_t index = 0; index < count; ++index) {
    const double energy = (double(index) + 0.4371) / double(count) * running.back();
    const auto row = size_t(std::ranges::lower_bound(running, energy) - running.begin());
    const auto values = scan.subspan(row * row_values, row_values);
    survey.insert(survey.end(), values.begin(), values.end());
  }
  return survey;
}

}  // namespace ihqsp::capi
