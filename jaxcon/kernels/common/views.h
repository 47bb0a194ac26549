// Views of vectors and matrices.
//
// Loops go over packs: a CPU's vector register, or the one value of a GPU's lane. Vectors and rows
// are padded to whole packs.
#pragma once

#include <cstddef>

#include "common/target.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

#if defined(JAXCON_LANES)
constexpr int kPackSize = 1;
using Pack = double;
#else
#if defined(__AVX512F__)
constexpr int kPackSize = 8;
#elif defined(__AVX2__)
constexpr int kPackSize = 4;
#else
constexpr int kPackSize = 2;
#endif
using Pack = double __attribute__((vector_size(kPackSize * sizeof(double))));
#endif

constexpr double kInfinity = __builtin_huge_val();

JAXCON_ANYWHERE int padded(int size) { return (size + kPackSize - 1) & -kPackSize; }

// The pack with this value in each place.
JAXCON_INLINE Pack all(double value) { return value - Pack{}; }

// These two ignore a second argument that is NaN.
template <typename Value>
JAXCON_ANYWHERE Value larger(Value first, Value second) {
  return second > first ? second : first;
}

template <typename Value>
JAXCON_ANYWHERE Value smaller(Value first, Value second) {
  return second < first ? second : first;
}

template <typename Value>
JAXCON_INLINE Value clamped(Value value, Value least, Value most) {
  return smaller(larger(value, least), most);
}

struct Vector {
  double* data;

  JAXCON_INLINE double& operator[](int i) const { return data[i]; }
  JAXCON_INLINE Pack& pack(int i) const { return *reinterpret_cast<Pack*>(data + i); }
  JAXCON_ANYWHERE Vector from(int i) const { return {data + i}; }
};

// A vector, or a column of a matrix, to be read one entry at a time.
struct Strided {
  const double* data;
  int stride;

  JAXCON_INLINE Strided(Vector vector) : data(vector.data), stride(1) {}
  JAXCON_INLINE Strided(const double* first, int step) : data(first), stride(step) {}
  JAXCON_INLINE double operator[](int i) const { return data[i * stride]; }
};

struct Matrix {
  double* data;
  int stride;

  JAXCON_INLINE double& operator()(int i, int j) const { return data[i * stride + j]; }
  JAXCON_INLINE Vector row(int i) const { return {data + i * stride}; }
  JAXCON_INLINE Strided column(int j) const { return {data + j, stride}; }
};

// A number of variables. Where it is known to be small, the compiler unrolls the loops over it.
template <int kLeast>
class Count {
 public:
  JAXCON_ANYWHERE Count(int value = kLeast) : value_(value) {}

  JAXCON_ANYWHERE operator int() const {
#ifdef JAXCON_MOST_VARIABLES
    if (value_ < kLeast || value_ > JAXCON_MOST_VARIABLES) {
      __builtin_unreachable();
    }
#endif
    return value_;
  }

 private:
  int value_;
};

struct Range {
  int begin;
  int end;
};

// The rows in a range, or else those that this range of a list names.
struct Rows {
  int begin;
  int end;
  const int* list = nullptr;

  JAXCON_INLINE int operator[](int i) const { return list != nullptr ? list[i] : i; }
};

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
