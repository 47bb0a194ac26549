// A team on a CPU: one thread, with its vector registers. team.h says what each member does.
#pragma once

#include <cstdint>

#include "common/views.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

JAXCON_INLINE double magnitude(double value) { return __builtin_fabs(value); }
JAXCON_INLINE double root(double value) { return __builtin_sqrt(value); }

JAXCON_INLINE Pack magnitude(Pack values) {
  using Bits = decltype(values < Pack{});
  return reinterpret_cast<Pack>(reinterpret_cast<Bits>(values) & INT64_MAX);
}

JAXCON_INLINE Pack root(Pack values) {
  for (int i = 0; i < kPackSize; ++i) {
    values[i] = root(values[i]);
  }
  return values;
}

// The indices of the entries in the pack that starts here.
JAXCON_INLINE Pack places(int first) {
  Pack offsets{};
  for (int i = 0; i < kPackSize; ++i) {
    offsets[i] = i;
  }
  return offsets + static_cast<double>(first);
}

class Team {
 public:
  template <typename Body>
  JAXCON_INLINE void once(Body body) const {
    body();
  }

  template <typename Body>
  JAXCON_INLINE void each(int count, Body body) const {
    for (int i = 0; i < count; ++i) {
      body(i);
    }
  }

  template <typename Body>
  JAXCON_INLINE void each_pack(int count, Body body) const {
    for (int i = 0; i < count; i += kPackSize) {
      body(i);
    }
  }

  template <typename Body>
  JAXCON_INLINE void each_entry(int rows, int columns, Body body) const {
    for (int i = 0; i < rows; ++i) {
      for (int j = 0; j < columns; ++j) {
        body(i, j);
      }
    }
  }

  JAXCON_INLINE double sum(double value) const { return value; }
  JAXCON_INLINE double max(double value) const { return value; }
  JAXCON_INLINE bool any(bool flag) const { return flag; }

  JAXCON_INLINE double sum(Pack values) const {
    return fold<kPackSize>(values, [](auto a, auto b) { return a + b; });
  }

  JAXCON_INLINE double max(Pack values) const {
    return fold<kPackSize>(values, [](auto a, auto b) { return larger(a, b); });
  }

  template <bool kWithTerms>
  JAXCON_INLINE void combine_rows(Matrix M, Rows rows, Range columns, Strided weights, Vector out,
                                  Vector terms) const {
    in_blocks<kWithTerms ? 4 : 8>(columns, [=](int first, auto block) {
      Pack sums[block.kPacks] = {};
      Pack sizes[block.kPacks] = {};
      for (int i = rows.begin; i < rows.end; ++i) {
        const Vector row = M.row(rows[i]).from(first);
        const double weight = weights[rows[i]];
#pragma GCC unroll 8
        for (int p = 0; p < block.kPacks; ++p) {
          sums[p] += weight * row.pack(p * kPackSize);
          if constexpr (kWithTerms) {
            sizes[p] += magnitude(weight) * magnitude(row.pack(p * kPackSize));
          }
        }
      }
#pragma GCC unroll 8
      for (int p = 0; p < block.kPacks; ++p) {
        out.pack(first + p * kPackSize) = sums[p];
        if constexpr (kWithTerms) {
          terms.pack(first + p * kPackSize) = sizes[p];
        }
      }
    });
  }

  template <bool kWithTerms>
  JAXCON_INLINE void dot_rows(Matrix M, Rows rows, Range columns, Vector v, Vector out,
                              Vector terms) const {
    // Four rows at a time share the loads of v. The last four may repeat a row.
    for (int i = rows.begin; i < rows.end; i += 4) {
      int index[4];
      Pack sums[4] = {};
      Pack sizes[4] = {};
#pragma GCC unroll 4
      for (int p = 0; p < 4; ++p) {
        index[p] = rows[smaller(i + p, rows.end - 1)];
      }
      for (int j = columns.begin & -kPackSize; j < columns.end; j += kPackSize) {
#pragma GCC unroll 4
        for (int p = 0; p < 4; ++p) {
          sums[p] += v.pack(j) * M.row(index[p]).pack(j);
          if constexpr (kWithTerms) {
            sizes[p] += magnitude(v.pack(j)) * magnitude(M.row(index[p]).pack(j));
          }
        }
      }
#pragma GCC unroll 4
      for (int p = 0; p < 4; ++p) {
        out[index[p]] = sum(sums[p]);
        if constexpr (kWithTerms) {
          terms[index[p]] = sum(sizes[p]);
        }
      }
    }
  }

  // As `combine_rows`, from a matrix whose packs each hold two of floats. It reads half the bytes.
  JAXCON_INLINE void combine_rounded_rows(Matrix M, Rows rows, int columns, Vector weights,
                                          Vector out) const {
    using Floats = float __attribute__((vector_size(sizeof(Pack)), may_alias));
    using Half = float __attribute__((vector_size(sizeof(Pack) / 2)));
    in_blocks<8>({0, (columns + 1) / 2}, [=](int first, auto block) {
      Floats sums[block.kPacks] = {};
      for (int i = rows.begin; i < rows.end; ++i) {
        const auto* row = reinterpret_cast<const Floats*>(M.row(rows[i]).from(first).data);
        const auto weight = static_cast<float>(weights[rows[i]]);
#pragma GCC unroll 8
        for (int p = 0; p < block.kPacks; ++p) {
          sums[p] += weight * row[p];
        }
      }
      Half halves[2 * block.kPacks];
      __builtin_memcpy(halves, sums, sizeof(sums));
      for (int p = 0; p < 2 * block.kPacks && 2 * first + p * kPackSize < columns; ++p) {
        out.pack(2 * first + p * kPackSize) = __builtin_convertvector(halves[p], Pack);
      }
    });
  }

  // Writes a pack into such a matrix.
  JAXCON_INLINE static void store_rounded(Vector row, int first, Pack values) {
    using Half = float __attribute__((vector_size(sizeof(Pack) / 2), may_alias));
    *reinterpret_cast<Half*>(row.data + first / 2) = __builtin_convertvector(values, Half);
  }

  JAXCON_INLINE void subtract_outer(Matrix M, Rows rows, Range columns, Vector left,
                                    Vector right) const {
    in_blocks<8>(columns, [=](int first, auto block) {
      Pack factors[block.kPacks];
#pragma GCC unroll 8
      for (int p = 0; p < block.kPacks; ++p) {
        factors[p] = right.pack(first + p * kPackSize);
      }
      for (int i = rows.begin; i < rows.end; ++i) {
        const Vector row = M.row(rows[i]).from(first);
        const double weight = left[rows[i]];
#pragma GCC unroll 8
        for (int p = 0; p < block.kPacks; ++p) {
          row.pack(p * kPackSize) -= weight * factors[p];
        }
      }
    });
  }

 private:
  template <int kCount>
  struct Block {
    static constexpr int kPacks = kCount;
  };

  // Covers the columns with blocks of packs, each of which stays in registers for all rows.
  template <int kPacks, typename Body>
  JAXCON_INLINE static void in_blocks(Range columns, Body body) {
    int first = columns.begin & -kPackSize;
    for (; columns.end - first > (kPacks - 1) * kPackSize; first += kPacks * kPackSize) {
      body(first, Block<kPacks>{});
    }
    if constexpr (kPacks > 1) {
      if (first < columns.end) {
        in_blocks<(kPacks > 4 ? 4 : kPacks - 1)>({first, columns.end}, body);
      }
    }
  }

  template <int kSize, typename Values, typename Join>
  JAXCON_INLINE static double fold(Values values, Join join) {
    if constexpr (kSize == 2) {
      return join(values[0], values[1]);
    } else {
      typedef double Half __attribute__((vector_size(kSize * sizeof(double) / 2)));  // NOLINT
      Half halves[2];
      __builtin_memcpy(halves, &values, sizeof(values));
      return fold<kSize / 2>(join(halves[0], halves[1]), join);
    }
  }
};

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
