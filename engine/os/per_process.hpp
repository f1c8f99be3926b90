// A forked child has its parent's memory, but only one of its threads. What the others had locked
// stays locked, and to wait for them is to wait for ever. So a child starts such state anew.
#pragma once

#if !defined(_WIN32)
#include <pthread.h>
#endif

#include <atomic>
#include <memory>

namespace ihqsp::os {

// The forks between the process that loaded this library and this one.
inline int generation = 0;
#if !defined(_WIN32)
inline const bool counts_forks = pthread_atfork(nullptr, nullptr, [] { ++generation; }) == 0;
#endif

// One State for each process, made at its first use. A child neither uses nor frees its parent's.
template <typename State>
class PerProcess {
 public:
  ~PerProcess() {
    if (is_own(entry_)) delete entry_.load();
  }

  State& get() {
    Entry* entry = entry_;
    if (is_own(entry)) return entry->state;
    auto made = std::make_unique<Entry>();
    return (entry_.compare_exchange_strong(entry, made.get()) ? made.release() : entry)->state;
  }

 private:
  struct Entry {
    const int made_in = generation;
    State state;
  };

  static bool is_own(const Entry* entry) { return entry && entry->made_in == generation; }

  std::atomic<Entry*> entry_{nullptr};
};

// This process's only State. It is never destroyed, as other threads may outlive main.
template <typename State>
State& process_wide() {
  static auto& states = *new PerProcess<State>;
  return states.get();
}

}  // namespace ihqsp::os
