// The test for SOLVED, as in qp/termination/, which gives the reasons for its scales.
#pragma once

#include "sparse_qp/problem.h"

namespace jaxcon::sparse {

struct Answer {
  Vector x;
  Vector y;
  double objective = 0;
  double primal = kInfinity;
  double dual = kInfinity;
  double gap = kInfinity;
  double infeasibility = kInfinity;  // the least tol at which x is feasible, and
  double error = kInfinity;          // that at which it is SOLVED

  Answer(int n, int m) : x(n), y(m + n) {}
};

class Residuals {
 public:
  Residuals(int n, int m)
      : n_(n),
        m_(m),
        Px_(n),
        Cty_(n),
        parts_(n),
        x_size_(n),
        Px_terms_(n),
        terms_(n),
        Cx_(m + n),
        Cx_terms_(m + n),
        rows_(m + n),
        other_(n, m) {}

  // Fills in the rest of an answer with this x and y. They may move by what is negligible at `tol`.
  void test(const Problem& problem, double tol, Answer& answer) {
    const auto is_alone = [&](int j) {
      return problem.matrices.presence[j] + problem.matrices.curvature[j] + problem.added == 0;
    };
    const double x_norm = max_of(n_, [&](int j) { return is_alone(j) ? 0 : fabs(answer.x[j]); });
    for (int j = 0; j < n_; ++j) {  // a huge cost would count a small distance from a bound
      const double bound = problem.bound(m_ + j, answer.y[m_ + j]);
      const bool touches = answer.y[m_ + j] != 0 && fabs(answer.x[j] - bound) <= tol / 10 * x_norm;
      answer.x[j] = touches ? bound : answer.x[j];
    }
    measure(problem, answer);
    if (answer.error <= tol) {
      return;
    }
    // No relative test can pass on the way to zero, so zeros are tested too.
    const double stiffest = norm(problem.matrices.curvature) + problem.added;
    const bool y_vanishes = norm(answer.y) <= tol * max(problem.cost, stiffest * x_norm);
    const bool x_vanishes = x_norm <= tol * problem.x_scale;
    if (x_vanishes || y_vanishes) {
      other_ = answer;
      for (int j = 0; j < n_; ++j) {
        const bool vanishes = x_vanishes || fabs(answer.x[j]) <= tol / 10 * x_norm;
        other_.x[j] = vanishes && !is_alone(j) ? 0 : answer.x[j];
      }
      if (y_vanishes || problem.cost == 0) {
        set_to_zero(other_.y);
      }
      measure(problem, other_);
      answer = other_.error < answer.error ? other_ : answer;
    }
  }

 private:
  static constexpr double kFloor = 0.01;
  static constexpr double kNegligible = 1e-5;
  static constexpr double kCancellation = 1e-5;
  static constexpr double kOutlier = 100;
  static constexpr double kAtRest = 100 * kNoise;

  void measure(const Problem& problem, Answer& answer) {
    form_products(problem, answer.x, answer.y);
    const double x_norm = find_size_of_x(problem, answer.x);
    const Vector& x = answer.x;
    answer.dual = dual_residual(problem, answer, x_norm);
    answer.primal = max_of(m_, [&](int i) {
      const double nearest = problem.nearest(i, Cx_[i]);
      return ratio(fabs(Cx_[i] - nearest), Cx_terms_[i] + fabs(nearest));
    });
    // The gap is summed as stationarity plus complementarity, so that no large terms cancel.
    const double stationarity = sum_of(n_, [&](int j) { return x[j] * residual(problem, j); });
    const double complementarity = sum_of(m_ + n_, [&](int i) {
      return fabs(answer.y[i] * (problem.bound(i, answer.y[i]) - Cx_[i]));
    });
    const double xPx = sum_of(n_, [&](int j) { return x[j] * Px_[j]; });
    const double qx = sum_of(n_, [&](int j) { return x[j] * problem.q[j]; });
    const double terms = sum_of(n_, [&](int j) { return x_size_[j] * terms_[j]; });
    answer.gap = ratio(fabs(stationarity) + complementarity,
                       max(fabs(xPx), fabs(qx)) + kCancellation * terms);
    answer.objective = xPx / 2 + qx;
    answer.infeasibility = max(answer.primal, primal_beside_data(problem));
    answer.error = max({answer.infeasibility, answer.dual, answer.gap, dual_beside_data(problem)});

    // Far out on a ray, x can be held by the rounding of Px alone.
    const double linear = sum_of(n_, [&](int j) { return fabs(x[j] * problem.q[j]); });
    const double rounding = kNoise * sum_of(n_, [&](int j) { return fabs(x[j]) * Px_terms_[j]; });
    if (!std::isfinite(terms + answer.gap) || (linear > 0 && rounding > linear + fabs(xPx))) {
      answer.error = kInfinity;
    }
  }

  double residual(const Problem& problem, int j) const { return Px_[j] + problem.q[j] + Cty_[j]; }

  // Each active bound's multiplier takes up exactly what is left of its gradient.
  void form_products(const Problem& problem, Vector& x, Vector& y) {
    for (int j = 0; j < n_; ++j) {
      x[j] = problem.nearest(m_ + j, x[j]);
    }
    problem.P_times(x, Px_);
    problem.matrices.C_times(x, Cx_);
    set_to_zero(Cty_);
    problem.matrices.A.add_transposed(y, Cty_);
    for (int j = 0, i = m_; j < n_; ++j, ++i) {
      const double rest = -residual(problem, j);
      const bool fits = y[i] * rest > 0 || problem.lower[i] == problem.upper[i];
      y[i] = fits ? rest : 0;
      Cty_[j] = fits ? -(Px_[j] + problem.q[j]) : Cty_[j];
      parts_[j] = max({fabs(Px_[j]), fabs(problem.q[j]), fabs(Cty_[j])});
    }
  }

  // |x|, plus a floor from the variables with which each shares a row. Returns the norm of x.
  double find_size_of_x(const Problem& problem, const Vector& x) {
    const Matrices& matrices = problem.matrices;
    std::transform(x.begin(), x.end(), x_size_.begin(), Size());
    problem.P_times(x_size_, Px_terms_, Size());
    const double x_norm =
        max_of(n_, [&](int j) { return matrices.presence[j] + Px_terms_[j] > 0 ? x_size_[j] : 0; });
    matrices.A.times(x_size_, rows_, Size());
    set_to_zero(terms_);
    matrices.A.add_transposed(rows_, terms_, Size());
    for (int j = 0; j < n_; ++j) {
      const double beside = max(ratio(terms_[j], matrices.presence[j]), Px_terms_[j]);
      const double floor = kFloor * min(beside, x_norm) + kNegligible * x_norm;
      x_size_[j] += floor;
      Px_terms_[j] += floor * fabs(matrices.curvature[j]);
    }
    matrices.C_times(x_size_, Cx_terms_, Size());
    return x_norm;
  }

  // The worst entry of Px + q + C'y, against the largest of its three parts.
  double dual_residual(const Problem& problem, const Answer& answer, double x_norm) {
    const Matrices& matrices = problem.matrices;
    // A huge cost on a variable that stays at zero, or at a bound, says nothing about the others.
    const double used = max_of(n_, [&](int j) {
      const bool is_held = answer.y[m_ + j] != 0 || fabs(answer.x[j]) <= kAtRest * x_norm;
      return is_held ? 0 : parts_[j] * fabs(answer.x[j]);
    });
    const double least =
        reciprocal(max_of(n_, [&](int j) { return reciprocal(fabs(problem.q[j])); }));
    const double usual = max(used * reciprocal(x_norm), least);
    const double cap = usual > 0 && norm(parts_) > kOutlier * usual ? 10 * usual : kInfinity;
    const double size = min(norm(parts_), cap);
    const double y_floor = kFloor * min(norm(answer.y), cap);
    for (int i = 0; i < m_ + n_; ++i) {
      rows_[i] = fabs(answer.y[i]) + (i < m_ ? y_floor : 0);
    }
    terms_ = Px_terms_;
    matrices.add_Ct_times(rows_, terms_, Size());
    const double most = problem.cost > 0 ? 10 * size : kInfinity;
    const double at_rest = kAtRest * max(size, norm(matrices.curvature) * x_norm);
    return max_of(n_, [&](int j) {
      double scale =
          parts_[j] + min(kFloor * size, terms_[j]) + min(kCancellation * terms_[j], most);
      scale += problem.q[j] == 0 && matrices.presence[j] > 0 ? at_rest : 0;
      terms_[j] += fabs(problem.q[j]);
      return ratio(fabs(residual(problem, j)), scale);
    });
  }

  // Terms can be huge and cancel. So a residual must also be small beside its row's bound, and
  // beside the largest entry of its kind in the user's units.
  double primal_beside_data(const Problem& problem) const {
    const Vector& unit = problem.matrices.row_unit;
    const double largest = max_of(m_ + n_, [&](int i) { return fabs(Cx_[i]) * unit[i]; });
    return max_of(m_, [&](int i) {
      const double nearest = problem.nearest(i, Cx_[i]);
      const double scale =
          min(100 * (fabs(nearest) + problem.x_scale), 2 * largest / unit[i] + Cx_terms_[i] / 1000);
      return ratio(max(fabs(Cx_[i] - nearest) - 4 * kNoise * Cx_terms_[i], 0.0), scale);
    });
  }

  double dual_beside_data(const Problem& problem) const {
    const Vector& unit = problem.matrices.unit;
    const double largest =
        max_of(n_, [&](int j) { return max(fabs(Px_[j]), fabs(problem.q[j])) / unit[j]; });
    return max_of(n_, [&](int j) {
      const double excess = max(fabs(residual(problem, j)) - 4 * kNoise * terms_[j], 0.0);
      return ratio(excess, 2 * largest * unit[j] + terms_[j] / 1000);
    });
  }

  int n_;
  int m_;
  Vector Px_;
  Vector Cty_;
  Vector parts_;  // the largest of Px, q and C'y
  Vector x_size_;
  Vector Px_terms_;
  Vector terms_;  // of Px + q + C'y
  Vector Cx_;
  Vector Cx_terms_;
  Vector rows_;
  Answer other_;
};

}  // namespace jaxcon::sparse
