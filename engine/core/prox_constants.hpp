// The Lp prox, stated through its threshold tau so that one set of constants serves every scale.
#pragma once

#include <cmath>

namespace ihqsp {

// prox(t) is 0 for |t| <= tau, and t for tau <= 0. Otherwise it is sign(t) * tau * y, where y is
// the larger root of y + pull * y^(p - 1) = |t| / tau. Newton's method, started from |t| / tau,
// reaches float precision in `newton_steps`.
struct ProxConstants {
  explicit ProxConstants(float exponent) : p(exponent) {
    const double q = 1.0 - exponent;
    const double jump = 2 * q / (1 + q);  // y at the threshold, the slowest case
    const double exact_pull = exponent * std::pow(jump, q) / (1 + q);
    pull = static_cast<float>(exact_pull);
    for (double y = 1; y - jump > 1e-6 && newton_steps < 16; ++newton_steps) {
      const double term = exact_pull * std::pow(y, -q);
      y -= (y + term - 1) / (1 - q * term / y);
    }
    if (newton_steps == 0) newton_steps = 1;
  }

  float p;
  float pull;
  int newton_steps = 0;
};

}  // namespace ihqsp
