// Proofs that a QP has no solution. Each is checked entry by entry, and so in any units.
#pragma once

#include <cstdint>

#include "qp/dependence.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

// Whether the violated row and the active ones give a y with C'y = 0 and y'bound < 0, so that no
// point is feasible (Farkas's lemma). That y is left in `proof`.
JAXCON_STEP bool proves_infeasible(Team team, const Workspace& work, int row, double sign) {
  const Vectors& vectors = work.vectors;
  const Vector y = work.proof;
  const Vector Cty = work.spare[1];
  const Vector terms = work.spare[2];
  const double tol = rounding_of(work.type).tol;
  cancel_row(team, work, row, sign, Cty, terms);
  bool fails = false;
  double doubt = 0;
  team.each(work.n, [&](int j) {
    const int i = work.bounds + j;
    if (magnitude(Cty[j]) <= tol * terms[j]) {
      doubt += work.point.x[j] * Cty[j];
    } else {
      y[i] -= Cty[j];  // a bound on x may take up what does not cancel
    }
  });
  double conflict = 0;
  double size = 0;
  team.each(work.k, [&](int i) {
    if (y[i] != 0) {
      const double term = y[i] * (y[i] > 0 ? vectors.upper[i] : vectors.lower[i]);
      fails |= vectors.penalty[i] < kInfinity;
      conflict -= term;
      size += magnitude(term);
    }
  });
  // A feasible x has y'bound >= x'C'y, so the error in C'y must not explain the conflict.
  const double least = 2 * (magnitude(team.sum(doubt)) + kNoise * team.sum(size));
  return !team.any(fails) && team.sum(conflict) > least;
}

// Zeroes the entries of z that are under this share of its norm. Cz and its terms then follow in
// `direction` and `proof`, and Pz and its terms in the first two spare vectors.
JAXCON_STEP void measure_z(Team team, const Workspace& work, double share) {
  const Matrices& matrices = work.matrices;
  const Vector z = work.direction.z;
  const double least = share * work.norm(team, z);
  team.each_pack(work.n, [&](int j) {
    z.pack(j) = magnitude(z.pack(j)) > least * matrices.unit.pack(j) ? z.pack(j) : Pack{};
    work.proof.pack(work.bounds + j) = magnitude(z.pack(j));
  });
  combine_rows(team, matrices.At, work.variables(), {0, work.m}, z, work.direction.Cz, work.proof);
  combine_rows(team, matrices.P, work.variables(), {0, work.n}, z, work.spare[0], work.spare[1]);
}

enum class Outlook : std::uint8_t {
  kLimited,  // a row or a curvature ends the descent
  kLevel,    // nothing does, but the descent is only the rounding of the data
  kEndless,  // the direction is a ray, which is left in `ray`
};

// Whether P curves along z by more than rounding its entries could make it. Those errors are
// independent, so they add up as squares.
JAXCON_STEP bool is_curved(Team team, const Workspace& work, double curvature, double error) {
  const Vector z = work.direction.z;
  double squares = 0;
  team.each_entry(work.n, work.n, [&](int i, int j) {
    const double term = z[i] * work.matrices.P(i, j) * z[j];
    squares += term * term;
  });
  return curvature > 2 * error * root(team.sum(squares));
}

// What lies along this direction, however far it is followed.
JAXCON_STEP Outlook look_along(Team team, const Workspace& work, Vector d, Type type_of_P) {
  const Vectors& vectors = work.vectors;
  const Vector z = work.direction.z;
  const Vector Cz = work.direction.Cz;
  const Vector Pz = work.spare[0];
  const Rounding rounding = rounding_of(work.type);
  const Rounding of_P = rounding_of(type_of_P);
  const double per_norm = 1 / work.norm(team, d);
  team.each_pack(work.n, [=](int j) { z.pack(j) = per_norm * d.pack(j); });
  measure_z(team, work, rounding.conflict / 10);

  const double bend = max_of(team, work.n, [&](int j) {
    return magnitude(Pz.pack(j)) - of_P.tol * work.spare[1].pack(j);
  });
  const double curvature = sum_of(team, work.n, [=](int j) { return z.pack(j) * Pz.pack(j); });
  if (bend > 0 || (curvature > 0 && is_curved(team, work, curvature, of_P.entry))) {
    return Outlook::kLimited;
  }
  // In the end, each soft row that is passed adds its penalty to the slope. A hard one's is
  // infinite.
  const double resistance = sum_of(team, work.k, [&](int i) {
    const Pack bound = Cz.pack(i) > 0 ? vectors.upper.pack(i) : -vectors.lower.pack(i);
    const Pack speed = bound < kInfinity ? magnitude(Cz.pack(i)) : Pack{};
    return speed > rounding.conflict * work.proof.pack(i) ? speed * vectors.penalty.pack(i)
                                                          : Pack{};
  });
  const double slope = sum_of(team, work.n, [&](int j) { return z.pack(j) * vectors.q.pack(j); });
  const double terms =
      sum_of(team, work.n, [&](int j) { return magnitude(z.pack(j) * vectors.q.pack(j)); });
  if (slope + resistance < -rounding.conflict * terms) {
    copy(team, work.n, z, work.ray);
    return Outlook::kEndless;
  }
  // A negative curvature counts as rounding, so it is no reason to go on to a row either.
  const double noise = kNoise * sum_of(team, work.n, [&](int j) {
                         return magnitude(z.pack(j)) * work.spare[1].pack(j);
                       });
  const double counted = curvature < -noise ? 0 : resistance;
  const bool is_level = magnitude(slope + counted) <= rounding.conflict * terms;
  return is_level && curvature <= noise ? Outlook::kLevel : Outlook::kLimited;
}

// The same, but a ray may also lie near d. A step of inverse iteration that keeps the active rows
// removes the parts of d along which P curves.
JAXCON_STEP Outlook look_near(Team team, Workspace& work, Vector d, Type type_of_P) {
  const Vector z = work.direction.z;
  const Vector per_unit = work.matrices.per_unit;
  for (bool is_raw = work.is_linear() || work.set.count == work.n;; is_raw = true) {
    if (!is_raw) {
      team.each_pack(work.n,
                     [=](int j) { z.pack(j) = d.pack(j) * per_unit.pack(j) * per_unit.pack(j); });
      project_z(team, work);
    }
    const Outlook outlook = look_along(team, work, is_raw ? d : z, type_of_P);
    if (is_raw || outlook == Outlook::kEndless) {
      return outlook;
    }
  }
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
