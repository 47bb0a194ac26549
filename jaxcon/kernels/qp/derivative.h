// The linear system of a derivative: Px + C'y = r, with Cx = s on the active rows.
//
// A row that gave way under a quadratic weight h has Cx - y / h = s, which its slack provides. Rows
// that depend on others are left out, and so are the directions along which a singular P leaves x
// undetermined. So the solve is a symmetric generalised inverse: finite, and its own transpose.
#pragma once

#include "qp/factor.h"
#include "qp/residuals.h"
#include "qp/start.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

constexpr int kMostRefinements = 8;

JAXCON_INLINE void column_to_z(Team team, const Workspace& work, int slot) {
  const Rows free = work.free_variables();
  fill(team, work.n, work.direction.z, 0);
  team.each(free.end, [&](int i) { work.direction.z[free[i]] = work.set.basis(free[i], slot); });
}

// z is the column of this slot, and Mz its image in some metric. The other columns lose their parts
// along z, and z is scaled to this length in that metric.
JAXCON_STEP void orthogonalize(Team team, const Workspace& work, int slot, Vector Mz,
                               double length) {
  const Vector z = work.direction.z;
  const Vector parts = work.spare[2];
  const Rows free = work.free_variables();
  const double square = sum_of(team, work.n, [=](int j) { return z.pack(j) * Mz.pack(j); });
  coordinates(team, work, Mz, work.n, parts);
  team.each_pack(work.n, [=](int i) { parts.pack(i) /= square; });
  subtract_outer(team, work.set.basis, free, {0, work.n}, z, parts);
  const double scale = length / root(square);
  team.each(free.end, [&](int i) { work.set.basis(free[i], slot) = scale * z[free[i]]; });
}

// The curvature that a flat column gets from its own rounding errors, against its squared length.
constexpr double kFlat = 1e-20;

// Makes the basis that of P itself, with no shift, by Gram-Schmidt on Z. The most curved column
// goes first. Those that are left are flat, and become zero once no other column has a part along
// them.
JAXCON_STEP void remove_shift(Team team, Workspace& work, Type type_of_P) {
  const Matrices& matrices = work.matrices;
  const Vector z = work.direction.z;
  const Vector Mz = work.spare[0];
  const Vector curvature = work.direction.w;  // of each column
  own_basis(team, work);
  fill(team, work.n, curvature, 0);
  for (int slot = work.set.count; slot < work.n && !work.is_linear(); ++slot) {
    column_to_z(team, work, slot);
    curvature_along_z(team, work, 0, Mz);
    const double found = sum_of(team, work.n, [=](int j) { return z.pack(j) * Mz.pack(j); });
    team.once([=] { curvature[slot] = found; });
  }
  int first_flat = work.set.count;
  for (; first_flat < work.n; ++first_flat) {
    const int slot = argmax(team, work.n, 0, [=](int i) {
      return places(i) >= first_flat ? curvature.pack(i) : Pack{};
    });
    if (slot < 0) {
      break;
    }
    column_to_z(team, work, slot);
    combine_rows(team, matrices.P, work.free_variables(), {0, work.n}, z, Mz, work.spare[1]);
    const double found = sum_of(team, work.n, [=](int j) { return z.pack(j) * Mz.pack(j); });
    const double norm = work.norm(team, z);
    const double terms =
        sum_of(team, work.n, [&](int j) { return magnitude(z.pack(j)) * work.spare[1].pack(j); });
    if (!(found > rounding_of(type_of_P).entry / 2 * terms + kFlat * norm * norm)) {
      break;
    }
    orthogonalize(team, work, slot, Mz, 1);
    team.each_pack(work.n, [&](int i) {
      curvature.pack(i) -= found * work.spare[2].pack(i) * work.spare[2].pack(i);
    });
    swap_columns(team, work, slot, first_flat);
    team.once([=] { curvature[slot] = curvature[first_flat]; });
  }
  for (int slot = first_flat; slot < work.n; ++slot) {
    column_to_z(team, work, slot);
    team.each_pack(work.n, [&](int j) {
      Mz.pack(j) = z.pack(j) * matrices.per_unit.pack(j) * matrices.per_unit.pack(j);
    });
    orthogonalize(team, work, slot, Mz, 0);
  }
}

// The system as a QP with only equalities.
JAXCON_STEP void load_system(Team team, Workspace& work, const Arrays& arrays) {
  const Vectors& vectors = work.vectors;
  const Vector side = wanted_sides(work);
  const bool* active = arrays[kActive].as<bool>();
  const Entries targets = arrays[kTargets];
  clear_vectors(team, work);
  read(team, work.given_n, arrays[kQ], vectors.q);
  team.each_pack(work.n, [&](int j) { vectors.q.pack(j) = -vectors.q.pack(j); });
  fill(team, work.k, side, 0);
  const auto hold = [&](int row, double target) {
    side[row] = 1;
    vectors.lower[row] = target;
    vectors.upper[row] = target;
  };
  team.each(arrays.size(kActive), [&](int i) {
    if (active[i]) {
      hold(i < work.m ? i : work.bounds + i - work.m, targets.get(i));
    }
  });
  team.each(work.n - work.given_n, [&](int i) {
    if (work.matrices.At(work.given_n + i, i) == 0) {
      hold(work.bounds + work.given_n + i, 0);
    }
  });
}

JAXCON_STEP void solve_kkt(Team team, Workspace& work, const Arrays& arrays) {
  const Point& point = work.point;
  load_system(team, work, arrays);
  evaluate_origin(team, work);
  if (work.matrices.is_valid()) {
    load_working_set(team, work, false);
    if (work.is_singular()) {
      remove_shift(team, work, type_of_P(arrays));
    }
    const double pull = work.dual_norm(team, work.vectors.q);
    double step = 0;
    double size = 0;
    for (int round = 0; round < kMostRefinements && (round < 2 || step > 1e-9 * size); ++round) {
      evaluate(team, work);
      step = correct_point(team, work, 1, 0);
      size = larger(work.norm(team, point.x), work.is_linear() ? kInfinity : 1e-6 * pull);
    }
    // A result that refinement cannot settle is NaN, and so is that of data which are not finite.
    const double zero = sum_of(team, work.n, [&](int j) { return 0 * work.vectors.q.pack(j); });
    const double doubt = step > 1e-3 * size ? 0 * kInfinity : zero;
    team.each(work.set.count,
              [&](int slot) { point.y[work.set.row[slot]] = work.set.u[slot] + doubt; });
    team.each(work.n, [&](int j) { point.x[j] += doubt; });
  }
  write(team, work.given_n, point.x, arrays[kX]);
  const Entries y = arrays[kDual];
  team.each(arrays.size(kActive),
            [&](int i) { y.set(i, point.y[i < work.m ? i : work.bounds + i - work.m]); });
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
