// Newton's system, with all rows in a frame of the cones, as in conic/newton.py:
//
//     P dx + A'dy = -dual,    A dx + ds = -primal,    on_ds ds + on_dy dy = -third
//
// The normal equations are fast, but square the condition number and need large proximal terms. LU
// with pivoting, on dx and dy together, does neither. Refinement takes those terms out again.
#pragma once

#include "cones/program.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {
namespace cones {

class Newton {
 public:
  Values on_ds;
  Values on_dy;
  bool pivots = false;
  double added_curvature = 0;  // to each variable's

  Newton(Arena& arena, const Program& program)
      : on_ds(arena, program.m),
        on_dy(arena, program.m),
        program_(program),
        n_(program.n),
        m_(program.m),
        A_(arena, m_, n_),
        K_(arena, n_, n_),
        T_(arena, n_, n_),
        LU_(arena, n_ + m_, n_ + m_),
        order_(arena.indices(n_ + m_)),
        scale_(arena, m_),
        weighted_(arena, m_),
        Adx_(arena, m_),
        both_(arena, n_ + m_),
        spare_(arena, n_),
        left_(arena, n_, m_),
        more_(arena, n_, m_) {}

  // `stiffness` is the size of y over that of x.
  void factor(Vector frame, double stiffness) {
    program_.cones.rotate(frame, program_.A, A_);
    stiffness_ = stiffness;
    pivots ? factor_with_pivots() : factor_normal_equations();
  }

  // The residuals are the x, s and y of `residuals`.
  void solve(const Iterate& residuals, Iterate& d, bool refines) {
    solve_once(residuals, d);
    if (refines) {
      program_.P.transposed_times(d.x, left_.x);
      A_.transposed_times(d.y, spare_);
      left_.x = residuals.x + left_.x + spare_ + added_curvature * d.x;
      left_.s = residuals.s + Adx_ + d.s;
      left_.y = residuals.y + on_ds * d.s + on_dy * d.y;
      solve_once(left_, more_);
      d.add(1, more_);
    }
  }

 private:
  static constexpr int kFactorisations = 7;

  void factor_normal_equations() {
    delta_ = root(kEpsilon) / 8 / stiffness_;
    scale_ = Formula{m_, [&](int i) { return 1 / (on_dy.pack(i) + delta_ * on_ds.pack(i)); }};
    Adx_ = on_ds * scale_;
    const Values& W = Adx_;
    for (int j = 0; j < n_; ++j) {
      int count = 0;
      for (int i = 0; i < m_; ++i) {
        weighted_[i] = W[i] * A_(i, j);
        order_[count] = i;
        count += weighted_[i] != 0 ? 1 : 0;
      }
      combine_rows(Team(), A_, {0, count, order_}, {j, n_}, weighted_, K_.row(j));
      for (int k = j & -kPackSize; k < n_; k += kPackSize) {
        K_.row(j).pack(k) += program_.P.row(j).pack(k);
      }
      K_(j, j) += 0x1p-39 * stiffness_ + added_curvature;
    }
    // The diagonal is raised as little as rounding allows.
    double raised = 4 * kEpsilon;
    for (int attempt = 0; attempt < kFactorisations; ++attempt, raised *= 100) {
      Team().each(n_, [&](int j) { K_(j, j) *= 1 + raised; });
      if (is_finite(invert_cholesky(Team(), n_, K_, 0, program_.presence, spare_, T_))) {
        return;
      }
    }
  }

  // The unknowns are dy / stiffness and then dx, and each row's largest entry is about 1.
  void factor_with_pivots() {
    const int size = n_ + m_;
    fill(Team(), size * LU_.stride, LU_.row(0), 0);
    for (int i = 0; i < m_; ++i) {
      scale_[i] = 1 / (on_ds[i] + on_dy[i] * stiffness_);
      LU_(i, i) = on_dy[i] * stiffness_ * scale_[i] + 4 * kEpsilon;
      for (int j = 0; j < n_; ++j) {
        LU_(i, m_ + j) = -on_ds[i] * scale_[i] * A_(i, j);
        LU_(m_ + j, i) = A_(i, j);
      }
    }
    for (int i = 0; i < n_; ++i) {
      Team().each(n_, [&](int j) { LU_(m_ + i, m_ + j) = program_.P(i, j) / stiffness_; });
      LU_(m_ + i, m_ + i) += added_curvature / stiffness_ + 0x1p-78;
    }
    for (int k = 0; k < size; ++k) {
      eliminate(k);
    }
  }

  void eliminate(int k) {
    const int size = n_ + m_;
    int best = k;
    for (int i = k + 1; i < size; ++i) {
      best = magnitude(LU_(i, k)) > magnitude(LU_(best, k)) ? i : best;
    }
    order_[k] = best;
    Team().each(best > k ? size : 0, [&](int j) { exchange(LU_(k, j), LU_(best, j)); });
    LU_(k, k) = LU_(k, k) != 0 ? LU_(k, k) : kEpsilon;
    both_ = Formula{size, [&](int j) { return places(j) > k ? LU_.row(k).pack(j) : Pack{}; }};
    for (int i = k + 1; i < size; ++i) {
      const double multiple = LU_(i, k) /= LU_(k, k);
      for (int j = k & -kPackSize; multiple != 0 && j < size; j += kPackSize) {
        LU_.row(i).pack(j) -= multiple * both_.pack(j);
      }
    }
  }

  void solve_once(const Iterate& residuals, Iterate& d) {
    const auto& [dual, primal, third] = residuals;
    weighted_ = (on_ds * primal - third) * scale_;
    if (pivots) {
      solve_with_pivots(residuals, d);
      return;
    }
    A_.transposed_times(weighted_, d.x);
    d.x = -1 * (dual + d.x);
    T_.transposed_times(d.x, spare_);
    T_.times(spare_, d.x);
    A_.times(d.x, Adx_);
    d.s = -1 * (delta_ * third + on_dy * (primal + Adx_)) * scale_;
    d.y = (on_ds * (primal + Adx_) - third) * scale_;
  }

  void solve_with_pivots(const Iterate& residuals, Iterate& d) {
    const auto& [dual, primal, third] = residuals;
    const int size = n_ + m_;
    for (int i = 0; i < size; ++i) {
      both_[i] = i < m_ ? weighted_[i] : -dual[i - m_] / stiffness_;
    }
    for (int i = 0; i < size; ++i) {
      exchange(both_[i], both_[order_[i]]);
      Team().each(i, [&](int j) { both_[i] -= LU_(i, j) * both_[j]; });
    }
    for (int i = size - 1; i >= 0; --i) {
      Team().each(size - 1 - i, [&](int j) { both_[i] -= LU_(i, i + 1 + j) * both_[i + 1 + j]; });
      both_[i] /= LU_(i, i);
    }
    Team().each(n_, [&](int j) { d.x[j] = both_[m_ + j]; });
    A_.times(d.x, Adx_);
    for (int i = 0; i < m_; ++i) {
      d.y[i] = stiffness_ * both_[i];
      const bool is_tight = on_ds[i] > on_dy[i] * stiffness_;
      d.s[i] = is_tight ? -(third[i] + on_dy[i] * d.y[i]) / on_ds[i] : -(primal[i] + Adx_[i]);
    }
  }

  const Program& program_;
  int n_;
  int m_;
  Dense A_;  // in the frame
  Dense K_;
  Dense T_;  // TT' is the inverse of K
  Dense LU_;
  int* order_;
  Values scale_;  // of each row's third equation
  Values weighted_;
  Values Adx_;
  Values both_;
  Values spare_;
  Iterate left_;
  Iterate more_;
  double stiffness_ = 1;
  double delta_ = 0;
};

}  // namespace cones
}  // namespace JAXCON_TARGET
}  // namespace jaxcon
