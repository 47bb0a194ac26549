// Proofs that a QP has no solution, as in qp/termination/certificates.py. Each is checked entry by
// entry, and so in any units.
#pragma once

#include "sparse_qp/newton.h"

namespace jaxcon::sparse {

// With a largest entry of 1, and zeros for the entries that are under this share of it.
inline Vector cleaned(Vector v, double share) {
  const double size = norm(v);
  for (double& entry : v) {
    entry = fabs(entry) > share * size ? entry / size : 0;
  }
  return v;
}

inline Vector sizes_of(Vector v) {
  std::transform(v.begin(), v.end(), v.begin(), Size());
  return v;
}

// Whether C'y = 0 while y'bound < 0, so that no point is feasible (Farkas's lemma). y is completed.
inline bool proves_infeasible(const Problem& problem, const Vector& x, Vector& y) {
  const Matrices& matrices = problem.matrices;
  const int m = matrices.m;
  const auto admissible = [&](int i, double y) { return std::isinf(problem.bound(i, y)) ? 0 : y; };
  for (int i = 0; i < length(y); ++i) {
    y[i] = admissible(i, y[i]);
  }
  y = cleaned(y, problem.rounding.tol / 10);
  Vector Aty(matrices.n);
  Vector terms(matrices.n);
  matrices.A.add_transposed(y, Aty);
  matrices.A.add_transposed(sizes_of(y), terms, Size());
  double error = 0;
  double size = 0;
  for (int j = 0, i = m; j < matrices.n; ++j, ++i) {
    const auto cancels = [&] {
      return fabs(Aty[j] + y[i]) <= problem.rounding.tol * (terms[j] + fabs(y[i]));
    };
    y[i] = cancels() ? y[i] : admissible(i, -Aty[j]);  // a bound on x may take up the rest
    if (!cancels()) {
      return false;
    }
    error += x[j] * (Aty[j] + y[i]);
    size += (fabs(x[j]) + fabs(problem.bound(i, y[i]))) * (terms[j] + fabs(y[i]));
  }
  const auto term = [&](int i) { return y[i] * problem.bound(i, y[i]); };
  size += sum_of(length(y), [&](int i) { return fabs(term(i)); });
  // A feasible x has y'bound >= x'C'y, so the error in C'y must not explain the conflict.
  return sum_of(length(y), term) < -2 * (fabs(error) + problem.rounding.noise * size);
}

// Whether Pd = 0, q'd < 0, and no row ever stops d.
inline bool is_endless(const Problem& problem, const Vector& x, const Vector& d) {
  const Matrices& matrices = problem.matrices;
  const int n = matrices.n;
  const double tol = problem.rounding.tol;
  const Vector size = sizes_of(d);
  Vector image(matrices.m + n);
  Vector terms(matrices.m + n);
  problem.P_times(d, image);
  problem.P_times(size, terms, Size());
  // The errors of rounding P are independent, so they add up as squares.
  double squares = 0;
  matrices.P.each([&](int i, int j, int entry) {
    squares += Square()(d[i] * matrices.P.values[entry] * d[j]);
  });
  const double curvature =
      sum_of(n, [&](int j) { return d[j] * image[j] - kNoise * size[j] * terms[j]; });
  const bool is_flat = max_of(n, [&](int j) { return fabs(image[j]) - tol * terms[j]; }) == 0 &&
                       curvature <= problem.rounding.noise / 4 * std::sqrt(squares);
  // It has to descend at x too, or the error in Pd could be all that makes q'd negative.
  const double fall = sum_of(n, [&](int j) { return d[j] * problem.q[j]; }) +
                      max(sum_of(n, [&](int j) { return x[j] * image[j]; }), 0.0);
  if (!is_flat || !(fall < -tol * sum_of(n, [&](int j) { return fabs(d[j] * problem.q[j]); }))) {
    return false;
  }
  matrices.C_times(d, image);
  matrices.C_times(size, terms, Size());
  return max_of(length(image), [&](int i) {
           return std::isinf(problem.bound(i, image[i])) ? 0 : fabs(image[i]) - tol * terms[i];
         }) == 0;
}

// The same, for d without its noise, which is then left in d.
inline bool proves_endless(const Problem& problem, const Vector& x, Vector& d) {
  for (const double share : {problem.rounding.tol / 10, 1e-13}) {
    if (const Vector ray = cleaned(d, share); is_endless(problem, x, ray)) {
      d = ray;
      return true;
    }
  }
  return false;
}

// The same, after a few moves onto the rows that stop d. A ray's entries can differ by many orders,
// so each moves in proportion to itself, and one that has to move far is taken for noise.
inline bool polishes_to_ray(const Problem& problem, Factor& factor, Vector& d) {
  const Matrices& matrices = problem.matrices;
  const int m = matrices.m;
  const Vector zeros(matrices.n);
  Reduced reduced(matrices, factor);
  Vector image(m + matrices.n);
  Vector terms(m + matrices.n);
  d = cleaned(d, 0);
  for (int pass = 0; pass < 20; ++pass) {
    if (proves_endless(problem, zeros, d) || is_endless(problem, zeros, d)) {
      return true;
    }
    matrices.C_times(d, image);
    matrices.C_times(sizes_of(d), terms, Size());
    for (int i = 0; i < length(image); ++i) {
      const double side = fabs(image[i]) < 1e-3 * terms[i] ? 0 : image[i];
      const bool is_stopped =
          side == 0 ? std::isfinite(problem.lower[i]) || std::isfinite(problem.upper[i])
                    : std::isfinite(problem.bound(i, side));
      reduced.W[i] = (i >= m ? 1 : is_stopped ? 1e10 : 0) / (Square()(terms[i]) + 1e-100);
      image[i] *= i < m ? reduced.W[i] : 0;
    }
    reduced.factor(0);
    reduced.solve(zeros, image);
    for (int j = 0; j < matrices.n; ++j) {
      d[j] = fabs(image[m + j]) < 0.9 * fabs(d[j]) ? d[j] + image[m + j] : 0;
    }
  }
  return false;
}

}  // namespace jaxcon::sparse
