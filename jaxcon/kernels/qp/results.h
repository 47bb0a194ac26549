// From the workspace to the caller's arrays, which rounds to their dtype.
#pragma once

#include <cstdint>

#include "qp/residuals.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

JAXCON_INLINE void store_multipliers(Team team, const Workspace& work, const Arrays& arrays,
                                     Vector y) {
  write(team, work.m, y, arrays[kDual]);
  write(team, work.given_n, y.from(work.bounds), arrays[kBoundDual]);
}

JAXCON_STEP void store_violations(Team team, const Workspace& work, Entries violation) {
  const Vectors& vectors = work.vectors;
  const Point& point = work.point;
  const auto beyond = [&](int i) {
    const double excess = larger(point.Cx[i] - vectors.upper[i], vectors.lower[i] - point.Cx[i]);
    return magnitude(point.y[i]) >= vectors.penalty[i] ? larger(0.0, excess) : 0;
  };
  team.each(work.m, [&](int i) {
    const double slack = work.n > work.given_n ? beyond(work.bounds + work.given_n + i) : 0;
    const bool is_rounding = point.y[i] == 0 || slack <= kNoise * point.Cx_terms[i];
    violation.set(i, beyond(i) + (is_rounding ? 0 : slack));
  });
}

JAXCON_STEP void store_point(Team team, const Workspace& work, const Arrays& arrays,
                             const Residuals& residuals) {
  const Vector x = work.spare[0];
  team.each_pack(work.n, [&](int j) {
    const Pack inside = clamped(work.point.x.pack(j), work.vectors.lower.pack(work.bounds + j),
                                work.vectors.upper.pack(work.bounds + j));
    x.pack(j) = magnitude(inside) < kInfinity ? inside : Pack{};
  });
  write(team, work.given_n, x, arrays[kX]);
  store_multipliers(team, work, arrays, work.point.y);
  if (arrays[kViolation]) {
    store_violations(team, work, arrays[kViolation]);
  }
  team.once([&] {
    arrays[kObjective].set(0, residuals.objective);
    arrays[kPrimalResidual].set(0, residuals.primal);
    arrays[kDualResidual].set(0, residuals.dual);
    arrays[kGap].set(0, residuals.gap);
  });
}

// The solution before the first step, or for good if the input is refused.
JAXCON_STEP void store_unsolved(Team team, Workspace& work, const Arrays& arrays) {
  evaluate_origin(team, work);
  store_point(team, work, arrays, {kInfinity, kInfinity, kInfinity, 0, 0, 0});
  team.once([&] { arrays[kObjective].set(0, __builtin_nan("")); });
}

JAXCON_INLINE void normalize(Team team, int count, Vector v) {
  const double largest = max_of(team, count, [=](int i) { return magnitude(v.pack(i)); });
  team.each_pack(count, [=](int i) { v.pack(i) /= largest; });
}

// The status, with its certificate if it has one.
JAXCON_STEP void store_verdict(Team team, const Workspace& work, const Arrays& arrays,
                               Status status, Cause cause, int steps) {
  if (status == kInfeasible) {
    normalize(team, work.k, work.proof);
    store_multipliers(team, work, arrays, work.proof);
  }
  if (status == kUnbounded) {
    normalize(team, work.n, work.ray);
  } else {
    fill(team, work.n, work.ray, 0);
  }
  write(team, work.given_n, work.ray, arrays[kRay]);
  const Entries violation = arrays[kViolation];
  const bool has_violations = status == kSolved || status == kStalled;
  team.each(violation && !has_violations ? work.m : 0, [=](int i) { violation.set(i, 0); });
  team.once([&] {
    *arrays[kStatus].as<std::int32_t>() = status;
    *arrays[kCause].as<std::int32_t>() = status == kInvalidInput ? cause : kNoCause;
    *arrays[kSteps].as<std::int32_t>() = steps;
    if (status == kInfeasible || status == kUnbounded) {
      arrays[kObjective].set(0, status == kInfeasible ? kInfinity : -kInfinity);
    }
  });
}

JAXCON_STEP void store_working_set(Team team, const Workspace& work, const Arrays& arrays,
                                   bool exists) {
  const WorkingSet& set = work.set;
  const Entries basis = arrays[kBasis];
  const Entries slots = arrays[kSlots];
  team.each(work.n, [&](int slot) {
    const bool is_active = exists && slot < set.count;
    slots.set(slot, is_active ? (set.row[slot] + 1) * (set.most[slot] > 0 ? 1 : -1) : 0);
    for (int j = 0; j < work.n; ++j) {
      basis.set(slot * work.n + j, exists ? set.basis(j, slot) : 0);
    }
  });
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
