// The dual active-set iteration for a strictly convex QP.
//
// D. Goldfarb and A. Idnani, "A numerically stable dual method for solving strictly convex
// quadratic programs", Mathematical Programming 27 (1983). x is always optimal for the working set.
//
//   Step 1     Choose the most violated row p. If there is none, stop.
//   Step 2(a)  Find the directions z for x, and r for u, that keep the active rows at their bounds.
//   Step 2(b)  The partial step takes a multiplier to the end of its range. The full one meets p.
//   Step 2(c)  If both are infinite, the rows conflict. Otherwise move by the shorter. After a full
//              step, add p and go to 1. After a partial one, drop that row and go to 2.
//
// A soft row's multiplier also ends at its penalty, where the row gives way.
//
// A start may have multipliers outside their ranges, and those rows are dropped first. A corner is
// a far rougher guess, so its bounds are kept until all other rows are met. Then the most wrong one
// is dropped, and so on. Each guess is dropped only once, so this ends too.
#pragma once

#include <cstdint>

#include "qp/certificates.h"
#include "qp/pricing.h"
#include "qp/widening.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

enum class Ending : std::uint8_t { kOptimal, kInconsistent, kCutShort };

// What lasts from one run of pivots to the next.
struct Progress {
  int steps;
  int max_steps;
  double cost_scale;  // a factor on the objective, which sets the length of an LP's proximal steps
  Widening widening;
};

class Pivots {
 public:
  // `travel` is the length of the path to x, along which rounding errors have gathered.
  JAXCON_INLINE Pivots(Team team, Workspace& work, Progress& progress, double travel,
                       const Arrays& arrays)
      : team_(team), work_(work), progress_(progress), travel_(travel), arrays_(arrays) {}

  JAXCON_INLINE double travel() const { return travel_; }
  JAXCON_INLINE bool has_changed() const { return has_changed_; }

  JAXCON_STEP Ending run(int last_step) {
    last_step_ = last_step;
    open_rows();
    int entered = 0;
    int next_equality = work_.vectors.has_equalities ? 0 : work_.k;
    while (ending_ == Ending::kOptimal) {
      int slot = may_be_wrong_ ? most_wrong_slot(1) : -1;
      may_be_wrong_ = slot >= 0;
      int p = slot < 0 ? open_equality(next_equality) : -1;
      const bool is_step = p < 0;
      if (slot < 0 && p < 0) {
        p = most_violated_row();
        slot = p < 0 && has_guesses_ ? most_wrong_slot(0) : -1;
      }
      if (p >= 0) {
        enter(p, is_step);
        // A problem that needs few pivots would lose more by the extra pass at the end.
        is_rough_ |= ++entered == 2 && work_.prices_roughly();
      } else if (slot < 0) {
        break;
      } else if (count_step()) {
        const WorkingSet& set = work_.set;
        leave(slot, clamped(set.u[slot], set.least[slot], set.most[slot]), true);
      }
    }
    return ending_;
  }

 private:
  struct Blocker {
    int slot;
    double step;
  };

  JAXCON_INLINE bool count_step() {
    if (progress_.steps >= last_step_) {
      ending_ = Ending::kCutShort;
      return false;
    }
    progress_.steps += 1;
    has_changed_ = true;
    return true;
  }

  // Within a team's loop. Each added row raises the objective, so no working set comes back.
  // Rounding could break that argument, so a violation counts only beyond its row's rounding.
  JAXCON_INLINE void open(int i) const {
    const Vectors& vectors = work_.vectors;
    const auto values =
        allowed_values(work_.point.y[i], vectors.lower[i], vectors.upper[i], vectors.penalty[i]);
    work_.low[i] = values.least - kNoise * work_.point.Cx_terms[i];
    work_.high[i] = values.most + kNoise * work_.point.Cx_terms[i];
  }

  JAXCON_INLINE void close(int i) const {
    work_.low[i] = -kInfinity;
    work_.high[i] = kInfinity;
  }

  JAXCON_INLINE void open_rows() {
    const Vectors& vectors = work_.vectors;
    team_.each_pack(work_.k, [&](int i) {
      const auto values = allowed_values(work_.point.y.pack(i), vectors.lower.pack(i),
                                         vectors.upper.pack(i), vectors.penalty.pack(i));
      work_.low.pack(i) = values.least - kNoise * work_.point.Cx_terms.pack(i);
      work_.high.pack(i) = values.most + kNoise * work_.point.Cx_terms.pack(i);
    });
    bool has_guesses = false;
    team_.each(work_.set.count, [&](int slot) {
      close(work_.set.row[slot]);
      has_guesses |= work_.set.firm[slot] == 0;
    });
    has_guesses_ = team_.any(has_guesses);
    may_be_wrong_ = work_.set.count > 0;
  }

  // Equalities enter first, violated or not.
  JAXCON_INLINE int open_equality(int& next) const {
    for (; next < work_.k; ++next) {
      if (work_.vectors.lower[next] == work_.vectors.upper[next] &&
          work_.high[next] - work_.low[next] < kInfinity) {
        return next++;
      }
    }
    return -1;
  }

  // Rough values serve while some row is violated by more than their error.
  JAXCON_INLINE int most_violated_row() {
    while (true) {
      double error = kNoise * travel_;
      if (is_rough_) {
        error += price_roughly(team_, work_);
      } else {
        price_rows(team_, work_);
      }
      const int p = argmax(team_, work_.k, error, [&](int i) {
        const Pack value = work_.point.Cx.pack(i);
        const Pack violation = larger(value - work_.high.pack(i), work_.low.pack(i) - value);
        return violation * work_.matrices.weight.pack(i);
      });
      if (p >= 0 || !is_rough_) {
        return p;
      }
      is_rough_ = false;
    }
  }

  // The multiplier that is furthest outside its range, among the firm slots or else the guesses.
  JAXCON_STEP int most_wrong_slot(double firm) const {
    const WorkingSet& set = work_.set;
    return argmax(team_, set.count, 0, [&](int i) {
      const Pack excess =
          larger(set.u.pack(i) - set.most.pack(i), set.least.pack(i) - set.u.pack(i));
      const Pack score = set.firm.pack(i) == firm ? excess * set.size.pack(i) : Pack{};
      return places(i) < int{set.count} ? score : Pack{};
    });
  }

  // The partial step. A guess blocks only a dependent row, and then by a step of either sign.
  JAXCON_INLINE Blocker ratio_test(double sign, bool with_guesses) const {
    const WorkingSet& set = work_.set;
    const Vector r = work_.direction.r;
    const double for_guess = with_guesses ? -kInfinity : kInfinity;
    const int slot = argmax(team_, set.count, -kInfinity, [&](int i) {
      const Pack u = set.u.pack(i);
      const Pack room = sign * r.pack(i) > 0 ? u - set.least.pack(i) : set.most.pack(i) - u;
      // Of the multipliers that have no room, the one that falls fastest wins.
      const Pack least_room = set.firm.pack(i) > 0 ? all(1e-100) : all(for_guess);
      const Pack score = -larger(least_room, room) / magnitude(r.pack(i));
      return r.pack(i) != 0 ? score : all(-kInfinity);
    });
    if (slot < 0) {
      return {slot, kInfinity};
    }
    const double step = (set.u[slot] - end_of_range(slot, sign)) / (sign * r[slot]);
    return {slot, set.firm[slot] > 0 ? larger(0.0, step) : step};
  }

  JAXCON_INLINE double end_of_range(int slot, double sign) const {
    return sign * work_.direction.r[slot] > 0 ? work_.set.least[slot] : work_.set.most[slot];
  }

  // The direction's row changes its multiplier by t.
  JAXCON_INLINE void move_multipliers(double t) const {
    team_.each_pack(work_.set.count,
                    [&](int i) { work_.set.u.pack(i) -= t * work_.direction.r.pack(i); });
  }

  // The row of a slot leaves with this multiplier. If it has another now, x must `slide`.
  JAXCON_STEP void leave(int slot, double y, bool slide) {
    const int row = work_.set.row[slot];
    const double change = y - work_.set.u[slot];
    drop_slot(team_, work_, slot);
    team_.once([&] {
      work_.point.y[row] = y;
      open(row);
    });
    if (slide) {
      move_along_z(team_, work_, -progress_.cost_scale * change);
      move_multipliers(change);
      travel_ += progress_.cost_scale * magnitude(change) * work_.norm(team_, work_.direction.z);
      may_be_wrong_ = true;
    }
  }

  // Step 2, until row p is met or gives way.
  JAXCON_STEP void enter(int p, bool is_step) {
    const Vectors& vectors = work_.vectors;
    const double value = is_step && !is_rough_ ? work_.point.Cx[p] : value_of_row(team_, work_, p);
    const double sign = value - work_.high[p] > work_.low[p] - value ? 1 : -1;
    double y = work_.point.y[p];
    const bool at_upper = y > 0 || (y == 0 && sign > 0);
    const double bound = at_upper ? vectors.upper[p] : vectors.lower[p];
    const Interval<double> range = allowed_multipliers(work_, p, at_upper);
    const double last_y = sign > 0 ? range.most : range.least;
    double violation = sign * (value - bound);
    double error = rounding_of(work_.type).entry;

    while (true) {
      bool independent = is_independent(team_, work_, p, error);
      if (independent && !is_step && !is_clearly_independent(work_, p)) {
        return;  // it would make the basis nearly singular, so it waits until it is needed
      }
      if (!independent && is_inherited(p, violation)) {
        return set_aside(p, y, range);
      }
      // To exchange two rows that differ only by rounding would gain nothing, and could cycle.
      if (!independent && is_rounded_copy(p) && is_excused(p, sign * violation, 4 * error)) {
        return set_aside(p, y, range);
      }
      Blocker blocker = ratio_test(sign, !independent);
      if (!independent && work_.set.count == work_.n && !is_clear(p, blocker)) {
        examine_row(team_, work_, p, error);
        blocker = ratio_test(sign, true);
      }
      const double full_step =
          independent ? violation / (progress_.cost_scale * work_.direction.ww) : kInfinity;
      const double own_step = sign * (last_y - y);
      const double t = smaller(smaller(full_step, blocker.step), own_step);
      if (!is_finite(t)) {
        if (independent || settle_conflict(p, sign, violation) || error < kNoise * 100) {
          return set_aside(p, y, range);
        }
        error = rounding_of(Type::kFloat64).entry;  // with no proof, take the data as exact
        continue;
      }
      if ((is_step || t < full_step) && !count_step()) {
        return set_aside(p, y, range);
      }

      y += sign * t;
      move_multipliers(sign * t);
      if (independent) {
        move_along_z(team_, work_, -sign * t * progress_.cost_scale);
        violation -= t * progress_.cost_scale * work_.direction.ww;
        travel_ +=
            magnitude(t) * progress_.cost_scale * root(work_.direction.ww) * work_.matrices.reach;
      }
      if (t == full_step || t == own_step) {
        team_.once([&] {
          work_.point.y[p] = t == full_step ? y : last_y;
          t == full_step ? close(p) : open(p);
        });
        return t == full_step ? add_row(team_, work_, p, range) : void();
      }
      may_be_wrong_ |= t < 0;
      leave(blocker.slot, end_of_range(blocker.slot, sign), false);
    }
  }

  // Row p is not chosen again in this run.
  JAXCON_INLINE void set_aside(int p, double y, Interval<double> range) const {
    team_.once([&] {
      work_.point.y[p] = clamped(y, range.least, range.most);
      close(p);
    });
  }

  // A dependent row has the rounding errors of the active ones.
  JAXCON_INLINE bool is_inherited(int p, double violation) const {
    const double spread = spread_of(team_, work_, p);
    if (violation > kNoise * spread * (travel_ + work_.point.x_norm)) {
      return false;
    }
    const Vector terms = work_.point.Cx_terms;
    double total = 0;
    team_.each(work_.set.count, [&](int slot) {
      total += magnitude(work_.direction.r[slot]) * terms[work_.set.row[slot]];
    });
    return violation <= kNoise * (terms[p] + team_.sum(total) + travel_ * spread);
  }

  JAXCON_INLINE bool is_clear(int p, Blocker blocker) const {
    return blocker.slot >= 0 &&
           magnitude(work_.direction.r[blocker.slot]) * work_.set.size[blocker.slot] >
               clear_share(work_) * spread_of(team_, work_, p);
  }

  // For a dependent row: whether it would be independent if the data were exact.
  JAXCON_INLINE bool is_rounded_copy(int p) const {
    const double least = 1e-12 * work_.matrices.size[p];
    return work_.direction.ww > least * least;
  }

  // Nothing can give way to the violated row p. Returns whether that is explained: by rounding in
  // the data, or by a proof of infeasibility.
  JAXCON_STEP bool settle_conflict(int p, double sign, double violation) {
    if (is_excused(p, sign * violation, rounding_of(work_.type).conflict)) {
      progress_.widening.is_crowded |= work_.vectors.lower[p] < work_.vectors.upper[p];
      return true;
    }
    const bool is_proved = proves_infeasible(team_, work_, p, sign);
    ending_ = is_proved ? Ending::kInconsistent : ending_;
    return is_proved;
  }

  JAXCON_INLINE bool is_excused(int p, double excess, double allowed) {
    Widening& widening = progress_.widening;
    const bool found =
        excuse_conflict(team_, work_, arrays_[kTermsOfBounds], p, excess, allowed, widening);
    has_changed_ |= found && widening.is_allowed;
    return found;
  }

  Team team_;
  Workspace& work_;
  Progress& progress_;
  double travel_;
  const Arrays& arrays_;
  int last_step_ = 0;
  Ending ending_ = Ending::kOptimal;
  bool is_rough_ = false;
  bool may_be_wrong_ = false;
  bool has_guesses_ = false;
  bool has_changed_ = false;
};

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
