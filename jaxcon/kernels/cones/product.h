// The product of a problem's cones, with the functions of their kinds on all rows.
#pragma once

#include <cstdint>
#include <cstring>

#include "cones/nonsymmetric.h"
#include "cones/second_order.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {
namespace cones {

class Product {
 public:
  // As from conic/interior_point.py: five counts, the sizes, and two words for each exponent.
  explicit Product(const std::int32_t* words) : words_(words) {}

  int zero() const { return words_[kZero]; }
  int linear() const { return words_[kZero] + words_[kNonnegative]; }

  int degree() const {
    int total = 0;
    each([&](auto kind, int) { total += kind.degree(); });
    return total;
  }

  void centre(Vector e) const {
    each([=](auto kind, int at) { kind.centre(e.from(at)); });
  }

  void pool(Vector sizes) const {
    each([=](auto kind, int at) { kind.pool(sizes.from(at)); });
  }

  void widen(Vector terms) const {
    each([=](auto kind, int at) { kind.widen(terms.from(at)); });
  }

  void rotate(Vector frame, Vector v, Vector out) const {
    each([=](auto kind, int at) {
      kind.template rotate<double>(frame.from(kKeptForRow * at), {&v[at]}, {&out[at]});
    });
  }

  void rotate(Vector frame, const Dense& A, const Dense& out) const {
    const int stride = A.stride / kPackSize;
    each([&](auto kind, int at) {
      for (int j = 0; j < A.columns; j += kPackSize) {
        kind.template rotate<Pack>(frame.from(kKeptForRow * at), {&A.row(at).pack(j), stride},
                                   {&out.row(at).pack(j), stride});
      }
    });
  }

  // In place.
  void restore(Vector frame, Vector v) const {
    each([=](auto kind, int at) {
      kind.restore(frame.from(kKeptForRow * at), v.from(at), v.from(at));
    });
  }

  void split(Vector v, Split out) const {
    each([=](auto kind, int at) { kind.split(v.from(at), out.from(at)); });
  }

  void scale(Scaling scaling) const {
    each([=](auto kind, int at) { kind.scale(scaling.from(at)); });
  }

  void correct(Scaling scaling, Vector ds, Vector dz, double mu, Vector out) const {
    each([=](auto kind, int at) {
      kind.correct(scaling.from(at), ds.from(at), dz.from(at), mu, out.from(at));
    });
  }

  double rate(Scaling scaling, Vector ds, Vector dz, double least) const {
    each([&](auto kind, int at) {
      least = kind.rate(scaling.from(at), ds.from(at), dz.from(at), least);
    });
    return least;
  }

 private:
  enum Word : std::uint8_t { kZero, kNonnegative, kSecondOrder, kExponential, kPower, kSizes };

  // `visit(kind, its first row)`.
  template <typename Visit>
  JAXCON_INLINE void each(Visit visit) const {
    visit(Zero{{zero()}}, 0);
    visit(Nonnegative{{words_[kNonnegative]}}, zero());
    int at = linear();
    const std::int32_t* word = words_ + kSizes;
    for (int cone = 0; cone < words_[kSecondOrder]; ++cone, at += *word++) {
      *word > 1 ? visit(SecondOrder(*word), at) : visit(Nonnegative{{1}}, at);
    }
    for (int cone = 0; cone < words_[kExponential]; ++cone, at += 3) {
      visit(Nonsymmetric(Exponential()), at);
    }
    for (int cone = 0; cone < words_[kPower]; ++cone, at += 3, word += 2) {
      double exponent = 0;
      std::memcpy(&exponent, word, sizeof(exponent));
      visit(Nonsymmetric(Power{exponent}), at);
    }
  }

  const std::int32_t* words_;
};

}  // namespace cones
}  // namespace JAXCON_TARGET
}  // namespace jaxcon
