// The parts of an ONNX graph that fusion reads and writes. They point into the model's bytes.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "core/onnx_fields.hpp"
#include "core/protobuf.hpp"

namespace ihqsp::ort {

using Integers = std::vector<int64_t>;

struct StoredNode {
  explicit StoredNode(std::string_view node_bytes);

  // Of ONNX's own operators.
  bool is(std::string_view op_type) const { return domain.empty() && type == op_type; }
  // A missing attribute is an empty message.
  Message attribute(std::string_view attribute_name) const;
  Integers integers(std::string_view attribute_name, Integers fallback) const;
  std::string_view text(std::string_view attribute_name) const;

  std::string_view bytes;
  Message message;
  std::string_view name, type, domain;
  std::vector<std::string_view> inputs, outputs;
};

// An initializer. `values` is empty unless it holds float32 as raw data, and `integers` int64.
struct StoredTensor {
  explicit StoredTensor(std::string_view bytes);
  std::vector<float> floats() const;

  std::string_view name, values;
  int64_t type;
  Integers shape, integers;
};

// A new node of one of ONNX's own operators.
std::string unary_node(std::string_view type, std::string_view name, std::string_view input,
                       std::string_view output);

// A new Cast node, to this TensorProto.DataType.
std::string cast_node(std::string_view name, std::string_view input, std::string_view output,
                      int64_t type);

// A new node of ihqsp's domain.
class NodeWriter {
 public:
  NodeWriter(std::string_view type, std::string_view name, std::string_view output);

  void add_input(std::string_view name);
  void add_integers(std::string_view name, const Integers& values);
  // As the bytes of a text, which each parser copies at once and not number by number.
  void add_floats(std::string_view name, const std::vector<float>& values);
  const std::string& bytes() const { return bytes_; }

 private:
  std::string bytes_;
};

}  // namespace ihqsp::ort
