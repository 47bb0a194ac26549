// A sparse matrix as compressed rows, or as the compressed rows of its transpose.
#pragma once

#include <algorithm>
#include <cstdint>

namespace jaxcon {

// No content of the arrays makes a read or a write go astray.
template <typename Value>
struct Compressed {
  const Value* values;
  const std::int32_t* indices;
  const std::int32_t* starts;  // one more than the rows
  std::int64_t capacity;       // of the first two arrays
  std::int64_t rows;
  std::int64_t columns;

  std::int64_t start(std::int64_t row) const {
    return std::clamp<std::int64_t>(starts[row], 0, columns > 0 ? capacity : 0);
  }

  std::uint32_t index(std::int64_t entry) const {
    return std::min<std::uint32_t>(indices[entry], columns - 1);
  }
};

}  // namespace jaxcon
