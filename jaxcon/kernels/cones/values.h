// Vectors that know their length, with arithmetic entry by entry. A formula is evaluated only when
// it is assigned or reduced, in one loop over packs.
#pragma once

#include <cmath>

#include "common/arena.h"
#include "common/team.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {
namespace cones {

constexpr double kEpsilon = 0x1p-52;

template <typename PackAt>
struct Formula {
  int size;
  PackAt pack;
};

template <typename PackAt>
Formula(int, PackAt) -> Formula<PackAt>;

// A new one is a view of the same entries, but an assignment copies them. Its padding stays zero.
struct Values : Vector {
  int size;

  Values(Arena& arena, int count) : Vector(arena.vector(count)), size(count) {}
  Values(const Values&) = default;

  JAXCON_INLINE Values& operator=(const Values& other) {  // NOLINT(*self-assignment)
    return operator= <Values>(other);
  }

  template <typename Entries>
  JAXCON_INLINE Values& operator=(const Entries& other) {
    const int last = (size - 1) & -kPackSize;
    for (int i = 0; i < last; i += kPackSize) {
      pack(i) = other.pack(i);
    }
    pack(last) = places(last) < size ? other.pack(last) : Pack{};
    return *this;
  }

  JAXCON_INLINE void fill(double value) {
    *this = Formula{size, [=](int) { return all(value); }};
  }
};

template <typename Entries>
using IfEntries = decltype(static_cast<const Entries*>(nullptr)->pack(0));

template <typename A, typename B, typename = IfEntries<A>>
JAXCON_INLINE auto operator+(A a, B b) {
  return Formula{a.size, [=](int i) { return a.pack(i) + b.pack(i); }};
}

template <typename A, typename B, typename = IfEntries<A>>
JAXCON_INLINE auto operator-(A a, B b) {
  return Formula{a.size, [=](int i) { return a.pack(i) - b.pack(i); }};
}

template <typename A, typename B, typename = IfEntries<A>>
JAXCON_INLINE auto operator*(A a, B b) {
  return Formula{a.size, [=](int i) { return a.pack(i) * b.pack(i); }};
}

template <typename B, typename = IfEntries<B>>
JAXCON_INLINE auto operator*(double factor, B b) {
  return Formula{b.size, [=](int i) { return factor * b.pack(i); }};
}

template <typename A>
JAXCON_INLINE auto abs(A a) {
  return Formula{a.size, [=](int i) { return magnitude(a.pack(i)); }};
}

template <typename A>
JAXCON_INLINE double sum(A a) {
  return sum_of(Team(), a.size, [&](int i) { return a.pack(i); });
}

// The largest size of an entry. It passes over a NaN.
template <typename A>
JAXCON_INLINE double norm(A a) {
  return max_of(Team(), a.size, [&](int i) { return magnitude(a.pack(i)); });
}

// Of the entries that are not zero, or 0.
template <typename A>
double rms(A a) {
  const double count =
      sum_of(Team(), a.size, [&](int i) { return a.pack(i) != 0 ? all(1) : Pack{}; });
  return root(sum(a * a) / larger(count, 1.0));
}

inline double ratio(double part, double whole) { return part == 0 ? 0 : magnitude(part) / whole; }

struct Dense : Matrix {
  int rows;
  int columns;

  Dense(Arena& arena, int height, int width)
      : Matrix(arena.matrix(height, width)), rows(height), columns(width) {}

  // Mx and M'y. `terms` gets the same product of magnitudes.
  void times(Vector x, Values& out) const {
    dot_rows(Team(), *this, {0, rows}, {0, columns}, x, out);
  }

  void times(Vector x, Values& out, Values& terms) const {
    dot_rows(Team(), *this, {0, rows}, {0, columns}, x, out, terms);
  }

  void transposed_times(Vector y, Values& out) const {
    combine_rows(Team(), *this, {0, rows}, {0, columns}, y, out);
    out = Values(out);  // in case a NaN has reached the padding
  }

  void transposed_times(Vector y, Values& out, Values& terms) const {
    combine_rows(Team(), *this, {0, rows}, {0, columns}, y, out, terms);
    out = Values(out);
    terms = Values(terms);
  }
};

}  // namespace cones
}  // namespace JAXCON_TARGET
}  // namespace jaxcon
