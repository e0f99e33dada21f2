"""Seeded models whose constraints clash, as rows that CVXPY can take one at a time."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import nearpoint as nr

KINDS = ("rows", "table", "facets", "curved", "sets")


class Model(NamedTuple):
    problem: nr.Problem
    goal: Any  # CVXPY's, as are the rest
    variable: Any
    violations: (
        dict  # a convex expression for each of our constraints' rows, by the constraint and the row's index
    )


def clashing(kind, seed):
    """Many of them have no feasible point."""
    rng, shape = np.random.default_rng(seed), (3, 4) if kind in ("table", "sets") else (6,)
    x, y, violations = nr.Variable(shape, name="x"), cp.Variable(shape), {}

    def compare(side, relation, data):
        ours, excess = side(nr, x), side(cp, y) - data
        constraint = {"==": ours == data, "<=": ours <= data, ">=": ours >= data}[relation]
        entries = {"==": cp.abs, "<=": cp.pos, ">=": cp.neg}[relation]
        violations[constraint] = {k: entries(excess[k] if k else excess) for k in np.ndindex(excess.shape)}

    A, B, target = rng.normal(size=(7, 6)), rng.normal(size=(2, 6)), rng.normal(size=shape)
    compare(lambda m, x: x, ">=", rng.uniform(-1, 0.5, shape).round(1))
    if kind == "table":
        compare(lambda m, x: m.sum(x, axis=0), "==", rng.integers(0, 6, 4))
        compare(lambda m, x: m.sum(x, axis=1), rng.choice(["==", "<="]), rng.integers(0, 6, 3))
        compare(lambda m, x: x, "<=", rng.uniform(0.2, 2, shape).round(1))
    elif kind == "sets":
        centre, radius = rng.normal(size=4), rng.uniform(0.5, 2)
        distances = {(k,): cp.pos(cp.norm(y[k] - centre) - radius) for k in range(3)}
        violations[x.within(nr.sets.Ball(centre, radius), axis=1)] = distances
        violations[x[0].within(nr.sets.Box(-2, 0.3))] = {(): cp.norm(cp.pos(cp.abs(y[0] + 0.85) - 1.15))}
        compare(lambda m, x: m.sum(x, axis=0), "==", rng.normal(size=4))
    else:
        compare(lambda m, x: A @ x, "<=", rng.normal(-0.5, 1, 7))
        compare(lambda m, x: B @ x, "==", rng.normal(size=2))
    if kind == "facets":
        compare(lambda m, x: m.norm1(x), "<=", rng.uniform(1, 4))
        compare(lambda m, x: m.abs(x[1:] - x[:-1]), "<=", 0.8)
    if kind == "curved":
        compare(lambda m, x: m.norm(x - 0.3), "<=", rng.uniform(1, 2))
        compare(lambda m, x: m.exp(x[:3]), "<=", 1.3)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), violations)
    return Model(problem, cp.sum_squares(y - target), y, violations)


def least(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value
