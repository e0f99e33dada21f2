"""Multi-marginal transport for three electrons on a line: problem (6.1) in Hu and Liu's paper on PALM-I.

Each plan moves the first electron's cell to another electron's. The best plans shift the cells by a third
and by two thirds. The problem has very many local minima, and from no start the search ends at one near the best.
"""

import numpy as np
from scipy.stats import truncnorm

import nearpoint as nr

N, K, beta, optimum = 3, 36, 1.0, 12.296808543
spread = np.sqrt(np.sqrt(np.pi) / 2)  # the density is exp(−x²/√π) on [−1, 1]
edges = truncnorm.ppf(np.linspace(0, 1, K + 1), -1 / spread, 1 / spread, scale=spread)
centres, mass = (edges[:-1] + edges[1:]) / 2, np.full(K, N / K)
distance = np.abs(centres[:, None] - centres)
C, L = np.divide(1, distance, out=np.zeros((K, K)), where=distance > 0), np.diag(mass)

X, Y = (nr.Variable((K, K), nonneg=True, name=name) for name in "XY")
constraints = []
for plan in (X, Y):
    constraints += [nr.sum(plan, axis=1) == 1, plan.T @ mass == mass, nr.trace(plan) == 0]
energy = nr.sum((X + Y) * (L @ C)) + nr.sum(X * (L @ Y @ C)) + beta * nr.sum(X * Y)

result = nr.Problem(nr.Minimize(energy), constraints).solve()
print(f"{result.status} after {result.iterations} iterations of {result.method}")
if result.status != "stationary":
    raise SystemExit(f"no local minimum was reached: {result}")
print(f"energy {result.value:.6f}, which is {result.value / optimum - 1:.2%} above the optimum {optimum:.6f}")
