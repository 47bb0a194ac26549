// What gpu.cu offers to code that nvcc does not compile. Each returns CUDA's error, or null.
#pragma once

#include <cstddef>
#include <functional>

#include "qp/batch.h"

namespace jaxcon {

// Gives bytes on the device that last until the stream has passed the launch, or null.
using Allocate = std::function<void*(std::size_t)>;

const char* launch_on_gpu(const Batch& batch, void* stream, const Allocate& allocate);

// Whether this driver can load the kernel on the current device.
const char* why_no_gpu();

}  // namespace jaxcon
