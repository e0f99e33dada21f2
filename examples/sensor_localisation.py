"""Locate sensors from the distances to their neighbours and to a few anchors of known position.

Each distance puts a difference of positions on a circle. Nothing is known of where the sensors are.
"""

import numpy as np

import nearpoint as nr

rng = np.random.default_rng(0)
n, reach = 60, 0.35
truth = rng.random((n, 2))
anchors = np.array([[0.1, 0.1], [0.1, 0.9], [0.9, 0.1], [0.9, 0.9]])
between = np.linalg.norm(truth[:, None] - truth, axis=2)
to_anchor = np.linalg.norm(truth[:, None] - anchors, axis=2)
i, j = np.nonzero(np.triu(between < reach, 1))
k, a = np.nonzero(to_anchor < reach)

X = nr.Variable((n, 2), name="X")
constraints = [
    (nr.norm(X[i] - X[j], axis=1) == between[i, j]).named("neighbours"),
    (nr.norm(X[k] - anchors[a], axis=1) == to_anchor[k, a]).named("anchors"),
]
result = nr.Problem(None, constraints).solve()
print(f"{result.status} after {result.iterations} iterations of {result.method}")
if result.status != "feasible":
    raise SystemExit("the sensors were not located")

print(f"{n} sensors, {len(i) + len(k)} distances")
print(f"largest error in a coordinate: {np.abs(X.value - truth).max():.1e}")
