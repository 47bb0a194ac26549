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

class Solver {
 public:
  JAXCON_INLINE Solver(Team team, Workspace& work, const Arrays& arrays)
      : team_(team),
        work_(work),
        arrays_(arrays),
        tol_(arrays[kTol].get(0)),
        progress_{0, *arrays[kMaxSteps].as<std::int32_t>(), 1, false, 0, 0} {}

  // Returns whether the workspace still has the first attempt's matrices.
  JAXCON_STEP bool solve(bool has_matrices) {
    Status status = kStalled;
    int attempt = 0;
    for (; attempt < 2 && (status == kStalled || status == kDiverged); ++attempt) {
      if (attempt > 0 || !has_matrices) {
        prepare_matrices(team_, work_, arrays_, attempt > 0);
      }
      const Cause of_vectors = load_vectors(team_, work_, arrays_);
      const Cause cause = work_.matrices.cause != kNoCause ? work_.matrices.cause : of_vectors;
      if (cause == kNoCause && work_.matrices.status == kRunning) {
        status = run_rounds(attempt == 0);
      } else if (attempt == 0) {
        status = cause == kNoCause ? work_.matrices.status : kInvalidInput;
      }
      if (best_ == kInfinity) {
        store_unsolved(team_, work_, arrays_, cause);
      }
    }
    store_verdict(team_, work_, arrays_, status, progress_.steps);
    return attempt == 1;
  }

 private:
  // The float64 point has to pass as much more than `tol` as float64's default asks.
  JAXCON_INLINE double strict_tol() const { return tol_ * kTolerance / rounding_of(work_.type).tol; }

  JAXCON_INLINE double first_gain() const {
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
  JAXCON_STEP double start(bool may_be_warm) {
    evaluate_origin(team_, work_);
    const bool is_warm = may_be_warm && read_warm_start(team_, work_, arrays_);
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
        team_.each(is_corner ? work_.set.count : 0, [&](int slot) {
          work_.set.firm[slot] = work_.set.least[slot] < 0 && work_.set.most[slot] > 0 ? 1 : 0;
        });
        evaluate(team_, work_);
      }
      const double travel = correct_point(team_, work_, progress_.gain, work_.matrices.shift);
      if (is_warm || is_corner || !mark_corner(team_, work_)) {
        return travel;
      }
      evaluate_origin(team_, work_);
    }
  }

  JAXCON_STEP Status run_rounds(bool is_first_attempt) {
    progress_.gain = first_gain();
    progress_.widened = 0;
    progress_.widened_at = 0;
    bool has_ray = false;
    double least_error = kInfinity;
    double lowest = kInfinity;
    int idle = 0;
    for (int round = 0; idle < kPatience; ++round) {
      if (round != 1) {  // refining once is no new step
        if (progress_.steps >= progress_.max_steps) {
          return kOutOfSteps;
        }
        progress_.steps += 1;
      }
      progress_.may_widen = round > 0;
      const double travel = round == 0
                                ? start(is_first_attempt)
                                : correct_point(team_, work_, progress_.gain, work_.matrices.shift);
      Pivots pivots(team_, work_, progress_, travel);
      const Ending ending = pivots.run();
      if (ending == Ending::kInconsistent) {
        return kInfeasible;
      }
      // No relative test can pass on pure rounding, so where x is that, it becomes zero.
      if (work_.norm(team_, work_.point.x) <= 64 * kNoise * pivots.travel()) {
        fill(team_, work_.n, work_.point.x, 0);
      }
      evaluate(team_, work_);
      Residuals residuals = measure(kNegligible);
      const double error = residuals.worst();
      const bool is_stale = work_.point.x_norm < progress_.widened_at / 4;
      const bool passes = error <= strict_tol() && progress_.widened <= tol_ && !is_stale;
      if (has_ray && residuals.primal <= kTolerance && !is_stale) {
        keep(residuals);
        return kUnbounded;
      }
      if (error == kInfinity) {
        return kDiverged;
      }
      if (passes || error < best_) {
        keep(residuals);
      }
      if (ending == Ending::kCutShort) {
        return kOutOfSteps;
      }

      const bool falls = residuals.primal <= 1e-4 &&
                         residuals.objective < lowest - 64 * kNoise * residuals.terms;
      idle = falls || error < least_error / 2 ? 0 : idle + 1;
      lowest = falls ? residuals.objective : lowest;
      least_error = smaller(least_error, error);
      const bool is_refined = is_exact(error) || (round > 0 && !pivots.has_changed());
      const bool is_level = work_.type == Type::kFloat32 && !passes && !is_stale &&
                            work_.is_singular() && passes_as_level(residuals);
      const Descent descent = has_ray ? Descent::kNone : look_further(residuals);
      if (descent == Descent::kLevel && is_level && is_refined) {
        evaluate(team_, work_);
        keep(measure(1e-2));
        return kSolved;
      }
      const bool improves = (descent == Descent::kMoved || !is_refined) && idle == 0 &&
                            progress_.steps < progress_.max_steps;
      if (passes && !improves && descent != Descent::kEndless) {
        return kSolved;
      }

      has_ray |= descent == Descent::kEndless;
      if (is_stale || descent == Descent::kEndless) {
        reload_vectors(has_ray);
        least_error = kInfinity;
        lowest = kInfinity;
      }
      if (is_stale || descent != Descent::kNone) {
        evaluate(team_, work_);
      }
    }
    return kStalled;
  }

  JAXCON_INLINE Residuals measure(double share) const {
    const double stiffness = work_.is_linear() ? 1 / progress_.gain : 1;
    return measure_residuals(team_, work_, share, stiffness);
  }

  // Whether another round could not change x, however ill-conditioned P is.
  JAXCON_INLINE bool is_exact(double error) const {
    const double reach = work_.matrices.reach;
    return error <= 1e-11 && error * reach * reach <= kTolerance;
  }

  // Rounding the data can tilt a face of minima that has no end. The dual residual is then that tilt.
  JAXCON_INLINE bool passes_as_level(const Residuals& residuals) const {
    return residuals.primal <= strict_tol() && measure(1e-2).worst() <= tol_;
  }

  JAXCON_INLINE void keep(Residuals residuals) {
    best_ = residuals.worst();
    residuals.primal = larger(residuals.primal, progress_.widened);
    store_point(team_, work_, arrays_, residuals);
  }

  // x may itself be far out on a ray, and held there only by the rounding of the data.
  JAXCON_STEP Descent look_further(const Residuals& residuals) const {
    const Type type = type_of_P(arrays_);
    const bool may_be_adrift = residuals.curvature <= rounding_of(type).ray * residuals.terms &&
                               residuals.objective < work_.vectors.offset;
    if (may_be_adrift && look_along(team_, work_, work_.point.x, type) == Outlook::kEndless) {
      return Descent::kEndless;
    }
    return work_.is_singular() ? descend(team_, work_, type) : Descent::kNone;
  }

  // With the bounds as given. Far out on a ray, rounding would hide an infeasibility. So once there
  // is one, the search for a feasible point starts from the origin, with no cost.
  JAXCON_STEP void reload_vectors(bool has_ray) {
    load_vectors(team_, work_, arrays_);
    progress_.widened = 0;
    progress_.widened_at = 0;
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
  double best_ = kInfinity;  // the worst residual of the point that has been stored
};

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
