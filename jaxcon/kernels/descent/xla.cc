// The binding of a round to XLA. kernels/descent.py makes the call, and has checked its shapes.
#include <algorithm>
#include <atomic>
#include <cstdint>
#include <new>

#include "common/queue.h"
#include "descent/round.h"
#include "xla/ffi/api/ffi.h"

namespace jaxcon {
namespace {

namespace ffi = xla::ffi;

// clang-format off
enum Input : std::uint8_t {
  kValues, kIndices, kStarts, kCurvature, kX, kG, kLower, kUpper, kL1, kL2, kA, kGroups, kPriority,
  kNumbers
};
enum Size : std::uint8_t { kStorage, kSamples, kFeatures, kOutputs, kIntercept, kCouples };
enum Number : std::uint8_t { kSlack, kNewcomers, kShare, kPass, kPasses, kMostSteps };
// clang-format on

// One problem of a batch. Each array starts with the batch's axes, of length 1 where it is shared.
class Problem {
 public:
  Problem(ffi::RemainingArgs inputs, ffi::Span<const std::int64_t> batch, std::int64_t index)
      : inputs_(inputs), batch_(batch), index_(index) {}

  std::int64_t size(Input input) const {
    const auto shape = buffer(input).dimensions();
    std::int64_t size = 1;
    for (std::size_t axis = batch_.size(); axis < shape.size(); ++axis) {
      size *= shape[axis];
    }
    return size;
  }

  // Null if the array is empty.
  template <typename Value = double>
  const Value* array(Input input) const {
    const auto shape = buffer(input).dimensions();
    std::int64_t offset = 0;
    std::int64_t stride = size(input);
    std::int64_t rest = index_;
    for (std::size_t axis = batch_.size(); axis-- > 0; rest /= batch_[axis]) {
      offset += rest % batch_[axis] % shape[axis] * stride;
      stride *= shape[axis];
    }
    return stride == 0 ? nullptr : static_cast<const Value*>(buffer(input).untyped_data()) + offset;
  }

  ffi::AnyBuffer buffer(Input input) const { return inputs_.get<ffi::AnyBuffer>(input).value(); }

 private:
  ffi::RemainingArgs inputs_;
  ffi::Span<const std::int64_t> batch_;
  std::int64_t index_;
};

template <typename Value>
Outcome solve(const Problem& p, ffi::Span<const std::int32_t> sizes, double* z,
              double* curvatures) {
  const double* numbers = p.array(kNumbers);
  const Round<Value> round{
      static_cast<Storage>(sizes[kStorage]),
      {p.array<Value>(kValues), p.array<std::int32_t>(kIndices), p.array<std::int32_t>(kStarts),
       p.size(kIndices), sizes[kFeatures], sizes[kSamples]},
      sizes[kIntercept] != 0,
      {p.array(kCurvature), sizes[kSamples], sizes[kOutputs], sizes[kCouples] != 0},
      static_cast<int>(p.size(kX)),
      p.array(kX),
      p.array(kG),
      p.array(kLower),
      p.array(kUpper),
      p.array(kL1),
      p.array(kL2),
      p.array(kA),
      p.array<std::int32_t>(kGroups),
      p.array(kPriority),
      numbers[kSlack],
      numbers[kNewcomers],
      {numbers[kShare], numbers[kPass], numbers[kPasses], static_cast<int>(numbers[kMostSteps])}};
  std::copy_n(round.x, round.size, z);
  std::fill_n(curvatures, round.size, 0.0);
  return round.goal.most_steps > 0 ? WorkingSet<Value>(round).solve(z, curvatures) : Outcome();
}

ffi::Error run(ffi::RemainingArgs inputs, ffi::ResultBuffer<ffi::F64> z,
               ffi::ResultBuffer<ffi::F64> curvatures, ffi::ResultBuffer<ffi::S32> steps,
               ffi::ResultBuffer<ffi::PRED> is_thorough, ffi::ResultBuffer<ffi::F64> spread,
               ffi::Span<const std::int32_t> sizes, ffi::ThreadPool pool) {
  const std::int64_t count = steps->element_count();
  const std::int64_t n = z->dimensions().back();
  std::atomic<bool> lacks_memory = false;
  Queue::each(pool, count, count, [&](std::int64_t i) {
    const Problem problem(inputs, steps->dimensions(), i);
    const auto typed =
        problem.buffer(kValues).element_type() == ffi::F32 ? solve<float> : solve<double>;
    try {
      const Outcome outcome =
          typed(problem, sizes, z->typed_data() + i * n, curvatures->typed_data() + i * n);
      steps->typed_data()[i] = outcome.steps;
      is_thorough->typed_data()[i] = outcome.is_thorough;
      spread->typed_data()[i] = outcome.spread;
    } catch (const std::bad_alloc&) {
      lacks_memory = true;
    }
  });
  return lacks_memory ? ffi::Error(ffi::ErrorCode::kResourceExhausted,
                                   "jaxcon's working set could not get its memory.")
                      : ffi::Error::Success();
}

}  // namespace
}  // namespace jaxcon

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcon_descent, jaxcon::run,
                              xla::ffi::Ffi::Bind()
                                  .RemainingArgs()
                                  .Ret<xla::ffi::Buffer<xla::ffi::F64>>()
                                  .Ret<xla::ffi::Buffer<xla::ffi::F64>>()
                                  .Ret<xla::ffi::Buffer<xla::ffi::S32>>()
                                  .Ret<xla::ffi::Buffer<xla::ffi::PRED>>()
                                  .Ret<xla::ffi::Buffer<xla::ffi::F64>>()
                                  .Attr<xla::ffi::Span<const std::int32_t>>("sizes")
                                  .Ctx<xla::ffi::ThreadPool>());
#pragma GCC visibility pop
