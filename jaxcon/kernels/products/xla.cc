// Products of one matrix with vectors, shared out among threads. kernels/products.py calls them.
#include <algorithm>
#include <cstdint>
#include <functional>
#include <numeric>
#include <vector>

#include "common/loops.h"
#include "common/queue.h"
#include "products/sparse.h"
#include "xla/ffi/api/ffi.h"

namespace jaxcon {
namespace {

namespace ffi = xla::ffi;

// The entries that repay waking a thread.
constexpr std::int64_t kSparseShare = 1 << 16;
constexpr std::int64_t kDenseShare = 1 << 19;
// To read a column of a dense matrix costs as much as to read so many in order.
constexpr std::int64_t kStridedCost = 32;

std::int64_t count_of(ffi::Span<const std::int64_t> shape) {
  return std::accumulate(shape.begin(), shape.end() - 1, std::int64_t{1}, std::multiplies<>());
}

template <Map kMap, typename Value, typename Real>
void sparse_product(const Compressed<Value>& M, bool transposed, const Real* vectors,
                    std::int64_t count, Real* results, ffi::ThreadPool pool) {
  const std::int64_t entries = M.start(M.rows);
  const std::int64_t threads = entries * count / kSparseShare;
  if (!transposed) {
    const std::int64_t parts = 1 + entries / kSparseShare;
    Queue::each(pool, threads, count * parts, [&](std::int64_t task) {
      const std::int64_t i = task / parts;
      gather<kMap>(M, share_of_rows(M, task % parts, parts), vectors + i * M.columns,
                   results + i * M.rows);
    });
    return;
  }
  // Each part after the first has sums of its own, which are added in the end.
  const bool is_split = count == 1 && threads > 1;
  const std::int64_t useful = is_split ? std::min(threads, entries / (4 * M.columns)) : 1;
  const std::int64_t parts =
      useful > 1 ? std::clamp<std::int64_t>(pool.num_threads(), 1, useful) : 1;
  std::vector<Real> others((parts - 1) * M.columns);
  Queue::each(pool, threads, count * parts, [&](std::int64_t task) {
    const std::int64_t i = task / parts;
    const std::int64_t part = task % parts;
    Real* sums = part == 0 ? results + i * M.columns : others.data() + (part - 1) * M.columns;
    scatter<kMap>(M, share_of_rows(M, part, parts), vectors + i * M.rows, sums);
  });
  for (const Real* sums = others.data(); sums != others.data() + others.size(); sums += M.columns) {
    std::transform(results, results + M.columns, sums, results, std::plus<>());
  }
}

ffi::Error sparse(ffi::AnyBuffer values, ffi::Buffer<ffi::S32> indices,
                  ffi::Buffer<ffi::S32> starts, ffi::AnyBuffer vectors,
                  ffi::Result<ffi::AnyBuffer> results, bool transposed, std::int32_t map,
                  ffi::ThreadPool pool) {
  const auto run = [&](auto value, auto real) {
    using Value = decltype(value);
    using Real = decltype(real);
    const Compressed<Value> matrix{static_cast<const Value*>(values.untyped_data()),
                                   indices.typed_data(),
                                   starts.typed_data(),
                                   indices.dimensions().back(),
                                   starts.dimensions().back() - 1,
                                   (transposed ? *results : vectors).dimensions().back()};
    const auto products = {sparse_product<Map::kNone, Value, Real>,
                           sparse_product<Map::kAbs, Value, Real>,
                           sparse_product<Map::kSquare, Value, Real>};
    products.begin()[map](matrix, transposed, static_cast<const Real*>(vectors.untyped_data()),
                          count_of(vectors.dimensions()),
                          static_cast<Real*>(results->untyped_data()), pool);
  };
  if (values.element_type() == ffi::F64) {
    run(double{}, double{});
  } else if (vectors.element_type() == ffi::F64) {
    run(float{}, double{});
  } else {
    run(float{}, float{});
  }
  return ffi::Error::Success();
}

// These rows of Ax. If x has few nonzeros, only their columns are read.
void dense_rows(const float* A, std::int64_t n, Range rows, const double* x,
                const std::vector<std::int64_t>& nonzeros, double* result) {
  const bool is_sparse = kStridedCost * std::int64_t(nonzeros.size()) < n;
  std::int64_t i = rows.first;
  for (; !is_sparse && i + kRowsAtOnce <= rows.end; i += kRowsAtOnce) {
    dot_rows(A + i * n, n, x, n, result + i);
  }
  for (; i < rows.end; ++i) {
    const float* row = A + i * n;
    const auto plus_term = [&](double sum, std::int64_t j) { return sum + row[j] * x[j]; };
    result[i] = is_sparse ? std::accumulate(nonzeros.begin(), nonzeros.end(), 0.0, plus_term)
                          : dot(row, x, n);
  }
}

// These columns of y'A.
void dense_columns(const float* A, std::int64_t m, std::int64_t n, Range columns, const double* y,
                   double* result) {
  const std::int64_t width = columns.end - columns.first;
  const float* part = A + columns.first;
  double* sums = result + columns.first;
  std::fill_n(sums, width, 0.0);
  std::int64_t i = 0;
  for (; i + kRowsAtOnce <= m; i += kRowsAtOnce) {
    add_rows(y + i, part + i * n, n, sums, width);
  }
  for (; i < m; ++i) {
    add(y[i], part + i * n, nullptr, sums, width);
  }
}

ffi::Error dense(ffi::BufferR2<ffi::F32> matrix, ffi::BufferR1<ffi::F64> vector,
                 ffi::ResultBufferR1<ffi::F64> result, bool transposed, ffi::ThreadPool pool) {
  const std::int64_t m = matrix.dimensions()[0];
  const std::int64_t n = matrix.dimensions()[1];
  const double* v = vector.typed_data();
  std::vector<std::int64_t> nonzeros;
  for (std::int64_t j = 0; j < n && !transposed; ++j) {
    if (v[j] != 0) {
      nonzeros.push_back(j);
    }
  }
  const std::int64_t useful = std::min(m * n / kDenseShare, transposed ? n / 256 : m);
  const std::int64_t parts =
      useful > 1 ? std::clamp<std::int64_t>(pool.num_threads(), 1, useful) : 1;
  Queue::each(pool, parts, parts, [&](std::int64_t part) {
    const std::int64_t size = transposed ? n : m;
    const Range range{size * part / parts, size * (part + 1) / parts};
    if (transposed) {
      dense_columns(matrix.typed_data(), m, n, range, v, result->typed_data());
    } else {
      dense_rows(matrix.typed_data(), n, range, v, nonzeros, result->typed_data());
    }
  });
  return ffi::Error::Success();
}

}  // namespace
}  // namespace jaxcon

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcon_sparse_product, jaxcon::sparse,
                              xla::ffi::Ffi::Bind()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::Buffer<xla::ffi::S32>>()
                                  .Arg<xla::ffi::Buffer<xla::ffi::S32>>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<bool>("transposed")
                                  .Attr<std::int32_t>("map")
                                  .Ctx<xla::ffi::ThreadPool>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcon_dense_product, jaxcon::dense,
                              xla::ffi::Ffi::Bind()
                                  .Arg<xla::ffi::BufferR2<xla::ffi::F32>>()
                                  .Arg<xla::ffi::BufferR1<xla::ffi::F64>>()
                                  .Ret<xla::ffi::BufferR1<xla::ffi::F64>>()
                                  .Attr<bool>("transposed")
                                  .Ctx<xla::ffi::ThreadPool>());
#pragma GCC visibility pop
