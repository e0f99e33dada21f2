"""nearpoint and its peers. Each takes a workload and gives its own status and its point."""

from __future__ import annotations

import importlib
import importlib.util
import warnings
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from workloads import WORKLOADS, Workload

Answer = tuple[str, Any]
OURS = "nearpoint"
RETURNED = "returned"  # the status of a routine that reports none
QUADRATIC = ("birkhoff", "polyhedron", "metric", "convex_fit", "loop", "isotonic")
# corr_nearest seldom meets its own stopping test, and by default runs 100 n sweeps.
STATSMODELS_SWEEPS = 200


class Solver(NamedTuple):
    solve: Callable[[Workload], Answer]
    modules: tuple[str, ...]
    workloads: Collection[str]

    def installed(self) -> bool:
        return all(importlib.util.find_spec(module) for module in self.modules)


def modeled(language: str, case: Workload, **options: Any) -> Answer:
    problem, x = case.state(importlib.import_module(language))
    problem.solve(**options)
    return problem.status, x.value


def through_cvxpy(solver: str, workloads: Collection[str], **options: Any) -> Solver:
    return Solver(partial(modeled, "cvxpy", solver=solver, **options), ("cvxpy", solver.lower()), workloads)


def transport(case: Workload) -> Answer:
    """With cost −V and unit marginals, ⟨cost, X⟩ + ½‖X‖² is ½‖X − V‖² up to a constant."""
    from ot.smooth import smooth_ot_dual

    ones = np.ones(len(case.target))
    return RETURNED, smooth_ot_dual(ones, ones, -case.target, 1.0, stopThr=1e-16, numItermax=10**5)


def clip_spectrum(x: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(x)
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T)


def unit_diagonal(x: np.ndarray) -> np.ndarray:
    x = x.copy()
    np.fill_diagonal(x, 1)
    return x


def unit_sums(x: np.ndarray) -> np.ndarray:
    return np.asarray(x - x.mean(0) - x.mean(1, keepdims=True) + (x.mean() + 1 / len(x)))


def dykstra(case: Workload) -> Answer:
    """PyProximal's loop over two exact projections, for `correlation` and `birkhoff`."""
    from pyproximal.projection import GenericIntersectionProj

    symmetric = case.attributes.get("symmetric")
    steps = [clip_spectrum, unit_diagonal] if symmetric else [unit_sums, partial(np.maximum, 0)]
    return RETURNED, GenericIntersectionProj(steps, niter=10**6, tol=1e-9)(case.target.copy())


def nearest_correlation(case: Workload) -> Answer:
    from statsmodels.stats.correlation_tools import corr_nearest

    with warnings.catch_warnings(action="ignore"):  # of reaching the last sweep
        return RETURNED, corr_nearest(case.target, n_fact=STATSMODELS_SWEEPS / len(case.target))


def pooled(case: Workload) -> Answer:
    from scipy.optimize import isotonic_regression

    return RETURNED, isotonic_regression(case.target).x


GENERAL = {
    "Clarabel": through_cvxpy("CLARABEL", WORKLOADS),
    "OSQP": through_cvxpy("OSQP", QUADRATIC, eps_abs=1e-8, eps_rel=1e-8, max_iter=10**6),
    "SCS": through_cvxpy("SCS", WORKLOADS, eps=1e-7, max_iters=10**6),
    "PIQP": through_cvxpy("PIQP", QUADRATIC, backend="sparse"),
}
SPECIALISTS = {
    "POT": Solver(transport, ("ot",), ("birkhoff",)),
    "PyProximal": Solver(dykstra, ("pyproximal",), ("correlation", "birkhoff")),
    "statsmodels": Solver(nearest_correlation, ("statsmodels",), ("correlation",)),
    "SciPy": Solver(pooled, ("scipy",), ("isotonic",)),
}
PEERS = GENERAL | SPECIALISTS
SOLVERS = {OURS: Solver(partial(modeled, OURS), (OURS,), WORKLOADS)} | PEERS
