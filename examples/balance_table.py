"""Balance last year's input-output table to this year's totals, keeping its zeros and signs."""

import numpy as np

import nearpoint as nr

rng = np.random.default_rng(0)
old = rng.lognormal(3, 1, (40, 30)) * (rng.random((40, 30)) < 0.7)
new = old * rng.uniform(0.9, 1.3, old.shape)  # unknown to us, but for its totals

X = nr.Variable(old.shape, name="table", nonneg=True)
totals = [nr.sum(X, axis=1) == new.sum(axis=1), nr.sum(X, axis=0) == new.sum(axis=0)]
change = nr.sum(nr.square(X - old) / np.maximum(old, 1))  # a large cell may move more
result = nr.Problem(nr.Minimize(change), [totals, X[old == 0] == 0]).solve()

print(result)
print(f"largest miss of a total: {max(total.violation().max() for total in totals):.1e}")
print(
    f"distance from the true table: {np.linalg.norm(old - new):.0f} before, {np.linalg.norm(X.value - new):.0f} after"
)
