"""What a case is, how its references are computed, and how a result is judged."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import nearpoint as nr

TOL = 1e-6  # a hundred times what a solve is asked for
ROUNDING = 16 * np.finfo(float).eps
LONG = np.longdouble
NEWTON = ("pivoting", "qp", "augmented", "dual_newton", "conic", "condensed", "working_set", "separate")
SWEEPS = ("dykstra", "simultaneous", "accelerated", "shqp", "admm")


class Untrusted(Exception):
    """The reference is not good enough to judge by."""


class Disagreement(Exception):
    """Two solves of one problem make promises that cannot both hold."""


class Finding(NamedTuple):
    family: str
    seed: int
    verdict: str  # right, unanswered, false, crashed or skipped
    detail: str
    rated: bool  # it counts towards the answer rate

    def __str__(self):
        return f"{self.verdict.upper()} {self.family} {self.seed} {self.detail}"


@dataclass
class Case:
    text: str
    problem: Any
    measure: Callable  # result -> the objective's value and the worst relative violation, by NumPy
    best: float | None  # inf if infeasible, -inf if unbounded, None if only `lower` can tell
    slack: float  # absolute: the roundings at the true solution, and the reference's own error
    method: str = "auto"
    promises: tuple = ("optimal",)  # the statuses that count as an answer
    answerable: bool = True  # False once the data have lost their digits
    sign: int = 1  # -1 for Maximize; `best` and `measure` are always those of the minimisation
    earlier: dict = field(default_factory=dict)  # parameters' values in a solve that comes first
    batch: bool = False  # the earlier and the present values go to solve_batch
    lower: Callable | None = None  # result -> the least value that a local search finds close by
    solution: Any = None  # the reference's point, for debugging
    tol: float | None = None  # a loose tolerance to solve at; twice as much is allowed
    constant: float = 0.0  # of the minimisation: the result reports it, but `best` and `measure` leave it out
    constant_terms: float = 0.0  # their sizes together, if they cancel
    exact: bool = False  # `best` is beyond doubt, so a value below it is false too

    @property
    def tolerance(self):
        return TOL if self.tol is None else 2 * self.tol

    def allowed(self, best):
        return self.tolerance * abs(best) + self.slack

    def excess(self, reported, reference):
        """How far a reported number lies above a reference, and the rounding that the constant adds to it."""
        return self.sign * float(reported) - self.constant - reference, ROUNDING * max(
            abs(self.constant), self.constant_terms
        )

    def is_bound(self, bound, best):
        if bound is None or best == np.inf or self.sign * bound == -np.inf:
            return True
        excess, rounding = self.excess(bound, best)
        return best > -np.inf and excess <= self.allowed(best) + rounding

    def solve(self, **limits):
        if self.tol is not None:
            limits["tol"] = self.tol
        if self.method in SWEEPS:
            limits["max_iter"] = min(limits.get("max_iter") or 300, 300)
        if self.earlier:
            present = {p: p.value for p in self.earlier}
            if self.batch:
                stacks = {p: np.stack([old, present[p], old]) for p, old in self.earlier.items()}
                return self.problem.solve_batch(stacks, self.method, **limits)[1]
            for p, old in self.earlier.items():
                p.value = old
            # A named method may refuse the earlier values.
            with (
                warnings.catch_warnings(action="ignore", category=nr.ConvergenceWarning),
                suppress(nr.ModelError),
            ):
                self.problem.solve(self.method, **{**limits, "max_iter": 100})
            for p, value in present.items():
                p.value = value
        return self.problem.solve(self.method, **limits)


def judge(case, **limits):
    """The verdict on a solve of the case, and the figures behind it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        result = case.solve(**limits)
    warned = any(issubclass(w.category, nr.ConvergenceWarning) for w in caught)
    status, best = result.status, case.best
    truth = {np.inf: "infeasible", -np.inf: "unbounded"}.get(best)
    detail = f"{status} by {result.method}"
    bound = getattr(result, "bound", None)
    if best is not None and not case.is_bound(bound, best):
        return "false", f"{detail}, reference {best:.10g}: BOUND {case.sign * bound:.10g}"
    if status in ("infeasible", "unbounded"):
        return "right" if status == truth else "false", f"{detail}, reference {best}"

    with np.errstate(all="ignore"):
        value, violation = map(float, case.measure(result))
    if best is None:
        best = case.lower(result) if status == "stationary" and violation <= TOL else value
        if violation <= TOL and not case.is_bound(bound, best):
            return "false", f"{detail}, a point at {best:.10g}: BOUND {case.sign * bound:.10g}"
    detail += f", value {value:.10g} vs {best:.10g} (slack {case.slack:.1e}), violation {violation:.1e}"
    if status in ("optimal", "stationary", "feasible") and not violation <= case.tolerance:
        return "false", f"{detail}: VIOLATED"
    if status == "feasible" and "optimal" in case.promises and not warned and abs(value - best) <= case.slack:
        return "right", f"{detail}: the objective cancels to a constant"
    if status not in ("optimal", "stationary"):
        return ("unanswered", detail) if warned else ("false", f"{detail}: NO WARNING")
    if truth:
        return "false", f"{detail}: {truth.upper()}"
    allowed = case.allowed(best)
    if not value <= best + allowed:
        return "false", f"{detail}: TOO HIGH"
    if case.exact and value < best - allowed:
        return "false", f"{detail}: TOO LOW"
    excess, rounding = case.excess(result.value, value)
    if not abs(excess) <= allowed + rounding:
        return "false", f"{detail}: REPORTS {case.sign * result.value:.10g}"
    if status == "optimal" and status not in case.promises:
        return "false", f"{detail}: NOT CONVEX"
    if value < best - 100 * allowed:
        return "skipped", f"{detail}: below the reference"
    return ("right", detail) if status in case.promises else ("unanswered", f"{detail}: taken as nonconvex")


class Hand:
    """The language's functions on arrays, so that NumPy can evaluate a model that is written once."""

    abs, exp, log, sqrt, square, power = np.abs, np.exp, np.log, np.sqrt, np.square, np.power
    sum, max, multiply, reshape, diff, hstack = np.sum, np.max, np.multiply, np.reshape, np.diff, np.hstack

    def pos(u):
        return np.maximum(u, 0)

    def sum_squares(u):
        return np.sum(u * u)

    def inv_pos(u):
        return np.where(u > 0, 1 / u, np.inf)

    def logistic(u):
        return np.logaddexp(0, u)

    def log_sum_exp(u):
        return np.logaddexp.reduce(u)

    def sum_largest(u, k):
        return np.sort(u)[-k:].sum()

    def quad_form(u, matrix):
        return u @ matrix @ u

    def huber(u, knee):
        return np.where(np.abs(u) <= knee, u * u, 2 * knee * np.abs(u) - knee**2)

    def norm(u, p=2):
        return np.max(np.abs(u)) if p == "inf" else np.sum(np.abs(u) ** p) ** (1 / p)


class Rule(NamedTuple):
    """A constraint. `size` is what its violation is relative to, and 0 if it must hold exactly."""

    left: Any
    relation: str
    right: Any
    size: Any = 1.0

    def stated(self):
        left, relation, right, _ = self
        if relation == ">>":
            return left >> right
        return left == right if relation == "==" else left <= right if relation == "<=" else left >= right

    def violation(self):
        gap = np.asarray(self.left - self.right)
        if self.relation == ">>":
            gap = np.linalg.eigvalsh((gap + gap.T).astype(float) / 2)
        gap = np.abs(gap) if self.relation == "==" else gap if self.relation == "<=" else -gap
        return np.max(gap / np.maximum(self.size, 1e-300), initial=0)


def stated(rules):
    return [rule.stated() for rule in rules]


def worst(rules):
    return np.max([0, *(rule.violation() for rule in rules)])


def clarabel(objective, rules):
    """Minimise a well-scaled CVXPY model. Returns what a unit of violation is worth: Σ|multipliers|."""
    import cvxpy as cp

    constraints = stated(rules)
    for tol in (1e-12, 1e-10, 1e-8):
        problem = cp.Problem(cp.Minimize(objective), constraints)
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        except cp.SolverError:
            continue
        if problem.status == "optimal" or (tol == 1e-8 and problem.status == "optimal_inaccurate"):
            return sum(np.abs(c.dual_value).sum() for c in constraints)
    raise Untrusted(f"Clarabel ends with {problem.status}")


def wobble(function, point, steps):
    """How far a function can move when each entry of the point moves by its step."""
    value = function(point)
    with np.errstate(invalid="ignore"):
        moves = [[abs(function(point + s * row) - value) for s in (1, -1)] for row in np.diag(steps)]
    return float(np.nan_to_num(moves).max(axis=1).sum())


def pick(rng, *options):
    return options[rng.integers(len(options))]


def some_method(rng, problem, share, methods=NEWTON + SWEEPS):
    """`auto`, or for that share of the cases a named method that accepts the problem."""
    if rng.random() < share:
        for method in map(str, rng.permutation(methods)):
            try:
                problem.compile(method)
            except nr.ModelError:
                continue
            return method
    return "auto"
