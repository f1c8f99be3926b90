#include "core/ops.hpp"

#include <algorithm>
#include <array>
#include <stdexcept>
#include <string>
#include <utility>

#include "core/require.hpp"

namespace ihqsp {
namespace {

constexpr int kMaxCgIterations = 10000;

std::vector<AttributeSpec> geometry_and(std::vector<AttributeSpec> attributes) {
  using enum AttributeType;
  for (const char* name : {"beam", "detector_cells", "image_size"}) {
    attributes.push_back({name, integer});
  }
  for (const char* name : {"source_to_center_mm", "source_to_detector_mm", "cell_mm", "pixel_mm",
                           "center_offset_cells"}) {
    attributes.push_back({name, real});
  }
  attributes.push_back({"angles_deg", reals});
  return attributes;
}

std::vector<AttributeSpec> cone_and(std::vector<AttributeSpec> attributes) {
  using enum AttributeType;
  for (const char* name : {"detector_rows", "image_slices"}) attributes.push_back({name, integer});
  for (const char* name : {"row_mm", "center_offset_rows", "slice_mm", "center_offset_slices"}) {
    attributes.push_back({name, real});
  }
  return geometry_and(std::move(attributes));
}

int read_integer(const AttributeSource& source, const char* name, int least, int most) {
  const int64_t value = source.integer(name);
  if (value < least || value > most) {
    throw std::invalid_argument(std::string(name) + " must be from " + std::to_string(least) +
                                " to " + std::to_string(most) + ", got " + std::to_string(value));
  }
  return static_cast<int>(value);
}

Geometry read_geometry(const AttributeSource& source) {
  Geometry geometry;
  geometry.beam = static_cast<Beam>(read_integer(source, "beam", 0, 2));
  geometry.cells = read_integer(source, "detector_cells", 1, kMaxCells);
  geometry.image_size = read_integer(source, "image_size", 1, kMaxImageSize);
  geometry.source_to_center_mm = source.real("source_to_center_mm");
  geometry.source_to_detector_mm = source.real("source_to_detector_mm");
  geometry.cell_mm = source.real("cell_mm");
  geometry.pixel_mm = source.real("pixel_mm");
  geometry.center_offset_cells = source.real("center_offset_cells");
  for (const float angle_deg : source.reals("angles_deg")) {
    geometry.angles_rad.push_back(angle_deg * kPi / 180);
  }
  geometry.validate();
  return geometry;
}

Axial read_axial(const AttributeSource& source) {
  return {.rows = read_integer(source, "detector_rows", 1, kMaxRows),
          .slices = read_integer(source, "image_slices", 1, kMaxConeSlices),
          .row_mm = source.real("row_mm"),
          .slice_mm = source.real("slice_mm"),
          .center_offset_rows = source.real("center_offset_rows"),
          .center_offset_slices = source.real("center_offset_slices")};
}

std::string describe(const Shape& shape) {
  std::string text;
  for (const int64_t length : shape) text += (text.empty() ? "" : ", ") + std::to_string(length);
  return "[" + text + "]";
}

std::vector<OpSpec> all_specs() {
  using enum Tensor;
  using enum AttributeType;
  std::vector<OpSpec> specs = {
      {Op::project, "Project", {image}, sinogram, geometry_and({})},
      {Op::backproject, "Backproject", {sinogram}, image, geometry_and({})},
      {Op::fbp, "Fbp", {sinogram}, image, geometry_and({{"window", integer}})},
      {Op::framelet, "Framelet", {image}, bands, {}},
      {Op::framelet_adjoint, "FrameletAdjoint", {bands}, image, {}},
      {Op::lp_prox, "LpProx", {bands, scalar}, bands, {{"p", real}}},
      {Op::framelet_prox, "FrameletProx", {image, scalar}, image, {{"p", real}}},
      {Op::cg_solve,
       "CgSolve",
       {image, sinogram, sinogram, image, scalar},
       image,
       geometry_and({{"iterations", integer}})},
  };
  const auto add_cone = [&](std::array<const char*, 4> names, std::vector<AttributeSpec> orbit) {
    const auto with = [&](std::vector<AttributeSpec> own) {
      own.insert(own.end(), orbit.begin(), orbit.end());
      return cone_and(std::move(own));
    };
    specs.push_back({Op::cone_project, names[0], {volume}, projections, with({})});
    specs.push_back({Op::cone_backproject, names[1], {projections}, volume, with({})});
    specs.push_back({Op::fdk, names[2], {projections}, volume, with({{"window", integer}})});
    specs.push_back({Op::cone_cg_solve,
                     names[3],
                     {volume, projections, projections, volume, volume_scalar},
                     volume,
                     with({{"iterations", integer}})});
  };
  add_cone({"ConeProject", "ConeBackproject", "Fdk", "ConeCgSolve"}, {});
  add_cone({"HelixProject", "HelixBackproject", "HelixFdk", "HelixCgSolve"},
           {{"heights_mm", reals}});
  add_cone({"OrbitProject", "OrbitBackproject", "OrbitFdk", "OrbitCgSolve"},
           {{"view_vectors", reals}, {"orbit_axis", reals}});
  return specs;
}

}  // namespace

const std::vector<OpSpec>& op_specs() {
  static const std::vector<OpSpec> specs = all_specs();
  return specs;
}

const OpSpec& find_op(std::string_view name) {
  for (const OpSpec& spec : op_specs()) {
    if (name == spec.name) return spec;
  }
  throw std::invalid_argument("there is no operator named " + std::string(name));
}

Node::Node(const OpSpec& op_spec, const AttributeSource& source) : spec(&op_spec) {
  const auto has = [&](std::string_view name) {
    return std::ranges::any_of(spec->attributes, [&](const auto& a) { return name == a.name; });
  };
  if (has("beam")) geometry = read_geometry(source);
  if (has("detector_rows")) {
    axial = read_axial(source);
    if (has("heights_mm")) orbit.heights_mm = source.reals("heights_mm");
    if (has("view_vectors")) orbit = {{}, source.reals("view_vectors"), source.reals("orbit_axis")};
    require(!orbit.is_circle() || !(has("heights_mm") || has("view_vectors")),
            "the orbit has no views");
    cone().validate();
  }
  if (has("window")) window = static_cast<Window>(read_integer(source, "window", 0, 1));
  if (has("iterations")) iterations = read_integer(source, "iterations", 1, kMaxCgIterations);
  if (has("p")) p = source.real("p");
  if (!(p > 0 && p <= 1)) throw std::invalid_argument("p must be above 0 and at most 1");
}

Shape Node::shape_of(Tensor tensor, Extent extent) const {
  if (tensor == Tensor::volume_scalar) return {1, 1, 1, 1};
  if (tensor == Tensor::volume) return {axial->slices, 1, extent.image_size, extent.image_size};
  if (tensor == Tensor::projections) return {axial->rows, 1, geometry->views(), geometry->cells};
  if (tensor == Tensor::scalar) return {extent.batch, 1, 1, 1};
  if (tensor == Tensor::sinogram) return {extent.batch, 1, geometry->views(), geometry->cells};
  return {extent.batch, tensor == Tensor::bands ? 8 : 1, extent.image_size, extent.image_size};
}

Extent Node::check(std::span<const Shape> inputs) const {
  const std::string name = spec->name;
  if (inputs.size() != spec->inputs.size()) {
    throw std::invalid_argument(name + " takes " + std::to_string(spec->inputs.size()) +
                                " inputs, got " + std::to_string(inputs.size()));
  }
  const Shape& first = inputs[0];
  if (first.size() != 4 || first[0] < 0 || first[3] < 1 ||
      (!geometry && first[3] > kMaxImageSize)) {
    throw std::invalid_argument(name + " cannot take an input of shape " + describe(first));
  }
  const Extent extent{first[0], geometry ? geometry->image_size : static_cast<int>(first[3])};
  for (size_t index = 0; index < inputs.size(); ++index) {
    const Shape expected = shape_of(spec->inputs[index], extent);
    if (inputs[index] != expected) {
      throw std::invalid_argument(name + " expects input " + std::to_string(index) + " of shape " +
                                  describe(expected) + ", got " + describe(inputs[index]));
    }
  }
  return extent;
}

}  // namespace ihqsp
