// The steps of conic/geometry.py: along the central path of the homogeneous embedding, and
// by Newton's method on the optimality conditions, which polishes a point of that path.
#pragma once

#include "cones/newton.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {
namespace cones {

struct Path {
  double kappa = 0;
  double left = 1;   // the share of the first mu that is left, had nothing been divided by tau
  double error = 1;  // the largest of the relative residuals and gap
  int idle = 0;      // short steps in a row

  static constexpr int kPatience = 3;

  bool has_ended() const { return idle >= kPatience || left < kNoise * kNoise; }
};

class Steps {
 public:
  Newton newton;
  Values q;  // those of the problem that the steps solve, which may be the search for a certificate
  Values b;
  Path path;
  Iterate point;     // of the path
  Iterate polished;  // with s and y complementary
  double least = 0;  // its relative residual

  Steps(Arena& arena, const Program& program)
      : newton(arena, program),
        q(arena, program.n),
        b(arena, program.m),
        point(arena, program.n, program.m),
        polished(arena, program.n, program.m),
        program_(program),
        cones_(program.cones),
        trial_(arena, program.n, program.m),
        residuals_(arena, program.n, program.m),
        aim_(arena, program.n, program.m),
        framed_(arena, program.n, program.m),
        per_tau_(arena, program.n, program.m),
        d_(arena, program.n, program.m),
        frame_(arena.vector(kKeptForRow * program.m)),
        kept_(arena.vector(kKeptForRow * program.m)),
        slope_(arena, program.m) {}

  // The first step is taken in full, and fits x to the rows by least squares.
  void start_path() {
    point.x.fill(0);
    point.s = b;
    point.y.fill(0);
    centre();
    linearize();
    residuals_.y = framed_.s;
    newton.solve(residuals_, d_, newton.pivots);
    cones_.restore(frame_, d_.s);
    cones_.restore(frame_, d_.y);
    point.add(1, d_);
    path = {centre()};
    path.idle = is_finite(path.kappa) ? 0 : Path::kPatience;
  }

  // Mehrotra's predictor and corrector. A direction leaves out dtau times the point itself.
  void follow_path() {
    const Magnitudes size = linearize();
    const double gap = sum(point.s * point.y) + path.kappa;
    const double mu = gap / (program_.degree + 1);
    residuals_.y = 2 * framed_.s;
    newton.solve(residuals_, per_tau_, refines());

    aim_.y = framed_.s;
    const Direction predictor = direction(gap, 1, path.kappa);
    const double sigma = std::pow(1 - 1 / larger(predictor.rate, 1.0), 3);
    cones_.correct(scaling(), trial_.s, trial_.y, sigma * mu, aim_.y);
    aim_.y = framed_.s + aim_.y;
    const double of_kappa = path.kappa + predictor.dtau * predictor.dkappa - sigma * mu;
    const auto [dtau, dkappa, rate] = direction(gap, 1 - sigma, of_kappa);

    const double t = kToBoundary / larger(rate, kToBoundary);
    const double tau = 1 + t * dtau;
    cones_.restore(frame_, d_.s);
    cones_.restore(frame_, d_.y);
    trial_ = point;
    trial_.add(t / tau, d_);
    const double kappa = (path.kappa + t * dkappa) / tau;
    const double new_gap = sum(trial_.s * trial_.y) + kappa;
    if (!is_finite(sum(trial_.x) + new_gap) || !(new_gap > 0)) {
      path.idle = Path::kPatience;
      return;
    }
    point = trial_;
    const double infeasibility = larger(norm(residuals_.x) / size.y, norm(residuals_.s) / size.x);
    const double error = larger(infeasibility * (1 - t * (1 - sigma)) / tau,
                                new_gap / (size.x * size.y * program_.n));
    path = {kappa, path.left * new_gap / gap * tau * tau, error, t < kShort ? path.idle + 1 : 0};
  }

  // Finds the best point of at most so many steps, and returns their number.
  int polish(const Iterate& start, Magnitudes size, int most) {
    const double rho = 2 * size.y / size.x;
    trial_ = start;
    least = make_complementary(rho, size);
    polished = trial_;
    int steps = 0;
    for (int idle = 0; least > 4 * kNoise && idle < (least < 100 * kNoise ? 1 : 2) &&
                       steps < smaller(most, kMostPolishing);
         ++steps) {
      newton.on_ds = rho * slope_;
      newton.on_dy = Formula{slope_.size, [&](int i) { return 1 - slope_.pack(i); }};
      newton.factor(frame_, rho / 2);
      cones_.rotate(frame_, residuals_.s, residuals_.s);
      residuals_.y.fill(0);
      newton.solve(residuals_, d_, refines() || least < kNear);
      cones_.restore(frame_, d_.s);
      cones_.restore(frame_, d_.y);
      trial_.add(1, d_);
      const double error = make_complementary(rho, size);
      idle = error < least / 2 ? 0 : idle + 1;
      if (error < least) {
        least = error;
        polished = trial_;
      }
    }
    return steps;
  }

 private:
  static constexpr double kToBoundary = 0.99;
  static constexpr double kShort = 0.02;
  static constexpr double kNear =
      1e-5;  // until an error is below this, the proximal terms are none
  static constexpr int kMostPolishing = 12;

  struct Direction {
    double dtau;
    double dkappa;
    double rate;  // 1 over the longest step
  };

  bool refines() const { return newton.pivots || path.left < kNear; }
  Scaling scaling() const { return {point.s, point.y, frame_, newton.on_dy, kept_}; }

  // Moves s and y to a point of the central path that is as large, and returns its mu.
  double centre() {
    const double x_size = (rms(point.x) + program_.scale.x) / 2;
    const double mu = x_size * (rms(point.y) + program_.scale.y);
    point.s = abs(point.s);
    cones_.pool(point.s);
    for (int i = 0; i < program_.m; ++i) {
      const double size = point.s[i] + x_size;
      point.s[i] = size * program_.centre[i];
      point.y[i] = i < cones_.zero() ? point.y[i] : mu / size * program_.centre[i];
    }
    return mu;
  }

  void find_residuals(const Iterate& at) {
    program_.P.transposed_times(at.x, residuals_.x);
    program_.A.transposed_times(at.y, aim_.x);
    residuals_.x = residuals_.x + newton.added_curvature * at.x + q + aim_.x;
    program_.A.times(at.x, residuals_.s);
    residuals_.s = residuals_.s + at.s - b;
  }

  Magnitudes linearize() {
    const Magnitudes size = program_.magnitudes(point);
    cones_.scale(scaling());
    newton.on_ds.fill(1);
    newton.factor(frame_, size.y / size.x);
    find_residuals(point);
    cones_.rotate(frame_, residuals_.s, residuals_.s);
    cones_.rotate(frame_, point.s, framed_.s);
    cones_.rotate(frame_, point.y, framed_.y);
    return size;
  }

  // Sets d to lower the residuals by the share `fall`, with the third ones in `aim_` and
  // `of_kappa`. Leaves the whole changes of s and y in `trial_`.
  Direction direction(double gap, double fall, double of_kappa) {
    const Values& dual = residuals_.x;
    const Values& primal = residuals_.s;
    aim_.x = fall * dual;
    aim_.s = fall * primal;
    newton.solve(aim_, d_, refines());
    const double resistance = gap - sum(dual * per_tau_.x) + sum(primal * per_tau_.y);
    const double pull = sum(dual * d_.x) - sum(primal * d_.y + framed_.y * aim_.y);
    const double dtau = (pull + fall * gap - of_kappa) / resistance;
    const double dkappa = -of_kappa - path.kappa * dtau;
    d_.add(dtau, per_tau_);
    trial_.s = d_.s + dtau * framed_.s;
    trial_.y = d_.y + dtau * framed_.y;
    const double rate = larger(kToBoundary, larger(-dtau, -dkappa / path.kappa));
    return {dtau, dkappa, cones_.rate(scaling(), trial_.s, trial_.y, rate)};
  }

  // Splits y - rho s of the trial into its two parts, and returns the relative residual.
  double make_complementary(double rho, Magnitudes size) {
    Values& v = aim_.y;
    v = trial_.y - rho * trial_.s;
    cones_.split(v, {trial_.y, frame_, slope_});
    trial_.s = 1 / rho * (trial_.y - v);
    find_residuals(trial_);
    v = abs(trial_.s);
    cones_.pool(v);
    const auto beyond_rounding = abs(residuals_.s) - kNoise * v;
    const double primal = max_of(Team(), v.size, beyond_rounding.pack);
    const double error = larger(norm(residuals_.x) / size.y, primal / size.x);
    return is_finite(sum(residuals_.x) + sum(residuals_.s)) ? error : kInfinity;
  }

  const Program& program_;
  const Product cones_;
  Iterate trial_;
  Iterate residuals_;  // of Newton's three equations
  Iterate aim_;        // the part of those that a direction cancels
  Iterate framed_;     // s and y in the frame
  Iterate per_tau_;
  Iterate d_;
  Vector frame_;
  Vector kept_;
  Values slope_;
};

}  // namespace cones
}  // namespace JAXCON_TARGET
}  // namespace jaxcon
