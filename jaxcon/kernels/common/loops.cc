#include "common/loops.h"

#include <cstdint>
#include <numeric>

#include "common/target.h"

namespace jaxcon {
namespace {

constexpr int kSums = 32;  // enough to fill four of the widest registers

template <typename Value>
JAXCON_INLINE double dot_of(const Value* a, const double* v, std::int64_t size) {
  double sums[kSums] = {};
  std::int64_t i = 0;
  for (; i + kSums <= size; i += kSums) {
#pragma GCC unroll 32
    for (int lane = 0; lane < kSums; ++lane) {
      sums[lane] += a[i + lane] * v[i + lane];
    }
  }
  double total = 0;
  for (int lane = 0; lane < kSums / 4; ++lane) {
    total += (sums[lane] + sums[lane + 8]) + (sums[lane + 16] + sums[lane + 24]);
  }
  for (; i < size; ++i) {
    total += a[i] * v[i];
  }
  return total;
}

template <typename Value>
JAXCON_INLINE void add_to(double amount, const Value* a, const double* weights,
                          double* __restrict v, std::int64_t size) {
  if (weights == nullptr) {
    for (std::int64_t i = 0; i < size; ++i) {
      v[i] += amount * a[i];
    }
    return;
  }
  for (std::int64_t i = 0; i < size; ++i) {
    v[i] += amount * weights[i] * a[i];
  }
}

JAXCON_CLONED double cloned_dot(const float* a, const double* v, std::int64_t size) {
  return dot_of(a, v, size);
}

JAXCON_CLONED double cloned_dot(const double* a, const double* v, std::int64_t size) {
  return dot_of(a, v, size);
}

JAXCON_CLONED void cloned_add(double amount, const float* a, const double* weights, double* v,
                              std::int64_t size) {
  add_to(amount, a, weights, v, size);
}

JAXCON_CLONED void cloned_add(double amount, const double* a, const double* weights, double* v,
                              std::int64_t size) {
  add_to(amount, a, weights, v, size);
}

JAXCON_CLONED void cloned_add_two(double first, const float* a, double second, const float* b,
                                  double* __restrict v, std::int64_t size) {
  for (std::int64_t i = 0; i < size; ++i) {
    v[i] += first * a[i] + second * b[i];
  }
}

JAXCON_CLONED void cloned_add_rows(const double* amounts, const float* rows, std::int64_t stride,
                                   double* __restrict v, std::int64_t size) {
  for (std::int64_t i = 0; i < size; ++i) {
    double sum = v[i];
#pragma GCC unroll 8
    for (int row = 0; row < kRowsAtOnce; ++row) {
      sum += amounts[row] * rows[row * stride + i];
    }
    v[i] = sum;
  }
}

JAXCON_CLONED void cloned_dot_rows(const float* rows, std::int64_t stride, const double* v,
                                   std::int64_t size, double* results) {
  constexpr int kLanes = 8;
  double sums[kRowsAtOnce][kLanes] = {};
  const std::int64_t whole = size - size % kLanes;
  for (std::int64_t i = 0; i < whole; i += kLanes) {
#pragma GCC unroll 8
    for (int row = 0; row < kRowsAtOnce; ++row) {
      for (int lane = 0; lane < kLanes; ++lane) {
        sums[row][lane] += rows[row * stride + i + lane] * v[i + lane];
      }
    }
  }
  for (int row = 0; row < kRowsAtOnce; ++row) {
    const double rest = dot_of(rows + row * stride + whole, v + whole, size - whole);
    results[row] = std::accumulate(sums[row], sums[row] + kLanes, rest);
  }
}

}  // namespace

double dot(const float* a, const double* v, std::int64_t size) { return cloned_dot(a, v, size); }
double dot(const double* a, const double* v, std::int64_t size) { return cloned_dot(a, v, size); }

void add(double amount, const float* a, const double* weights, double* v, std::int64_t size) {
  cloned_add(amount, a, weights, v, size);
}

void add(double amount, const double* a, const double* weights, double* v, std::int64_t size) {
  cloned_add(amount, a, weights, v, size);
}

void add_two(double first, const float* a, double second, const float* b, double* v,
             std::int64_t size) {
  cloned_add_two(first, a, second, b, v, size);
}

void add_rows(const double* amounts, const float* rows, std::int64_t stride, double* v,
              std::int64_t size) {
  cloned_add_rows(amounts, rows, stride, v, size);
}

void dot_rows(const float* rows, std::int64_t stride, const double* v, std::int64_t size,
              double* results) {
  cloned_dot_rows(rows, stride, v, size, results);
}

}  // namespace jaxcon
