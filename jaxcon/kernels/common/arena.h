// The memory of one team, and the views of it that last as long as the team does.
#pragma once

#include "common/views.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

#ifdef JAXCON_LANES
// A GPU has too few registers for all the views, so its lanes refer to a table in shared memory.
template <typename View>
using Kept = const View&;

class ViewTable {
 public:
  static constexpr int kSize = 48;  // doubles

  JAXCON_ANYWHERE ViewTable(double* table, bool is_filled) : next_(table), is_filled_(is_filled) {}

  template <typename View>
  JAXCON_ANYWHERE Kept<View> keep(View view) {
    View& place = *reinterpret_cast<View*>(next_);
    next_ += sizeof(View) / sizeof(double);
    if (!is_filled_) {
      place = view;
    }
    return place;
  }

 private:
  double* next_;
  bool is_filled_;
};
#else
template <typename View>
using Kept = View;

struct ViewTable {
  static constexpr int kSize = 1;

  ViewTable(double*, bool) {}

  template <typename View>
  View keep(View view) const {
    return view;
  }
};
#endif

// Hands out parts of a block of zeros, each right after the last. With no block it only counts.
class Arena {
 public:
  JAXCON_ANYWHERE Arena(double* block, ViewTable& table) : block_(block), table_(table) {}

  JAXCON_ANYWHERE int used() const { return used_; }
  JAXCON_ANYWHERE Kept<Vector> vector(int size) { return table_.keep(Vector{take(padded(size))}); }

  JAXCON_ANYWHERE Kept<int*> indices(int size) {
    return table_.keep(reinterpret_cast<int*>(take(padded(size / 2 + 1))));
  }

  // An odd number of packs to a row spreads a column over a cache's sets, and a GPU's banks.
  JAXCON_ANYWHERE Kept<Matrix> matrix(int rows, int columns) {
    const int stride = padded(columns) | kPackSize;
    return table_.keep(Matrix{take(rows * stride), stride});
  }

 private:
  JAXCON_ANYWHERE double* take(int size) {
    used_ += size;
    return block_ == nullptr ? nullptr : block_ + (used_ - size);
  }

  double* block_;
  ViewTable& table_;
  int used_ = 0;
};

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
