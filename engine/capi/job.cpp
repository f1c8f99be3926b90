#include "capi/job.hpp"

#include <algorithm>

#include "capi/failure.hpp"
#include "capi/kernels.hpp"

namespace ihqsp::capi {

void Jobs::set_progress(ihqsp_progress report, void* context) {
  const std::scoped_lock lock(mutex_);
  report_ = report;
  context_ = context;
}

void Jobs::cancel() {
  const std::scoped_lock lock(mutex_);
  for (Job* job : running_) job->cancel();
}

Job::Thread::Thread(Job& job, bool reports) : job_(job) {
  set_watch(nullptr);  // the first call can fail
  watch_.context = &job;
  if (reports) {
    watch_.poll = [](void* context) {
      Job& own = *static_cast<Job*>(context);
      const double share = std::min((own.slices_done() - own.slices_before_) / own.slices_, 1.0);
      own.tell(std::min(own.start_ + share * (own.stop_ - own.start_), 0.99));
    };
  }
  const std::scoped_lock lock(job.mutex_);
  watch_.cancelled = job.is_cancelled_;
  job.threads_.push_back(this);
  set_watch(&watch_);
}

Job::Thread::~Thread() {
  set_watch(nullptr);
  const std::scoped_lock lock(job_.mutex_);
  job_.work_of_ended_threads_ += watch_.work;
  job_.threads_.remove(this);
}

Job::Job(Jobs* jobs, bool reports) : jobs_(jobs) {
  if (!jobs) return;
  const std::scoped_lock lock(jobs->mutex_);
  jobs->running_.push_back(this);
  report_ = reports ? jobs->report_ : nullptr;
  context_ = jobs->context_;
}

Job::~Job() {
  if (!jobs_) return;
  const std::scoped_lock lock(jobs_->mutex_);
  jobs_->running_.remove(this);
}

void Job::expect(double stop, double slices) {
  start_ = std::exchange(stop_, stop);
  slices_before_ = slices_done();
  slices_ = std::max(slices, 1.0);
}

void Job::check() const {
  if (is_cancelled_) throw Failure(IHQSP_CANCELLED, "ihqsp_cancel stopped this call");
}

void Job::cancel() {
  const std::scoped_lock lock(mutex_);
  is_cancelled_ = true;
  for (Thread* thread : threads_) __atomic_store_n(&thread->watch_.cancelled, 1, __ATOMIC_RELAXED);
  run_options_.SetTerminate();  // the runtime's own nodes know no watch
}

double Job::slices_done() {
  const std::scoped_lock lock(mutex_);
  int64_t work = work_of_ended_threads_;
  for (Thread* thread : threads_) work += __atomic_load_n(&thread->watch_.work, __ATOMIC_RELAXED);
  return double(work) / IHQSP_WORK_PER_SLICE;
}

void Job::tell(double share) const {
  if (report_) report_(context_, share);
}

}  // namespace ihqsp::capi
