// The entry point through which ONNX Runtime loads the CPU operators.
#include <map>
#include <mutex>
#include <thread>

#include "core/abi_support.hpp"
#include "cpu/operator.hpp"
#include "ort/fused_ops.hpp"
#include "ort/fusion.hpp"
#include "ort/stopwatch_op.hpp"
#include "os/os.hpp"
#include "os/per_process.hpp"

#if defined(__SANITIZE_THREAD__)
#include <sanitizer/tsan_interface.h>
#endif

namespace ihqsp::ort {
namespace {

// A kernel cannot ask how many threads its session has, so the session's options say it again.
constexpr const char* kThreadsKey = "ihqsp.threads";

// ThreadSanitizer cannot see how the runtime's pool passes work between its threads.
#if defined(__SANITIZE_THREAD__)
constexpr auto hands_over = __tsan_release, took_over = __tsan_acquire;
#else
void hands_over(void*) {}
void took_over(void*) {}
#endif

class SessionExecutor final : public cpu::Executor {
 public:
  static constexpr const char* kProvider = "CPUExecutionProvider";

  SessionExecutor(OrtKernelContext* context, int threads) : context_(context), threads_(threads) {}
  int threads() const override { return threads_; }

  std::shared_ptr<void> borrow(size_t bytes) const override {
    const auto place = Ort::MemoryInfo::CreateCpu(OrtArenaAllocator, OrtMemTypeDefault);
    const std::shared_ptr<OrtAllocator> allocator(Ort::KernelContext(context_).GetAllocator(*place),
                                                  Ort::GetApi().ReleaseAllocator);
    void* const memory = allocator->Alloc(allocator.get(), std::max<size_t>(bytes, 1));
    if (!memory) throw std::bad_alloc();
    os::expect_first_write(memory, bytes);
    return {memory, [=](void* freed) { allocator->Free(allocator.get(), freed); }};
  }

 private:
  void share(void (*work)(void*), void* context, int copies) const override {
    const std::thread::id caller = std::this_thread::get_id();
    std::atomic<int> running{0};
    auto job = [&] {
      ++running;
      work(context);
      --running;
      // The runtime would spin too, but without polling.
      while (std::this_thread::get_id() == caller && running > 0) {
        watch().poll_if_due();
        std::this_thread::yield();
      }
    };
    const auto call = [](void* shared, size_t) {
      took_over(shared);
      (*static_cast<decltype(job)*>(shared))();
      hands_over(static_cast<char*>(shared) + 1);
    };
    hands_over(&job);
    Ort::ThrowOnError(Ort::GetApi().KernelContext_ParallelFor(context_, call, copies, 0, &job));
    took_over(reinterpret_cast<char*>(&job) + 1);
  }

  OrtKernelContext* context_;
  int threads_;
};

class CpuKernel : public cpu::Operator {
 public:
  static constexpr const char* kProvider = SessionExecutor::kProvider;
  using Options = int;  // threads

  CpuKernel(Node node, int threads) : Operator(std::move(node)), threads_(threads) {}

  void compute(const Call& call) const {
    const Shape shape = node().shape_of(node().spec->output, call.extent);
    os::expect_first_write(call.output, sizeof(float) * shape[0] * shape[1] * shape[2] * shape[3]);
    run(call.inputs, call.extent, call.output, SessionExecutor(call.context, threads_));
  }

 private:
  int threads_;
};

struct CpuOps {
  explicit CpuOps(int threads)
      : layer("Layer", threads),
        interleave("Interleave", threads),
        separate("Separate", threads),
        sum("SumAxes", threads),
        domain(threads) {
    for (const BaseOp* op :
         std::initializer_list<BaseOp*>{&layer, &interleave, &separate, &sum, &lap}) {
      domain.add(*op);
    }
  }

  FusedOp<read_layer, SessionExecutor> layer;
  FusedOp<read_interleave, SessionExecutor> interleave;
  FusedOp<read_separate, SessionExecutor> separate;
  FusedOp<read_sum, SessionExecutor> sum;
  LapOp lap{SessionExecutor::kProvider};
  Domain<CpuKernel> domain;
};

void register_ops(OrtSessionOptions* options) {
  const Ort::UnownedSessionOptions view(options);
  const int threads =
      std::max(1, view.HasConfigEntry(kThreadsKey) ? std::stoi(view.GetConfigEntry(kThreadsKey))
                                                   : os::usable_cores());
  struct Registered {
    std::mutex mutex;
    std::map<int, CpuOps> domains;
  };
  auto& [mutex, domains] = os::process_wide<Registered>();
  const std::lock_guard lock(mutex);
  domains.try_emplace(threads, threads).first->second.domain.add_to(options);
}

}  // namespace
}  // namespace ihqsp::ort

extern "C" IHQSP_KERNEL_API OrtStatus* RegisterCustomOps(OrtSessionOptions* options,
                                                         const OrtApiBase* base) {
  return ihqsp::ort::register_with(base, [&] { ihqsp::ort::register_ops(options); });
}

int ihqsp_fuse_for_cpu(const char* model, int64_t bytes, ihqsp_receiver receive, void* context) {
  return ihqsp::guarded([&] {
    const std::string fused = ihqsp::ort::fuse_for_cpu({model, static_cast<size_t>(bytes)});
    receive(context, fused.data(), std::ssize(fused));
  });
}

void ihqsp_record_laps(double* clock_s, int count) {
  ihqsp::ort::laps_s = {clock_s, static_cast<size_t>(count)};
  if (count > 0) clock_s[0] = ihqsp::cpu::now_s();
}

void ihqsp_report_tasks(void (*report)(int, double, double)) { ihqsp::cpu::report_task = report; }
