// One round of one problem: choose the working set, load its model, and minimize that.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <numeric>
#include <utility>
#include <vector>

#include "common/compressed.h"
#include "descent/minimize.h"

namespace jaxcon {

enum class Storage : std::uint8_t { kDense, kSparse, kGram };

// x has a row for each feature and a column for each output. An intercept's row is the first.
template <typename Value>
struct Round {
  Storage storage;
  Compressed<Value> matrix;  // with a row for each feature. If dense, its values are by sample
  bool has_intercept;
  Curvature h;
  int size;
  const double* x;
  const double* g;
  const double* lower;
  const double* upper;
  const double* l1;  // or for an entry in a group, that group's weight
  const double* l2;
  const double* a;             // or null
  const std::int32_t* groups;  // or null. An entry in no group has -1
  const double* priority;      // infinite for the free entries, and the same throughout a group
  double slack;                // what a'x may still gain, or NaN if it must stay
  double newcomers;            // about how many further entries the working set takes
  Goal goal;
};

template <typename Value>
class WorkingSet {
 public:
  explicit WorkingSet(const Round<Value>& round) : round_(round) { choose(); }

  // Writes the new point, and the curvature of each entry in the working set.
  Outcome solve(double* z, double* curvatures) {
    std::vector<Variable> variables;
    std::vector<Group> groups;
    for (const int j : entries_) {
      const bool is_grouped = group_of(j) >= 0 && round_.l1[j] > 0;
      const int place = static_cast<int>(variables.size());
      if (is_grouped && (place == 0 || group_of(entries_[place - 1]) != group_of(j))) {
        groups.push_back({place, place, round_.l1[j]});
      }
      if (is_grouped) {
        ++groups.back().end;
      }
      variables.push_back({round_.x[j], round_.g[j], round_.lower[j], round_.upper[j],
                           is_grouped ? 0 : round_.l1[j], round_.l2[j],
                           round_.a == nullptr ? 0 : round_.a[j]});
    }
    if (!std::isnan(round_.slack)) {
      variables.push_back({round_.slack, 0, 0, kInfinity, 0, 0, 1});
    }
    const std::unique_ptr<Hessian> H = round_.storage == Storage::kGram ? gram() : columns();
    Model model(std::move(variables), std::move(groups), *H);
    const Outcome outcome = minimize(model, round_.goal);
    for (std::size_t i = 0; i < entries_.size(); ++i) {
      z[entries_[i]] = model.variables[i].value;
      curvatures[entries_[i]] = model.variables[i].metric;
    }
    return outcome;
  }

 private:
  static constexpr int kSampled = 48;  // newcomers, among the entries that set the threshold
  static constexpr int kRowsAtATime = 16;

  // A group with no weight is none.
  int group_of(int j) const {
    return round_.groups == nullptr || !(round_.l1[j] > 0) ? -1 : std::max(round_.groups[j], -1);
  }

  void choose() {
    const double least = threshold();
    for (int j = 0; j < round_.size; ++j) {
      if (round_.priority[j] >= least && round_.priority[j] > -kInfinity) {
        entries_.push_back(j);
      }
    }
    // To copy most of P would cost more than to work on all of it.
    if (round_.storage == Storage::kGram && 4 * entries_.size() > std::size_t(round_.size)) {
      entries_.resize(round_.size);
      std::iota(entries_.begin(), entries_.end(), 0);
    }
    if (round_.groups != nullptr) {
      std::sort(entries_.begin(), entries_.end(), [this](int i, int j) {
        return std::pair(-group_of(i), i) < std::pair(-group_of(j), j);
      });
    }
  }

  // The priority that about so many newcomers reach, from a sample.
  double threshold() const {
    const double wanted = std::fmin(std::fmax(round_.newcomers, 1), round_.size);
    const int stride = static_cast<int>(wanted / kSampled) | 1;
    Vector sample;
    for (std::int64_t j = 0; j < round_.size; j += stride) {
      if (round_.priority[j] < kInfinity) {
        sample.push_back(round_.priority[j]);
      }
    }
    const auto rank = static_cast<std::size_t>(wanted / stride);
    if (rank >= sample.size()) {
      return -kInfinity;
    }
    std::nth_element(sample.begin(), sample.begin() + rank, sample.end(), std::greater<>());
    return sample[rank];
  }

  std::unique_ptr<Hessian> gram() {
    const std::int64_t n = round_.size;
    const std::int64_t k = entries_.size();
    if (k == n && std::is_sorted(entries_.begin(), entries_.end())) {
      return std::make_unique<Gram<Value>>(round_.matrix.values, n);
    }
    copied_.reserve(k * k);
    for (const int i : entries_) {
      for (const int j : entries_) {
        copied_.push_back(round_.matrix.values[i * n + j]);
      }
    }
    return std::make_unique<Gram<Value>>(copied_.data(), k);
  }

  std::unique_ptr<Hessian> columns() {
    const int m = static_cast<int>(round_.h.samples);
    const Indices places = round_.storage == Storage::kDense ? copy_dense_columns() : Indices();
    ones_.assign(round_.has_intercept ? m : 0, 1);
    std::vector<Column<Value>> columns;
    for (const int j : entries_) {
      const int feature = feature_of(j);
      const int output = j % round_.h.outputs;
      if (feature < 0) {
        columns.push_back({ones_.data(), nullptr, m, output});
      } else if (round_.storage == Storage::kDense) {
        columns.push_back({copied_.data() + std::size_t(places[feature]) * m, nullptr, m, output});
      } else {
        columns.push_back(sparse_column(feature, output));
      }
    }
    columns.push_back({nullptr, nullptr, 0, 0});  // the slack's
    return std::make_unique<WeightedColumns<Value>>(std::move(columns), round_.h);
  }

  int feature_of(int j) const { return j / round_.h.outputs - round_.has_intercept; }

  // It counts as empty if an index is out of range.
  Column<Value> sparse_column(int feature, int output) const {
    const Compressed<Value>& M = round_.matrix;
    const std::int64_t first = M.start(feature);
    const std::int64_t end = std::max(M.start(feature + 1), first);
    std::uint32_t highest = 0;
    for (std::int64_t entry = first; entry < end; ++entry) {
      highest = std::max<std::uint32_t>(highest, M.indices[entry]);
    }
    const int size = highest < M.columns ? static_cast<int>(end - first) : 0;
    return {M.values + first, M.indices + first, size, output};
  }

  // Returns the place of each feature's copy.
  Indices copy_dense_columns() {
    const std::int64_t m = round_.h.samples;
    const std::int64_t n = round_.matrix.rows;
    Indices places(n, -1);
    Indices features;
    for (const int j : entries_) {
      if (const int feature = feature_of(j); feature >= 0 && places[feature] < 0) {
        places[feature] = static_cast<int>(features.size());
        features.push_back(feature);
      }
    }
    copied_.resize(features.size() * m);
    for (std::int64_t first = 0; first < m; first += kRowsAtATime) {
      for (std::size_t place = 0; place < features.size(); ++place) {
        for (std::int64_t i = first; i < std::min(first + kRowsAtATime, m); ++i) {
          copied_[place * m + i] = round_.matrix.values[i * n + features[place]];
        }
      }
    }
    return places;
  }

  const Round<Value>& round_;
  Indices entries_;  // those in groups first
  std::vector<Value> copied_;
  std::vector<Value> ones_;
};

}  // namespace jaxcon
