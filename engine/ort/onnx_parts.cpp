#include "ort/onnx_parts.hpp"

#include <algorithm>

#include "core/ops.hpp"

namespace ihqsp::ort {

StoredNode::StoredNode(std::string_view node_bytes)
    : bytes(node_bytes),
      message(bytes),
      name(message.bytes(kNodeName)),
      type(message.bytes(kNodeType)),
      domain(message.bytes(kNodeDomain)),
      inputs(message.all(kNodeInput)),
      outputs(message.all(kNodeOutput)) {}

Message StoredNode::attribute(std::string_view attribute_name) const {
  for (const std::string_view stored : message.all(kNodeAttribute)) {
    if (Message found(stored); found.bytes(kAttributeName) == attribute_name) return found;
  }
  return Message({});
}

Integers StoredNode::integers(std::string_view attribute_name, Integers fallback) const {
  const Message found = attribute(attribute_name);
  for (const int field : {kAttributeInt, kAttributeInts}) {
    if (Integers values = found.integers(field); !values.empty()) return values;
  }
  return fallback;
}

std::string_view StoredNode::text(std::string_view attribute_name) const {
  return attribute(attribute_name).bytes(kAttributeText);
}

StoredTensor::StoredTensor(std::string_view bytes) {
  const Message tensor(bytes);
  name = tensor.bytes(kTensorName);
  shape = tensor.integers(kTensorShape);
  type = tensor.integer(kTensorType);
  if (type == kFloat32) values = tensor.bytes(kTensorRawData);
  if (type == kInt64) {
    const std::string_view raw = tensor.bytes(kTensorRawData);
    integers.resize(raw.size() / sizeof(int64_t));
    raw.copy(reinterpret_cast<char*>(integers.data()), integers.size() * sizeof(int64_t));
  }
}

std::vector<float> StoredTensor::floats() const {
  std::vector<float> floats(values.size() / sizeof(float));
  std::copy_n(values.data(), floats.size() * sizeof(float), reinterpret_cast<char*>(floats.data()));
  return floats;
}

std::string unary_node(std::string_view type, std::string_view name, std::string_view input,
                       std::string_view output) {
  std::string node;
  append_field(node, kNodeType, type);
  append_field(node, kNodeName, name);
  append_field(node, kNodeInput, input);
  append_field(node, kNodeOutput, output);
  return node;
}

std::string cast_node(std::string_view name, std::string_view input, std::string_view output,
                      int64_t type) {
  std::string node = unary_node("Cast", name, input, output), attribute;
  append_field(attribute, kAttributeName, "to");
  append_field(attribute, kAttributeType, kIntType);
  append_field(attribute, kAttributeInt, type);
  append_field(node, kNodeAttribute, attribute);
  return node;
}

NodeWriter::NodeWriter(std::string_view type, std::string_view name, std::string_view output) {
  append_field(bytes_, kNodeType, type);
  append_field(bytes_, kNodeDomain, kOpDomain);
  append_field(bytes_, kNodeName, name);
  append_field(bytes_, kNodeOutput, output);
}

void NodeWriter::add_input(std::string_view name) { append_field(bytes_, kNodeInput, name); }

void NodeWriter::add_integers(std::string_view name, const Integers& values) {
  std::string attribute;
  append_field(attribute, kAttributeName, name);
  append_field(attribute, kAttributeType, kIntsType);
  for (const int64_t value : values) append_field(attribute, kAttributeInts, value);
  append_field(bytes_, kNodeAttribute, attribute);
}

void NodeWriter::add_floats(std::string_view name, const std::vector<float>& values) {
  std::string attribute;
  append_field(attribute, kAttributeName, name);
  append_field(attribute, kAttributeType, kTextType);
  append_field(attribute, kAttributeText,
               {reinterpret_cast<const char*>(values.data()), values.size() * sizeof(float)});
  append_field(bytes_, kNodeAttribute, attribute);
}

}  // namespace ihqsp::ort
