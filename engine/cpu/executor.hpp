// Where the CPU kernels run their tasks: on ONNX Runtime's threads, or on a pool of ours.
#pragma once

#include <atomic>
#include <chrono>
#include <exception>
#include <memory>
#include <thread>

#include "cpu/watch.hpp"

namespace ihqsp::cpu {

inline double now_s() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

// While a thread has this, it runs its loops alone, and reports each task's index and times.
// That shows how the work would spread over more cores than the machine has.
inline thread_local void (*report_task)(int index, double start_s, double end_s) = nullptr;

// Make it on the thread that starts the run.
class Executor {
 public:
  virtual ~Executor() = default;
  virtual int threads() const = 0;
  const Watch& watch() const { return watch_; }
  // Memory of the runtime that runs the kernel, aligned to a cache line. Null if there is none.
  virtual std::shared_ptr<void> borrow(size_t) const { return nullptr; }

  // Calls task(0) to task(count - 1), handed out as threads come free, and waits for them.
  // The caller takes them from the front and its helpers from the back, so that with two threads
  // the next loop finds most of its data in the same core's cache. It throws if the run is
  // cancelled.
  template <typename Task>
  void for_each(int count, const Task& task) const {
    std::atomic<int> taken{0}, last{count};
    const std::thread::id caller = std::this_thread::get_id();
    const auto report = report_task;
    std::atomic_flag failed;
    std::exception_ptr failure;
    auto drain = [&] {
      try {
        const bool is_caller = std::this_thread::get_id() == caller;
        for (int first = 0; taken++ < count;) {
          const int index = is_caller ? first++ : --last;
          watch_.check();
          const double start_s = report ? now_s() : 0;
          task(index);
          if (report) report(index, start_s, now_s());
        }
      } catch (...) {
        if (!failed.test_and_set()) failure = std::current_exception();
      }
    };
    if (count <= 1 || threads() == 1 || report) {
      drain();
    } else {
      share([](void* work) { (*static_cast<decltype(drain)*>(work))(); }, &drain,
            count < threads() ? count : threads());
    }
    if (failure) std::rethrow_exception(failure);
  }

 protected:
  // Calls work(context) on at least one and at most `copies` threads, and waits for those calls.
  // It polls the watch as it waits.
  virtual void share(void (*work)(void*), void* context, int copies) const = 0;

 private:
  Watch watch_;
};

// Runs on the calling thread and on up to threads - 1 workers that all callers share.
class PoolExecutor final : public Executor {
 public:
  explicit PoolExecutor(int threads) : threads_(threads < 1 ? 1 : threads) {}
  int threads() const override { return threads_; }

 private:
  void share(void (*work)(void*), void* context, int copies) const override;
  int threads_;
};

}  // namespace ihqsp::cpu
