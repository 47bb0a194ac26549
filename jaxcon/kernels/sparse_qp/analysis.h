// From lists of entries to a Pattern: the symbolic factorisation (T. Davis, "Direct Methods for
// Sparse Linear Systems", 2006, chapter 4).
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <utility>
#include <vector>

#include "sparse_qp/ordering.h"
#include "sparse_qp/pattern.h"

namespace jaxcon::sparse {

constexpr double kMostEntries = 2e8;  // of a factor

struct Listed {
  Indices rows;
  Indices columns;
};

class Analysis {
 public:
  // Returns false if the squares of the factor's columns' lengths add up to over `most_work`.
  bool run(int n, int m, Listed P, Listed A, double most_work) {
    compress(n, m, P, A);
    tables_.order = MinimumDegree(graph_).order(most_work);
    if (tables_.order.empty()) {
      return false;
    }
    find_tree();
    tables_.order = postordered();
    find_tree();
    if (!count_columns(most_work)) {
      return false;
    }
    find_supernodes();
    find_updates();
    find_targets(n);
    return true;
  }

  double work() const { return work_; }
  double entries() const { return entries_; }

  List packed() {
    List words;
    tables_.each_table([&](const List& table) {
      words.push_back(static_cast<int>(table.size()));
      words.insert(words.end(), table.begin(), table.end());
    });
    return words;
  }

 private:
  static void sort_uniquely(List& list) {
    std::sort(list.begin(), list.end());
    list.erase(std::unique(list.begin(), list.end()), list.end());
  }

  static int place_in(const List& list, int first, int end, int value) {
    return static_cast<int>(std::lower_bound(list.begin() + first, list.begin() + end, value) -
                            list.begin());
  }

  static int slot_of(const RowsOf<List>& M, int i, int j) {
    return place_in(M.columns, M.starts[i], M.starts[i + 1], j);
  }

  template <typename Visit>
  static void each_entry(const RowsOf<List>& M, Visit visit) {
    for (int i = 0; i + 1 < static_cast<int>(M.starts.size()); ++i) {
      for (int entry = M.starts[i]; entry < M.starts[i + 1]; ++entry) {
        visit(i, M.columns[entry]);
      }
    }
  }

  // `rows` may hold further entries already.
  static RowsOf<List> compressed(Graph rows, Listed given) {
    for (int entry = 0; entry < given.rows.size; ++entry) {
      rows[given.rows[entry]].push_back(given.columns[entry]);
    }
    RowsOf<List> M{{0}, {}, {}, {}};
    for (List& row : rows) {
      sort_uniquely(row);
      M.columns.insert(M.columns.end(), row.begin(), row.end());
      M.starts.push_back(static_cast<int>(M.columns.size()));
    }
    for (int entry = 0; entry < given.rows.size; ++entry) {
      M.slots.push_back(slot_of(M, given.rows[entry], given.columns[entry]));
    }
    return M;
  }

  void compress(int n, int m, Listed P, Listed A) {
    Graph transposed(n);
    for (int j = 0; j < n; ++j) {
      transposed[j] = {j};
    }
    for (int entry = 0; entry < P.rows.size; ++entry) {
      transposed[P.columns[entry]].push_back(P.rows[entry]);
    }
    tables_.P = compressed(std::move(transposed), P);
    tables_.A = compressed(Graph(m), A);
    size_ = n + m;
    graph_.resize(size_);
    each_entry(tables_.P, [&](int i, int j) {
      tables_.mirrors.push_back(slot_of(tables_.P, j, i));
      if (i != j) {
        graph_[i].push_back(j);
      }
    });
    each_entry(tables_.A, [&](int i, int j) {
      graph_[n + i].push_back(j);
      graph_[j].push_back(n + i);
    });
  }

  // The elimination tree, whose roots have the parent `size_`.
  void find_tree() {
    position_.resize(size_);
    for (int k = 0; k < size_; ++k) {
      position_[tables_.order[k]] = k;
    }
    parent_.assign(size_, size_);
    List ancestor(size_, size_);
    for (int k = 0; k < size_; ++k) {
      for (const int node : graph_[tables_.order[k]]) {
        for (int i = position_[node]; i < k; i = std::exchange(ancestor[i], k)) {
          parent_[i] = std::min(parent_[i], k);
        }
      }
    }
  }

  // The same fill, with each subtree in one run.
  List postordered() const {
    List count(size_ + 1, 1);
    for (int k = 0; k < size_; ++k) {
      count[parent_[k]] += count[k];
    }
    List end(size_ + 1, size_);  // of the room that is left for each one's children
    List order(size_);
    for (int k = size_ - 1; k >= 0; --k) {
      end[k] = end[parent_[k]] - 1;
      end[parent_[k]] -= count[k];
      order[end[k]] = tables_.order[k];
    }
    return order;
  }

  // `visit(j)` for each entry of the factor's row k, left of the diagonal.
  template <typename Visit>
  void each_in_row(int k, List& seen, Visit visit) const {
    for (const int node : graph_[tables_.order[k]]) {
      for (int j = position_[node]; j < k && std::exchange(seen[j], k) != k; j = parent_[j]) {
        visit(j);
      }
    }
  }

  bool count_columns(double most_work) {
    length_.assign(size_, 1);
    List seen(size_, -1);
    for (int k = 0; k < size_ && work_ <= most_work && entries_ <= kMostEntries; ++k) {
      each_in_row(k, seen, [&](int j) {
        work_ += 2 * length_[j]++ + 1;
        ++entries_;
      });
    }
    return work_ <= most_work && entries_ <= kMostEntries;
  }

  void find_supernodes() {
    List& first = tables_.first_pivot;
    tables_.first_row = tables_.first_entry = {0};
    for (int k = 0; k < size_; ++k) {
      const bool goes_on = k > 0 && parent_[k - 1] == k && length_[k - 1] == length_[k] + 1;
      if (!goes_on || k - first.back() == kWidest) {
        first.push_back(k);
        tables_.first_row.push_back(tables_.first_row.back() + length_[k]);
      }
      owner_.push_back(static_cast<int>(first.size()) - 1);
    }
    first.push_back(size_);
    for (int own = 0; first[own] < size_; ++own) {
      const int width = first[own + 1] - first[own];
      const int entries = width * stride_of(width, length_[first[own]]);
      tables_.first_entry.push_back(tables_.first_entry.back() + entries);
    }
    tables_.rows.resize(tables_.first_row.back());
    List next = tables_.first_row;
    List seen(size_, -1);
    for (int k = 0; k < size_; ++k) {
      const auto enter = [&](int j) {
        if (first[owner_[j]] == j) {
          tables_.rows[next[owner_[j]]++] = k;
        }
      };
      each_in_row(k, seen, enter);
      enter(k);
    }
  }

  void find_updates() {
    const List& first = tables_.first_pivot;
    Graph updates(first.size() - 1);
    for (int source = 0; source < static_cast<int>(updates.size()); ++source) {
      const int top = tables_.first_row[source];
      const int end = tables_.first_row[source + 1];
      for (int row = top + first[source + 1] - first[source]; row < end;) {
        const int target = owner_[tables_.rows[row]];
        const int beyond = place_in(tables_.rows, row, end, first[target + 1]);
        updates[target].insert(updates[target].end(), {source, row - top, beyond - row});
        row = beyond;
      }
    }
    tables_.first_update = {0};
    for (const List& own : updates) {
      tables_.updates.insert(tables_.updates.end(), own.begin(), own.end());
      tables_.first_update.push_back(static_cast<int>(tables_.updates.size()));
    }
  }

  int target_of(int node, int other) const {
    const auto [column, row] = std::minmax(position_[node], position_[other]);
    const int own = owner_[column];
    const int top = tables_.first_row[own];
    const int end = tables_.first_row[own + 1];
    const int first = tables_.first_pivot[own];
    const int stride = stride_of(tables_.first_pivot[own + 1] - first, end - top);
    return tables_.first_entry[own] + (column - first) * stride +
           place_in(tables_.rows, top, end, row) - top;
  }

  void find_targets(int n) {
    each_entry(tables_.P, [&](int i, int j) { tables_.P.targets.push_back(target_of(i, j)); });
    each_entry(tables_.A, [&](int i, int j) { tables_.A.targets.push_back(target_of(n + i, j)); });
    for (int node = 0; node < size_; ++node) {
      tables_.diagonals.push_back(target_of(node, node));
    }
  }

  PatternOf<List> tables_;
  int size_ = 0;
  Graph graph_;
  List position_;  // of each node among the pivots. The other lists are by pivot.
  List parent_;
  List length_;  // of its column
  List owner_;   // its supernode
  double work_ = 0;
  double entries_ = 0;
};

}  // namespace jaxcon::sparse
