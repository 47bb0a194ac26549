// A team on a GPU: some lanes of a warp, or a whole block. team.h says what each member does.
//
// Every loop has a barrier before it and after it. So code outside the loops, which all lanes run
// alike, may read whatever the loops write.
#pragma once

#include <cmath>

#include "common/views.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

constexpr int kWarpSize = 32;
constexpr int kLargestTeam = 256;

JAXCON_INLINE double magnitude(double value) { return fabs(value); }
JAXCON_INLINE double root(double value) { return sqrt(value); }
JAXCON_INLINE double places(int first) { return first; }

#ifdef __CUDACC__
JAXCON_INLINE double* shared_memory() {
  extern __shared__ double values[];
  return values;
}
#endif

class Team {
 public:
  // The size is a power of two. A team of several warps takes a value for each of them from the
  // start of the block's shared memory.
  JAXCON_INLINE Team(int thread, int size)
      : lane_(thread & (size - 1)),
        size_(size),
        mask_(size >= kWarpSize ? ~0U : ((1U << size) - 1) << (thread % kWarpSize - lane_)) {}

  template <typename Body>
  JAXCON_INLINE void once(Body body) const {
    each(1, [&](int) { body(); });
  }

  template <typename Body>
  JAXCON_INLINE void each(int count, Body body) const {
    wait();
#pragma unroll 1
    for (int i = lane_; i < count; i += size_) {
      body(i);
    }
    wait();
  }

  template <typename Body>
  JAXCON_INLINE void each_pack(int count, Body body) const {
    each(count, body);
  }

  template <typename Body>
  JAXCON_INLINE void each_entry(int rows, int columns, Body body) const {
    wait();
    JAXCON_UNROLL
    for (int i = lane_; i < rows * columns; i += size_) {
      body(i / columns, i % columns);
    }
    wait();
  }

  JAXCON_INLINE double sum(double value) const { return fold<true>(*this, value); }
  JAXCON_INLINE double max(double value) const { return fold<false>(*this, value); }

  JAXCON_INLINE bool any(bool flag) const {
    return (size_ > kWarpSize ? __syncthreads_or(flag) : __any_sync(mask_, flag)) != 0;
  }

  template <bool kWithTerms>
  JAXCON_INLINE void combine_rows(Matrix M, Rows rows, Range columns, Strided weights, Vector out,
                                  Vector terms) const {
    each(columns.end - columns.begin, [=](int place) {
      const int j = columns.begin + place;
      double total = 0;
      double size = 0;
      JAXCON_UNROLL
      for (int i = rows.begin; i < rows.end; ++i) {
        total += weights[rows[i]] * M(rows[i], j);
        size += fabs(weights[rows[i]]) * fabs(M(rows[i], j));
      }
      out[j] = total;
      if constexpr (kWithTerms) {
        terms[j] = size;
      }
    });
  }

  template <bool kWithTerms>
  JAXCON_INLINE void dot_rows(Matrix M, Rows rows, Range columns, Vector v, Vector out,
                              Vector terms) const {
    each(rows.end - rows.begin, [=](int place) {
      const int i = rows[rows.begin + place];
      double total = 0;
      double size = 0;
      JAXCON_UNROLL
      for (int j = columns.begin; j < columns.end; ++j) {
        total += v[j] * M(i, j);
        size += fabs(v[j]) * fabs(M(i, j));
      }
      out[i] = total;
      if constexpr (kWithTerms) {
        terms[i] = size;
      }
    });
  }

  JAXCON_INLINE void subtract_outer(Matrix M, Rows rows, Range columns, Vector left,
                                    Vector right) const {
    each(columns.end - columns.begin, [=](int place) {
      const int j = columns.begin + place;
      const double factor = right[j];
      JAXCON_UNROLL
      for (int i = rows.begin; i < rows.end; ++i) {
        M(rows[i], j) -= left[rows[i]] * factor;
      }
    });
  }

 private:
  JAXCON_INLINE void wait() const {
    if (size_ > kWarpSize) {
      __syncthreads();
    } else {
      __syncwarp(mask_);
    }
  }

  // All lanes get the very same bits, and so take the same branches.
  template <bool kIsSum>
  JAXCON_SHARED static double fold(Team team, double value) {
    const auto join = [](double a, double b) { return kIsSum ? a + b : fmax(a, b); };
#pragma unroll 1
    for (int distance = smaller(team.size_, kWarpSize) / 2; distance > 0; distance /= 2) {
      value = join(value, __shfl_xor_sync(team.mask_, value, distance));
    }
    if (team.size_ <= kWarpSize) {
      return value;
    }
    double* of_warps = shared_memory();
    team.wait();
    if (team.lane_ % kWarpSize == 0) {
      of_warps[team.lane_ / kWarpSize] = value;
    }
    team.wait();
    value = of_warps[0];
#pragma unroll 1
    for (int warp = 1; warp < team.size_ / kWarpSize; ++warp) {
      value = join(value, of_warps[warp]);
    }
    return value;
  }

  int lane_;
  int size_;
  unsigned mask_;
};

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
