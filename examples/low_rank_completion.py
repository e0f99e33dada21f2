"""Fill in a matrix of rank 3 from a quarter of its entries."""

import numpy as np

import nearpoint as nr

rng = np.random.default_rng(0)
m, n, rank = 100, 80, 3
truth = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
seen = rng.random((m, n)) < 0.25

X = nr.Variable((m, n), name="X")
constraints = [(X[seen] == truth[seen]).named("entries"), X.within(nr.sets.Rank(rank)).named("rank")]
result = nr.Problem(None, constraints).solve()
print(f"{result.status} after {result.iterations} iterations of {result.method}")
if result.status != "feasible":
    raise SystemExit("the matrix was not completed")

print(f"largest error in the {np.count_nonzero(~seen):,} hidden entries: {np.abs(X.value - truth).max():.1e}")
