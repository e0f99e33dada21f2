"""Repair a correlation matrix that was estimated from series with gaps.

Each pair of series is correlated over the days that both cover. The pairs see different days, so the
matrix has negative eigenvalues: it gives some portfolios a negative variance.
"""

import numpy as np

import nearpoint as nr

rng = np.random.default_rng(0)
days, n = 120, 30
returns = rng.standard_normal((days, 3)) @ rng.standard_normal((3, n)) + rng.standard_normal((days, n))
returns[rng.random((days, n)) < 0.4] = np.nan

G = np.eye(n)
for i, j in zip(*np.triu_indices(n, 1)):
    pair = returns[:, [i, j]]
    G[i, j] = G[j, i] = np.corrcoef(pair[~np.isnan(pair).any(axis=1)].T)[0, 1]

X = nr.Variable((n, n), symmetric=True, name="X")
problem = nr.Problem(
    nr.Minimize(nr.sum_squares(X - G)),
    [(nr.diag(X) == 1).named("unit diagonal"), (X >> 0).named("semidefinite")],
)
print(problem.compile().explain())

result = problem.solve()
print(f"\n{result.status} after {result.iterations} iterations of {result.method}")
if result.status != "optimal":
    raise SystemExit("the matrix was not repaired")

change = X.value - G
i, j = np.unravel_index(np.abs(change).argmax(), change.shape)
print(f"smallest eigenvalue: {np.linalg.eigvalsh(G)[0]:.3f} -> {np.linalg.eigvalsh(X.value)[0]:.1e}")
print(f"distance moved:      {np.linalg.norm(change):.3f} in the Frobenius norm")
print(f"largest change:      series {i} and {j}, {G[i, j]:.3f} -> {X.value[i, j]:.3f}")
