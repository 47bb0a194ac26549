// The exponential cone and the power cone. conic/kinds/exponential.py and power.py explain them.
#pragma once

#include "cones/triples.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {
namespace cones {

// Where the surface is nearest to a point: its unit ray and outer normal, and how it curves across.
struct Surface {
  Triple ray;
  Triple normal;
  double curvature;
};

constexpr double kFar = 40;  // the logarithm of a ratio that is as good as infinite

// The r between these ends at which `excess(r)` rises through zero.
template <typename Excess>
double nearest_ray(Excess excess, double low, double high) {
  const auto squeezed = [](double r) {
    return std::asinh(clamped(r, -1 / kEpsilon, 1 / kEpsilon));
  };
  const auto f = [=](double t) { return excess(std::sinh(t)); };
  return std::sinh(root_between(f, squeezed(low), squeezed(high)));
}

struct Exponential {
  Triple centre() const { return {-0.827838399065679, 0.805102001584795, 1.290927709856958}; }
  bool is_primal(Triple s) const { return s.y > 0 && s.z > 0 && s.y * std::log(s.z / s.y) > s.x; }
  bool is_dual(Triple z) const { return z.x < 0 && z.z > 0 && margin(z) > 0; }
  bool is_behind(Triple v) const { return v.x >= 0 && v.y >= 0; }

  static double margin(Triple z) { return 1 - z.y / z.x - std::log(-z.x / z.z); }

  // Minus the barrier's gradient.
  template <typename Value>
  TripleOf<Value> shadow(TripleOf<Value> s) const {
    using std::log;
    const Value logarithm = log(s.z / s.y);
    const Value per_psi = 1 / (s.y * logarithm - s.x);
    return {0 - per_psi, (logarithm - 1) * per_psi + 1 / s.y, (s.y * per_psi + 1) / s.z};
  }

  Triple shadow_of_dual(Triple z) const {
    const double wanted = margin(z);
    double p = wanted / 2;
    double change = p;
    for (int step = 0; step < 5 && magnitude(change) > 1e-8 * p; ++step) {
      change = (p + std::log1p(p) - wanted) * (1 + p) / (2 + p);
      p -= change;
    }
    const double y = -1 / (z.x * p);
    const double growth = -z.x * (1 + p) / z.z;
    return {y * std::log(growth) + 1 / z.x, y, y * growth};
  }

  // v, times the inverse of the barrier's Hessian.
  Triple solve(Triple s, Triple v) const {
    const double logarithm = std::log(s.z / s.y);
    const double psi = s.y * logarithm - s.x;
    const double by_y = logarithm - 1;
    const double by_z = s.y / s.z;
    const double first = s.y * (v.y + v.x * by_y);
    const double second = s.z * (v.z + v.x * by_z);
    const double mean = (first + second) / 2;
    const double half = (first - second) / (2 + 4 * s.y / psi);
    const double dy = s.y * (mean + half);
    const double dz = s.z * (mean - half);
    return {by_y * dy + by_z * dz + v.x * psi * psi, dy, dz};
  }

  Surface nearest(Triple v) const {
    const auto excess = [=](double r) {
      const double a = larger((r - 1) * v.x + v.y, 0.0);
      const double b = larger(v.x - r * v.y, 0.0);
      const double e = std::exp(-magnitude(r));
      return (r > 0 ? a - b * e * e : a * e * e - b) / (r * r - r + 1) - v.z * e;
    };
    const double r =
        nearest_ray(excess, v.x > 0 ? 1 - v.y / v.x : -kInfinity, v.y > 0 ? v.x / v.y : kInfinity);
    const double fall = std::exp(-larger(r, 0.0));
    const double rise = std::exp(smaller(r, 0.0));
    const Triple ray{r * fall, fall, rise};
    const Triple normal{rise, (1 - r) * rise, -fall};
    const double per_ray = 1 / root(dot(ray, ray));
    const double per_normal = 1 / root(dot(normal, normal));
    const double twist = dot(ray, ray) * per_normal;
    const double curvature =
        twist * twist * per_ray * per_normal * std::exp(clamped(r, -kFar, kFar));
    return {per_ray * ray, per_normal * normal, curvature};
  }
};

struct Power {
  double a;
  double b = 1 - a;

  Triple centre() const { return {root(1 + a), root(1 + b), 0}; }
  bool is_primal(Triple s) const { return s.x > 0 && s.y > 0 && magnitude(s.z) < mean(s.x, s.y); }
  bool is_dual(Triple z) const { return is_primal({z.x / a, z.y / b, z.z}); }
  bool is_behind(Triple v) const { return largest(v) == 0; }

  template <typename Value>
  Value mean(Value x, Value y) const {
    using std::pow;
    return y * pow(x / y, a);
  }

  template <typename Value>
  TripleOf<Value> shadow(TripleOf<Value> s) const {
    const Value g = mean(s.x, s.y);
    const Value lean = s.z / g;
    const Value pull = 2 / ((1 - lean) * (1 + lean));
    return {(a * pull + b) / s.x, (b * pull + a) / s.y, 0 - pull * lean / g};
  }

  Triple shadow_of_dual(Triple z) const {
    const double margin = smaller(2 * std::log(mean(z.x / a, z.y / b) / magnitude(z.z)), kFar);
    const double of_a = (1 + 1 / a) / 2;
    const double of_b = (1 + 1 / b) / 2;
    double t = std::expm1(margin) / 2.25;
    double change = t;
    for (int step = 0; step < 5 && magnitude(change) > 1e-8 * t; ++step) {
      const double excess =
          2 * (a * std::log1p(t * of_a) + b * std::log1p(t * of_b)) - std::log1p(t) - margin;
      change = excess / ((1 + a) / (1 + t * of_a) + (1 + b) / (1 + t * of_b) - 1 / (1 + t));
      t -= change;
    }
    const double x = (2 * a / t + 1 + a) / z.x;
    const double y = (2 * b / t + 1 + b) / z.y;
    const double g = mean(x, y);
    return {x, y, -z.z * g * g * t / (2 + 2 * t)};
  }

  Triple solve(Triple s, Triple v) const {
    const double g = mean(s.x, s.y);
    const double room = (1 - s.z / g) * (1 + s.z / g);
    const double lean = 2 / (2 - room);
    const double on_mean = s.x * v.x + s.y * v.y + lean * s.z * v.z;
    const double on_ratio = b * s.x * v.x - a * s.y * v.y;
    const double first = 1 + lean;
    const double both = b - a;
    const double second = 1 + a * b * (2 / room - 3);
    const double of_ratio = (on_ratio - both / first * on_mean) / (second - both * both / first);
    const double of_mean = (on_mean - both * of_ratio) / first;
    const double dz = lean * (s.z * of_mean + g * room * g * room / 4 * v.z);
    return {s.x * (of_mean + b * of_ratio), s.y * (of_mean - a * of_ratio), dz};
  }

  Surface nearest(Triple v) const {
    const double height = larger(magnitude(v.z), kEpsilon * kEpsilon * largest(v));
    const double x = v.x / height;
    const double y = v.y / height;
    const auto share = [](double entry, double exponent, double logarithm) {
      const double e = std::exp(clamped(logarithm, -300.0, 300.0));
      return (entry * e + exponent) / (e * e + exponent);
    };
    const auto excess = [&](double r) { return share(y, b, -a * r) - share(x, a, b * r); };
    const auto log_of = [](double value) { return value > 0 ? std::log(value) : -kInfinity; };
    const double r = nearest_ray(excess, larger(log_of(x) / b, log_of(-y / b) / a),
                                 -larger(log_of(y) / a, log_of(-x / a) / b));
    Surface found{{b * r, -a * r, 0}, {std::log(a) - b * r, std::log(b) + a * r, 0}, 0};
    const double lengths = to_unit_vector(found.ray) - to_unit_vector(found.normal);
    (v.z < 0 ? found.ray.z : found.normal.z) *= -1;
    found.normal = {-found.normal.x, -found.normal.y, -found.normal.z};
    found.curvature = a * b * std::exp(clamped(3 * lengths - 2 * (b - a) * r, -kFar, kFar));
    return found;
  }

  // From the logarithms of its entries, as a small exponent makes r huge. Returns its length's.
  static double to_unit_vector(Triple& v) {
    const double most = larger(v.x, larger(v.y, v.z));
    v = {std::exp(v.x - most), std::exp(v.y - most), std::exp(v.z - most)};
    const double length = root(dot(v, v));
    v = 1 / length * v;
    return most + std::log(length);
  }
};

}  // namespace cones
}  // namespace JAXCON_TARGET
}  // namespace jaxcon
