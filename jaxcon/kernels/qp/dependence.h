// Whether an entering row is a combination of the active ones, to within the data's rounding.
#pragma once

#include "qp/working_set.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

// Above this share of the most that it could be, a number is no rounding error of either dtype.
JAXCON_INLINE double clear_share(const Workspace& work) {
  return work.type == Type::kFloat32 ? 2e-5 : 1e-7;
}

JAXCON_INLINE bool is_clearly_independent(const Workspace& work, int row) {
  const double least = clear_share(work) * work.matrices.reach * work.matrices.size[row];
  return work.direction.ww > least * least;
}

// A row's size, and those of the active rows with their weights in it.
JAXCON_INLINE double spread_of(Team team, const Workspace& work, int row) {
  return work.matrices.size[row] + sum_of(team, work.set.count, [&](int i) {
           const Pack share = magnitude(work.direction.r.pack(i)) * work.set.size.pack(i);
           return places(i) < int{work.set.count} ? share : Pack{};
         });
}

// `proof` = sign (e_row - r), and what is left of those rows' sum, with its terms.
JAXCON_STEP void cancel_row(Team team, const Workspace& work, int row, double sign, Vector left,
                            Vector terms) {
  const Vector y = work.proof;
  team.each_pack(work.k, [=](int i) { y.pack(i) = places(i) == row ? all(sign) : Pack{}; });
  team.each(work.set.count,
            [&](int slot) { y[work.set.row[slot]] = -sign * work.direction.r[slot]; });
  work.transposed_product(team, y, left, terms);
}

// Refines r, w and z, and returns whether the row is independent. It is if z moves it by more than
// errors of this relative size in the entries of the rows could. No scaling enters that test.
// Otherwise, the entries of r that such errors could explain become zero.
JAXCON_STEP bool examine_row(Team team, Workspace& work, int row, double error) {
  const Direction& direction = work.direction;
  const WorkingSet& set = work.set;
  const Vector left = work.spare[1];
  const Vector terms = work.spare[2];
  const Vector both = work.spare[0];
  // No rounding of its other entries takes away the slack that a row has to itself.
  if (row < work.m && work.n > work.given_n && work.matrices.At(work.given_n + row, row) != 0) {
    error = smaller(error, rounding_of(Type::kFloat64).entry);
  }
  cancel_row(team, work, row, 1, left, terms);
  coordinates(team, work, left, work.n, both);
  team.each_pack(work.n, [&](int i) { both.pack(i) += direction.r.pack(i); });
  split_coordinates(team, work, both);
  combine_slots(team, work, direction.w, set.count);
  const double doubt = error * sum_of(team, work.n, [&](int j) {
                         return terms.pack(j) * magnitude(direction.z.pack(j));
                       });
  const double noise = 16 * kNoise * spread_of(team, work, row);
  if (direction.ww > doubt && direction.ww > noise * noise) {
    return true;
  }
  const Vector doubts = work.spare[1];
  combine_rows(team, set.basis, work.free_variables(), {0, set.count}, terms, both, doubts);
  team.each(set.count, [&](int slot) {
    const int active = set.row[slot];
    const double own = active >= work.bounds ? terms[active - work.bounds] : 0;
    const double size = magnitude(direction.r[slot]);
    if (size <= error * (doubts[slot] + own) || size * set.size[slot] <= noise) {
      direction.r[slot] = 0;
    }
  });
  return false;
}

// Finds r, w and, for an independent row, z.
JAXCON_STEP bool is_independent(Team team, Workspace& work, int row, double error) {
  find_direction(team, work, row);
  if (work.set.count == work.n) {
    return false;
  }
  if (!is_clearly_independent(work, row)) {
    return examine_row(team, work, row, error);
  }
  combine_slots(team, work, work.direction.w, work.set.count);
  return true;
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
