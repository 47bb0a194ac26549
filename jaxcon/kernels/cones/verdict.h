// The tests of qp/termination/ for a cone program. That folder gives the reasons for their scales.
#pragma once

#include "cones/program.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {
namespace cones {

struct Errors {
  double primal = kInfinity;
  double dual = kInfinity;
  double gap = kInfinity;
  double feasibility = kInfinity;  // `primal`, also beside the rows' bounds
  double worst = kInfinity;        // the least tol at which the point passes
  bool cancels = false;            // whether the objective is only what is left of far larger terms
  double objective = __builtin_nan("");
};

class Verdict {
 public:
  Iterate tested;  // with the slack that is nearest to b - Ax

  Verdict(Arena& arena, const Program& program)
      : tested(arena, program.n, program.m),
        program_(program),
        n_(program.n),
        m_(program.m),
        Px_(arena, n_),
        Aty_(arena, n_),
        x_size_(arena, n_),
        x_terms_(arena, n_),
        terms_(arena, n_),
        unused_(arena, n_),
        Ax_(arena, m_),
        row_terms_(arena, m_),
        v_(arena, m_),
        sizes_(arena, m_),
        frame_(arena.vector(kKeptForRow * m_)) {}

  // Of `tested`, whose x is `found` or that with zeros put in.
  Errors measure(const Values& found) {
    const Program& p = program_;
    const auto& [x, s, y] = tested;
    p.P.transposed_times(x, Px_, x_terms_);
    p.A.transposed_times(y, Aty_);
    p.A.times(x, Ax_, row_terms_);
    const double x_norm = size_x();
    find_slack();
    Errors errors;
    measure_rows(errors);
    const double beside = measure_gradient(x_norm, without_outliers(found), errors);

    const double xPx = sum(x * Px_);
    const double qx = sum(p.q * x);
    const double gap = magnitude(sum(x * (Px_ + p.q + Aty_))) + complementarity();
    const double size = larger(magnitude(xPx), magnitude(qx));
    v_ = abs(y);
    p.cones.pool(v_);
    const double terms = sum(x_size_ * terms_) + sum(v_ * abs(p.b));
    errors.gap = ratio(gap, size + kCancellation * terms);
    errors.cancels = size < 1e-3 * terms;
    errors.objective = xPx / 2 + qx;
    const double linear = sum(abs(x * p.q));
    const bool is_adrift = linear > 0 && kNoise * sum(abs(x) * x_terms_) > linear + magnitude(xPx);
    errors.worst = larger(larger(errors.feasibility, errors.dual), larger(errors.gap, beside));
    errors.worst = is_adrift ? larger(errors.worst, 1.0) : errors.worst;
    return is_finite(terms + gap + sum(s)) ? errors : Errors();
  }

  // Whether A'y = 0 and b'y < 0, once y is rid of noise. x is the point that was tested.
  bool proves_infeasible(Values& y) {
    const Program& p = program_;
    y = y * p.has_bound;
    clean(y);
    p.A.transposed_times(y, Aty_, terms_);
    const double rounding = kNoise * (sum(abs(tested.x) * terms_) + sum(abs(y * p.b)));
    const double doubt = 2 * (magnitude(sum(tested.x * Aty_)) + rounding);
    return is_within(Aty_, kTolerance * terms_) && sum(y * p.b) < -doubt;
  }

  // Whether Pd = 0, q'd < 0, and -Ad is in the cones.
  bool is_ray(Values& d) {
    const Program& p = program_;
    clean(d);
    p.P.transposed_times(d, Px_, x_terms_);
    const double fall = sum(d * p.q) + larger(sum(tested.x * Px_), 0.0);
    if (!is_within(Px_, kTolerance * x_terms_) || sum(d * Px_) > kNoise * sum(abs(d) * x_terms_) ||
        !(fall < -kTolerance * sum(abs(d * p.q)))) {
      return false;
    }
    double cost = 0;
    double length = 0;
    for (int j = 0; j < n_; ++j) {
      const double presence = p.presence[j] > 0 ? p.presence[j] : 1;
      cost = larger(cost, magnitude(p.q[j]) / presence);
      length = larger(length, magnitude(d[j]) * presence);
    }
    p.A.times(d, Ax_, row_terms_);
    p.cones.pool(row_terms_);
    p.cones.split(Ax_, {v_, frame_, sizes_});
    return is_within(v_, smaller(kTolerance, -fall / (cost * length) / 100) * row_terms_);
  }

 private:
  static constexpr double kFloor = 0.01;  // of its neighbours, the least that an entry counts as
  static constexpr double kNegligible = 1e-5;  // and of the largest entry
  static constexpr double kOutlier = 100;
  static constexpr double kAtRest = 100 * kNoise;
  static constexpr double kMostStrictness = 1e-3;

  template <typename Limits>
  static bool is_within(const Values& v, Limits limits) {
    return is_finite(sum(v)) && max_of(Team(), v.size, (abs(v) - limits).pack) == 0;
  }

  static void clean(Values& v) {
    const double per_most = 1 / norm(v);
    for (int i = 0; i < v.size; ++i) {
      v[i] = magnitude(v[i]) * per_most > kTolerance / 10 ? v[i] * per_most : 0;
    }
  }

  // |x| with a floor from its neighbours, and the terms of the rows with that. Returns x's norm.
  double size_x() {
    const Program& p = program_;
    const Values& x = tested.x;
    double x_norm = 0;
    for (int j = 0; j < n_; ++j) {
      x_norm = p.presence[j] > 0 || x_terms_[j] > 0 ? larger(x_norm, magnitude(x[j])) : x_norm;
    }
    p.A.transposed_times(row_terms_, unused_, x_size_);
    for (int j = 0; j < n_; ++j) {
      const double beside = smaller(larger(ratio(x_size_[j], p.presence[j]), x_terms_[j]), x_norm);
      x_size_[j] = magnitude(x[j]) + kFloor * beside + kNegligible * x_norm;
    }
    p.A.times(x_size_, v_, row_terms_);
    return x_norm;
  }

  // A curved cone's is also complementary to y.
  void find_slack() {
    const Program& p = program_;
    auto& [x, s, y] = tested;
    sizes_ = abs(Ax_) + abs(p.b);
    v_ = abs(y);
    p.cones.pool(sizes_);
    p.cones.pool(v_);
    const double usual = kFloor * norm(Ax_);
    for (int i = 0; i < m_; ++i) {
      const bool is_pulled = i >= p.cones.linear() && y[i] != 0;
      v_[i] = (is_pulled ? (sizes_[i] + usual) * (y[i] / v_[i]) : 0) + (Ax_[i] - p.b[i]);
    }
    p.cones.split(v_, {s, frame_, sizes_});
    s = s - v_;
  }

  double complementarity() const {
    const auto& [x, s, y] = tested;
    double total = 0;
    for (int i = 0; i < m_; ++i) {
      total +=
          magnitude(y[i] * (program_.b[i] - Ax_[i] - (i < program_.cones.linear() ? 0 : s[i])));
    }
    return total;
  }

  void measure_rows(Errors& errors) {
    const Program& p = program_;
    const Values& s = tested.s;
    const double in_norm = larger(norm(Ax_ * p.row_unit), norm(tested.x * p.unit));
    for (int i = p.cones.linear(); i < m_; ++i) {
      row_terms_[i] += magnitude(p.b[i]);
    }
    v_ = abs(p.b - s);
    sizes_ = row_terms_ + v_;
    p.cones.widen(sizes_);
    p.cones.pool(row_terms_);
    p.cones.pool(v_);
    errors.primal = 0;
    errors.feasibility = 0;
    for (int i = 0; i < m_; ++i) {
      const double residual = p.has_bound[i] * magnitude(Ax_[i] - p.b[i] + s[i]);
      const double by_bound = 100 * (v_[i] + p.scale.x * p.has_size[i]);
      const double by_norm = 2 * in_norm / p.row_unit[i] + kMostStrictness * row_terms_[i];
      const double beyond_rounding = larger(residual - 4 * kNoise * row_terms_[i], 0.0);
      errors.primal = larger(errors.primal, ratio(residual, sizes_[i]));
      errors.feasibility =
          larger(errors.feasibility, ratio(beyond_rounding, smaller(by_bound, by_norm)));
    }
    errors.feasibility = larger(errors.feasibility, errors.primal);
  }

  double part(int j) const {
    return larger(magnitude(program_.q[j]), larger(magnitude(Px_[j]), magnitude(Aty_[j])));
  }

  // The largest part of the gradient as x, and y's norm. A huge cost on a zero entry counts for
  // none.
  Magnitudes without_outliers(const Values& x) const {
    const double x_norm = norm(x);
    double most = 0;
    double used = 0;
    double cheapest = kInfinity;
    for (int j = 0; j < n_; ++j) {
      const double size = magnitude(x[j]);
      most = larger(most, part(j));
      used = size > kAtRest * x_norm ? larger(used, part(j) * size) : used;
      cheapest = program_.q[j] != 0 ? smaller(cheapest, magnitude(program_.q[j])) : cheapest;
    }
    const double usual = larger(ratio(used, x_norm), is_finite(cheapest) ? cheapest : 0);
    const double limit = usual > 0 && most > kOutlier * usual ? 10 * usual : kInfinity;
    return {smaller(most, limit), smaller(norm(tested.y), limit)};
  }

  // Leaves the gradient's terms, and returns its error beside the largest entry in the user's
  // units.
  double measure_gradient(double x_norm, Magnitudes usual, Errors& errors) {
    const Program& p = program_;
    const auto [most, y_norm] = usual;
    v_ = abs(tested.y);
    p.cones.pool(v_);
    v_ = v_ + kFloor * y_norm * p.has_size;
    p.A.transposed_times(v_, unused_, terms_);
    terms_ = terms_ + x_terms_ + (x_size_ - abs(tested.x)) * p.curvature;
    double in_norm = 0;
    for (int j = 0; j < n_; ++j) {
      in_norm = larger(in_norm, larger(magnitude(Px_[j]), magnitude(p.q[j])) / p.unit[j]);
    }
    double beside = 0;
    errors.dual = 0;
    for (int j = 0; j < n_; ++j) {
      const double residual = magnitude(Px_[j] + p.q[j] + Aty_[j]);
      double size = part(j) + smaller(kFloor * most, terms_[j]);
      size += smaller(kCancellation * terms_[j], p.cost > 0 ? 10 * most : kInfinity);
      size += p.q[j] == 0 && p.presence[j] > 0 ? kAtRest * larger(most, p.stiffest * x_norm) : 0;
      errors.dual = larger(errors.dual, ratio(residual, size));
      terms_[j] += magnitude(p.q[j]);
      const double beyond_rounding = larger(residual - 4 * kNoise * terms_[j], 0.0);
      beside = larger(
          beside, ratio(beyond_rounding, 2 * in_norm * p.unit[j] + kMostStrictness * terms_[j]));
    }
    return beside;
  }

  const Program& program_;
  int n_;
  int m_;
  Values Px_;
  Values Aty_;
  Values x_size_;
  Values x_terms_;  // of Px
  Values terms_;    // of Px + q + A'y
  Values unused_;
  Values Ax_;
  Values row_terms_;
  Values v_;
  Values sizes_;
  Vector frame_;
};

}  // namespace cones
}  // namespace JAXCON_TARGET
}  // namespace jaxcon
