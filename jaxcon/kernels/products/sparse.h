// Products of some compressed rows with a vector.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "common/compressed.h"

namespace jaxcon {

// What is applied to each entry of the matrix.
enum class Map : std::uint8_t { kNone, kAbs, kSquare };

template <Map kMap>
double mapped(double value) {
  return kMap == Map::kNone ? value : kMap == Map::kAbs ? std::fabs(value) : value * value;
}

struct Range {
  std::int64_t first;
  std::int64_t end;
};

// One of so many ranges of rows that have about as many entries each.
template <typename Value>
Range share_of_rows(const Compressed<Value>& M, std::int64_t part, std::int64_t parts) {
  const auto edge = [&](std::int64_t i) {
    const std::int64_t entry = M.start(M.rows) * i / parts;
    return i == parts ? M.rows : std::lower_bound(M.starts, M.starts + M.rows, entry) - M.starts;
  };
  return {edge(part), edge(part + 1)};
}

// These rows of Mx.
template <Map kMap, typename Value, typename Real>
void gather(const Compressed<Value> M, Range rows, const Real* x, Real* result) {
  for (std::int64_t row = rows.first; row < rows.end; ++row) {
    double sum = 0;
    for (std::int64_t entry = M.start(row), end = M.start(row + 1); entry < end; ++entry) {
      sum += mapped<kMap>(M.values[entry]) * x[M.index(entry)];
    }
    result[row] = sum;
  }
}

// The part of M'y that comes from these rows. A row is not read where y is zero.
template <Map kMap, typename Value, typename Real>
void scatter(const Compressed<Value> M, Range rows, const Real* y, Real* result) {
  std::fill_n(result, M.columns, Real{0});
  for (std::int64_t row = rows.first; row < rows.end; ++row) {
    const double amount = y[row];
    if (amount == 0) {
      continue;
    }
    for (std::int64_t entry = M.start(row), end = M.start(row + 1); entry < end; ++entry) {
      result[M.index(entry)] += mapped<kMap>(M.values[entry]) * amount;
    }
  }
}

}  // namespace jaxcon
