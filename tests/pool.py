"""Problems with known outcomes, written once for nearpoint and CVXPY alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import nearpoint as nr


def nearest(lang, target, constraints, **attributes):
    x = lang.Variable(np.shape(target), **attributes)
    return lang.Problem(lang.Minimize(lang.sum_squares(x - np.array(target, float))), constraints(x)), x


def random_model(lang, seed):
    """A mix of rows, balls, cones and level sets around a known point, under one of several objectives.

    Rows are scaled over six orders of magnitude and some repeat. One model in eight is made empty.
    """
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 13))
    x, inside = lang.Variable(n), rng.uniform(-0.5, 0.5, n)

    def matrix(rows):
        return rng.standard_normal((rows, n))

    def rows():
        a = matrix(rng.integers(1, n + 2))
        a *= 10.0 ** rng.uniform(-3, 3, (len(a), 1))
        return a @ x <= a @ inside + np.linalg.norm(a, axis=1) * rng.uniform(0, 0.5, len(a))

    def equations():
        a = matrix(rng.integers(1, n // 3 + 1))
        a = np.vstack([a, 2 * a[:1], a.sum(axis=0)]) if rng.random() < 0.5 else a
        a *= 10.0 ** rng.uniform(-3, 3, (len(a), 1))
        return sp.csr_array(a) @ x == a @ inside

    def ball():
        a, p = matrix(rng.integers(2, n + 1)), [1, 2, 2, 3, 1.5, np.inf][rng.integers(6)]
        centre = rng.standard_normal(len(a))
        return lang.norm(a @ x - centre, p) <= 1.2 * np.linalg.norm(a @ inside - centre, p)

    def cone():
        a, c = matrix(3), rng.standard_normal(n)
        return lang.norm(a @ x) <= c @ (x - inside) + np.linalg.norm(a @ inside) + 0.3

    def ellipsoid():
        a = matrix(n)
        return lang.quad_form(x, a.T @ a + np.eye(n)) <= 1.5 * (np.sum((a @ inside) ** 2) + inside @ inside)

    def semidefinite():
        a = matrix(9).reshape(3, 3, n)
        a = (a + a.transpose(1, 0, 2)).reshape(9, n)
        return lang.reshape(a @ (x - inside), (3, 3), order="C") + 0.5 * np.eye(3) >> 0

    def level():
        return [
            lambda: lang.sum(lang.exp(x)) <= np.exp(inside).sum() + 0.5,
            lambda: lang.norm(x, 1) + lang.sum_squares(x) <= np.abs(inside).sum() + inside @ inside + 0.3,
            lambda: lang.norm(lang.pos(x - inside)) <= 0.4,
            lambda: lang.sum(lang.log(x + 1)) >= np.log(inside + 1).sum() - 0.3,
        ][rng.integers(4)]()

    kinds = [
        rows,
        rows,
        equations,
        ball,
        ball,
        cone,
        ellipsoid,
        semidefinite,
        level,
        lambda: x >= inside - 0.3,
    ]
    constraints = [kinds[k]() for k in rng.choice(len(kinds), rng.integers(1, 5), replace=False)]
    if rng.random() < 1 / 8:
        c = rng.standard_normal(n)
        constraints += [
            lang.norm(x - inside, [1, 2][seed % 2]) <= 1,
            c @ (x - inside) >= 1.5 * np.linalg.norm(c),
        ]
    target, weights, tall = 2 * rng.standard_normal(n), 10.0 ** rng.uniform(-1.5, 1.5, n), matrix(2 * n)
    objective = [
        lambda: lang.sum_squares(x - target),
        lambda: lang.sum_squares(x - target),
        lambda: lang.sum_squares(lang.multiply(weights, x - target)),
        lambda: lang.sum_squares(tall @ (x - target)),
        lambda: lang.sum_squares(x - target) + 0.7 * lang.norm(x, 1),
        lambda: lang.sum_squares(x - target) + lang.sum(lang.huber(tall @ x, 0.5)) + lang.max(x),
        lambda: lang.norm(x - target),
        lambda: lang.sum_squares(x[1:] - target[1:]) + lang.norm(tall @ x),
    ][rng.integers(8)]()
    return lang.Problem(lang.Minimize(objective), constraints), x


def planning_polyhedron(seed, m, n, orders):
    """Rows as a linear program has them: sparse, degenerate, repeated, with coefficients over many orders.

    Returns A, the lower and upper sides of A x, and a feasible x ≥ 0 that sits on most of the rows.
    """
    rng = np.random.default_rng(seed)
    a = sp.random_array(
        (m, n), density=4 / n, rng=rng, data_sampler=lambda size: rng.choice([-1, 1, 1, 2.5], size)
    )
    a = sp.vstack([a, a.tocsr()[: m // 10] + a.tocsr()[m // 10 : 2 * (m // 10)]])
    row, column = (10.0 ** rng.uniform(-orders / 4, orders / 4, size) for size in a.shape)
    a = sp.csr_array(sp.diags_array(row) @ a @ sp.diags_array(column))
    inside = rng.uniform(0, 10, n) * (rng.random(n) < 0.5) / column
    image, kind = a @ inside, rng.random(a.shape[0])
    upper = image + row * rng.uniform(0, 5, len(image)) * (kind > 0.7)
    return a, np.where(kind < 0.2, image, -np.inf), upper, inside


class Case(NamedTuple):
    """A problem in x, with its true status and, where it is unique, its answer."""

    shape: Any
    objective: Callable | None
    constraints: Callable
    status: str
    answer: Any = None
    unit: float = 1.0  # of x
    regular: bool = True  # multipliers of a size that floating point can use exist

    def build(self):
        x = nr.Variable(self.shape, symmetric=isinstance(self.shape, tuple))
        return nr.Problem(self.objective and nr.Minimize(self.objective(x)), self.constraints(x)), x


def projecting(target, constraints, answer=None, weight=1.0, **rest):
    """The nearest point to a target; with no answer, an empty problem."""
    target = np.array(target, float)
    shape, status = (
        target.shape if target.ndim > 1 else len(target),
        "infeasible" if answer is None else "optimal",
    )
    return Case(shape, lambda x: weight * nr.sum_squares(x - target), constraints, status, answer, **rest)


def correlations(a, b, c):
    return np.array([[1, a, b], [a, 1, c], [b, c, 1]])


def squared_length(x):
    return nr.function(lambda v: v @ v, lambda v: 2 * v, x, convex=True)


def _taxicab(x):
    return nr.function(lambda v: np.abs(v).sum(), np.sign, x, convex=True)


def _exponentials(x):
    import sympy

    a, b = sympy.symbols("a b")
    return nr.formula(sympy.exp(a) + sympy.exp(b), {a: x[0], b: x[1]}, convex=True)


def _simplex(total):
    return lambda x: [x >= 0, nr.sum(x) == total]


def _discs(offset, unit=1.0):
    return lambda x: [nr.norm(x - [side * offset * unit, 0]) <= unit for side in (1, -1)]


def _chain(last):
    return lambda x: [np.array([[1, 1, 0], [1, 1, 0], [0, 1, 1], [1, 2, 1]]) @ x == [3, 3, 3, last]]


def _corner(unit=1.0, row=1.0):
    return lambda x: [x >= 0, x <= unit, row * (x[0] + x[1]) <= row * unit]


def _far(x):
    return [x[1] >= 1, x[1] - 1e-9 * x[0] <= 0]


LENS_TIP = np.sqrt(1 - 0.9999**2)

POOL = {
    "simplex": projecting([0.9, 0.5, -0.3], _simplex(1), [0.7, 0.3, 0]),
    "disc and halfspace": projecting([3, 4], lambda x: [nr.norm(x) <= 1, x[1] <= 0.6], [0.8, 0.6]),
    "correlation": projecting(
        correlations(0.9, 0.6, -0.8),
        lambda x: [nr.diag(x) == 1, x >> 0],
        correlations(0.608562, 0.352845, -0.527741),
    ),
    "cone": projecting([3, 4, 0], lambda x: [nr.norm(x[:2]) <= x[2], x[2] <= 1], [0.6, 0.8, 1]),
    "p-norm ball": projecting([2, 2], lambda x: [nr.norm(x, 1.5) <= 2 ** (2 / 3), x[0] <= 5], [1, 1]),
    "no constraints": projecting([1, 2], lambda x: [], [1, 2]),
    "already inside": projecting([0, 0.1], _discs(0.5), [0, 0.1]),
    # Stalling.
    "standing still": projecting([100, 50], _corner(), [1, 0]),
    "two intervals": projecting(
        [10], lambda x: [x.within(nr.sets.Box(*b)) for b in ((0, 1), (-5, 0.5))], [0.5]
    ),
    "thin lens": projecting([0, 1], _discs(0.9999), [0, LENS_TIP]),
    "thin wedge": projecting([3, 1], lambda x: [np.array([[1e-4, 1], [1e-4, -1]]) @ x <= 0], [0, 0]),
    # Degenerate.
    "dependent rows": projecting([0, 0, 0], _chain(6), [1, 2, 1]),
    "zero row": projecting([2, 2], lambda x: [np.array([[0, 0], [1, 1]]) @ x <= [0, 2]], [1, 1]),
    "crowded vertex": projecting(
        [3, 2], lambda x: [np.array([[1, 0], [0, 1], [1, 1], [2, 1]]) @ x <= 0], [0, 0]
    ),
    "tip of a cone": projecting([0, 0, 0], lambda x: [nr.norm(x[:2]) <= x[2], nr.sum(x) <= 1], [0, 0, 0]),
    "radius 0": projecting([3, 2], lambda x: [nr.norm(x - 1) <= 0, nr.sum(x) <= 5], [1, 1]),
    "tangent discs": projecting([0, 1], _discs(1), [0, 0], regular=False),
    "tangent line": projecting([0, 1], lambda x: [nr.norm(x) <= 1, x[0] >= 1], [1, 0], regular=False),
    "far meeting": projecting([0, 0], _far, [1e9, 1], unit=1e9, regular=False),
    "far meeting, any point": Case(2, None, _far, "feasible", regular=False),
    "far meeting with a cone": projecting(
        [0, 0, 0],
        lambda x: [nr.norm(x[:2]) <= x[2], x[2] <= (1 + 1e-6) * x[0] - 1],
        [1e6, 0, 1e6],
        unit=1e6,
        regular=False,
    ),
    "far vertex": Case(
        2,
        lambda x: -x[0],
        lambda x: [x[0] - x[1] <= 1, (1 + 1e-11) * x[1] <= x[0]],
        "optimal",
        [1e11, 1e11],
        unit=1e11,
        regular=False,
    ),
    # Rescaled.
    **{f"weight {w:g}": projecting([3, 2, -2], _simplex(3), [2, 1, 0], weight=w) for w in (1e-12, 1e12)},
    **{f"lens, weight {w:g}": projecting([0, 2], _discs(0.6), [0, 0.8], weight=w) for w in (1e-12, 1e12)},
    **{f"row times {r:g}": projecting([100, 50], _corner(row=r), [1, 0]) for r in (1e-12, 1e12)},
    **{f"unit {u:g}": projecting([100 * u, 50 * u], _corner(u), [u, 0], unit=u) for u in (1e-9, 1e9)},
    **{
        f"lens, unit {u:g}": projecting([0, 2 * u], _discs(0.6, u), [0, 0.8 * u], unit=u) for u in (1e-9, 1e9)
    },
    # Other objectives.
    "slack": Case(
        3,
        lambda x: nr.sum_squares(x[:2] - 2) + 2 * x[2],
        lambda x: [x[0] + x[1] <= 1 + x[2], x[2] >= 0],
        "optimal",
        [1, 1, 1],
    ),
    "zero weight": Case(
        2,
        lambda x: nr.sum_squares(nr.multiply([1, 0], x - 3)),
        lambda x: [nr.norm(x) <= 1],
        "optimal",
        [1, 0],
    ),
    "rank deficient": Case(
        2, lambda x: nr.sum_squares(np.array([[1, 2], [2, 4]]) @ x - [5, 10]), _corner(), "optimal", [0, 1]
    ),
    "linear program": Case(2, lambda x: -x[0] - 2 * x[1], _corner(), "optimal", [0, 1]),
    "linear on a lens": Case(2, lambda x: -x[1], _discs(0.6), "optimal", [0, 0.8]),
    "any point": Case(2, None, lambda x: [nr.norm(x - 3) <= 1, x[0] - x[1] >= 1], "feasible"),
    "tv": Case(
        4,
        lambda x: nr.sum_squares(x - [0, 0, 4, 4]) + 2 * nr.tv(x),
        lambda x: [x <= 3],
        "optimal",
        [0.5, 0.5, 3, 3],
    ),
    "formula": projecting([2, 2], lambda x: [_exponentials(x) <= 2], [0, 0]),
    "level set": projecting([3, 4], lambda x: [squared_length(x) <= 1, x[1] <= 0.6], [0.8, 0.6]),
    "function term": Case(
        2, lambda x: nr.sum_squares(x - [4, 2]) + squared_length(x), lambda x: [x <= 1.5], "optimal", [1.5, 1]
    ),
    # Empty.
    "clashing rows": projecting([0, 0, 0], _chain(7)),
    "crossed bounds": projecting([0, 0], lambda x: [x >= 1, x[1] <= 0]),
    "false zero row": projecting([2, 2], lambda x: [np.array([[0, 0], [1, 1]]) @ x <= [-1, 2]]),
    "below minus infinity": projecting([3, -2], lambda x: [x >= 0, nr.sum(x) <= -np.inf]),
    "negative total": projecting([1, 2], _simplex(-1)),
    "disjoint discs": projecting([0, 1], _discs(1.5)),
    "barely disjoint discs": projecting([0, 1], _discs(1.001)),
    **{f"disjoint, unit {u:g}": projecting([0, u], _discs(1.5, u), unit=u) for u in (1e-9, 1e9)},
    "cone below its tip": projecting([1, 1, 1], lambda x: [nr.norm(x[:2]) <= x[2], x[2] + 0.5 * x[0] <= -1]),
    "no such correlation": projecting(np.eye(3), lambda x: [nr.diag(x) == 1, x >> 0, x[0, 1] >= 1.5]),
    "negative radius": projecting([1, 1], lambda x: [nr.norm(x) <= -1]),
    "level set out of reach": projecting([3, 4], lambda x: [squared_length(x) <= 1, x[0] + x[1] >= 2]),
    "negative level": projecting([3, 4], lambda x: [squared_length(x) <= -1]),
    "kinked level set": projecting([3, 1, 2], lambda x: [_taxicab(x) <= 1, x @ np.array([1, 0.3, 0.2]) >= 2]),
    "empty, no objective": Case(2, None, _discs(1.5), "infeasible"),
    "empty, with a falling ray": Case(
        3, lambda x: x[2], lambda x: [x[0] + x[1] <= -1, x[:2] >= 0], "infeasible"
    ),
    # Unbounded.
    "falling program": Case(2, lambda x: -x[0] - x[1], lambda x: [x >= 0, x[0] - x[1] <= 1], "unbounded"),
    "falling cone": Case(3, lambda x: x[2] - 2 * x[0], lambda x: [nr.norm(x[:2]) <= x[2]], "unbounded"),
    "falling norm": Case(2, lambda x: nr.norm(x) - 2 * x[0], lambda x: [x[1] >= 1], "unbounded"),
    "falling slack": Case(2, lambda x: nr.square(x[0] - 1) + x[1], lambda x: [x[1] <= x[0]], "unbounded"),
}
