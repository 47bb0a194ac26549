// Sharing tasks out among XLA's threads on a CPU.
#pragma once

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <utility>

#include "xla/ffi/api/ffi.h"

namespace jaxcon {

// The caller works too, and waits only for the threads that have begun. So a busy pool delays
// nothing.
class Queue {
 public:
  using Work = std::function<void(Queue&)>;

  // Each of so many threads does `work`, which claims `step` tasks at a time. Returns whether every
  // task was claimed.
  static bool share(xla::ffi::ThreadPool pool, std::int64_t threads, std::int64_t count,
                    std::int64_t step, Work work) {
    const auto queue = std::make_shared<Queue>(count, step, std::move(work));
    threads = threads > 1 ? std::min({threads, count, pool.num_threads()}) : 1;
    for (std::int64_t thread = 1; thread < threads; ++thread) {
      pool.Schedule([queue] { queue->join(); });
    }
    queue->join();
    return queue->close();
  }

  // The same, for one task at a time.
  static void each(xla::ffi::ThreadPool pool, std::int64_t threads, std::int64_t count,
                   const std::function<void(std::int64_t)>& task) {
    share(pool, threads, count, 1, [&task](Queue& queue) {
      for (std::int64_t first = 0, end = 0; queue.claim(first, end);) {
        task(first);
      }
    });
  }

  Queue(std::int64_t count, std::int64_t step, Work work)
      : count_(count), step_(step), work_(std::move(work)) {}

  bool claim(std::int64_t& first, std::int64_t& end) {
    first = next_.fetch_add(step_);
    end = std::min(first + step_, count_);
    return first < end;
  }

 private:
  void join() {
    {
      const std::lock_guard lock(mutex_);
      if (next_ >= count_) {
        return;
      }
      ++working_;
    }
    work_(*this);
    const std::lock_guard lock(mutex_);
    --working_;
    idle_.notify_one();
  }

  bool close() {
    std::unique_lock lock(mutex_);
    idle_.wait(lock, [this] { return working_ == 0; });
    return next_.exchange(count_) >= count_;
  }

  const std::int64_t count_;
  const std::int64_t step_;
  const Work work_;
  std::atomic<std::int64_t> next_ = 0;
  std::mutex mutex_;
  std::condition_variable idle_;
  int working_ = 0;
};

}  // namespace jaxcon
