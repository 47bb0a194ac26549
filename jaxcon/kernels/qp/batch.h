// A batch of QPs as the caller holds it. kernels/qp_calls.py has the same lists of arrays.
#pragma once

#include <cstdint>

namespace jaxcon {

enum Task : std::uint8_t { kSolve, kPrepare, kDifferentiate };

enum Input : std::uint8_t {
  kP,
  kDiagonalOfP,
  kQ,  // also the derivative's right-hand side for x
  kA,
  kLower,
  kUpper,
  kXLower,
  kXUpper,
  kOffset,
  kPenalty,
  kQuadraticPenalty,
  kTol,
  kMaxSteps,
  kWarmX,
  kWarmDual,
  kWarmBoundDual,
  kWarmStatus,
  kFactor,         // from kPrepare
  kActive,         // the rows of A, and then any bounds, that the derivative holds
  kTargets,        // its right-hand side for those
  kTermsOfBounds,  // (m,) for bounds that were computed, the size of their terms
  kAdmm,           // (3,) rho, alpha and whether rho adapts, if a sparse solve begins with ADMM
  kCones,          // for a cone program, whose b is kUpper
  kInputCount,
};

// The results of kSolve. kPrepare has only the first, and kDifferentiate x and y as the first two.
enum Output : std::uint8_t {
  kX,
  kDual,
  kBoundDual,
  kRay,
  kObjective,
  kStatus,
  kCause,
  kSteps,
  kPrimalResidual,
  kDualResidual,
  kGap,
  kViolation,
  kBasis,  // (n, n) for a QP with no bounds on x: a row for each slot of the working set,
  kSlots,  // (n,) and 1 + its row of A, negative at a lower bound, or 0 if it is free
  kOutputCount,
  kSlack = kViolation,  // of a cone program
};

// As in core/status.py.
enum Status : std::uint8_t {
  kSolved,
  kOutOfSteps,
  kStalled,
  kInfeasible,
  kUnbounded,
  kNonconvex,
  kInvalidInput,
  kDiverged,
  kMaxRank,
  kRunning,
};

// As in core/causes.py.
enum Cause : std::uint8_t {
  kNoCause = 0,
  kPNotFinite = 1,
  kPNotSymmetric = 2,
  kANotFinite = 4,
  kQNotFinite = 5,
  kOffsetNotFinite = 6,
  kRowBounds = 7,
  kXBounds = 8,
  kWeights = 22,
  kB = 23,
};

enum class Type : std::uint8_t { kAbsent, kFloat32, kFloat64, kInt32, kBool };

struct Array {
  void* data = nullptr;
  int size = 0;            // the entries of one problem
  std::uint32_t axes = 0;  // a bit for each batch axis that it varies along, from the last
  Type type = Type::kAbsent;
};

constexpr int kMostAxes = 31;

struct Batch {
  Task task = kSolve;
  int n = 0;
  int m = 0;
  int variables = 0;  // with quadratic weights, also a slack for each row
  std::int64_t count = 1;
  int depth = 0;                        // the batch axes that are longer than 1,
  std::int64_t extent[kMostAxes] = {};  // from the last
  std::uint32_t matrix_axes = 0;        // those along which P or A varies
  bool reuses_matrices = false;         // whether neighbouring problems have the same P and A
  Array inputs[kInputCount];
  Array outputs[kOutputCount];
};

}  // namespace jaxcon
