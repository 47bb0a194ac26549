// The infeasible primal-dual method of qp/interior_point/method.py, with Mehrotra's predictor and
// corrector.
//
// From a warm start, and from the path once it is near, the active sides are guessed. Newton's step
// with each s or z exactly zero is exact if the guess is right. If not, the sides whose s or z came
// out negative change over, as in the primal-dual active-set method (M. Hintermueller, K. Ito and
// K. Kunisch, 2002). A guess that fails is forgotten.
#pragma once

#include <climits>
#include <utility>
#include <vector>

#include "sparse_qp/certificates.h"
#include "sparse_qp/newton.h"
#include "sparse_qp/residuals.h"

namespace jaxcon::sparse {

struct Limits {
  double tol;
  double goal;      // the error at which to stop
  double accepted;  // if the goal is out of reach
  int steps;
};

class InteriorPoint {
 public:
  InteriorPoint(const Matrices& matrices, Factor& factor)
      : best(matrices.n, matrices.m),
        newton_(matrices, factor),
        sides_(newton_.sides),
        residuals_(matrices.n, matrices.m),
        trial_(matrices.n, matrices.m) {}

  Answer best;
  Vector certificate;
  int steps = 0;

  // kUnbounded means only that there is a ray. A `keen` solve has a weaker proximal term.
  Status solve(const Problem& problem, Limits limits, const Answer* warm, bool keen) {
    problem_ = &problem;
    limits_ = limits;
    keen_ = keen;
    steps = 0;
    error_ = 1;
    best.error = best.infeasibility = kInfinity;
    newton_.begin(problem);
    point_.set_to_zeros(problem.matrices.n, sides_.count());
    is_active_.assign(sides_.count(), 1);
    usual_cost_ = geometric_mean_of(problem.matrices.n, [&](int j) { return fabs(problem.q[j]); });
    if (warm != nullptr) {
      guess_from(*warm);
    }
    const Status status = best.error <= limits.goal ? kSolved : follow_path();
    if (best.error > limits.goal) {
      test(point_);
    }
    return best.error <= limits.accepted ? kSolved : status;
  }

 private:
  static constexpr double kToBoundary = 0.995;
  static constexpr double kFirstGuess = 3e-3;  // the path's error at which to guess,
  static constexpr double kNear = 5e-7;        // and that from which to do so after each step
  static constexpr double kProgress = 0.7;     // the share to which an error must fall
  static constexpr int kPatience = 12;         // steps without that, before giving up
  static constexpr int kRefinements = 3;

  Status follow_path() {
    if (steps < limits_.steps) {
      first_step();
    }
    double next_guess = kFirstGuess;
    least_errors_.assign(3, kInfinity);
    is_hard_ = false;
    for (int idle = 0; steps < limits_.steps; ++idle) {
      newton_.find_residuals(point_);
      idle = measure_errors() ? 0 : idle;
      const double before = best.error;
      if (error_ <= max(kNear, limits_.goal)) {
        test(point_);
      }
      if (error_ <= max(next_guess, kNear) || best.error <= limits_.accepted) {
        next_guess = error_ / 30;
        face_ = point_;
        guess(/*most=*/4);
        if (best.error <= limits_.goal || steps == limits_.steps) {
          break;
        }
        newton_.find_residuals(point_);
      }
      idle = best.error < before / 2 ? 0 : idle;
      const bool passes = best.error <= min(limits_.accepted, 1e-8);
      if (idle >= (passes ? 2 : kPatience * (keen_ ? 3 : 1))) {
        return kStalled;
      }
      const double length = predictor_corrector();
      if (std::isnan(length)) {
        return kStalled;
      }
      if (const Status found = length < 0.5 || steps > 15 ? certify() : kRunning;
          found != kRunning) {
        return found;
      }
    }
    return kOutOfSteps;
  }

  // Taken in full, it fits x to the bounds by least squares. Then s and z are made positive.
  void first_step() {
    std::copy_n(sides_.bound.begin(), sides_.inequalities, point_.s.begin());
    centre(problem_->x_scale, problem_->y_scale);
    newton_.find_residuals(point_);
    measure_sizes(point_);
    predict();
    advance(point_, 1, 1);
    const double below = max_of(sides_.inequalities, [&](int i) { return -point_.s[i]; });
    centre(max(norm(point_.x), 1.5 * below) + problem_->x_scale / 1000,
           1.5 * norm(point_.z) + problem_->y_scale);
  }

  // With each slack of at least this size, and all products sz equal.
  void centre(double s_size, double z_size) {
    for (int i = 0; i < sides_.inequalities; ++i) {
      point_.s[i] = max(fabs(point_.s[i]), s_size);
      point_.z[i] = z_size * (s_size / point_.s[i]);
      is_active_[i] = 0;
    }
  }

  void predict() {
    for (int i = 0; i < sides_.inequalities; ++i) {
      newton_.on_ds[i] = point_.z[i];
      newton_.on_dz[i] = point_.s[i];
      newton_.products[i] = point_.s[i] * point_.z[i];
    }
    factor();
    newton_.solve();
  }

  // Returns the shorter of the primal and the dual step's length, or NaN if there is no step.
  double predictor_corrector() {
    const Iterate& d = newton_.step;
    const int count = sides_.inequalities;
    predict();
    if (is_hard_) {
      refine();
    }
    const double primal = longest(point_.s, d.s, 1);
    const double dual = longest(point_.z, d.z, 1);
    const double left = sum_of(count, [&](int i) {
      return (point_.s[i] + primal * d.s[i]) * (point_.z[i] + dual * d.z[i]);
    });
    const double target = std::pow(min(ratio(left, gap_), 1.0), 3) * gap_ / count;
    for (int i = 0; i < count; ++i) {
      newton_.products[i] += d.s[i] * d.z[i] - target;
    }
    newton_.solve();
    is_hard_ = refine();
    if (!is_finite(d.x) || !is_finite(d.z)) {
      return std::nan("");
    }
    const double s_length = longest(point_.s, d.s, kToBoundary);
    const double z_length = longest(point_.z, d.z, kToBoundary);
    // A slack that shrinks faster than its multiplier is on its way to zero (R. Tapia, 1980).
    for (int i = 0; i < count; ++i) {
      is_active_[i] = s_length * d.s[i] * point_.z[i] < z_length * d.z[i] * point_.s[i];
    }
    advance(point_, s_length, z_length);
    return min(s_length, z_length);
  }

  // The residuals need fall no faster than the gap.
  bool refine() {
    const double share = error_ > kNear ? 1e-3 * min(relative_gap_, 1.0) : 0;
    return newton_.refine(share * y_size_, share * x_size_, kRefinements);
  }

  // 1, or else this share of the way to the nearest zero.
  double longest(const Vector& v, const Vector& dv, double share) const {
    return share / max(share, max_of(sides_.inequalities, [&](int i) { return -dv[i] / v[i]; }));
  }

  void advance(Iterate& point, double primal, double dual) const {
    for (int j = 0; j < length(point.x); ++j) {
      point.x[j] += primal * newton_.step.x[j];
    }
    for (int i = 0; i < sides_.count(); ++i) {
      point.s[i] += primal * newton_.step.s[i];
      point.z[i] += dual * newton_.step.z[i];
    }
  }

  void measure_sizes(const Iterate& point) {
    sides_.join(point.z, trial_.y);
    x_size_ = rms(point.x) + problem_->x_scale / 1000;
    y_size_ = rms(trial_.y) + problem_->y_scale;
  }

  // Returns whether a residual or the gap has made progress.
  bool measure_errors() {
    const Vector& x = point_.x;
    measure_sizes(point_);
    gap_ = sum_of(sides_.inequalities, [&](int i) { return point_.s[i] * point_.z[i]; });
    const double terms = x_size_ * y_size_ / 1000 + sum_of(length(x), [&](int j) {
                           return fabs(x[j] * problem_->q[j]) +
                                  x[j] * x[j] * (problem_->matrices.curvature[j] + problem_->added);
                         });
    relative_gap_ = gap_ / terms;
    const double errors[] = {norm(newton_.dual), norm(newton_.primal), gap_};
    const double scales[] = {y_size_, x_size_, terms};
    bool has_progressed = false;
    error_ = 0;
    for (int i = 0; i < 3; ++i) {
      error_ = max(error_, errors[i] / scales[i]);
      if (const double own = errors[i] + 16 * kEpsilon * scales[i];
          own < kProgress * least_errors_[i]) {
        least_errors_[i] = own;
        has_progressed = true;
      }
    }
    return has_progressed;
  }

  // The proximal terms follow the size of y over that of x. A few huge costs would make them hold
  // back every variable.
  void factor() {
    const Problem& problem = *problem_;
    double stiffness = std::sqrt(y_size_ / x_size_) * std::sqrt(problem.y_scale / problem.x_scale);
    stiffness *= problem.cost > 0 ? min(100 * usual_cost_ / problem.y_scale, 1.0) : 1;
    newton_.factor(2e-12 * stiffness, (keen_ ? 2e-12 : 1.5e-8) / stiffness);
    ++steps;
  }

  void guess_from(const Answer& warm) {
    face_ = point_;
    face_.x = warm.x;
    for (int i = 0; i < sides_.count(); ++i) {
      face_.z[i] = sides_.sign[i] * warm.y[sides_.row[i]];
      is_active_[i] = i >= sides_.inequalities || face_.z[i] > 0;
    }
    measure_sizes(face_);
    guess(/*most=*/10);
  }

  // From `face_`, while each guess changes fewer sides than the one before.
  void guess(int most) {
    const std::vector<char> on_path = is_active_;
    for (int before = INT_MAX; most > 0 && steps < limits_.steps; --most) {
      for (int i = 0; i < sides_.inequalities; ++i) {
        newton_.on_ds[i] = is_active_[i];
        newton_.on_dz[i] = 1 - is_active_[i];
        newton_.products[i] = face_.s[i] = 0;
        face_.z[i] *= is_active_[i];
      }
      newton_.find_residuals(face_);
      factor();
      newton_.solve();
      if (count_wrong(1e-5) == 0 || error_ <= kNear) {
        newton_.refine(0, 0, kRefinements);
      }
      const int wrong = count_wrong(1e-13);
      const bool is_close = count_wrong(1e-5) == 0;
      std::vector<char> next = is_active_;
      for (int i = 0; i < sides_.inequalities; ++i) {
        next[i] ^= static_cast<char>(is_wrong(i, 1e-13));
      }
      advance(face_, 1, 1);
      if (is_close || error_ <= kNear) {
        test(face_);
      }
      if (best.error <= limits_.goal || wrong == 0 || wrong >= std::exchange(before, wrong)) {
        break;
      }
      is_active_ = std::move(next);
    }
    is_active_ = on_path;
  }

  // Whether the step from `face_` makes this side's z or s negative, by this share of their size.
  bool is_wrong(int i, double share) const {
    return is_active_[i] != 0 ? !(face_.z[i] + newton_.step.z[i] >= -share * y_size_)
                              : !(newton_.step.s[i] >= -share * x_size_);
  }

  int count_wrong(double share) const {
    return static_cast<int>(sum_of(sides_.inequalities, [&](int i) { return is_wrong(i, share); }));
  }

  // With multipliers on the active sides alone.
  void test(const Iterate& point) {
    trial_.x = point.x;
    set_to_zero(trial_.y);
    for (int i = 0; i < sides_.count(); ++i) {
      if (i >= sides_.inequalities || (is_active_[i] != 0 && point.z[i] > 0)) {
        trial_.y[sides_.row[i]] += sides_.sign[i] * point.z[i];
      }
    }
    residuals_.test(*problem_, min(limits_.accepted, 1e-8), trial_);
    if (trial_.error < best.error || std::isinf(best.error)) {
      std::swap(best, trial_);
    }
  }

  // Where there is no solution, the step tends to a certificate.
  Status certify() {
    certificate.resize(trial_.y.size());
    sides_.join(newton_.step.z, certificate);
    if (proves_infeasible(*problem_, point_.x, certificate)) {
      return kInfeasible;
    }
    certificate = newton_.step.x;
    return proves_endless(*problem_, point_.x, certificate) ? kUnbounded : kRunning;
  }

  const Problem* problem_ = nullptr;
  Limits limits_{};
  bool keen_ = false;
  Newton newton_;
  const Sides& sides_;
  Residuals residuals_;
  Answer trial_;
  Iterate point_;  // on the path
  Iterate face_;   // of a guess
  std::vector<char> is_active_;
  bool is_hard_ = false;  // whether the last corrector needed refinement
  double usual_cost_ = 1;
  double x_size_ = 1;
  double y_size_ = 1;
  double gap_ = 0;
  double relative_gap_ = 1;
  double error_ = 1;  // the largest of the path's relative residuals and gap
  Vector least_errors_;
};

}  // namespace jaxcon::sparse
