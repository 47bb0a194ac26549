// A cone of three rows that is not its own dual, as in conic/kinds/nonsymmetric.py. A frame is an
// orthogonal 3 x 3 matrix.
#pragma once

#include "cones/linear.h"
#include "cones/shapes.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {
namespace cones {

constexpr double kCancellation = 1e-5;  // the share of a sum's terms that counts towards its scale

template <typename Shape>
class Nonsymmetric {
 public:
  explicit Nonsymmetric(Shape shape) : shape_(shape) {}

  int degree() const { return 3; }
  void centre(Vector e) const { store(shape_.centre(), e); }
  void pool(Vector sizes) const { spread_largest(3, sizes); }
  void widen(Vector terms) const { spread_largest(3, terms, kCancellation); }

  template <typename Value>
  void rotate(Vector frame, Column<Value> v, Column<Value> out) const {
    const TripleOf<Value> old{v[0], v[1], v[2]};
    for (int i = 0; i < 3; ++i) {
      out[i] = frame[3 * i] * old.x + frame[3 * i + 1] * old.y + frame[3 * i + 2] * old.z;
    }
  }

  void restore(Vector frame, Vector v, Vector out) const { store(restored(frame, v), out); }

  void split(Vector given, Split out) const {
    const Triple v = triple_at(given);
    const Triple point = -1 * v;
    const bool is_inside = shape_.is_dual(v);
    const bool is_polar = !is_inside && shape_.is_primal(point);
    if (is_inside || is_polar || shape_.is_behind(v)) {
      for (int i = 0; i < 3; ++i) {
        const bool is_kept = is_inside || (!is_polar && i > 0 && given[i] > 0);
        out.slope[i] = is_kept ? 1 : 0;
        out.y[i] = is_kept ? given[i] : 0;
        store({1.0 * (i == 0), 1.0 * (i == 1), 1.0 * (i == 2)}, out.frame.from(3 * i));
      }
      return;
    }
    const auto [ray, normal, curvature] = shape_.nearest(point);
    const double along = larger(dot(ray, point), 0.0);
    const double off = larger(dot(normal, point), 0.0);
    store(-off * normal, out.y);
    store({0, 1, ratio(off * curvature, off * curvature + along)}, out.slope);
    store(ray, out.frame);
    store(normal, out.frame.from(3));
    store(cross(ray, normal), out.frame.from(6));
  }

  // That of Dahl and Andersen. The inverse of H is the sum of three outer products.
  void scale(Scaling scaling) const {
    const Triple s = triple_at(scaling.s);
    const Triple z = triple_at(scaling.z);
    const double mu = dot(s, z) / 3;
    const Triple shadow = shape_.shadow(s);
    store(shadow, scaling.kept);
    Triple ds = s - mu * shape_.shadow_of_dual(z);
    Triple dz = z - mu * shadow;
    if (!(dot(ds, dz) > 10 * root(kEpsilon) * mu)) {  // on the central path those vanish
      dz = {0, s.z, -s.y};
      ds = 1 / mu * shape_.solve(s, dz);
    }
    Triple axis = cross(s, ds);
    axis = 1 / largest(axis) * axis;
    Triple rows[] = {1 / root(3 * mu) * z, 1 / root(dot(ds, dz)) * dz,
                     root(mu / dot(axis, shape_.solve(s, axis))) * axis};
    orthogonalize(rows);
    for (int i = 0; i < 3; ++i) {
      scaling.h[i] = 1 / dot(rows[i], rows[i]);
      store(root(scaling.h[i]) * rows[i], scaling.frame.from(3 * i));
    }
  }

  void correct(Scaling scaling, Vector ds, Vector dz, double mu, Vector out) const {
    const Triple s = triple_at(scaling.s);
    const Triple a = restored(scaling.frame, ds);
    const Triple b = shape_.solve(s, restored(scaling.frame, dz));
    const auto bent =
        shape_.shadow(TripleOf<Jet>{{s.x, a.x, b.x}, {s.y, a.y, b.y}, {s.z, a.z, b.z}});
    const Triple third{bent.x.mixed, bent.y.mixed, bent.z.mixed};
    const Triple aim = 0.5 * third - mu * triple_at(scaling.kept);
    for (int i = 0; i < 3; ++i) {
      out[i] = scaling.h[i] * dot(triple_at(scaling.frame.from(3 * i)), aim);
    }
  }

  double rate(Scaling scaling, Vector ds, Vector dz, double least) const {
    const Triple a = restored(scaling.frame, ds);
    const Triple b = restored(scaling.frame, dz);
    const auto is_inside = [&](double t) {
      return shape_.is_primal(triple_at(scaling.s) + t * a) &&
             shape_.is_dual(triple_at(scaling.z) + t * b);
    };
    double t = kCaution / least;
    if (is_inside(t)) {
      return least;
    }
    do {
      t /= 2;
    } while (t > kShortest && !is_inside(t));
    double more = t;
    for (int halving = 0; halving < kHalvings; ++halving) {
      more /= 2;
      t += is_inside(t + more) ? more : 0;
    }
    return kCaution / t;
  }

 private:
  static constexpr double kCaution = 1.1;  // how much further a step stays from this boundary
  static constexpr double kShortest = 1e-5;
  static constexpr int kHalvings = 6;
  static constexpr int kRotations = 15;

  static Triple restored(Vector frame, Vector v) {
    return v[0] * triple_at(frame) + v[1] * triple_at(frame.from(3)) +
           v[2] * triple_at(frame.from(6));
  }

  // Orthogonal rows with the same sum of outer products, by Jacobi's rotations.
  static void orthogonalize(Triple* rows) {
    for (int turn = 0, settled = 0; turn < kRotations && settled < 3; ++turn) {
      Triple& a = rows[turn % 3];
      Triple& b = rows[(turn + 1) % 3];
      const double product = 2 * dot(a, b);
      if (product * product <= 16 * kEpsilon * kEpsilon * dot(a, a) * dot(b, b)) {
        ++settled;
        continue;
      }
      const double difference = dot(b, b) - dot(a, a);
      const double run = magnitude(difference) + root(product * product + difference * difference);
      const double tangent = (difference >= 0 ? product : -product) / run;
      const double cosine = 1 / root(1 + tangent * tangent);
      const Triple old = a;
      a = cosine * (old - tangent * b);
      b = cosine * (b + tangent * old);
      settled = 1;
    }
  }

  Shape shape_;
};

}  // namespace cones
}  // namespace JAXCON_TARGET
}  // namespace jaxcon
