"""Time and success rate on nonconvex feasibility problems, from no start and from near a solution.

From no start, each run has an instance of its own. `auto` is given none, and the local methods a random one. Near a
solution, they start from it plus noise; in the completion, from the entries seen with noise between them.

Every run has the tolerance 1e-8 and the same cap on its time. It succeeds when the relative residual, computed here
with NumPy, is at most 1e-7: the methods scale their own tests differently. Our times include compiling.
`least_squares` gets exact Jacobians in the natural unknowns (the factors, the first row, the pixels in the frame),
and stops once its residual is 1e-8.
"""

import argparse
import contextlib
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import least_squares

import nearpoint as nr

Array = Any
norm = np.linalg.norm
TOL, ACCEPTED = 1e-8, 1e-7


class Equations(NamedTuple):
    """The problem as residual(unknowns) = 0."""

    residual: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    size: float  # of the data, which the residual is measured against
    unknowns: Callable[[Array], Array] = np.ravel  # from a start
    point: Callable[[Array], Array] = np.asarray  # from the unknowns


class Workload(NamedTuple):
    name: str
    start: Callable[[np.random.Generator], Array]
    constraints: Callable[[nr.Variable], list[nr.Constraint]]
    error: Callable[[Array], float]
    equations: Callable[[], Equations]


def spheres(seed: int) -> Workload:
    rng = np.random.default_rng(seed)
    centres, truth = 3 + 0.3 * rng.standard_normal((40, 200)), rng.standard_normal(200)
    radii = norm(truth - centres, axis=1)

    def residual(x: Array) -> Array:
        return norm(x - centres, axis=1) - radii

    return Workload(
        "40 spheres in 200 dimensions",
        lambda rng: truth + 0.3 * rng.standard_normal(200),
        lambda x: [nr.norm(x - centres, axis=1) == radii],
        lambda x: norm(residual(x)) / norm(radii),
        lambda: Equations(
            residual, lambda x: (x - centres) / norm(x - centres, axis=1)[:, None], norm(radii)
        ),
    )


def sensors(seed: int, n: int = 60, reach: float = 0.3) -> Workload:
    truth = np.random.default_rng(seed).random((n, 2))
    anchors = np.array([[0.1, 0.1], [0.1, 0.9], [0.9, 0.1], [0.9, 0.9]])
    i, j = np.nonzero(np.triu(norm(truth[:, None] - truth, axis=2) < reach, 1))
    k, a = np.nonzero(norm(truth[:, None] - anchors, axis=2) < reach)
    incidence = np.vstack([np.eye(n)[i] - np.eye(n)[j], np.eye(n)[k]])
    offsets = np.vstack([np.zeros((len(i), 2)), anchors[a]])
    distances = norm(incidence @ truth - offsets, axis=1)

    def residual(x: Array) -> Array:
        return norm(incidence @ x.reshape(n, 2) - offsets, axis=1) - distances

    def jacobian(x: Array) -> Array:
        edges = incidence @ x.reshape(n, 2) - offsets
        return (incidence[:, :, None] * (edges / norm(edges, axis=1)[:, None])[:, None]).reshape(-1, 2 * n)

    return Workload(
        f"{n} sensors that reach {reach}",
        lambda rng: truth + 0.1 * rng.standard_normal((n, 2)),
        lambda X: [nr.norm(nr.vstack([X[i] - X[j], X[k] - anchors[a]]), axis=1) == distances],
        lambda X: norm(residual(X)) / norm(distances),
        lambda: Equations(residual, jacobian, norm(distances)),
    )


def completion(seed: int, n: int = 50, rank: int = 2, share: float = 0.25) -> Workload:
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, n))
    i, j = np.nonzero(rng.random((n, n)) < share)
    seen = truth[i, j]

    def start(rng: np.random.Generator) -> Array:
        X = 0.1 * rng.standard_normal((n, n))
        X[i, j] = seen
        return X

    def factors(X: Array) -> Array:
        left, values, right = np.linalg.svd(X)
        return (np.vstack([left[:, :rank], right[:rank].T]) * np.sqrt(values[:rank])).ravel()

    def product(z: Array) -> Array:
        left, right = z.reshape(2, n, rank)
        return left @ right.T

    def jacobian(z: Array) -> Array:
        (left, right), rows = z.reshape(2, n, rank), np.arange(len(i))
        matrix = np.zeros((len(i), 2, n, rank))
        matrix[rows, 0, i], matrix[rows, 1, j] = right[j], left[i]
        return matrix.reshape(len(i), -1)

    return Workload(
        f"{n} × {n} of rank {rank} from {share:.0%}",
        start,
        lambda X: [X[i, j] == seen, X.within(nr.sets.Rank(rank))],
        lambda X: max(norm(X[i, j] - seen) / norm(seen), norm(np.linalg.svdvals(X)[rank:]) / norm(X)),
        lambda: Equations(lambda z: product(z)[i, j] - seen, jacobian, norm(seen), factors, product),
    )


def toeplitz_spectrum(seed: int, n: int = 12) -> Workload:
    truth = np.random.default_rng(seed).standard_normal(n)
    values = np.linalg.eigvalsh(toeplitz(truth))
    bands = np.array([toeplitz(unit) for unit in np.eye(n)])

    def residual(row: Array) -> Array:
        return np.linalg.eigvalsh(toeplitz(row)) - values

    def jacobian(row: Array) -> Array:
        vectors = np.linalg.eigh(toeplitz(row))[1]
        return (vectors * (bands @ vectors)).sum(axis=1).T

    return Workload(
        f"Toeplitz with {n} given eigenvalues",
        lambda rng: toeplitz(truth + 0.1 * rng.standard_normal(n)),
        lambda T: [T.within(nr.sets.Toeplitz()), T.within(nr.sets.Spectrum(values))],
        lambda T: max(norm(np.linalg.eigvalsh(T) - values), norm(T - toeplitz(T[0]))) / norm(values),
        lambda: Equations(residual, jacobian, norm(values), lambda T: T[0], toeplitz),
    )


def phases(seed: int, side: int = 8) -> Workload:
    frame = np.zeros((2 * side, 2 * side), dtype=bool)
    frame[:side, :side] = True
    truth = frame * np.random.default_rng(seed).random(frame.shape)
    magnitudes = np.abs(np.fft.fftn(truth))
    pixels = np.eye(frame.size)[frame.ravel()]
    transform = np.fft.fft2(pixels.reshape(-1, *frame.shape)).reshape(len(pixels), -1).T

    return Workload(
        f"phases of an image of {side} × {side}",
        lambda rng: truth + 0.2 * frame * rng.standard_normal(frame.shape),
        lambda x: [x.within(nr.sets.FourierMagnitude(magnitudes)), x[~frame] == 0],
        lambda x: max(
            norm(np.abs(np.fft.fftn(x)) - magnitudes) / norm(magnitudes), norm(x[~frame]) / norm(truth)
        ),
        lambda: Equations(
            lambda z: np.abs(transform @ z) - magnitudes.ravel(),
            lambda z: (np.sign(transform @ z).conj()[:, None] * transform).real,
            norm(magnitudes),
            lambda x: x[frame],
            lambda z: (z @ pixels).reshape(frame.shape),
        ),
    )


def by_projections(workload: Workload, start: Array, method: str, cap: float | None) -> Array:
    x = nr.Variable(start.shape, value=None if method == "auto" else start)
    # Only the cap on time should cut a method short.
    nr.Problem(None, workload.constraints(x)).solve(method, tol=TOL, max_iter=10**9, time_limit=cap)
    return x.value


def by_least_squares(equations: Equations, start: Array, cap: float) -> Array:
    deadline, latest = time.perf_counter() + cap, equations.unknowns(start)

    def residual(unknowns: Array) -> Array:
        nonlocal latest
        latest, values = unknowns.copy(), equations.residual(unknowns)
        if norm(values) <= TOL * equations.size or time.perf_counter() > deadline:
            raise StopIteration
        return values

    with contextlib.suppress(StopIteration):
        least_squares(residual, latest, equations.jacobian, xtol=1e-14, gtol=1e-14)
    return equations.point(latest)


def measure(make: Callable[[int], Workload], method: str, near: bool, runs: int, cap: float) -> str:
    """The number of runs that succeed, and their median time."""
    times = []
    for seed in range(runs + 1):
        workload, rng = make(seed), np.random.default_rng([1, seed])
        start, equations = workload.start(rng), workload.equations()
        if not near:
            start = np.sqrt(np.mean(start**2)) * rng.standard_normal(start.shape)
        began = time.perf_counter()
        if method == "least_squares":
            point = by_least_squares(equations, start, cap)
        else:
            point = by_projections(workload, start, method, cap)
        elapsed = time.perf_counter() - began
        if seed and workload.error(point) <= ACCEPTED:  # the first run pays for imports
            times.append(elapsed)
    return f"{len(times)}, {1000 * np.median(times):.3g} ms" if times else "0"


def report_memory() -> None:
    """Complete a large matrix, and print the peak memory of this whole process."""
    workload = completion(0, 500, 5, 0.1)
    start, began = workload.start(np.random.default_rng(1)), time.perf_counter()
    point = by_projections(workload, start, "newton_shqp", 30)
    elapsed = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"\n{workload.name} by `newton_shqp`: residual {workload.error(point):.0e} in {elapsed:.1f} s, "
        f"peak memory {peak / 1e6:.0f} MB."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=20, help="runs for each problem and method")
    parser.add_argument("--cap", type=float, default=1.0, help="seconds for each run")
    parser.add_argument("--memory", action="store_true", help="run only the large completion")
    options = parser.parse_args()
    warnings.simplefilter("ignore", nr.ConvergenceWarning)
    if options.memory:
        report_memory()
        return
    for near, first in ((False, "auto"), (True, "alternating")):
        methods = (first, "newton_shqp", "least_squares")
        print(f"\nSolved of {options.starts}, {'near a solution' if near else 'from no start'}:\n")
        print("| Problem |", " | ".join(f"`{method}`" for method in methods), "|\n|---|--:|--:|--:|")
        for make in (spheres, sensors, completion, toeplitz_spectrum, phases):
            cells = [measure(make, method, near, options.starts, options.cap) for method in methods]
            print(f"| {make(0).name} |", " | ".join(cells), "|", flush=True)
    subprocess.run([sys.executable, __file__, "--memory"], check=True)


if __name__ == "__main__":
    main()
