// Finds what makes, and what reads, each value of one graph.
#pragma once

#include <unordered_map>
#include <unordered_set>

#include "core/require.hpp"
#include "ort/onnx_parts.hpp"

namespace ihqsp::ort {

// Calls visit(name) for each value that a node reads, in its loops and branches too.
template <typename Visit>
void for_each_input(const StoredNode& node, const Visit& visit, int depth = 0) {
  require(depth < 32, "the graph is nested too deeply");
  for (const std::string_view name : node.inputs) visit(name);
  for (const std::string_view attribute : node.message.all(kNodeAttribute)) {
    for (const auto bytes : Message(Message(attribute).bytes(kAttributeGraph)).all(kGraphNode)) {
      for_each_input(StoredNode(bytes), visit, depth + 1);
    }
  }
}

class GraphIndex {
 public:
  explicit GraphIndex(const Message& graph) {
    for (const std::string_view bytes : graph.all(kGraphNode)) nodes.emplace_back(bytes);
    for (const StoredNode& node : nodes) {
      for_each_input(node, [&](std::string_view name) { ++readers_[name]; });
      for (const std::string_view name : node.outputs) makers_.emplace(name, &node);
    }
    for (const std::string_view bytes : graph.all(kGraphOutput)) {
      ++readers_[outputs.emplace_back(Message(bytes).bytes(kValueName))];
    }
    for (const std::string_view bytes : graph.all(kGraphInitializer)) {
      const StoredTensor tensor(bytes);
      tensors_.emplace(tensor.name, tensor);
      if (tensor.type != kFloat32) of_other_types_.insert(tensor.name);
    }
    for (const StoredNode& node : nodes) {
      for (size_t index = 0; index < node.outputs.size(); ++index) {
        if (!gives_float32(node, index)) of_other_types_.insert(node.outputs[index]);
      }
    }
  }

  const StoredNode* maker(std::string_view name) const {
    const auto found = makers_.find(name);
    return found == makers_.end() ? nullptr : found->second;
  }

  // The maker, if it is ONNX's operator of this type with this many inputs.
  const StoredNode* maker(std::string_view name, std::string_view type, size_t inputs) const {
    const StoredNode* node = maker(name);
    return node && node->is(type) && node->inputs.size() == inputs ? node : nullptr;
  }

  bool is_read_once(std::string_view name) const {
    const auto found = readers_.find(name);
    return found != readers_.end() && found->second == 1;
  }

  bool is_float32(std::string_view name) const { return !of_other_types_.contains(name); }

  // Null unless it is an initializer of float32.
  const StoredTensor* tensor(std::string_view name) const {
    const auto found = tensors_.find(name);
    return found == tensors_.end() || found->second.values.empty() ? nullptr : &found->second;
  }

  std::vector<float> floats(std::string_view name) const {
    return tensor(name) ? tensor(name)->floats() : std::vector<float>{};
  }

  // Empty unless it is an initializer of int64.
  Integers integers(std::string_view name) const {
    const auto found = tensors_.find(name);
    return found == tensors_.end() ? Integers{} : found->second.integers;
  }

  std::vector<StoredNode> nodes;
  std::vector<std::string_view> outputs;

 private:
  // Stored graphs give no types. Most operators keep that of their first input.
  bool gives_float32(const StoredNode& node, size_t output) const {
    if (!node.domain.empty() || node.is("DequantizeLinear")) return true;
    if (node.inputs.empty()) return false;  // a constant, of any type
    if (node.is("Cast")) return node.integers("to", {}) == Integers{kFloat32};
    if (node.is("Where") || node.is("CastLike")) return is_float32(node.inputs.back());
    for (const char* type : {"ArgMax", "ArgMin", "NonZero", "QuantizeLinear", "Shape", "Size"}) {
      if (node.is(type)) return false;
    }
    const bool gives_indices = output && (node.is("MaxPool") || node.is("TopK"));
    return !gives_indices && is_float32(node.inputs[0]);
  }

  std::unordered_map<std::string_view, int> readers_;
  std::unordered_map<std::string_view, const StoredNode*> makers_;
  std::unordered_map<std::string_view, StoredTensor> tensors_;
  std::unordered_set<std::string_view> of_other_types_;
};

}  // namespace ihqsp::ort
