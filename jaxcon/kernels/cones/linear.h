// What a kind of cone tells the method, as in conic/kinds/base.py, and the two linear kinds.
//
// A frame is an orthogonal change of a cone's rows, in which a matrix that the method needs is
// diagonal. ds, dz and a correction are in the frame of the scaling.
#pragma once

#include "cones/values.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {
namespace cones {

constexpr int kKeptForRow = 3;  // doubles, in a frame and in what a scaling keeps

// The projection of some v on the dual cone, and its Jacobian.
struct Split {
  Vector y;
  Vector frame;
  Vector slope;

  Split from(int row) const {
    return {y.from(row), frame.from(kKeptForRow * row), slope.from(row)};
  }
};

// The H of an interior-point step, for which Hz = s.
struct Scaling {
  Vector s;
  Vector z;
  Vector frame;
  Vector h;
  Vector kept;

  Scaling from(int row) const {
    const int own = kKeptForRow * row;
    return {s.from(row), z.from(row), frame.from(own), h.from(row), kept.from(own)};
  }
};

// A cone's rows of a vector, or of one pack of a matrix's columns.
template <typename Value>
struct Column {
  Value* data;
  int stride = 1;

  Value& operator[](int i) const { return data[i * stride]; }
};

// Any number of rows, each a cone of its own.
struct Linear {
  int rows;

  template <typename Value>
  void rotate(Vector, Column<Value> v, Column<Value> out) const {
    for (int i = 0; i < rows; ++i) {
      out[i] = v[i];
    }
  }

  void restore(Vector frame, Vector v, Vector out) const {
    rotate<double>(frame, {v.data}, {out.data});
  }

  // Gives all rows of a cone the largest of their sizes.
  void pool(Vector) const {}

  // From the size of each row's terms, to what its error is measured against.
  void widen(Vector) const {}
};

struct Zero : Linear {
  int degree() const { return 0; }
  void centre(Vector) const {}

  void split(Vector v, Split out) const {
    for (int i = 0; i < rows; ++i) {
      out.y[i] = v[i];
      out.slope[i] = 1;
    }
  }

  void scale(Scaling scaling) const {
    Team().each(rows, [=](int i) { scaling.h[i] = 0; });
  }

  void correct(Scaling, Vector, Vector, double, Vector out) const {
    Team().each(rows, [=](int i) { out[i] = 0; });
  }

  double rate(Scaling, Vector, Vector, double least) const { return least; }
};

struct Nonnegative : Linear {
  int degree() const { return rows; }

  // The point that is on the central path as both s and z, at mu = 1.
  void centre(Vector e) const {
    Team().each(rows, [=](int i) { e[i] = 1; });
  }

  void split(Vector v, Split out) const {
    for (int i = 0; i < rows; ++i) {
      out.slope[i] = v[i] > 0 ? 1 : 0;
      out.y[i] = larger(v[i], 0.0);
    }
  }

  void scale(Scaling scaling) const {
    Team().each(rows, [=](int i) { scaling.h[i] = scaling.s[i] / scaling.z[i]; });
  }

  // The c for which a step with ds + H dz = -s - c aims at mu, after this predictor.
  void correct(Scaling scaling, Vector ds, Vector dz, double mu, Vector out) const {
    Team().each(rows, [=](int i) { out[i] = (ds[i] * dz[i] - mu) / scaling.z[i]; });
  }

  // 1 over the longest step that keeps s and z inside, or `least` if that is more.
  double rate(Scaling scaling, Vector ds, Vector dz, double least) const {
    for (int i = 0; i < rows; ++i) {
      least = larger(least, larger(-ds[i] / scaling.s[i], -dz[i] / scaling.z[i]));
    }
    return least;
  }
};

// Adds this share of the largest of some sizes to each, or with no share replaces each by it.
inline void spread_largest(int rows, Vector sizes, double share = 0) {
  double most = 0;
  Team().each(rows, [&](int i) { most = larger(most, sizes[i]); });
  Team().each(rows, [&](int i) { sizes[i] = share > 0 ? sizes[i] + share * most : most; });
}

}  // namespace cones
}  // namespace JAXCON_TARGET
}  // namespace jaxcon
