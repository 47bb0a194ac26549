// What the bindings to XLA share. kernels/qp_calls.py makes the calls, and has checked their
// shapes.
#pragma once

#include <cstdint>

#include "qp/describe.h"
#include "xla/ffi/api/ffi.h"

#define JAXCON_EXPORT extern "C" __attribute__((visibility("default")))

namespace jaxcon {

namespace ffi = xla::ffi;

inline Shaped shaped(const ffi::AnyBuffer& buffer) {
  Type type = Type::kInt32;
  if (buffer.element_type() == ffi::F32) {
    type = Type::kFloat32;
  } else if (buffer.element_type() == ffi::F64) {
    type = Type::kFloat64;
  } else if (buffer.element_type() == ffi::PRED) {
    type = Type::kBool;
  }
  const auto dimensions = buffer.dimensions();
  return {buffer.untyped_data(), type, dimensions.begin(), static_cast<int>(dimensions.size())};
}

// `sizes` holds the task, n, m, the number of batch axes, and the bits of the inputs that are
// given.
inline Batch batch_of(ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
                      ffi::Span<const std::int32_t> sizes) {
  return describe(
      static_cast<Task>(sizes[0]), sizes[1], sizes[2], sizes[3], sizes[4],
      [&](int i) { return shaped(inputs.get<ffi::AnyBuffer>(i).value()); },
      [&](int i) { return shaped(*outputs.get<ffi::AnyBuffer>(i).value()); },
      static_cast<int>(outputs.size()));
}

inline auto bind_batch() {
  return ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attr<ffi::Span<const std::int32_t>>(
      "sizes");
}

}  // namespace jaxcon

// The release of jaxlib whose headers these are. An older one must never see the handlers.
JAXCON_EXPORT __attribute__((used)) inline const char* jaxcon_jaxlib() { return JAXCON_JAXLIB; }
