#include "capi/kernels.hpp"

#include "capi/failure.hpp"
#include "capi/runtime.hpp"

namespace ihqsp::capi {
namespace {

template <class Function>
Function find(const char* name) {
  return reinterpret_cast<Function>(neighbours_function("ihqsp_ops", name));
}

struct Functions {
  decltype(&ihqsp_op_create) create = find<decltype(create)>("ihqsp_op_create");
  decltype(&ihqsp_op_output_shape) shape = find<decltype(shape)>("ihqsp_op_output_shape");
  decltype(&ihqsp_op_run) run = find<decltype(run)>("ihqsp_op_run");
  decltype(&ihqsp_op_destroy) destroy = find<decltype(destroy)>("ihqsp_op_destroy");
  decltype(&ihqsp_kernel_error) error = find<decltype(error)>("ihqsp_kernel_error");
  decltype(&ihqsp_set_watch) set_watch = find<decltype(set_watch)>("ihqsp_set_watch");
};

const Functions& functions() {
  static const Functions found;
  return found;
}

void check(bool has_failed) {
  if (has_failed) throw Failure(IHQSP_BACKEND_ERROR, functions().error());
}

}  // namespace

void set_watch(ihqsp_watch* watch) { functions().set_watch(watch); }

Operator::Operator(const std::string& job, Attributes geometry, int threads, Window window)
    : height_(job == "Project" ? geometry.integer("image_size") : geometry.views()),
      width_(geometry.integer(job == "Project" ? "image_size" : "detector_cells")),
      threads_(threads) {
  geometry.set("window", int(window));
  std::vector<ihqsp_attribute> list;
  for (const auto& [name, values] : geometry.values) {
    list.push_back({name.c_str(), values.data(), std::ssize(values)});
  }
  op_.reset(functions().create(geometry.operator_for(job).c_str(), list.data(), int(list.size())),
            functions().destroy);
  check(!op_);
}

ihqsp_tensor Operator::describe(std::span<const float> input) const {
  return {const_cast<float*>(input.data()),
          {std::ssize(input) / height_ / width_, 1, height_, width_}};
}

void Operator::run(std::span<const float> input, float* output) const {
  const ihqsp_tensor tensor = describe(input);
  check(functions().run(op_.get(), &tensor, 1, output, threads_));
}

std::vector<float> Operator::operator()(std::span<const float> input) const {
  const ihqsp_tensor tensor = describe(input);
  int64_t shape[4];
  check(functions().shape(op_.get(), &tensor, 1, shape));
  std::vector<float> output(size_t(shape[0] * shape[1] * shape[2] * shape[3]));
  run(input, output.data());
  return output;
}

}  // namespace ihqsp::capi
