// The variables' units, and the inverse Cholesky factor of P with the least shift that it needs.
#pragma once

#include <cstdint>

#include "qp/load.h"
#include "qp/pricing.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

constexpr double kMostTrace = 1e13;  // of the scaled inverse. A singular P can factor, by luck.
constexpr int kMostSweeps = 24;

// The geometric mean of the positive `term(i)`, or 1.
template <typename Term>
JAXCON_INLINE double typical(Team team, int count, Term term) {
  double logarithms = 0;
  double found = 0;
  team.each(count, [&](int i) {
    if (term(i) > 0) {
      logarithms += __builtin_log(term(i));
      found += 1;
    }
  });
  return __builtin_exp(team.sum(logarithms) / larger(1.0, team.sum(found)));
}

JAXCON_STEP void measure_rows(Team team, Workspace& work) {
  const Matrices& matrices = work.matrices;
  combine_rows(team, matrices.At, work.variables(), {0, work.m}, matrices.unit, work.direction.Cz,
               matrices.size);
  team.each_pack(work.k, [&](int i) {
    matrices.weight.pack(i) = matrices.size.pack(i) > 0 ? 1 / matrices.size.pack(i) : all(1e100);
  });
}

// Sinkhorn's iteration on |A|, for the variables without curvature or else for all. Each column
// aims at the share of the row sums that it would have if all nonzeros were equal. Unlike equal
// shares, that can be met whatever the pattern, so nothing drifts.
JAXCON_STEP void balance_units(Team team, Workspace& work, bool for_all) {
  const Matrices& matrices = work.matrices;
  const Vector per_nonzero = work.direction.Cz;
  const Vector wanted = work.spare[0];
  team.each(work.m, [&](int i) {
    double nonzeros = 0;
    for (int j = 0; j < work.n; ++j) {
      nonzeros += matrices.At(j, i) != 0 ? 1 : 0;
    }
    per_nonzero[i] = 1 / nonzeros;
  });
  team.each(work.n, [&](int j) {
    wanted[j] = 0;
    for (int i = 0; i < work.m && (for_all || matrices.P(j, j) == 0); ++i) {
      wanted[j] += matrices.At(j, i) != 0 ? per_nonzero[i] : 0;
    }
    matrices.is_alone[j] = wanted[j] == 0 && matrices.P(j, j) == 0 ? 1 : 0;
  });
  bool is_changing = true;
  for (int sweep = 0; sweep < kMostSweeps && is_changing; ++sweep) {
    measure_rows(team, work);
    dot_rows(team, matrices.At, work.variables(), {0, work.m}, matrices.weight, work.spare[1],
             work.spare[2]);
    is_changing = false;
    team.each(work.n, [&](int j) {
      const double factor = wanted[j] / (work.spare[2][j] * matrices.unit[j]);
      if (factor > 0 && factor < kInfinity) {
        matrices.unit[j] *= factor;
        is_changing |= magnitude(factor - 1) > 0.02;
      }
    });
    is_changing = team.any(is_changing);
  }
}

// From the curvatures in `unit`. A variable's unit makes its curvature 1, which follows any change
// in the user's units exactly. To be `cautious` is to take a tiny curvature for a regulariser that
// says nothing of its variable's size. Then P only sets the overall size.
JAXCON_STEP void find_units(Team team, Workspace& work, bool cautious) {
  Matrices& matrices = work.matrices;
  const Vector unit = matrices.unit;
  const double flat = max_of(team, work.n, [&](int j) {
    const Pack curvature = unit.pack(j);
    unit.pack(j) = curvature > 0 ? 1 / root(curvature) : Pack{};
    return places(j) < int{work.n} ? (curvature > 0 ? Pack{} : all(1)) : Pack{};
  });
  matrices.stiffest = 1;
  fill(team, work.n, matrices.is_alone, 0);
  if (flat > 0 || cautious) {
    const double usual = typical(team, work.n, [=](int j) { return unit[j]; });
    team.each(work.n, [=](int j) { unit[j] = unit[j] > 0 && !cautious ? unit[j] : usual; });
    balance_units(team, work, cautious);
    double most = 0;
    team.each(work.n, [&](int j) { most = larger(most, matrices.P(j, j) * unit[j] * unit[j]); });
    most = team.max(most);
    matrices.stiffest = most > 0 ? 1 : 0;
    team.each(most > 0 ? int{work.n} : 0, [=](int j) { unit[j] /= root(most); });
  }
  measure_rows(team, work);
  const double zero = sum_of(team, work.m, [&](int i) { return 0 * matrices.size.pack(i); });
  if (zero != 0 && matrices.cause == kNoCause) {
    matrices.cause = kANotFinite;
  }
}

// T = U^-1, where U'U = P + shift / unit^2. Returns the trace of TT' in the natural units, which is
// not finite if there is no such U.
JAXCON_INLINE double invert_cholesky(Team team, int n, Matrix P, double shift, Vector per_unit,
                                     Vector sums, Matrix T) {
  for (int i = 0; i < n; ++i) {  // U, with the reciprocals on its diagonal
    combine_rows(team, T, {0, i}, {i, n}, T.column(i), sums);
    const double inverse = 1 / root(P(i, i) + shift * per_unit[i] * per_unit[i] - sums[i]);
    if (!(inverse < kInfinity)) {
      return kInfinity;
    }
    team.each_pack(n, [=](int j) {
      const Pack diagonal = places(j) == i ? all(inverse) : Pack{};
      T.row(i).pack(j) = places(j) > i ? (P.row(i).pack(j) - sums.pack(j)) * inverse : diagonal;
    });
  }
  Pack trace{};
  for (int i = n - 1; i >= 0; --i) {
    combine_rows(team, T, {i + 1, n}, {i, n}, T.row(i), sums);
    const double inverse = T(i, i);
    team.each_pack(n, [&](int j) {
      const Pack entries = places(j) > i ? -inverse * sums.pack(j) : T.row(i).pack(j);
      T.row(i).pack(j) = entries;
      trace += (entries * per_unit[i]) * (entries * per_unit[i]);
    });
  }
  return team.sum(trace);
}

// The last shift that is tried is the most negative eigenvalue that counts as rounding.
JAXCON_STEP void factor(Team team, Workspace& work, Type type_of_P, bool cautious) {
  Matrices& matrices = work.matrices;
  const bool is_single = type_of_P == Type::kFloat32;
  const double caution = cautious ? 100 : 1;
  const double small_shift = caution * (is_single ? 1e-6 : 1e-8);
  const double last_shift =
      is_single ? caution * larger(3e-5, 0x1p-22 * work.given_n) : small_shift;
  matrices.shift = work.is_linear() ? 1 : 0;
  while (true) {
    const double trace = invert_cholesky(team, work.given_n, matrices.P, matrices.shift,
                                         matrices.per_unit, work.spare[0], matrices.T);
    matrices.reach = root(trace + (work.n - work.given_n));
    if (trace < (work.is_singular() ? kInfinity : kMostTrace / (caution * caution))) {
      return;
    }
    if (matrices.shift >= last_shift) {
      matrices.status = kNonconvex;
      return;
    }
    matrices.shift = work.is_singular() ? last_shift : small_shift;
  }
}

// What `prepare_qp` keeps: the shift, the reach, the units, P and T.
class KeptFactor {
 public:
  JAXCON_ANYWHERE static std::int64_t words(std::int64_t n) { return 2 * (2 + n + 2 * n * n); }

  JAXCON_INLINE KeptFactor(Entries words, int n)
      : scalars_{reinterpret_cast<double*>(words.as<std::int32_t>())},
        unit_(scalars_.from(2)),
        P_{unit_.data + n, n},
        T_{P_.data + n * n, n} {}

  JAXCON_INLINE void store(Team team, const Workspace& work) const {
    const Matrices& matrices = work.matrices;
    const bool is_valid = matrices.is_valid();
    team.once([&] {
      scalars_[0] = is_valid ? matrices.shift : 0;
      scalars_[1] = is_valid ? matrices.reach : 0;
    });
    team.each(work.given_n, [&](int j) { unit_[j] = is_valid ? matrices.unit[j] : 0; });
    team.each_entry(work.given_n, work.given_n, [&](int i, int j) {
      P_(i, j) = is_valid ? matrices.P(i, j) : 0;
      T_(i, j) = is_valid ? matrices.T(i, j) : 0;
    });
  }

  // Returns whether it is still the factor of this P, which an optimizer may have changed.
  JAXCON_INLINE bool load(Team team, Workspace& work) const {
    Matrices& matrices = work.matrices;
    const int n = work.given_n;
    bool differs = !(scalars_[1] > 0);
    team.each(scalars_[0] > 0 ? n : 0,
              [&](int j) { differs |= !(magnitude(unit_[j] * matrices.per_unit[j] - 1) < 1e-12); });
    fill(team, n * matrices.T.stride, matrices.T.row(0), 0);
    team.each_entry(n, n, [&, P = matrices.P, T = matrices.T](int i, int j) {
      differs |= P(i, j) != P_(i, j);
      T(i, j) = T_(i, j);
    });
    matrices.shift = scalars_[0];
    matrices.reach = scalars_[1];
    return !team.any(differs);
  }

 private:
  Vector scalars_;
  Vector unit_;
  Matrix P_;
  Matrix T_;
};

JAXCON_STEP void prepare_matrices(Team team, Workspace& work, const Arrays& arrays, bool cautious) {
  work.matrices.shift = 0;
  const Matrices& matrices = work.matrices;
  const bool is_symmetric = load_matrices(team, work, arrays);
  find_units(team, work, cautious);
  if (work.prices_roughly()) {
    round_rows(team, work);
  }
  const bool is_kept = !cautious && arrays.size(kFactor) == KeptFactor::words(work.given_n) &&
                       KeptFactor(arrays[kFactor], work.given_n).load(team, work);
  if (matrices.is_valid() && !is_kept) {
    factor(team, work, type_of_P(arrays), cautious);
  }
  if (arrays[kP] && !(is_symmetric && matrices.is_valid() && !work.is_singular())) {
    inspect_entries(team, work, arrays[kP]);
  }
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
