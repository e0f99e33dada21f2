"""Estimate the density matrix of three qubits from noisy Pauli measurements."""

import functools
import itertools

import numpy as np

import nearpoint as nr

rng = np.random.default_rng(0)
single = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
paulis = np.array([functools.reduce(np.kron, word) for word in itertools.product(single, repeat=3)])
ket = np.array([1, 0, 0, 0, 0, 0, 0, 1j]) / np.sqrt(2)
shots, expected = 200, np.einsum("i,kij,j->k", ket.conj(), paulis, ket).real
measured = 2 * rng.binomial(shots, ((1 + expected) / 2).clip(0, 1)) / shots - 1

# Linear inversion gives a Hermitian matrix of trace 1, but noise makes some of its eigenvalues negative.
inverted = np.tensordot(measured, paulis, 1) / 8
rho = nr.Variable((8, 8), hermitian=True, name="rho")
print(nr.Problem(nr.Minimize(nr.sum_squares(rho - inverted)), [rho >> 0, nr.trace(rho) == 1]).solve())

truth = np.outer(ket, ket.conj())
for name, estimate in (("linear inversion", inverted), ("nearest state", rho.value)):
    least, error = np.linalg.eigvalsh(estimate)[0], np.linalg.norm(estimate - truth)
    print(f"{name}: least eigenvalue {least:.3f}, distance from the true state {error:.3f}")
