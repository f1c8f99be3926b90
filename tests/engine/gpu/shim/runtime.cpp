// Runs each CUDA thread of a block as a fiber. ThreadSanitizer is told that the fibers are threads
// ordered only by __syncthreads and __syncwarp, so it reports a missing barrier. The scheduler's
// own state is no part of the kernel, so this file is compiled without instrumentation.
#include <ucontext.h>

#include <cstdlib>
#include <cstring>
#include <mutex>

#include "cuda_runtime.h"

// Each is null unless its sanitizer is linked in.
extern "C" {
[[gnu::weak]] void* __tsan_get_current_fiber();
[[gnu::weak]] void* __tsan_create_fiber(unsigned flags);
[[gnu::weak]] void __tsan_switch_to_fiber(void* fiber, unsigned flags);
[[gnu::weak]] void __tsan_acquire(void* address);
[[gnu::weak]] void __tsan_release(void* address);
[[gnu::weak]] void __sanitizer_start_switch_fiber(void** saved, const void* stack, size_t bytes);
[[gnu::weak]] void __sanitizer_finish_switch_fiber(void* saved, const void** stack, size_t* bytes);
}

dim3 threadIdx, blockIdx, gridDim;

namespace {

constexpr size_t kStackBytes = 64 << 10;
constexpr unsigned kMostThreads = 1024, kLongestGridAxis = 65535;
constexpr unsigned kSwitchWithoutOrdering = 1;
constexpr unsigned kWarpLanes = 32, kWholeWarp = 0xffffffff;

enum class Stop { end, block_barrier, warp_barrier, vote, shuffle };

struct Fiber {
  ucontext_t context;
  void* resume[5] = {};  // empty until the fiber first stops
  const void* stack = nullptr;
  size_t stack_bytes = 0;
  void* tsan_fiber = nullptr;
  Stop stop = Stop::end;
  unsigned offered = 0;  // to the other lanes
  unsigned warp_barriers = 0;
};

Fiber scheduler, fibers[kMostThreads];
Fiber* running;
const std::function<void()>* thread_body;
char round_start;  // what the fibers synchronise on
// One lane may reach its next barrier before another has left this one, so two take turns.
uint64_t warp_barriers[kMostThreads / kWarpLanes][2];
unsigned offers[kWarpLanes];  // of the running warp, at its last stop

#ifdef __x86_64__
// swapcontext makes a system call, which would take most of the shim's time.
[[gnu::noinline]] void resume(Fiber& fiber) {
  if (fiber.resume[1]) __builtin_longjmp(fiber.resume, 1);
  setcontext(&fiber.context);
}

[[gnu::noinline]] void swap_stacks(Fiber& from, Fiber& to) {
  if (!__builtin_setjmp(from.resume)) resume(to);
}
#else
void swap_stacks(Fiber& from, Fiber& to) { swapcontext(&from.context, &to.context); }
#endif

void switch_fiber(Fiber& from, Fiber& to, unsigned tsan_flags) {
  void* saved = nullptr;
  if (__sanitizer_start_switch_fiber)
    __sanitizer_start_switch_fiber(&saved, to.stack, to.stack_bytes);
  if (__tsan_switch_to_fiber) __tsan_switch_to_fiber(to.tsan_fiber, tsan_flags);
  swap_stacks(from, to);
  if (__sanitizer_finish_switch_fiber) __sanitizer_finish_switch_fiber(saved, nullptr, nullptr);
}

// The scheduler learns all that this fiber did, and passes it on only when the next round starts.
void stop_at(Stop stop, unsigned offered = 0) {
  running->stop = stop;
  running->offered = offered;
  switch_fiber(*running, scheduler, 0);
}

void end_round(Stop stop) {
  stop_at(stop);
  if (__tsan_acquire) __tsan_acquire(&round_start);
}

void fiber_main() {
  if (__sanitizer_finish_switch_fiber) {
    __sanitizer_finish_switch_fiber(nullptr, &scheduler.stack, &scheduler.stack_bytes);
  }
  if (__tsan_acquire) __tsan_acquire(&round_start);
  for (;; end_round(Stop::end)) (*thread_body)();
}

void start(Fiber& fiber) {
  getcontext(&fiber.context);
  fiber.stack = fiber.context.uc_stack.ss_sp = std::malloc(kStackBytes);
  fiber.stack_bytes = fiber.context.uc_stack.ss_size = kStackBytes;
  makecontext(&fiber.context, fiber_main, 0);
  fiber.context.uc_stack = {};  // or AddressSanitizer forgets the stack's red zones at each switch
  if (__tsan_create_fiber) fiber.tsan_fiber = __tsan_create_fiber(0);
}

// Runs a warp's lanes to the end of the round. False if they do not all stop at the same things.
bool run_warp(dim3 block, unsigned first, unsigned end) {
  for (;;) {
    for (unsigned index = first; index < end; ++index) {
      threadIdx = {index % block.x, index / block.x % block.y, index / block.x / block.y};
      running = &fibers[index];
      switch_fiber(scheduler, *running, kSwitchWithoutOrdering);
      if (running->stop != fibers[first].stop) return false;
    }
    if (running->stop == Stop::end || running->stop == Stop::block_barrier) return true;
    for (unsigned index = first; index < end; ++index)
      offers[index - first] = fibers[index].offered;
  }
}

// False if only some of the threads reach a barrier.
bool run_block(dim3 block) {
  const unsigned threads = block.x * block.y * block.z;
  do {
    if (__tsan_release) __tsan_release(&round_start);
    for (unsigned first = 0; first < threads; first += kWarpLanes) {
      if (!run_warp(block, first, threads - first < kWarpLanes ? threads : first + kWarpLanes))
        return false;
      if (running->stop != fibers[0].stop) return false;
    }
  } while (running->stop == Stop::block_barrier);
  return true;
}

cudaError_t unless_captured() {
  return shim::captured_stream ? cudaErrorStreamCaptureUnsupported : cudaSuccess;
}

}  // namespace

void __syncthreads() { end_round(Stop::block_barrier); }

void __syncwarp() {
  void* barrier = &warp_barriers[(running - fibers) / kWarpLanes][running->warp_barriers++ % 2];
  if (__tsan_release) __tsan_release(barrier);
  stop_at(Stop::warp_barrier);
  if (__tsan_acquire) __tsan_acquire(barrier);
}

unsigned __ballot_sync(unsigned mask, bool vote) {
  if (mask != kWholeWarp) std::abort();
  stop_at(Stop::vote, vote);
  unsigned votes = 0;
  for (unsigned lane = 0; lane < kWarpLanes; ++lane) votes |= offers[lane] << lane;
  return votes;
}

float __shfl_down_sync(unsigned mask, float value, unsigned lanes) {
  if (mask != kWholeWarp) std::abort();
  stop_at(Stop::shuffle, __builtin_bit_cast(unsigned, value));
  const size_t source = (running - fibers) % kWarpLanes + lanes;
  return source < kWarpLanes ? __builtin_bit_cast(float, offers[source]) : value;
}

cudaError_t shim::run_grid(const cudaLaunchConfig_t& config, const std::function<void()>& thread) {
  static std::mutex one_grid_at_a_time;
  const std::scoped_lock lock(one_grid_at_a_time);
  const dim3 grid = config.gridDim, block = config.blockDim;
  const unsigned blocks = grid.x * grid.y * grid.z, threads = block.x * block.y * block.z;
  if (blocks == 0 || threads == 0 || threads > kMostThreads || grid.y > kLongestGridAxis ||
      grid.z > kLongestGridAxis) {
    return cudaErrorInvalidConfiguration;
  }
  if (captured_stream && config.stream != captured_stream) return cudaErrorStreamCaptureUnsupported;
  if (__tsan_get_current_fiber) scheduler.tsan_fiber = __tsan_get_current_fiber();
  for (unsigned index = 0; index < threads; ++index) {
    if (!fibers[index].stack) start(fibers[index]);
  }
  thread_body = &thread;
  gridDim = grid;
  for (unsigned count = 0; count < blocks; ++count) {
    const unsigned index = reverse_blocks ? blocks - 1 - count : count;
    blockIdx = {index % grid.x, index / grid.x % grid.y, index / grid.x / grid.y};
    if (!run_block(block)) return cudaErrorLaunchFailure;
  }
  return cudaSuccess;
}

const char* cudaGetErrorString(cudaError_t error) {
  const char* const texts[] = {"no error", "invalid configuration", "a barrier that threads skip",
                               "not permitted in a capture"};
  return texts[error];
}

cudaError_t cudaGetDevice(int* device) {
  *device = 0;
  return cudaSuccess;
}

cudaError_t cudaMalloc(void** pointer, size_t bytes) {
  ++shim::allocations;
  *pointer = std::memset(std::malloc(bytes), 0xff, bytes);  // NaN, to expose reads before writes
  return unless_captured();
}

cudaError_t cudaFree(void* pointer) {
  std::free(pointer);
  return unless_captured();
}

cudaError_t cudaMemcpyAsync(void* target, const void* source, size_t bytes, cudaMemcpyKind,
                            cudaStream_t) {
  std::memcpy(target, source, bytes);
  return unless_captured();
}

cudaError_t cudaStreamSynchronize(cudaStream_t) { return unless_captured(); }
