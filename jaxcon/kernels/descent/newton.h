// Newton's method on a face, for what sweeps are slow at: columns that are nearly parallel.
//
// Conjugate gradients give the direction. A step that crosses bounds is projected, or else stops at
// the first, and the next step is on the smaller face (J. More and G. Toraldo, 1991).
#pragma once

#include <algorithm>
#include <cmath>
#include <functional>
#include <utility>

#include "descent/face.h"

namespace jaxcon {

class Newton {
 public:
  // It may spend this much work, and take so many products.
  Newton(Model& model, double allowance, int most)
      : model_(model), face_(model), last_work_(model.H.work + allowance), most_(most) {
    if (face_.cost_of_factor() <= allowance) {
      last_work_ += kFactorsWorth * face_.cost_of_factor();
      face_.factor();
    }
  }

  // Returns whether the face stayed as it was.
  bool run() {
    for (bool stayed = true;; stayed = false) {
      slopes_ = face_.slopes();
      const bool narrowed = face_.size() > 0 && search(direction()) && face_.narrow();
      if (!narrowed || is_spent()) {
        return stayed && !narrowed;
      }
    }
  }

  int products() const { return face_.products; }

 private:
  static constexpr double kFactorsWorth = 8;  // of further work, once there is a factor
  static constexpr double kReduction = 1e-6;  // of the squared residual
  static constexpr double kFlat = 1e-15;      // a curvature, against the diagonal's
  static constexpr int kMostProjections = 4;
  static constexpr int kMostHalvings = 10;

  bool is_spent() const { return model_.H.work > last_work_ || face_.products >= most_; }

  Vector direction() {
    const int k = face_.size();
    Vector r(k);
    std::transform(slopes_.begin(), slopes_.end(), r.begin(), std::negate<>());
    for (const Face::Ball& ball : face_.balls()) {
      for (int i = ball.first; i < ball.end; ++i) {
        r[i] -= ball.weight * face_[i].value / ball.norm;
      }
    }
    Vector d(k);
    Vector p = face_.precondition(r);
    double rz = dot(r, p);
    for (const double enough = kReduction * rz; rz > enough && rz > 0;) {
      const Vector Hp = face_.product(p);
      const double flat = kFlat * energy(p);
      const double curvature = std::max(dot(p, Hp), flat);
      add(rz / curvature, p.data(), nullptr, d.data(), k);
      // With a factor, the first step is all but exact.
      if (!(curvature > flat) || is_spent() || (face_.is_factored() && longest_step(d) < 1)) {
        break;
      }
      add(-rz / curvature, Hp.data(), nullptr, r.data(), k);
      Vector z = face_.precondition(r);
      const double next = dot(r, z);
      add(next / rz, p.data(), nullptr, z.data(), k);
      p = std::move(z);
      rz = next;
    }
    face_.keep_tie(d);
    return d;
  }

  // Returns whether it moved. A projection would break a tie.
  bool search(const Vector& d) {
    const double longest = std::min(longest_step(d), 1.0);
    double t = 1;
    for (int i = 0; i < kMostProjections && t > longest && projects_ && !face_.is_tied(); ++i) {
      if (moves(d, t, longest * -dot(slopes_, d) * face_.balls().empty() / 2)) {
        return true;
      }
      projects_ = !face_.is_factored();
      t /= 3;
    }
    t = longest;
    for (int i = 0; i <= (face_.balls().empty() ? 0 : kMostHalvings); ++i, t /= 2) {
      if (moves(d, t, -rounding())) {
        return true;
      }
    }
    return false;
  }

  // Takes the projected step, if the model falls by more than `least`.
  bool moves(const Vector& d, double t, double least) {
    const int k = face_.size();
    Vector values(k);
    for (int i = 0; i < k; ++i) {
      const double end = end_of(i, d[i]);
      values[i] = t >= step_to(end, i, d[i]) ? end : face_[i].value + t * d[i];
    }
    double change = 0;
    for (const Face::Ball& ball : face_.balls()) {
      if (t >= step_to_zero(ball, d)) {
        std::fill(&values[ball.first], &values[ball.end - 1] + 1, 0.0);
      }
      double squares = 0;
      double growth = 0;  // of the squares, without their cancellation
      for (int i = ball.first; i < ball.end; ++i) {
        squares += values[i] * values[i];
        growth += (values[i] - face_[i].value) * (values[i] + face_[i].value);
      }
      change += ball.weight * growth / (std::sqrt(squares) + ball.norm);
    }
    Vector step(k);
    for (int i = 0; i < k; ++i) {
      step[i] = values[i] - face_[i].value;
    }
    change += dot(slopes_, step) + dot(step, face_.smooth_product(step)) / 2;
    if (!(-change > least)) {
      return false;
    }
    face_.move_to(values);
    model_.fall -= change;
    return true;
  }

  // The bound or the kink that a variable meets first in this direction.
  double end_of(int i, double direction) const {
    const Variable& v = face_[i];
    if (direction > 0) {
      return v.l1 > 0 && v.value < 0 ? std::min(v.upper, 0.0) : v.upper;
    }
    return v.l1 > 0 && v.value > 0 ? std::max(v.lower, 0.0) : v.lower;
  }

  double step_to(double end, int i, double direction) const {
    return direction == 0 ? kInfinity : (end - face_[i].value) / direction;
  }

  double step_to_zero(const Face::Ball& ball, const Vector& d) const {
    const double growth = face_.radial(ball, d);
    return growth < 0 ? -ball.norm / growth : kInfinity;
  }

  double longest_step(const Vector& d) const {
    double t = kInfinity;
    for (int i = 0; i < face_.size(); ++i) {
      t = std::min(t, step_to(end_of(i, d[i]), i, d[i]));
    }
    for (const Face::Ball& ball : face_.balls()) {
      t = std::min(t, step_to_zero(ball, d));
    }
    return t;
  }

  double energy(const Vector& d) const {
    double sum = 0;
    for (int i = 0; i < face_.size(); ++i) {
      sum += face_[i].metric * d[i] * d[i];
    }
    return sum;
  }

  // The rise that rounding the variables can cause.
  double rounding() const {
    double size = 0;
    double terms = 0;
    for (int i = 0; i < face_.size(); ++i) {
      size += std::sqrt(face_[i].metric) * std::fabs(face_[i].value);
      terms += std::fabs(slopes_[i] * face_[i].value);
    }
    return kEpsilon * (terms + kEpsilon * size * size);
  }

  Model& model_;
  Face face_;
  double last_work_;
  int most_;
  Vector slopes_;
  bool projects_ = true;
};

}  // namespace jaxcon
