// Sweeps over the model: a coordinate step for each variable, a proximal step for each group, and
// pairwise steps among the tied variables.
//
// The order is random, and a variable that is firmly at a bound is left out until `restore`, as in
// LIBLINEAR (C.-J. Hsieh and others, 2008). Pairs are those that violate the optimality conditions
// most (S. Keerthi and others, 2001). On a simplex, that is the pairwise Frank-Wolfe step.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <utility>
#include <vector>

#include "descent/model.h"

namespace jaxcon {

class Sweeps {
 public:
  explicit Sweeps(Model& model) : model_(model) {
    for (int j = model.groups.empty() ? 0 : model.groups.back().end; j < model.size(); ++j) {
      (model.variables[j].a == 0 ? single_ : tied_).push_back(j);
    }
    restore();
  }

  // Returns the error that it met: the sum of the squared violations, each over its curvature.
  double sweep() {
    error_ = 0;
    sweep_coordinates();
    for (Group& group : model_.groups) {
      group_step(group);
    }
    sweep_pairs();
    return error_;
  }

  bool leaves_some_out() const { return active_ < single_.size(); }

  void restore() {
    active_ = single_.size();
    firm_ = kInfinity;
  }

 private:
  static constexpr double kFlat = 1e-200;  // the curvature that a linear variable counts as having
  static constexpr double kWorthPairing = 0.3;  // a violation, against the largest
  static constexpr int kMostStretches = 30;

  void sweep_coordinates() {
    shuffle();
    double largest = 0;
    for (std::size_t i = 0; i < active_;) {
      const int j = single_[i];
      const Variable& v = model_.variables[j];
      const double slope = model_.slope(j);
      const double gain = std::max(v.gain_up(slope), v.gain_down(slope));
      const double size = gain * gain / v.metric;
      if (gain < 0 && size > firm_) {
        std::swap(single_[i], single_[--active_]);
        continue;
      }
      if (!(gain <= 0)) {
        error_ += size;
        largest = std::max(largest, size);
        coordinate_step(j, slope);
      }
      ++i;
    }
    firm_ = largest;
  }

  void coordinate_step(int j, double slope) {
    const Variable& v = model_.variables[j];
    const double curvature = v.curvature == 0 ? kFlat : v.metric;
    const double if_positive = v.value - (slope + v.l1) / curvature;
    const double if_negative = v.value - (slope - v.l1) / curvature;
    const double shrunk = if_positive > 0 ? if_positive : std::min(if_negative, 0.0);
    const double value = std::min(std::max(shrunk, v.lower), v.upper);
    const double d = value - v.value;
    model_.fall -= d * (slope + v.curvature * d / 2) + v.l1 * (std::fabs(value) - std::fabs(v.value));
    model_.move(j, value);
  }

  void shuffle() {
    for (std::size_t i = active_; i > 1; --i) {
      random_ = random_ * 6364136223846793005U + 1442695040888963407U;  // D. Knuth's generator
      std::swap(single_[i - 1], single_[(random_ >> 32) * i >> 32]);
    }
  }

  // The proximal point in a diagonal metric, which is stretched until it suits H's block.
  void group_step(Group& group) {
    const double norm = model_.norm(group);
    old_.clear();
    double pull = 0;
    for (int j = group.first; j < group.end; ++j) {
      old_.push_back({model_.variables[j].value, model_.slope(j)});
      pull = std::hypot(pull, old_.back().slope);
    }
    if (norm == 0 && pull <= group.weight) {
      return;
    }
    for (int j = group.first; j < group.end; ++j) {
      const auto [value, slope] = old_[j - group.first];
      const double violation = slope + group.weight * (norm > 0 ? value / norm : -slope / pull);
      error_ += violation * violation / model_.variables[j].metric;
    }
    for (int attempt = 0; attempt < kMostStretches; ++attempt) {
      move_to_proximal_point(group);
      double linear = group.weight * (model_.norm(group) - norm);
      double curvature = 0;
      double assumed = 0;
      for (int j = group.first; j < group.end; ++j) {
        const auto [value, slope] = old_[j - group.first];
        const double d = model_.variables[j].value - value;
        linear += slope * d;
        curvature += d * (model_.slope(j) - slope);
        assumed += d * d * model_.variables[j].metric;
      }
      const double most = group.end - group.first;  // which bounds a semidefinite block
      if (!(curvature > 1.5 * group.stretch * assumed) || group.stretch >= most) {
        model_.fall -= linear + curvature / 2;
        return;
      }
      group.stretch = std::min(curvature / assumed, most);
    }
  }

  // With w = metric z - slope, that point is w r / (metric r + weight), where r is its norm.
  void move_to_proximal_point(const Group& group) {
    const auto metric = [&](int j) { return group.stretch * model_.variables[j].metric; };
    const auto w = [&](int j) {
      return metric(j) * old_[j - group.first].value - old_[j - group.first].slope;
    };
    double r = 0;
    // Newton's method on 1 / length = 1 rises to r from below (J. More and D. Sorensen, 1983).
    for (double step = kInfinity; step > 4 * kEpsilon * r; r += std::max(step, 0.0)) {
      double squares = 0;
      double change = 0;
      for (int j = group.first; j < group.end; ++j) {
        const double denominator = metric(j) * r + group.weight;
        const double share = w(j) / denominator;
        squares += share * share;
        change += share * share * metric(j) / denominator;
      }
      step = squares > 1 ? (std::sqrt(squares) - 1) * squares / change : 0;
    }
    for (int j = group.first; j < group.end; ++j) {
      model_.move(j, r == 0 ? 0 : w(j) * r / (metric(j) * r + group.weight));
    }
  }

  void sweep_pairs() {
    risers_.clear();
    sinkers_.clear();
    double best_rise = -kInfinity;
    double best_sink = -kInfinity;
    for (const int j : tied_) {
      const Variable& v = model_.variables[j];
      const double slope = model_.slope(j);
      const double up = v.gain_up(slope) / std::fabs(v.a);
      const double down = v.gain_down(slope) / std::fabs(v.a);
      risers_.emplace_back(v.a > 0 ? up : down, j);
      sinkers_.emplace_back(v.a > 0 ? down : up, j);
      best_rise = std::max(best_rise, risers_.back().first);
      best_sink = std::max(best_sink, sinkers_.back().first);
    }
    const double largest = best_rise + best_sink;
    if (!(largest > 0)) {
      return;
    }
    keep_violators(risers_, best_rise, largest);
    keep_violators(sinkers_, best_sink, largest);
    if (risers_.empty() || sinkers_.empty()) {
      return;
    }
    for (std::size_t i = 0; i < std::max(risers_.size(), sinkers_.size()); ++i) {
      pair_step(risers_[i % risers_.size()].second, sinkers_[i % sinkers_.size()].second);
    }
  }

  // Those that are worth pairing with the best of the other side, and the best first.
  void keep_violators(std::vector<std::pair<double, int>>& gains, double best, double largest) {
    std::size_t kept = 0;
    for (const auto& [gain, j] : gains) {
      const double with_best = gain - best + largest;
      const double violation = std::max(with_best - largest / 2, 0.0) * model_.variables[j].a;
      error_ += violation * violation / model_.variables[j].metric;
      if (with_best > kWorthPairing * largest) {
        gains[kept++] = {gain, j};
      }
    }
    gains.resize(kept);
    std::sort(gains.begin(), gains.end(), std::greater<>());
  }

  // Variable i adds t to a'z, and j takes it away.
  void pair_step(int i, int j) {
    const Variable& u = model_.variables[i];
    const Variable& v = model_.variables[j];
    const double u_end = u.a > 0 ? u.upper : u.lower;
    const double v_end = v.a > 0 ? v.lower : v.upper;
    const double u_room = (u_end - u.value) * u.a;
    const double v_room = (v.value - v_end) * v.a;
    if (i == j || u_room <= 0 || v_room <= 0) {
      return;
    }
    const double gain = model_.slope(j) / v.a - model_.slope(i) / u.a;
    if (!(gain > 0)) {
      return;
    }
    const double own = u.curvature / (u.a * u.a) + v.curvature / (v.a * v.a);
    const double curvature = own - 2 * model_.H.entry(i, j) / (u.a * v.a);
    const double least = std::max(4 * kEpsilon * std::fabs(own), kFlat);
    const double t = std::min({gain / std::max(curvature, least), u_room, v_room});
    model_.fall += t * (gain - t * curvature / 2);
    model_.move(i, t == u_room ? u_end : std::min(std::max(u.value + t / u.a, u.lower), u.upper));
    model_.move(j, t == v_room ? v_end : std::min(std::max(v.value - t / v.a, v.lower), v.upper));
  }

  struct Old {
    double value;
    double slope;
  };

  Model& model_;
  Indices single_;  // those in no group and no tie, of which the first are `active_`
  Indices tied_;
  std::size_t active_ = 0;
  double firm_ = kInfinity;  // how far inside its bound a variable must be to be left out
  double error_ = 0;
  std::uint64_t random_ = 0;
  std::vector<Old> old_;
  std::vector<std::pair<double, int>> risers_;
  std::vector<std::pair<double, int>> sinkers_;
};

}  // namespace jaxcon
