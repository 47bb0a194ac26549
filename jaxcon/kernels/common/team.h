// The team that works on one problem. It is all that differs between a CPU and a GPU.
//
// Code outside a team's loops runs on all its lanes alike, and must not write to a view. Within a
// loop, no turn may read or write what another writes. A variable that a loop adds to holds only
// one lane's part, until `sum`, `max` or `any` has joined those.
//
//   once(body), each(count, body), each_pack(count, body), each_entry(rows, columns, body)
//   combine_rows     out = weights' M
//   dot_rows         out = M v
//   subtract_outer   M -= left right'
//
// A product may run on to the ends of the packs that hold its columns, so v and `right` are zero
// there. Its `terms` are the same product of magnitudes, to which its rounding is proportional.
#pragma once

#include "common/views.h"

#ifdef JAXCON_LANES
#include "common/team_gpu.h"
#else
#include "common/team_cpu.h"
#endif

namespace jaxcon {
inline namespace JAXCON_TARGET {

JAXCON_SHARED void combine_rows(Team team, Matrix M, Rows rows, Range columns, Strided weights,
                                Vector out) {
  team.combine_rows<false>(M, rows, columns, weights, out, out);
}

JAXCON_SHARED void combine_rows(Team team, Matrix M, Rows rows, Range columns, Strided weights,
                                Vector out, Vector terms) {
  team.combine_rows<true>(M, rows, columns, weights, out, terms);
}

JAXCON_SHARED void dot_rows(Team team, Matrix M, Rows rows, Range columns, Vector v, Vector out) {
  team.dot_rows<false>(M, rows, columns, v, out, out);
}

JAXCON_SHARED void dot_rows(Team team, Matrix M, Rows rows, Range columns, Vector v, Vector out,
                            Vector terms) {
  team.dot_rows<true>(M, rows, columns, v, out, terms);
}

JAXCON_SHARED void subtract_outer(Team team, Matrix M, Rows rows, Range columns, Vector left,
                                  Vector right) {
  team.subtract_outer(M, rows, columns, left, right);
}

JAXCON_SHARED void fill(Team team, int count, Vector v, double value) {
  team.each_pack(count, [=](int i) { v.pack(i) = all(value); });
}

JAXCON_SHARED void copy(Team team, int count, Vector from, Vector to) {
  team.each_pack(count, [=](int i) { to.pack(i) = from.pack(i); });
}

// The sum of `term(i)` over the packs.
template <typename Term>
JAXCON_INLINE double sum_of(Team team, int count, Term term) {
  Pack total{};
  team.each_pack(count, [&](int i) { total += term(i); });
  return team.sum(total);
}

// The largest `term(i)` that is not NaN, or zero.
template <typename Term>
JAXCON_INLINE double max_of(Team team, int count, Term term) {
  Pack most{};
  team.each_pack(count, [&](int i) { most = larger(most, term(i)); });
  return team.max(most);
}

// The first place with the largest score, or -1 if none is above `least`.
template <typename Score>
JAXCON_INLINE int argmax(Team team, int count, double least, Score score) {
  Pack best = all(least);
  Pack place{};
  team.each_pack(count, [&](int i) {
    const Pack candidate = score(i);
    place = candidate > best ? places(i) : place;
    best = larger(best, candidate);
  });
  const double most = team.max(best);
  return most > least ? static_cast<int>(-team.max(best == most ? -place : all(-kInfinity))) : -1;
}

JAXCON_INLINE bool is_finite(double value) { return magnitude(value) < kInfinity; }

template <typename Value>
JAXCON_INLINE void exchange(Value& first, Value& second) {
  const Value kept = first;
  first = second;
  second = kept;
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
