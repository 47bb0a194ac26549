// The ADMM of qp/admm/method.py, until the active rows are mostly known. With K = P + sigma +
// C' rho C, one step is
//
//     dx = -K^-1 (Px + q + C'(y + rho (Cx - z)))
//     v  = z + alpha (C(x + dx) - z) + y / rho
//     x += alpha dx,   z = clip(v, lower, upper),   y = rho (v - z)
#pragma once

#include "sparse_qp/newton.h"
#include "sparse_qp/residuals.h"

namespace jaxcon::sparse {

class Admm {
 public:
  static constexpr int kMostSteps = 200;

  struct Options {
    double rho;
    double alpha;
    bool adapts;
  };

  Admm(const Problem& problem, Factor& factor, Answer& iterate)
      : problem_(problem),
        matrices_(problem.matrices),
        K_(matrices_, factor),
        x_(iterate.x),
        y_(iterate.y),
        gradient_(x_),
        Cx_(y_),
        z_(y_),
        Cdx_(y_) {}

  // Returns the steps that it took.
  int run(Options options, int most_steps) {
    matrices_.C_times(x_, Cx_);
    for (int i = 0; i < length(z_); ++i) {
      y_[i] = std::isinf(problem_.bound(i, y_[i])) ? 0 : y_[i];
      z_[i] = y_[i] != 0 ? problem_.bound(i, y_[i]) : problem_.nearest(i, Cx_[i]);
    }
    double rho = options.rho * problem_.y_scale / problem_.x_scale;
    factor(rho);
    int steps = 0;
    while (steps < min(most_steps, kMostSteps)) {
      step(options.alpha);
      if (++steps % kBlock != 1) {
        continue;
      }
      const auto [primal, dual] = residuals();
      if (!(max(primal, dual) > kRough)) {
        break;
      }
      const double change = min(max(std::sqrt(ratio(primal, dual)), 0.01), 100.0);
      if (options.adapts && steps > 1 && max(change, 1 / change) > 5) {
        factor(rho *= change);
      }
    }
    return steps;
  }

 private:
  static constexpr int kBlock = 10;  // steps between two tests
  static constexpr double kRough =
      3e-2;  // residuals at which a few exact steps find the active rows
  static constexpr double kForEquality = 1e3;

  void factor(double rho) {
    for (int i = 0; i < length(z_); ++i) {
      const bool is_free = std::isinf(problem_.lower[i]) && std::isinf(problem_.upper[i]);
      K_.W[i] = rho * (problem_.lower[i] == problem_.upper[i] ? kForEquality : is_free ? 1e-6 : 1);
    }
    K_.factor(/*rho=*/1e-5 * rho);
  }

  void step(double alpha) {
    const Vector& rho = K_.W;
    find_gradient();
    for (int i = 0; i < length(z_); ++i) {
      Cdx_[i] = y_[i] + rho[i] * (Cx_[i] - z_[i]);
    }
    K_.solve(gradient_, Cdx_);
    for (int i = 0; i < length(z_); ++i) {
      const double v = z_[i] + alpha * (Cx_[i] + Cdx_[i] - z_[i]) + y_[i] / rho[i];
      Cx_[i] += alpha * Cdx_[i];
      z_[i] = problem_.nearest(i, v);
      y_[i] = rho[i] * (v - z_[i]);
    }
    std::copy(Cx_.begin() + matrices_.m, Cx_.end(), x_.begin());
  }

  void find_gradient() {
    problem_.P_times(x_, gradient_);
    for (int j = 0; j < matrices_.n; ++j) {
      gradient_[j] += problem_.q[j];
    }
  }

  // Each against the largest of its terms, with a floor for an answer of zero.
  std::pair<double, double> residuals() {
    const double primal = max_of(length(z_), [&](int i) { return fabs(Cx_[i] - z_[i]); });
    find_gradient();
    const double terms = max({norm(gradient_), problem_.cost, problem_.y_scale / 100});
    matrices_.add_Ct_times(y_, gradient_);
    return {ratio(primal, max({norm(Cx_), norm(z_), problem_.x_scale / 100})),
            ratio(norm(gradient_), terms)};
  }

  const Problem& problem_;
  const Matrices& matrices_;
  Reduced K_;
  Vector& x_;
  Vector& y_;
  Vector gradient_;
  Vector Cx_;
  Vector z_;
  Vector Cdx_;
};

}  // namespace jaxcon::sparse
