// The linear system of a derivative: Px + C'y = r, with Cx = s on the active rows. The factor is
// that of a nearby system, in which each active row gives a little, and refinement makes up for it.
#pragma once

#include <utility>

#include "sparse_qp/newton.h"

namespace jaxcon::sparse {

// An x and a y, or an r and an s.
struct Pair {
  Vector x;
  Vector y;
};

class Derivative {
 public:
  // `is_active` has a 1 or a 0 for each row.
  Derivative(const Matrices& matrices, Factor& factor, Vector is_active)
      : matrices_(matrices), reduced_(matrices, factor), is_active_(std::move(is_active)) {}

  // If the system R is singular, refinement S drifts along its null space. S R S R S is the same
  // inverse but for that, so that x does not move along a flat direction.
  Pair solve(const Pair& b) {
    Pair z = b;
    factor(2e-12, 1.5e-8);
    if (refine(z, /*most=*/12)) {
      return z;
    }
    factor(1e-8, 1e-8);
    z = b;
    for (int round = 0; round < 3; ++round) {
      z = round > 0 ? product(z) : z;
      refine(z, /*most=*/30);
    }
    return z;
  }

 private:
  void factor(double rho, double delta) {
    stiffness_ = geometric_mean_of(matrices_.n, [&](int j) { return matrices_.curvature[j]; });
    for (int i = 0; i < length(is_active_); ++i) {
      reduced_.W[i] = is_active_[i] * stiffness_ / delta;
    }
    reduced_.factor(rho * stiffness_);
  }

  Pair product(const Pair& z) const {
    Pair image = z;
    matrices_.P.times(z.x, image.x);
    matrices_.add_Ct_times(z.y, image.x);
    matrices_.C_times(z.x, image.y);
    return image;
  }

  // Replaces a right-hand side by its solution. Returns whether that has settled.
  bool refine(Pair& z, int most) {
    const Pair b = z;
    set_to_zero(z.x);
    set_to_zero(z.y);
    double change = 1;
    for (int pass = 0; pass < most && change > 1e-11; ++pass) {
      Pair left = pass > 0 ? product(z) : z;
      for (int j = 0; j < matrices_.n; ++j) {
        left.x[j] -= b.x[j];
      }
      for (int i = 0; i < length(z.y); ++i) {
        left.y[i] = reduced_.W[i] * (left.y[i] - b.y[i]);
      }
      Vector Cdx = left.y;
      reduced_.solve(left.x, Cdx);
      const double x_move = max_of(matrices_.n, [&](int j) {
        z.x[j] += Cdx[matrices_.m + j];
        return fabs(Cdx[matrices_.m + j]);
      });
      const double y_move = max_of(length(z.y), [&](int i) {
        const double dy = left.y[i] + reduced_.W[i] * Cdx[i];
        z.y[i] += dy;
        return fabs(dy);
      });
      change = ratio(max(stiffness_ * x_move, y_move), max(stiffness_ * norm(z.x), norm(z.y)));
    }
    return change <= 1e-6;
  }

  const Matrices& matrices_;
  Reduced reduced_;
  Vector is_active_;
  double stiffness_ = 1;
};

}  // namespace jaxcon::sparse
