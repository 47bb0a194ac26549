// The kernel on one thread of a CPU.
#pragma once

#include <cstdint>

#include "qp/batch.h"

namespace jaxcon {

// Gives the next problems to take, from `first` to `end`, or returns false if none is left.
using Claim = bool (*)(void* queue, std::int64_t& first, std::int64_t& end);

// Takes problems until none is left, or none at all if it can get no memory.
using WorkThrough = void(const Batch& batch, Claim claim, void* queue);

// cpu.cc is compiled once for each of these. The narrow ones take so many variables at most.
constexpr int kNarrow = 8;
namespace compiled {
WorkThrough baseline, avx2, avx2_narrow, avx512, avx512_narrow;
namespace for_cones {  // from cones/cpu.cc
WorkThrough baseline, avx2;
}
}  // namespace compiled

}  // namespace jaxcon
