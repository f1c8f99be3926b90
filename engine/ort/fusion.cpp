// Works back from the outputs. A value is asked for in planes or interleaved, and the node that
// gives it so is written in the place of the node that made it. Nodes that nothing asks for go.
#include "ort/fusion.hpp"

#include <algorithm>
#include <optional>
#include <set>

#include "core/ops.hpp"
#include "cpu/network/layer.hpp"
#include "ort/graph_index.hpp"

namespace ihqsp::ort {
namespace {

using Name = std::string_view;

std::string interleaved(Name name) { return std::string(name) + "/interleaved"; }

// A value that a Layer can make. Its terms are convolutions of their sources, and an addend.
struct LayerPlan {
  std::vector<std::pair<Name, cpu::Convolution>> terms;
  std::optional<Name> addend;
};

class Fusion {
 public:
  Fusion(Name graph, bool is_body)
      : graph_(graph), index_(graph_), is_body_(is_body), takes_stacks_(!is_body) {
    for (const StoredNode& node : index_.nodes) {
      if (node.outputs.size() == 1) plan_layer(node);
      takes_stacks_ &= !node.type.ends_with("Fdk");
    }
  }

  std::string rewrite() {
    wanted_.insert(index_.outputs.begin(), index_.outputs.end());
    for (auto node = index_.nodes.rbegin(); node != index_.nodes.rend(); ++node) write(*node);
    std::string graph = graph_.without({kGraphNode, kGraphInitializer});
    for (auto node = written_.rbegin(); node != written_.rend(); ++node) {
      append_field(graph, kGraphNode, *node);
    }
    for (const Name tensor : graph_.all(kGraphInitializer)) {
      if (wanted_.contains(StoredTensor(tensor).name)) {
        append_field(graph, kGraphInitializer, tensor);
      }
    }
    return graph;
  }

 private:
  std::optional<cpu::Convolution> read_convolution(const StoredNode& node) const {
    if (!node.is("Conv") || node.inputs.size() < 2) return {};
    const StoredTensor* weights = index_.tensor(node.inputs[1]);
    const bool has_bias = node.inputs.size() > 2 && !node.inputs[2].empty();
    const auto common = [](const Integers& values) {
      const bool usable = std::ranges::min(values) == std::ranges::max(values) &&
                          values[0] == static_cast<int>(values[0]);
      return usable ? static_cast<int>(values[0]) : -1;
    };
    if (!weights || weights->shape.size() != 4 || (has_bias && !index_.tensor(node.inputs[2])) ||
        common(node.integers("group", {1})) != 1 ||
        !(node.text("auto_pad").empty() || node.text("auto_pad") == "NOTSET")) {
      return {};
    }
    const Integers& shape = weights->shape;
    cpu::Convolution convolution{.outputs = common({shape[0]}),
                                 .inputs = common({shape[1]}),
                                 .size = common({shape[2], shape[3]}),
                                 .stride = common(node.integers("strides", {1})),
                                 .dilation = common(node.integers("dilations", {1})),
                                 .padding = common(node.integers("pads", {0})),
                                 .rectifies = false,
                                 .spread = 1,
                                 .weights = weights->floats(),
                                 .bias = index_.floats(has_bias ? node.inputs[2] : "")};
    return convolution.is_supported() ? std::optional(std::move(convolution)) : std::nullopt;
  }

  bool doubles_size(const StoredNode& node) const {
    return node.is("Resize") && node.inputs.size() == 3 && node.text("mode") == "nearest" &&
           node.text("nearest_mode") == "floor" && node.integers("axes", {}).empty() &&
           node.text("coordinate_transformation_mode") == "asymmetric" &&
           index_.floats(node.inputs[2]) == std::vector<float>{1, 1, 2, 2};
  }

  // Whether the terms of a value may move into the one layer that reads it.
  bool can_merge(Name name) const {
    return layers_.contains(name) && !layers_.at(name).addend && index_.is_read_once(name);
  }

  int channels(Name layer) const { return layers_.at(layer).terms[0].second.outputs; }

  void plan_layer(const StoredNode& node) {
    LayerPlan plan;
    if (auto convolution = read_convolution(node)) {
      const StoredNode* relu = index_.maker(node.inputs[0], "Relu", 1);
      convolution->rectifies = relu != nullptr;
      const Name source = (relu ? relu : &node)->inputs[0];
      if (!index_.maker(source) || index_.maker(source)->outputs[0] != source) return;
      plan.terms.push_back({source, std::move(*convolution)});
    } else if (doubles_size(node) && can_merge(node.inputs[0])) {
      plan = layers_.at(node.inputs[0]);
      for (auto& [source, term] : plan.terms) {
        term.spread *= 2;
        if (!term.is_supported()) return;
      }
    } else if (node.is("Add") && node.inputs.size() == 2) {
      const Name a = node.inputs[0], b = node.inputs[1];
      if (!layers_.contains(a) || !layers_.contains(b) || channels(a) != channels(b)) return;
      for (const Name input : node.inputs) {
        if (can_merge(input)) {
          std::ranges::copy(layers_.at(input).terms, std::back_inserter(plan.terms));
        } else if (!plan.addend) {
          plan.addend = input;
        } else {
          return;
        }
      }
    } else {
      return;
    }
    layers_.emplace(node.outputs[0], std::move(plan));
  }

  bool separates_blocks(const StoredNode& node) const {
    return node.is("DepthToSpace") && node.inputs.size() == 1 && node.text("mode") == "CRD" &&
           layers_.contains(node.inputs[0]);
  }

  bool pads_nothing(const StoredNode& node) const {
    if (!node.is("Pad") || node.inputs.size() < 2) return false;
    const Integers pads = index_.integers(node.inputs[1]);
    return !pads.empty() && pads == Integers(pads.size(), 0);
  }

  // ONNX Runtime rounds these by where a slice lies in memory, and a prox can amplify one bit.
  bool needs_float64(const StoredNode& node) const {
    return takes_stacks_ && (node.is("ReduceSum") || node.is("Log")) && !node.inputs.empty() &&
           index_.is_float32(node.inputs[0]);
  }

  bool sums_neighbouring_axes(const StoredNode& node) const {
    if (!node.is("ReduceSum") || node.inputs.size() != 2) return false;
    const Integers axes = index_.integers(node.inputs[1]);
    const auto are_apart = [](int64_t axis, int64_t next) {
      return next <= axis || next - 1 != axis;
    };
    return !axes.empty() && axes[0] >= 0 && node.integers("keepdims", {1}) == Integers{1} &&
           std::ranges::adjacent_find(axes, are_apart) == axes.end();
  }

  void write(const StoredNode& node) {
    const Name output = node.outputs.empty() ? "" : node.outputs[0];
    const bool is_layer = layers_.contains(output);
    // In reverse, so a value's conversion comes before the node that makes it.
    if (!is_layer && wanted_interleaved_.contains(output)) write_interleave(node);
    if (std::ranges::any_of(node.outputs, [&](Name name) { return wanted_.contains(name); })) {
      if (is_layer) {
        write_separate(node, output, 1);
      } else if (separates_blocks(node)) {
        write_separate(node, node.inputs[0], node.integers("blocksize", {0})[0]);
      } else if (pads_nothing(node)) {
        written_.push_back(unary_node("Identity", node.name, ask(node.inputs[0]), output));
      } else if (needs_float64(node) && sums_neighbouring_axes(node)) {
        write_sum(node);
      } else if (needs_float64(node)) {
        write_in_float64(node);
      } else {
        write_unchanged(node);
      }
    }
    if (is_layer && wanted_interleaved_.contains(output)) write_layer(node);
  }

  void write_layer(const StoredNode& node) {
    const LayerPlan& plan = layers_.at(node.outputs[0]);
    NodeWriter layer("Layer", renamed(node, "Layer"), interleaved(node.outputs[0]));
    Integers forms;
    std::vector<float> parameters;
    for (const auto& [source, term] : plan.terms) {
      layer.add_input(ask_interleaved(source));
      forms.insert(forms.end(), {term.outputs, term.inputs, term.size, term.stride, term.dilation,
                                 term.padding, term.rectifies, term.spread});
      parameters.insert(parameters.end(), term.weights.begin(), term.weights.end());
      parameters.insert(parameters.end(), term.bias.begin(), term.bias.end());
      parameters.resize(parameters.size() + (term.bias.empty() ? term.outputs : 0));
    }
    if (plan.addend) layer.add_input(ask_interleaved(*plan.addend));
    layer.add_integers("forms", forms);
    layer.add_floats("parameters", parameters);
    written_.push_back(layer.bytes());
  }

  void write_separate(const StoredNode& node, Name source, int64_t block) {
    NodeWriter separate("Separate", renamed(node, "Separate"), node.outputs[0]);
    separate.add_input(ask_interleaved(source));
    separate.add_integers("form", {channels(source), block});
    written_.push_back(separate.bytes());
  }

  void write_sum(const StoredNode& node) {
    NodeWriter sum("SumAxes", renamed(node, "SumAxes"), node.outputs[0]);
    const Integers axes = index_.integers(node.inputs[1]);
    sum.add_input(ask(node.inputs[0]));
    sum.add_integers("axes", {axes.front(), axes.back()});
    written_.push_back(sum.bytes());
  }

  // The image of which a value holds the 2 x 2 blocks, if it does.
  std::optional<Name> blocks_of(Name name) const {
    const StoredNode* node = index_.maker(name, "SpaceToDepth", 1);
    if (node && node->integers("blocksize", {}) == Integers{2}) return node->inputs[0];
    return {};
  }

  // The networks spread their conditions over the image as `first * 0 + conditions`.
  Name before_spreading(Name name, Name first) const {
    const StoredNode* sum = index_.maker(name, "Add", 2);
    const StoredNode* zeros = sum ? index_.maker(sum->inputs[0], "Mul", 2) : nullptr;
    const bool spreads = zeros && zeros->inputs[0] == first &&
                         index_.floats(zeros->inputs[1]) == std::vector<float>{0};
    return spreads ? sum->inputs[1] : name;
  }

  void write_interleave(const StoredNode& node) {
    const bool joins = node.is("Concat") && node.integers("axis", {}) == Integers{1};
    const std::vector<Name> parts = joins ? node.inputs : std::vector{node.outputs[0]};
    NodeWriter interleave("Interleave", renamed(node, "Interleave"), interleaved(node.outputs[0]));
    Integers blocks;
    for (const Name part : parts) {
      const std::optional<Name> image = blocks_of(part);
      interleave.add_input(ask(image ? *image : before_spreading(part, parts[0])));
      blocks.push_back(image ? 2 : 1);
    }
    interleave.add_integers("blocks", blocks);
    written_.push_back(interleave.bytes());
  }

  void write_in_float64(const StoredNode& node) {
    const std::string output(node.outputs[0]), wide = output + "/float64", input = wide + "_input";
    std::string bytes = node.message.without({kNodeInput, kNodeOutput});
    for (size_t index = 0; index < node.inputs.size(); ++index) {
      const Name stored = ask(node.inputs[index]);
      append_field(bytes, kNodeInput, index ? stored : input);
    }
    append_field(bytes, kNodeOutput, wide);
    written_.push_back(cast_node(renamed(node, "Narrow"), wide, output, kFloat32));
    written_.push_back(std::move(bytes));
    written_.push_back(cast_node(renamed(node, "Widen"), node.inputs[0], input, kFloat64));
  }

  void write_unchanged(const StoredNode& node) {
    for_each_input(node, [&](Name name) { ask(name); });
    std::string bytes = node.message.without({kNodeAttribute});
    for (const Name stored : node.message.all(kNodeAttribute)) {
      const Message attribute(stored);
      std::string changed = attribute.without({kAttributeGraph});
      for (const Name body : attribute.all(kAttributeGraph)) {
        append_field(changed, kAttributeGraph, is_body_ ? body : Fusion(body, true).rewrite());
      }
      append_field(bytes, kNodeAttribute, changed);
    }
    written_.push_back(std::move(bytes));
  }

  // `stage2/network/Add_7` becomes `stage2/network/Layer_Add_7`, and so stays in its step.
  static std::string renamed(const StoredNode& node, Name type) {
    std::string name(node.name.empty() ? node.outputs[0] : node.name);
    return name.insert(name.rfind('/') + 1, std::string(type) + "_");
  }

  Name ask(Name name) { return *wanted_.insert(name).first; }
  std::string ask_interleaved(Name name) {
    return interleaved(*wanted_interleaved_.insert(name).first);
  }

  const Message graph_;
  const GraphIndex index_;
  const bool is_body_;
  bool takes_stacks_;  // of independent slices, unlike a cone beam
  std::unordered_map<Name, LayerPlan> layers_;
  std::set<Name> wanted_, wanted_interleaved_;
  std::vector<std::string> written_;  // last first
};

}  // namespace

std::string fuse_for_cpu(std::string_view model) {
  const Message message(model);
  std::string fused = message.without({kModelGraph});
  append_field(fused, kModelGraph, Fusion(message.bytes(kModelGraph), false).rewrite());
  return fused;
}

}  // namespace ihqsp::ort
