"""Make forecasts for shops, regions and the whole company add up, for each of 52 weeks."""

import numpy as np

import nearpoint as nr

rng = np.random.default_rng(0)
regions, shops_each, weeks = 4, 5, 52
summing = np.vstack([np.ones(regions * shops_each), np.kron(np.eye(regions), np.ones(shops_each))])
sales = rng.gamma(2, 20, (weeks, regions * shops_each))
truth = np.hstack([sales @ summing.T, sales])
errors = np.r_[10, [8] * regions, [15] * (regions * shops_each)]  # totals are forecast better than shops
forecasts = truth + errors * rng.standard_normal(truth.shape)

forecast, y = nr.Parameter(len(errors), name="forecast"), nr.Variable(len(errors), name="y", nonneg=True)
adds_up = y[: len(summing)] == summing @ y[len(summing) :]
problem = nr.Problem(nr.Minimize(nr.sum_squares((y - forecast) / errors)), [adds_up])
results = problem.solve_batch({forecast: forecasts})

reconciled = np.array([result[y] for result in results])
print("statuses:", {result.status for result in results})
print(
    f"root mean square error: {np.std(forecasts - truth):.2f} before, {np.std(reconciled - truth):.2f} after"
)
