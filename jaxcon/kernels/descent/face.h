// The face that the model's point lies on: the variables that are free, on which it is smooth.
//
// Its matrix is H, with l2 and the curvature of the groups' norms. It is preconditioned by its
// diagonal, or after `factor` by its Cholesky factor. Vectors have an entry for each free variable.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <utility>
#include <vector>

#include "descent/cholesky.h"
#include "descent/model.h"

namespace jaxcon {

inline double dot(const Vector& u, const Vector& v) { return dot(u.data(), v.data(), u.size()); }

class Face {
 public:
  // A group that is not zero, with the places of its variables in the face.
  struct Ball : Group {
    double norm;
  };

  explicit Face(Model& model) : model_(model), image_(model.image.size()) {
    find_free();
    find_tie();
  }

  int size() const { return static_cast<int>(free_.size()); }
  int index(int i) const { return free_[i]; }
  const Variable& operator[](int i) const { return model_.variables[free_[i]]; }
  const std::vector<Ball>& balls() const { return balls_; }
  bool is_tied() const { return pivot_ >= 0; }
  bool is_factored() const { return factor_.size() > 0; }

  double cost_of_factor() const {
    double reads = 0;
    for (const int j : free_) {
      reads += model_.H.cost_of_read(j);
    }
    const double k = size();
    return k > kMostFactored ? kInfinity : k * (reads / 2 + kDenseCost * k * k / 6);
  }

  // A multiple of aa' changes nothing along the tie, and makes the matrix definite across it.
  void factor() {
    model_.H.work += kDenseCost * std::pow(size(), 3) / 6;
    auto ball = balls_.begin();
    for (int i = 0; i < size(); ++i) {
      const Variable& v = (*this)[i];
      Vector row(i + 1);
      model_.H.row(free_[i], free_.data(), i + 1, row.data());
      row[i] += v.l2 + kShift * v.metric;
      for (int j = 0; j <= i && v.a != 0; ++j) {
        row[j] += model_.tie_weight * v.a * (*this)[j].a;
      }
      ball += ball != balls_.end() && i == ball->end;
      for (int j = ball == balls_.end() ? i + 1 : ball->first; j <= i; ++j) {
        const double radial = v.value * (*this)[j].value / (ball->norm * ball->norm);
        row[j] += ball->weight / ball->norm * ((i == j) - radial);
      }
      factor_.append(std::move(row), v.metric);
    }
    find_tie();
  }

  // After a step: without the variables that it has brought to a bound. Returns whether any were.
  bool narrow() {
    const Indices before = std::move(free_);
    find_free();
    for (int i = static_cast<int>(before.size()) - 1; i >= 0 && is_factored(); --i) {
      if (!std::binary_search(free_.begin(), free_.end(), before[i])) {
        factor_.remove(i);
        model_.H.work += std::pow(size() - i, 2);
      }
    }
    find_tie();
    return free_.size() < before.size();
  }

  // The model's slopes without the groups' norms, and less the tie's multiplier.
  Vector slopes() {
    Vector slopes(size());
    for (int i = 0; i < size(); ++i) {
      slopes[i] = model_.slope(free_[i]) + std::copysign((*this)[i].l1, (*this)[i].value);
    }
    subtract_multiplier(slopes);
    return slopes;
  }

  // (H + l2) d.
  Vector smooth_product(const Vector& d) {
    std::fill(image_.begin(), image_.end(), 0.0);
    model_.H.work += kDenseCost * image_.size();
    for (int i = 0; i < size(); ++i) {
      if (d[i] != 0) {
        model_.H.add(free_[i], d[i], image_);
      }
    }
    Vector product(size());
    for (int i = 0; i < size(); ++i) {
      product[i] = model_.H.read(free_[i], image_) + (*this)[i].l2 * d[i];
    }
    ++products;
    return product;
  }

  Vector product(const Vector& d) {
    Vector product = smooth_product(d);
    for (const Ball& ball : balls_) {
      const double share = radial(ball, d) / ball.norm;
      for (int i = ball.first; i < ball.end; ++i) {
        product[i] += ball.weight / ball.norm * (d[i] - share * (*this)[i].value);
      }
    }
    return product;
  }

  // How fast d lengthens a group.
  double radial(const Ball& ball, const Vector& d) const {
    double sum = 0;
    for (int i = ball.first; i < ball.end; ++i) {
      sum += (*this)[i].value * d[i];
    }
    return sum / ball.norm;
  }

  // Goes to these values, whose difference from the present ones was in the last product.
  void move_to(const Vector& values) {
    add(1, image_.data(), nullptr, model_.image.data(), image_.size());
    for (int i = 0; i < size(); ++i) {
      model_.variables[free_[i]].value = values[i];
    }
  }

  // A direction along the tie. r loses the part across it (N. Gould and others, 2001).
  Vector precondition(Vector& r) {
    subtract_multiplier(r);
    Vector z = solved(r);
    keep_tie(z);
    return z;
  }

  // Takes the rounding out of a'd.
  void keep_tie(Vector& d) const {
    if (is_tied()) {
      d[pivot_] -= dot(a_, d) / a_[pivot_];
    }
  }

  int products = 0;

 private:
  static constexpr int kMostFactored = 4096;
  static constexpr double kShift = 1e-13;  // of the diagonal, which rounding could make negative

  void find_free() {
    free_.clear();
    balls_.clear();
    for (const Group& group : model_.groups) {
      if (const double norm = model_.norm(group); norm > 0) {
        balls_.push_back({{size(), size() + group.end - group.first, group.weight}, norm});
        for (int j = group.first; j < group.end; ++j) {
          free_.push_back(j);
        }
      }
    }
    for (int j = model_.groups.empty() ? 0 : model_.groups.back().end; j < model_.size(); ++j) {
      if (model_.variables[j].is_free()) {
        free_.push_back(j);
      }
    }
  }

  // The pivot is the tied variable that is cheapest to move.
  void find_tie() {
    a_.resize(size());
    pivot_ = -1;
    double least = kInfinity;
    for (int i = 0; i < size(); ++i) {
      a_[i] = (*this)[i].a;
      if (const double cost = (*this)[i].metric / (a_[i] * a_[i]); cost < least) {
        least = cost;
        pivot_ = i;
      }
    }
    normal_ = is_tied() ? solved(a_) : Vector();
  }

  void subtract_multiplier(Vector& r) const {
    if (is_tied()) {
      add(-dot(normal_, r) / dot(normal_, a_), a_.data(), nullptr, r.data(), size());
    }
  }

  Vector solved(Vector r) {
    if (is_factored()) {
      factor_.solve(r);
      model_.H.work += kDenseCost * size() * size();
      return r;
    }
    auto ball = balls_.begin();
    for (int i = 0; i < size(); ++i) {
      ball += ball != balls_.end() && i == ball->end;
      r[i] /= (*this)[i].metric + (ball == balls_.end() ? 0 : ball->weight / ball->norm);
    }
    return r;
  }

  Model& model_;
  Indices free_;  // ascending
  std::vector<Ball> balls_;
  Cholesky factor_;
  Vector image_;  // of the last product
  Vector a_;
  Vector normal_;  // a, preconditioned
  int pivot_ = -1;
};

}  // namespace jaxcon
