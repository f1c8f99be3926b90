#include "core/abi_support.hpp"
#include "cpu/operator.hpp"
#include "os/os.hpp"

using namespace ihqsp;

struct ihqsp_op : cpu::Operator {
  using Operator::Operator;
};

int ihqsp_kernel_abi(void) { return IHQSP_KERNEL_ABI; }

const char* ihqsp_kernel_error(void) { return last_abi_error.c_str(); }

const char* ihqsp_instruction_set(void) {
  const char* name = nullptr;
  guarded([&] { name = cpu::vector_kernels().name; });
  return name;
}

int ihqsp_usable_cores(void) { return os::usable_cores(); }

void ihqsp_set_watch(ihqsp_watch* watch) { cpu::set_thread_watch(watch); }

ihqsp_op* ihqsp_op_create(const char* name, const ihqsp_attribute* attributes, int count) {
  ihqsp_op* op = nullptr;
  guarded([&] {
    const AttributeList list({attributes, static_cast<size_t>(count)});
    op = new ihqsp_op(Node(find_op(name), list));
  });
  return op;
}

int ihqsp_op_output_shape(const ihqsp_op* op, const ihqsp_tensor* inputs, int count,
                          int64_t shape[4]) {
  return guarded([&] {
    const Node& node = op->node();
    std::ranges::copy(node.shape_of(node.spec->output, check_tensors(node, inputs, count)), shape);
  });
}

int ihqsp_op_run(const ihqsp_op* op, const ihqsp_tensor* inputs, int count, float* output,
                 int threads) {
  return guarded([&] {
    const Extent extent = check_tensors(op->node(), inputs, count);
    std::vector<const float*> data;
    for (int index = 0; index < count; ++index) data.push_back(inputs[index].data);
    op->run(data, extent, output, cpu::PoolExecutor(threads));
  });
}

void ihqsp_op_destroy(ihqsp_op* op) { delete op; }
