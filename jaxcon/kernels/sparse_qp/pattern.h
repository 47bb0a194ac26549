// All that is known of a QP before its values: where P, A and the factor of
//
//     K = [P  A']
//         [A  0 ]
//
// have their entries. analysis.h finds it once, and the program holds it as one array of integers.
#pragma once

#include <cstdint>

namespace jaxcon::sparse {

struct Indices {
  const int* data = nullptr;
  int size = 0;

  int operator[](int i) const { return data[i]; }
  const int* begin() const { return data; }
  const int* end() const { return data + size; }
};

// Compressed rows, with no entry twice.
template <typename Table>
struct RowsOf {
  Table starts;
  Table columns;
  Table slots;    // where each of the caller's values is added
  Table targets;  // where each entry is in the factor
};

// A *supernode* is a run of the factor's columns with one pattern. Its panel is dense, and stored
// by columns. Its first rows are its own pivots.
template <typename Table>
struct PatternOf {
  RowsOf<Table> P;  // with both triangles, and all of the diagonal
  RowsOf<Table> A;
  Table mirrors;    // for each entry of P, its transpose
  Table order;      // the node of K that each pivot is
  Table diagonals;  // where each node's diagonal entry is in the factor
  Table first_pivot;
  Table first_row;
  Table first_entry;
  Table first_update;  // these four have an entry for each supernode, and one for the end
  Table rows;
  Table updates;  // in threes: a supernode, its first row that is a pivot here, and how many are

  template <typename Visit>
  void each_table(Visit visit) {
    for (Table* table : {&P.starts, &P.columns, &P.slots, &P.targets, &A.starts, &A.columns,
                         &A.slots, &A.targets, &mirrors, &order, &diagonals, &first_pivot,
                         &first_row, &first_entry, &first_update, &rows, &updates}) {
      visit(*table);
    }
  }
};

using Pattern = PatternOf<Indices>;

constexpr int kWidest = 24;  // supernode
constexpr int kTall = 8;     // the rows of a strip, which is one register

// The columns of a panel that has several are padded to whole strips.
inline int stride_of(int width, int height) {
  return width == 1 ? height : (height + kTall - 1) / kTall * kTall;
}

// Each table follows its length.
inline Pattern unpacked(const int* words) {
  Pattern pattern;
  pattern.each_table([&](Indices& table) {
    table = {words + 1, *words};
    words = table.end();
  });
  return pattern;
}

}  // namespace jaxcon::sparse
