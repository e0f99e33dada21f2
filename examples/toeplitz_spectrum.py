"""Build a symmetric Toeplitz matrix with given eigenvalues.

One exists for any real eigenvalues (Landau, "The inverse eigenvalue problem for real symmetric Toeplitz
matrices").
"""

import numpy as np

import nearpoint as nr

eigenvalues = np.array([2, 3, 5, 7, 11, 13, 17, 19])
n = len(eigenvalues)

T = nr.Variable((n, n), symmetric=True, name="T")
constraints = [T.within(nr.sets.Toeplitz()), T.within(nr.sets.Spectrum(eigenvalues))]
result = nr.Problem(None, constraints).solve()
print(f"{result.status} after {result.iterations} iterations of {result.method}")
if result.status != "feasible":
    raise SystemExit("no matrix was found")

print("first row:  ", T.value[0].round(4))
print("eigenvalues:", np.linalg.eigvalsh(T.value).round(6))
