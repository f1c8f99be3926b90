// Lets whoever started a run follow it and stop it. See ihqsp_watch in core/kernels.h.
#pragma once

#include <stdexcept>

#include "core/kernels.h"
#include "os/os.hpp"

namespace ihqsp::cpu {

inline thread_local ihqsp_watch* thread_watch = nullptr;

inline void set_thread_watch(ihqsp_watch* watch) {
  if (watch) watch->next_poll_s = os::coarse_now_s() + IHQSP_POLL_EVERY_S;
  thread_watch = watch;
}

// The watch of the thread that makes this, if it has one. Any thread of the run may use it.
class Watch {
 public:
  // Does nothing on the run's other threads.
  void poll_if_due() const {
    if (!watch_ || watch_ != thread_watch || os::coarse_now_s() < watch_->next_poll_s) return;
    thread_watch = nullptr;  // the poll may start runs of its own
    if (watch_->poll && !is_cancelled()) watch_->poll(watch_->context);
    set_thread_watch(watch_);
  }

  void check() const {
    poll_if_due();
    if (is_cancelled()) throw std::runtime_error("the run was cancelled");
  }

  // Counts a pass through this many slices as done, and checks. A long task calls it as it goes.
  void advance(double slices) const {
    if (!watch_) return;
    __atomic_fetch_add(&watch_->work, static_cast<int64_t>(slices * IHQSP_WORK_PER_SLICE),
                       __ATOMIC_RELAXED);
    check();
  }

 private:
  bool is_cancelled() const {
    return watch_ && __atomic_load_n(&watch_->cancelled, __ATOMIC_RELAXED);
  }

  ihqsp_watch* const watch_ = thread_watch;
};

}  // namespace ihqsp::cpu
