// The Hessian H on a working set: A' diag(h) A for dense or sparse columns of A, or a block of P.
//
// A move d is known by its image, which is diag(h) A d or Pd. One column then adds a move of its
// variable to an image, or reads its entry of Hd from one.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <type_traits>
#include <utility>
#include <vector>

#include "common/loops.h"

namespace jaxcon {

using Vector = std::vector<double>;
using Indices = std::vector<int>;

// Work is counted in entries of a sparse matrix. These are a dense entry's, and a column's own.
constexpr double kDenseCost = 0.12;
constexpr double kColumnCost = 12;

class Hessian {
 public:
  virtual ~Hessian() = default;

  virtual std::size_t image_size() const = 0;
  virtual void add(int j, double amount, Vector& image) = 0;
  virtual double read(int j, const Vector& image) = 0;
  // H's entries in row j and these columns.
  virtual void row(int j, const int* columns, int count, double* entries) = 0;
  virtual double cost_of_read(int j) const = 0;

  virtual void add_pair(int i, double first, int j, double second, Vector& image) {
    add(i, first, image);
    add(j, second, image);
  }

  virtual double diagonal(int j) { return entry(j, j); }
  // Fetches column j into the cache, and what says where a later column is.
  virtual void prefetch(int /*j*/, int /*later*/) const {}

  double entry(int i, int j) {
    double value = 0;
    row(i, &j, 1, &value);
    return value;
  }

  double work = 0;
};

template <typename Value>
struct Column {
  const Value* values;
  const std::int32_t* rows;  // or null, if it is dense
  int size;
  int output;  // the column of a matrix x that its variable is in

  double cost() const { return kColumnCost + size * (rows == nullptr ? kDenseCost : 1); }

  double dot(const double* v) const {
    if (rows == nullptr) {
      return jaxcon::dot(values, v, size);
    }
    double even = 0;
    double odd = 0;
    int i = 0;
    for (; i + 1 < size; i += 2) {
      even += values[i] * v[rows[i]];
      odd += values[i + 1] * v[rows[i + 1]];
    }
    return even + odd + (i < size ? values[i] * v[rows[i]] : 0);
  }

  void add(double amount, const double* weights, double* v) const {
    if (rows == nullptr) {
      jaxcon::add(amount, values, weights, v, size);
    } else if (weights == nullptr) {
      for (int i = 0; i < size; ++i) {
        v[rows[i]] += amount * values[i];
      }
    } else {
      for (int i = 0; i < size; ++i) {
        v[rows[i]] += amount * values[i] * weights[rows[i]];
      }
    }
  }

  void clear(double* v) const {
    if (rows == nullptr) {
      std::fill_n(v, size, 0.0);
      return;
    }
    for (int i = 0; i < size; ++i) {
      v[rows[i]] = 0;
    }
  }
};

// The loss's curvature h. With several outputs, each sample may have a matrix that couples them.
struct Curvature {
  const double* values;  // (outputs, samples), (outputs, outputs, samples), or null for ones
  std::int64_t samples;
  int outputs;
  bool couples;

  int first_with(int output) const { return couples ? 0 : output; }
  int end_with(int output) const { return couples ? outputs : output + 1; }

  const double* between(int output, int other) const {
    return values == nullptr ? nullptr
                             : values + samples * (couples ? output * outputs + other : output);
  }
};

template <typename Value>
class WeightedColumns final : public Hessian {
 public:
  WeightedColumns(std::vector<Column<Value>> columns, Curvature h)
      : columns_(std::move(columns)), h_(h), scratch_(h.samples * h.outputs) {}

  std::size_t image_size() const override { return scratch_.size(); }

  void add(int j, double amount, Vector& image) override {
    const Column<Value>& column = columns_[j];
    for (int other = h_.first_with(column.output); other < h_.end_with(column.output); ++other) {
      column.add(amount, h_.between(column.output, other), image.data() + other * h_.samples);
      work += column.cost();
    }
  }

  double read(int j, const Vector& image) override {
    work += columns_[j].cost();
    return columns_[j].dot(image.data() + columns_[j].output * h_.samples);
  }

  void row(int j, const int* columns, int count, double* entries) override {
    add(j, 1, scratch_);
    for (int i = 0; i < count; ++i) {
      entries[i] = read(columns[i], scratch_);
    }
    const int output = columns_[j].output;
    for (int other = h_.first_with(output); other < h_.end_with(output); ++other) {
      columns_[j].clear(scratch_.data() + other * h_.samples);
    }
  }

  double diagonal(int j) override {
    const auto& [values, rows, size, output] = columns_[j];
    const bool may_repeat =
        rows == nullptr || !std::is_sorted(rows, rows + size, std::less_equal());
    if (may_repeat) {
      return entry(j, j);
    }
    const double* weights = h_.between(output, output);
    double sum = 0;
    for (int i = 0; i < size; ++i) {
      sum += double{values[i]} * values[i] * (weights == nullptr ? 1 : weights[rows[i]]);
    }
    return sum;
  }

  double cost_of_read(int j) const override { return columns_[j].cost(); }

  void prefetch(int j, int later) const override {
    constexpr int kLine = 64 / sizeof(Value);
    constexpr int kMost = 128;  // beyond these, the processor sees the pattern
    __builtin_prefetch(&columns_[later]);
    const auto& [values, rows, size, output] = columns_[j];
    for (int i = 0; rows != nullptr && i < std::min(size, kMost); i += kLine) {
      __builtin_prefetch(values + i);
      __builtin_prefetch(rows + i);
    }
  }

 private:
  std::vector<Column<Value>> columns_;
  Curvature h_;
  Vector scratch_;  // zero between calls
};

// A symmetric matrix, and one more row and column of zeros for a slack variable.
template <typename Value>
class Gram final : public Hessian {
 public:
  Gram(const Value* entries, std::int64_t size) : entries_(entries), size_(size) {}

  std::size_t image_size() const override { return size_ + 1; }

  void add(int j, double amount, Vector& image) override {
    if (j < size_) {
      jaxcon::add(amount, entries_ + j * size_, nullptr, image.data(), size_);
      work += kColumnCost + kDenseCost * size_;
    }
  }

  void add_pair(int i, double first, int j, double second, Vector& image) override {
    if constexpr (std::is_same_v<Value, float>) {
      if (i < size_ && j < size_) {
        add_two(first, entries_ + i * size_, second, entries_ + j * size_, image.data(), size_);
        work += 2 * (kColumnCost + kDenseCost * size_);
        return;
      }
    }
    Hessian::add_pair(i, first, j, second, image);
  }

  double read(int j, const Vector& image) override {
    work += cost_of_read(j);
    return image[j];
  }

  void row(int j, const int* columns, int count, double* entries) override {
    for (int i = 0; i < count; ++i) {
      entries[i] = j < size_ && columns[i] < size_ ? entries_[j * size_ + columns[i]] : 0;
    }
    work += count;
  }

  double cost_of_read(int) const override { return 5; }

 private:
  const Value* entries_;
  std::int64_t size_;
};

}  // namespace jaxcon
