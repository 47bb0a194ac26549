// The active rows, and one n x n matrix that solves their KKT system.
//
// The basis is [V Z]. With N the active normals and H the shifted P,
//
//     N'V = I,   N'Z = 0,   Z'HZ = I,   V'HZ = 0.
//
// So a step is only matrix-vector products and rank-one updates. The row of a variable that is
// fixed at a bound is a unit vector. It is never stored or read, so active bounds make steps cheap.
#pragma once

#include "qp/workspace.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

// The range of the multiplier of a row that is held at its upper bound, or else at its lower.
JAXCON_INLINE Interval<double> allowed_multipliers(const Workspace& work, int row, bool at_upper) {
  const double penalty = work.vectors.penalty[row];
  const bool is_equality = work.vectors.lower[row] == work.vectors.upper[row];
  return {at_upper && !is_equality ? 0 : -penalty, at_upper || is_equality ? penalty : 0};
}

JAXCON_INLINE double bound_of_slot(const Workspace& work, int slot) {
  const int row = work.set.row[slot];
  return work.set.most[slot] > 0 ? work.vectors.upper[row] : work.vectors.lower[row];
}

// Within a team's loop.
JAXCON_INLINE void set_slot(const Workspace& work, int slot, int row, Interval<double> range) {
  work.set.row[slot] = row;
  work.set.u[slot] = work.point.y[row];
  work.set.least[slot] = range.least;
  work.set.most[slot] = range.most;
  work.set.size[slot] = work.matrices.size[row];
  work.set.firm[slot] = 1;
}

JAXCON_STEP void empty_working_set(Team team, Workspace& work) {
  WorkingSet& set = work.set;
  set.basis = work.matrices.T;
  set.count = 0;
  set.fixes_nonzero = false;
  set.free_count = int{work.n};
  team.each(work.n, [&](int j) { set.free[j] = j; });
  fill(team, work.n, set.u, 0);
}

JAXCON_INLINE void own_basis(Team team, Workspace& work) {
  WorkingSet& set = work.set;
  if (set.basis.data != set.own.data) {
    copy(team, work.n * set.own.stride, set.basis.row(0), set.own.row(0));
    set.basis = set.own;
  }
}

// [V Z]'g, for the slots before `end`.
JAXCON_STEP void coordinates(Team team, const Workspace& work, Strided g, int end, Vector out) {
  const WorkingSet& set = work.set;
  combine_rows(team, set.basis, work.free_variables(), {0, end}, g, out);
  if (set.free_count < work.n) {
    team.each(set.count, [&](int slot) {
      if (set.row[slot] >= work.bounds) {
        out[slot] += g[set.row[slot] - work.bounds];
      }
    });
  }
}

// z = [V Z]c on the free variables, for a c that is zero before the slot `begin`.
JAXCON_INLINE void combine_slots(Team team, const Workspace& work, Vector c, int begin) {
  fill(team, work.n, work.direction.z, 0);
  dot_rows(team, work.set.basis, work.free_variables(), {begin, work.n}, c, work.direction.z);
}

// x += tz. The values of the rows of A fall behind.
JAXCON_INLINE void move_along_z(Team team, const Workspace& work, double t) {
  const Vector z = work.direction.z;
  const Vector x = work.point.x;
  team.each_pack(work.n, [=](int j) { x.pack(j) += t * z.pack(j); });
}

// Hz, for a z that is zero on the fixed variables.
JAXCON_INLINE void curvature_along_z(Team team, const Workspace& work, double shift, Vector Hz) {
  const Vector per_unit = work.matrices.per_unit;
  const Vector z = work.direction.z;
  combine_rows(team, work.matrices.P, work.free_variables(), {0, work.n}, z, Hz);
  if (shift > 0) {
    team.each_pack(work.n, [=](int j) {
      Hz.pack(j) += shift * (z.pack(j) * per_unit.pack(j)) * per_unit.pack(j);
    });
  }
}

// r and w, from a normal's coordinates.
JAXCON_INLINE void split_coordinates(Team team, Workspace& work, Vector both) {
  const Vector r = work.direction.r;
  const Vector w = work.direction.w;
  const double count = work.set.count;
  work.direction.ww = sum_of(team, work.n, [=](int i) {
    const Pack entries = both.pack(i);
    const Pack in_null_space = places(i) < count ? Pack{} : entries;
    r.pack(i) = places(i) < count ? entries : Pack{};
    w.pack(i) = in_null_space;
    return in_null_space * in_null_space;
  });
}

// w = Z'z, and then z = Zw.
JAXCON_STEP void project_z(Team team, Workspace& work) {
  coordinates(team, work, work.direction.z, work.n, work.spare[0]);
  split_coordinates(team, work, work.spare[0]);
  combine_slots(team, work, work.direction.w, work.set.count);
}

// r and w for a row that is not active.
JAXCON_STEP void find_direction(Team team, Workspace& work, int row) {
  if (row < work.bounds) {
    coordinates(team, work, work.matrices.At.column(row), work.n, work.spare[0]);
  }
  const Vector both = row < work.bounds ? work.spare[0] : work.set.basis.row(row - work.bounds);
  split_coordinates(team, work, both);
}

JAXCON_INLINE void swap_columns(Team team, const Workspace& work, int first, int second) {
  const Rows free = work.free_variables();
  const Matrix basis = work.set.basis;
  team.each(free.end, [=](int i) { exchange(basis(free[i], first), basis(free[i], second)); });
}

// The row takes the next slot, whose column must already be its dual vector.
JAXCON_INLINE void occupy_slot(Team team, Workspace& work, int row, Interval<double> range) {
  WorkingSet& set = work.set;
  team.once([&] { set_slot(work, set.count, row, range); });
  set.count = set.count + 1;
  if (row >= work.bounds) {
    set.fixes_nonzero |= bound_of_slot(work, set.count - 1) != 0;
    set.free_count = set.free_count - 1;
    const int last = set.free[set.free_count];
    team.each(set.free_count,
              [&](int i) { set.free[i] = set.free[i] == row - work.bounds ? last : set.free[i]; });
  }
}

// Makes a row active, from its r, w and z. A Householder reflection turns Z so that its first
// column lies along z. That column becomes the row's dual vector, and V loses its part along it.
JAXCON_STEP void add_row(Team team, Workspace& work, int row, Interval<double> range) {
  const Direction& direction = work.direction;
  const Vector w = direction.w;
  const int slot = work.set.count;
  own_basis(team, work);
  // A reflection about a tiny entry would mix unrelated columns, and lose the smaller's digits.
  if (w[slot] * w[slot] < 1e-6 * direction.ww) {
    const int largest = argmax(team, work.n, 0, [=](int i) { return magnitude(w.pack(i)); });
    swap_columns(team, work, slot, larger(slot, largest));
    team.once([=] { exchange(w[slot], w[larger(slot, largest)]); });
  }
  const double length = w[slot] < 0 ? -root(direction.ww) : root(direction.ww);
  const double per_ww = 1 / direction.ww;
  const double per_half_square = 1 / (direction.ww + length * w[slot]);
  const Rows free = work.free_variables();
  const Matrix basis = work.set.basis;
  const Vector dual = work.spare[0];
  const Vector reflected = work.spare[1];
  team.each(free.end, [=](int i) {
    const int j = free[i];
    dual[j] = direction.z[j] * per_ww;
    reflected[j] = (direction.z[j] + length * basis(j, slot)) * per_half_square;
  });
  subtract_outer(team, basis, free, {0, slot}, dual, direction.r);
  subtract_outer(team, basis, free, {slot + 1, work.n}, reflected, w);
  team.each(free.end, [=](int i) { basis(free[i], slot) = dual[free[i]]; });
  occupy_slot(team, work, row, range);
}

// Frees a slot. Its dual vector v joins Z, and the others lose their parts along it. This leaves
// the row's direction in z and r, with the slots in their new order.
JAXCON_STEP void drop_slot(Team team, Workspace& work, int slot) {
  WorkingSet& set = work.set;
  const Matrix basis = set.basis;
  const int row = set.row[slot];
  const int last = set.count - 1;
  const Vector v = work.direction.z;
  const Vector r = work.direction.r;
  const Vector Hv = work.spare[0];
  if (row >= work.bounds) {
    const Vector unit_row = basis.row(row - work.bounds);
    team.each_pack(work.n, [=](int i) { unit_row.pack(i) = places(i) == slot ? all(1) : Pack{}; });
    team.once([&] { set.free[set.free_count] = row - work.bounds; });
    set.free_count = set.free_count + 1;
  }
  const Rows free = work.free_variables();
  fill(team, work.n, v, 0);
  team.each(free.end, [=](int i) {
    v[free[i]] = basis(free[i], slot);
    basis(free[i], slot) = basis(free[i], last);
  });
  team.once([&] {
    set.row[slot] = set.row[last];
    set.u[slot] = set.u[last];
    set.least[slot] = set.least[last];
    set.most[slot] = set.most[last];
    set.size[slot] = set.size[last];
    set.firm[slot] = set.firm[last];
  });
  set.count = last;

  curvature_along_z(team, work, work.matrices.shift, Hv);
  const double per_curvature =
      1 / sum_of(team, work.n, [=](int j) { return v.pack(j) * Hv.pack(j); });
  coordinates(team, work, Hv, last, r);
  team.each_pack(work.n, [=](int i) {
    r.pack(i) = places(i) < last ? -per_curvature * r.pack(i) : Pack{};
    Hv.pack(i) = -v.pack(i);
    v.pack(i) *= per_curvature;
  });
  subtract_outer(team, basis, free, {0, last}, Hv, r);
  const double scale = -root(per_curvature);
  team.each(free.end, [=](int i) { basis(free[i], last) = scale * Hv[free[i]]; });
}

// The Newton step on the KKT equations of the active rows, for the objective times `cost_scale`. It
// takes the residual and Cx as they are, and returns the length of the step.
JAXCON_STEP double correct_point(Team team, Workspace& work, double cost_scale, double shift) {
  const WorkingSet& set = work.set;
  const Point& point = work.point;
  const Vector g = work.spare[1];
  const Vector c = work.spare[2];
  // A residual that is only rounding would move x at random, and hide an answer of zero.
  const double largest = max_of(team, work.n, [&](int j) {
    const Pack size = magnitude(point.residual.pack(j));
    g.pack(j) = size > kNoise / 2 * point.residual_terms.pack(j) ? point.residual.pack(j) : Pack{};
    return magnitude(g.pack(j));
  });
  if (largest == 0 && set.count == 0) {
    return 0;
  }
  coordinates(team, work, g, work.n, c);
  team.each_pack(work.n, [=](int i) { c.pack(i) *= -cost_scale; });
  team.each(set.count, [&](int slot) {
    const double error = bound_of_slot(work, slot) - point.Cx[set.row[slot]];
    c[slot] = magnitude(error) > kNoise / 2 * point.Cx_terms[set.row[slot]] ? error : 0;
  });
  combine_slots(team, work, c, 0);
  move_along_z(team, work, 1);
  if (set.count > 0) {
    curvature_along_z(team, work, shift, c);
    team.each_pack(work.n, [=](int j) { g.pack(j) += c.pack(j) / cost_scale; });
    coordinates(team, work, g, set.count, c);
    team.each(set.count, [&](int slot) { set.u[slot] = point.y[set.row[slot]] - c[slot]; });
  }
  return work.norm(team, work.direction.z);
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
