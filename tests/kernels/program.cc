// One call of the kernel as a program, for the sanitizers. With JAXCON_LANES it runs a GPU's code.
//
// It reads the call's sizes and then each array's type, shape and, for an input, bytes. It writes
// the bytes of the results. Each array has an allocation of its own, so any access beyond it shows.
#include <cstdint>
#include <iostream>
#include <vector>

#include "qp/describe.h"

#ifdef JAXCON_LANES
#include "lanes.h"
// The device's code comes after what stands in for CUDA.
#include "qp/gpu.h"
#elif defined(JAXCON_CONES)
#include "cones/cpu.cc"  // NOLINT
#else
#include "qp/cpu.cc"  // NOLINT
#endif

namespace {

using jaxcon::Batch;

std::int64_t next_number() {
  std::int64_t number = 0;
  std::cin.read(reinterpret_cast<char*>(&number), sizeof(number));
  return number;
}

struct Stored {
  jaxcon::Type type;
  std::vector<std::int64_t> shape;
  std::vector<char> bytes;

  explicit Stored(bool is_input) : type(static_cast<jaxcon::Type>(next_number())) {
    shape.resize(next_number());
    for (std::int64_t& length : shape) {
      length = next_number();
    }
    bytes.resize(next_number(), '\x7f');
    std::cin.read(bytes.data(), is_input ? static_cast<std::streamsize>(bytes.size()) : 0);
  }

  jaxcon::Shaped shaped() {
    return {bytes.data(), type, shape.data(), static_cast<int>(shape.size())};
  }
};

#ifdef JAXCON_LANES
void run(const Batch& batch) {
  constexpr int kBlocks = 2;
  jaxcon::Launch launch = jaxcon::launch_for(batch, 64 * 1024);  // as on a T4
  std::vector<double> scratch(launch.scratch_of_team() * launch.teams() * kBlocks,
                              __builtin_nan(""));
  launch.scratch = scratch.data();
  auto* const run_thread = batch.task == jaxcon::kSolve ? &jaxcon::run_thread<jaxcon::kSolve>
                           : batch.task == jaxcon::kPrepare
                               ? &jaxcon::run_thread<jaxcon::kPrepare>
                               : &jaxcon::run_thread<jaxcon::kDifferentiate>;
  for (int index = 0; index < kBlocks; ++index) {
    lanes::Block block(launch.block_size, static_cast<int>(launch.shared_bytes() / 8));
    std::vector<std::thread> threads;
    threads.reserve(launch.block_size);
    for (int thread = 0; thread < launch.block_size; ++thread) {
      threads.emplace_back([&, thread] {
        lanes::thread = thread;
        lanes::block = &block;
        run_thread(batch, launch, thread, index, kBlocks);
      });
    }
    for (std::thread& thread : threads) {
      thread.join();
    }
  }
}
#else
void run(const Batch& batch) {
  std::int64_t left = batch.count;
  const auto claim_all = [](void* count, std::int64_t& first, std::int64_t& end) {
    first = 0;
    end = *static_cast<std::int64_t*>(count);
    *static_cast<std::int64_t*>(count) = 0;
    return end > 0;
  };
#ifdef JAXCON_CONES
  jaxcon::compiled::for_cones::baseline(batch, claim_all, &left);
#else
  jaxcon::compiled::baseline(batch, claim_all, &left);
#endif
}
#endif

}  // namespace

int main() {
  int sizes[6];
  for (int& size : sizes) {
    size = static_cast<int>(next_number());
  }
  const auto [task, n, m, depth, given, output_count] = sizes;
  const int input_count = __builtin_popcount(given);
  std::vector<Stored> arrays;
  arrays.reserve(input_count + output_count);
  for (int i = 0; i < input_count + output_count; ++i) {
    arrays.emplace_back(i < input_count);
  }
  run(jaxcon::describe(
      static_cast<jaxcon::Task>(task), n, m, depth, given,
      [&](int i) { return arrays[i].shaped(); },
      [&](int i) { return arrays[input_count + i].shaped(); }, output_count));
  for (int i = input_count; i < input_count + output_count; ++i) {
    std::cout.write(arrays[i].bytes.data(), static_cast<std::streamsize>(arrays[i].bytes.size()));
  }
}
