// The binding to XLA on a CPU, with the choice of instruction set and of threads.
#include <algorithm>
#include <cstdint>

#include "common/queue.h"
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

bool has_cones(const Batch& batch) { return batch.inputs[kCones].type != Type::kAbsent; }

WorkThrough* compiled_for(const Batch& batch) {
#ifdef JAXCON_X86
  const bool is_narrow = batch.variables <= kNarrow;
  const Instructions best = best_instructions();
  if (has_cones(batch) && best != Instructions::kBaseline) {
    return &compiled::for_cones::avx2;
  }
  if (best == Instructions::kAvx512 && std::max(batch.variables, batch.m) > 4) {
    return is_narrow ? &compiled::avx512_narrow : &compiled::avx512;
  }
  if (best != Instructions::kBaseline) {
    return is_narrow ? &compiled::avx2_narrow : &compiled::avx2;
  }
#endif
  return has_cones(batch) ? &compiled::for_cones::baseline : &compiled::baseline;
}

bool claim(void* queue, std::int64_t& first, std::int64_t& end) {
  return static_cast<Queue*>(queue)->claim(first, end);
}

ffi::Error run(ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
               ffi::Span<const std::int32_t> sizes, ffi::ThreadPool pool) {
  const Batch batch = batch_of(inputs, outputs, sizes);
  const double each =
      (has_cones(batch) ? 10 : 1) * (2000 + 1.0 * batch.n * batch.n * (batch.n + batch.m));
  const auto threads = static_cast<std::int64_t>(each * double(batch.count) / kWorkForThread);
  const auto work = [&batch](Queue& queue) { compiled_for(batch)(batch, claim, &queue); };
  return Queue::share(pool, threads, batch.count, 1 + std::int64_t(kWorkForClaim / each), work)
             ? ffi::Error::Success()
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
