"""Build a symmetric Toeplitz matrix with given eigenvalues.

One exists for any real eigenvalues (Landau, "The inverse eigenvalue problem for real symmetric Toeplitz
matrices"), but a search can stall short of it, so this one may restart.
"""

import numpy as np

import nearpoint as nr

eigenvalues = np.array([2, 3, 5, 7, 11, 13, 17, 19])
n = len(eigenvalues)

# This tridiagonal start has eigenvectors that are symmetric and skew in turn, as in Landau's matrices.
start = eigenvalues.mean() * np.eye(n) + eigenvalues.std() * (np.eye(n, k=1) + np.eye(n, k=-1))
T = nr.Variable((n, n), symmetric=True, name="T", value=start)
constraints = [T.within(nr.sets.Toeplitz()), T.within(nr.sets.Spectrum(eigenvalues))]
result = nr.Problem(None, constraints).solve(restarts=10, seed=0)
print(f"{result.status} after {result.iterations} iterations of {result.method}")
if result.status != "feasible":
    raise SystemExit("no matrix was found")

print("first row:  ", T.value[0].round(4))
print("eigenvalues:", np.linalg.eigvalsh(T.value).round(6))
