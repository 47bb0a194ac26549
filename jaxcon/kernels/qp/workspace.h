// All that one team knows of its problem, in float64 and in the user's units.
//
//     minimize x'Px/2 + q'x   subject to   lower <= Cx <= upper,   C = [A; I]
//
// A soft row has a penalty w, which bounds its multiplier: |y| <= w. With quadratic weights h, each
// row of A also has a slack s among the variables. The row is then hard in Ax - s, and s has the
// curvature h and a soft bound s = 0 with the penalty w.
#pragma once

#include "common/arena.h"
#include "common/team.h"
#include "qp/arrays.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

constexpr double kNoise = 0x1p-50;  // the rounding of a short sum, against its terms
constexpr double kTolerance = 1e-8;

// What counts as rounding in data of one dtype. docs/statuses.md has the table.
struct Rounding {
  double tol;       // the default, and so that of a certificate or of an asymmetry
  double entry;     // of one number
  double noise;     // of a short sum
  double conflict;  // between dependent rows, or between a ray and a row
};

JAXCON_INLINE Rounding rounding_of(Type type) {
  return type == Type::kFloat32 ? Rounding{1e-4, 0x1p-23, 0x1p-21, 1e-5}
                                : Rounding{kTolerance, 0x1p-46, kNoise, 1e-9};
}

// What depends only on P and A.
struct Matrices {
  Kept<Matrix> P;           // (n, n)
  Kept<Matrix> At;          // (n, m) the transpose of A
  Matrix T;                 // TT' is the inverse of H = P + shift / unit^2, without the slacks
  Kept<Vector> size;        // (k,) |C| unit
  Kept<Vector> unit;        // (n,) the natural size of each variable: the end of `size`
  Kept<Vector> weight;      // (k,) the reciprocal of `size`
  Kept<Vector> per_unit;    // (n,) the end of `weight`
  Kept<Matrix> rounded_At;  // for a CPU and a large A: At in the natural units, as floats
  Kept<Vector> is_alone;    // (n,) for a singular P, 1 if in no row and without curvature
  double shift;             // zero if P is definite
  double reach;             // at least the length, in those units, of a direction with d'Hd = 1
  double stiffest;          // the largest curvature in those units; zero for an LP
  Status status;
  Cause cause;

  JAXCON_INLINE bool is_valid() const { return status == kRunning && cause == kNoCause; }
};

struct Vectors {
  Kept<Vector> q;        // (n,)
  Kept<Vector> lower;    // (k,)
  Kept<Vector> upper;    // (k,)
  Kept<Vector> penalty;  // (k,) infinite for a hard row
  double offset;
  bool has_equalities;
};

struct Point {
  Kept<Vector> Cx;              // (k,)
  Kept<Vector> x;               // (n,) the end of Cx
  Kept<Vector> y;               // (k,)
  Kept<Vector> Cx_terms;        // (k,)
  Kept<Vector> Px;              // (n,)
  Kept<Vector> residual;        // (n,) Px + q + C'y
  Kept<Vector> residual_terms;  // (n,)
  Kept<Vector> parts;           // (n,) the largest of |Px|, |q| and |C'y|
  double x_norm;                // in the natural units
  double xPx_terms;
};

// The active rows have the first slots. working_set.h describes the basis.
struct WorkingSet {
  Matrix basis;  // (n, n) T, until the first change copies that to `own`
  Kept<Matrix> own;
  Kept<int*> row;      // (n,) each slot's
  Kept<int*> free;     // (n,) the variables that no slot fixes
  Kept<Vector> u;      // (n,) each slot's multiplier,
  Kept<Vector> least;  // (n,) and the range that it must stay in
  Kept<Vector> most;
  Kept<Vector> size;  // (n,) that of its row
  Kept<Vector> firm;  // (n,) 0 for a bound that is only a guess, and else 1
  Count<0> count;
  Count<0> free_count;
  bool fixes_nonzero;  // whether a fixed variable may be other than zero
};

// How the point changes with the multiplier of a row whose normal is a.
struct Direction {
  Kept<Vector> r;   // (n,) V'a on the active slots, and else zero
  Kept<Vector> w;   // (n,) Z'a on the other slots, and else zero
  Kept<Vector> Cz;  // (k,)
  Kept<Vector> z;   // (n,) Zw: the end of Cz
  double ww;
};

struct Workspace {
  Count<1> given_n;  // without the slacks
  Count<1> n;
  int m;
  int bounds;  // the row of the first variable's bounds, which starts a pack
  int k;
  Type type;  // to which the data were rounded: that of the results, or of a narrower tol

  Matrices matrices;
  Vectors vectors;
  Point point;
  WorkingSet set;
  Direction direction;
  Kept<Vector> low;     // (k,) beyond these values an open row is violated
  Kept<Vector> high;    // (k,)
  Kept<Vector> proof;   // (k,) multipliers whose rows may cancel
  Kept<Vector> ray;     // (n,)
  Kept<Vector> search;  // (n,) a direction of conjugate gradients
  Vector spare[3];      // (n,) each within one function

  // What the pivots use is `hot`. On a GPU, that goes to shared memory. A vector
  // whose end has a name of its own is taken in two parts.
  JAXCON_ANYWHERE Workspace(const Batch& batch, Arena& hot, Arena& cold)
      : given_n(batch.n),
        n(batch.variables),
        m(batch.m),
        bounds(padded(m)),
        k(bounds + n),
        type(batch.inputs[kTol].type == Type::kFloat32 ? Type::kFloat32 : batch.outputs[kX].type),
        matrices{cold.matrix(n, n),
                 hot.matrix(n, m),
                 {},
                 hot.vector(bounds),
                 hot.vector(n),
                 hot.vector(bounds),
                 hot.vector(n),
                 hot.matrix(prices_roughly() ? int{n} : 0, (m + 1) / 2),
                 cold.vector(n)},
        vectors{cold.vector(n), hot.vector(k), hot.vector(k), hot.vector(k)},
        point{hot.vector(bounds), hot.vector(n), hot.vector(k), hot.vector(k),
              cold.vector(n),     hot.vector(n), hot.vector(n), cold.vector(n)},
        set{{},
            hot.matrix(n, n),
            hot.indices(n),
            hot.indices(n),
            hot.vector(n),
            hot.vector(n),
            hot.vector(n),
            hot.vector(n),
            hot.vector(n)},
        direction{hot.vector(n), hot.vector(n), hot.vector(bounds), hot.vector(n)},
        low(hot.vector(k)),
        high(hot.vector(k)),
        proof(cold.vector(k)),
        ray(cold.vector(n)),
        search(cold.vector(n)),
        spare{hot.vector(n), hot.vector(n), hot.vector(n)} {
    matrices.T = batch.reuses_matrices ? cold.matrix(given_n, n) : set.own;
  }

  // Once A outgrows a CPU's first cache, reading it is most of a pivot.
  JAXCON_ANYWHERE bool prices_roughly() const { return kPackSize > 1 && n > 8 && n * m > 1500; }

  // Those that may not be zero.
  JAXCON_INLINE Rows nonzero_variables() const {
    return set.fixes_nonzero ? variables() : free_variables();
  }

  JAXCON_INLINE Rows variables() const { return {0, n}; }

  JAXCON_INLINE Rows free_variables() const {
    return {0, set.free_count, set.free_count == n ? nullptr : set.free};
  }

  JAXCON_INLINE bool is_singular() const { return matrices.shift > 0; }
  JAXCON_INLINE bool is_linear() const { return matrices.stiffest == 0; }

  // The largest entry of a vector like x, in the natural units.
  JAXCON_INLINE double norm(Team team, Vector v) const {
    return max_of(team, n, [&](int j) { return magnitude(v.pack(j)) * matrices.per_unit.pack(j); });
  }

  // The same for one like q.
  JAXCON_INLINE double dual_norm(Team team, Vector v) const {
    return max_of(team, n, [&](int j) { return magnitude(v.pack(j)) * matrices.unit.pack(j); });
  }

  // C'y and its terms.
  JAXCON_INLINE void transposed_product(Team team, Vector y, Vector Cty, Vector terms) const {
    fill(team, n, Cty, 0);
    fill(team, n, terms, 0);
    dot_rows(team, matrices.At, variables(), {0, m}, y, Cty, terms);
    team.each_pack(n, [&](int j) {
      Cty.pack(j) += y.pack(bounds + j);
      terms.pack(j) += magnitude(y.pack(bounds + j));
    });
  }
};

// The values that a row may take, given its multiplier.
template <typename Value>
struct Interval {
  Value least;
  Value most;
};

template <typename Value>
JAXCON_INLINE Interval<Value> allowed_values(Value y, Value lower, Value upper, Value penalty) {
  const Value infinity = kInfinity - Value{};
  return {y > 0 ? upper : (y <= -penalty ? -infinity : lower),
          y < 0 ? lower : (y >= penalty ? infinity : upper)};
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
