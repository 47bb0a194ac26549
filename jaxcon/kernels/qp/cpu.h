// The kernel on one thread of a CPU.
#pragma once

#include <cstdint>

#include "qp/batch.h"

namespace jaxcon {

// Gives the next problems to take, from `first` to `end`, or returns false if none is left.
using Claim = bool (*)(void* queue, std::int64_t& first, std::int64_t& end);

// Takes problems until none is left, or none at all if it can get no memory. cpu.cc is compiled once
// for each instruction set.
enum class Instructions : std::uint8_t { baseline, avx2, avx512 };

template <Instructions kInstructions>
void work_through(const Batch& batch, Claim claim, void* queue);

template <>
void work_through<Instructions::baseline>(const Batch& batch, Claim claim, void* queue);
template <>
void work_through<Instructions::avx2>(const Batch& batch, Claim claim, void* queue);
template <>
void work_through<Instructions::avx512>(const Batch& batch, Claim claim, void* queue);

}  // namespace jaxcon
