#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <future>
#include <mutex>
#include <thread>

namespace ihqsp::capi {

// One thread that does the jobs of any callers, in turn.
class OwnThread {
 public:
  ~OwnThread() {
    add({});
    thread_.join();
  }

  // Returns when `job` is done, or throws what it threw.
  void call(std::function<void()> job) {
    Task task(std::move(job));
    std::future<void> result = task.get_future();
    add(std::move(task));
    result.get();
  }

 private:
  using Task = std::packaged_task<void()>;  // an empty one ends the thread

  void add(Task task) {
    const std::scoped_lock lock(mutex_);
    tasks_.push_back(std::move(task));
    added_.notify_one();
  }

  Task take() {
    std::unique_lock lock(mutex_);
    added_.wait(lock, [this] { return !tasks_.empty(); });
    Task task = std::move(tasks_.front());
    tasks_.pop_front();
    return task;
  }

  std::mutex mutex_;
  std::condition_variable added_;
  std::deque<Task> tasks_;
  std::thread thread_{[this] {
    for (Task task = take(); task.valid(); task = take()) task();
  }};
};

}  // namespace ihqsp::capi
