// A team that takes one problem after another, and factors matrices that they share only once.
#pragma once

#include <cstdint>

#include "qp/derivative.h"
#include "qp/solve.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

// The doubles that one team needs.
struct Needs {
  int hot;
  int cold;
};

inline Needs needs_of(const Batch& batch) {
  double views[ViewTable::kSize];
  ViewTable table(views, false);
  Arena hot(nullptr, table);
  Arena cold(nullptr, table);
  const Workspace counted(batch, hot, cold);
  return {hot.used(), cold.used()};
}

class Worker {
 public:
  // Both arenas must hold zeros.
  JAXCON_INLINE Worker(Team team, const Batch& batch, Arena hot, Arena cold)
      : team_(team), batch_(batch), work_(batch, hot, cold) {}

  template <Task kTask>
  JAXCON_INLINE void take(std::int64_t index) {
    const Arrays arrays(batch_, index);
    const std::int64_t matrices = batch_.reuses_matrices ? arrays.matrices() : index;
    const bool has_matrices = matrices == prepared_;
    prepared_ = matrices;
    if constexpr (kTask == kSolve) {
      prepared_ = Solver(team_, work_, arrays).solve(has_matrices) ? matrices : -1;
    } else {
      if (!has_matrices) {
        prepare_matrices(team_, work_, arrays, false);
      }
      if constexpr (kTask == kPrepare) {
        KeptFactor(arrays[kX], work_.given_n).store(team_, work_);
      } else {
        solve_kkt(team_, work_, arrays);
      }
    }
  }

 private:
  Team team_;
  const Batch& batch_;
  Workspace work_;
  std::int64_t prepared_ = -1;
};

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
