// A Cholesky factor that gains rows at its end, and loses any.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "common/loops.h"
#include "descent/hessian.h"

namespace jaxcon {

class Cholesky {
 public:
  int size() const { return static_cast<int>(rows_.size()); }

  // A row of the matrix, up to its diagonal. If that leaves no positive pivot, the variable counts
  // as apart from the others, with this `fallback` on the diagonal.
  void append(Vector row, double fallback) {
    const int k = size();
    forward(row);
    const double pivot = row[k] - dot(row.data(), row.data(), k);
    if (!(pivot > 0)) {
      std::fill(row.begin(), row.end(), 0.0);
    }
    row[k] = std::sqrt(pivot > 0 ? pivot : fallback);
    rows_.push_back(std::move(row));
  }

  // Each later row is then one entry too long, which a rotation of two columns removes.
  void remove(int k) {
    rows_.erase(rows_.begin() + k);
    std::vector<std::pair<double, double>> rotations;
    for (int i = k; i < size(); ++i) {
      Vector& row = rows_[i];
      for (int j = k; j < i; ++j) {
        const auto [cosine, sine] = rotations[j - k];
        const double left = cosine * row[j] + sine * row[j + 1];
        row[j + 1] = cosine * row[j + 1] - sine * row[j];
        row[j] = left;
      }
      const double length = std::hypot(row[i], row[i + 1]);
      rotations.emplace_back(row[i] / length, row[i + 1] / length);
      row[i] = length;
      row.pop_back();
    }
  }

  void solve(Vector& v) const {
    forward(v);
    for (int i = size() - 1; i >= 0; --i) {
      v[i] /= rows_[i][i];
      add(-v[i], rows_[i].data(), nullptr, v.data(), i);
    }
  }

 private:
  void forward(Vector& v) const {
    for (int i = 0; i < size(); ++i) {
      v[i] = (v[i] - dot(rows_[i].data(), v.data(), i)) / rows_[i][i];
    }
  }

  std::vector<Vector> rows_;
};

}  // namespace jaxcon
