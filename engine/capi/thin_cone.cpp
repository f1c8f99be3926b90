// It changes what `bind` in engine/graph.py derives from the numbers of rows and slices.
#include "capi/thin_cone.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <map>
#include <span>

#include "core/onnx_fields.hpp"
#include "core/ops.hpp"
#include "core/protobuf.hpp"

namespace ihqsp::capi {
namespace {

constexpr int kMostSlices = 8;

template <class Value>
std::string with_field(const Message& message, uint64_t number, const Value& value) {
  std::string changed = message.without({number});
  append_field(changed, number, value);
  return changed;
}

// Each entry of the repeated field `number` becomes what `change` makes of it.
template <class Change>
std::string with_each(std::string_view bytes, uint64_t number, Change change) {
  const Message message(bytes);
  std::string changed = message.without({number});
  for (const std::string_view entry : message.all(number)) {
    append_field(changed, number, change(entry));
  }
  return changed;
}

std::string thin_attribute(std::string_view bytes, const Axial& thin) {
  const Message attribute(bytes);
  const std::string_view name = attribute.bytes(kAttributeName);
  if (name == "detector_rows") return with_field(attribute, kAttributeInt, thin.rows);
  if (name == "image_slices") return with_field(attribute, kAttributeInt, thin.slices);
  if (name != "center_offset_rows" && name != "center_offset_slices") return std::string(bytes);
  std::string centred = attribute.without({kAttributeFloat});
  append_varint(centred, kAttributeFloat << 3 | kFixed32);
  return centred.append(sizeof(float), '\0');
}

std::string with_values(const Message& tensor, std::span<const int64_t> shape,
                        std::span<const int64_t> values) {
  std::string changed = tensor.without({kTensorShape, kTensorRawData});
  for (const int64_t length : shape) append_field(changed, kTensorShape, length);
  append_field(changed, kTensorRawData,
               {reinterpret_cast<const char*>(values.data()), values.size_bytes()});
  return changed;
}

// The first chunks of the table. Past the volume, its end slices repeat.
std::string thin_chunks(const Message& tensor, int64_t slices) {
  std::vector<int64_t> shape = tensor.integers(kTensorShape);
  shape.at(0) = (slices - 1) / std::max<int64_t>(shape.at(2), 1) + 1;
  const std::string_view stored = tensor.bytes(kTensorRawData);
  std::vector<int64_t> indices(
      std::min(size_t(shape[0] * shape[1] * shape[2]), stored.size() / sizeof(int64_t)));
  std::memcpy(indices.data(), stored.data(), indices.size() * sizeof(int64_t));
  for (int64_t& index : indices) index = std::min(index, slices - 1);
  return with_values(tensor, shape, indices);
}

std::string thin_initializer(std::string_view bytes, int64_t slices) {
  const Message tensor(bytes);
  const std::string_view name = tensor.bytes(kTensorName);
  const auto single = [&](int64_t value) {
    return with_values(tensor, tensor.integers(kTensorShape), {&value, 1});
  };
  if (name == "bound.chunks") return thin_chunks(tensor, slices);
  if (name == "bound.slices" || name == "bound.wanted_stop") return single(slices);
  return name == "bound.wanted_start" ? single(0) : std::string(bytes);
}

std::string with_first_axis(std::string_view value_info, int64_t length) {
  int axis = 0;
  return with_each(value_info, kValueType, [&](std::string_view type) {
    return with_each(type, kTypeTensor, [&](std::string_view tensor) {
      return with_each(tensor, kTypeShape, [&](std::string_view shape) {
        return with_each(shape, kShapeAxis, [&](std::string_view stored) {
          return axis++ ? std::string(stored) : with_field(Message(stored), kAxisLength, length);
        });
      });
    });
  });
}

std::string thin_graph(std::string_view bytes, const Axial& thin) {
  std::map<std::string_view, int> lengths;  // of the first axis of what our nodes return
  std::string graph = with_each(bytes, kGraphNode, [&](std::string_view stored) {
    const Message node(stored);
    // The Fbp takes as many rows as the survey has shares, whatever the scan has.
    if (node.bytes(kNodeDomain) != kOpDomain || node.bytes(kNodeType) == "Fbp") {
      return std::string(stored);
    }
    const bool projects = find_op(node.bytes(kNodeType)).output == Tensor::projections;
    lengths[node.bytes(kNodeOutput)] = projects ? thin.rows : thin.slices;
    return with_each(stored, kNodeAttribute, [&](auto one) { return thin_attribute(one, thin); });
  });
  graph = with_each(graph, kGraphValueInfo, [&](std::string_view value) {
    const auto found = lengths.find(Message(value).bytes(kValueName));
    return found == lengths.end() ? std::string(value) : with_first_axis(value, found->second);
  });
  graph = with_each(graph, kGraphInput, [&](auto one) { return with_first_axis(one, thin.rows); });
  graph =
      with_each(graph, kGraphOutput, [&](auto one) { return with_first_axis(one, thin.slices); });
  return with_each(graph, kGraphInitializer,
                   [&](auto one) { return thin_initializer(one, thin.slices); });
}

}  // namespace

Model thin_cone(const Model& model) {
  const Axial& whole = model.axial;
  const int slices = std::min(whole.slices, kMostSlices);
  const double rows = slices * ConeGeometry{model.geometry, whole}.rows_per_slice();
  Model thin = model;
  thin.axial = {std::min(whole.rows, int(std::ceil(rows))), slices, whole.row_mm, whole.slice_mm};
  thin.cone_shapes = {size_t(thin.axial.rows), size_t(slices), whole.slice_mm};
  thin.bytes = with_each(model.bytes, kModelGraph,
                         [&](std::string_view graph) { return thin_graph(graph, thin.axial); });
  return thin;
}

}  // namespace ihqsp::capi
