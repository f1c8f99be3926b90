#include "capi/model.hpp"

#include <array>
#include <charconv>
#include <cstdio>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <map>
#include <set>

#include "capi/failure.hpp"
#include "core/onnx_fields.hpp"
#include "core/ops.hpp"
#include "core/protobuf.hpp"

namespace ihqsp::capi {
namespace {

constexpr uint64_t kFormatVersion = 5;
constexpr uintmax_t kLargestModelBytes = 0x7FFFFFFF;  // the limit of Protocol Buffers

[[noreturn]] void refuse(const std::string& path, const std::string& cause) {
  throw Failure(IHQSP_BAD_MODEL, path + " " + cause +
                                     "; give a model written by `ihqsp bundle` or "
                                     "`python -m export.build`");
}

std::string read_file(const std::string& path) {
  std::error_code error;
  const uintmax_t size = std::filesystem::file_size(path, error);
  if (error) refuse(path, "cannot be read (" + error.message() + ")");
  if (size > kLargestModelBytes) refuse(path, "is too large to be a model");
  std::string bytes(size, '\0');
  if (!std::ifstream(path, std::ios::binary).read(bytes.data(), std::streamsize(size))) {
    refuse(path, "cannot be read");
  }
  return bytes;
}

// The CRC-32 of zlib, in 8 hexadecimal digits.
std::string checksum(std::string_view bytes) {
  static constexpr auto kTable = [] {
    std::array<uint32_t, 256> table{};
    for (uint32_t byte = 0; byte < table.size(); ++byte) {
      uint32_t value = byte;
      for (int bit = 0; bit < 8; ++bit) value = (value >> 1) ^ (value & 1 ? 0xEDB88320 : 0);
      table[byte] = value;
    }
    return table;
  }();
  uint32_t state = ~uint32_t{0};
  for (const char byte : bytes) state = kTable[(state ^ uint8_t(byte)) & 0xFF] ^ (state >> 8);
  char digits[9];
  std::snprintf(digits, sizeof digits, "%08x", ~state);
  return digits;
}

void check_version(const std::string& path, std::string_view text) {
  uint64_t version = 0;
  const char* const last = text.data() + text.size();
  if (const auto [end, error] = std::from_chars(text.data(), last, version);
      error != std::errc() || end != last) {
    refuse(path, "is truncated, or is not an ihqsp model");
  }
  if (version > kFormatVersion) {
    throw Failure(IHQSP_BAD_MODEL, path + " has model format " + std::to_string(version) +
                                       ", and this library reads up to " +
                                       std::to_string(kFormatVersion) + "; upgrade ihqsp");
  }
}

class StoredAttributes final : public AttributeSource {
 public:
  explicit StoredAttributes(const Message& node) : node_(node) {}

  int64_t integer(const char* name) const override { return find(name).integer(kAttributeInt); }
  float real(const char* name) const override { return floats(name, kAttributeFloat).at(0); }
  std::vector<float> reals(const char* name) const override {
    return floats(name, kAttributeFloats);
  }

 private:
  Message find(const char* name) const {
    for (const std::string_view bytes : node_.all(kNodeAttribute)) {
      if (Message attribute(bytes); attribute.bytes(kAttributeName) == name) return attribute;
    }
    throw std::invalid_argument(std::string("the attribute ") + name + " is missing");
  }

  std::vector<float> floats(const char* name, int field) const {
    std::vector<float> values;
    for (const std::string_view bytes : find(name).all(field)) {
      for (size_t at = 0; at + sizeof(float) <= bytes.size(); at += sizeof(float)) {
        std::memcpy(&values.emplace_back(), bytes.data() + at, sizeof(float));
      }
    }
    return values;
  }

  const Message& node_;
};

// The graph, and the body of each loop in it.
std::vector<Message> with_bodies(const Message& graph) {
  std::vector<Message> graphs{graph};
  for (const std::string_view node : graph.all(kGraphNode)) {
    for (const std::string_view attribute : Message(node).all(kNodeAttribute)) {
      for (const std::string_view body : Message(attribute).all(kAttributeGraph)) {
        graphs.emplace_back(body);
      }
    }
  }
  return graphs;
}

std::vector<Message> all_in(std::span<const Message> graphs, int field) {
  std::vector<Message> parts;
  for (const Message& graph : graphs) {
    for (const std::string_view bytes : graph.all(field)) parts.emplace_back(bytes);
  }
  return parts;
}

// That of the node which makes the first image. A cone beam's graph has an Fbp too, for a few rows.
Attributes find_geometry(std::span<const Message> nodes, std::initializer_list<const char*> types) {
  for (const char* type : types) {
    for (const Message& node : nodes) {
      if (node.bytes(kNodeDomain) != kOpDomain || node.bytes(kNodeType) != type) continue;
      const StoredAttributes stored(node);
      Attributes geometry;
      for (const auto& [name, kind] : find_op(type).attributes) {
        if (kind == AttributeType::integer) geometry.set(name, double(stored.integer(name)));
        if (kind == AttributeType::real) geometry.set(name, stored.real(name));
        if (kind == AttributeType::reals) geometry.values[name] = stored.reals(name);
      }
      geometry.values.erase("window");
      return geometry;
    }
  }
  throw std::invalid_argument("no node holds a scanner's geometry");
}

// As `slices_traced` in engine/stopping.py.
int count_passes(std::span<const Message> nodes, bool is_cone) {
  int passes = 0;
  for (const Message& node : nodes) {
    if (node.bytes(kNodeDomain) != kOpDomain) continue;
    const OpSpec& spec = find_op(node.bytes(kNodeType));
    if (spec.op == Op::cg_solve || spec.op == Op::cone_cg_solve) {
      passes += 2 * Node(spec, StoredAttributes(node)).iterations;
    }
    passes += spec.attributes.size() > 1 && !(is_cone && spec.op == Op::fbp);
  }
  return passes;
}

// The nodes may solve on more slices than the graph returns.
ihqsp_cone_shapes find_cone_shapes(const Message& graph, const Axial& axial) {
  Message part = graph;
  for (const int field : {kGraphOutput, kValueType, kTypeTensor, kTypeShape, kShapeAxis}) {
    part = Message(part.all(field).at(0));
  }
  const int64_t slices = part.integer(kAxisLength);
  if (slices < 1 || slices > axial.slices) throw std::invalid_argument("a wrong number of slices");
  return {size_t(axial.rows), size_t(slices), axial.slice_mm};
}

// From the nodes, which the checksum covers, as in engine/backends/gpu_graph.py.
Precision find_precision(std::span<const Message> nodes) {
  Precision precision = Precision::fp32;
  for (const Message& node : nodes) {
    if (node.bytes(kNodeType) == "QuantizeLinear") return Precision::int8;
    if (node.bytes(kNodeType) == "Cast" && StoredAttributes(node).integer("to") == kFloat16) {
      precision = Precision::fp16;
    }
  }
  return precision;
}

// As in engine/backends/cuda_session.py.
bool convolves_only_in_fp16(std::span<const Message> nodes, std::span<const Message> tensors) {
  std::set<std::string_view> halves;
  for (const Message& tensor : tensors) {
    if (tensor.integer(kTensorType) == kFloat16) halves.insert(tensor.bytes(kTensorName));
  }
  bool convolves = false;
  for (const Message& node : nodes) {
    if (node.bytes(kNodeType) != "Conv") continue;
    if (!halves.contains(node.all(kNodeInput).at(1))) return false;
    convolves = true;
  }
  return convolves;
}

}  // namespace

float Model::number(const char* constant, float otherwise) const {
  if (const auto found = constants.find(constant); found != constants.end()) {
    std::memcpy(&otherwise, found->second.data(), std::min(sizeof otherwise, found->second.size()));
  }
  return otherwise;
}

int Model::first_slice() const {
  int64_t first = 0;
  constants.at("bound.wanted_start").copy(reinterpret_cast<char*>(&first), sizeof first);
  return int(first);
}

Model describe_model(std::string bytes) {
  const Message graph(Message(bytes).bytes(kModelGraph));
  const std::vector<Message> parts = with_bodies(graph), nodes = all_in(parts, kGraphNode);
  const std::vector<Message> tensors = all_in(parts, kGraphInitializer);
  Model model{};
  model.attributes = find_geometry(nodes, {"Fdk", "HelixFdk", "OrbitFdk", "Fbp"});
  model.plane_angles_deg = find_geometry(nodes, {"Fbp"}).reals("angles_deg");
  const Node first = model.attributes.checked();
  model.geometry = *first.geometry;
  model.axial = first.axial.value_or(Axial{});
  if (first.axial) model.cone_shapes = find_cone_shapes(graph, *first.axial);
  model.precision = find_precision(nodes);
  model.convolves_only_in_fp16 = convolves_only_in_fp16(nodes, tensors);
  model.passes = count_passes(nodes, first.axial.has_value());
  for (const Message& tensor : tensors) {
    const std::string_view name = tensor.bytes(kTensorName);
    if (name.starts_with("bound.") || name.starts_with("fbp/runs")) {
      model.constants.emplace(name, tensor.bytes(kTensorRawData));
    }
  }
  model.bytes = std::move(bytes);  // last, because the messages point into it
  return model;
}

Model load_model(const std::string& path) try {
  std::string bytes = read_file(path);
  const Message model(bytes);
  std::map<std::string_view, std::string_view> metadata;
  for (const std::string_view stored : model.all(kModelMetadata)) {
    const Message entry(stored);
    metadata[entry.bytes(kEntryKey)] = entry.bytes(kEntryValue);
  }
  check_version(path, metadata["ihqsp.format_version"]);
  const std::vector<std::string_view> graphs = model.all(kModelGraph);
  if (graphs.size() != 1 || metadata["ihqsp.graph_crc32"] != checksum(graphs[0])) {
    refuse(path, "is damaged: it does not match its checksum");
  }
  if (Message(graphs[0]).all(kGraphInput).size() > 1) {
    refuse(path, "was exported with --ray-weights, and this library gives it no weights");
  }
  return describe_model(std::move(bytes));
} catch (const std::logic_error& error) {
  refuse(path, std::string("is corrupt, or is not an ONNX model (") + error.what() + ")");
}

}  // namespace ihqsp::capi
