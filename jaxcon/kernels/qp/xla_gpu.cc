// The binding to XLA on a GPU.
#include <cstddef>
#include <cstdint>
#include <string>

#include "qp/launch.h"
#include "qp/xla.h"

namespace jaxcon {
namespace {

ffi::Error run(ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
               ffi::Span<const std::int32_t> sizes, void* stream, ffi::ScratchAllocator scratch) {
  const char* error = launch_on_gpu(
      batch_of(inputs, outputs, sizes), stream,
      [&](std::size_t bytes) { return scratch.Allocate(bytes, sizeof(double)).value_or(nullptr); });
  if (error != nullptr) {
    return ffi::Error::Internal(std::string("jaxcon's QP kernel failed on the GPU: ") + error);
  }
  return ffi::Error::Success();
}

}  // namespace
}  // namespace jaxcon

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxcon_qp, jaxcon::run,
    jaxcon::bind_batch().Ctx<xla::ffi::PlatformStream<void*>>().Ctx<xla::ffi::ScratchAllocator>());
#pragma GCC visibility pop

JAXCON_EXPORT const char* jaxcon_obstacle() { return jaxcon::why_no_gpu(); }
