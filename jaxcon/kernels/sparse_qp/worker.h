// One thread's work on the problems of a batch: from the caller's arrays to a verdict, and back.
#pragma once

#include <cstdint>
#include <optional>
#include <utility>

#include "qp/arrays.h"
#include "sparse_qp/admm.h"
#include "sparse_qp/derivative.h"
#include "sparse_qp/interior_point.h"
#include "sparse_qp/last_attempt.h"

namespace jaxcon::sparse {

class Worker {
 public:
  Worker(const Batch& batch, const Pattern& pattern)
      : batch_(batch),
        pattern_(pattern),
        n_(batch.n),
        m_(batch.m),
        matrices_(pattern),
        factor_(pattern, n_),
        problem_(matrices_),
        method_(matrices_, factor_),
        answer_(n_, m_) {}

  void run(std::int64_t index) {
    const Arrays arrays(batch_, index);
    load_matrices(arrays, /*is_retry=*/false);
    batch_.task == kSolve ? solve(arrays) : differentiate(arrays);
  }

 private:
  static constexpr int kStepsOfAttempt = 200;
  static constexpr double kMostTerms =
      1000;  // of a row, against the size of x that its bounds suggest
  static constexpr double kAbsentBound = 1e20;

  void load_matrices(const Arrays& arrays, bool is_retry) {
    if (std::exchange(loaded_, is_retry ? -1 : arrays.matrices()) == arrays.matrices() &&
        !is_retry) {
      return;
    }
    for (const auto& [M, name] : {std::pair{&matrices_.P, kP}, {&matrices_.A, kA}}) {
      set_to_zero(M->values);
      arrays[name].visit([M = M](const auto* values) {
        for (int entry = 0; entry < M->at.slots.size; ++entry) {
          M->values[M->at.slots[entry]] += values[entry];
        }
      });
    }
    matrices_.prepare(pattern_, Rounding::of(arrays[kP].type), !is_retry, factor_);
  }

  Cause load_vectors(const Arrays& arrays) {
    const Entries q = arrays[kQ];
    for (int j = 0; j < n_; ++j) {
      problem_.q[j] = q.get(j) * matrices_.unit[j];
    }
    const auto load = [&](Entries given, double absent, Vector& bounds, int first, int count) {
      for (int i = 0; i < count; ++i) {
        const double bound = given.get(i, absent);
        bounds[first + i] =
            fabs(bound) >= kAbsentBound ? bound * kInfinity : bound / matrices_.row_unit[first + i];
      }
    };
    load(arrays[kLower], -kInfinity, problem_.lower, 0, m_);
    load(arrays[kUpper], kInfinity, problem_.upper, 0, m_);
    load(arrays[kXLower], -kInfinity, problem_.lower, m_, n_);
    load(arrays[kXUpper], kInfinity, problem_.upper, m_, n_);
    problem_.rounding = Rounding::of(arrays[kTol].type);
    if (!is_finite(problem_.q) || !std::isfinite(arrays[kOffset].get(0))) {
      return is_finite(problem_.q) ? kOffsetNotFinite : kQNotFinite;
    }
    for (int i = 0; i < m_ + n_; ++i) {
      if (!(problem_.upper[i] - problem_.lower[i] >= 0)) {
        return i < m_ ? kRowBounds : kXBounds;
      }
    }
    drop_vacuous_rows();
    problem_.measure();
    return kNoCause;
  }

  // An all-zero row may miss its bounds by rounding, which is judged by the other rows' bounds.
  void drop_vacuous_rows() {
    const auto size = [&](int i) {
      const bool is_zero = i < m_ && matrices_.row_size[i] == 0;
      return is_zero ? 0 : problem_.bound_size(i) * matrices_.row_unit[i];
    };
    std::optional<double> rounding;
    for (int i = 0; i < m_; ++i) {
      if (matrices_.row_size[i] > 0) {
        continue;
      }
      if (!rounding) {
        const double least =
            reciprocal(max_of(m_ + n_, [&](int k) { return reciprocal(size(k)); }));
        rounding = 16 * kNoise * max_of(m_ + n_, size) + problem_.rounding.noise * least;
      }
      if (fabs(problem_.nearest(i, 0)) <= *rounding) {
        problem_.lower[i] = -kInfinity;
        problem_.upper[i] = kInfinity;
      }
    }
  }

  // Puts a usable warm start in `answer_`.
  bool load_warm_start(const Arrays& arrays) {
    if (!arrays[kWarmStatus] || static_cast<unsigned>(*arrays[kWarmStatus].as<int>()) > kStalled) {
      return false;
    }
    read_units(arrays[kWarmX], answer_.x, -1);
    const Entries dual = arrays[kWarmDual];
    const Entries bound_dual = arrays[kWarmBoundDual];
    for (int i = 0; i < m_ + n_; ++i) {
      answer_.y[i] = (i < m_ ? dual.get(i) : bound_dual.get(i - m_)) * matrices_.row_unit[i];
    }
    return is_finite(answer_.x) && is_finite(answer_.y) && norm(answer_.x) + norm(answer_.y) > 0;
  }

  // n entries, times their units to the power 1 or -1.
  void read_units(Entries from, Vector& to, int power) const {
    for (int j = 0; j < n_; ++j) {
      to[j] = power > 0 ? from.get(j) * matrices_.unit[j] : from.get(j) / matrices_.unit[j];
    }
  }

  // As in engine/tightening.py, the default tolerances aim at further digits.
  static Limits limits_of(const Arrays& arrays) {
    const double tol = arrays[kTol].get(0);
    const int steps = *arrays[kMaxSteps].as<int>();
    const int usual = 3 * kStepsOfAttempt + (arrays[kAdmm] ? Admm::kMostSteps : 0);
    Limits limits{tol, tol / 10, tol, steps < 0 ? usual : steps};
    if (arrays[kTol].type == Type::kFloat32) {
      limits.goal = max(1e-7 * tol, min(tol, 1e-11));
      limits.accepted = min(tol, max(1e-4 * tol, 1e-6));
    } else if (tol <= 1e-8) {
      limits.goal = min(tol, 1e-11);
    }
    return limits;
  }

  void solve(const Arrays& arrays) {
    const Cause of_vectors = load_vectors(arrays);
    const Cause cause = matrices_.cause != kNoCause ? matrices_.cause : of_vectors;
    Status status = cause != kNoCause ? kInvalidInput : matrices_.status;
    limits_ = limits_of(arrays);
    steps_ = 0;
    ray_.assign(n_, 0);
    if (status == kRunning) {
      const bool is_warm = load_warm_start(arrays);
      if (arrays[kAdmm]) {
        status = attempt_after_admm(arrays[kAdmm], is_warm);
      } else {
        status = attempt(problem_, is_warm ? &answer_ : nullptr, /*keen=*/false);
        std::swap(answer_, method_.best);
      }
      status = status == kSolved || status == kOutOfSteps ? status : diagnose(status);
      if (status == kSolved && is_held_by_rounding()) {
        status = kUnbounded;
      }
    } else {
      answer_ = Answer(n_, m_);
      answer_.objective = std::nan("");
      for (int j = 0; j < n_; ++j) {
        const double x = problem_.nearest(m_ + j, 0);
        answer_.x[j] = std::isfinite(x) ? x : 0;
      }
    }
    write_answer(arrays, status, cause);
    if (status == kStalled && steps_ < limits_.steps) {
      retry(arrays);
    }
    const bool has_limit = *arrays[kMaxSteps].as<int>() >= 0;
    const int left = has_limit ? limits_.steps - steps_ : 200 + 20 * (n_ + m_);
    const int ending = *arrays[kStatus].as<int>();
    if ((ending == kStalled || ending == kOutOfSteps) && left > 0 && LastAttempt::takes(batch_)) {
      steps_ += LastAttempt(batch_, pattern_, arrays).run(left);
    }
    *arrays[kSteps].as<int>() = steps_;
  }

  Status attempt(const Problem& problem, const Answer* warm, bool keen) {
    Limits own = limits_;
    own.steps = min(limits_.steps - steps_, keen ? limits_.steps : kStepsOfAttempt);
    const Status status = method_.solve(problem, own, warm, keen);
    steps_ += method_.steps;
    return status == kOutOfSteps && steps_ < limits_.steps ? kStalled : status;
  }

  // ADMM's iterate is the warm start, and the answer too if it is the better when the steps run
  // out.
  Status attempt_after_admm(Entries options, bool is_warm) {
    answer_ = is_warm ? answer_ : Answer(n_, m_);
    steps_ = Admm(problem_, factor_, answer_)
                 .run({options.get(0), options.get(1), options.get(2) != 0}, limits_.steps);
    const bool is_usable = is_finite(answer_.x) && is_finite(answer_.y);
    const Status status = attempt(problem_, is_usable ? &answer_ : nullptr, /*keen=*/false);
    if (status == kOutOfSteps && is_usable) {
      Residuals(n_, m_).test(problem_, 0, answer_);
      if (steps_ > method_.steps && (method_.steps == 0 || answer_.error < method_.best.error)) {
        return answer_.error <= limits_.accepted ? kSolved : status;
      }
    }
    std::swap(answer_, method_.best);
    return status;
  }

  // With another scaling, and a weaker proximal term.
  void retry(const Arrays& arrays) {
    const double error = answer_.error;
    load_matrices(arrays, /*is_retry=*/true);
    load_vectors(arrays);
    Status status = attempt(problem_, nullptr, /*keen=*/true);
    std::swap(answer_, method_.best);
    status = status == kInfeasible || status == kUnbounded ? diagnose(status) : status;
    if (answer_.error < error || status == kInfeasible || status == kUnbounded) {
      write_answer(arrays, status, kNoCause);
    }
  }

  // After a solve that found no answer. A ray proves something only from a feasible point, and the
  // problem without q has one, or else the clearest certificate that there is none.
  Status diagnose(Status status) {
    if (status != kInfeasible) {
      Vector ray = status == kUnbounded ? method_.certificate : find_ray();
      Problem feasibility = problem_;
      set_to_zero(feasibility.q);
      feasibility.added = 1;
      feasibility.measure();
      status = attempt(feasibility, nullptr, /*keen=*/false);
      if (!ray.empty() && method_.best.infeasibility <= problem_.rounding.tol) {
        std::swap(answer_, method_.best);
        ray_ = std::move(ray);
        return kUnbounded;
      }
      const bool conflicts = status != kInfeasible && !(method_.best.infeasibility <= 1e-10);
      if (conflicts && problem_.rounding.noise > kNoise && solves_with_room()) {
        return kSolved;
      }
    }
    if (status == kInfeasible) {
      answer_.y = method_.certificate;
    }
    return status == kInfeasible || status == kOutOfSteps ? status : kStalled;
  }

  // Whether the answer lies far out on a ray, to which rounding P has given a little curvature.
  bool is_held_by_rounding() {
    const Vector& x = answer_.x;
    const double fall = -sum_of(n_, [&](int j) { return problem_.q[j] * x[j]; });
    const double terms = sum_of(n_, [&](int j) { return x[j] * x[j] * matrices_.curvature[j]; });
    Vector ray = fall > 0 && fall <= problem_.rounding.noise * terms ? find_ray() : Vector();
    ray_ = ray.empty() ? ray_ : ray;
    return !ray.empty();
  }

  // Rows that conflict only by the rounding of float32 may miss their bounds by that much.
  bool solves_with_room() {
    Problem wider = problem_;
    Vector terms(m_);
    matrices_.A.times(sizes_of(answer_.x), terms, Size());
    for (int i = 0; i < m_; ++i) {
      const double room = problem_.rounding.noise * min(terms[i], kMostTerms * problem_.x_scale);
      wider.lower[i] -= room;
      wider.upper[i] += room;
    }
    if (attempt(wider, nullptr, /*keen=*/false) != kSolved) {
      return false;
    }
    Answer tested = method_.best;
    Residuals(n_, m_).test(problem_, 0, tested);
    if (tested.primal > limits_.tol) {
      return false;
    }
    std::swap(answer_, method_.best);
    answer_.primal = tested.primal;
    return true;
  }

  // The solution for bounds of zero is a ray if there is one. A little curvature keeps it finite,
  // or for an LP a box.
  Vector find_ray() {
    Problem directions = problem_;
    const double stiffest = norm(matrices_.curvature);
    for (int i = 0; i < m_ + n_; ++i) {
      const double far = i >= m_ && stiffest == 0 ? 1 : kInfinity;
      directions.lower[i] = std::isinf(problem_.lower[i]) ? -far : 0;
      directions.upper[i] = std::isinf(problem_.upper[i]) ? far : 0;
    }
    directions.added = 1e-10 * stiffest;
    directions.measure();
    for (const bool keen : {false, true}) {
      const Status status = attempt(directions, nullptr, keen);
      if (Vector ray = method_.best.x; polishes_to_ray(problem_, factor_, ray)) {
        return ray;
      }
      if (status != kStalled) {
        break;
      }
    }
    return {};
  }

  void write_answer(const Arrays& arrays, Status status, Cause cause) {
    Vector& y = answer_.y;
    for (int i = 0; i < m_ + n_; ++i) {
      y[i] /= matrices_.row_unit[i];
    }
    for (int j = 0; j < n_; ++j) {
      answer_.x[j] *= matrices_.unit[j];
      ray_[j] *= matrices_.unit[j];
    }
    write(status == kUnbounded ? cleaned(ray_, 0) : ray_, 0, n_, arrays[kRay]);
    y = status == kInfeasible ? cleaned(y, 0) : y;
    write(answer_.x, 0, n_, arrays[kX]);
    write(y, 0, m_, arrays[kDual]);
    write(y, m_, n_, arrays[kBoundDual]);
    const double objective = answer_.objective + arrays[kOffset].get(0);
    arrays[kObjective].set(0, status == kInfeasible  ? kInfinity
                              : status == kUnbounded ? -kInfinity
                                                     : objective);
    arrays[kPrimalResidual].set(0, answer_.primal);
    arrays[kDualResidual].set(0, answer_.dual);
    arrays[kGap].set(0, answer_.gap);
    const bool overflows = arrays[kX].type == Type::kFloat32 && norm(answer_.x) > 0x1p127;
    *arrays[kStatus].as<int>() = status == kSolved && overflows ? kDiverged : status;
    *arrays[kCause].as<int>() = cause;
  }

  static void write(const Vector& from, int first, int count, Entries to) {
    to.visit([&](auto* values) { std::copy_n(from.begin() + first, count, values); });
  }

  // The caller's rows may leave out the bounds on x.
  void differentiate(const Arrays& arrays) {
    const int k = arrays.size(kActive);
    const bool* active = arrays[kActive].as<bool>();
    const Entries targets = arrays[kTargets];
    Pair z{Vector(n_), Vector(m_ + n_)};
    if (matrices_.status == kRunning) {
      Vector is_active(m_ + n_);
      read_units(arrays[kQ], z.x, 1);
      for (int i = 0; i < k; ++i) {
        is_active[i] = active[i] ? 1 : 0;
        z.y[i] = active[i] ? targets.get(i) / matrices_.row_unit[i] : 0;
      }
      z = Derivative(matrices_, factor_, std::move(is_active)).solve(z);
    }
    for (int j = 0; j < n_; ++j) {
      z.x[j] *= matrices_.unit[j];
    }
    for (int i = 0; i < k; ++i) {
      z.y[i] /= matrices_.row_unit[i];
    }
    write(z.x, 0, n_, arrays[kX]);
    write(z.y, 0, k, arrays[kDual]);
  }

  const Batch& batch_;
  const Pattern& pattern_;
  int n_;
  int m_;
  Matrices matrices_;
  std::int64_t loaded_ = -1;  // the number of the P and A that are in it
  Factor factor_;
  Problem problem_;
  InteriorPoint method_;
  Answer answer_;
  Vector ray_;
  Limits limits_{};
  int steps_ = 0;
};

}  // namespace jaxcon::sparse
