"""Move a portfolio towards its model weights, under limits on turnover, risk and position size."""

import numpy as np

import nearpoint as nr

rng = np.random.default_rng(0)
n = 300
exposures, specific = 0.1 * rng.standard_normal((8, n)) + 0.05, rng.uniform(0.1, 0.3, n)
held, model = rng.dirichlet(np.full(n, 5.0)), rng.dirichlet(np.full(n, 0.5))

w = nr.Variable(n, name="w", nonneg=True)
turnover, risk = nr.norm(w - held, 1), nr.norm(nr.hstack([exposures @ w, specific * w]))
limits = [(turnover <= 0.4).named("turnover"), (risk <= 0.13).named("risk")]
result = nr.Problem(nr.Minimize(nr.sum_squares(w - model)), [nr.sum(w) == 1, w <= 0.015, limits]).solve()

print(result)
print(
    f"turnover {turnover.value:.3f}, risk {risk.value:.3f}, {np.sum(abs(w.value - held) > 1e-7)} of {n} names traded"
)
for limit in limits:
    print(f"one more unit of {limit.name} would lower the objective at the rate {limit.dual_value:.2g}")
