// The test for SOLVED: three relative residuals on the user's own data, in float64.
//
// Each row and each entry of the gradient has its own scale, so the verdict does not change when
// the objective, a row or a variable is rescaled. An entry that should be zero has no size of its
// own, and counts as a small share of the largest, compared in the natural units.
#pragma once

#include "qp/working_set.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

constexpr double kNegligible = 1e-5;

struct Residuals {
  double primal;
  double dual;
  double gap;
  double objective;
  double curvature;  // x'Px
  double terms;      // of x'(Px + q + C'y), which is not finite after an overflow

  JAXCON_INLINE double worst() const {
    return is_finite(terms) ? larger(larger(primal, dual), gap) : kInfinity;
  }
};

// x = 0 and y = 0, which need no products.
JAXCON_INLINE void evaluate_origin(Team team, Workspace& work) {
  Point& point = work.point;
  point.x_norm = 0;
  team.each_pack(work.k, [&](int i) {
    point.Cx.pack(i) = Pack{};
    point.Cx_terms.pack(i) = Pack{};
    point.y.pack(i) = Pack{};
  });
  team.each_pack(work.n, [&](int j) {
    point.residual.pack(j) = work.vectors.q.pack(j);
    point.residual_terms.pack(j) = Pack{};
  });
}

// Puts the slots' multipliers in y and the fixed variables on their bounds, and forms all products.
JAXCON_STEP void evaluate(Team team, Workspace& work) {
  const Matrices& matrices = work.matrices;
  const WorkingSet& set = work.set;
  Point& point = work.point;
  bool fixes_nonzero = false;
  team.each(set.count, [&](int slot) {
    const int row = set.row[slot];
    point.y[row] = clamped(set.u[slot], set.least[slot], set.most[slot]);
    if (row >= work.bounds) {
      point.Cx[row] = bound_of_slot(work, slot);
      fixes_nonzero |= point.Cx[row] != 0;
    }
  });
  work.set.fixes_nonzero = team.any(fixes_nonzero);
  const Rows nonzero = work.nonzero_variables();
  const Vector Cty = work.spare[0];
  const Vector Cty_terms = work.spare[1];
  combine_rows(team, matrices.P, nonzero, {0, work.n}, point.x, point.Px, point.residual_terms);
  combine_rows(team, matrices.At, nonzero, {0, work.m}, point.x, point.Cx, point.Cx_terms);
  if (set.count == 0 &&
      max_of(team, work.k, [&](int i) { return magnitude(point.y.pack(i)); }) == 0) {
    fill(team, work.n, Cty, 0);
    fill(team, work.n, Cty_terms, 0);
  } else {
    work.transposed_product(team, point.y, Cty, Cty_terms);
  }
  Pack xPx_terms{};
  point.x_norm = max_of(team, work.n, [&](int j) {
    const Pack q = work.vectors.q.pack(j);
    xPx_terms += magnitude(point.x.pack(j)) * point.residual_terms.pack(j);
    point.residual.pack(j) = point.Px.pack(j) + q + Cty.pack(j);
    point.residual_terms.pack(j) += magnitude(q) + Cty_terms.pack(j);
    point.parts.pack(j) =
        larger(larger(magnitude(point.Px.pack(j)), magnitude(q)), magnitude(Cty.pack(j)));
    point.Cx_terms.pack(work.bounds + j) = magnitude(point.x.pack(j));
    return magnitude(point.x.pack(j)) * matrices.per_unit.pack(j);
  });
  point.xPx_terms = team.sum(xPx_terms);
}

// `share` is that of a norm which an entry counts as, and that of its terms which a sum does.
// `stiffness` is the least curvature in the natural units that sets the size of a gradient.
JAXCON_STEP Residuals measure_residuals(Team team, const Workspace& work, double share,
                                        double stiffness) {
  const Matrices& matrices = work.matrices;
  const Vectors& vectors = work.vectors;
  const Point& point = work.point;
  Pack complementarity{};
  Pack penalties{};
  const double primal = max_of(team, work.k, [&](int i) {
    const Pack y = point.y.pack(i);
    const Pack value = point.Cx.pack(i);
    const auto allowed =
        allowed_values(y, vectors.lower.pack(i), vectors.upper.pack(i), vectors.penalty.pack(i));
    const Pack nearest = clamped(value, allowed.least, allowed.most);
    const Pack violation = magnitude(value - nearest);
    const Pack bound = y > 0 ? vectors.upper.pack(i) : vectors.lower.pack(i);
    const Pack floor = kNegligible * point.x_norm * matrices.size.pack(i);
    complementarity += magnitude(y) * violation;
    penalties += y != 0 ? y * (nearest - bound) : Pack{};
    return violation / (point.Cx_terms.pack(i) + magnitude(nearest) + floor);
  });

  // A huge cost on a variable that stays at a bound says nothing about the others.
  const double free_norm = max_of(team, work.n, [&](int j) {
    const Pack size = point.residual_terms.pack(j) * matrices.unit.pack(j);
    return point.y.pack(work.bounds + j) == 0 ? size : Pack{};
  });
  const double floor = share * larger(free_norm, stiffness * point.x_norm);
  Pack stationarity{};
  Pack curvature{};
  Pack linear{};
  Pack terms{};
  const double dual = max_of(team, work.n, [&](int j) {
    const Pack x = point.x.pack(j);
    // However small its cost is beside the others, a tolerance for rounded data must not hide it.
    const Pack cost = magnitude(vectors.q.pack(j));
    const Pack most =
        share > kNegligible ? (cost > 0 ? 100 * cost : all(kInfinity)) : all(kInfinity);
    const Pack own_floor = smaller(most, floor * matrices.per_unit.pack(j));
    stationarity += x * point.residual.pack(j);
    curvature += x * point.Px.pack(j);
    linear += x * vectors.q.pack(j);
    terms += magnitude(x) * point.residual_terms.pack(j);
    return magnitude(point.residual.pack(j)) /
           (point.parts.pack(j) + share * point.residual_terms.pack(j) + own_floor);
  });

  // x'Px + q'x + y'bound, summed so that its large terms need not cancel.
  const double gap = magnitude(team.sum(stationarity)) + team.sum(complementarity);
  const double xPx = team.sum(curvature);
  const double qx = team.sum(linear);
  const double all_terms = team.sum(terms);
  const double size =
      larger(magnitude(xPx), magnitude(qx)) + share * (all_terms + floor * point.x_norm);
  const double objective = xPx / 2 + qx + vectors.offset + team.sum(penalties);
  // Far out on a ray, x can be held by the rounding of Px alone.
  const bool is_adrift = qx < 0 && 100 * kNoise * point.xPx_terms > magnitude(xPx) - qx;
  return {primal,    dual, is_adrift ? 1 : (gap == 0 ? 0 : gap / larger(size, gap)),
          objective, xPx,  all_terms};
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
