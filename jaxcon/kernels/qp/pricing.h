// The values of the rows of A, from which the pivots choose.
#pragma once

#include "qp/workspace.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

constexpr double kRoughError = 1e-6;  // against a row's size and the norm of x

JAXCON_INLINE void price_rows(Team team, const Workspace& work) {
  combine_rows(team, work.matrices.At, work.nonzero_variables(), {0, work.m}, work.point.x,
               work.point.Cx);
}

JAXCON_INLINE double value_of_row(Team team, const Workspace& work, int row) {
  if (row >= work.bounds) {
    return work.point.Cx[row];
  }
  double total = 0;
  team.each(work.n, [&](int j) { total += work.matrices.At(j, row) * work.point.x[j]; });
  return team.sum(total);
}

#ifdef JAXCON_LANES
JAXCON_INLINE void round_rows(Team, const Workspace&) {}
JAXCON_INLINE double price_roughly(Team, const Workspace&) { return 0; }
#else
JAXCON_STEP void round_rows(Team team, const Workspace& work) {
  const Matrices& matrices = work.matrices;
  for (int j = 0; j < work.n; ++j) {
    team.each_pack(work.m, [&](int i) {
      const Pack entries = matrices.At.row(j).pack(i) * matrices.unit[j] * matrices.weight.pack(i);
      Team::store_rounded(matrices.rounded_At.row(j), i, entries);
    });
  }
}

// Returns the error of each value, against its row's size.
JAXCON_STEP double price_roughly(Team team, const Workspace& work) {
  const Matrices& matrices = work.matrices;
  const Vector scaled = work.spare[0];
  const Vector Cx = work.point.Cx;
  const double norm = larger(1e-300, work.norm(team, work.point.x));
  const double per_norm = 1 / norm;
  team.each_pack(work.n, [&](int j) {
    scaled.pack(j) = work.point.x.pack(j) * matrices.per_unit.pack(j) * per_norm;
  });
  team.combine_rounded_rows(matrices.rounded_At, work.nonzero_variables(), work.m, scaled, Cx);
  team.each_pack(work.m, [&](int i) { Cx.pack(i) *= norm * matrices.size.pack(i); });
  return kRoughError * norm;
}
#endif

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
