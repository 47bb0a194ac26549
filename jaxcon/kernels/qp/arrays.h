// One problem's part of the caller's arrays, whatever their types.
#pragma once

#include <cstdint>

#include "common/team.h"
#include "qp/batch.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

struct Entries {
  void* data;
  std::int64_t first;
  Type type;

  JAXCON_INLINE explicit operator bool() const { return type != Type::kAbsent; }

  template <typename Value>
  JAXCON_INLINE Value* as() const {
    return static_cast<Value*>(data) + first;
  }

  // `body(pointer)`, for an array of reals.
  template <typename Body>
  JAXCON_INLINE void visit(Body body) const {
    if (type == Type::kFloat32) {
      body(as<float>());
    } else if (type == Type::kFloat64) {
      body(as<double>());
    }
  }

  JAXCON_INLINE double get(int i, double otherwise = 0) const {
    visit([&](auto* values) { otherwise = values[i]; });
    return otherwise;
  }

  JAXCON_INLINE void set(int i, double value) const {
    visit([=](auto* values) { values[i] = value; });
  }
};

JAXCON_SHARED void read(Team team, int count, Entries from, Vector to) {
  from.visit([=](auto* values) { team.each(count, [=](int i) { to[i] = values[i]; }); });
}

JAXCON_SHARED void write(Team team, int count, Vector from, Entries to) {
  to.visit([=](auto* values) { team.each(count, [=](int i) { values[i] = from[i]; }); });
}

class Arrays {
 public:
  JAXCON_INLINE Arrays(const Batch& batch, std::int64_t index) : batch_(batch), index_(index) {}

  JAXCON_INLINE Entries operator[](Input name) const {
    const Array& array = batch_.inputs[name];
    return {array.data, position(array.axes) * array.size, array.type};
  }

  JAXCON_INLINE Entries operator[](Output name) const {
    const Array& array = batch_.outputs[name];
    return {array.data, index_ * array.size, array.type};
  }

  JAXCON_INLINE int size(Input name) const { return batch_.inputs[name].size; }

  // Two problems have the same P and A if they have the same number here.
  JAXCON_INLINE std::int64_t matrices() const { return position(batch_.matrix_axes); }

 private:
  // Among the problems that differ along these axes.
  JAXCON_INLINE std::int64_t position(std::uint32_t axes) const {
    if (axes == 0) {
      return 0;
    }
    return axes == (1U << batch_.depth) - 1 ? index_ : along_some(batch_.extent, axes, index_);
  }

  JAXCON_SHARED static std::int64_t along_some(const std::int64_t* extent, std::uint32_t axes,
                                               std::int64_t index) {
    std::int64_t stride = 1;
    std::int64_t found = 0;
    for (int axis = 0; axes >> axis != 0; ++axis) {
      if ((axes >> axis & 1) != 0) {
        found += index % extent[axis] * stride;
        stride *= extent[axis];
      }
      index /= extent[axis];
    }
    return found;
  }

  const Batch& batch_;
  std::int64_t index_;
};

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
