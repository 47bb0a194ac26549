// The second-order cone, with the formulas of conic/kinds/second_order.py.
//
// A frame is a unit vector u, after the factor of the reflection that takes it to the first axis.
#pragma once

#include "cones/linear.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {
namespace cones {

class SecondOrder {
 public:
  explicit SecondOrder(int count) : rows_(count) {}

  int degree() const { return 1; }
  void centre(Vector e) const { e[0] = 1; }
  void pool(Vector sizes) const { spread_largest(rows_, sizes); }
  void widen(Vector terms) const { pool(terms); }

  template <typename Value>
  void rotate(Vector u, Column<Value> v, Column<Value> out) const {
    Value along{};
    for (int i = 1; i < rows_; ++i) {
      along += u[i] * v[i];
    }
    const Value reflected = (along + (u[1] >= 0 ? v[1] : -v[1])) * u[0];
    for (int i = 2; i < rows_; ++i) {
      out[i] = v[i] - u[i] * reflected;
    }
    out[1] = kHalf * (v[0] - along);
    out[0] = kHalf * (v[0] + along);
  }

  void restore(Vector u, Vector v, Vector out) const {
    const Upright w(v, 1, 1, 1);
    double across = 0;
    for (int i = 2; i < rows_; ++i) {
      across += u[i] * v[i];
    }
    for (int i = 2; i < rows_; ++i) {
      out[i] = v[i] + u[i] * (w[1] - across * u[0]);
    }
    out[1] = w[1] * u[1] - (u[1] >= 0 ? across : -across);
    out[0] = w[0];
  }

  void split(Vector v, Split out) const {
    const double length = set_frame(out.frame, [=](int i) { return v[i]; });
    const double high = v[0] + length;
    const double low = v[0] - length;
    const double share = low > 0 ? 1 : (high > 0 ? high / (high - low) : 0);
    for (int i = 0; i < rows_; ++i) {
      out.y[i] = low > 0 ? v[i] : larger(high, 0.0) / 2 * (i > 0 ? out.frame[i] : 1);
      out.slope[i] = share;
    }
    out.slope[0] = high > 0 ? 1 : 0;
    out.slope[1] = low > 0 ? 1 : 0;
  }

  // That of Nesterov and Todd.
  void scale(Scaling scaling) const {
    const Vector s = scaling.s;
    const Vector z = scaling.z;
    const double s_size = root(determinant(s));
    const double z_size = root(determinant(z));
    const double gamma = root((1 + (s[0] * z[0] + tails(s, z)) / (s_size * z_size)) / 2);
    const double length =
        set_frame(scaling.frame, [&](int i) { return s[i] * z_size - z[i] * s_size; }) /
        (2 * gamma * s_size * z_size);
    const double boost = length + root(1 + length * length);
    const double usual = root(s_size / z_size);
    const Vector kept = scaling.kept;
    kept[kFirstRoot] = usual * boost;
    kept[kSecondRoot] = usual / boost;
    kept[kOtherRoots] = usual;
    kept[kDeterminant] = s_size * z_size;
    const Vector point = kept.from(kPoint);
    rotate<double>(scaling.frame, {z.data}, {point.data});
    const Upright scaled = scaled_dual(kept, point);
    for (int i = 0; i < rows_; ++i) {
      point[i] = scaled[i];
      scaling.h[i] = kept[smaller(i, 2)] * kept[smaller(i, 2)];
    }
  }

  void correct(Scaling scaling, Vector ds, Vector dz, double mu, Vector out) const {
    const Vector kept = scaling.kept;
    const Vector point = kept.from(kPoint);
    const Upright a = scaled_primal(kept, ds);
    const Upright b = scaled_dual(kept, dz);
    for (int i = 1; i < rows_; ++i) {
      out[i] = a[0] * b[i] + b[0] * a[i];
    }
    const double head = a[0] * b[0] + tails(a, b) - mu;
    out[0] = (point[0] * head - tails(point, out)) / kept[kDeterminant];
    const double per_head = 1 / point[0];
    for (int i = 1; i < rows_; ++i) {
      out[i] = (out[i] - out[0] * point[i]) * per_head;
    }
    const Upright quotient(out, 1, 1, 1);
    for (int i = 0; i < rows_; ++i) {
      out[i] = kept[smaller(i, 2)] * quotient[i];
    }
  }

  double rate(Scaling scaling, Vector ds, Vector dz, double least) const {
    const Vector point = scaling.kept.from(kPoint);
    const double per_size = 1 / root(scaling.kept[kDeterminant]);
    const double per_reach = per_size / (point[0] * per_size + 1);
    const auto of = [&](const Upright& d) {
      const double head = (point[0] * d[0] - tails(point, d)) * per_size;
      double squares = 0;
      for (int i = 1; i < rows_; ++i) {
        const double tail = d[i] - (head + d[0]) * per_reach * point[i];
        squares += tail * tail;
      }
      return (root(squares) - head) * per_size;
    };
    least = larger(least, of(scaled_primal(scaling.kept, ds)));
    return larger(least, of(scaled_dual(scaling.kept, dz)));
  }

 private:
  static constexpr double kHalf = 0.70710678118654752;

  // What a scaling keeps: the roots of h, and the one point that s and z become.
  enum Kept : std::uint8_t { kFirstRoot, kSecondRoot, kOtherRoots, kDeterminant, kPoint };

  // A vector in the frame, times three factors, along the cone's axis and u. Or the way back.
  class Upright {
   public:
    Upright(Vector v, double first, double second, double others)
        : axis_(kHalf * (first * v[0] + second * v[1])),
          along_(kHalf * (first * v[0] - second * v[1])),
          v_(v),
          others_(others) {}

    double operator[](int i) const { return i > 1 ? others_ * v_[i] : (i == 0 ? axis_ : along_); }

   private:
    double axis_;
    double along_;
    Vector v_;
    double others_;
  };

  static Upright scaled_primal(Vector kept, Vector ds) {
    const double per_usual = 1 / kept[kOtherRoots];
    const double square = per_usual * per_usual;
    return {ds, kept[kSecondRoot] * square, kept[kFirstRoot] * square, per_usual};
  }

  static Upright scaled_dual(Vector kept, Vector dz) {
    return {dz, kept[kFirstRoot], kept[kSecondRoot], kept[kOtherRoots]};
  }

  template <typename A, typename B>
  double tails(const A& a, const B& b) const {
    double total = a[1] * b[1];
    for (int i = 2; i < rows_; ++i) {
      total += a[i] * b[i];
    }
    return total;
  }

  double determinant(Vector v) const {
    const double length = root(tails(v, v));
    return (v[0] - length) * (v[0] + length);
  }

  // Along this tail, whose length it returns.
  template <typename Tail>
  double set_frame(Vector u, Tail tail) const {
    for (int i = 1; i < rows_; ++i) {
      u[i] = tail(i);
    }
    const double length = root(tails(u, u));
    const double per_length = length == 0 ? 0 : 1 / length;
    for (int i = 1; i < rows_; ++i) {
      u[i] *= per_length;
    }
    u[1] = length == 0 ? 1 : u[1];
    u[0] = 1 / (1 + magnitude(u[1]));
    return length;
  }

  int rows_;
};

}  // namespace cones
}  // namespace JAXCON_TARGET
}  // namespace jaxcon
