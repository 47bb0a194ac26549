#include "qp/cpu.h"

#include <cstdint>
#include <cstdlib>

#include "cones/solve.h"

namespace jaxcon {

void compiled::for_cones::JAXCON_TARGET(const Batch& batch, Claim claim, void* queue) {
  ViewTable table(nullptr, false);
  Arena counter(nullptr, table);
  const cones::Solver counted(counter, batch);
  // Only pages that are written take memory, and most problems never need their LU.
  void* block = std::calloc(counter.used() + 2 * kPackSize, sizeof(double));
  if (block == nullptr) {
    return;
  }
  const auto misalignment = reinterpret_cast<std::uintptr_t>(block) / sizeof(double) % kPackSize;
  Arena arena(static_cast<double*>(block) + (kPackSize - misalignment), table);
  cones::Solver solver(arena, batch);
  for (std::int64_t index = 0, end = 0; index < end || claim(queue, index, end); ++index) {
    solver.take(Arrays(batch, index));
  }
  std::free(block);
}

}  // namespace jaxcon
