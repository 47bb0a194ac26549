// The order of the pivots, by approximate minimum degree (P. Amestoy, T. Davis and I. Duff, SIAM
// Journal on Matrix Analysis and Applications 17, 1996).
//
// An eliminated pivot becomes an *element*: the clique of the variables that it touched. Variables
// with the same neighbours are merged, and have a weight.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <utility>
#include <vector>

namespace jaxcon::sparse {

using List = std::vector<int>;
using Graph = std::vector<List>;  // each node's neighbours, without itself

class MinimumDegree {
 public:
  explicit MinimumDegree(Graph graph)
      : size_(static_cast<int>(graph.size())),
        variables_(std::move(graph)),
        elements_(size_),
        members_(size_),
        weight_(size_, 1),
        degree_(size_),
        outside_(size_),
        seen_(size_),
        is_element_(size_),
        by_degree_(size_ + 1) {}

  // Empty once the squares of the columns' lengths add up to more than `most_work`.
  List order(double most_work) {
    const List dense = set_dense_rows_aside();
    for (double work = 0; left_ > 0;) {
      const int pivot = lowest();
      form_element(pivot);
      work += 1.0 * weight_of(variables_[pivot]) * weight_of(variables_[pivot]) *
              static_cast<double>(members_[pivot].size());
      if (work > most_work) {
        return {};
      }
      measure_other_elements(pivot);
      merge_alike(update_neighbours(pivot));
      renew_degrees(pivot);
    }
    order_.insert(order_.end(), dense.begin(), dense.end());
    return order_;
  }

 private:
  using Hashed = std::vector<std::pair<std::int64_t, int>>;

  // They would be read again for nearly every pivot, and come last in any case.
  List set_dense_rows_aside() {
    List dense;
    for (int i = 0; i < size_; ++i) {
      members_[i] = {i};
      if (static_cast<double>(variables_[i].size()) > 16 + 10 * std::sqrt(size_)) {
        weight_[i] = 0;
        dense.push_back(i);
      }
    }
    for (int i = size_ - 1; i >= 0; --i) {
      left_ += weight_[i];
      set_degree(i, weight_of(variables_[i]));
    }
    return dense;
  }

  void set_degree(int i, int degree) {
    degree_[i] = degree;
    by_degree_[degree].push_back(i);
    least_ = std::min(least_, degree);
  }

  // The lists keep a variable's old degrees too, which are skipped.
  int lowest() {
    while (true) {
      if (by_degree_[least_].empty()) {
        ++least_;
        continue;
      }
      const int i = by_degree_[least_].back();
      by_degree_[least_].pop_back();
      if (weight_[i] > 0 && degree_[i] == least_) {
        return i;
      }
    }
  }

  int weight_of(const List& list) const {
    return std::accumulate(list.begin(), list.end(), 0,
                           [&](int sum, int i) { return sum + weight_[i]; });
  }

  void eliminate(int i) {
    order_.insert(order_.end(), members_[i].begin(), members_[i].end());
    left_ -= std::exchange(weight_[i], 0);
  }

  void absorb(int element) {
    is_element_[element] = false;
    variables_[element] = List();
  }

  // Its variables are left marked as seen.
  void form_element(int pivot) {
    eliminate(pivot);
    List clique;
    ++stamp_;
    const auto join = [&](const List& list) {
      for (const int i : list) {
        if (weight_[i] > 0 && std::exchange(seen_[i], stamp_) != stamp_) {
          clique.push_back(i);
        }
      }
    };
    join(variables_[pivot]);
    for (const int element : std::exchange(elements_[pivot], {})) {
      join(variables_[element]);
      absorb(element);
    }
    variables_[pivot] = std::move(clique);
  }

  // The weight of each one's variables that are outside the new element.
  void measure_other_elements(int pivot) {
    for (const int i : variables_[pivot]) {
      for (const int element : elements_[i]) {
        if (std::exchange(seen_[element], stamp_) != stamp_) {
          outside_[element] = degree_[element];
        }
        outside_[element] -= weight_[i];
      }
    }
  }

  // Drops what the new element covers, and leaves each variable's degree outside it in `outside_`.
  Hashed update_neighbours(int pivot) {
    Hashed hashed;
    const auto drop = [](List& list, auto is_covered) {
      list.erase(std::remove_if(list.begin(), list.end(), is_covered), list.end());
    };
    for (const int i : variables_[pivot]) {
      drop(elements_[i], [&](int element) {
        if (outside_[element] == 0) {
          absorb(element);
        }
        return !is_element_[element];
      });
      drop(variables_[i], [&](int j) { return weight_[j] == 0 || seen_[j] == stamp_; });
      std::int64_t degree = weight_of(variables_[i]);
      auto hash = std::accumulate(variables_[i].begin(), variables_[i].end(), std::int64_t{0});
      for (const int element : elements_[i]) {
        degree += outside_[element];
        hash += element;
      }
      if (degree == 0) {
        eliminate(i);
        continue;
      }
      outside_[i] = static_cast<int>(std::min<std::int64_t>(degree, degree_[i]));
      elements_[i].push_back(pivot);
      hashed.emplace_back(hash, i);
    }
    return hashed;
  }

  void merge_alike(Hashed hashed) {
    std::sort(hashed.begin(), hashed.end());
    for (auto first = hashed.begin(); first != hashed.end(); ++first) {
      const int i = first->second;
      for (auto other = first + 1;
           weight_[i] > 0 && other != hashed.end() && other->first == first->first; ++other) {
        const int j = other->second;
        if (weight_[j] > 0 && elements_[i] == elements_[j] && variables_[i] == variables_[j]) {
          weight_[i] += std::exchange(weight_[j], 0);
          members_[i].insert(members_[i].end(), members_[j].begin(), members_[j].end());
        }
      }
    }
  }

  void renew_degrees(int pivot) {
    is_element_[pivot] = true;
    degree_[pivot] = weight_of(variables_[pivot]);
    for (const int i : variables_[pivot]) {
      if (weight_[i] > 0) {
        set_degree(i, std::min(outside_[i] + degree_[pivot], left_) - weight_[i]);
      }
    }
  }

  int size_;
  Graph variables_;  // next to a variable, in rising order; or of an element
  Graph elements_;   // next to a variable, the oldest first
  Graph members_;    // the nodes that have been merged into a variable
  List weight_;      // their number, or 0 for a node that is no variable any more
  List degree_;      // a bound for a variable, and for an element the weight of its variables
  List outside_;
  List seen_;
  std::vector<bool> is_element_;
  Graph by_degree_;
  List order_;
  int stamp_ = 0;
  int least_ = 0;
  int left_ = 0;
};

}  // namespace jaxcon::sparse
