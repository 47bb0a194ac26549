// Minimizing the model: sweeps, and Newton's method wherever that gains more for the same work.
#pragma once

#include <algorithm>
#include <cmath>

#include "descent/newton.h"
#include "descent/sweeps.h"

namespace jaxcon {

// Shares are of the violations that the first sweep meets.
struct Goal {
  double share;   // at which it ends
  double pass;    // the work of a round outside the kernel
  double passes;  // after so many times that, a rough share will do
  int most_steps;

  // While the work is slight beside a round's, further digits may save one.
  double share_after(double work) const { return work < pass / 16 ? share / 1000 : share; }
  bool is_enough(double found, double work) const { return found <= 0.1 && work >= passes * pass; }
};

struct Outcome {
  int steps = 0;            // sweeps, and Newton's products
  bool is_thorough = true;  // false if it settled for the rough share
  double spread = 1;
};

// When Newton's method runs.
class Schedule {
 public:
  explicit Schedule(const Model& model) : model_(model) {}

  // After a sweep that met this error.
  bool is_due(double error) {
    efficiency_ = efficiency();
    before_ = least_ == kInfinity ? error : before_;
    least_ = std::min(least_, error);  // as the error of single sweeps may swing
    if (++sweeps_ < wait_) {
      return false;
    }
    const bool is_slow = least_ > std::pow(kSlow, sweeps_ - 1) * before_;
    before_ = least_;
    sweeps_ = 0;
    return is_slow && model_.H.work >= resumes_at_;
  }

  // After it has run. If the last sweep did better, sweeps get that much more work than it took.
  void judge() {
    const double spent = model_.H.work - work_;
    const double lag = efficiency_ / efficiency();
    const bool has_paid = lag < 1;
    wait_ = has_paid ? kShortWait : kLongWait;
    resumes_at_ = has_paid ? 0 : model_.H.work + std::fmin(2 * lag, kLongestPause) * spent;
  }

 private:
  static constexpr double kSlow = 0.7;  // the share of the error that a sweep leaves
  static constexpr double kLongestPause = 32;
  static constexpr int kShortWait = 3;
  static constexpr int kLongWait = 6;

  // The fall for a unit of work, since the last call.
  double efficiency() {
    const double ratio = (model_.fall - fall_) / (model_.H.work - work_);
    fall_ = model_.fall;
    work_ = model_.H.work;
    return ratio;
  }

  const Model& model_;
  int wait_ = kLongWait;
  int sweeps_ = 0;
  double least_ = kInfinity;  // of all errors, and
  double before_ = 0;         // that at the last decision
  double resumes_at_ = 0;
  double efficiency_ = 0;
  double fall_ = 0;
  double work_ = 0;
};

inline Outcome minimize(Model& model, const Goal& goal) {
  constexpr int kMostIdle = 3;  // runs of Newton's method on one face that leave the error
  Sweeps sweeps(model);
  Schedule schedule(model);
  Outcome outcome;
  outcome.spread = model.spread();
  double first = 0;
  double least = kInfinity;
  for (int idle = 0; outcome.steps < goal.most_steps && idle < kMostIdle;) {
    const bool is_whole = !sweeps.leaves_some_out();
    const double error = sweeps.sweep();
    first = outcome.steps++ == 0 ? error : first;
    const double share = error == 0 ? 0 : std::sqrt(error / first);
    const bool is_reached = share <= goal.share_after(model.H.work);
    if (!std::isfinite(share) || (is_reached && is_whole)) {
      break;
    }
    if (goal.is_enough(share, model.H.work)) {
      outcome.is_thorough = false;
      break;
    }
    if (is_reached) {
      sweeps.restore();
    } else if (schedule.is_due(error) && outcome.steps + 2 < goal.most_steps) {
      Newton newton(model, model.H.work, goal.most_steps - outcome.steps);
      const bool stayed = newton.run();
      outcome.steps = std::min(outcome.steps + newton.products(), goal.most_steps);
      schedule.judge();
      idle = stayed && error > least / 2 ? idle + 1 : 0;
      least = std::min(least, error);
    }
  }
  return outcome;
}

}  // namespace jaxcon
