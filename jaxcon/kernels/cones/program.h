// One cone program, checked, and scaled by powers of two so that rows and columns have sizes
// near 1.
//
//     minimize x'Px/2 + q'x   subject to   Ax + s = b,   s in the cones
#pragma once

#include "cones/product.h"
#include "qp/factor.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {
namespace cones {

struct Iterate {
  Values x;  // (n,)
  Values s;  // (m,)
  Values y;  // (m,)

  Iterate(Arena& arena, int n, int m) : x(arena, n), s(arena, m), y(arena, m) {}

  void add(double t, const Iterate& d) {
    x = x + t * d.x;
    s = s + t * d.s;
    y = y + t * d.y;
  }
};

struct Magnitudes {
  double x;
  double y;
};

struct Program {
  int n;
  int m;
  Product cones;
  Dense P;
  Dense given_A;
  Dense opened_A;  // with zeros in the rows that have no bound, which become 0 <= b
  Dense A;         // one of those two
  Values q;
  Values b;
  Values unit;       // (n,) the user's x is this times ours
  Values row_unit;   // (m,) the same for s
  Values has_size;   // (m,) 0 where all of a cone's rows of A are zero, and else 1
  Values has_bound;  // (m,) likewise
  Values curvature;  // (n,) the diagonal of P
  Values presence;   // (n,) the sums of the columns of |A|
  Values centre;     // (m,)
  int degree = cones.degree();
  double stiffest = 0;    // the largest curvature
  double cost = 0;        // the largest entry of q
  Magnitudes scale = {};  // guesses from the data

  Program(Arena& arena, const Batch& batch)
      : n(batch.n),
        m(batch.m),
        cones(static_cast<const std::int32_t*>(batch.inputs[kCones].data)),
        P(arena, n, n),
        given_A(arena, m, n),
        opened_A(arena, m, n),
        A(given_A),
        q(arena, n),
        b(arena, m),
        unit(arena, n),
        row_unit(arena, m),
        has_size(arena, m),
        has_bound(arena, m),
        curvature(arena, n),
        presence(arena, n),
        centre(arena, m) {}

  // With this share of the data's scales as their floors.
  Magnitudes magnitudes(const Iterate& point, double floor = 0.01) const {
    return {rms(point.x) + floor * scale.x, rms(point.y) + floor * scale.y};
  }

  // From matrices that the kernel for QPs has checked, and found units for.
  void load_matrices(const Matrices& given) {
    cones.centre(centre);
    for (int j = 0; j < n; ++j) {
      unit[j] = power_of_two_near(given.unit[j]);
    }
    row_unit = Formula{m, [&](int i) { return given.size.pack(i); }};
    cones.pool(row_unit);
    presence.fill(0);
    for (int i = 0; i < m; ++i) {
      has_size[i] = row_unit[i] > 0 ? 1 : 0;
      row_unit[i] = power_of_two_near(row_unit[i]);
      const double per_row = 1 / row_unit[i];
      for (int j = 0; j < n; ++j) {
        given_A(i, j) = given.At(j, i) * unit[j] * per_row;
        presence[j] += magnitude(given_A(i, j));
      }
    }
    Team().each_entry(n, n, [&](int i, int j) { P(i, j) = given.P(i, j) * unit[i] * unit[j]; });
    Team().each(n, [&](int j) { curvature[j] = P(j, j); });
    stiffest = norm(curvature);
  }

  // Returns why the vectors are refused, if they are.
  Cause load_vectors(const Arrays& arrays, Type type) {
    read(Team(), n, arrays[kQ], q);
    read(Team(), m, arrays[kUpper], b);
    q = q * unit;
    cost = norm(q);
    if (!is_finite(sum(0 * q))) {
      return kQNotFinite;
    }
    if (!is_finite(arrays[kOffset].get(0))) {
      return kOffsetNotFinite;
    }
    for (int i = 0; i < m; ++i) {
      const bool is_open = i >= cones.zero() && i < cones.linear() && b[i] >= kAsGoodAsInfinite;
      if (!is_open && !(magnitude(b[i]) < kAsGoodAsInfinite)) {
        return kB;
      }
      has_bound[i] = is_open ? 0 : 1;
      b[i] = is_open ? 0 : b[i];
    }
    open_zero_rows(rounding_of(type).noise);
    // A body at rest leaves tiny bounds. They would set the scale of x, whose square underflows.
    const double vanishing = stiffest > 0 ? 1e-100 * cost / stiffest : 0;
    for (int i = 0; i < m; ++i) {
      b[i] = magnitude(b[i]) < vanishing * row_unit[i] ? 0 : b[i] / row_unit[i];
    }
    guess_scales();
    A = sum(has_bound) < m ? opened_A : given_A;
    for (int i = 0; i < m && A.data != given_A.data; ++i) {
      b[i] = has_bound[i] != 0 ? b[i] : scale.x * centre[i];
      Team().each(n, [&](int j) { A(i, j) = has_bound[i] * given_A(i, j); });
    }
    return kNoCause;
  }

 private:
  static double power_of_two_near(double size) {
    constexpr std::uint64_t kExponent = 0x7ffULL << 52;
    std::uint64_t bits = 0;
    size = size > 1e-300 && size < 1e300 ? size * root(2.0) : 1;
    std::memcpy(&bits, &size, sizeof(size));
    bits &= kExponent;
    std::memcpy(&size, &bits, sizeof(size));
    return size;
  }

  // As its namesake in qp/load.h.
  void open_zero_rows(double noise) {
    const double most = norm(b * has_size);
    double least = most;
    for (int i = 0; i < m; ++i) {
      least = b[i] * has_size[i] != 0 ? smaller(least, magnitude(b[i])) : least;
    }
    for (int i = 0; i < cones.linear(); ++i) {
      const double excess = i < cones.zero() ? magnitude(b[i]) : -b[i];
      if (has_size[i] == 0 && excess <= 16 * kNoise * most + noise * least) {
        has_bound[i] = 0;
        b[i] = 0;
      }
    }
  }

  // As `Prepared.scales` in qp/setup/prepared.py.
  void guess_scales() {
    const auto bounds = b * has_size;
    const Formula needed{m, [&](int i) {
                           const Pack negative = smaller(bounds.pack(i), Pack{});
                           return places(i) < cones.zero() ? bounds.pack(i) : negative;
                         }};
    const double noise = 1e-12 * norm(bounds);
    const auto counted = [&](int i) {
      return magnitude(b[i]) > noise ? magnitude(b[i]) * has_size[i] : 0;
    };
    const double x = norm(needed) > noise ? rms(needed) : typical(Team(), m, counted);
    const double curved = x * rms(curvature);
    const double y = cost > 0 ? rms(q) : curved;
    scale.x = noise == 0 && curved > 0 ? x * y / curved : x;
    scale.y = y > 0 ? y : scale.x;
  }
};

}  // namespace cones
}  // namespace JAXCON_TARGET
}  // namespace jaxcon
