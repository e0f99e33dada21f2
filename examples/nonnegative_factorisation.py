"""Write a nonnegative matrix as the product of two thin nonnegative factors, from a seeded start."""

import numpy as np

import nearpoint as nr

rng = np.random.default_rng(0)
m, n, rank = 60, 40, 4
clean = rng.standard_normal((m, rank)).clip(0) @ rng.standard_normal((rank, n)).clip(0)
data = clean + 0.01 * rng.random((m, n))

W, H = nr.Variable((m, rank), nonneg=True, name="W"), nr.Variable((rank, n), nonneg=True, name="H")
result = nr.Problem(nr.Minimize(nr.sum_squares(W @ H - data))).solve(tol=1e-6)
print(f"{result.status} after {result.iterations} iterations of {result.method}")
if result.status != "stationary":
    raise SystemExit("no stationary point was found")

bound = np.sum(np.linalg.svd(data, compute_uv=False)[rank:] ** 2)
print(f"squared error {result.value:.5f}; with factors of any sign it cannot fall below {bound:.5f}")
