// K = LDL' for a quasi-definite K, which needs no pivoting (R. Vanderbei, 1995). Each supernode
// collects the updates of those before it, and is then factored (E. Ng and B. Peyton, 1993).
//
// A pivot that is a sum of large terms may be all rounding. So each is moved away from zero by a
// bit more than that rounding. The factor is then that of a nearby matrix, and refinement mends it.
#pragma once

#include <array>
#include <utility>
#include <vector>

#include "common/target.h"
#include "sparse_qp/vectors.h"

namespace jaxcon::sparse {

class Factor {
 public:
  // The first n nodes have positive pivots, and the others negative ones.
  Factor(const Pattern& pattern, int n)
      : at_(pattern),
        n_(n),
        L_(at_.first_entry[count()] + kTall + kBroad),
        d_(at_.order.size),
        inverse_(at_.order.size),
        x_(at_.order.size),
        place_(at_.order.size),
        targets_(at_.order.size),
        spread_(kWidest * stride_of(kWidest, tallest())) {}

  // That of [P A'; A 0] plus this diagonal. Returns whether each pivot had its sign.
  JAXCON_CLONED bool factor(const Matrix& P, const Matrix& A, const Vector& diagonal) {
    set_to_zero(L_);
    for (const Matrix* M : {&P, &A}) {
      for (int entry = 0; entry < M->at.targets.size; ++entry) {
        L_[M->at.targets[entry]] = M->values[entry];
      }
    }
    for (int node = 0; node < at_.diagonals.size; ++node) {
      L_[at_.diagonals[node]] += diagonal[node];
    }
    bool has_signs = true;
    for (int node = 0; node < count(); ++node) {
      const Panel panel = panel_of(node);
      collect_updates(node, panel);
      has_signs &= panel.width == 1 ? eliminate(panel, 0) : eliminate_all(panel);
    }
    return has_signs;
  }

  // b <- K^-1 b
  JAXCON_CLONED void solve(Vector& b) {
    for (int k = 0; k < at_.order.size; ++k) {
      x_[k] = b[at_.order[k]];
    }
    for (int node = 0; node < count(); ++node) {
      forward(panel_of(node));
    }
    for (int node = count() - 1; node >= 0; --node) {
      backward(panel_of(node));
    }
    for (int k = 0; k < at_.order.size; ++k) {
      b[at_.order[k]] = x_[k];
    }
  }

 private:
  static constexpr int kBroad = 4;  // the strips of an update that stay in registers
  static constexpr double kGuard = 2 * kEpsilon;
  using Strip __attribute__((vector_size(8 * kTall), aligned(8), may_alias)) = double;
  using Four __attribute__((vector_size(8 * kBroad), aligned(8), may_alias)) = double;

  struct Panel {
    int first;  // pivot
    int width;
    int height;
    int stride;
    const int* rows;
    double* values;

    double* column(int k) const { return values + k * stride; }
  };

  int count() const { return at_.first_pivot.size - 1; }

  int tallest() const {
    return static_cast<int>(max_of(count(), [&](int node) -> double {
      return at_.first_row[node + 1] - at_.first_row[node];
    }));
  }

  JAXCON_INLINE static Strip& strip_at(double* first) { return *reinterpret_cast<Strip*>(first); }

  JAXCON_INLINE static Four& four_at(double* first) { return *reinterpret_cast<Four*>(first); }

  // to[place(row)] -= amount * values[row] for a single column's rows from `row` on. Where four
  // places are in a run, they go at once.
  template <typename Place>
  JAXCON_INLINE static void scatter(double amount, Panel source, int row, double* to, Place place) {
    while (row < source.height) {
      const int first = place(row);
      if (row + kBroad <= source.height && place(row + kBroad - 1) == first + kBroad - 1) {
        four_at(to + first) -= amount * four_at(source.values + row);
        row += kBroad;
      } else {
        to[first] -= amount * source.values[row++];
      }
    }
  }

  JAXCON_INLINE auto places_of(Panel source) const {
    return [place = place_.data(), rows = source.rows](int row) { return place[rows[row]]; };
  }

  JAXCON_INLINE Panel panel_of(int node) {
    const int first = at_.first_pivot[node];
    const int top = at_.first_row[node];
    const int width = at_.first_pivot[node + 1] - first;
    const int height = at_.first_row[node + 1] - top;
    return {first,
            width,
            height,
            stride_of(width, height),
            at_.rows.data + top,
            L_.data() + at_.first_entry[node]};
  }

  JAXCON_INLINE void collect_updates(int node, Panel panel) {
    if (at_.first_update[node] == at_.first_update[node + 1]) {
      return;
    }
    for (int i = 0; i < panel.height; ++i) {
      place_[panel.rows[i]] = i;
    }
    int waiting = 0;
    for (int i = at_.first_update[node]; i < at_.first_update[node + 1]; i += 3) {
      const Panel source = panel_of(at_.updates[i]);
      const int top = at_.updates[i + 1];
      const int end = top + at_.updates[i + 2];
      if (source.width > 1) {
        subtract_panel(source, top, end, panel);
      } else if (end - top < kBroad ||
                 kTall * (end - top) * (source.height - top) < panel.width * panel.height) {
        subtract_column(source, top, end, panel);
      } else {
        spread(source, top, waiting++, panel);
        waiting = waiting < kWidest ? waiting : subtract_spread(waiting, panel);
      }
    }
    if (waiting > 0) {
      subtract_spread(waiting, panel);
    }
  }

  // Single columns that cover much of a panel are collected, and then subtracted together.
  JAXCON_INLINE void spread(Panel source, int top, int k, Panel panel) {
    scatter(-1, source, top, spread_.data() + k * panel.stride, places_of(source));
    spread_d_[k] = d_[source.first];
  }

  // Returns how many are left, which is none.
  JAXCON_INLINE int subtract_spread(int count, Panel panel) {
    Panel source = panel;
    source.width = count;
    source.values = spread_.data();
    for (int c = 0; c < panel.width; c += kBroad) {
      const int breadth = min(kBroad, panel.width - c);
      const Block block = block_at(source, spread_d_.data(), c);
      for (int j = 0; j < breadth; ++j) {
        terms_[c + j] += block.terms[j];
      }
      for (int row = c - c % kTall; row < panel.height; row += kTall) {
        Strip sums[kBroad] = {};
        multiply(source, block, row, sums);
        for (int j = 0; j < breadth; ++j) {
          strip_at(panel.column(c + j) + row) -= sums[j];
        }
      }
    }
    std::fill_n(spread_.begin(), count * panel.stride, 0.0);
    return 0;
  }

  // A few rows of LD, and the size of what they add to their own pivots.
  struct Block {
    double amounts[kWidest][kBroad];
    double terms[kBroad];
  };

  // What this and `multiply` read beyond the source's rows is not used.
  JAXCON_INLINE static Block block_at(Panel source, const double* d, int first) {
    Block block;
    Four terms = {};
    for (int k = 0; k < source.width; ++k) {
      const Four entries = four_at(source.column(k) + first);
      four_at(block.amounts[k]) = entries * d[k];
      terms += entries * fabs(d[k]) * entries;
    }
    four_at(block.terms) = terms;
    return block;
  }

  JAXCON_INLINE static void multiply(Panel source, const Block& block, int row, Strip* sums) {
    for (int k = 0; k < source.width; ++k) {
      const Strip strip = strip_at(source.column(k) + row);
#pragma GCC unroll 4
      for (int j = 0; j < kBroad; ++j) {
        sums[j] += block.amounts[k][j] * strip;
      }
    }
  }

  // The source's rows from `top` to `end` are columns of the panel.
  JAXCON_INLINE void subtract_column(Panel source, int top, int end, Panel panel) {
    const double d = d_[source.first];
    for (int c = top; c < end; ++c) {
      const double amount = source.values[c] * d;
      const int target = source.rows[c] - panel.first;
      terms_[target] += fabs(amount * source.values[c]);
      scatter(amount, source, c, panel.column(target), places_of(source));
    }
  }

  JAXCON_INLINE void subtract_panel(Panel source, int top, int end, Panel panel) {
    std::transform(source.rows + top, source.rows + source.height, targets_.begin() + top,
                   [&](int row) { return place_[row]; });
    for (int c = top; c < end; c += kBroad) {
      const int breadth = min(kBroad, end - c);
      const Block block = block_at(source, d_.data() + source.first, c);
      for (int j = 0; j < breadth; ++j) {
        terms_[targets_[c + j]] += block.terms[j];
      }
      for (int row = c; row < source.height; row += kTall) {
        Strip sums[kBroad] = {};
        multiply(source, block, row, sums);
        const int tall = min(kTall, source.height - row);
        const bool is_run = tall == kTall && targets_[row + kTall - 1] - targets_[row] == kTall - 1;
        for (int j = 0; j < breadth; ++j) {
          double* column = panel.column(targets_[c + j]);
          if (is_run) {
            strip_at(column + targets_[row]) -= sums[j];
          }
          for (int i = 0; i < tall && !is_run; ++i) {
            column[targets_[row + i]] -= sums[j][i];
          }
        }
      }
    }
  }

  // What lies above the diagonal is never used.
  JAXCON_INLINE bool eliminate_all(Panel panel) {
    bool has_signs = true;
    std::array<double, kWidest> amounts;
    for (int c = 0; c < panel.width; ++c) {
      double terms = 0;
      for (int k = 0; k < c; ++k) {
        amounts[k] = panel.column(k)[c] * d_[panel.first + k];
        terms += fabs(amounts[k] * panel.column(k)[c]);
      }
      terms_[c] += terms;
      for (int row = c - c % kTall; row < panel.height; row += kTall) {
        Strip sums = strip_at(panel.column(c) + row);
        for (int k = 0; k < c; ++k) {
          sums -= amounts[k] * strip_at(panel.column(k) + row);
        }
        strip_at(panel.column(c) + row) = sums;
      }
      has_signs &= eliminate(panel, c);
    }
    return has_signs;
  }

  // A pivot of the wrong sign is rounding, whose size is then the best guess at its own.
  JAXCON_INLINE bool eliminate(Panel panel, int c) {
    double* column = panel.column(c);
    const double terms = std::exchange(terms_[c], 0);
    const double sign = at_.order[panel.first + c] < n_ ? 1 : -1;
    const double pivot = sign * column[c] + kGuard * terms;
    d_[panel.first + c] = sign * max(fabs(pivot), kEpsilon * terms + 1e-200);
    const double inverse = inverse_[panel.first + c] = 1 / d_[panel.first + c];
    for (int row = c - c % kTall; panel.width > 1 && row < panel.height; row += kTall) {
      strip_at(column + row) *= inverse;
    }
    int row = panel.width == 1 ? 1 : panel.height;
    for (; row + kBroad <= panel.height; row += kBroad) {
      four_at(column + row) *= inverse;
    }
    for (; row < panel.height; ++row) {
      column[row] *= inverse;
    }
    return pivot > 0;
  }

  JAXCON_INLINE static void subtract(double amount, const double* __restrict from,
                                     double* __restrict to, int size) {
    for (int i = 0; i < size; ++i) {
      to[i] -= amount * from[i];
    }
  }

  JAXCON_INLINE void forward(Panel panel) {
    double* own = x_.data() + panel.first;
    if (panel.width == 1) {
      scatter(*own, panel, 1, x_.data(), [&](int row) { return panel.rows[row]; });
      return;
    }
    for (int k = 0; k < panel.width; ++k) {
      subtract(own[k], panel.column(k) + k + 1, own + k + 1, panel.width - k - 1);
    }
    for (int row = panel.width; row < panel.height; row += kTall) {
      Strip sums = {};
      for (int k = 0; k < panel.width; ++k) {
        sums += own[k] * strip_at(panel.column(k) + row);
      }
      for (int i = 0; i < min(kTall, panel.height - row); ++i) {
        x_[panel.rows[row + i]] -= sums[i];
      }
    }
  }

  // With the division by D. The newest entries come last in each sum, which then waits least.
  JAXCON_INLINE void backward(Panel panel) {
    for (int k = panel.width - 1; k >= 0; --k) {
      const double* column = panel.column(k);
      double even = x_[panel.first + k] * inverse_[panel.first + k];
      double odd = 0;
      int row = panel.height - 1;
      for (; row > k + 1; row -= 2) {
        odd -= column[row] * x_[panel.rows[row]];
        even -= column[row - 1] * x_[panel.rows[row - 1]];
      }
      x_[panel.first + k] = even + odd - (row > k ? column[row] * x_[panel.rows[row]] : 0);
    }
  }

  const Pattern& at_;
  int n_;
  Vector L_;
  Vector d_;
  Vector inverse_;
  Vector x_;
  std::vector<int> place_;    // of each pivot among the rows of the panel that is being updated
  std::vector<int> targets_;  // the same for each row of the source of an update
  std::array<double, kWidest> terms_{};  // the size of what was added to each of its pivots
  Vector spread_;                        // columns of sources, spread over the rows of that panel
  std::array<double, kWidest> spread_d_{};
};

}  // namespace jaxcon::sparse
