// The binding to XLA on a CPU: the choice of instruction set, and the sharing out among threads.
#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <memory>
#include <mutex>

#include "qp/cpu.h"
#include "qp/xla.h"

namespace jaxcon {
namespace {

// About the multiplications that repay waking a thread, and those in one claim of problems.
constexpr double kWorkForThread = 4e5;
constexpr double kWorkForClaim = 5e4;

enum class Instructions : std::uint8_t { kBaseline, kAvx2, kAvx512 };

Instructions best_instructions() {
#ifdef JAXCON_X86
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    return Instructions::kAvx512;
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return Instructions::kAvx2;
  }
#endif
  return Instructions::kBaseline;
}

WorkThrough* compiled_for([[maybe_unused]] const Batch& batch) {
#ifdef JAXCON_X86
  const bool is_narrow = batch.variables <= kNarrow;
  const Instructions best = best_instructions();
  if (best == Instructions::kAvx512 && std::max(batch.variables, batch.m) > 4) {
    return is_narrow ? &compiled::avx512_narrow : &compiled::avx512;
  }
  if (best != Instructions::kBaseline) {
    return is_narrow ? &compiled::avx2_narrow : &compiled::avx2;
  }
#endif
  return &compiled::baseline;
}

// The caller works too, and waits only for the threads that have begun. So a busy pool delays
// nothing.
class Queue {
 public:
  Queue(const Batch& batch, std::int64_t step) : batch_(batch), step_(step) {}

  void work() {
    {
      const std::lock_guard lock(mutex_);
      if (is_empty()) {
        return;
      }
      ++working_;
    }
    compiled_for(batch_)(batch_, &Queue::claim, this);
    const std::lock_guard lock(mutex_);
    --working_;
    idle_.notify_one();
  }

  // Returns whether every problem was taken.
  bool close() {
    std::unique_lock lock(mutex_);
    idle_.wait(lock, [this] { return working_ == 0; });
    return next_.exchange(batch_.count) >= batch_.count;
  }

 private:
  static bool claim(void* self, std::int64_t& first, std::int64_t& end) {
    auto& queue = *static_cast<Queue*>(self);
    first = queue.next_.fetch_add(queue.step_);
    end = std::min(first + queue.step_, queue.batch_.count);
    return first < end;
  }

  bool is_empty() const { return next_ >= batch_.count; }

  const Batch batch_;
  const std::int64_t step_;
  std::atomic<std::int64_t> next_ = 0;
  std::mutex mutex_;
  std::condition_variable idle_;
  int working_ = 0;
};

ffi::Error run(ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
               ffi::Span<const std::int32_t> sizes, ffi::ThreadPool pool) {
  const Batch batch = batch_of(inputs, outputs, sizes);
  const double each = 2000 + 1.0 * batch.n * batch.n * (batch.n + batch.m);
  const auto queue = std::make_shared<Queue>(batch, 1 + std::int64_t(kWorkForClaim / each));
  const auto useful = static_cast<std::int64_t>(each * double(batch.count) / kWorkForThread);
  const std::int64_t threads = useful > 1 ? std::min({useful, batch.count, pool.num_threads()}) : 1;
  for (std::int64_t thread = 1; thread < threads; ++thread) {
    pool.Schedule([queue] { queue->work(); });
  }
  queue->work();
  return queue->close() ? ffi::Error::Success()
                        : ffi::Error(ffi::ErrorCode::kResourceExhausted,
                                     "jaxcon's QP kernel could not get its working memory.");
}

}  // namespace
}  // namespace jaxcon

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcon_qp, jaxcon::run,
                              jaxcon::bind_batch().Ctx<xla::ffi::ThreadPool>());
#pragma GCC visibility pop

JAXCON_EXPORT const char* jaxcon_instructions() {
  constexpr const char* kNames[] = {"baseline instructions", "AVX2", "AVX-512"};
  return kNames[static_cast<int>(jaxcon::best_instructions())];
}
