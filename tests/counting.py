"""Small models with whole entries, each stated for nearpoint and in NumPy, so that all its points can be counted."""

import itertools
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import pytest

import nearpoint as nr

needs_scip = pytest.mark.skipif(not find_spec("pyscipopt"), reason="it needs the integer extra")
SIZE, REACH = 4, 3
POINTS = np.array(list(itertools.product(range(-REACH, REACH + 1), repeat=SIZE)), float)


class Data(NamedTuple):
    A: np.ndarray
    y: np.ndarray
    w: np.ndarray


def norms(rows, order=2):
    return np.linalg.norm(rows, order, axis=1)


# Each has the expression, and its value at each row of X. The first group of either kind is linear on whole numbers.
LINEAR_COSTS = {
    "linear": (lambda x, d: d.y @ x, lambda X, d: X @ d.y),
    "nearest": (lambda x, d: d.w @ nr.square(x - d.y), lambda X, d: (X - d.y) ** 2 @ d.w),
    "l1": (lambda x, d: nr.norm1(d.A @ x - d.y), lambda X, d: norms(X @ d.A.T - d.y, 1)),
    "largest": (lambda x, d: nr.norm_inf(x - d.y), lambda X, d: norms(X - d.y, np.inf)),
    "exp": (lambda x, d: nr.sum(nr.exp(x - d.y)) - d.w @ x, lambda X, d: np.exp(X - d.y).sum(1) - X @ d.w),
    "margin": (
        lambda x, d: nr.sum_squares(x - d.y) + nr.square(nr.sum(x) - 0.4),
        lambda X, d: norms(X - d.y) ** 2 + (X.sum(1) - 0.4) ** 2,
    ),
}
CURVED_COSTS = {
    "fit": (lambda x, d: nr.sum_squares(d.A @ x - d.y), lambda X, d: norms(X @ d.A.T - d.y) ** 2),
    "form": (
        lambda x, d: nr.quad_form(x, d.A.T @ d.A) + 3 * d.y @ x,
        lambda X, d: norms(X @ d.A.T) ** 2 + 3 * X @ d.y,
    ),
    "norm": (lambda x, d: nr.norm(d.A @ x - d.y) + d.w @ x, lambda X, d: norms(X @ d.A.T - d.y) + X @ d.w),
    "softmax": (
        lambda x, d: nr.log_sum_exp(d.A @ x) + 0.2 * d.y @ x,
        lambda X, d: np.log(np.exp(X @ d.A.T).sum(1)) + 0.2 * X @ d.y,
    ),
}
# Each has the constraint, and whether each row of X meets it.
LINEAR_RULES = {
    "rows": (lambda x, d: d.A @ x <= d.y, lambda X, d: (d.y >= X @ d.A.T).all(1)),
    "equation": (lambda x, d: [2, 3, 5, -4] @ x == 7, lambda X, d: X @ [2, 3, 5, -4] == 7),
    "budget": (lambda x, d: nr.norm1(x - d.y) <= 1.3, lambda X, d: norms(X - d.y, 1) <= 1.3),
    "sparse": (lambda x, d: x.within(nr.sets.Sparse(2)), lambda X, d: (X != 0).sum(1) <= 2),
    "matrix": (
        lambda x, d: nr.bmat([[x[0] + 0.5, x[1] - d.y[0]], [x[1] - d.y[0], x[2] + 0.5]]) >> 0,
        lambda X, d: np.hypot((X[:, 0] - X[:, 2]) / 2, X[:, 1] - d.y[0]) <= (X[:, 0] + X[:, 2] + 1) / 2,
    ),
}
CURVED_RULES = {
    "ellipsoid": (
        lambda x, d: nr.sum_squares(d.A @ x - d.y) <= 3,
        lambda X, d: norms(X @ d.A.T - d.y) ** 2 <= 3,
    ),
    "cone": (
        lambda x, d: nr.norm(x[1:] - d.y[1:]) <= 0.6 * x[0],
        lambda X, d: norms(X[:, 1:] - d.y[1:]) <= 0.6 * X[:, 0],
    ),
    "exponential": (lambda x, d: nr.sum(nr.exp(d.A @ x)) <= 5, lambda X, d: np.exp(X @ d.A.T).sum(1) <= 5),
}
COSTS, RULES = LINEAR_COSTS | CURVED_COSTS, LINEAR_RULES | CURVED_RULES


def check(cost, rule, seed, scale=1.0):
    """Solve, and compare with every point. Returns the status."""
    rng = np.random.default_rng(seed)
    data = Data(rng.standard_normal((SIZE, SIZE)), 1.5 * rng.standard_normal(SIZE), rng.uniform(0.5, 2, SIZE))
    x = nr.Variable(SIZE, integer=True, bounds=[-REACH, REACH])
    problem = nr.Problem(nr.Minimize(scale * COSTS[cost][0](x, data)), [RULES[rule][0](x, data)])
    result, allowed = problem.solve(), POINTS[RULES[rule][1](POINTS, data)]
    assert result.status == ("optimal" if len(allowed) else "infeasible")
    if len(allowed):
        least = scale * COSTS[cost][1](allowed, data).min()
        assert (allowed == x.value).all(axis=1).any()
        assert result.value == pytest.approx(least, rel=1e-6, abs=1e-12 * scale)
        assert least - 2e-6 * (abs(least) or scale) <= result.bound <= least + 1e-9 * scale
    return result.status
