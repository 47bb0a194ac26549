// The Newton system of the central path, as in qp/interior_point/newton.py:
//
//     Px + q + C'y = 0,    +-(Cx - bound) + s = 0,    sz = mu
//
// Eliminating s and z leaves a weight W on each row. Small proximal terms, rho on x and delta on z,
// keep the system quasi-definite, and refinement takes them out of the step again.
#pragma once

#include <vector>

#include "sparse_qp/problem.h"

namespace jaxcon::sparse {

// (P + rho + C'WC) dx = -r - C'y, by the factor of its augmented form.
class Reduced {
 public:
  Reduced(const Matrices& matrices, Factor& factor)
      : W(matrices.m + matrices.n), matrices_(matrices), factor_(factor), give_(W), b_(W) {}

  Vector W;

  void factor(double rho) {
    const int n = matrices_.n;
    const int m = matrices_.m;
    for (int j = 0; j < n; ++j) {
      b_[j] = rho + matrices_.shift * fabs(matrices_.curvature[j]) + W[m + j];
    }
    for (int i = 0; i < m; ++i) {
      give_[i] = 1 / max(W[i], 1e-150);
      b_[n + i] = -give_[i];
    }
    factor_.factor(matrices_.P, matrices_.A, b_);
  }

  // Replaces y, which must be zero where W is, by C dx. Its last n entries are dx.
  void solve(const Vector& r, Vector& y) {
    const int n = matrices_.n;
    const int m = matrices_.m;
    for (int j = 0; j < n; ++j) {
      b_[j] = -r[j] - y[m + j];
    }
    for (int i = 0; i < m; ++i) {
      b_[n + i] = -y[i] * give_[i];
    }
    factor_.solve(b_);
    // Callers multiply A dx by W, which would amplify the errors of dx but not those of the rest.
    for (int i = 0; i < m; ++i) {
      y[i] = (b_[n + i] - y[i]) * give_[i];
    }
    std::copy_n(b_.begin(), n, y.begin() + m);
  }

 private:
  const Matrices& matrices_;
  Factor& factor_;
  Vector give_;  // 1 / W
  Vector b_;
};

// Each finite bound is a side, sign (Cx)[row] <= bound. The equalities come last, and have no s.
struct Sides {
  std::vector<int> row;
  Vector sign;
  Vector bound;
  int inequalities = 0;

  int count() const { return length(bound); }

  void list(const Problem& problem) {
    row.clear();
    sign.clear();
    bound.clear();
    const auto add = [&](int i, double side) {
      if (std::isfinite(problem.bound(i, side))) {
        row.push_back(i);
        sign.push_back(side);
        bound.push_back(side * problem.bound(i, side));
      }
    };
    for (int i = 0; i < length(problem.lower); ++i) {
      if (problem.lower[i] < problem.upper[i]) {
        add(i, 1);
        add(i, -1);
      }
    }
    inequalities = count();
    for (int i = 0; i < length(problem.lower); ++i) {
      if (problem.lower[i] == problem.upper[i]) {
        add(i, 1);
      }
    }
  }

  // Each row's multiplier.
  void join(const Vector& z, Vector& y) const {
    set_to_zero(y);
    for (int i = 0; i < count(); ++i) {
      y[row[i]] += sign[i] * z[i];
    }
  }
};

// Also the residuals of the three equations, in their order.
struct Iterate {
  Vector x;
  Vector s;
  Vector z;

  void set_to_zeros(int n, int sides) {
    x.assign(n, 0);
    s.assign(sides, 0);
    z.assign(sides, 0);
  }
};

class Newton {
 public:
  Newton(const Matrices& matrices, Factor& factor)
      : reduced_(matrices, factor), rows_(matrices.m + matrices.n) {}

  Sides sides;
  Vector dual;  // the residuals of the three equations
  Vector primal;
  Vector products;
  Vector on_ds;  // the third is on_ds ds + on_dz dz = -products. An equality has 1 and 0.
  Vector on_dz;
  Iterate step;

  void begin(const Problem& problem) {
    problem_ = &problem;
    sides.list(problem);
    dual.resize(problem.q.size());
    for (Vector* each : {&primal, &products, &on_dz, &scale_}) {
      each->assign(sides.count(), 0);
    }
    on_ds.assign(sides.count(), 1);
    left_.set_to_zeros(problem.matrices.n, sides.count());
  }

  void find_residuals(const Iterate& point) {
    apply(point, dual, primal);
    for (int j = 0; j < length(dual); ++j) {
      dual[j] += problem_->q[j];
    }
    for (int i = 0; i < sides.count(); ++i) {
      primal[i] -= sides.bound[i];
    }
  }

  void factor(double rho, double delta) {
    delta_ = delta;
    set_to_zero(reduced_.W);
    for (int i = 0; i < sides.count(); ++i) {
      scale_[i] = 1 / (on_dz[i] + delta * on_ds[i]);
      reduced_.W[sides.row[i]] += on_ds[i] * scale_[i];
    }
    reduced_.factor(rho + problem_->added);
  }

  // The step that cancels the residuals, but for the proximal terms.
  void solve() {
    step.set_to_zeros(length(dual), sides.count());
    correct(dual, primal, products);
  }

  // Until the errors of the first two equations are this small, or the step stops moving. Returns
  // whether it had to be changed.
  bool refine(double dual_error, double primal_error, int most) {
    for (int pass = 0; pass < most; ++pass) {
      apply(step, left_.x, left_.s);
      for (int j = 0; j < length(dual); ++j) {
        left_.x[j] += dual[j];
      }
      for (int i = 0; i < sides.count(); ++i) {
        left_.s[i] += primal[i];
        left_.z[i] = products[i] + on_ds[i] * step.s[i] + on_dz[i] * step.z[i];
      }
      if (norm(left_.x) <= dual_error && norm(left_.s) <= primal_error) {
        return pass > 0;
      }
      correct(left_.x, left_.s, left_.z);
      const double x_move = max_of(length(dual), [&](int j) { return fabs(dx(j)); });
      if (x_move <= kSettled * norm(step.x) && norm(left_.z) <= kSettled * norm(step.z)) {
        break;
      }
    }
    return true;
  }

 private:
  static constexpr double kSettled = 2e-5;

  double dx(int j) const { return rows_[problem_->matrices.m + j]; }

  // Px + C'y, and +-Cx + s.
  void apply(const Iterate& point, Vector& gradient, Vector& values) {
    problem_->P_times(point.x, gradient);
    sides.join(point.z, rows_);
    problem_->matrices.add_Ct_times(rows_, gradient);
    problem_->matrices.C_times(point.x, rows_);
    for (int i = 0; i < sides.count(); ++i) {
      values[i] = sides.sign[i] * rows_[sides.row[i]] + point.s[i];
    }
  }

  // Adds the step for these three residuals, and leaves its dz in `left_.z`.
  void correct(const Vector& r, const Vector& p, const Vector& c) {
    set_to_zero(rows_);
    for (int i = 0; i < sides.count(); ++i) {
      rows_[sides.row[i]] += sides.sign[i] * (on_ds[i] * p[i] - c[i]) * scale_[i];
    }
    reduced_.solve(r, rows_);
    for (int j = 0; j < length(dual); ++j) {
      step.x[j] += dx(j);
    }
    for (int i = 0; i < sides.count(); ++i) {
      const double value = p[i] + sides.sign[i] * rows_[sides.row[i]];
      step.s[i] -= (c[i] * delta_ + on_dz[i] * value) * scale_[i];
      step.z[i] += left_.z[i] = (on_ds[i] * value - c[i]) * scale_[i];
    }
  }

  const Problem* problem_ = nullptr;
  Reduced reduced_;
  double delta_ = 0;
  Vector scale_;
  Vector rows_;
  Iterate left_;  // what the step leaves of the residuals
};

}  // namespace jaxcon::sparse
