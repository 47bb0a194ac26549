// The first working set: a warm start's active rows, or a corner of the bounds.
#pragma once

#include "qp/dependence.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

// With this share of the variables at their bounds, it is cheaper to free the others.
constexpr double kManyFixed = 0.4;

// The rows to hold are marked in `low`: 1 for the upper bound, and -1 for the lower.
JAXCON_INLINE Vector wanted_sides(const Workspace& work) { return work.low; }

// Fixes the variables from `first` on, and frees those that are not wanted. With all of them fixed
// the basis is the identity, and with just the slacks it is T in the later slots. Neither needs any
// work.
JAXCON_STEP void fix_variables(Team team, Workspace& work, int first) {
  WorkingSet& set = work.set;
  const Vector side = wanted_sides(work);
  const int count = work.n - first;
  for (int j = 0; j < first; ++j) {
    copy(team, first, work.matrices.T.row(j), work.spare[0]);
    fill(team, work.n, set.own.row(j), 0);
    team.each(first, [&](int slot) { set.own(j, count + slot) = work.spare[0][slot]; });
  }
  set.basis = set.own;
  set.count = count;
  set.free_count = first;
  fill(team, work.n, set.u, 0);
  team.each(first, [&](int j) { set.free[j] = j; });
  team.each(count, [&](int slot) {
    const int row = work.bounds + first + slot;
    set_slot(work, slot, row, allowed_multipliers(work, row, side[row] > 0));
  });
  for (int slot = count - 1; slot >= 0; --slot) {
    if (side[work.bounds + first + slot] == 0) {
      drop_slot(team, work, slot);
    }
  }
}

// Rows that depend on earlier ones are left out.
JAXCON_STEP void load_working_set(Team team, Workspace& work, bool is_corner) {
  const Vector side = wanted_sides(work);
  const double fixed = sum_of(team, work.given_n, [&](int j) {
    return places(j) < int{work.given_n} ? magnitude(side.pack(work.bounds + j)) : Pack{};
  });
  const int first_fixed = is_corner || fixed >= kManyFixed * work.given_n ? 0 : int{work.given_n};
  if (first_fixed < work.n) {
    fix_variables(team, work, first_fixed);
  } else {
    empty_working_set(team, work);
  }
  // The bounds come first, as they make the later steps cheaper.
  for (int i = 0; i < first_fixed + work.m; ++i) {
    const int row = i < first_fixed ? work.bounds + i : i - first_fixed;
    if (side[row] != 0 && is_independent(team, work, row, rounding_of(work.type).entry)) {
      add_row(team, work, row, allowed_multipliers(work, row, side[row] > 0));
    }
  }
}

// Leaves the earlier multipliers in y, and returns whether they can be used.
JAXCON_STEP bool read_warm_start(Team team, const Workspace& work, const Arrays& arrays) {
  const Entries status = arrays[kWarmStatus];
  if (!status || *status.as<std::int32_t>() < kSolved || *status.as<std::int32_t>() > kStalled) {
    return false;
  }
  const Point& point = work.point;
  read(team, work.given_n, arrays[kWarmX], point.x);
  read(team, work.m, arrays[kWarmDual], point.y);
  read(team, work.given_n, arrays[kWarmBoundDual], point.y.from(work.bounds));
  return sum_of(team, work.k, [&](int i) { return 0 * point.y.pack(i) + 0 * point.Cx.pack(i); }) ==
         0;
}

// Marks the rows that the multipliers in y hold. Only those of the rows that gave way stay in y.
JAXCON_STEP void mark_active_rows(Team team, const Workspace& work) {
  const Vectors& vectors = work.vectors;
  const Vector y = work.point.y;
  const int first_slack = work.bounds + work.given_n;
  team.each(work.n - work.given_n, [&](int i) {
    y[first_slack + i] = work.matrices.At(work.given_n + i, i) != 0 ? y[i] : 0;
  });
  team.each_pack(work.k, [&](int i) {
    const Pack sign = y.pack(i) > 0 ? all(1) : (y.pack(i) < 0 ? all(-1) : Pack{});
    const Pack bound = sign > 0 ? vectors.upper.pack(i) : vectors.lower.pack(i);
    const Pack side = magnitude(bound) < kInfinity ? sign : Pack{};
    const Pack yielded = magnitude(y.pack(i)) >= vectors.penalty.pack(i) ? side : Pack{};
    const Pack idle_slack = places(i) >= first_slack ? (bound == 0 ? all(1) : Pack{}) : Pack{};
    wanted_sides(work).pack(i) = sign == 0 ? idle_slack : side - yielded;
    y.pack(i) = yielded != 0 ? yielded * vectors.penalty.pack(i) : Pack{};
  });
}

// If many variables of this unconstrained minimum are at or beyond a bound, marks the nearest
// corner. With more rows, freeing its bounds sets off so many other pivots that it is never the
// faster start.
JAXCON_STEP bool mark_corner(Team team, const Workspace& work) {
  if (4 * work.m > work.given_n) {
    return false;
  }
  const Vector side = wanted_sides(work);
  fill(team, work.m, side, 0);
  const double outside = sum_of(team, work.n, [&](int j) {
    const Pack above = work.point.x.pack(j) - work.vectors.lower.pack(work.bounds + j);
    const Pack below = work.vectors.upper.pack(work.bounds + j) - work.point.x.pack(j);
    side.pack(work.bounds + j) = below < above ? all(1) : (above < kInfinity ? all(-1) : Pack{});
    return smaller(above, below) <= 0 ? (places(j) < int{work.given_n} ? all(1) : Pack{}) : Pack{};
  });
  return outside >= kManyFixed * work.given_n;
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
