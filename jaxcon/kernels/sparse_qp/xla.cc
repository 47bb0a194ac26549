// The bindings of the kernel for sparse QPs, which kernels/sparse_qp.py calls.
#include "qp/xla.h"

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <new>

#include "common/queue.h"
#include "sparse_qp/analysis.h"
#include "sparse_qp/worker.h"

namespace jaxcon::sparse {
namespace {

constexpr std::int64_t kEntriesForThread = 1000;  // of the factors, that repay waking one

ffi::Error run(ffi::BufferR1<ffi::S32> words, ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
               ffi::Span<const std::int32_t> sizes, ffi::ThreadPool pool) {
  const Batch batch = batch_of(inputs, outputs, sizes);
  const Pattern pattern = unpacked(words.typed_data());
  std::atomic<bool> lacks_memory = false;
  const auto work = [&](Queue& queue) {
    try {
      Worker worker(batch, pattern);
      for (std::int64_t index = 0, end = 0; queue.claim(index, end);) {
        worker.run(index);
      }
    } catch (const std::bad_alloc&) {
      lacks_memory = true;
    }
  };
  const std::int64_t entries = pattern.first_entry[pattern.first_entry.size - 1];
  Queue::share(pool, batch.count * entries / kEntriesForThread, batch.count, 1, work);
  return lacks_memory ? ffi::Error(ffi::ErrorCode::kResourceExhausted,
                                   "jaxcon's sparse QP kernel could not get its working memory.")
                      : ffi::Error::Success();
}

}  // namespace
}  // namespace jaxcon::sparse

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcon_sparse_qp, jaxcon::sparse::run,
                              xla::ffi::Ffi::Bind()
                                  .Arg<xla::ffi::BufferR1<xla::ffi::S32>>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<xla::ffi::Span<const std::int32_t>>("sizes")
                                  .Ctx<xla::ffi::ThreadPool>());
#pragma GCC visibility pop

// Each matrix is given by all its entries' rows, and then their columns. Unless the factor is too
// large, `take` gets the pattern's words, the factor's entries and its work.
JAXCON_EXPORT void jaxcon_analyse(int n, int m, const int* P, int in_P, const int* A, int in_A,
                                  double most_work, void (*take)(const int*, int, double, double)) {
  try {
    jaxcon::sparse::Analysis analysis;
    if (analysis.run(n, m, {{P, in_P}, {P + in_P, in_P}}, {{A, in_A}, {A + in_A, in_A}},
                     most_work)) {
      const auto words = analysis.packed();
      take(words.data(), static_cast<int>(words.size()), analysis.entries(), analysis.work());
    }
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): then it is too large
  }
}
