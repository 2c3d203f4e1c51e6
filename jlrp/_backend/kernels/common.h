// What the kernels share: vectors, the choice of instructions, and XLA's thread pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>

#include "xla/ffi/api/ffi.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace ffi = xla::ffi;

// Inlined into each caller, so that it is compiled for that caller's instructions.
#define INLINE inline __attribute__((always_inline))

// The compiler splits these 32 bytes in two where registers are narrower. They are passed only by
// reference, because passing them by value would depend on the instructions.
template <typename T>
struct Lanes {
  typedef T Vector __attribute__((vector_size(32)));
  static constexpr int64_t kCount = 32 / sizeof(T);
};

// Zeroed memory for one thread. It is null if there is none to be had.
template <typename T>
std::unique_ptr<T[], decltype(&std::free)> Scratch(int64_t count) {
  size_t bytes = (count * sizeof(T) / 64 + 1) * 64;
  void* memory = std::aligned_alloc(64, bytes);
  if (memory) std::memset(memory, 0, bytes);
  return {static_cast<T*>(memory), std::free};
}

// Faults on small pages can cost more than the work that fills a large result.
inline void PreferHugePages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kPage = 4096;
  uintptr_t first = (reinterpret_cast<uintptr_t>(data) + kPage - 1) / kPage * kPage;
  if (bytes >= 1 << 22) madvise(reinterpret_cast<void*>(first), bytes - kPage, MADV_HUGEPAGE);
#endif
}

// Hands out ranges of rows to whichever thread is free.
class Rows {
 public:
  Rows(int64_t count, int64_t step) : count_(count), step_(step) {}

  bool Next(int64_t& first, int64_t& stop) {
    first = taken_.fetch_add(step_);
    stop = std::min(first + step_, count_);
    return first < count_;
  }

 private:
  const int64_t count_, step_;
  std::atomic<int64_t> taken_{0};
};

// A job has `const char* Run(Rows&) const`, which returns what went wrong, or null.
constexpr const char* kOutOfRange = "an index is out of range";
constexpr const char* kNoMemory = "out of memory";

#if defined(__x86_64__) && !defined(JLRP_BASELINE)
template <typename Job>
__attribute__((target("avx2,fma,popcnt"))) const char* RunWide(const Job& job, Rows& rows) {
  return job.Run(rows);
}
inline bool IsWide() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
#else
template <typename Job>
const char* RunWide(const Job& job, Rows& rows) {
  return job.Run(rows);
}
inline bool IsWide() { return false; }
#endif

inline ffi::Future Refuse(const char* why) {
  ffi::Promise promise;
  ffi::Future future(promise);
  promise.SetError(ffi::Error::InvalidArgument(why));
  return future;
}

// Runs a job on `count` rows, `step` at a time, with as many threads as have work.
template <typename Job>
ffi::Future Share(ffi::ThreadPool& pool, const Job& job, int64_t count, int64_t step) {
  int64_t threads = std::max<int64_t>(1, std::min(pool.num_threads(), (count + step - 1) / step));
  ffi::CountDownPromise left(threads);
  ffi::Future future(left);
  auto work = [job, left, rows = std::make_shared<Rows>(count, step)]() mutable {
    const char* fault = IsWide() ? RunWide(job, *rows) : job.Run(*rows);
    left.CountDown(fault ? ffi::Error::InvalidArgument(fault) : ffi::Error::Success());
  };
  for (int64_t other = 1; other < threads; ++other) pool.Schedule(decltype(work)(work));
  work();
  return future;
}

// Rows that are worth the waking of a thread, if one takes about `cost` operations.
inline int64_t Step(int64_t cost) { return std::max<int64_t>(1, (1 << 17) / (cost + 1)); }

// As unsigned, so that a negative index is out of range too.
INLINE bool Outside(int64_t index, int64_t size) { return uint64_t(index) >= uint64_t(size); }
