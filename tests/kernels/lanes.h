// What the kernel takes from CUDA, on a CPU: a thread for each lane, and real barriers.
//
// Only __syncwarp and __syncthreads order memory. As on a GPU, a shuffle or a vote does not, so the
// thread sanitizer reports any access that relies on one.
#pragma once

#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <thread>
#include <vector>

namespace lanes {

// A thread sleeps in the system call, which unlike a mutex tells the sanitizer of no order.
struct Barrier {
  std::atomic<int> waiting = 0;
  std::atomic<int> passes = 0;

  void wait(int count, std::memory_order order) {
    const int pass = passes.load(std::memory_order_relaxed);
    if (waiting.fetch_add(1, order) == count - 1) {
      waiting.store(0, std::memory_order_relaxed);
      passes.fetch_add(1, order);
      syscall(SYS_futex, &passes, FUTEX_WAKE_PRIVATE, count);
    }
    while (passes.load(order) == pass) {
      syscall(SYS_futex, &passes, FUTEX_WAIT_PRIVATE, pass, nullptr);
    }
  }
};

struct Block {
  Block(int threads, int doubles)
      : size(threads),
        shared(doubles, __builtin_nan("")),
        values(threads),
        syncs(threads + 1),
        trades(threads) {}

  int size;
  std::vector<double> shared;
  std::vector<std::atomic<double>> values;
  std::vector<Barrier> syncs;  // for the lanes from each one on, and last for the block
  std::vector<Barrier> trades;
};

inline thread_local int thread = 0;
inline thread_local Block* block = nullptr;

inline int first_of(unsigned mask) { return thread / 32 * 32 + __builtin_ctz(mask); }

// `read()`, once these lanes have each shown a value.
template <typename Read>
double trade(int first, int count, Barrier& barrier, double value, Read read) {
  block->values[thread].store(value, std::memory_order_relaxed);
  std::atomic_signal_fence(std::memory_order_seq_cst);
  barrier.wait(count, std::memory_order_relaxed);
  const double found = read(&block->values[first]);
  std::atomic_signal_fence(std::memory_order_seq_cst);
  barrier.wait(count, std::memory_order_relaxed);
  return found;
}

inline int vote(int first, int count, Barrier& barrier, bool flag) {
  return static_cast<int>(trade(first, count, barrier, flag, [=](std::atomic<double>* values) {
    double total = 0;
    for (int i = 0; i < count; ++i) {
      total += values[i].load(std::memory_order_relaxed);
    }
    return total;
  }));
}

}  // namespace lanes

// NOLINTBEGIN: these are CUDA's names
inline double* shared_memory() { return lanes::block->shared.data(); }

inline void __syncthreads() {
  lanes::block->syncs.back().wait(lanes::block->size, std::memory_order_seq_cst);
}

inline void __syncwarp(unsigned mask) {
  lanes::block->syncs[lanes::first_of(mask)].wait(__builtin_popcount(mask),
                                                  std::memory_order_seq_cst);
}

inline int __syncthreads_or(bool flag) {
  return lanes::vote(0, lanes::block->size, lanes::block->trades.back(), flag);
}

inline int __any_sync(unsigned mask, bool flag) {
  const int first = lanes::first_of(mask);
  return lanes::vote(first, __builtin_popcount(mask), lanes::block->trades[first], flag);
}

inline double __shfl_xor_sync(unsigned mask, double value, int distance) {
  const int first = lanes::first_of(mask);
  return lanes::trade(
      first, __builtin_popcount(mask), lanes::block->trades[first], value,
      [=](std::atomic<double>* values) {
        return values[(lanes::thread ^ distance) - first].load(std::memory_order_relaxed);
      });
}
// NOLINTEND
