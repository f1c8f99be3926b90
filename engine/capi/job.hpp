// A call that reports its progress, and that another thread can stop.
#pragma once

#include <atomic>
#include <list>
#include <mutex>

#include "capi/ihqsp.h"
#include "capi/runtime.hpp"
#include "core/kernels.h"

namespace ihqsp::capi {

class Job;

// Those that one reconstructor is running.
class Jobs {
 public:
  void set_progress(ihqsp_progress report, void* context);
  void cancel();

 private:
  friend Job;
  std::mutex mutex_;
  std::list<Job*> running_;
  ihqsp_progress report_ = nullptr;
  void* context_ = nullptr;
};

class Job {
 public:
  // While it lasts, the kernels that this thread starts belong to the job.
  class Thread {
   public:
    explicit Thread(Job& job, bool reports = false);
    Thread(const Thread&) = delete;
    ~Thread();

   private:
    friend Job;
    Job& job_;
    ihqsp_watch watch_{};
  };

  // Nobody can follow or stop one with no `jobs`.
  explicit Job(Jobs* jobs = nullptr, bool reports = false);
  Job(const Job&) = delete;
  ~Job();

  // Whatever the cancelled `body` throws becomes IHQSP_CANCELLED.
  template <class Body>
  void run(Body body) {
    try {
      const Thread thread(*this, report_ != nullptr);
      tell(0);
      body();
    } catch (...) {
      check();
      throw;
    }
    check();
    tell(1);
  }

  // From now, the progress rises to `stop` while the kernels pass through so many slices.
  void expect(double stop, double slices);
  void check() const;
  Ort::RunOptions& run_options() { return run_options_; }

 private:
  friend Jobs;
  void cancel();
  double slices_done();
  void tell(double share) const;

  Jobs* const jobs_;
  ihqsp_progress report_ = nullptr;
  void* context_ = nullptr;
  Ort::RunOptions run_options_;
  std::atomic<bool> is_cancelled_{false};
  std::mutex mutex_;  // for the next two
  std::list<Thread*> threads_;
  int64_t work_of_ended_threads_ = 0;
  double start_ = 0, stop_ = 0, slices_before_ = 0, slices_ = 1;
};

}  // namespace ihqsp::capi
