#include "qp/cpu.h"

#include <cstdint>
#include <cstdlib>
#include <cstring>

#include "qp/worker.h"

namespace jaxcon {

void compiled::JAXCON_TARGET(const Batch& batch, Claim claim, void* queue) {
  const Needs needs = needs_of(batch);
  const std::size_t bytes = sizeof(double) * (std::size_t{0} + needs.hot + needs.cold);
  auto* block = static_cast<double*>(std::aligned_alloc(sizeof(Pack), bytes));
  if (block == nullptr) {
    return;
  }
  std::memset(block, 0, bytes);
  ViewTable table(nullptr, false);
  Worker worker(Team(), batch, Arena(block, table), Arena(block + needs.hot, table));
  std::int64_t index = 0;
  std::int64_t end = 0;
  while (index < end || claim(queue, index, end)) {
    if (batch.task == kSolve) {
      worker.take<kSolve>(index++);
    } else if (batch.task == kPrepare) {
      worker.take<kPrepare>(index++);
    } else {
      worker.take<kDifferentiate>(index++);
    }
  }
  std::free(block);
}

}  // namespace jaxcon
