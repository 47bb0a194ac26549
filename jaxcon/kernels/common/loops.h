// Loops over dense vectors on a CPU, which sum in float64.
#pragma once

#include <cstdint>

namespace jaxcon {

double dot(const float* a, const double* v, std::int64_t size);
double dot(const double* a, const double* v, std::int64_t size);

// v += amount a, or with `weights`, v += amount weights a entry by entry.
void add(double amount, const float* a, const double* weights, double* v, std::int64_t size);
void add(double amount, const double* a, const double* weights, double* v, std::int64_t size);

// To read several rows at once uses the memory better.
void add_two(double first, const float* a, double second, const float* b, double* v,
             std::int64_t size);

// For so many rows, which begin `stride` apart.
constexpr int kRowsAtOnce = 8;
void add_rows(const double* amounts, const float* rows, std::int64_t stride, double* v,
              std::int64_t size);
void dot_rows(const float* rows, std::int64_t stride, const double* v, std::int64_t size,
              double* results);

}  // namespace jaxcon
