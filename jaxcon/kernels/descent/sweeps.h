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
#include <iterator>
#include <utility>
#include <vector>

#include "descent/model.h"

namespace jaxcon {

class Sweeps {
 public:
  explicit Sweeps(Model& model) : model_(model), worth_(model.size()) {
    for (int j = model.groups.empty() ? 0 : model.groups.back().end; j < model.size(); ++j) {
      (model.variables[j].a == 0 ? single_ : tied_).push_back(j);
    }
    gains_.resize(tied_.size());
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

  bool leaves_some_out() const { return active_.size() < single_.size(); }

  void restore() {
    active_ = single_;
    firm_ = kInfinity;
  }

 private:
  static constexpr double kFlat = 1e-200;  // the curvature that a linear variable counts as having
  static constexpr double kBarred[] = {0, -kInfinity};
  static constexpr double kWorkForRanking = 8;  // of the steps that follow one, against its own
  static constexpr int kMostRankings = 32;
  static constexpr int kMostStretches = 30;

  // All that are active. Then, for as much work again, those whose steps gain most for their cost.
  void sweep_coordinates() {
    const double start = model_.H.work;
    shuffle(active_);
    double largest = 0;
    std::size_t kept = 0;
    error_ += pass(active_, [&](int j, double gain, double size) {
      largest = std::max(largest, gain > 0 ? size : 0);
      worth_[j] = worth_[j] / 2 + (gain > 0 ? size / model_.H.cost_of_read(j) : 0);
      if (gain >= 0 || size <= firm_) {
        active_[kept++] = j;
      }
    });
    active_.resize(kept);
    firm_ = largest;
    const double spent = model_.H.work - start;
    const double usual = error_ / spent;
    Indices best;
    std::copy_if(active_.begin(), active_.end(), std::back_inserter(best),
                 [&](int j) { return worth_[j] > 2 * usual; });
    while (!best.empty() && model_.H.work < start + 2 * spent) {
      const double before = model_.H.work;
      const double error = pass(best, [](int, double, double) {});
      if (!(error > usual * (model_.H.work - before) / 2)) {
        break;
      }
    }
  }

  // A step for each variable of the list. Returns the error.
  template <typename Watch>
  double pass(const Indices& list, Watch watch) {
    constexpr std::size_t kAhead = 3;
    double error = 0;
    for (std::size_t i = 0; i < list.size(); ++i) {
      if (i + 2 * kAhead < list.size()) {
        model_.H.prefetch(list[i + kAhead], list[i + 2 * kAhead]);
        __builtin_prefetch(&model_.variables[list[i + kAhead]]);
      }
      const int j = list[i];
      const Variable& v = model_.variables[j];
      const double slope = model_.slope(j);
      const double gain = std::max(v.gain_up(slope), v.gain_down(slope));
      const double size = gain * gain / v.metric;
      watch(j, gain, size);
      if (!(gain <= 0)) {
        error += size;
        coordinate_step(j, slope);
      }
    }
    return error;
  }

  void coordinate_step(int j, double slope) {
    const Variable& v = model_.variables[j];
    const double curvature = v.curvature == 0 ? kFlat : v.metric;
    const double if_positive = v.value - (slope + v.l1) / curvature;
    const double if_negative = v.value - (slope - v.l1) / curvature;
    const double shrunk = if_positive > 0 ? if_positive : std::min(if_negative, 0.0);
    const double value = v.within_bounds(shrunk);
    const double d = value - v.value;
    model_.fall -=
        d * (slope + v.curvature * d / 2) + v.l1 * (std::fabs(value) - std::fabs(v.value));
    model_.move(j, value);
  }

  void shuffle(Indices& list) {
    for (std::size_t i = list.size(); i > 1; --i) {
      random_ = random_ * 6364136223846793005U + 1442695040888963407U;  // D. Knuth's generator
      std::swap(list[i - 1], list[(random_ >> 32) * i >> 32]);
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

  // A ranking of the pairs is soon out of date, so a sweep makes several.
  void sweep_pairs() {
    double first = 0;
    std::size_t steps = 0;
    for (int ranking = 0; ranking < kMostRankings && 8 * steps < tied_.size(); ++ranking) {
      const double start = model_.H.work;
      const auto [largest, error] = rank_pairs();
      if (ranking == 0) {
        first = largest;
        error_ += error;
      }
      if (!(largest > first / 4)) {
        return;
      }
      const double end = model_.H.work + kWorkForRanking * (model_.H.work - start);
      for (std::size_t i = 0; i < std::max(risers_.size(), sinkers_.size()); ++i) {
        const int riser = risers_[i % risers_.size()].second;
        steps += pair_step(riser, sinkers_[i % sinkers_.size()].second, largest / 2);
        if (model_.H.work > end) {
          break;
        }
      }
    }
  }

  // Lists the variables that would gain by adding to a'z and by taking from it, against the
  // multiplier midway between the best of each. Returns that pair's violation, and the error.
  std::pair<double, double> rank_pairs() {
    double most = -kInfinity;
    double least = kInfinity;
    for (std::size_t i = 0; i < tied_.size(); ++i) {
      const Variable& v = model_.variables[tied_[i]];
      const double gain = -model_.slope(tied_[i]) / v.a;
      const bool at_top = v.value == (v.a > 0 ? v.upper : v.lower);
      const bool at_bottom = v.value == (v.a > 0 ? v.lower : v.upper);
      gains_[i] = {gain + kBarred[at_top], gain - kBarred[at_bottom]};
      most = std::max(most, gains_[i].first);
      least = std::min(least, gains_[i].second);
    }
    const double multiplier = (most + least) / 2;
    double error = 0;
    risers_.clear();
    sinkers_.clear();
    for (std::size_t i = 0; i < tied_.size() && most > least; ++i) {
      const double rise = gains_[i].first - multiplier;
      if (const double gain = std::max(rise, multiplier - gains_[i].second); gain > 0) {
        const Variable& v = model_.variables[tied_[i]];
        error += gain * v.a * gain * v.a / v.metric;
        (rise > 0 ? risers_ : sinkers_).emplace_back(gain, tied_[i]);
      }
    }
    std::sort(risers_.begin(), risers_.end(), std::greater<>());
    std::sort(sinkers_.begin(), sinkers_.end(), std::greater<>());
    return {risers_.empty() || sinkers_.empty() ? 0 : most - least, error};
  }

  // Variable i adds t to a'z, and j takes it away.
  bool pair_step(int i, int j, double least_gain) {
    Variable& u = model_.variables[i];
    Variable& v = model_.variables[j];
    const double u_end = u.a > 0 ? u.upper : u.lower;
    const double v_end = v.a > 0 ? v.lower : v.upper;
    const double u_room = (u_end - u.value) * u.a;
    const double v_room = (v.value - v_end) * v.a;
    if (i == j || u_room <= 0 || v_room <= 0) {
      return false;
    }
    const double gain = model_.slope(j) / v.a - model_.slope(i) / u.a;
    if (!(gain > least_gain)) {
      return false;
    }
    const double own = u.curvature / (u.a * u.a) + v.curvature / (v.a * v.a);
    const double curvature = own - 2 * model_.H.entry(i, j) / (u.a * v.a);
    const double least = std::max(4 * kEpsilon * std::fabs(own), kFlat);
    const double t = std::min({gain / std::max(curvature, least), u_room, v_room});
    model_.fall += t * (gain - t * curvature / 2);
    const double u_new = t == u_room ? u_end : u.within_bounds(u.value + t / u.a);
    const double v_new = t == v_room ? v_end : v.within_bounds(v.value - t / v.a);
    model_.H.add_pair(i, u_new - u.value, j, v_new - v.value, model_.image);
    u.value = u_new;
    v.value = v_new;
    return true;
  }

  struct Old {
    double value;
    double slope;
  };

  Model& model_;
  Indices single_;  // those in no group and no tie
  Indices tied_;
  Indices active_;
  Vector worth_;             // each variable's recent errors, for a unit of work
  double firm_ = kInfinity;  // how far inside its bound a variable must be to be left out
  double error_ = 0;
  std::uint64_t random_ = 0;
  std::vector<Old> old_;
  std::vector<std::pair<double, double>> gains_;  // for a unit of a'z, if it can rise and can sink
  std::vector<std::pair<double, int>> risers_;
  std::vector<std::pair<double, int>> sinkers_;
};

}  // namespace jaxcon
