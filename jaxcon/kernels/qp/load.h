// From the caller's arrays to the workspace, with the checks of their values.
#pragma once

#include "qp/workspace.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

constexpr double kAsGoodAsInfinite = 1e20;

JAXCON_INLINE Type type_of_P(const Arrays& arrays) {
  return arrays[kP] ? arrays[kP].type : arrays[kDiagonalOfP].type;
}

struct Weights {
  double linear;     // infinite for a hard row
  double quadratic;  // zero for a hard row
};

JAXCON_INLINE Weights weights_of(Entries penalty, Entries quadratic_penalty, int row) {
  const double w = penalty.get(row);
  const double h = quadratic_penalty.get(row);
  const bool is_hard = w >= 0 && h >= 0 && larger(w, h) >= kAsGoodAsInfinite;
  return is_hard ? Weights{kInfinity, 0} : Weights{w, h};
}

// The symmetric part of P. Returns whether that is P itself, which it is not if there is a NaN.
JAXCON_INLINE bool load_symmetric(Team team, const Workspace& work, Entries given) {
  const int n = work.given_n;
  const Matrix P = work.matrices.P;
  bool differs = false;
  given.visit([&](auto* values) {
    team.each_entry(n, n, [&](int i, int j) {
      P(i, j) = values[i * n + j];
      differs |= j <= i && values[i * n + j] != values[j * n + i];
    });
  });
  if (!team.any(differs)) {
    return true;
  }
  given.visit([&](auto* values) {
    team.each_entry(
        n, n, [=](int i, int j) { P(i, j) = 0.5 * values[i * n + j] + 0.5 * values[j * n + i]; });
  });
  return false;
}

// A symmetric P that factors with no shift needs none of these checks. An entry beside a diagonal
// of zero shows here that P is not convex, as scaling would hide that from the factorisation.
JAXCON_STEP void inspect_entries(Team team, Workspace& work, Entries given) {
  const int n = work.given_n;
  const Vector roots = work.spare[0];
  const Rounding rounding = rounding_of(given.type);
  fill(team, n, roots, 0);
  team.each(n, [=](int j) { roots[j] = magnitude(given.get(j * n + j)); });
  const double noise = rounding.noise * max_of(team, n, [=](int j) { return roots.pack(j); });
  team.each_pack(n, [=](int j) { roots.pack(j) = root(roots.pack(j) + noise); });
  bool not_finite = false;
  bool not_symmetric = false;
  bool not_convex = false;
  given.visit([&](auto* values) {
    team.each_entry(n, n, [&](int i, int j) {
      const double entry = values[i * n + j];
      const double most = roots[i] * roots[j];
      not_finite |= !is_finite(entry);
      not_symmetric |= magnitude(entry - values[j * n + i]) > rounding.tol * most + noise;
      not_convex |= magnitude(entry) > 2 * most;
    });
  });
  if (team.any(not_finite)) {
    work.matrices.cause = kPNotFinite;
  } else if (team.any(not_symmetric)) {
    work.matrices.cause = kPNotSymmetric;
  } else if (team.any(not_convex)) {
    work.matrices.status = kNonconvex;
  }
}

// Leaves the diagonal in `unit`, with zero for an entry that is negative only by rounding.
JAXCON_STEP void load_diagonal(Team team, Workspace& work, Type type) {
  const Matrix P = work.matrices.P;
  const Vector curvature = work.matrices.unit;
  double most = 0;
  double most_negative = 0;
  bool not_finite = false;
  fill(team, work.n, curvature, 0);
  team.each(work.given_n, [&](int j) {
    most = larger(most, P(j, j));
    most_negative = larger(most_negative, -P(j, j));
    not_finite |= !is_finite(P(j, j));
    P(j, j) = larger(0.0, P(j, j));
    curvature[j] = P(j, j);
  });
  if (team.any(not_finite)) {
    work.matrices.cause = kPNotFinite;
  }
  if (team.max(most_negative) > rounding_of(type).noise * team.max(most)) {
    work.matrices.status = kNonconvex;
  }
}

// A row with no quadratic weight has a slack too, which stays at zero and is in no row.
JAXCON_STEP void load_slacks(Team team, Workspace& work, const Arrays& arrays) {
  const Entries penalty = arrays[kPenalty];
  const Entries quadratic_penalty = arrays[kQuadraticPenalty];
  team.each(work.m, [&](int i) {
    const int j = work.given_n + i;
    const double h = weights_of(penalty, quadratic_penalty, i).quadratic;
    work.matrices.P(j, j) = h > 0 ? h : 1;
    work.matrices.unit[j] = work.matrices.P(j, j);
    work.matrices.At(j, i) = h > 0 ? -1 : 0;
  });
}

// Returns whether P is exactly symmetric.
JAXCON_STEP bool load_matrices(Team team, Workspace& work, const Arrays& arrays) {
  const int n = work.given_n;
  const Matrix P = work.matrices.P;
  const Matrix At = work.matrices.At;
  work.matrices.status = kRunning;
  work.matrices.cause = kNoCause;
  const bool is_symmetric = !arrays[kP] || load_symmetric(team, work, arrays[kP]);
  if (!arrays[kP]) {
    const Entries diagonal = arrays[kDiagonalOfP];
    team.each(n, [=](int j) { P(j, j) = diagonal.get(j); });
  }
  load_diagonal(team, work, type_of_P(arrays));
  arrays[kA].visit([&](auto* values) {
    team.each_entry(work.m, n, [=](int i, int j) { At(j, i) = values[i * n + j]; });
  });
  if (work.n > n) {
    load_slacks(team, work, arrays);
  }
  return is_symmetric;
}

// Returns whether the weights are valid.
JAXCON_STEP bool load_weights(Team team, Workspace& work, const Arrays& arrays) {
  const Vectors& vectors = work.vectors;
  const Entries penalty = arrays[kPenalty];
  const Entries quadratic_penalty = arrays[kQuadraticPenalty];
  bool is_invalid = false;
  team.each(work.m, [&](int i) {
    const Weights weights = weights_of(penalty, quadratic_penalty, i);
    const int slack = work.bounds + work.given_n + i;
    is_invalid |= !(weights.linear >= 0 && weights.quadratic >= 0);
    vectors.penalty[weights.quadratic > 0 ? slack : i] = weights.linear;
    if (quadratic_penalty) {
      vectors.lower[slack] = 0;
      vectors.upper[slack] = 0;
    }
  });
  return !team.any(is_invalid);
}

// An all-zero row may miss its bounds by rounding: 0 <= -3e-17, say. It has no scale of its own, so
// it is judged by the other rows' bounds: the largest in float64, in which most data are made, and
// the smallest in the dtype of the solve.
JAXCON_STEP void open_zero_rows(Team team, Workspace& work) {
  const Vectors& vectors = work.vectors;
  const auto size_of_bound = [&](int i) {
    const Pack lower = magnitude(vectors.lower.pack(i));
    const Pack upper = magnitude(vectors.upper.pack(i));
    const Pack size =
        larger(lower < kInfinity ? lower : Pack{}, upper < kInfinity ? upper : Pack{});
    return work.matrices.size.pack(i) > 0 ? size : Pack{};
  };
  const double most = max_of(team, work.k, size_of_bound);
  const double per_least = max_of(
      team, work.k, [&](int i) { return size_of_bound(i) > 0 ? 1 / size_of_bound(i) : Pack{}; });
  const double least = smaller(most, 1 / per_least);
  const double rounding = 16 * kNoise * most + rounding_of(work.type).noise * least;
  team.each(work.m, [&](int i) {
    if (work.matrices.size[i] == 0 && vectors.lower[i] <= rounding &&
        vectors.upper[i] >= -rounding) {
      vectors.lower[i] = -kInfinity;
      vectors.upper[i] = kInfinity;
    }
  });
}

// Such a variable has no unit in common with the others, so it goes straight to its bound.
JAXCON_STEP void fix_lone_variables(Team team, const Workspace& work) {
  const Vector lower = work.vectors.lower.from(work.bounds);
  const Vector upper = work.vectors.upper.from(work.bounds);
  team.each(work.n, [&](int j) {
    const double bound = work.vectors.q[j] > 0 ? lower[j] : upper[j];
    if (work.matrices.is_alone[j] != 0 && work.vectors.q[j] != 0 && is_finite(bound)) {
      lower[j] = bound;
      upper[j] = bound;
    }
  });
}

JAXCON_INLINE void clear_vectors(Team team, Workspace& work) {
  fill(team, work.n, work.vectors.q, 0);
  team.each_pack(work.k, [&](int i) {
    work.vectors.lower.pack(i) = all(-kInfinity);
    work.vectors.upper.pack(i) = all(kInfinity);
    work.vectors.penalty.pack(i) = all(kInfinity);
  });
}

// Returns why the vectors are refused, if they are.
JAXCON_STEP Cause load_vectors(Team team, Workspace& work, const Arrays& arrays) {
  Vectors& vectors = work.vectors;
  clear_vectors(team, work);
  read(team, work.given_n, arrays[kQ], vectors.q);
  read(team, work.m, arrays[kLower], vectors.lower);
  read(team, work.m, arrays[kUpper], vectors.upper);
  read(team, work.given_n, arrays[kXLower], vectors.lower.from(work.bounds));
  read(team, work.given_n, arrays[kXUpper], vectors.upper.from(work.bounds));
  vectors.offset = arrays[kOffset].get(0);
  const bool is_soft = arrays[kPenalty] || arrays[kQuadraticPenalty];
  const bool has_valid_weights = !is_soft || load_weights(team, work, arrays);

  // The worst finding: 1 for an equality, 2 for a zero row, and 3 or 4 for bounds that cross.
  const double finding = max_of(team, work.k, [&](int i) {
    const auto widened = [](Pack bound) {
      return magnitude(bound) >= kAsGoodAsInfinite ? bound * kInfinity : bound;
    };
    vectors.lower.pack(i) = widened(vectors.lower.pack(i));
    vectors.upper.pack(i) = widened(vectors.upper.pack(i));
    const Pack width = vectors.upper.pack(i) - vectors.lower.pack(i);  // NaN for two infinities
    const Pack size = places(i) < work.m ? work.matrices.size.pack(i) : all(1);
    const Pack harmless = size == 0 ? all(2) : (width == 0 ? all(1) : Pack{});
    return width >= 0 ? harmless : all(i < work.bounds ? 4 : 3);
  });
  vectors.has_equalities = finding > 0;
  if (finding == 2) {
    open_zero_rows(team, work);
  }
  if (work.is_singular() && finding <= 2) {
    fix_lone_variables(team, work);
    vectors.has_equalities = true;
  }
  if (sum_of(team, work.n, [&](int j) { return 0 * vectors.q.pack(j); }) != 0) {
    return kQNotFinite;
  }
  if (!is_finite(vectors.offset)) {
    return kOffsetNotFinite;
  }
  if (!has_valid_weights) {
    return kWeights;
  }
  return finding == 4 ? kRowBounds : (finding == 3 ? kXBounds : kNoCause);
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
