"""The PALM methods on the two experiments in section 6 of Hu and Liu's paper, and on a factorisation.

Every method gets the same seeded starts and the paper's tolerance, and the tables give means over the
starts. Our times include building the model, compiling and checking. PALM-E projects to full precision.

The CVXPY loop is PALM at the paper's σ, with a parametrised problem for each block and the fastest solver
that projects within 1e-5. It pays for no stopping test: it runs for as many iterations as PALM-E needs.
Its time is measured, and the adaptive rows are compared with the same loop.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import nearpoint as nr

Array = Any
METHODS = {"palm_i": "PALM-I", "palm_e": "PALM-E", "palm_f": "PALM-F"}
ACCURATE = 1e-5  # of a projection, relative to its largest entry
SOLVERS = {
    "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11},
    "PIQP": {"eps_abs": 1e-10, "eps_rel": 1e-11, "eps_duality_gap_abs": 1e-10, "eps_duality_gap_rel": 1e-11},
    "OSQP": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 20_000},
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 20_000},
}


class Workload(NamedTuple):
    """A problem whose point is an array with one block along its first axis."""

    name: str
    sigma: float
    tol: float
    paper: str  # PALM-E's time over PALM-I's
    start: Callable[[np.random.Generator], Array]
    model: Callable[[Array], nr.Problem]
    constraints: Callable[[Any, Any, int], list[Any]]  # from nearpoint or CVXPY, a block and its number
    value: Callable[[Array], float]
    gradient: Callable[[Array, int], Array]


def transport(near: bool, K: int = 36) -> Workload:
    from scipy.stats import truncnorm

    spread = np.sqrt(np.sqrt(np.pi) / 2)
    edges = truncnorm.ppf(np.linspace(0, 1, K + 1), -1 / spread, 1 / spread, scale=spread)
    centres, mass = (edges[:-1] + edges[1:]) / 2, np.full(K, 3 / K)
    distance = np.abs(centres[:, None] - centres)
    C, L = np.divide(1, distance, out=np.zeros((K, K)), where=distance > 0), np.diag(mass)
    best, LC = np.array([np.roll(np.eye(K), shift * K // 3, axis=1) for shift in (1, 2)]), L @ C

    def constraints(lib: Any, plan: Any, i: int) -> list[Any]:
        return [plan >= 0, lib.sum(plan, axis=1) == 1, plan.T @ mass == mass, lib.trace(plan) == 0]

    def energy(lib: Any, X: Any, Y: Any) -> Any:
        return lib.sum((X + Y) * LC) + lib.sum(X * (L @ Y @ C)) + lib.sum(X * Y)

    def model(start: Array) -> nr.Problem:
        X, Y = (nr.Variable((K, K), value=plan) for plan in start)
        return nr.Problem(nr.Minimize(energy(nr, X, Y)), constraints(nr, X, 0) + constraints(nr, Y, 1))

    return Workload(
        f"Transport (6.1), K = {K}, " + ("starts within 1e-3 of the optimum" if near else "random starts"),
        1e-2,
        1e-6,
        "28" if near else "35",
        lambda rng: best + 1e-3 * rng.random(best.shape) if near else rng.random(best.shape),
        model,
        constraints,
        lambda x: energy(np, *x),
        lambda x, i: LC + L @ x[1 - i] @ C + x[1 - i],
    )


def ellipsoids(n: int = 5, m: int = 500) -> Workload:
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((n * m, n * m)), rng.standard_normal(n * m)
    A = (A + A.T) / 2
    spectra = [np.logspace(0, digits, m) for digits in np.linspace(3, 4, n)]
    spans = [slice(i * m, (i + 1) * m) for i in range(n)]

    def model(start: Array) -> nr.Problem:
        z = nr.Variable(n * m, value=start.ravel())
        limits = [0.5 * nr.quad_form(z[span], sp.diags_array(d)) <= 1 for span, d in zip(spans, spectra)]
        return nr.Problem(nr.Minimize(0.5 * nr.quad_form(z, A) + b @ z), limits)

    return Workload(
        f"Ellipsoids (6.2), n = {n}, m = {m}, random starts",
        1.0,
        1e-5,
        "17",
        lambda rng: rng.standard_normal((n, m)),
        model,
        lambda lib, x, i: [lib.norm(lib.multiply(np.sqrt(spectra[i] / 2), x)) <= 1],
        lambda x: x.ravel() @ (A @ x.ravel() / 2 + b),
        lambda x, i: A[spans[i]] @ x.ravel() + b[spans[i]],
    )


def cvxpy_projection(workload: Workload, shape: tuple[int, ...], i: int, solver: str) -> Any:
    import cvxpy as cp

    x, target = cp.Variable(shape), cp.Parameter(shape)
    # With the square expanded CVXPY adds no variables, and only the linear term changes between solves.
    objective = cp.sum_squares(x) / 2 - cp.sum(cp.multiply(target, x))
    problem = cp.Problem(cp.Minimize(objective), workload.constraints(cp, x, i))

    def project(point: Array) -> Array:
        target.value = point
        problem.solve(solver=solver, warm_start=True, **SOLVERS[solver])
        if x.value is None:
            raise cp.SolverError(f"{solver} ended as {problem.status}")
        return x.value

    return project


def cvxpy_loop(
    workload: Workload, start: Array, solver: str, count: int, cap: float = np.inf
) -> tuple[Array, Array]:
    """The last point and the time of each iteration. The first holds the set-up, so at least three may run."""
    clock, x = [time.perf_counter()], start.copy()
    projections = [cvxpy_projection(workload, x.shape[1:], i, solver) for i in range(len(x))]
    while len(clock) <= count and (len(clock) <= 3 or clock[-1] - clock[0] < cap):
        for i, project in enumerate(projections):
            x[i] = project(x[i] - workload.gradient(x, i) / workload.sigma)
        clock.append(time.perf_counter())
    return x, np.diff(clock)


def fastest_solver(workload: Workload, start: Array) -> str:
    """The quickest of the accurate solvers, over a few iterations from the start."""
    import cvxpy as cp

    times = {}
    for solver in sorted(SOLVERS.keys() & set(cp.installed_solvers())):
        try:
            x, spent = cvxpy_loop(workload, start, solver, 6, 0.5)
            target, exact = x[0] - workload.gradient(x, 0) / workload.sigma, nr.Variable(x.shape[1:])
            found = cvxpy_projection(workload, exact.shape, 0, solver)(target)
        except cp.SolverError:
            continue
        nr.Problem(nr.Minimize(nr.sum_squares(exact - target)), workload.constraints(nr, exact, 0)).solve(
            tol=1e-10
        )
        if np.abs(found - exact.value).max() <= ACCURATE * np.abs(exact.value).max():
            times[solver] = spent[1:].mean()
    if not times:
        raise SystemExit(f"{workload.name}: no solver under CVXPY projects within {ACCURATE:g}")
    return min(times, key=times.__getitem__)


def run(workload: Workload, start: Array, method: str, sigma: float | None, cap: float) -> list[float]:
    """Seconds, outer and inner iterations, the objective, and whether the point is stationary."""
    began = time.perf_counter()
    result = workload.model(start).solve(method, sigma=sigma, tol=workload.tol, time_limit=cap)
    elapsed, inner = time.perf_counter() - began, sum(step.inner for step in result.history)
    return [elapsed, result.iterations, inner, result.value, result.status == "stationary"]


def compare(workload: Workload, count: int, limit: float) -> None:
    starts = [workload.start(np.random.default_rng(seed)) for seed in range(1, count + 1)]
    solver = fastest_solver(workload, starts[0])
    run(workload, starts[0], "palm_i", None, limit)  # loads the compiled kernels
    print(f"\n### {workload.name}, tolerance {workload.tol:g}\n")
    print("| σ | Method | Stationary | Seconds | Outer | Inner | Objective | CVXPY / this | PALM-E / this |")
    print("|---|---|--:|--:|--:|--:|--:|--:|--:|")
    loops = []
    for sigma in (workload.sigma, None):
        runs = {m: np.array([run(workload, x, m, sigma, limit) for x in starts], float) for m in METHODS}
        needed = runs["palm_e"][:, 1].astype(int)
        loops = loops or [cvxpy_loop(workload, x, solver, k) for x, k in zip(starts, needed)]
        loop = np.mean([spent.sum() for _, spent in loops])
        label, exact = sigma or "adaptive", runs["palm_e"][:, 0].mean()
        for method, rows in runs.items():
            seconds, outer, inner, value, _ = rows.mean(axis=0)
            paper = f" (paper: {workload.paper})" if sigma and method == "palm_i" else ""
            ratios = f"{loop / seconds:.1f} | {exact / seconds:.2f}{paper}"
            if not (rows[:, 4].all() and runs["palm_e"][:, 4].all()):
                ratios = "- | -"  # a run that was cut off has no time to compare
            print(
                f"| {label} | {METHODS[method]} | {rows[:, 4].sum():.0f}/{count} | {seconds:.3f} "
                f"| {outer:.0f} | {inner:.0f} | {value:.7f} | {ratios} |"
            )
    reached, steps = np.mean([[workload.value(x), len(spent)] for x, spent in loops], axis=0)
    print(
        f"| {workload.sigma} | CVXPY, {solver} | - | {loop:.3f} | {steps:.0f} | - | {reached:.7f} | 1 | - |"
    )


def factorisation(m: int = 2000, n: int = 1000, rank: int = 20) -> tuple[Array, Array, Array]:
    """A noisy nonnegative matrix of low rank, and starting factors of the right size."""
    rng = np.random.default_rng(0)
    data = rng.random((m, rank)) @ rng.random((rank, n)) + 0.1 * rng.random((m, n))
    return data, rng.random((m, rank)), rng.random((rank, n))


def factor_by_model(data: Array, W: Array, H: Array, count: int, **options: Any) -> tuple[Array, Array]:
    left, right = (nr.Variable(factor.shape, nonneg=True, value=factor) for factor in (W, H))
    problem = nr.Problem(nr.Minimize(nr.sum_squares(left @ right - data)))
    problem.solve("palm_i", max_iter=count, tol=1e-14, **options)
    return left.value, right.value


def factor_by_hand(data: Array, W: Array, H: Array, count: int) -> tuple[Array, Array]:
    """PALM with exact Lipschitz constants. Gram matrices leave one large product for each block."""
    for _ in range(count):
        gram = H @ H.T
        W = np.maximum(W - (W @ gram - data @ H.T) / np.linalg.eigvalsh(gram)[-1], 0)
        gram = W.T @ W
        H = np.maximum(H - (gram @ H - W.T @ data) / np.linalg.eigvalsh(gram)[-1], 0)
    return W, H


def factor_by_sklearn(data: Array, W: Array, H: Array, count: int) -> tuple[Array, Array]:
    from sklearn.decomposition import NMF

    model = NMF(len(H), init="custom", max_iter=count, tol=0)
    return model.fit_transform(data, W=W.copy(), H=H.copy()), model.components_


def compare_factorisations(count: int) -> None:
    data, W, H = factorisation()
    print(
        f"\n### Nonnegative factorisation, {len(W):,} × {H.shape[1]:,} at rank {len(H)}, {count} iterations\n"
    )
    print("| Method | Seconds | ms per iteration, with set-up | This / NumPy | Squared error |")
    print("|---|--:|--:|--:|--:|")
    routes: dict[str, Any] = {
        "NumPy PALM": factor_by_hand,
        "PALM-I": factor_by_model,
        "PALM-I, no inertia": lambda *given: factor_by_model(*given, inertia=False),
        "scikit-learn `NMF`": factor_by_sklearn,
    }
    times = []
    for name, route in routes.items():
        try:
            route(data, W, H, 2)  # keeps imports out of the time
        except ModuleNotFoundError as error:
            print(f"| {name}: needs {error.name} | - | - | - | - |")
            continue
        began = time.perf_counter()
        left, right = route(data, W, H, count)
        times.append(time.perf_counter() - began)
        print(
            f"| {name} | {times[-1]:.2f} | {1000 * times[-1] / count:.2f} | {times[-1] / times[0]:.2f} "
            f"| {np.sum((left @ right - data) ** 2):.1f} |",
            flush=True,
        )


def report_memory() -> None:
    factor_by_model(*factorisation(), 30)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"\nPeak memory of a process that runs only PALM-I: {peak / 1e6:.0f} MB.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=3, help="starts for each problem and method")
    parser.add_argument("--limit", type=float, default=10, help="seconds for each start of our methods")
    parser.add_argument("--iterations", type=int, default=200, help="iterations of the factorisation")
    parser.add_argument("--only", choices=["transport", "ellipsoids", "factorisation", "memory"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("ignore", nr.ConvergenceWarning)
    if options.only == "memory":
        report_memory()
    if options.only in (None, "factorisation"):
        # A child inherits its parent's peak memory, so it runs while this process is still small.
        memory = subprocess.check_output([sys.executable, __file__, "--only", "memory"], text=True)
        compare_factorisations(options.iterations)
        print(memory, end="")
    budget = options.starts, options.limit
    if options.only in (None, "transport"):
        compare(transport(near=False), *budget)
        compare(transport(near=True), *budget)
    if options.only in (None, "ellipsoids"):
        compare(ellipsoids(), *budget)


if __name__ == "__main__":
    main()
