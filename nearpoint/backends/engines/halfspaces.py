"""The QP step, by OSQP: the nearest point of a few halfspaces and hyperplanes."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core import limits
from nearpoint.core.data import EPS, Array, SparseArray, largest, norm
from nearpoint.core.processes import POLL
from nearpoint.linalg.active_set import compressed
from nearpoint.linalg.dense import svd
from nearpoint.linalg.fill import factor_cost

STEP_TOLERANCE = 1e-10  # of a QP step whose largest violation is scaled to 1
STEP_ITERATIONS = 400  # enough for OSQP to find nearly all of the active set
STEP_SOLVES = 12  # of one QP step; each after the first looks closer, at the violations that are left
STUBBORN = 100.0  # rounding errors: a violation this small is accepted once a second solve has not mended it
DEPENDENT = 1e-12  # normals count as dependent when a singular value is this share of the largest
PRODUCT_NOISE = 4 * EPS  # bounds an inner product's rounding error, relative to the size of its terms
BASIS_NOISE = 16 * EPS  # the same for a vector's parts along computed singular vectors
USUAL_NOISE = 0.25  # the share of such a bound that rounding usually reaches
INFINITE = 1e30  # OSQP takes a bound past this to be no bound
RHO_INTERVAL = 25  # between OSQP's changes of step; fixed, so that the iterates do not depend on the clock
LONGEST = 1e10  # seconds: OSQP's own default for no time limit
ITERATIONS = 100_000  # of a general QP
DOUBT = 10.0  # OSQP's residuals may be this far above the tolerance when they are recomputed


class _Turns:
    """OSQP swaps the process's Ctrl-C handler during a solve, so overlapping solves would lose Python's."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._after_fork)

    def _after_fork(self) -> None:
        """The thread that had its turn does not exist in the child, and will never put the handler back."""
        if self.lock.locked() and (handler := signal.getsignal(signal.SIGINT)) is not None:
            signal.signal(signal.SIGINT, handler)
        self.lock = threading.Lock()

    @contextlib.contextmanager
    def taken(self) -> Iterator[bool]:
        """False if the limits end the wait."""
        lock, is_ours = self.lock, False
        try:
            while not (is_ours or limits.is_over()):
                is_ours = lock.acquire(timeout=POLL)
            yield is_ours
        finally:
            if is_ours:
                lock.release()


_TURNS = _Turns()


@functools.cache
def _saw_interrupt() -> Callable[[], int]:
    """OSQP's own flag, where its library shows it. Its status misses a signal that comes in its last iteration."""
    from osqp import ext_builtin

    try:
        return ctypes.CDLL(ext_builtin.__file__).osqp_is_interrupted
    except (OSError, AttributeError):
        return lambda: 0


def _columns(matrix: SparseArray) -> SparseArray:
    """A copy in OSQP's format, in which each column's entries are sorted and distinct."""
    matrix = sp.csc_matrix(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def _triangle_and_identity(gram: Array) -> tuple[SparseArray, SparseArray]:
    """The matrices of a QP step in that format. SciPy's conversions would cost more than the solve."""
    edges = np.arange(len(gram) + 1, dtype=np.int32)
    columns, rows = np.tril_indices(len(gram))
    triangle = (gram[rows, columns], rows.astype(np.int32), edges * (edges + 1) // 2)
    identity = (np.ones(len(gram)), edges[:-1], edges)
    return sp.csc_matrix(triangle, shape=gram.shape), sp.csc_matrix(identity, shape=gram.shape)


def _run(
    problem: tuple[SparseArray, Array, SparseArray, Array, Array],
    warm: tuple[Array, Array] | None,
    accepted: tuple[str, ...],
    **settings: Any,
) -> tuple[Array, Array] | None:
    """OSQP's point and multipliers, if they are finite and its status is among the `accepted`.

    The matrices are as `_columns` gives them, and P is the upper triangle.
    """
    import osqp

    P, q, A, lower, upper = problem
    # OSQP prints its complaints about data.
    sound = all(np.isfinite(part).all() for part in (P.data, q, A.data)) and (P.diagonal() >= 0).all()
    if not (sound and ((lower <= upper) & (lower < INFINITE) & (upper > -INFINITE)).all()):
        return None
    solver = osqp.OSQP(algebra="builtin")
    try:
        # Polishing prints to standard output, whatever `verbose` says.
        solver.setup(P, np.array(q), A, lower, upper, verbose=False, polishing=False, **settings)
    except osqp.OSQPException:
        return None
    if warm is not None:
        solver.warm_start(x=np.array(warm[0]), y=np.array(warm[1]))
    with _TURNS.taken() as is_ours:
        if not is_ours:
            return None
        if (left := limits.seconds_left()) < math.inf:
            solver.update_settings(time_limit=min(max(left, EPS), LONGEST))
        result = solver.solve(raise_error=False)
        status = osqp.SolverStatus(result.info.status_val).name.removeprefix("OSQP_")
        is_signalled = status == "SIGINT" or _saw_interrupt()()
    if is_signalled:  # it has kept the signal from the process's own handler
        signal.raise_signal(signal.SIGINT)
    if status == "SIGINT":  # and that has returned; a solver that was interrupted stays so
        return _run(problem, warm, accepted, **settings)
    x, y = np.array(result.x, dtype=float), np.array(result.y, dtype=float)
    return (x, y) if status in accepted and np.isfinite(x).all() and np.isfinite(y).all() else None


def solve_osqp(
    P: SparseArray,
    q: Array,
    A: SparseArray,
    lower: Array,
    upper: Array,
    tol: float,
    warm: tuple[Array, Array] | None = None,
    iterations: int = ITERATIONS,
) -> tuple[Array, Array] | None:
    """Minimise ½xᵀPx + q·x with lower ≤ Ax ≤ upper. Returns (x, y) with Px + q + Aᵀy = 0, or None.

    P is symmetric positive semidefinite, with both triangles given. `warm` is an earlier (x, y).
    The residuals of the answer are recomputed.
    """
    run = functools.partial(_run, eps_abs=tol, eps_rel=tol, max_iter=iterations)
    problem = _columns(sp.triu(P)), q, _columns(A), lower, upper
    # It keeps the limits between its steps, but not while it factorises.
    saddle = sp.block_array([[problem[0], A.T], [None, sp.eye_array(A.shape[0])]], format="csc")
    found = limits.stoppable(factor_cost(saddle), run, problem, warm, ("SOLVED",))
    if found is None:
        return None
    x, y = found
    image, dual_terms = A @ x, (P @ x, q, A.T @ y)
    feasible = largest(image - np.clip(image, lower, upper)) <= DOUBT * tol * (1 + largest(image))
    stationary = largest(sum(dual_terms)) <= DOUBT * tol * (1 + max(map(largest, dual_terms)))
    return found if feasible and stationary else None


def nearest_point(
    point: Array, normals: Array, offsets: Array, equal: Array | None = None, held: Array | None = None
) -> tuple[Array, Array] | None:
    """The x nearest to `point` with normals @ x ≤ offsets, and = where `equal`, with its multipliers λ.

    `normals` is dense, with one row each. If `point` already carries multipliers `held`, it is
    point + normalsᵀ held that is projected, without being formed: x = point − normalsᵀ(λ − held).
    OSQP solves for λ, and its answer is refined on the active set that it found. In a thin wedge that can
    leave violations too small for OSQP to have seen, so it solves again for those.
    None means that the intersection is empty or that the QP failed.
    """
    count = len(offsets)
    equal = np.zeros(count, bool) if equal is None else equal
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1.0
    scaling, offsets = normals / lengths[:, None], offsets / lengths
    start = np.zeros(count) if held is None else held * lengths
    slack, noise = offsets - scaling @ point, slack_noise(point, scaling, offsets)
    if not np.isfinite(slack).all():
        return None
    if (np.abs(np.where(equal, slack, np.minimum(slack, start))) <= noise).all():
        return np.array(point), start / lengths
    dual, weights = _Dual(compressed(scaling), slack, noise, start, equal), start
    for solves in range(STEP_SOLVES):
        found = dual.by_osqp(weights)
        if found is None or (weights := dual.refined(found)) is None:
            return None
        slope, error = dual.slope(weights)
        if (equal | (weights > 0) | (slope >= -error * (STUBBORN if solves else 1.0))).all():
            change = weights - start
            aty = change @ scaling
            # The multipliers of a true answer never raise the dual value.
            rose = slack @ change + aty @ aty / 2 > noise @ np.abs(change)
            return None if rose else (point - aty, weights / lengths)
    return None


class _Dual(NamedTuple):
    """Minimise slack·(λ − held) + ½‖rowsᵀ(λ − held)‖², with λ ≥ 0 unless `equal`. The rows have length 1."""

    rows: Array
    slack: Array
    noise: Array  # the rounding error of `slack`
    held: Array
    equal: Array

    def slope(self, weights: Array) -> tuple[Array, Array]:
        """The gradient, which is the slack at the point that these multipliers give, and its rounding error."""
        change = weights - self.held
        return self.slack + self.rows @ (change @ self.rows), self.noise + PRODUCT_NOISE * np.abs(
            change
        ).sum()

    def by_osqp(self, weights: Array) -> Array | None:
        """OSQP's multipliers. It solves for their change, with the largest violation scaled to 1."""
        (slope, error), count = self.slope(weights), len(weights)
        slope = np.where(np.abs(slope) > error, slope, 0.0)
        scale = largest(np.where(self.equal, slope, np.minimum(slope, weights))) or 1.0
        lower = np.where(self.equal, -np.inf, -weights / scale)
        gram, identity = _triangle_and_identity(self.rows @ self.rows.T)
        found = _run(
            (gram, slope / scale, identity, lower, np.full(count, np.inf)),
            None,
            ("SOLVED", "SOLVED_INACCURATE", "MAX_ITER_REACHED"),
            eps_abs=STEP_TOLERANCE,
            eps_rel=STEP_TOLERANCE,
            eps_dual_inf=STEP_TOLERANCE,  # a thin wedge must not pass for an empty one
            max_iter=STEP_ITERATIONS,
            adaptive_rho_interval=RHO_INTERVAL,
        )
        if found is None:
            return None
        return np.where(found[0] - lower > np.abs(found[1]), weights + scale * found[0], 0.0)

    def refined(self, weights: Array) -> Array | None:
        """The minimum over the multipliers that are in use. One that falls to 0 leaves, and none enters."""
        while (active := np.flatnonzero(self.equal | (weights > 0))).size:
            slope, error = self.slope(weights)
            direction, reach = _descent(self.rows[active], slope[active], error[active])
            falling = (direction < 0) & ~self.equal[active]
            room = np.divide(weights[active], -direction, out=np.full(len(active), np.inf), where=falling)
            if not (step := min(reach, room.min())) < math.inf:
                return None
            weights[active] = np.where(room <= step, 0.0, weights[active] + step * direction)
            if step == reach:
                break
        return weights


def _descent(rows: Array, slope: Array, error: Array) -> tuple[Array, float]:
    """Newton's step and the length 1; or else a direction in which the dual falls without bound, and ∞.

    The rows themselves are decomposed, since OSQP's Gram matrix hides angles below √eps.
    """
    basis, values, _ = svd(rows, full_matrices=len(rows) > rows.shape[1])
    rank, parts = np.count_nonzero(values > DEPENDENT * values[0]), slope @ basis
    doubt = BASIS_NOISE * norm(parts) + error @ np.abs(basis)
    parts[np.abs(parts) <= USUAL_NOISE * doubt] = 0.0  # a small singular value would blow rounding errors up
    if (np.abs(parts[rank:]) > doubt[rank:]).any():
        ray = -basis[:, rank:] @ parts[rank:]
        return np.where(np.abs(ray) < DEPENDENT * norm(ray), 0.0, ray), math.inf
    return -basis[:, :rank] @ (parts[:rank] / values[:rank] ** 2), 1.0


def slack_noise(point: Array, normals: Array, offsets: Array) -> Array:
    """The rounding error of offsets − normals @ point."""
    return PRODUCT_NOISE * (np.abs(normals) @ np.abs(point) + np.abs(offsets))
