// Rows that conflict only by the rounding of the data. Their bounds move outwards until they agree,
// and the problem with those bounds is then solved exactly.
#pragma once

#include "qp/working_set.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

struct Widening {
  bool is_allowed = false;  // whether x is near enough to the answer to judge a small conflict
  bool is_crowded = false;  // whether inequalities have been found to conflict
  bool has_room = false;    // as from `make_room`
  double total = 0;         // the sum of the moves, each against its row's terms at the time
};

// What a row's rounding goes by, beyond its terms at an x of this norm. Real data have bounds such
// as 1e-16 where zero is meant, in rows whose terms are all zero.
JAXCON_INLINE double hidden_terms(const Workspace& work, Entries terms_of_bounds, int row,
                                  double norm) {
  const double share = 16 * kNoise / rounding_of(work.type).conflict;
  return share * norm * work.matrices.size[row] + terms_of_bounds.get(row);
}

// Bounds only move outwards, so a conflict never returns. `slot` is the row's, or -1.
JAXCON_INLINE void move_bound(Team team, const Workspace& work, int row, int slot, double move) {
  const WorkingSet& set = work.set;
  team.once([&] {
    const bool was_equality = work.vectors.lower[row] == work.vectors.upper[row];
    (move > 0 ? work.vectors.upper : work.vectors.lower)[row] += move;
    if (slot >= 0 && was_equality) {
      const Interval<double> range = allowed_multipliers(work, row, set.u[slot] > 0);
      set.least[slot] = range.least;
      set.most[slot] = range.most;
    }
  });
}

// Whether the dependent row p is beyond its bound by no more than this share of the rows' terms. If
// so, and that is allowed yet, a bound moves.
JAXCON_STEP bool excuse_conflict(Team team, const Workspace& work, Entries terms_of_bounds, int p,
                                 double excess, double allowed, Widening& widening) {
  const WorkingSet& set = work.set;
  const Vector r = work.direction.r;
  const Vector terms = work.proof;
  combine_rows(team, work.matrices.At, work.variables(), {0, work.m}, work.point.x,
               work.direction.Cz, terms);
  const double norm = work.norm(team, work.point.x);
  team.each(work.m, [&](int i) { terms[i] += hidden_terms(work, terms_of_bounds, i, norm); });
  const Vector share = work.spare[0];  // of the rows that could help by moving outwards
  fill(team, set.count, share, 0);
  team.each(set.count, [&](int slot) {
    const bool helps = excess * r[slot] < 0 ? set.most[slot] > 0 : set.least[slot] < 0;
    const bool is_general = set.row[slot] < work.bounds;  // bounds on x hold exactly
    share[slot] = helps && is_general ? magnitude(r[slot]) * terms[set.row[slot]] : 0;
  });
  const double own = p < work.bounds ? terms[p] : 0;
  const int heaviest = argmax(team, set.count, own, [=](int i) { return share.pack(i); });
  const double largest = heaviest < 0 ? own : share[heaviest];
  const double total = own + sum_of(team, set.count, [=](int i) { return share.pack(i); });
  if (!(magnitude(excess) <= allowed * smaller(total, 4 * largest))) {
    return false;
  }
  // Row p takes the error if it can, as that moves nothing. It gets room to spare.
  const Rounding rounding = rounding_of(work.type);
  const int slot = magnitude(excess) <= rounding.conflict * own ? -1 : heaviest;
  const double amount = 1.25 * magnitude(excess) + (slot < 0 ? rounding.entry * own : 0);
  const double move = excess > 0 ? amount : -amount;
  if (widening.is_allowed) {
    move_bound(team, work, slot < 0 ? p : set.row[slot], slot, slot < 0 ? move : -move / r[slot]);
    widening.total += amount / (slot < 0 ? own : largest);
  }
  return true;
}

// Where many rows meet, rounding leaves no point that meets all. Each now gets its own rounding as
// room, so that the pivots need not find the conflicts one by one.
JAXCON_INLINE void make_room(Team team, const Workspace& work, Widening& widening) {
  const Vectors& vectors = work.vectors;
  const double error = rounding_of(work.type).entry;
  team.each_pack(work.m, [&](int i) {
    const Pack room = error * work.point.Cx_terms.pack(i);
    const Pack own = vectors.lower.pack(i) < vectors.upper.pack(i) ? room : Pack{};
    vectors.lower.pack(i) -= own;
    vectors.upper.pack(i) += own;
  });
  widening.has_room = true;
  widening.total += error;
}

// The longest move of a bound, against its row's terms at x. Those may have shrunk since.
JAXCON_STEP double widest_move(Team team, const Workspace& work, const Arrays& arrays) {
  const Vectors& vectors = work.vectors;
  const Entries lower = arrays[kLower];
  const Entries upper = arrays[kUpper];
  const Entries terms_of_bounds = arrays[kTermsOfBounds];
  double most = 0;
  team.each(work.m, [&](int i) {
    const double below = is_finite(vectors.lower[i]) ? lower.get(i) - vectors.lower[i] : 0;
    const double above = is_finite(vectors.upper[i]) ? vectors.upper[i] - upper.get(i) : 0;
    const double hidden = hidden_terms(work, terms_of_bounds, i, work.point.x_norm);
    most = larger(most, larger(below, above) / (work.point.Cx_terms[i] + hidden));
  });
  return team.max(most);
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
