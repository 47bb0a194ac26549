// Products of tall factors at some entries of a matrix. kernels/factors.py calls them.
#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "common/queue.h"
#include "common/target.h"
#include "xla/ffi/api/ffi.h"

namespace jaxcon {
namespace {

namespace ffi = xla::ffi;

constexpr int kPackBytes = 32;
constexpr int kLineBytes = 64;
constexpr int kAhead = 12;                // the entries by which a prefetch comes early
constexpr int kChunk = 2048;              // the entries that a thread picks its own from at a time
constexpr int kBandBits = 4;              // a thread owns bands of 16 rows
constexpr std::int64_t kShare = 1 << 14;  // the entries that repay waking a thread

template <typename Real>
struct Pack {
  using Type __attribute__((vector_size(kPackBytes), aligned(sizeof(Real)), may_alias)) = Real;
  static constexpr std::int64_t kSize = kPackBytes / sizeof(Real);
};

// Row by row. Only the first `rank` columns are read or written.
template <typename Real>
struct Factor {
  Real* data;
  std::int64_t rows;
  std::int64_t stride;
  std::int64_t rank;

  bool has(std::int32_t i) const { return static_cast<std::uint32_t>(i) < rows; }

  Real* row(std::int32_t i) const { return data + i * stride; }

  JAXCON_INLINE void prefetch(std::int32_t i) const {
    const char* first = reinterpret_cast<const char*>(row(has(i) ? i : 0));
    for (std::size_t byte = 0; byte < rank * sizeof(Real); byte += kLineBytes) {
      __builtin_prefetch(first + byte);
    }
  }
};

// An entry whose row or column is out of range is absent.
struct Entries {
  const std::int32_t* rows;
  const std::int32_t* columns;
  std::int64_t count;

  std::int64_t start(std::int64_t part, std::int64_t parts) const { return count * part / parts; }

  Entries share(std::int64_t part, std::int64_t parts) const {
    const std::int64_t first = start(part, parts);
    return {rows + first, columns + first, start(part + 1, parts) - first};
  }
};

template <typename Real>
JAXCON_INLINE Real dot(const Real* a, const Real* b, std::int64_t size) {
  using Vector = typename Pack<Real>::Type;
  constexpr std::int64_t kSize = Pack<Real>::kSize;
  Vector sums = {};
  std::int64_t k = 0;
  for (; k + kSize <= size; k += kSize) {
    sums += *reinterpret_cast<const Vector*>(a + k) * *reinterpret_cast<const Vector*>(b + k);
  }
  Real sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
  if constexpr (kSize == 8) {
    sum += (sums[4] + sums[6]) + (sums[5] + sums[7]);
  }
  for (; k < size; ++k) {
    sum += a[k] * b[k];
  }
  return sum;
}

template <typename Real>
JAXCON_INLINE void add(Real amount, const Real* a, Real* sums, std::int64_t size) {
  using Vector = typename Pack<Real>::Type;
  constexpr std::int64_t kSize = Pack<Real>::kSize;
  std::int64_t k = 0;
  for (; k + kSize <= size; k += kSize) {
    *reinterpret_cast<Vector*>(sums + k) += amount * *reinterpret_cast<const Vector*>(a + k);
  }
  for (; k < size; ++k) {
    sums[k] += amount * a[k];
  }
}

// These entries of LR'.
template <typename Real>
JAXCON_INLINE void sample(Entries at, Factor<const Real> L, Factor<const Real> R, Real* results) {
  for (std::int64_t entry = 0; entry < at.count; ++entry) {
    const std::int64_t coming = std::min(entry + kAhead, at.count - 1);
    L.prefetch(at.rows[coming]);
    R.prefetch(at.columns[coming]);
    const std::int32_t i = at.rows[entry];
    const std::int32_t j = at.columns[entry];
    results[entry] = L.has(i) && R.has(j) ? dot(L.row(i), R.row(j), L.rank) : 0;
  }
}

// sums += GR, for the matrix G that has these values at these entries.
template <typename Real>
JAXCON_INLINE void multiply(Entries at, const Real* values, Factor<const Real> R,
                            Factor<Real> sums) {
  for (std::int64_t entry = 0; entry < at.count; ++entry) {
    const std::int64_t coming = std::min(entry + kAhead, at.count - 1);
    sums.prefetch(at.rows[coming]);
    R.prefetch(at.columns[coming]);
    const std::int32_t i = at.rows[entry];
    const std::int32_t j = at.columns[entry];
    if (sums.has(i) && R.has(j)) {
      add(values[entry], R.row(j), sums.row(i), R.rank);
    }
  }
}

JAXCON_CLONED void cloned_sample(Entries at, Factor<const float> L, Factor<const float> R,
                                 float* results) {
  sample(at, L, R, results);
}

JAXCON_CLONED void cloned_sample(Entries at, Factor<const double> L, Factor<const double> R,
                                 double* results) {
  sample(at, L, R, results);
}

JAXCON_CLONED void cloned_multiply(Entries at, const float* values, Factor<const float> R,
                                   Factor<float> sums) {
  multiply(at, values, R, sums);
}

JAXCON_CLONED void cloned_multiply(Entries at, const double* values, Factor<const double> R,
                                   Factor<double> sums) {
  multiply(at, values, R, sums);
}

// The rows of GR that one of so many `parts`, a power of two, owns. No two threads write to one
// row.
template <typename Real>
void multiply_part(Entries at, const Real* values, Factor<const Real> R, Factor<Real> sums,
                   std::int32_t part, std::int32_t parts) {
  std::array<std::int64_t, kChunk> picked{};
  std::array<std::int32_t, kChunk> rows{};
  std::array<std::int32_t, kChunk> columns{};
  std::array<Real, kChunk> own{};
  for (std::int64_t first = 0; first < at.count; first += kChunk) {
    std::int64_t count = 0;
    for (std::int64_t entry = first, end = std::min(first + kChunk, at.count); entry < end;
         ++entry) {
      picked[count] = entry;
      count += ((at.rows[entry] >> kBandBits) & (parts - 1)) == part;
    }
    for (std::int64_t i = 0; i < count; ++i) {
      rows[i] = at.rows[picked[i]];
      columns[i] = at.columns[picked[i]];
      own[i] = values[picked[i]];
    }
    cloned_multiply({rows.data(), columns.data(), count}, own.data(), R, sums);
  }
}

// The same for one column. A run of entries in one row is summed in a register.
template <typename Real>
void multiply_vector(Entries at, const Real* values, Factor<const Real> R, Factor<Real> sums) {
  for (std::int64_t entry = 0; entry < at.count;) {
    const std::int32_t i = at.rows[entry];
    Real sum = 0;
    for (; entry < at.count && at.rows[entry] == i; ++entry) {
      sum += R.has(at.columns[entry]) ? values[entry] * R.data[at.columns[entry]] : 0;
    }
    if (sums.has(i)) {
      sums.data[i] += sum;
    }
  }
}

// The columns from `rank` on hold zeros, so it may be rounded up to whole packs.
template <typename Real>
Factor<Real> factor_of(const ffi::AnyBuffer& buffer, std::int64_t rank) {
  const std::int64_t stride = buffer.dimensions()[1];
  const std::int64_t size = kPackBytes / sizeof(Real);
  return {static_cast<Real*>(buffer.untyped_data()), buffer.dimensions()[0], stride,
          std::clamp<std::int64_t>((rank + size - 1) / size * size, 0, stride)};
}

using Indices = ffi::BufferR1<ffi::S32>;

template <typename Real>
void sample_all(Entries at, Factor<const Real> L, Factor<const Real> R, void* results,
                ffi::ThreadPool pool) {
  const std::int64_t parts = 1 + at.count / kShare;
  Queue::each(pool, parts - 1, parts, [&](std::int64_t part) {
    cloned_sample(at.share(part, parts), L, R, static_cast<Real*>(results) + at.start(part, parts));
  });
}

ffi::Error sampled_product(Indices rows, Indices columns, ffi::BufferR0<ffi::S32> rank,
                           ffi::AnyBuffer left, ffi::AnyBuffer right,
                           ffi::Result<ffi::AnyBuffer> results, ffi::ThreadPool pool) {
  const Entries at{rows.typed_data(), columns.typed_data(), rows.dimensions()[0]};
  const auto run = [&](auto real) {
    using Real = const decltype(real);
    sample_all(at, factor_of<Real>(left, *rank.typed_data()),
               factor_of<Real>(right, *rank.typed_data()), results->untyped_data(), pool);
  };
  left.element_type() == ffi::F64 ? run(double{}) : run(float{});
  return ffi::Error::Success();
}

// Each part after the first has sums of its own, which are added in the end.
template <typename Real>
void multiply_vector_all(Entries at, const Real* values, Factor<const Real> R, Factor<Real> sums,
                         ffi::ThreadPool pool) {
  const std::int64_t useful = at.count / std::max(4 * kShare, 4 * sums.rows);
  const std::int64_t parts =
      useful > 1 ? std::clamp<std::int64_t>(pool.num_threads(), 1, useful) : 1;
  std::vector<Real> others((parts - 1) * sums.rows);
  Queue::each(pool, parts, parts, [&](std::int64_t part) {
    Factor<Real> own = sums;
    own.data = part == 0 ? sums.data : others.data() + (part - 1) * sums.rows;
    multiply_vector(at.share(part, parts), values + at.start(part, parts), R, own);
  });
  for (std::int64_t part = 1; part < parts; ++part) {
    add(Real{1}, others.data() + (part - 1) * sums.rows, sums.data, sums.rows);
  }
}

template <typename Real>
void multiply_all(Entries at, const void* untyped, Factor<const Real> R, Factor<Real> sums,
                  ffi::ThreadPool pool) {
  const auto* values = static_cast<const Real*>(untyped);
  std::fill_n(sums.data, sums.rows * sums.stride, Real{0});
  if (R.rank == 0) {
    return;
  }
  if (R.stride == 1) {
    multiply_vector_all(at, values, R, sums, pool);
    return;
  }
  // Each thread reads all the indices, which costs as much as a few columns.
  const std::int64_t useful = std::min(at.count / kShare, R.rank / 4);
  std::int32_t parts = 1;
  while (parts <= useful / 2 && parts <= pool.num_threads() / 2) {
    parts *= 2;
  }
  if (parts == 1) {
    cloned_multiply(at, values, R, sums);
    return;
  }
  Queue::each(pool, parts, parts, [&](std::int64_t part) {
    multiply_part(at, values, R, sums, static_cast<std::int32_t>(part), parts);
  });
}

ffi::Error factor_product(Indices rows, Indices columns, ffi::BufferR0<ffi::S32> rank,
                          ffi::AnyBuffer values, ffi::AnyBuffer right,
                          ffi::Result<ffi::AnyBuffer> results, ffi::ThreadPool pool) {
  const Entries at{rows.typed_data(), columns.typed_data(), rows.dimensions()[0]};
  const auto run = [&](auto real) {
    using Real = decltype(real);
    multiply_all(at, values.untyped_data(), factor_of<const Real>(right, *rank.typed_data()),
                 factor_of<Real>(*results, *rank.typed_data()), pool);
  };
  values.element_type() == ffi::F64 ? run(double{}) : run(float{});
  return ffi::Error::Success();
}

auto binding() {
  return ffi::Ffi::Bind()
      .Arg<Indices>()
      .Arg<Indices>()
      .Arg<ffi::BufferR0<ffi::S32>>()
      .Arg<ffi::AnyBuffer>()
      .Arg<ffi::AnyBuffer>()
      .Ret<ffi::AnyBuffer>()
      .Ctx<ffi::ThreadPool>();
}

}  // namespace
}  // namespace jaxcon

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcon_sampled_product, jaxcon::sampled_product, jaxcon::binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcon_factor_product, jaxcon::factor_product, jaxcon::binding());
#pragma GCC visibility pop
