#include "capi/scan.hpp"

#include <cmath>

#include "capi/failure.hpp"
#include "capi/kernels.hpp"
#include "capi/readings.hpp"

using namespace ihqsp;
using namespace ihqsp::capi;

namespace {

constexpr float kNoBeam = 0.02f;  // of the transmission in a bright frame
constexpr float kLeastTransmission = 1e-4f, kMostTransmission = 1.65f;
constexpr size_t kCheckedViews = 32, kCheckedSlices = 8;

}  // namespace

ihqsp_scan::ihqsp_scan(ihqsp_reconstructor& owner, const ihqsp_scan_settings& settings)
    : reconstructor(owner),
      plan(owner.model, settings),
      cells_(size_t(owner.model.geometry.cells)),
      trusts_line_integrals_(settings.trusts_line_integrals),
      line_integrals_(size_t(plan.rows.size()) * plan.sizes.views * cells_),
      detector_(plan.sizes.frame_pixels, int(cells_), plan.rows),
      states_(plan.sizes.views, State::awaited),
      angles_deg_(plan.binding.geometry.reals("angles_deg")),
      transmissions_(plan.sizes.views) {}

void ihqsp_scan::require_no_views() const {
  require(std::ranges::count(states_, State::awaited) == std::ssize(states_),
          "give the flat, the dark and the bad pixels before the first view");
}

void ihqsp_scan::add_view(size_t view, const double* angle_deg, Pixels frame) {
  if (view >= plan.sizes.views) {
    throw Failure(IHQSP_BAD_ARGUMENT,
                  "this scan has views 0 to " + std::to_string(plan.sizes.views - 1));
  }
  require(!angle_deg || std::isfinite(*angle_deg), "the angle is NaN or infinite");
  require(!angle_deg || !plan.binding.geometry.has("view_vectors"),
          "this bundle gives each view as vectors, so its angles are fixed; pass NULL");
  std::unique_lock lock(mutex_);
  require(states_[view] == State::awaited, "this view has been added already");
  if (!bad_pixels_) bad_pixels_ = detector_.settle();
  states_[view] = State::arriving;
  lock.unlock();
  float transmission = 0;
  try {
    detector_.check(frame, trusts_line_integrals_);
    transmission = detector_.correct(frame, {&line_integrals_[view * cells_], plan.rows.size(), 1,
                                             int64_t(cells_), int64_t(plan.sizes.views * cells_)});
  } catch (...) {
    lock.lock();
    states_[view] = State::awaited;
    throw;
  }
  lock.lock();
  states_[view] = State::there;
  transmissions_[view] = transmission;
  if (angle_deg) angles_deg_[view] = float(std::remainder(*angle_deg, 360));
}

ihqsp_scan::Usable ihqsp_scan::usable() const {
  Usable found{plan.binding, {}};
  std::vector<int>& views = found.binding.views = {};
  std::unique_lock lock(mutex_);
  std::vector<float> levels;
  std::ranges::copy_if(transmissions_, std::back_inserter(levels), [](float one) { return one; });
  const float bright = levels.empty() ? 1 : quantile(levels, 0.9);
  for (size_t view = 0; view < states_.size(); ++view) {
    if (transmissions_[view] > kNoBeam * bright) {
      views.push_back(int(view));
    } else {
      ++(states_[view] == State::there ? found.report.blank_views : found.report.lost_views);
    }
  }
  found.report.used_views = views.size();
  found.report.bad_pixels = bad_pixels_.value_or(0);
  found.binding.geometry.values["angles_deg"] = angles_deg_;
  lock.unlock();
  found.binding.geometry = found.binding.geometry.with_views(views);
  if (bright < kLeastTransmission || bright > kMostTransmission) {
    throw Failure(IHQSP_BAD_DATA, "the frames are typically " + std::to_string(bright) +
                                      " times the flat, so they cannot be counts of the same "
                                      "beam. For line integrals, give no flat");
  }
  return found;
}

const float* ihqsp_scan::line(int row, int view) const {
  return &line_integrals_[(size_t(row) * plan.sizes.views + size_t(view)) * cells_];
}

std::vector<float> ihqsp_scan::binned(const std::vector<int>& views, int factor) const {
  const int height = std::min(factor, plan.rows.size()), rows = plan.rows.size() / height;
  const size_t width = size_t(factor), cells = cells_ / width;
  const float share = 1.0f / float(height * factor);
  std::vector<float> values(size_t(rows) * views.size() * cells);
  for (int row = 0; row < rows * height; ++row) {
    float* bins = &values[size_t(row / height) * views.size() * cells];
    for (const int view : views) {
      const float* const pixels = line(row, view);
      for (size_t bin = 0; bin < cells; ++bin, ++bins) {
        for (size_t cell = 0; cell < width; ++cell) *bins += share * pixels[bin * width + cell];
      }
    }
  }
  return values;
}

// As a bundle's graph corrects beam hardening.
void ihqsp_scan::linearise(std::span<float> values) const {
  if (const float bend = reconstructor.model.number("bound.hardening", 0)) {
    for (float& value : values) value += bend * std::max(value, 0.0f) * value;
  }
}

void ihqsp_scan::preview(Job& job, std::span<float> volume) const {
  const Binding binding = usable().binding;
  if (binding.views.empty()) return void(std::ranges::fill(volume, 0.0f));
  const Attributes kept = plan.kept_part(binding.geometry);
  std::vector<float> values = binned(binding.views, plan.preview_bin);
  linearise(values);
  job.check();
  Operator("Fbp", kept.coarser(plan.preview_bin), reconstructor.threads, Window::hann)
      .run(values, volume.data());
}

ihqsp_scan_report ihqsp_scan::finish(Job& job, std::span<float> volume) const {
  auto [binding, report] = usable();
  if (binding.views.size() < 2) {
    throw Failure(IHQSP_BAD_DATA, "a volume needs 2 views, but " +
                                      std::to_string(report.lost_views) + " never came and " +
                                      std::to_string(report.blank_views) + " are blank");
  }
  const bool is_whole = binding.views.size() == plan.sizes.views;
  const std::vector<float> copy = is_whole ? std::vector<float>() : binned(binding.views, 1);
  const std::span scan(is_whole ? line_integrals_ : copy);
  const Misfit misfit = binding.geometry.is_cone() ? solve_cone(job, binding, scan, volume)
                                                   : solve_stack(job, binding, scan, volume);
  report.residual = plan.is_direct  ? NAN
                    : misfit.signal ? std::sqrt(misfit.error / misfit.signal)
                                    : 0;
  const Geometry plane = *binding.geometry.checked().geometry;
  report.widest_gap_deg =
      std::ranges::max(direction_gaps_rad(plane, seen_radius_mm(plane) / 2)) * 180 / kPi;
  return report;
}

void ihqsp_scan::solve(Job& job, const Binding& binding, std::span<const float> scan,
                       std::span<float> volume, double progress) const {
  const Model& model = reconstructor.model;
  const double slices = double(volume.size()) / double(model.geometry.pixels());
  job.check();
  if (plan.is_direct) {
    std::vector<float> values(scan.begin(), scan.end());
    linearise(values);
    job.expect(progress, slices);
    return Operator("Fbp", binding.geometry, reconstructor.threads).run(values, volume.data());
  }
  const std::shared_ptr<Runner> runner = reconstructor.runner_for(binding);
  job.expect(progress, slices * model.passes);
  runner->run(scan, volume, job);
}

// Of a few views, in these rows of the scan.
ihqsp_scan::Misfit ihqsp_scan::misfit_of(const Attributes& geometry, std::span<const float> scan,
                                         std::span<const float> volume, Range rows) const {
  if (plan.is_direct) return {};  // which makes no attempt to fit the data
  const auto all = size_t(geometry.views());
  std::vector<int> views;
  for (size_t view = 0; view < all; view += (all - 1) / kCheckedViews + 1)
    views.push_back(int(view));
  const auto predicted =
      Operator("Project", geometry.with_views(views), reconstructor.threads)(volume);
  Misfit misfit;
  std::vector<float> measured(cells_);
  for (int row = rows.start; row < rows.stop; ++row) {
    const float* expected = &predicted[size_t(row) * views.size() * cells_];
    for (const int view : views) {
      std::copy_n(&scan[(size_t(row) * all + size_t(view)) * cells_], cells_, measured.begin());
      linearise(measured);
      for (const double value : measured) {
        misfit.error += std::pow(value - *expected++, 2);
        misfit.signal += value * value;
      }
    }
  }
  return misfit;
}

ihqsp_scan::Misfit ihqsp_scan::solve_stack(Job& job, const Binding& binding,
                                           std::span<const float> scan,
                                           std::span<float> images) const {
  solve(job, binding, scan, images, 1);
  const size_t slices = plan.sizes.slices, rays = scan.size() / slices,
               pixels = images.size() / slices;
  const size_t step = (slices - 1) / kCheckedSlices + 1;
  Misfit total;
  for (size_t slice = step / 2; slice < slices; slice += step) {
    total += misfit_of(binding.geometry, scan.subspan(slice * rays, rays),
                       images.subspan(slice * pixels, pixels), {0, 1});
  }
  return total;
}

ihqsp_scan::Misfit ihqsp_scan::solve_cone(Job& job, Binding binding, std::span<const float> scan,
                                          std::span<float> volume) const {
  const Attributes whole = binding.geometry;
  const size_t row_values = binding.views.size() * cells_;
  const auto pixels = size_t(reconstructor.model.geometry.pixels());
  const Range extent = whole.is_circle() && !plan.is_direct
                           ? slices_with_matter(whole, plan.rows, scan)
                           : plan.slabs.front().slices;
  if (plan.slabs.size() > 1 && !plan.is_direct) {  // so that they join without a seam
    binding.survey = survey_of(scan, row_values, reconstructor.model.survey_rows());
  }
  std::ranges::fill(volume, 0.0f);  // where no ray meets it
  Misfit total;
  for (const Slab& slab : plan.slabs) {
    const Range slices = plan.is_direct ? slab.slices : slab.slices.within(extent);
    const Range given = slices.within(slab.wanted);
    if (!slab.rows.size() || !given.size()) continue;
    binding.geometry = whole.with_rows(slab.rows).with_slices(slices);
    const auto rows = scan.subspan(size_t(slab.rows.start - plan.rows.start) * row_values,
                                   size_t(slab.rows.size()) * row_values);
    std::vector<float> solved(size_t(slices.size()) * pixels);
    solve(job, binding, rows, solved,
          1 - double(plan.wanted.stop - slab.wanted.stop) / plan.wanted.size());
    std::copy_n(&solved[size_t(given.start - slices.start) * pixels], size_t(given.size()) * pixels,
                &volume[size_t(given.start - plan.wanted.start) * pixels]);
    const Range own =
        whole.is_circle() ? whole.rows_through(given, 0).within(slab.rows) : slab.rows;
    total += misfit_of(binding.geometry, rows, solved,
                       {own.start - slab.rows.start, own.stop - slab.rows.start});
  }
  return total;
}
