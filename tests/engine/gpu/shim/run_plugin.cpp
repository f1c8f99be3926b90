// Takes plugins through their whole life as TensorRT does, from the parser's fields to enqueue.
// It answers requests from stdin until that closes; plugin_process.py writes them. Two arguments
// name files in the place of stdin and stdout.
#include <NvInferRuntime.h>

#include <cstdio>
#include <deque>
#include <iostream>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#ifdef IHQSP_REAL_DEVICE
#include "real_device.hpp"
#else
#include "shim_device.hpp"
#endif

using namespace nvinfer1;
using PluginPointer = std::unique_ptr<IPluginV3>;

extern "C" IPluginCreatorInterface* const* getCreators(int32_t& count);

namespace {

void require(bool holds, const char* what) {
  if (!holds) throw std::runtime_error(what);
}

template <class T>
std::vector<T> read_array(size_t count) {
  std::vector<T> values(count);
  std::cin.ignore(1).read(reinterpret_cast<char*>(values.data()), count * sizeof(T));
  return values;
}

// Fields that own their bytes, so that AddressSanitizer sees a plugin that keeps TensorRT's.
struct OwnedFields {
  void add(const std::string& name, PluginFieldType type, const void* data, int32_t length) {
    const char* stored_name = strings.emplace_back(name).c_str();
    const auto& bytes = strings.emplace_back(static_cast<const char*>(data), length * 4);
    fields.emplace_back(stored_name, bytes.data(), type, length);
  }

  PluginPointer create(IPluginCreatorV3One& creator, TensorRTPhase phase) const {
    const PluginFieldCollection collection{static_cast<int32_t>(fields.size()), fields.data()};
    PluginPointer plugin(creator.createPlugin("node", &collection, phase));
    require(plugin != nullptr, "createPlugin");
    return plugin;
  }

  std::deque<std::string> strings;
  std::vector<PluginField> fields;
};

struct Length : IDimensionExpr {
  explicit Length(int64_t length) : value(length) {}
  int64_t value;
};

struct Lengths : IExprBuilder, apiv::VExprBuilder {
  Lengths() { mImpl = this; }
  const IDimensionExpr* constant(int64_t value) override { return &all.emplace_back(value); }
  const IDimensionExpr* operation(DimensionOperation, const IDimensionExpr&,
                                  const IDimensionExpr&) override {
    return nullptr;
  }
  const IDimensionExpr* declareSizeTensor(int32_t, const IDimensionExpr&,
                                          const IDimensionExpr&) override {
    return nullptr;
  }
  std::deque<Length> all;
};

IPluginCreatorV3One& find_creator(const std::string& name) {
  int32_t count = 0;
  const auto* creators = getCreators(count);
  for (int32_t index = 0; index < count; ++index) {
    auto* creator = static_cast<IPluginCreatorV3One*>(creators[index]);
    if (creator->getPluginName() == name) return *creator;
  }
  throw std::runtime_error("getCreators");
}

IPluginV3OneRuntime& runtime_of(const PluginPointer& plugin) {
  return *static_cast<IPluginV3OneRuntime*>(
      plugin->getCapabilityInterface(PluginCapabilityType::kRUNTIME));
}

size_t volume(const Dims& dims) { return dims.d[0] * dims.d[1] * dims.d[2] * dims.d[3]; }

struct Engine {
  OwnedFields fields;
  PluginTensorDesc output;
  size_t workspace_bytes;
};

// The build phase, for a profile whose largest batch is the one given.
Engine build(PluginPointer plugin, const std::vector<PluginTensorDesc>& inputs) {
  plugin.reset(plugin->clone());
  auto& builder = *static_cast<IPluginV3OneBuild*>(
      plugin->getCapabilityInterface(PluginCapabilityType::kBUILD));
  const auto count = static_cast<int32_t>(inputs.size());
  require(builder.getNbOutputs() == 1, "getNbOutputs");
  Engine engine{{}, inputs[0], 0};
  const std::vector<DataType> types(count, DataType::kFLOAT);
  engine.output.type = DataType::kHALF;
  require(builder.getOutputDataTypes(&engine.output.type, 1, types.data(), count) == 0,
          "getOutputDataTypes");

  Lengths lengths;
  std::vector<DimsExprs> shapes(count + 1);
  for (int32_t index = 0; index < count; ++index) {
    shapes[index].nbDims = 4;
    for (int axis = 0; axis < 4; ++axis) {
      shapes[index].d[axis] = lengths.constant(inputs[index].dims.d[axis]);
    }
  }
  require(!builder.getOutputShapes(shapes.data(), count, nullptr, 0, &shapes[count], 1, lengths),
          "getOutputShapes");
  for (int axis = 0; axis < shapes[count].nbDims; ++axis) {
    engine.output.dims.d[axis] = static_cast<const Length*>(shapes[count].d[axis])->value;
  }

  std::vector<DynamicPluginTensorDesc> tensors;
  for (int32_t index = 0; index <= count; ++index) {
    const PluginTensorDesc& given = index < count ? inputs[index] : engine.output;
    auto& tensor = tensors.emplace_back(given, given.dims, given.dims, given.dims);
    tensor.desc.dims.d[0] = -1;
    tensor.min.d[0] = tensor.opt.d[0] = 1;
    const auto supports = [&](DataType type, TensorFormat format) {
      tensor.desc.type = type;
      tensor.desc.format = format;
      return builder.supportsFormatCombination(index, tensors.data(), count, 1);
    };
    require(!supports(DataType::kHALF, given.format) && !supports(given.type, TensorFormat::kHWC) &&
                supports(given.type, given.format),
            "supportsFormatCombination");
  }
  require(!builder.configurePlugin(tensors.data(), count, &tensors[count], 1), "configurePlugin");
  engine.workspace_bytes = builder.getWorkspaceSize(tensors.data(), count, &tensors[count], 1);
  const PluginFieldCollection* stored = runtime_of(plugin).getFieldsToSerialize();
  for (int32_t index = 0; index < stored->nbFields; ++index) {
    const PluginField& field = stored->fields[index];
    engine.fields.add(field.name, field.type, field.data, field.length);
  }
  return engine;
}

// The last plugin stays `attached`, as a graph's earlier nodes do, so its tables can be shared.
void answer(const std::string& name, PluginPointer& attached) {
  int field_count, input_count;
  std::cin >> field_count >> input_count >> device::reverse_blocks;
  OwnedFields parsed;
  for (int index = 0; index < field_count; ++index) {
    std::string field;
    int type, length;
    std::cin >> field >> type >> length;
    parsed.add(field, PluginFieldType{type}, read_array<int32_t>(length).data(), length);
  }
  std::vector<PluginTensorDesc> inputs(input_count);
  std::vector<std::vector<float>> values;
  for (PluginTensorDesc& input : inputs) {
    input = {{4, {}}, DataType::kFLOAT, TensorFormat::kLINEAR, 1};
    for (int axis = 0; axis < 4; ++axis) std::cin >> input.dims.d[axis];
    values.push_back(read_array<float>(volume(input.dims)));
  }

  IPluginCreatorV3One& creator = find_creator(name);
  PluginPointer plugin = parsed.create(creator, TensorRTPhase::kBUILD);
  parsed = {};
  Engine engine = build(std::move(plugin), inputs);
  plugin = engine.fields.create(creator, TensorRTPhase::kRUNTIME);
  engine.fields = {};

  const int earlier_allocations = device::allocations;
  attached.reset(runtime_of(plugin).attachToContext(nullptr));
  require(attached != nullptr, "attachToContext");
  const int allocations = device::allocations - earlier_allocations;
  plugin.reset();

  IPluginV3OneRuntime& runtime = runtime_of(attached);
  require(runtime.setTactic(0) == 0, "setTactic");
  // TensorRT may call both while it is captured.
  const auto enqueue = [&](const void* const* pointers, void* output, void* workspace,
                           cudaStream_t stream) {
    require(!runtime.onShapeChange(inputs.data(), input_count, &engine.output, 1), "onShapeChange");
    require(!runtime.enqueue(inputs.data(), &engine.output, pointers, &output, workspace, stream),
            "enqueue");
  };
  const size_t output_bytes = volume(engine.output.dims) * sizeof(float);
  const std::vector<char> output =
      device::run(values, output_bytes, engine.workspace_bytes, enqueue);
  std::cout << "ok " << allocations;
  for (int axis = 0; axis < 4; ++axis) std::cout << ' ' << engine.output.dims.d[axis];
  std::cout.put('\n').write(output.data(), output.size()).flush();
}

}  // namespace

int main(int count, char** paths) {
  if (count == 3 &&
      !(std::freopen(paths[1], "rb", stdin) && std::freopen(paths[2], "wb", stdout))) {
    std::perror("error");
    return 1;
  }
  PluginPointer attached;
  for (std::string name; std::cin >> name;) {
    try {
      answer(name, attached);
    } catch (const std::runtime_error& error) {
      std::cout << "refused " << error.what() << std::endl;
    }
  }
}
