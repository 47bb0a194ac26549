// The model that a round minimizes over its working set, from the point x with gradient g:
//
//     g'(z - x) + (z - x)'H(z - x) / 2 + sum(l1 |z| + l2 z^2 / 2) + sum(weight |z in a group|)
//
// subject to lower <= z <= upper and a'z = a'x. A variable is *tied* if its a is not zero. A tied
// variable has no penalty, and one in a group has no bounds.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>
#include <vector>

#include "descent/hessian.h"

namespace jaxcon {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

struct Variable {
  double value;
  double gradient;
  double lower;
  double upper;
  double l1;
  double l2;
  double a;
  double curvature = 0;  // H's diagonal entry, plus l2
  double metric = 0;     // its size, but never zero

  // The rates at which the model falls as the variable rises, and as it sinks.
  double gain_up(double slope) const {
    return value < upper ? -(slope + (value >= 0 ? l1 : -l1)) : -kInfinity;
  }
  double gain_down(double slope) const {
    return value > lower ? slope + (value > 0 ? l1 : -l1) : -kInfinity;
  }

  double within_bounds(double target) const { return std::min(std::max(target, lower), upper); }
  bool is_free() const { return lower < value && value < upper && (value != 0 || l1 == 0); }
};

// Its variables are consecutive.
struct Group {
  int first;
  int end;
  double weight;
  double stretch = 1;  // how far H's block has been seen to exceed its diagonal
};

class Model {
 public:
  Model(std::vector<Variable> variables, std::vector<Group> groups, Hessian& hessian)
      : variables(std::move(variables)),
        groups(std::move(groups)),
        H(hessian),
        image(hessian.image_size()) {
    measure_curvatures();
  }

  int size() const { return static_cast<int>(variables.size()); }

  // That of the smooth part.
  double slope(int j) {
    return variables[j].gradient + H.read(j, image) + variables[j].l2 * variables[j].value;
  }

  void move(int j, double value) {
    if (value != variables[j].value) {
      H.add(j, value - variables[j].value, image);
      variables[j].value = value;
    }
  }

  double norm(const Group& group) const {
    double squares = 0;
    for (int j = group.first; j < group.end; ++j) {
      squares += variables[j].value * variables[j].value;
    }
    return std::sqrt(squares);
  }

  // The squared sine of the usual angle between two columns. A common level makes it tiny. Copies
  // of one column do not count.
  double spread() {
    constexpr int kPairs = 15;
    const int half = size() / 2;
    Vector sines = {1};
    for (int i = 0; i < half; i += 1 + half / kPairs) {
      const double entry = H.entry(i, i + half);
      const double sine = 1 - entry / variables[i].metric * entry / variables[i + half].metric;
      sines.push_back(sine > 16 * kEpsilon ? sine : 1);
    }
    std::sort(sines.begin(), sines.end());
    return sines[(sines.size() - 1) / 2];
  }

  std::vector<Variable> variables;
  std::vector<Group> groups;  // whose variables come first
  Hessian& H;
  Vector image;                   // of z - x
  double fall = 0;                // so far
  double tie_weight = kInfinity;  // the least curvature for a unit of a'z

 private:
  // A variable with no curvature borrows the least of the others'.
  void measure_curvatures() {
    double least = kInfinity;
    for (int j = 0; j < size(); ++j) {
      Variable& v = variables[j];
      v.curvature = H.diagonal(j) + v.l2;
      v.metric = std::fabs(v.curvature);
      if (v.metric > 0) {
        least = std::min(least, v.metric);
        tie_weight = std::min(tie_weight, v.metric / (v.a * v.a));
      }
    }
    least = least < kInfinity ? least : 1;
    tie_weight = tie_weight < kInfinity ? tie_weight : least;
    for (Variable& v : variables) {
      if (v.metric == 0) {
        v.metric = v.a == 0 ? least : tie_weight * v.a * v.a;
      }
    }
  }
};

}  // namespace jaxcon
