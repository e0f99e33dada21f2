"""An indefinite quadratic over five ellipsoids: problem (6.2) in Hu and Liu's paper on PALM-I.

Each constraint holds one slice of the variable, so the compiler makes each slice a block.
"""

import numpy as np
import scipy.sparse as sp

import nearpoint as nr

rng = np.random.default_rng(0)
n, m = 5, 500
A, b = rng.standard_normal((n * m, n * m)), rng.standard_normal(n * m)
A = (A + A.T) / 2
shapes = [sp.diags_array(np.logspace(0, digits, m)) for digits in np.linspace(3, 4, n)]

z = nr.Variable(n * m, name="z", value=rng.standard_normal(n * m))
levels = [0.5 * nr.quad_form(z[i * m : (i + 1) * m], B) for i, B in enumerate(shapes)]
problem = nr.Problem(nr.Minimize(0.5 * nr.quad_form(z, A) + b @ z), [level <= 1 for level in levels])
result = problem.solve(tol=1e-5)
print(f"{result.status} after {result.iterations} iterations of {result.method}")
if result.status != "stationary":
    raise SystemExit("no stationary point was found")
print(f"objective {result.value:.4f}, with the ellipsoids at", *(f"{level.value:.4f}" for level in levels))
