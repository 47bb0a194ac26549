// One QP, in the units of its Matrices.
#pragma once

#include "sparse_qp/matrices.h"

namespace jaxcon::sparse {

// minimize x'(P + added)x / 2 + q'x subject to lower <= Cx <= upper.
struct Problem {
  const Matrices& matrices;
  Vector q;
  Vector lower;
  Vector upper;
  double added = 0;
  Rounding rounding{};
  double cost = 0;     // the largest entry of q
  double x_scale = 1;  // guesses at the sizes of x and y
  double y_scale = 1;

  explicit Problem(const Matrices& own)
      : matrices(own), q(own.n), lower(own.m + own.n), upper(own.m + own.n) {}

  template <typename Map = AsItIs>
  void P_times(const Vector& x, Vector& Px, Map map = {}) const {
    matrices.P.times(x, Px, map);
    for (int j = 0; j < matrices.n && added > 0; ++j) {
      Px[j] += added * x[j];
    }
  }

  // The upper bound for a positive side, and the lower for a negative one.
  double bound(int i, double side) const { return side > 0 ? upper[i] : side < 0 ? lower[i] : 0; }

  double nearest(int i, double value) const { return min(max(value, lower[i]), upper[i]); }

  double bound_size(int i) const {
    return max(lower[i] > -kInfinity ? fabs(lower[i]) : 0,
               upper[i] < kInfinity ? fabs(upper[i]) : 0);
  }

  // Once the vectors are in.
  void measure() {
    const int k = length(lower);
    const auto needed = [&](int i) { return fabs(nearest(i, 0)); };
    // Real data has bounds such as 1e-16 where zero is meant.
    const double noise = 1e-12 * max_of(k, [&](int i) { return bound_size(i); });
    const auto real = [&](int i) { return bound_size(i) > noise ? bound_size(i) : 0; };
    x_scale = max_of(k, needed) > noise ? rms_of(k, needed) : geometric_mean_of(k, real);
    const double curved = x_scale * (rms(matrices.curvature) + added);
    cost = norm(q);
    y_scale = cost > 0 ? rms(q) : curved;
    x_scale *= noise == 0 && curved > 0 ? y_scale / curved : 1;
    y_scale = y_scale > 0 ? y_scale : x_scale;
  }
};

}  // namespace jaxcon::sparse
