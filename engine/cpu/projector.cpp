#include "cpu/projector.hpp"

#include <array>
#include <cmath>

namespace ihqsp::cpu {
namespace {

// Each thread of a projection packs every strip for itself, until there are more than this.
constexpr int kMostPackers = 8;
constexpr int64_t kMostBufferFloats = 8 << 20;
constexpr int kNarrowestBand = 32;  // columns

// How a strip of a turned or mirrored copy lies in the planes.
struct Placement {
  bool transposed;
  bool columns_reversed;
  bool rows_reversed;
};

Placement place(Symmetry symmetry, bool transposed_rays) {
  using Step = std::array<int, 2>;  // in columns and in rows
  const auto moved = [&](Step step) {
    if (symmetry.mirrored) step[0] = -step[0];
    for (int turn = 0; turn < symmetry.quarter_turns; ++turn) step = {step[1], -step[0]};
    return step;
  };
  const Step along = moved(transposed_rays ? Step{0, 1} : Step{1, 0});
  const Step across = moved(transposed_rays ? Step{1, 0} : Step{0, 1});
  return {along[0] == 0, along[0] + along[1] < 0, across[0] + across[1] < 0};
}

// The bounds of about this many groups of runs. Upright and transposed runs are kept apart, as they
// need different strips packed. Given enough groups, so are the two signs of slope.
std::vector<int> share_runs(const RayPlan& plan, int groups) {
  std::vector<int> cuts = {0};
  const auto falls = [&](int run) { return groups >= 4 && plan.slopes[plan.runs[run].begin] < 0; };
  for (int end = 1; end <= plan.run_count(); ++end) {
    if (end < plan.run_count() && end != plan.upright_runs && falls(end) == falls(end - 1))
      continue;
    const int begin = cuts.back();
    const int first = plan.runs[begin].begin;
    const double rays = plan.runs[end - 1].end - first;
    const double parts = std::max(std::round(groups * rays / plan.ray_count()), 1.0);
    const auto part_of = [&](int run) {
      return std::floor(((plan.runs[run].begin + plan.runs[run].end) / 2.0 - first) * parts / rays);
    };
    for (int run = begin + 1; run <= end; ++run) {
      if (run == end || part_of(run) > part_of(run - 1)) cuts.push_back(run);
    }
  }
  return cuts;
}

// Adds those of some rays that come near the columns [begin, end) of a strip.
void add_spans(const RayPlan& plan, RaySpan rays, const Strip& strip, std::vector<RaySpan>& spans) {
  const auto place = [&](int ray) {
    return plan.positions[ray] + plan.slopes[ray] * strip.middle_row;
  };
  const auto first_from = [&](int column) {
    int low = rays.begin, high = rays.end;  // Clang 14 cannot compile GCC's range views
    while (low < high) {
      const int middle = low + (high - low) / 2;
      if (place(middle) < static_cast<float>(kMargin + column)) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return low;
  };
  if (strip.begin_column > 0)
    rays.begin = rays.next = first_from(strip.begin_column - kStripRows / 2 - 1);
  if (strip.end_column < strip.size) rays.end = first_from(strip.end_column + kStripRows / 2);
  if (rays.begin < rays.end) spans.push_back(rays);
}

// Calls visit(ray, index in values, index in sinograms or -1) for every lane of the rays of every
// so-manyth run.
template <typename Visit>
void for_each_value(const Projector& projector, int slices, int run_step, const Executor& executor,
                    const Visit& visit) {
  const RayPlan& plan = projector.plan();
  const int copies = plan.copies();
  executor.for_each(plan.run_count() / run_step, [&](int task) {
    const Run& run = plan.runs[task * run_step];
    for (int slice = 0; slice < slices; ++slice) {
      for (int copy = 0; copy < copies; ++copy) {
        for (int64_t ray = run.begin; ray < run.end; ++ray) {
          const int32_t target = plan.targets[ray * copies + copy];
          visit(ray, projector.value_index(ray, slice, copy, slices),
                target < 0 ? -1 : slice * plan.sinogram_floats + target);
        }
      }
    }
  });
}

// In a strip and in its mirror image.
void clear_pixels(const Planes& planes, int size, StripRows upper,
                  const std::vector<Range>& columns) {
  for (const Range rows : {Range{upper.begin, upper.end}, {size - upper.end, size - upper.begin}}) {
    for (int64_t slice = 0; slice < planes.slices; ++slice) {
      for (float* plane : {planes.upright, planes.transposed}) {
        for (int row = rows.begin; row < rows.end; ++row) {
          float* pixels = plane + (slice * size + row) * size;
          for (const auto [begin, end] : columns) std::fill(pixels + begin, pixels + end, 0.f);
        }
      }
    }
  }
}

}  // namespace

void Projector::visit_strip(void (*kernel)(const Strip&), const Planes& planes, int strip,
                            Range runs, Range columns, float* values, float* scratch) const {
  const int size = plan_.size;
  const StripRows rows = plan_.strips[strip];
  std::vector<RaySpan> spans;
  spans.reserve(plan_.most_spans);
  for (const bool transposed : {false, true}) {
    Strip job{.size = size,
              .lanes = planes.slices * plan_.copies(),
              .first_row = static_cast<float>(rows.first - (size - 1) / 2.0),
              .middle_row = static_cast<float>((rows.begin + rows.end - size) / 2.0),
              .begin_column = columns.begin,
              .end_column = columns.end,
              .rows = {},
              .reversed = {},
              .positions = plan_.positions.data(),
              .slopes = plan_.slopes.data(),
              .spans = nullptr,
              .span_count = 0,
              .values = values,
              .lane_stride = plan_.ray_count(),
              .scratch = scratch + kTileLists * list_length(),
              .lists = scratch,
              .list_length = list_length()};
    spans.clear();
    for (int run = runs.begin; run < runs.end; ++run) {
      const auto [first, last] = plan_.spans[strip * plan_.runs.size() + run];
      if (plan_.runs[run].transposed != transposed) continue;
      if (first < last) add_spans(plan_, {first, last, first}, job, spans);
      for (int ray = last; ray < first; ++ray) {
        add_spans(plan_, {ray, ray + 1, ray}, job, spans);
      }
    }
    if (spans.empty()) continue;
    job.spans = spans.data(), job.span_count = static_cast<int>(spans.size());
    for (int lane = 0; lane < job.lanes; ++lane) {
      const Placement at = place(plan_.symmetries[lane % plan_.copies()], transposed);
      float* plane = (at.transposed ? planes.transposed : planes.upright) +
                     int64_t{lane / plan_.copies()} * size * size;
      job.reversed[lane] = at.columns_reversed;
      for (int row = rows.begin; row < rows.end; ++row) {
        job.rows[lane][row - rows.first] =
            plane + int64_t{at.rows_reversed ? size - 1 - row : row} * size;
      }
    }
    kernel(job);
  }
}

void Projector::clear_runs(Range runs, int slices, float* values) const {
  const int64_t first = plan_.runs[runs.begin].begin, count = plan_.runs[runs.end - 1].end - first;
  const int lanes = slices * plan_.copies();
  if (interleaves(slices)) {
    std::fill_n(values + first * lanes, count * lanes, 0.f);
    return;
  }
  for (int64_t lane = 0; lane < lanes; ++lane) {
    std::fill_n(values + lane * plan_.ray_count() + first, count, 0.f);
  }
}

// A task takes some runs through all strips or, with many threads, through one strip into a buffer
// of its own. Either way a ray adds up its strips in order, so its bits are the same.
void Projector::trace(const Planes& planes, float* values, const Executor& executor) const {
  const int64_t count = value_count(planes.slices);
  const int strips = static_cast<int>(plan_.strips.size());
  const int buffers =
      executor.threads() > kMostPackers && strips * count <= kMostBufferFloats ? strips : 1;
  const auto later_buffers = scratch_.lease((buffers - 1) * count);
  const auto sums_in = [&](int buffer) {
    return buffer ? later_buffers.data() + (buffer - 1) * count : values;
  };
  const std::vector<int> cuts = share_runs(
      plan_, buffers > 1 ? (2 * executor.threads() + strips - 1) / strips : executor.threads());
  const int groups = static_cast<int>(cuts.size()) - 1;
  const double slices_per_visit = 1.0 * planes.slices / groups / strips;
  executor.for_each(buffers * groups, [&](int task) {
    const int buffer = task % buffers;
    const Range runs{cuts[task / buffers], cuts[task / buffers + 1]};
    clear_runs(runs, planes.slices, sums_in(buffer));
    const auto scratch = strip_scratch(planes.slices);
    for (int strip = buffer; strip < strips; strip += buffers) {
      visit_strip(kernels(planes.slices).project, planes, strip, runs, {0, plan_.size},
                  sums_in(buffer), scratch.data());
      executor.watch().advance(slices_per_visit);
    }
  });
  for_each_part(executor, buffers > 1 ? count : 0, [&](int64_t begin, int64_t end) {
    for (int buffer = 1; buffer < buffers; ++buffer) {
      const float* sums = sums_in(buffer);
      for (int64_t index = begin; index < end; ++index) values[index] += sums[index];
    }
  });
  if (plan_.is_folded()) join_halves(planes.slices, values, executor);
}

void Projector::join_halves(int slices, float* values, const Executor& executor) const {
  const int64_t step = value_index(1, 0, 0, slices);
  executor.for_each(plan_.run_count() / 2, [&](int pair) {
    const Run &upper = plan_.runs[2 * pair], &lower = plan_.runs[2 * pair + 1];
    for (int slice = 0; slice < slices; ++slice) {
      for (int copy = 0; copy < plan_.copies(); ++copy) {
        float* one = values + value_index(upper.begin, slice, copy, slices);
        float* other =
            values + value_index(lower.end - 1, slice, plan_.half_turned_copies[copy], slices);
        for (int64_t ray = 0; ray < upper.end - upper.begin; ++ray) {
          one[ray * step] = other[-ray * step] += one[ray * step];
        }
      }
    }
  });
}

// A task owns a band of columns in one strip, and its three mirror images, which are all the pixels
// that their copies touch. Rays near a band's edge are traced twice, so bands are as few as can be.
void Projector::trace_back(const float* values, const Planes& planes,
                           const Executor& executor) const {
  const int size = plan_.size, half = (size + 1) / 2;
  const int sides = plan_.is_folded() ? 1 : 2,
            pairs = static_cast<int>(plan_.strips.size()) / sides;
  const int bands = std::clamp((2 * executor.threads() + pairs - 1) / pairs, 1,
                               std::max(half / kNarrowestBand, 1));
  // A pixel adds the left band's copies before the right one's, unless it gets only two.
  const int layouts = (plan_.upright_runs > 0) + (plan_.upright_runs < plan_.run_count());
  const bool order_is_free =
      plan_.copies() <= 2 || (plan_.is_folded() && plan_.copies() * layouts <= 8);
  executor.for_each(pairs * bands, [&](int task) {
    const int pair = task % pairs, band = task / pairs;
    const auto edge = [&](int index) {
      return half * index / bands / kWidestVector * kWidestVector;
    };
    const int outer = edge(band), inner = band + 1 < bands ? edge(band + 1) : half;
    std::vector<Range> owned = {{outer, inner}, {std::max(size - inner, half), size - outer}};
    if (inner == half && order_is_free) owned = {{outer, size - outer}};
    clear_pixels(planes, size, plan_.strips[sides * pair], owned);
    const auto scratch = strip_scratch(planes.slices);
    for (int strip = sides * pair; strip < sides * (pair + 1); ++strip) {
      for (const Range columns : owned) {
        visit_strip(kernels(planes.slices).backproject, planes, strip, {0, plan_.run_count()},
                    columns, const_cast<float*>(values), scratch.data());
      }
      executor.watch().advance(1.0 * planes.slices / pairs / bands / sides);
    }
  });
}

void Projector::gather(const float* sinograms, int slices, int power, float* values,
                       const Executor& executor) const {
  for_each_value(*this, slices, 1, executor, [&](int64_t ray, int64_t value, int64_t source) {
    const float step = plan_.steps_mm[ray];
    const float factor = power == 2 ? step * step : power == 1 ? step : 1 / step;
    values[value] = source < 0 ? 0 : factor * sinograms[source];
  });
}

void Projector::scatter(const float* values, int slices, float* sinograms,
                        const Executor& executor) const {
  std::fill_n(sinograms, slices * plan_.sinogram_floats, 0.f);
  const int run_step = plan_.is_folded() ? 2 : 1;
  for_each_value(*this, slices, run_step, executor,
                 [&](int64_t ray, int64_t value, int64_t target) {
                   if (target >= 0) sinograms[target] = plan_.steps_mm[ray] * values[value];
                 });
}

void Projector::project(const float* images, float* sinograms, int64_t batch,
                        const Executor& executor) const {
  const int64_t pixels = int64_t{plan_.size} * plan_.size;
  for_each_group(batch, [&](int64_t first, int slices) {
    const auto transposed = scratch_.lease(slices * pixels);
    const auto values = scratch_.lease(value_count(slices));
    const Planes planes{slices, const_cast<float*>(images) + first * pixels, transposed.data()};
    for_each_row_block(executor, slices, plan_.size, [&](int slice, int begin, int end) {
      vector_kernels().transpose(planes.upright + slice * pixels,
                                 planes.transposed + slice * pixels, plan_.size, begin, end);
    });
    trace(planes, values.data(), executor);
    scatter(values.data(), slices, sinograms + first * plan_.sinogram_floats, executor);
  });
}

void Projector::backproject(const float* sinograms, float* images, int64_t batch,
                            const Executor& executor) const {
  const int64_t pixels = int64_t{plan_.size} * plan_.size;
  for_each_group(batch, [&](int64_t first, int slices) {
    const auto transposed = scratch_.lease(slices * pixels);
    const auto values = scratch_.lease(value_count(slices));
    const Planes planes{slices, images + first * pixels, transposed.data()};
    gather(sinograms + first * plan_.sinogram_floats, slices, 1, values.data(), executor);
    trace_back(values.data(), planes, executor);
    for_each_row_block(executor, slices, plan_.size, [&](int slice, int begin, int end) {
      vector_kernels().add_transposed(planes.transposed + slice * pixels,
                                      planes.upright + slice * pixels, plan_.size, begin, end);
    });
  });
}

}  // namespace ihqsp::cpu
