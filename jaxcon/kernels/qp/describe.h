// From the shapes of a call's arrays to a Batch.
#pragma once

#include <cstdint>

#include "qp/batch.h"

namespace jaxcon {

// Every array has the same number of batch axes, each of the batch's length or of length 1.
struct Shaped {
  void* data;
  Type type;
  const std::int64_t* dimensions;
  int rank;
};

// `given` has a bit for each Input that is present. `input(i)` and `output(i)` give the arrays.
template <typename Inputs, typename Outputs>
Batch describe(Task task, int n, int m, int depth, std::uint32_t given, Inputs input,
               Outputs output, int output_count) {
  Batch batch;
  batch.task = task;
  batch.n = n;
  batch.m = m;
  const std::int64_t* shape = output(0).dimensions;
  for (int axis = depth - 1; axis >= 0; --axis) {
    batch.count *= shape[axis];
    if (shape[axis] > 1) {
      batch.extent[batch.depth++] = shape[axis];
    }
  }
  const auto described = [=](Shaped shaped) {
    Array array{shaped.data, 1, 0, shaped.type};
    for (int axis = depth; axis < shaped.rank; ++axis) {
      array.size *= static_cast<int>(shaped.dimensions[axis]);
    }
    for (int axis = 0; axis < depth; ++axis) {
      if (shape[axis] > 1) {
        array.axes = array.axes << 1 | (shaped.dimensions[axis] > 1 ? 1 : 0);
      }
    }
    return array;
  };
  for (int name = 0, next = 0; name < kInputCount; ++name) {
    if ((given >> name & 1) != 0) {
      batch.inputs[name] = described(input(next++));
    }
  }
  for (int name = 0; name < output_count; ++name) {
    batch.outputs[name] = described(output(name));
  }
  const Array* inputs = batch.inputs;
  batch.variables = n + (inputs[kQuadraticPenalty].type == Type::kAbsent ? 0 : m);
  batch.matrix_axes = inputs[kP].axes | inputs[kDiagonalOfP].axes | inputs[kA].axes;
  if (inputs[kQuadraticPenalty].type != Type::kAbsent) {  // both weights decide on a row's slack
    batch.matrix_axes |= inputs[kQuadraticPenalty].axes | inputs[kPenalty].axes;
  }
  batch.reuses_matrices = batch.depth > 0 && (batch.matrix_axes & 1) == 0;
  return batch;
}

}  // namespace jaxcon
