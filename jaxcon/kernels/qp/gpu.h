// The kernel as one thread of a GPU sees it, and the shape of its launch.
#pragma once

#include <cstdint>

#include "qp/worker.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

// A lane for each variable, or for a few rows. Smaller teams than a warp share a block of one warp.
struct Launch {
  int team_size;
  int block_size;
  Needs needs;
  bool is_in_shared_memory;
  double* scratch;  // global memory: each team's cold arena, and its hot one if that is too large

  JAXCON_ANYWHERE int teams() const { return block_size / team_size; }
  JAXCON_ANYWHERE std::int64_t scratch_of_team() const {
    return std::int64_t{needs.cold} + (is_in_shared_memory ? 0 : needs.hot);
  }

  // Shared memory has a value for each warp, and then each team's table of views and hot arena.
  static constexpr int kOfWarps = kLargestTeam / kWarpSize;
  JAXCON_ANYWHERE int shared_of_team() const {
    return ViewTable::kSize + (is_in_shared_memory ? needs.hot : 0);
  }
  std::int64_t shared_bytes() const {
    return (kOfWarps + std::int64_t{teams()} * shared_of_team()) * 8;
  }
};

inline Launch launch_for(const Batch& batch, std::int64_t most_shared_bytes) {
  int size = 8;
  while (size < kLargestTeam && size < larger(batch.variables, batch.m / 4)) {
    size *= 2;
  }
  Launch launch{size, larger(size, kWarpSize), needs_of(batch), true, nullptr};
  launch.is_in_shared_memory = launch.shared_bytes() <= most_shared_bytes;
  return launch;
}

template <Task kTask>
JAXCON_INLINE void run_thread(const Batch& batch, const Launch& launch, int thread, int block,
                              int blocks) {
  const Team team(thread, launch.team_size);
  const int in_block = thread / launch.team_size;
  const std::int64_t first = std::int64_t{block} * launch.teams() + in_block;
  double* cold = launch.scratch + first * launch.scratch_of_team();
  double* views = shared_memory() + Launch::kOfWarps + in_block * launch.shared_of_team();
  double* hot = launch.is_in_shared_memory ? views + ViewTable::kSize : cold + launch.needs.cold;
  team.once([&] {
    ViewTable table(views, false);
    const Worker first_lane(team, batch, Arena(hot, table), Arena(cold, table));
  });
  fill(team, launch.needs.hot, Vector{hot}, 0);
  fill(team, launch.needs.cold, Vector{cold}, 0);
  ViewTable table(views, true);
  Worker worker(team, batch, Arena(hot, table), Arena(cold, table));
  for (std::int64_t index = first; index < batch.count; index += blocks * launch.teams()) {
    worker.take<kTask>(index);
  }
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
