// A small problem on which the interior-point method has stalled goes to the dense active-set
// kernel, which needs no interior.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

#include "qp/arrays.h"
#include "qp/cpu.h"
#include "sparse_qp/vectors.h"

namespace jaxcon::sparse {

class LastAttempt {
 public:
  static bool takes(const Batch& batch) {
    return batch.n <= kMostVariables && std::int64_t{batch.n} * batch.m <= kMostEntries;
  }

  LastAttempt(const Batch& batch, const Pattern& pattern, const Arrays& arrays) : arrays_(arrays) {
    one_.n = one_.variables = batch.n;
    one_.m = batch.m;
    for (const Input name : {kQ, kLower, kUpper, kXLower, kXUpper, kOffset, kTol}) {
      one_.inputs[name] = {address(arrays[name]), arrays.size(name), 0, arrays[name].type};
    }
    make_dense(kP, pattern.P, batch.n);
    make_dense(kA, pattern.A, batch.m);
    for (int name = 0; name < kViolation; ++name) {
      one_.outputs[name] = room_for(batch.outputs[name].size, batch.outputs[name].type);
    }
  }

  // Only a verdict replaces the caller's results. Returns the steps that it took.
  int run(int most_steps) {
    one_.inputs[kMaxSteps] = {&most_steps, 1, 0, Type::kInt32};
    int& status = *static_cast<int*>(one_.outputs[kStatus].data);
    status = kStalled;
    bool is_left = true;
    const Claim claim = [](void* is_left, std::int64_t& first, std::int64_t& end) {
      first = 0;
      end = 1;
      return std::exchange(*static_cast<bool*>(is_left), false);
    };
    compiled::baseline(one_, claim, &is_left);
    if (status == kSolved || status == kInfeasible || status == kUnbounded) {
      for (int name = 0; name < kViolation; ++name) {
        const Array& found = one_.outputs[name];
        std::memcpy(address(arrays_[static_cast<Output>(name)]), found.data,
                    found.size * bytes_of(found.type));
      }
    }
    return *static_cast<int*>(one_.outputs[kSteps].data);
  }

 private:
  static constexpr int kMostVariables = 1024;  // as in kernels/qp_calls.py
  static constexpr int kMostEntries = 1 << 23;

  static std::size_t bytes_of(Type type) { return type == Type::kFloat64 ? 8 : 4; }

  static void* address(Entries entries) {
    return static_cast<char*>(entries.data) + entries.first * bytes_of(entries.type);
  }

  Array room_for(int size, Type type) {
    return {memory_.emplace_back(size * bytes_of(type) + 1).data(), size, 0, type};
  }

  // In the type that it was given in, which tells how it was rounded.
  void make_dense(Input name, const RowsOf<Indices>& at, int rows) {
    const Entries given = arrays_[name];
    Matrix M(at);
    for (int entry = 0; entry < at.slots.size; ++entry) {
      M.values[at.slots[entry]] += given.get(entry);
    }
    one_.inputs[name] = room_for(rows * one_.n, given.type);
    const Entries dense{one_.inputs[name].data, 0, given.type};
    M.each([&](int i, int j, int entry) { dense.set(i * one_.n + j, M.values[entry]); });
  }

  const Arrays& arrays_;
  Batch one_;
  std::vector<std::vector<std::byte>> memory_;
};

}  // namespace jaxcon::sparse
