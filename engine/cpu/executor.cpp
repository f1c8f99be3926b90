#include "cpu/executor.hpp"

#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <deque>
#include <mutex>
#include <thread>

#include "os/per_process.hpp"

namespace ihqsp::cpu {
namespace {

// Waking a thread can take a millisecond in a virtual machine, so it spins that long first.
constexpr std::chrono::microseconds kSpinTime{1000};
constexpr std::chrono::duration<double> kLongestWait{IHQSP_POLL_EVERY_S / 2};

template <typename Ready>
void spin_until(const Ready& ready) {
  const auto deadline = std::chrono::steady_clock::now() + kSpinTime;
  while (!ready() && std::chrono::steady_clock::now() < deadline) std::this_thread::yield();
}

class Pool {
 public:
  void share(void (*work)(void*), void* context, int helpers, const Watch& watch) {
    Job job{work, context, {0}};
    std::unique_lock lock(mutex_);
    for (; workers_ < helpers; ++workers_) std::thread([this] { serve(); }).detach();
    offers_.insert(offers_.end(), static_cast<size_t>(helpers), &job);
    offer_count_ = offers_.size();
    lock.unlock();
    offered_.notify_all();
    work(context);
    lock.lock();
    std::erase(offers_, &job);
    offer_count_ = offers_.size();
    lock.unlock();
    spin_until([&] { return job.running == 0; });
    lock.lock();
    while (!finished_.wait_for(lock, kLongestWait, [&] { return job.running == 0; })) {
      lock.unlock();
      watch.poll_if_due();
      lock.lock();
    }
  }

 private:
  struct Job {
    void (*work)(void*);
    void* context;
    std::atomic<int> running;
  };

  void serve() {
    for (;;) {
      spin_until([&] { return offer_count_ > 0; });
      std::unique_lock lock(mutex_);
      offered_.wait(lock, [&] { return !offers_.empty(); });
      Job* job = offers_.front();
      offers_.pop_front();
      offer_count_ = offers_.size();
      ++job->running;
      lock.unlock();
      job->work(job->context);
      lock.lock();
      --job->running;
      finished_.notify_all();
    }
  }

  std::mutex mutex_;
  std::condition_variable offered_, finished_;
  std::deque<Job*> offers_;
  std::atomic<size_t> offer_count_{0};
  int workers_ = 0;
};

}  // namespace

void PoolExecutor::share(void (*work)(void*), void* context, int copies) const {
  os::process_wide<Pool>().share(work, context, copies - 1, watch());
}

}  // namespace ihqsp::cpu
