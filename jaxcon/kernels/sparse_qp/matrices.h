// P and A, checked, and scaled by powers of two as in qp/setup/scaling.py. The methods work in
// those units, on one list of rows C: those of A, and then those of the identity.
#pragma once

#include <cmath>
#include <utility>

#include "sparse_qp/ldl.h"

namespace jaxcon::sparse {

struct Matrices {
  int n;
  int m;
  Matrix P;
  Matrix A;
  Vector unit;       // (n,) the user's x is this times ours
  Vector row_unit;   // (m + n,) the same for Cx
  Vector curvature;  // (n,) the diagonal of P
  Vector presence;   // (n,) the sums of the columns of |A|
  Vector row_size;   // (m,) and of its rows: about 1, or 0
  double shift = 0;  // the share of its diagonal that P needs to be convex, if over rounding
  Status status = kRunning;
  Cause cause = kNoCause;

  explicit Matrices(const Pattern& pattern)
      : n(pattern.P.starts.size - 1),
        m(pattern.A.starts.size - 1),
        P(pattern.P),
        A(pattern.A),
        unit(n),
        row_unit(m + n),
        curvature(n),
        presence(n),
        row_size(m) {}

  template <typename Map = AsItIs>
  void C_times(const Vector& x, Vector& Cx, Map map = {}) const {
    A.times(x, Cx, map);
    std::copy(x.begin(), x.end(), Cx.begin() + m);
  }

  template <typename Map = AsItIs>
  void add_Ct_times(const Vector& y, Vector& sums, Map map = {}) const {
    A.add_transposed(y, sums, map);
    for (int j = 0; j < n; ++j) {
      sums[j] += y[m + j];
    }
  }

  // Once the values are in. Without `balances`, a variable with a curvature takes its unit from it.
  void prepare(const Pattern& pattern, Rounding of_P, bool balances, Factor& factor) {
    status = kInvalidInput;
    cause = !is_finite(P.values)         ? kPNotFinite
            : !symmetrize(pattern, of_P) ? kPNotSymmetric
            : !is_finite(A.values)       ? kANotFinite
                                         : kNoCause;
    std::fill(unit.begin(), unit.end(), 1.0);
    std::fill(row_unit.begin(), row_unit.end(), 1.0);
    if (cause == kNoCause) {
      status = is_convex(of_P, factor) ? kRunning : kNonconvex;
      equilibrate();
      if (balances) {
        balance();
      }
      apply_units();
    }
  }

 private:
  static constexpr int kSweeps = 24;

  bool symmetrize(const Pattern& pattern, Rounding given) {
    P.each(
        [&](int i, int j, int entry) { curvature[i] = i == j ? P.values[entry] : curvature[i]; });
    const double rounding = given.noise * norm(curvature);
    bool is_symmetric = true;
    P.each([&](int i, int j, int entry) {
      double& mirror = P.values[pattern.mirrors[entry]];
      if (mirror != P.values[entry]) {
        const double reach =
            std::sqrt(fabs(curvature[i]) + rounding) * std::sqrt(fabs(curvature[j]) + rounding);
        is_symmetric &= fabs(mirror - P.values[entry]) <= given.asymmetry * reach + rounding;
        mirror = P.values[entry] = (mirror + P.values[entry]) / 2;
      }
    });
    return is_symmetric;
  }

  // By a dominant diagonal, or else by the factor of K with rows that count for nothing.
  bool is_convex(Rounding given, Factor& factor) {
    Vector diagonal(n + m, -1e300);
    P.times(unit, diagonal, Size());
    shift = 0;
    if (max_of(n, [&](int j) { return diagonal[j] - 2 * curvature[j]; }) == 0) {
      return true;
    }
    const double rounding = 2 * given.noise * norm(curvature);
    for (const double share : {Rounding::of(Type::kFloat64).shift, given.shift}) {
      for (int j = 0; j < n; ++j) {
        diagonal[j] = curvature[j] > 0 ? share * curvature[j] : rounding;
      }
      if (factor.factor(P, A, diagonal)) {
        return true;
      }
      shift = given.shift;
    }
    return false;
  }

  // Each curvature becomes 1. The other variables are balanced against A by Sinkhorn's iteration,
  // in which a column aims at the share of the row sums that it would have if all nonzeros were 1.
  void equilibrate() {
    const auto natural = [&](int j) { return curvature[j] > 0 ? 1 / std::sqrt(curvature[j]) : 0; };
    const double typical = geometric_mean_of(n, natural);
    bool is_settled = true;
    for (int j = 0; j < n; ++j) {
      unit[j] = curvature[j] > 0 ? natural(j) : typical;
      is_settled &= curvature[j] > 0;
    }
    if (is_settled) {
      return;
    }
    Vector wanted(n);
    shares(Vector(n, 1), wanted, [](double value) { return value != 0 ? 1.0 : 0.0; });
    for (int sweep = 0; sweep < kSweeps && !is_settled; ++sweep) {
      shares(unit, presence, Size());
      is_settled = true;
      for (int j = 0; j < n; ++j) {
        if (curvature[j] <= 0 && presence[j] > 0) {
          is_settled &= fabs(unit[j] * presence[j] / wanted[j] - 1) < 0.02;
          unit[j] = wanted[j] / presence[j];
        }
      }
    }
  }

  template <typename Map>
  void shares(const Vector& units, Vector& found, Map map) {
    A.times(units, row_size, map);
    std::transform(row_size.begin(), row_size.end(), row_size.begin(), reciprocal);
    set_to_zero(found);
    A.add_transposed(row_size, found, map);
  }

  // D. Ruiz's iteration (2001), while it makes the columns' lengths more alike. A row with one
  // entry is a bound, which says nothing about its variable's unit.
  void balance() {
    const double overall = geometric_mean_of(n, [&](int j) { return unit[j]; });
    Vector columns(n);  // these two are squares
    Vector rows(m);
    Vector& down = presence;
    std::transform(unit.begin(), unit.end(), columns.begin(),
                   [&](double own) { return Square()(own / overall); });
    A.each([&](int i, int, int entry) { rows[i] += A.values[entry] != 0; });
    A.times(columns, row_size, Square());
    for (int i = 0; i < m; ++i) {
      rows[i] = rows[i] > 1 ? reciprocal(row_size[i]) : 0;
    }
    double before = kInfinity;
    for (int sweep = 0; sweep < kSweeps; ++sweep) {
      set_to_zero(down);
      A.add_transposed(rows, down, Square());
      for (int i = 0; i < m; ++i) {
        rows[i] = std::sqrt(rows[i] * reciprocal(row_size[i]));
      }
      const double usual = geometric_mean_of(n, [&](int j) { return columns[j] * down[j]; });
      const double spread = std::log2(max_of(n, [&](int j) {
        const double own = down[j] > 0 ? columns[j] * down[j] / usual : 1;
        columns[j] /= std::sqrt(own);
        return max(own, 1 / own);
      }));
      if (!(spread > 1 && spread <= 0.9 * std::exchange(before, spread))) {
        break;
      }
      A.times(columns, row_size, Square());
    }
    std::transform(columns.begin(), columns.end(), unit.begin(),
                   [&](double square) { return overall * std::sqrt(square); });
  }

  static double power_of_two_near(double size) {
    return std::isnormal(size) ? std::ldexp(1.0, std::ilogb(size * std::sqrt(2.0))) : 1;
  }

  void apply_units() {
    for (int j = 0; j < n; ++j) {
      row_unit[m + j] = unit[j] = power_of_two_near(unit[j]);
      curvature[j] = curvature[j] * unit[j] * unit[j];
    }
    A.times(unit, row_size, Size());
    for (int i = 0; i < m; ++i) {
      row_unit[i] = power_of_two_near(row_size[i]);
      row_size[i] /= row_unit[i];
    }
    set_to_zero(presence);
    P.each([&](int i, int j, int entry) { P.values[entry] = P.values[entry] * unit[i] * unit[j]; });
    A.each([&](int i, int j, int entry) {
      A.values[entry] *= unit[j] / row_unit[i];
      presence[j] += fabs(A.values[entry]);
    });
  }
};

}  // namespace jaxcon::sparse
