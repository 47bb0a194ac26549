// The interior-point method, in rounds. Each follows the path until its error meets a goal,
// polishes a copy of that point, and tests the result.
#pragma once

#include "cones/steps.h"
#include "cones/verdict.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {
namespace cones {

class Solver {
 public:
  Solver(Arena& arena, const Batch& batch)
      : checked_(batch, arena, arena),
        program_(arena, batch),
        steps_(arena, program_),
        verdict_(arena, program_),
        best_(arena, batch.n, batch.m),
        proof_(arena, batch.n, batch.m) {}

  void take(const Arrays& arrays) {
    const Matrices& matrices = checked_.matrices;
    if (arrays.matrices() != loaded_) {
      loaded_ = arrays.matrices();
      prepare_matrices(Team(), checked_, arrays, false);
      program_.load_matrices(matrices);
    }
    const Cause cause =
        matrices.cause != kNoCause ? matrices.cause : program_.load_vectors(arrays, checked_.type);
    status_ = cause != kNoCause ? kInvalidInput : matrices.status;
    errors_ = Errors();
    taken_ = 0;
    best_.x.fill(0);
    best_.s.fill(0);
    best_.y.fill(0);
    if (status_ == kRunning) {
      solve(arrays);
    }
    report(arrays, cause);
  }

 private:
  static constexpr double kFirstGoal = 3e-3;  // the path's error that ends the first round,
  static constexpr double kFall = 3e-2;       // and its fall from round to round
  static constexpr double kLate = 1e-12;  // of mu. Before it, a distant solution looks like none.
  static constexpr double kStrictest = 1e-11;
  static constexpr int kFirstAttempt = 100;  // steps

  enum class Sought : std::uint8_t { kOptimum, kRay, kFeasiblePoint };

  // A small residual bounds the error only as far as the data are well conditioned. So the rounds
  // aim at further digits, as in engine/tightening.py, and settle for fewer only if they must.
  void solve(const Arrays& arrays) {
    const double tol = arrays[kTol].get(0);
    const int most = *arrays[kMaxSteps].as<std::int32_t>();
    const bool is_single = checked_.type == Type::kFloat32;
    const auto stricter = [=](double by) { return larger(by * tol, smaller(tol, kStrictest)); };
    enough_ = is_single ? stricter(1e-4) : tol;
    aim_ = is_single ? stricter(1e-7) : stricter(tol <= kTolerance ? 1e-3 : 1);
    has_ray_ = false;
    steps_.newton.pivots = false;
    allowed_ = smaller(most, kFirstAttempt);
    if (load_warm_start(arrays)) {
      seek(Sought::kOptimum);
      steps_.path = Path();
      finish(proof_, 0);
    }
    attempt();
    if (status_ == kRunning && (errors_.worst > enough_ || errors_.cancels)) {
      steps_.newton.pivots = true;
      allowed_ = most;
      attempt();
    }
    // Rounding the data can leave a problem with no exact answer, but with a near one.
    const bool has_none = status_ == kInfeasible || status_ == kUnbounded;
    const double rough = errors_.cancels ? 0 : (taken_ < most ? tol : tol / 10);
    if (has_none ? is_single && errors_.worst <= tol : errors_.worst <= larger(enough_, rough)) {
      status_ = kSolved;
    } else if (status_ == kRunning) {
      status_ = taken_ < most ? kStalled : kOutOfSteps;
    }
  }

  // On the path, Px falls too slowly for x to become a ray, unless P is zero. And far out on a ray,
  // rounding would hide that no point is feasible.
  void attempt() {
    if (!has_ray_) {
      work_in_rounds(Sought::kOptimum);
    }
    if (!has_ray_ && program_.stiffest > 0 && program_.cost > 0 && errors_.worst > kTolerance) {
      work_in_rounds(Sought::kRay);
    }
    if (has_ray_) {
      work_in_rounds(Sought::kFeasiblePoint);
    }
  }

  // A ray is the solution for b = 0, with a little curvature added in every direction.
  void seek(Sought sought) {
    steps_.q = (sought == Sought::kFeasiblePoint ? 0 : 1) * program_.q;
    steps_.b = (sought == Sought::kRay ? 0 : 1) * program_.b;
    steps_.newton.added_curvature = sought == Sought::kRay ? kTolerance / 10 : 0;
  }

  void work_in_rounds(Sought sought) {
    if (status_ != kRunning || taken_ >= allowed_) {
      return;
    }
    seek(sought);
    steps_.start_path();
    ++taken_;
    const Path& path = steps_.path;
    const bool had_ray = has_ray_;
    double goal = kFirstGoal;
    do {
      const int before = taken_;
      const double least = smaller(kFall * path.left, kLate);
      for (; path.error > goal && path.left > least && !path.has_ended() && taken_ < allowed_;
           ++taken_) {
        steps_.follow_path();
      }
      finish(steps_.point, before);
      if (sought == Sought::kOptimum && path.left < kLate && errors_.worst > enough_) {
        test_path();
      }
      seek_certificates(sought);
      goal = kFall * smaller(path.error, goal);
    } while (status_ == kRunning && has_ray_ == had_ray && !path.has_ended() && taken_ < allowed_);
  }

  // Polishes a point and tests it. Rounding in s blurs a y that is far below the data's scale, and
  // the reverse. So if that is all that is left, it is polished again by its own sizes.
  void finish(const Iterate& point, int steps_before) {
    taken_ += steps_.polish(point, program_.magnitudes(point), allowed_ - taken_);
    taken_ += taken_ == steps_before && taken_ < allowed_ ? 1 : 0;
    const Iterate& polished = steps_.polished;
    test(polished);
    if (status_ == kRunning && steps_.least < kStrictest) {
      const Magnitudes own = program_.magnitudes(polished, kStrictest);
      const Magnitudes floored = program_.magnitudes(polished);
      if (own.x < floored.x / 2 || own.y < floored.y / 2) {
        taken_ += steps_.polish(polished, own, allowed_ - taken_);
        test(polished);
      }
    }
    // Once Newton's method is down to rounding, no further round could do better.
    if (steps_.least < 10 * kNoise && errors_.worst <= smaller(100 * aim_, enough_)) {
      status_ = kSolved;
    }
  }

  // With no strictly feasible point, y may grow without end, and a projection spoils so large a y.
  // So the path's own is tested, but for the cones that look inactive.
  void test_path() {
    steps_.polish(steps_.point, program_.magnitudes(steps_.point), 0);
    Values& y = steps_.polished.y;
    y = abs(y);
    program_.cones.pool(y);
    Team().each(program_.m, [&](int i) { y[i] = y[i] > 0 ? steps_.point.y[i] : 0; });
    test(steps_.polished);
  }

  // No relative test can pass on the way to zero, so an x or y that is negligible is tried as zero.
  void test(const Iterate& point) {
    Iterate& tested = verdict_.tested;
    const auto keep_best = [&] {
      const Errors errors = verdict_.measure(point.x);
      // Pivots can follow rounding far along a flat direction, where any error looks small.
      const bool has_drifted =
          errors_.worst <= kTolerance && norm(tested.x) > 1000 * (norm(best_.x) + program_.scale.x);
      if (errors.worst < errors_.worst && !has_drifted) {
        errors_ = errors;
        best_ = tested;
      }
      status_ = errors_.worst <= aim_ ? kSolved : kRunning;
      return errors.feasibility <= kTolerance;
    };
    tested.x = point.x;
    tested.y = point.y * program_.has_bound;
    is_feasible_ = keep_best();
    const double x_norm = norm(point.x);
    const double small = root(aim_);
    const double pull = larger(program_.cost, program_.stiffest * x_norm);
    if (status_ == kRunning && (pull == 0 || norm(point.y) <= small * pull)) {
      tested.y.fill(0);
      Team().each(program_.n,
                  [&](int j) { tested.x[j] *= magnitude(point.x[j]) > aim_ / 10 * x_norm; });
      keep_best();
    }
    if (status_ == kRunning && x_norm <= small * program_.scale.x) {
      tested.x.fill(0);
      tested.y = (program_.cost > 0 ? 1 : 0) * point.y * program_.has_bound;
      keep_best();
    }
    tested.x = point.x;
  }

  void seek_certificates(Sought sought) {
    const bool is_late = steps_.path.has_ended() || steps_.path.left < kLate;
    if (status_ != kRunning) {
      return;
    }
    proof_.y = steps_.point.y;
    if (is_late && verdict_.proves_infeasible(proof_.y)) {
      status_ = kInfeasible;
    } else if (has_ray_) {
      status_ = is_feasible_ ? kUnbounded : kRunning;
    } else if (is_late || sought == Sought::kRay) {
      proof_.x = sought == Sought::kRay ? steps_.polished.x : steps_.point.x;
      has_ray_ = verdict_.is_ray(proof_.x);
    }
  }

  // Into `proof_`. Returns whether there is one.
  bool load_warm_start(const Arrays& arrays) {
    if (!arrays[kWarmStatus] || *arrays[kWarmStatus].as<std::int32_t>() > kStalled) {
      return false;
    }
    auto& [x, s, y] = proof_;
    read(Team(), program_.n, arrays[kWarmX], x);
    read(Team(), program_.m, arrays[kWarmDual], y);
    Team().each(program_.n, [&](int j) { proof_.x[j] /= program_.unit[j]; });
    y = y * program_.row_unit * program_.has_bound;
    program_.A.times(x, s);
    s = program_.b - s;
    return is_finite(sum(x) + sum(y)) && norm(x) + norm(y) > 0;
  }

  void report(const Arrays& arrays, Cause cause) {
    const Program& p = program_;
    if (status_ == kUnbounded) {
      best_.x = verdict_.tested.x;
    }
    best_.y = status_ == kInfeasible ? proof_.y : best_.y;
    const bool is_refused = status_ == kInvalidInput || status_ == kNonconvex;
    for (int j = 0; j < p.n; ++j) {
      best_.x[j] = is_refused ? 0 : best_.x[j] * p.unit[j];
      proof_.x[j] = status_ == kUnbounded ? proof_.x[j] * p.unit[j] : 0;
      arrays[kBoundDual].set(j, 0);
    }
    for (int i = 0; i < p.m; ++i) {
      const double open = i < p.cones.zero() ? 0 : larger(arrays[kUpper].get(i), 0.0);
      const double slack = open < kAsGoodAsInfinite ? open : kInfinity;
      best_.s[i] = is_refused ? 0 : (p.has_bound[i] != 0 ? best_.s[i] * p.row_unit[i] : slack);
      best_.y[i] = is_refused ? 0 : best_.y[i] / p.row_unit[i];
    }
    double objective = errors_.objective + arrays[kOffset].get(0);
    if (status_ == kInfeasible) {
      best_.y = 1 / norm(best_.y) * best_.y;
      objective = kInfinity;
    } else if (status_ == kUnbounded) {
      proof_.x = 1 / norm(proof_.x) * proof_.x;
      objective = -kInfinity;
    }
    if (const double most = __FLT_MAX__;
        arrays[kX].type == Type::kFloat32 && norm(best_.x) > most) {
      Team().each(p.n, [&](int j) { best_.x[j] = clamped(best_.x[j], -most, most); });
      status_ = kDiverged;
    }
    write(Team(), p.n, best_.x, arrays[kX]);
    write(Team(), p.m, best_.y, arrays[kDual]);
    write(Team(), p.m, best_.s, arrays[kSlack]);
    write(Team(), p.n, proof_.x, arrays[kRay]);
    arrays[kObjective].set(0, objective);
    arrays[kPrimalResidual].set(0, errors_.primal);
    arrays[kDualResidual].set(0, errors_.dual);
    arrays[kGap].set(0, errors_.gap);
    *arrays[kStatus].as<std::int32_t>() = status_;
    *arrays[kCause].as<std::int32_t>() = cause;
    *arrays[kSteps].as<std::int32_t>() = taken_;
  }

  Workspace checked_;
  Program program_;
  Steps steps_;
  Verdict verdict_;
  Iterate best_;
  Iterate proof_;  // a ray as x, or a certificate of infeasibility as y
  Errors errors_;  // of the best point
  std::int64_t loaded_ = -1;
  Status status_ = kRunning;
  double aim_ = 0;     // the error at which the rounds stop,
  double enough_ = 0;  // and one that passes in any case
  int taken_ = 0;      // steps
  int allowed_ = 0;
  bool has_ray_ = false;
  bool is_feasible_ = false;  // the last point that was tested
};

}  // namespace cones
}  // namespace JAXCON_TARGET
}  // namespace jaxcon
