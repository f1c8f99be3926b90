// The operators that only the CPU has. No stored model holds them: see fusion.hpp.
#pragma once

#include <numeric>

#include "core/require.hpp"
#include "cpu/network/layer.hpp"
#include "cpu/network/layout.hpp"
#include "cpu/network/sum.hpp"
#include "ort/custom_op.hpp"
#include "os/os.hpp"

namespace ihqsp::ort {

// `forms` holds eight numbers for each convolution, and `parameters` its weights and bias.
inline cpu::Layer read_layer(Ort::ConstKernelInfo info) {
  constexpr size_t kFormNumbers = 8;
  const std::vector<int64_t> stored = info.GetAttributes<int64_t>("forms");
  const std::vector<int> forms(stored.begin(), stored.end());
  const std::string parameters = info.GetAttribute<std::string>("parameters");
  std::string_view rest = parameters;
  const auto take = [&](double count) {
    require(count >= 0 && count * sizeof(float) <= static_cast<double>(rest.size()),
            "a layer lacks weights");
    std::vector<float> values(static_cast<size_t>(count));
    rest.remove_prefix(
        rest.copy(reinterpret_cast<char*>(values.data()), values.size() * sizeof(float)));
    return values;
  };
  std::vector<cpu::Convolution> convolutions;
  for (size_t first = 0; first + kFormNumbers <= forms.size(); first += kFormNumbers) {
    const int* form = &forms[first];
    convolutions.push_back({form[0], form[1], form[2], form[3], form[4], form[5], form[6] != 0,
                            form[7], take(1.0 * form[0] * form[1] * form[2] * form[2]),
                            take(form[0])});
  }
  return cpu::Layer(convolutions);
}

inline cpu::Interleave read_interleave(Ort::ConstKernelInfo info) {
  return {info.GetAttributes<int64_t>("blocks")};
}

inline cpu::Separate read_separate(Ort::ConstKernelInfo info) {
  const std::vector<int64_t> form = info.GetAttributes<int64_t>("form");
  return {static_cast<int>(form.at(0)), static_cast<int>(form.at(1))};
}

inline cpu::Sum read_sum(Ort::ConstKernelInfo info) {
  const std::vector<int64_t> axes = info.GetAttributes<int64_t>("axes");
  return {axes.at(0), axes.at(1)};
}

// An operator of any number of inputs. kRead gives a kernel with `output_shape` and `run`.
template <auto kRead, typename Executor>
class FusedOp final : public BaseOp {
  using Kernel = decltype(kRead(Ort::ConstKernelInfo(nullptr)));
  struct State {
    Kernel kernel;
    int threads;
  };

 public:
  FusedOp(const char* name, int threads) : BaseOp(name, Executor::kProvider, 1), threads_(threads) {
    GetInputCharacteristic = [](Self, size_t) { return INPUT_OUTPUT_VARIADIC; };
    CreateKernelV2 = [](Self op, const OrtApi*, const OrtKernelInfo* info, void** state) {
      return to_status([&] {
        *state =
            new State{kRead(Ort::ConstKernelInfo(info)), static_cast<const FusedOp*>(op)->threads_};
      });
    };
    KernelComputeV2 = [](void* state, OrtKernelContext* context) {
      return to_status([&] {
        const auto& [kernel, threads] = *static_cast<State*>(state);
        const Inputs inputs(context);
        const Shape shape = kernel.output_shape(inputs.shapes);
        float* output = make_output(context, shape);
        os::expect_first_write(
            output, std::accumulate(shape.begin(), shape.end(), sizeof(float), std::multiplies()));
        kernel.run(inputs.values, inputs.shapes, output, Executor(context, threads));
      });
    };
    KernelDestroy = [](void* state) { delete static_cast<State*>(state); };
  }

 private:
  int threads_;
};

}  // namespace ihqsp::ort
