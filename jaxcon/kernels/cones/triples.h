// The arithmetic of cones of three rows: triples, second derivatives, and the root of a function.
#pragma once

#include "cones/values.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {
namespace cones {

template <typename Value>
struct TripleOf {
  Value x;
  Value y;
  Value z;
};

using Triple = TripleOf<double>;

inline Triple triple_at(Vector v) { return {v[0], v[1], v[2]}; }

inline void store(Triple a, Vector v) {
  v[0] = a.x;
  v[1] = a.y;
  v[2] = a.z;
}

inline Triple operator+(Triple a, Triple b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
inline Triple operator-(Triple a, Triple b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
inline Triple operator*(double t, Triple a) { return {t * a.x, t * a.y, t * a.z}; }
inline double dot(Triple a, Triple b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

inline Triple cross(Triple a, Triple b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

inline double largest(Triple a) {
  return larger(magnitude(a.x), larger(magnitude(a.y), magnitude(a.z)));
}

// A number with its derivatives in two directions, and the mixed second derivative.
struct Jet {
  double value;
  double first = 0;
  double second = 0;
  double mixed = 0;

  Jet(double constant) : value(constant) {}
  Jet(double at, double a, double b, double ab = 0) : value(at), first(a), second(b), mixed(ab) {}

  // f of this, from f and its two derivatives at the value.
  Jet chained(double f, double slope, double bend) const {
    return {f, slope * first, slope * second, slope * mixed + bend * first * second};
  }

  friend Jet operator+(Jet a, Jet b) {
    return {a.value + b.value, a.first + b.first, a.second + b.second, a.mixed + b.mixed};
  }

  friend Jet operator-(Jet a, Jet b) { return a + b.chained(-b.value, -1, 0); }

  friend Jet operator*(Jet a, Jet b) {
    return {a.value * b.value, a.first * b.value + a.value * b.first,
            a.second * b.value + a.value * b.second,
            a.mixed * b.value + a.first * b.second + a.second * b.first + a.value * b.mixed};
  }

  friend Jet operator/(Jet a, Jet b) {
    const double r = 1 / b.value;
    return a * b.chained(r, -r * r, 2 * r * r * r);
  }

  friend Jet log(Jet a) {
    const double r = 1 / a.value;
    return a.chained(std::log(a.value), r, -r * r);
  }

  friend Jet pow(Jet a, double p) {
    const double f = std::pow(a.value, p);
    const double slope = p * f / a.value;
    return a.chained(f, slope, (p - 1) * slope / a.value);
  }
};

// Where f rises through zero, or the nearer end. This is T. Chandrupatla's method (1997): inverse
// quadratic interpolation where three points allow it, and else bisection.
template <typename Function>
double root_between(Function f, double low, double high) {
  struct At {
    double t;
    double f;
  };
  At newest{low, f(low)};
  At opposite{high, f(high)};
  if (!(newest.f < 0 && opposite.f > 0 && low < high)) {
    return newest.f < 0 && low < high ? high : low;
  }
  double share = 0.5;
  for (int step = 0; step < 100; ++step) {
    const double t = newest.t + share * (opposite.t - newest.t);
    At dropped = newest;
    newest = {t, f(t)};
    if ((newest.f > 0) != (dropped.f > 0)) {
      exchange(dropped, opposite);
    }
    const double least = kEpsilon * (magnitude(t) + 0.1) / magnitude(opposite.t - t);
    if (newest.f == 0 || !(least < 0.5)) {
      break;
    }
    const double xi = (t - opposite.t) / (dropped.t - opposite.t);
    const double phi = (newest.f - opposite.f) / (dropped.f - opposite.f);
    share = 0.5;
    if (phi * phi < xi && (1 - phi) * (1 - phi) < 1 - xi) {
      const double reach = (dropped.t - t) / (opposite.t - t);
      share = newest.f / (opposite.f - dropped.f) *
              (dropped.f / (opposite.f - newest.f) - reach * opposite.f / (dropped.f - newest.f));
    }
    share = clamped(share, least, 1 - least);
  }
  return newest.t;
}

}  // namespace cones
}  // namespace JAXCON_TARGET
}  // namespace jaxcon
