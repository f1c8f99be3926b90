// Presents the operators of core/ops.hpp to ONNX Runtime, whatever device runs them.
#pragma once

#define ORT_API_MANUAL_INIT
#include <onnxruntime_cxx_api.h>

#include <deque>
#include <memory>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "core/ops.hpp"

namespace ihqsp::ort {

// Runs `body`, and turns what it throws into a status.
template <typename Body>
OrtStatusPtr to_status(Body&& body) noexcept {
  try {
    body();
    return nullptr;
  } catch (const std::exception& error) {
    return Ort::GetApi().CreateStatus(ORT_INVALID_ARGUMENT, error.what());
  }
}

// The whole of a library's RegisterCustomOps. Sessions may open on several threads at once.
template <typename Body>
OrtStatusPtr register_with(const OrtApiBase* base, Body&& body) noexcept {
  static const OrtApi* const api = [&] {
    Ort::InitApi(base->GetApi(ORT_API_VERSION));
    return base->GetApi(ORT_API_VERSION);
  }();
  if (api) return to_status(body);
  return base->GetApi(1)->CreateStatus(ORT_FAIL, "ihqsp was built for a newer ONNX Runtime");
}

class KernelAttributes final : public AttributeSource {
 public:
  explicit KernelAttributes(const OrtKernelInfo* info) : info_(info) {}
  int64_t integer(const char* name) const override { return info_.GetAttribute<int64_t>(name); }
  float real(const char* name) const override { return info_.GetAttribute<float>(name); }
  std::vector<float> reals(const char* name) const override {
    return info_.GetAttributes<float>(name);
  }

 private:
  Ort::ConstKernelInfo info_;
};

struct Inputs {
  explicit Inputs(OrtKernelContext* context) {
    const Ort::KernelContext wrapped(context);
    for (size_t index = 0; index < wrapped.GetInputCount(); ++index) {
      const Ort::ConstValue value = wrapped.GetInput(index);
      if (!value) throw std::invalid_argument("an operator lacks an input");
      shapes.push_back(value.GetTensorTypeAndShapeInfo().GetShape());
      values.push_back(value.GetTensorData<float>());
    }
  }

  std::vector<Shape> shapes;
  std::vector<const float*> values;
};

inline float* make_output(OrtKernelContext* context, const Shape& shape) {
  return Ort::KernelContext(context).GetOutput(0, shape).GetTensorMutableData<float>();
}

// A node's checked inputs, and its output.
struct Call {
  Call(const Node& node, OrtKernelContext* raw_context) : context(raw_context) {
    Inputs given(context);
    extent = node.check(given.shapes);
    inputs = std::move(given.values);
    output = make_output(context, node.shape_of(node.spec->output, extent));
  }

  OrtKernelContext* context;
  std::vector<const float*> inputs;
  Extent extent;
  float* output;
};

// An operator from tensors of float32 to one more. What derives from it supplies the kernel.
class BaseOp : public OrtCustomOp {
 protected:
  using Self = const OrtCustomOp*;

  BaseOp(const char* name, const char* provider, size_t inputs)
      : OrtCustomOp{}, name_(name), provider_(provider), inputs_(inputs) {
    version = 17;
    GetName = [](Self op) { return static_cast<const BaseOp*>(op)->name_; };
    GetExecutionProviderType = [](Self op) { return static_cast<const BaseOp*>(op)->provider_; };
    GetInputTypeCount = [](Self op) { return static_cast<const BaseOp*>(op)->inputs_; };
    GetOutputTypeCount = [](Self) { return size_t{1}; };
    GetInputType = GetOutputType = [](Self, size_t) { return ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT; };
    GetInputCharacteristic =
        GetOutputCharacteristic = [](Self, size_t) { return INPUT_OUTPUT_REQUIRED; };
    GetInputMemoryType = [](Self, size_t) { return OrtMemTypeDefault; };
    GetVariadicInputMinArity = GetVariadicOutputMinArity = GetVariadicInputHomogeneity =
        GetVariadicOutputHomogeneity = GetStartVersion = [](Self) { return 1; };
    GetEndVersion = [](Self) { return 0x7fffffff; };
  }

 private:
  const char *name_, *provider_;
  size_t inputs_;
};

// A Kernel has `kProvider`, a type `Options`, a constructor from a Node and Options, `node()`,
// and `compute(const Call&)`. Its constructor may also take the OrtKernelInfo.
template <typename Kernel>
class CustomOp final : public BaseOp {
 public:
  CustomOp(const OpSpec& spec, typename Kernel::Options options)
      : BaseOp(spec.name, Kernel::kProvider, spec.inputs.size()), spec_(spec), options_(options) {
    CreateKernelV2 = [](Self op, const OrtApi*, const OrtKernelInfo* info, void** kernel) {
      return to_status([&] {
        Node node(self(op).spec_, KernelAttributes(info));
        if constexpr (std::is_constructible_v<Kernel, Node, decltype(options_), decltype(info)>) {
          *kernel = new Kernel(std::move(node), self(op).options_, info);
        } else {
          *kernel = new Kernel(std::move(node), self(op).options_);
        }
      });
    };
    KernelComputeV2 = [](void* state, OrtKernelContext* context) {
      Kernel& kernel = *static_cast<Kernel*>(state);
      return to_status([&] { kernel.compute(Call(kernel.node(), context)); });
    };
    KernelDestroy = [](void* kernel) { delete static_cast<Kernel*>(kernel); };
  }

 private:
  static const CustomOp& self(const OrtCustomOp* op) { return *static_cast<const CustomOp*>(op); }

  const OpSpec& spec_;
  typename Kernel::Options options_;
};

// Every operator for one provider. It must outlive the sessions that use it.
template <typename Kernel>
class Domain {
 public:
  explicit Domain(typename Kernel::Options options) {
    for (const OpSpec& spec : op_specs()) domain_.Add(&ops_.emplace_back(spec, options));
  }

  // `op` must outlive the domain.
  void add(const BaseOp& op) { domain_.Add(&op); }

  void add_to(OrtSessionOptions* options) const {
    Ort::ThrowOnError(Ort::GetApi().AddCustomOpDomain(options, domain_));
  }

 private:
  std::deque<CustomOp<Kernel>> ops_;
  Ort::CustomOpDomain domain_{kOpDomain};
};

}  // namespace ihqsp::ort
