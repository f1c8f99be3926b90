#include "capi/bind.hpp"

#include <cmath>
#include <cstring>
#include <numeric>

#include "capi/failure.hpp"
#include "capi/kernels.hpp"
#include "core/onnx_fields.hpp"
#include "core/protobuf.hpp"

namespace ihqsp::capi {
namespace {

constexpr double kLargestEigenvalue = 8.4, kFilteredKnees = 4;
constexpr int kChunkPixels = 512 * 512, kMostChunkSlices = 16, kMostThinSlices = 8;
constexpr const char* kRunsTable = "fbp/runs_Gather.table";

template <class Values>
std::string_view bytes_of(const Values& values) {
  return {reinterpret_cast<const char*>(values.data()), values.size() * sizeof values[0]};
}

struct Constant {
  template <class Value>
  Constant(Shape lengths, const std::vector<Value>& values)
      : shape(std::move(lengths)), bytes(bytes_of(values)) {}

  std::string stored_in(const Message& tensor) const {
    std::string changed = tensor.without({kTensorShape, kTensorRawData});
    for (const int64_t length : shape) append_field(changed, kTensorShape, length);
    append_field(changed, kTensorRawData, bytes);
    return changed;
  }

  Shape shape;
  std::string bytes;
};
using Constants = std::map<std::string, Constant, std::less<>>;

double data_weight(const Attributes& plane, int threads) {
  const auto size = size_t(plane.integer("image_size"));
  const std::vector<float> level(size * size, 1 / plane.real("pixel_mm"));
  const std::vector<float> chords = Operator("Project", plane, threads)(level);
  const auto energy = [](const std::vector<float>& values) {
    return std::inner_product(values.begin(), values.end(), values.begin(), 0.0, std::plus(),
                              std::multiplies<double>());
  };
  if (!energy(chords)) throw Failure(IHQSP_BAD_ARGUMENT, "no ray meets the image; check the axis");
  return kLargestEigenvalue * energy(chords) /
         energy(Operator("Backproject", plane, threads)(chords));
}

void add_filter(Constants& constants, const Geometry& plane, double cells_per_pixel) {
  const int cells = plane.cells;
  const double knee = 2.0 * cells * plane.views() / (kPi * plane.image_size * cells_per_pixel);
  const int modes = int(std::min<double>(cells, std::ceil(kFilteredKnees * knee)));
  std::vector<float> cosines, frequencies;
  for (int mode = 0; mode < modes; ++mode) frequencies.push_back(float((mode + 0.5) / knee));
  for (int cell = 0; cell < cells; ++cell) {
    for (int mode = 0; mode < modes; ++mode) {
      const double length = std::sqrt(mode ? cells / 2.0 : cells);
      cosines.push_back(float(std::cos((cell + 0.5) * mode * kPi / cells) / length));
    }
  }
  constants.emplace("bound.cosines", Constant({cells, modes}, cosines));
  constants.emplace("bound.frequencies", Constant({modes}, frequencies));
}

void add_slices(Constants& constants, int slices, int size) {
  const int most = std::clamp(kChunkPixels / size / size, 1, kMostChunkSlices);
  const int chunks = (slices - 1) / most + 1, each = (slices - 1) / chunks + 1;
  Shape table;
  for (int chunk = 0; chunk < chunks; ++chunk) {
    for (const int neighbour : {0, -1, 1, -2, 2}) {
      for (int own = 0; own < each; ++own) {
        table.push_back(std::clamp(chunk * each + own + neighbour, 0, slices - 1));
      }
    }
  }
  constants.emplace("bound.chunks", Constant({chunks, 5, each}, table));
  constants.emplace("bound.slices", Constant({1}, Shape{slices}));
  constants.emplace("bound.wanted_start", Constant({1}, Shape{0}));
  constants.emplace("bound.wanted_stop", Constant({1}, Shape{slices}));
}

// A long scan's survey takes runs of views. For one that is lost, it takes the next.
Constant runs_of_kept(std::string_view stored, const std::vector<int>& kept) {
  Shape table(stored.size() / sizeof(int64_t));
  std::memcpy(table.data(), stored.data(), table.size() * sizeof(int64_t));
  for (int64_t& view : table) {
    view = std::min<int64_t>(std::ranges::lower_bound(kept, view) - kept.begin(), kept.size() - 1);
  }
  return {{std::ssize(table)}, table};
}

Constants constants_for(const Model& model, const Binding& binding, const Attributes& in_plane,
                        int threads) {
  const Node whole = binding.geometry.checked();
  const Geometry plane = *in_plane.checked().geometry;
  const double size = plane.image_size;
  const double weight =
      data_weight(in_plane, threads) / (whole.axial ? whole.cone().rows_per_slice() : 1);
  const double magnification =
      plane.beam == Beam::parallel ? 1 : plane.source_to_detector_mm / plane.source_to_center_mm;
  const double cells_per_pixel = plane.pixel_mm * magnification / plane.cell_mm;
  Constants constants;
  for (const auto& [name, value] : std::initializer_list<std::pair<const char*, double>>{
           {"bound.data_weight", weight},
           {"bound.noise_gain", std::sqrt(weight * size / 512)},
           {"bound.log_views_per_pixel", std::log(plane.views() / size)},
           {"bound.log_gap_ratio", log_gap_ratio(plane)},
           {"bound.cells_per_pixel", cells_per_pixel},
           {"bound.strength", binding.strength},
           {"bound.detail", binding.detail}}) {
    constants.emplace(name, Constant({1, 1, 1, 1}, std::vector{float(value)}));
  }
  if (model.constants.contains("bound.cosines")) add_filter(constants, plane, cells_per_pixel);
  if (whole.axial) add_slices(constants, whole.axial->slices, plane.image_size);
  if (const auto runs = model.constants.find(kRunsTable); runs != model.constants.end()) {
    constants.emplace(kRunsTable, runs_of_kept(runs->second, binding.views));
  }
  return constants;
}

// Each entry of the repeated field `number` becomes what `change` makes of it, or goes if that
// is empty.
template <class Change>
std::string with_each(std::string_view bytes, uint64_t number, Change change) {
  const Message message(bytes);
  std::string changed = message.without({number});
  for (const std::string_view entry : message.all(number)) {
    if (const std::string made = change(entry); !made.empty()) append_field(changed, number, made);
  }
  return changed;
}

std::string with_geometry(std::string_view bytes, const Attributes& geometry) {
  const Message attribute(bytes);
  const auto found = geometry.values.find(attribute.bytes(kAttributeName));
  if (found == geometry.values.end()) return std::string(bytes);
  std::string changed = attribute.without({kAttributeInt, kAttributeFloat, kAttributeFloats});
  if (const int64_t type = attribute.integer(kAttributeType); type == kIntType) {
    append_field(changed, kAttributeInt, int64_t(found->second.at(0)));
  } else if (type == kFloatsType) {
    append_field(changed, kAttributeFloats, bytes_of(found->second));
  } else {
    append_varint(changed, kAttributeFloat << 3 | kFixed32);
    changed += bytes_of(found->second);
  }
  return changed;
}

// The first axes get these lengths. One of 0 stays as it is.
std::string with_lengths(std::string_view value_info, const Shape& lengths) {
  size_t axis = 0;
  return with_each(value_info, kValueType, [&](std::string_view type) {
    return with_each(type, kTypeTensor, [&](std::string_view tensor) {
      return with_each(tensor, kTypeShape, [&](std::string_view shape) {
        return with_each(shape, kShapeAxis, [&](std::string_view stored) {
          const int64_t length = axis < lengths.size() ? lengths[axis++] : 0;
          std::string changed(length ? "" : stored);
          if (length) append_field(changed, kAxisLength, length);
          return changed;
        });
      });
    });
  });
}

// The survey's last node gives way to an initializer. A Concat adds that each ray was measured.
void fix_survey(std::string& graph, const Binding& binding) {
  const int64_t views = binding.geometry.views(),
                cells = binding.geometry.integer("detector_cells");
  std::string last;
  for (const std::string_view node : Message(graph).all(kGraphNode)) {
    if (Message(node).bytes(kNodeName).starts_with("survey/")) last = node;
  }
  const int64_t channels = 1 + (Message(last).bytes(kNodeType) == "Concat");
  std::vector<float> rows;
  for (auto row = binding.survey.begin(); row < binding.survey.end(); row += views * cells) {
    rows.insert(rows.end(), row, row + views * cells);
    rows.insert(rows.end(), size_t((channels - 1) * views * cells), 1.0f);
  }
  std::string tensor;
  append_field(tensor, kTensorName, Message(last).bytes(kNodeOutput));
  append_field(tensor, kTensorType, kFloat32);
  const Constant survey({std::ssize(binding.survey) / views / cells, channels, views, cells}, rows);
  graph =
      with_each(graph, kGraphNode, [&](auto one) { return std::string(one == last ? "" : one); });
  append_field(graph, kGraphInitializer, survey.stored_in(Message(tensor)));
}

std::string bound_graph(std::string_view bytes, const Binding& binding, const Attributes& plane,
                        const Constants& constants) {
  const Attributes& whole = binding.geometry;
  const int64_t rows = whole.is_cone() ? whole.integer("detector_rows") : 0;
  const int64_t slices = whole.is_cone() ? whole.integer("image_slices") : 0;
  std::map<std::string_view, Shape> lengths;  // of what our nodes return
  std::string graph = with_each(bytes, kGraphNode, [&](std::string_view stored) {
    const Message node(stored);
    if (node.bytes(kNodeDomain) != kOpDomain) return std::string(stored);
    const OpSpec& spec = find_op(node.bytes(kNodeType));
    const bool projects = spec.output == Tensor::projections || spec.output == Tensor::sinogram;
    // A cone beam's Fbp takes as many rows as its survey has, whatever the scan has.
    if (spec.op != Op::fbp) {
      lengths[node.bytes(kNodeOutput)] = projects ? Shape{rows, 1, whole.views()} : Shape{slices};
    }
    return with_each(stored, kNodeAttribute, [&](std::string_view attribute) {
      return with_geometry(attribute, spec.op == Op::fbp ? plane : whole);
    });
  });
  graph = with_each(graph, kGraphValueInfo, [&](std::string_view value) {
    return with_lengths(value, lengths[Message(value).bytes(kValueName)]);
  });
  graph = with_each(graph, kGraphInput,
                    [&](auto one) { return with_lengths(one, {rows, whole.views()}); });
  graph = with_each(graph, kGraphOutput, [&](auto one) { return with_lengths(one, {slices}); });
  graph = with_each(graph, kGraphInitializer, [&](std::string_view stored) {
    const Message tensor(stored);
    const auto found = constants.find(tensor.bytes(kTensorName));
    return found == constants.end() ? std::string(stored) : found->second.stored_in(tensor);
  });
  if (!binding.survey.empty()) fix_survey(graph, binding);
  return graph;
}

}  // namespace

Binding::Binding(const Model& model)
    : geometry(model.attributes),
      views(size_t(model.geometry.views())),
      strength(model.number("bound.strength", 1)),
      detail(model.number("bound.detail", 0)) {
  std::iota(views.begin(), views.end(), 0);
}

Model bind(const Model& model, const Binding& binding, int threads) {
  Attributes plane = binding.geometry.in_plane();
  if (model.constants.contains(kRunsTable)) plane.values["angles_deg"] = model.plane_angles_deg;
  const Constants constants = constants_for(model, binding, plane, threads);
  return describe_model(with_each(model.bytes, kModelGraph, [&](std::string_view graph) {
    return bound_graph(graph, binding, plane, constants);
  }));
}

Model thin_cone(const Model& model, int threads) {
  const int slices = std::min(model.axial.slices, kMostThinSlices);
  const double rows = slices * ConeGeometry{model.geometry, model.axial}.rows_per_slice();
  Binding thin(model);
  thin.geometry.set("image_slices", slices);
  thin.geometry.set("detector_rows", std::min<double>(model.axial.rows, std::ceil(rows)));
  thin.geometry.set("center_offset_slices", 0);
  thin.geometry.set("center_offset_rows", 0);
  return bind(model, thin, threads);
}

}  // namespace ihqsp::capi
