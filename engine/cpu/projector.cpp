#include "cpu/projector.hpp"

#include <array>

namespace ihqsp::cpu {
namespace {

constexpr int kRaysPerTask = 1024;
// A projection deals its strips out to this many sums, whatever the thread count.
constexpr int kPartialSums = 4;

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

// The bounds of groups of runs that give each thread two tasks or more. Upright and transposed
// runs are kept apart, as they need different strips packed.
std::vector<int> share_runs(const RayPlan& plan, int threads) {
  const int groups = (2 * threads + kPartialSums - 1) / kPartialSums;
  std::vector<int> cuts = {plan.upright_runs};
  for (int group = 0; group <= groups; ++group) {
    cuts.push_back(static_cast<int>(int64_t{plan.run_count()} * group / groups));
  }
  std::ranges::sort(cuts);
  cuts.erase(std::unique(cuts.begin(), cuts.end()), cuts.end());
  return cuts;
}

// Calls visit(ray, index in values, index in sinograms or -1) for every lane of every ray.
template <typename Visit>
void for_each_value(const Projector& projector, int slices, const Executor& executor,
                    const Visit& visit) {
  const RayPlan& plan = projector.plan();
  const int copies = plan.copies();
  executor.for_each((plan.ray_count() + kRaysPerTask - 1) / kRaysPerTask, [&](int task) {
    const int end = std::min((task + 1) * kRaysPerTask, plan.ray_count());
    for (int slice = 0; slice < slices; ++slice) {
      for (int copy = 0; copy < copies; ++copy) {
        for (int64_t ray = task * kRaysPerTask; ray < end; ++ray) {
          const int32_t target = plan.targets[ray * copies + copy];
          visit(ray, projector.value_index(ray, slice, copy, slices),
                target < 0 ? -1 : slice * plan.sinogram_floats + target);
        }
      }
    }
  });
}

}  // namespace

void Projector::visit_strip(void (*kernel)(const Strip&), const Planes& planes, int strip,
                            int begin, int end, float* values, float* scratch) const {
  const int size = plan_.size;
  const StripRows rows = plan_.strips[strip];
  std::vector<RaySpan> spans;
  for (const bool transposed : {false, true}) {
    spans.clear();
    for (int run = begin; run < end; ++run) {
      const auto [first, last] = plan_.spans[strip * plan_.runs.size() + run];
      if (plan_.runs[run].transposed == transposed && first < last) {
        spans.push_back({first, last, first, &plan_.runs[run].finder});
      }
    }
    if (spans.empty()) continue;
    Strip job{.size = size,
              .lanes = planes.slices * plan_.copies(),
              .first_row = static_cast<float>(rows.first - (size - 1) / 2.0),
              .rows = {},
              .reversed = {},
              .positions = plan_.positions.data(),
              .slopes = plan_.slopes.data(),
              .spans = spans.data(),
              .span_count = static_cast<int>(spans.size()),
              .values = values,
              .lane_stride = plan_.ray_count(),
              .scratch = scratch};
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

void Projector::clear_runs(int begin, int end, int slices, float* values) const {
  const int64_t first = plan_.runs[begin].begin, count = plan_.runs[end - 1].end - first;
  const int lanes = slices * plan_.copies();
  if (!uses_windows(slices)) {
    std::fill_n(values + first * lanes, count * lanes, 0.f);
    return;
  }
  for (int64_t lane = 0; lane < lanes; ++lane) {
    std::fill_n(values + lane * plan_.ray_count() + first, count, 0.f);
  }
}

// A task takes some runs through the strips of one partial sum, and packs those for itself.
// The sums are added in order, so that the bits do not depend on which thread ran which task.
void Projector::trace(const Planes& planes, float* values, const Executor& executor) const {
  const int64_t count = value_count(planes.slices);
  const auto later_sums = scratch_.lease((kPartialSums - 1) * count);
  const auto sums_of = [&](int part) {
    return part ? later_sums.data() + (part - 1) * count : values;
  };
  const std::vector<int> cuts = share_runs(plan_, executor.threads());
  const int pairs = static_cast<int>(plan_.strips.size()) / 2;
  executor.for_each(kPartialSums * (static_cast<int>(cuts.size()) - 1), [&](int task) {
    const int part = task % kPartialSums, begin = cuts[task / kPartialSums],
              end = cuts[task / kPartialSums + 1];
    clear_runs(begin, end, planes.slices, sums_of(part));
    const auto scratch = strip_scratch(planes.slices);
    for (int pair = part; pair < pairs; pair += kPartialSums) {
      for (const int strip : {2 * pair, 2 * pair + 1}) {
        visit_strip(kernels(planes.slices).project, planes, strip, begin, end, sums_of(part),
                    scratch.data());
      }
    }
  });
  for_each_part(executor, count, [&](int64_t begin, int64_t end) {
    for (int part = 1; part < kPartialSums; ++part) {
      const float* sums = sums_of(part);
      for (int64_t index = begin; index < end; ++index) values[index] += sums[index];
    }
  });
}

// A task owns a strip and its mirror image, which are all the rows that their copies touch.
void Projector::trace_back(const float* values, const Planes& planes,
                           const Executor& executor) const {
  const int64_t size = plan_.size;
  executor.for_each(static_cast<int>(plan_.strips.size()) / 2, [&](int pair) {
    for (const StripRows rows : {plan_.strips[2 * pair], plan_.strips[2 * pair + 1]}) {
      for (int slice = 0; slice < planes.slices; ++slice) {
        for (float* plane : {planes.upright, planes.transposed}) {
          std::fill_n(plane + (slice * size + rows.begin) * size, (rows.end - rows.begin) * size,
                      0.f);
        }
      }
    }
    const auto scratch = strip_scratch(planes.slices);
    for (const int strip : {2 * pair, 2 * pair + 1}) {
      visit_strip(kernels(planes.slices).backproject, planes, strip, 0, plan_.run_count(),
                  const_cast<float*>(values), scratch.data());
    }
  });
}

void Projector::gather(const float* sinograms, int slices, int power, float* values,
                       const Executor& executor) const {
  for_each_value(*this, slices, executor, [&](int64_t ray, int64_t value, int64_t source) {
    const float step = plan_.steps_mm[ray];
    const float factor = power == 2 ? step * step : power == 1 ? step : 1 / step;
    values[value] = source < 0 ? 0 : factor * sinograms[source];
  });
}

void Projector::scatter(const float* values, int slices, float* sinograms,
                        const Executor& executor) const {
  std::fill_n(sinograms, slices * plan_.sinogram_floats, 0.f);
  for_each_value(*this, slices, executor, [&](int64_t ray, int64_t value, int64_t target) {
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
