// The active-set method, in rounds. One round
//
//   1. solves the KKT system of the working set, as a correction to x and y;
//   2. pivots until every row is met;
//   3. tests the result on the user's data.
//
// With a definite P the first round solves the problem, and a second is iterative refinement. A
// singular P is factored with a small shift, which makes the same round a proximal step from x. A
// problem that stalls has a second attempt, with other units and a larger shift.
#pragma once

#include "qp/factor.h"
#include "qp/line_search.h"
#include "qp/pivots.h"
#include "qp/results.h"
#include "qp/start.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

constexpr int kPatience = 6;  // rounds without progress
// The first step of an LP, against its typical bound: long enough that one round usually solves it,
// and short enough that coming back from there costs only two digits.
constexpr double kFirstStep = 100;

// Counts the rounds in which neither the error has halved, nor the objective fallen.
struct Monitor {
  int idle = 0;
  double least_error = kInfinity;
  double lowest = kInfinity;

  JAXCON_INLINE void observe(const Residuals& residuals) {
    const double rounding = 64 * kNoise * residuals.terms;
    const bool falls = residuals.primal <= 1e-4 && residuals.objective < lowest - rounding;
    idle = falls || residuals.worst() < least_error / 2 ? 0 : idle + 1;
    lowest = falls ? residuals.objective : lowest;
    least_error = smaller(least_error, residuals.worst());
  }
};

class Solver {
 public:
  JAXCON_INLINE Solver(Team team, Workspace& work, const Arrays& arrays)
      : team_(team),
        work_(work),
        arrays_(arrays),
        tol_(arrays[kTol].get(0)),
        progress_{0, *arrays[kMaxSteps].as<std::int32_t>(), 1, {}} {}

  // Returns whether the workspace still has the first attempt's matrices.
  JAXCON_STEP bool solve(bool has_matrices) {
    Status status = kRunning;
    Cause cause = kNoCause;
    while (true) {
      if (attempt_ != Attempt::kFirst || !has_matrices) {
        prepare_matrices(team_, work_, arrays_, attempt_ == Attempt::kCautious);
      }
      const Cause of_vectors = load_vectors(team_, work_, arrays_);
      cause = work_.matrices.cause != kNoCause ? work_.matrices.cause : of_vectors;
      if (cause == kNoCause && work_.matrices.is_valid()) {
        status = run_rounds();
      } else if (attempt_ == Attempt::kFirst) {
        status = cause == kNoCause ? work_.matrices.status : kInvalidInput;
      }
      if (best_ == kInfinity) {
        store_unsolved(team_, work_, arrays_);
      }
      const bool has_failed = status == kStalled || status == kDiverged;
      if (status == kRunning && attempt_ == Attempt::kFirst) {
        attempt_ = Attempt::kWithoutCorner;
      } else if (has_failed && attempt_ != Attempt::kCautious) {
        attempt_ = Attempt::kCautious;
      } else {
        break;
      }
    }
    store_verdict(team_, work_, arrays_, status, cause, progress_.steps);
    if (arrays_[kBasis]) {
      store_working_set(team_, work_, arrays_, has_started_);
    }
    return attempt_ != Attempt::kCautious;
  }

 private:
  enum class Attempt : std::uint8_t { kFirst, kWithoutCorner, kCautious };

  // The float64 point has to pass as much more than `tol` as float64's default asks.
  JAXCON_INLINE double strict_tol() const {
    return tol_ * kTolerance / rounding_of(work_.type).tol;
  }

  JAXCON_INLINE double first_cost_scale() const {
    const double cost = work_.is_linear() ? work_.dual_norm(team_, work_.vectors.q) : 0;
    if (cost == 0) {
      return 1;
    }
    const double usual_bound = typical(team_, work_.k, [&](int i) {
      const double lower = magnitude(work_.vectors.lower[i]);
      const double upper = magnitude(work_.vectors.upper[i]);
      const double size = larger(lower < kInfinity ? lower : 0, upper < kInfinity ? upper : 0);
      return work_.matrices.size[i] > 0 ? size * work_.matrices.weight[i] : 0;
    });
    return kFirstStep * usual_bound / cost;
  }

  // Makes x optimal for the first working set, and returns how far it went.
  JAXCON_STEP double start() {
    const bool may_guess = attempt_ == Attempt::kFirst;
    has_started_ = true;
    evaluate_origin(team_, work_);
    const bool is_warm = may_guess && read_warm_start(team_, work_, arrays_);
    if (arrays_[kWarmStatus]) {
      fill(team_, work_.k, is_warm ? work_.point.Cx : work_.point.y, 0);
      fill(team_, work_.n, work_.point.x, 0);
    }
    const bool has_rows = is_warm || work_.n > work_.given_n;
    if (has_rows) {
      mark_active_rows(team_, work_);
    } else {
      empty_working_set(team_, work_);
    }
    for (bool is_corner = false;; is_corner = true) {
      if (has_rows || is_corner) {
        load_working_set(team_, work_, is_corner);
        team_.each(is_corner ? int{work_.set.count} : 0, [&](int slot) {
          work_.set.firm[slot] = work_.set.least[slot] < 0 && work_.set.most[slot] > 0 ? 1 : 0;
        });
        evaluate(team_, work_);
      }
      const double travel = correct_point(team_, work_, progress_.cost_scale, work_.matrices.shift);
      is_at_corner_ = is_corner;
      if (!may_guess || is_warm || is_corner || !mark_corner(team_, work_)) {
        return travel;
      }
      evaluate_origin(team_, work_);
    }
  }

  // Gives kRunning if a corner proves a poor start, from which the pivots would churn.
  JAXCON_STEP Status run_rounds() {
    progress_.cost_scale = first_cost_scale();
    forget_widening();
    Monitor monitor;
    bool has_ray = false;
    for (int round = 0; monitor.idle < kPatience; ++round) {
      if (round != 1) {  // refining once is no new step
        if (progress_.steps >= progress_.max_steps) {
          return kOutOfSteps;
        }
        progress_.steps += 1;
      }
      progress_.widening.is_allowed = round > 0;
      const double travel =
          round == 0 ? start()
                     : correct_point(team_, work_, progress_.cost_scale, work_.matrices.shift);
      Pivots pivots(team_, work_, progress_, travel, arrays_);
      const int patience = round == 0 && is_at_corner_ ? 20 + 3 * work_.n : progress_.max_steps;
      const Ending ending = pivots.run(smaller(patience, progress_.max_steps));
      if (ending == Ending::kCutShort && progress_.steps < progress_.max_steps) {
        return kRunning;
      }
      if (ending == Ending::kInconsistent) {
        return kInfeasible;
      }
      snap_to_zero(pivots.travel(), round);
      evaluate(team_, work_);

      widened_ = progress_.widening.total > 0 ? widest_move(team_, work_, arrays_) : 0;
      const bool is_stale = widened_ > 2 * progress_.widening.total;
      const Residuals residuals = measure(kNegligible);
      const double error = residuals.worst();
      const bool is_feasible = residuals.primal <= strict_tol() && widened_ <= tol_ && !is_stale;
      const bool passes = is_feasible && error <= strict_tol() && !has_ray;
      if (has_ray && residuals.primal <= kTolerance && !is_stale) {
        keep(residuals);
        return kUnbounded;
      }
      if (error == kInfinity) {
        return kDiverged;
      }
      const bool is_level = !has_level_ && !has_ray && keep_if_best(residuals, is_feasible, passes);
      if (ending == Ending::kCutShort) {
        return kOutOfSteps;
      }

      monitor.observe(residuals);
      const Descent descent = has_ray ? Descent::kNone : look_further(residuals);
      const bool is_still = !pivots.has_changed() && travel <= kTolerance * work_.point.x_norm;
      const bool is_refined = is_exact(error) || (round > 0 && is_still);
      const bool may_improve = (descent == Descent::kSlight || !is_refined) && monitor.idle == 0 &&
                               progress_.steps < progress_.max_steps;
      const bool is_minimum = descent <= Descent::kSlight || descent == Descent::kLevel;
      if (passes && is_minimum && !may_improve) {
        if (has_level_) {
          evaluate(team_, work_);
          keep(residuals);
        }
        return kSolved;
      }
      has_level_ = (has_level_ || (is_level && round > 0)) && descent != Descent::kSteep;
      if (has_level_ && descent == Descent::kLevel) {
        return kSolved;
      }

      if ((descent == Descent::kSteep || descent == Descent::kLevel) && work_.is_linear()) {
        lengthen_steps();
      }
      if (progress_.widening.is_crowded && round > 0 && !progress_.widening.has_room) {
        make_room(team_, work_, progress_.widening);
      }
      has_ray |= descent == Descent::kEndless;
      if (is_stale || descent == Descent::kEndless) {
        reload_vectors(has_ray);
        monitor = Monitor{monitor.idle};
      }
      if (is_stale || descent != Descent::kNone) {
        evaluate(team_, work_);
      }
    }
    return kStalled;
  }

  // No relative test can pass on pure rounding, so where x is that, it becomes zero. If that was
  // wrong, the next round starts from there, and resolves x however small it is.
  JAXCON_INLINE void snap_to_zero(double travel, int round) {
    longest_travel_ = round == 0 ? travel : larger(longest_travel_, travel);
    const double last = round == 0 ? 0 : work_.point.x_norm;
    const double vanishing = smaller(1e-3 * last, 64 * kNoise * longest_travel_);
    if (work_.norm(team_, work_.point.x) <= larger(64 * kNoise * travel, vanishing)) {
      fill(team_, work_.n, work_.point.x, 0);
    }
  }

  // Rounding the data to float32 can tilt a face of minima that has no end. The exact problem then
  // has no answer, and the first point that is right but for that tilt is the best there is.
  // Returns whether this is such a point.
  JAXCON_INLINE bool keep_if_best(Residuals residuals, bool is_feasible, bool passes) {
    bool is_level = false;
    if (is_feasible && !passes && work_.is_singular() && work_.type == Type::kFloat32) {
      const Residuals coarse = measure(1e-2);
      is_level = coarse.worst() <= tol_;
      residuals = is_level ? coarse : residuals;
    }
    if (passes || is_level || residuals.worst() < best_) {
      keep(residuals);
    }
    return is_level;
  }

  JAXCON_INLINE Residuals measure(double share) const {
    const double stiffness = work_.is_linear() ? 1 / progress_.cost_scale : 1;
    return measure_residuals(team_, work_, share, stiffness);
  }

  // Whether another round could not change x, however ill-conditioned P is.
  JAXCON_INLINE bool is_exact(double error) const {
    const double reach = work_.matrices.reach;
    return error <= 1e-11 && error * reach * reach <= kTolerance;
  }

  JAXCON_INLINE void keep(Residuals residuals) {
    best_ = residuals.worst();
    residuals.primal = larger(residuals.primal, widened_);
    store_point(team_, work_, arrays_, residuals);
  }

  // The first steps of an LP suit its largest costs. These suit the costs that are left.
  JAXCON_INLINE void lengthen_steps() {
    const double left = work_.dual_norm(team_, work_.point.residual);
    const double cost_scale = progress_.cost_scale;
    progress_.cost_scale = clamped(work_.point.x_norm / left, cost_scale, 1000 * cost_scale);
  }

  JAXCON_INLINE void forget_widening() {
    progress_.widening = {};
    has_level_ = false;
  }

  // x may itself be far out on a ray, and held there only by the rounding of the data.
  JAXCON_STEP Descent look_further(const Residuals& residuals) const {
    const Type type = type_of_P(arrays_);
    const bool may_be_adrift =
        residuals.curvature <= rounding_of(type).conflict * work_.point.xPx_terms &&
        residuals.objective < work_.vectors.offset;
    if (may_be_adrift && look_near(team_, work_, work_.point.x, type) == Outlook::kEndless) {
      return Descent::kEndless;
    }
    return work_.is_singular() ? descend(team_, work_, type, strict_tol()) : Descent::kNone;
  }

  // With the bounds as given. Far out on a ray, rounding would hide an infeasibility. So once there
  // is one, the search for a feasible point starts from the origin, with no cost.
  JAXCON_STEP void reload_vectors(bool has_ray) {
    load_vectors(team_, work_, arrays_);
    forget_widening();
    if (has_ray) {
      fill(team_, work_.n, work_.vectors.q, 0);
      evaluate_origin(team_, work_);
      fill(team_, work_.n, work_.set.u, 0);
    }
  }

  Team team_;
  Workspace& work_;
  const Arrays& arrays_;
  double tol_;
  Progress progress_;
  Attempt attempt_ = Attempt::kFirst;
  bool has_started_ = false;
  bool is_at_corner_ = false;
  bool has_level_ = false;  // whether the stored point is such a one as in `keep_if_best`
  double longest_travel_ = 0;
  double widened_ = 0;
  double best_ = kInfinity;  // the worst residual of the point that has been stored
};

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
