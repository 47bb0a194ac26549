// Descent along the active rows, for a singular P.
//
// A round is then a proximal step, and those alone would creep where P is flat or nearly so. So
// conjugate gradients with exact line searches follow, until a row blocks them. The basis is their
// preconditioner.
#pragma once

#include <cstdint>

#include "qp/certificates.h"

namespace jaxcon {
inline namespace JAXCON_TARGET {

constexpr int kMostGradientSteps = 40;

enum class Descent : std::uint8_t {
  kNone,
  kSlight,  // x moved, down a slope that is within the tolerance
  kTilt,    // one that rounding the data could have caused
  kSteep,
  kLevel,  // as in Outlook
  kEndless,
};

// The step along z at which an open row is past its bound, by enough for the pivots to notice.
JAXCON_INLINE double longest_step(Team team, const Workspace& work) {
  const Point& point = work.point;
  return 1 / max_of(team, work.k, [&](int i) {
           const Pack Cz = work.direction.Cz.pack(i);
           const Pack value = point.Cx.pack(i);
           const Pack room =
               larger(Pack{}, Cz > 0 ? work.high.pack(i) - value : value - work.low.pack(i));
           const Pack margin = 64 * kNoise * point.Cx_terms.pack(i);
           const Pack speed = magnitude(Cz) > 1e-12 * work.proof.pack(i) ? magnitude(Cz) : Pack{};
           return speed / (room + margin);
         });
}

// It changes x, Cx and the residual, but not their terms.
JAXCON_STEP Descent descend(Team team, Workspace& work, Type type_of_P, double tol) {
  const Point& point = work.point;
  const Vector z = work.direction.z;
  const Vector Pz = work.spare[0];
  const Vector d = work.search;
  Descent descent = Descent::kNone;
  double last_ww = kInfinity;
  fill(team, work.n, d, 0);
  for (int step = 0; step < kMostGradientSteps && work.set.count < work.n; ++step) {
    team.each_pack(work.n, [&](int j) {
      const Pack g = point.residual.pack(j);
      z.pack(j) = magnitude(g) > kNoise * point.residual_terms.pack(j) ? g : Pack{};
    });
    const double noise_in_w = 16 * kNoise * work.matrices.reach * work.dual_norm(team, z);
    project_z(team, work);
    if (work.direction.ww <= noise_in_w * noise_in_w) {
      break;
    }
    const double beta = work.direction.ww / last_ww;
    last_ww = work.direction.ww;
    const double slope = sum_of(team, work.n, [&](int j) {
      d.pack(j) = beta * d.pack(j) - z.pack(j);
      return d.pack(j) * point.residual.pack(j);
    });
    const double terms = sum_of(
        team, work.n, [&](int j) { return magnitude(d.pack(j)) * point.residual_terms.pack(j); });
    const double floor = kNoise * work.norm(team, d) * work.matrices.stiffest * point.x_norm;
    if (!(slope < -4 * kNoise * terms - 1e-5 * floor)) {
      break;
    }
    const Outlook outlook = look_near(team, work, d, type_of_P);
    if (outlook == Outlook::kEndless) {
      return Descent::kEndless;
    }
    if (outlook == Outlook::kLevel) {
      return descent <= Descent::kTilt ? Descent::kLevel : descent;
    }

    copy(team, work.n, d, z);
    measure_z(team, work, 1e-14);
    const double curvature = sum_of(team, work.n, [=](int j) { return z.pack(j) * Pz.pack(j); });
    const double noise = kNoise * sum_of(team, work.n, [&](int j) {
                           return magnitude(z.pack(j)) * work.spare[1].pack(j);
                         });
    const double to_row = longest_step(team, work);
    const double t = curvature > noise ? smaller(to_row, -slope / curvature) : to_row;
    if (!is_finite(t)) {
      break;
    }
    team.each_pack(work.k, [&](int i) { point.Cx.pack(i) += t * work.direction.Cz.pack(i); });
    team.each_pack(work.n, [&](int j) { point.residual.pack(j) += t * Pz.pack(j); });
    const double steepness = (-slope - floor) / terms;
    const Descent clear =
        steepness > rounding_of(work.type).noise ? Descent::kSteep : Descent::kTilt;
    descent = larger(descent, steepness > tol ? clear : Descent::kSlight);
    if (t == to_row) {
      break;
    }
  }
  return descent;
}

}  // namespace JAXCON_TARGET
}  // namespace jaxcon
