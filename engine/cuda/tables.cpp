#include "cuda/tables.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <mutex>
#include <numbers>
#include <vector>

#include "core/shared_by_geometry.hpp"
#include "cuda/memory.hpp"

namespace ihqsp::cuda {
namespace {

// Widens `range` to the lines on which the ray is within two pixels of the image: one to
// interpolate, one to spare.
void include_lines(const Ray& ray, int size, LineRange& range) {
  const double middle = (size - 1) / 2.0;
  const double slope = std::copysign(std::max(std::abs(ray.slope), 1e-9), ray.slope);
  const double centre = middle + (middle - ray.position) / slope;
  const double half = (middle + 2) / std::abs(slope);
  const int first = static_cast<int>(std::clamp<double>(std::ceil(centre - half), 0, size));
  const int end = static_cast<int>(std::clamp<double>(centre + half + 1, 0, size));
  if (first < end) range = {std::min(range.first, first), std::max(range.end, end)};
}

struct ProjectorTables : ProjectorPlan {
  explicit ProjectorTables(const Geometry& geometry) {
    const int cells = geometry.cells;
    const bool parallel = geometry.beam == Beam::parallel,
               curved = geometry.beam == Beam::fan_curved;
    const double inverse_distance = parallel ? 0 : geometry.pixel_mm / geometry.source_to_center_mm;
    const double cells_per_tangent = geometry.source_to_detector_mm / geometry.cell_mm;
    const double cells_per_pixel =
        parallel ? geometry.pixel_mm / geometry.cell_mm : cells_per_tangent * inverse_distance;
    std::vector<double> fan_cosines(cells);
    for (int cell = 0; cell < cells; ++cell) {
      fan_cosines[cell] = std::cos(geometry.fan_angle_rad(cell));
    }

    const double diagonal_mm = std::numbers::sqrt2 * geometry.pixel_mm;
    std::vector<PackedRay> packed;
    packed.reserve(geometry.rays());
    std::vector<LineRange> ranges;
    std::vector<View> views;
    near_depth = 0;
    for (int view = 0; view < geometry.views(); ++view) {
      // A ray touches the pixels within pixel_mm / step_mm of its line. Along a flat detector that
      // is 1 / cos(fan angle) wider, and along an arc no wider than that.
      double reach_pixels = 0;
      for (int cell = 0; cell < cells; ++cell) {
        const Ray ray = trace_ray(geometry, view, cell);
        packed.push_back({static_cast<float>(ray.position), static_cast<float>(ray.slope),
                          static_cast<float>(ray.step_mm / diagonal_mm), ray.transposed ? 1.f : 0});
        if (cell % kTileWidth == 0) ranges.push_back({geometry.image_size, 0});
        include_lines(ray, geometry.image_size, ranges.back());
        reach_pixels = std::max(reach_pixels, geometry.pixel_mm / ray.step_mm / fan_cosines[cell]);
      }
      const double angle = geometry.angles_rad[view];
      const double reach = kRoundingShare * reach_pixels * cells_per_pixel + kRoundingCells;
      const auto depth = static_cast<float>(2 * reach / kFixedTaps);
      near_depth = std::max(near_depth, depth);
      views.push_back({static_cast<float>(std::cos(angle)), static_cast<float>(std::sin(angle)),
                       static_cast<float>(reach), depth});
    }
    ray_buffer = DeviceBuffer(packed);
    line_buffer = DeviceBuffer(ranges);
    view_buffer = DeviceBuffer(views);
    step_mm = static_cast<float>(diagonal_mm);
    rays = ray_buffer.as<PackedRay>();
    lines = line_buffer.as<LineRange>();
    detector = {.views = geometry.views(),
                .cells = cells,
                .curved = curved,
                .origin = static_cast<float>(geometry.axis_cell()),
                .scale = static_cast<float>(curved ? cells_per_tangent : cells_per_pixel),
                .inverse_distance = static_cast<float>(inverse_distance),
                .view_table = view_buffer.as<View>()};
  }

  static constexpr double kRoundingShare = 1.005, kRoundingCells = 0.02;
  DeviceBuffer ray_buffer, line_buffer, view_buffer;
};

struct FilterTables : FbpPlan {
  FilterTables(const Geometry& geometry, const FbpTables& tables) {
    std::vector<View> views;
    for (int view = 0; view < geometry.views(); ++view) {
      views.push_back({tables.cosines[view], tables.sines[view], 0, 0});
    }
    view_buffer = DeviceBuffer(views);
    weight_buffer = DeviceBuffer(tables.weights);
    filter_buffer = DeviceBuffer(tables.filter);
    width = tables.width;
    weights = weight_buffer.as<float>();
    filter = filter_buffer.as<float>();
    detector = {.views = geometry.views(),
                .cells = geometry.cells,
                .curved = geometry.beam == Beam::fan_curved,
                .origin = tables.origin,
                .scale = tables.scale,
                .inverse_distance = tables.inverse_distance,
                .view_table = view_buffer.as<View>()};
  }

  DeviceBuffer view_buffer, weight_buffer, filter_buffer;
};

// They depend on the orbit's plane alone, so all the slabs of a scan can share them.
struct DepthTables {
  explicit DepthTables(const Geometry& plane) {
    const ConeGeometry cone{plane, {}};
    std::vector<PackedDepth> depths;
    depths.reserve(plane.rays());
    for (int view = 0; view < plane.views(); ++view) {
      for (int cell = 0; cell < plane.cells; ++cell) {
        const RayDepth depth = cone.depth_along(trace_ray(plane, view, cell), view);
        depths.push_back({static_cast<float>(depth.at_middle), static_cast<float>(depth.per_line)});
      }
    }
    buffer = DeviceBuffer(depths);
  }

  DeviceBuffer buffer;
};

struct AxisTables : ConeAxis {
  explicit AxisTables(const ConeGeometry& cone)
      : ConeAxis{.rows = cone.axial.rows,
                 .slices = cone.axial.slices,
                 .orbit_row = static_cast<float>(cone.axial.orbit_row()),
                 .orbit_slice = static_cast<float>(cone.axial.orbit_slice()),
                 .rows_per_slice = static_cast<float>(cone.rows_per_slice()),
                 .slices_per_row = static_cast<float>(1 / cone.rows_per_slice()),
                 .tilts_per_row = nullptr} {
    std::vector<float> tilts(cone.plane.cells);
    for (int cell = 0; cell < cone.plane.cells; ++cell) {
      tilts[cell] = static_cast<float>(cone.tilt_per_row(cell));
    }
    buffer = DeviceBuffer(tilts);
    tilts_per_row = buffer.as<float>();
  }

  DeviceBuffer buffer;
};

template <class Tables>
class TablesByDevice {
 public:
  explicit TablesByDevice(const Geometry& geometry) : geometry_(geometry) {}

  const Tables& on(int device) const {
    const std::scoped_lock lock(mutex_);
    return tables_.try_emplace(device, geometry_).first->second;
  }

 private:
  Geometry geometry_;
  mutable std::mutex mutex_;
  mutable std::map<int, Tables> tables_;
};

template <class Tables>
std::shared_ptr<const Tables> shared_on_device(const Geometry& geometry) {
  const auto tables = shared_by_geometry<TablesByDevice<Tables>>(geometry);
  return {tables, &tables->on(current_device())};
}

struct ConeTables : ConePlan {
  explicit ConeTables(const ConeGeometry& cone)
      : plane_tables(shared_on_device<ProjectorTables>(cone.plane)),
        depth_tables(shared_on_device<DepthTables>(cone.plane)),
        axis_tables(cone) {
    plane = *plane_tables;
    axis = axis_tables;
    slice_segments = cuda::slice_segments(axis.slices);
    row_segments = cuda::row_segments(axis.rows);
    depths = depth_tables->buffer.as<PackedDepth>();
    if (!cone.orbit.is_circle()) lift_buffer = DeviceBuffer(cone.lifts());
    lifts = lift_buffer.as<float>();
  }

  std::shared_ptr<const ProjectorTables> plane_tables;
  std::shared_ptr<const DepthTables> depth_tables;
  DeviceBuffer lift_buffer;
  AxisTables axis_tables;
};

struct FdkTables : FdkPlan {
  FdkTables(const ConeGeometry& cone, const FbpTables& tables)
      : plane_tables(cone.plane, tables), axis_tables(cone) {
    plane = plane_tables;
    axis = axis_tables;
  }

  FilterTables plane_tables;
  AxisTables axis_tables;
};

struct ViewTables : OrbitPlan {
  ViewTables(const ConeGeometry& cone, const OrbitTables& tables)
      : ray_buffer(tables.rays), matrix_buffer(tables.matrices) {
    views = cone.plane.views(), cells = cone.plane.cells;
    rows = cone.axial.rows, slices = cone.axial.slices;
    pixel_mm = static_cast<float>(cone.plane.pixel_mm), aspect = tables.aspect;
    rays = ray_buffer.as<ViewRays>(), matrices = matrix_buffer.as<ViewMatrix>();
  }

  DeviceBuffer ray_buffer, matrix_buffer;
};

struct SectorTables : OrbitFdkPlan {
  SectorTables(const ConeGeometry& cone, const OrbitFdkTables& tables)
      : view_tables(cone, tables),
        plane_tables(cone.plane, tables.plane),
        gain_buffer(tables.gains),
        entry_buffer(tables.entries) {
    orbit = view_tables, plane = plane_tables;
    gains = gain_buffer.as<ViewGain>(), entries = entry_buffer.as<SectorEntry>();
    entry_count = static_cast<int>(tables.entries.size());
  }

  ViewTables view_tables;
  FilterTables plane_tables;
  DeviceBuffer gain_buffer, entry_buffer;
};

}  // namespace

std::shared_ptr<const ProjectorPlan> projector_plan(const Geometry& geometry) {
  return shared_on_device<ProjectorTables>(geometry);
}

std::shared_ptr<const FbpPlan> fbp_plan(const Geometry& geometry, const FbpTables& tables) {
  return std::make_shared<const FilterTables>(geometry, tables);
}

std::shared_ptr<const ConePlan> cone_plan(const ConeGeometry& cone) {
  return std::make_shared<const ConeTables>(cone);
}

std::shared_ptr<const FdkPlan> fdk_plan(const ConeGeometry& cone, const FbpTables& tables) {
  return std::make_shared<const FdkTables>(cone, tables);
}

std::shared_ptr<const OrbitPlan> orbit_plan(const ConeGeometry& cone) {
  return std::make_shared<const ViewTables>(cone, OrbitTables(cone));
}

std::shared_ptr<const OrbitFdkPlan> orbit_fdk_plan(const ConeGeometry& cone, Window window) {
  return std::make_shared<const SectorTables>(cone, OrbitFdkTables(cone, window));
}

}  // namespace ihqsp::cuda
