// Vectors and sparse matrices in float64, and the thresholds of core/precision.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "qp/batch.h"
#include "sparse_qp/pattern.h"

namespace jaxcon::sparse {

using Vector = std::vector<double>;
using std::fabs;
using std::max;
using std::min;

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kNoise = 0x1p-50;  // the error of a short sum, against its terms

// What counts as rounding in data of one dtype.
struct Rounding {
  double tol;
  double noise;
  double asymmetry;
  double shift;

  static Rounding of(Type type) {
    return type == Type::kFloat32 ? Rounding{1e-4, 0x1p-21, 1e-4, 3e-5}
                                  : Rounding{1e-8, kNoise, 1e-8, 1e-8};
  }
};

// Of `term(i)` for i below the count.
template <typename Term>
double sum_of(int count, Term term) {
  double sum = 0;
  for (int i = 0; i < count; ++i) {
    sum += term(i);
  }
  return sum;
}

// At least 0. It passes over a NaN.
template <typename Term>
double max_of(int count, Term term) {
  double even = 0;
  double odd = count % 2 == 1 ? max(0.0, term(count - 1)) : 0;
  for (int i = 0; i + 1 < count; i += 2) {
    even = max(even, term(i));
    odd = max(odd, term(i + 1));
  }
  return max(even, odd);
}

// Of the terms that are not zero, or 0.
template <typename Term>
double rms_of(int count, Term term) {
  int nonzeros = 0;
  const double squares = sum_of(count, [&](int i) {
    const double value = term(i);
    nonzeros += value != 0;
    return value * value;
  });
  return std::sqrt(squares / max(nonzeros, 1));
}

// Of the terms that are positive, or 1. It is exact to a few percent.
template <typename Term>
double geometric_mean_of(int count, Term term) {
  int positive = 0;
  const double logarithms = sum_of(count, [&](int i) {
    const double value = term(i);
    int exponent = 0;
    const double fraction = std::frexp(value, &exponent);
    positive += value > 0;
    return value > 0 ? exponent + 2 * fraction - 2 : 0;
  });
  return std::exp2(logarithms / max(positive, 1));
}

inline int length(const Vector& v) { return static_cast<int>(v.size()); }

inline double norm(const Vector& v) {
  return max_of(length(v), [&](int i) { return fabs(v[i]); });
}

inline double rms(const Vector& v) {
  return rms_of(length(v), [&](int i) { return v[i]; });
}

inline bool is_finite(const Vector& v) {
  return sum_of(length(v), [&](int i) { return 0 * v[i]; }) == 0;
}

inline void set_to_zero(Vector& v) { std::fill(v.begin(), v.end(), 0.0); }

inline double ratio(double part, double whole) { return part == 0 ? 0 : part / whole; }

inline double reciprocal(double size) { return size > 0 ? 1 / size : 0; }

// What a product applies to each entry of its matrix.
struct AsItIs {
  double operator()(double value) const { return value; }
};

struct Size {
  double operator()(double value) const { return fabs(value); }
};

struct Square {
  double operator()(double value) const { return value * value; }
};

struct Matrix {
  RowsOf<Indices> at;
  Vector values;

  explicit Matrix(RowsOf<Indices> pattern) : at(pattern), values(pattern.columns.size) {}

  int rows() const { return at.starts.size - 1; }

  template <typename Visit>
  void each(Visit visit) const {
    for (int i = 0; i < rows(); ++i) {
      for (int entry = at.starts[i], end = at.starts[i + 1]; entry < end; ++entry) {
        visit(i, at.columns[entry], entry);
      }
    }
  }

  // Mx, in the first entries of the result.
  template <typename Map = AsItIs>
  void times(const Vector& x, Vector& result, Map map = {}) const {
    for (int i = 0; i < rows(); ++i) {
      double sum = 0;
      for (int entry = at.starts[i], end = at.starts[i + 1]; entry < end; ++entry) {
        sum += map(values[entry]) * x[at.columns[entry]];
      }
      result[i] = sum;
    }
  }

  // Adds M'y, for the first entries of y.
  template <typename Map = AsItIs>
  void add_transposed(const Vector& y, Vector& sums, Map map = {}) const {
    for (int i = 0; i < rows(); ++i) {
      const double amount = y[i];
      for (int entry = at.starts[i], end = at.starts[i + 1]; amount != 0 && entry < end; ++entry) {
        sums[at.columns[entry]] += map(values[entry]) * amount;
      }
    }
  }
};

}  // namespace jaxcon::sparse
