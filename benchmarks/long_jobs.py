"""Large models that take far longer than a second. Between them they reach every method."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from workloads import sparse_rows

import nearpoint as nr


def nearest(target, constraints, **attributes):
    x = nr.Variable(target.shape, **attributes)
    return nr.Problem(nr.Minimize(nr.sum_squares(x - target)), constraints(x))


def polytope(rng, rows, n, per_row=None, empty=False):
    matrix = rng.standard_normal((rows, n)) if per_row is None else sparse_rows(rng, rows, n, per_row)
    sides = (
        rng.standard_normal(rows) - 0.3 if empty else matrix @ rng.standard_normal(n) + rng.random(rows) / 10
    )
    return nearest(9 * rng.standard_normal(n), lambda x: [matrix @ x <= sides])


def linear_program(rng, n=5000):
    matrix, x = sparse_rows(rng, 2 * n, n, 8), nr.Variable(n)
    return nr.Problem(nr.Minimize(-rng.random(2 * n) @ matrix @ x), [matrix @ x <= 1 + rng.random(2 * n)])


def cones(rng, count=3000, n=4000):
    matrix, x = sparse_rows(rng, 3 * count, n, 6), nr.Variable(n)
    lengths = nr.norm(nr.reshape(matrix @ x, (count, 3)), axis=1)
    return nr.Problem(nr.Minimize(rng.standard_normal(n) @ x), [lengths <= 1, nr.abs(x) <= 5])


def correlation(rng, n):
    upper = np.triu(rng.uniform(-1, 1, (n, n)), 1)
    return nearest(upper + upper.T + np.eye(n), lambda x: [nr.diag(x) == 1, x >> 0], symmetric=True)


def max_cut(rng, n=80):
    edges, x = np.triu(rng.random((n, n)) < 0.3, 1), nr.Variable((n, n), PSD=True)
    return nr.Problem(nr.Minimize(nr.sum(nr.multiply(edges + edges.T, x))), [nr.diag(x) == 1])


def completion(rng, n=1500):
    seen, x = rng.random((n, n)) < 0.1, nr.Variable((n, n))
    truth = rng.standard_normal((n, 5)) @ rng.standard_normal((5, n))
    return nr.Problem(nr.Minimize(nr.norm(x, "nuc")), [x[seen] == truth[seen]])


def running_sums(rng, periods=40_000, stores=5):
    def constraints(x):
        level = nr.cumsum(x, axis=0)
        return [level >= 0, level <= 10, nr.abs(nr.sum(x, axis=1)) <= 2]

    return nearest(3 * rng.standard_normal((periods, stores)), constraints)


def picture(rng, n=1200, rank=None):
    def constraints(x):
        edges = nr.sum(nr.abs(nr.diff(x, axis=0))) + nr.sum(nr.abs(nr.diff(x, axis=1)))
        return [edges <= n * n / 50, x >= 0, *([x.within(nr.sets.Rank(rank))] if rank else [])]

    return nearest(rng.random((n, n)), constraints)


def metric(rng, n=1200):
    return nearest(rng.lognormal(0, 0.5, (n, n)), lambda d: [d.within(nr.sets.Metric())], symmetric=True)


def one_by_one(rng, n=150_000):
    return nearest(rng.standard_normal(n), lambda x: [x[k] <= x[k + 1] for k in range(n - 1)])


def lasso(rng, m=4000, n=8000):
    matrix, x = rng.standard_normal((m, n)), nr.Variable(n)
    return nr.Problem(nr.Minimize(nr.sum_squares(matrix @ x - rng.standard_normal(m)) + 3 * nr.norm1(x)))


def portfolio(rng, n=4000):
    returns, x = rng.standard_normal((n + 50, n)), nr.Variable(n, nonneg=True)
    risk = nr.quad_form(x, returns.T @ returns / n)
    return nr.Problem(nr.Minimize(risk - rng.random(n) / 100 @ x), [nr.sum(x) == 1])


def logistic(rng, m=40_000, n=700):
    features, x = rng.standard_normal((m, n)), nr.Variable(n)
    signs = np.sign(features @ rng.standard_normal(n) + rng.standard_normal(m))
    return nr.Problem(nr.Minimize(nr.sum(nr.logistic(-signs[:, None] * features @ x)) + nr.norm1(x)))


def least_deviations(rng, m=30_000, n=600):
    x = nr.Variable(n)
    return nr.Problem(nr.Minimize(nr.norm1(rng.standard_normal((m, n)) @ x - rng.standard_normal(m))))


def transport(rng, n=1800):
    places, x = rng.random((2, n, 2)), nr.Variable((n, n))
    costs = ((places[0][:, None] - places[1]) ** 2).sum(axis=2)
    goal = nr.sum(nr.multiply(costs, x)) - 1e-4 * nr.sum(nr.entr(x))
    return nr.Problem(nr.Minimize(goal), [nr.sum(x, axis=0) == 1 / n, nr.sum(x, axis=1) == 1 / n])


def many_records(rng, count=40_000, n=20):
    rules = rng.standard_normal((n, 30))
    return nearest(3 * rng.standard_normal((count, n)), lambda x: [x @ rules <= 1])


def balls(rng, count=300, n=20_000):
    centres = rng.standard_normal((count, n))
    radii = 0.9995 * np.linalg.norm(centres, axis=1)
    return nearest(
        9 * rng.standard_normal(n), lambda x: [nr.norm(x - c) <= r for c, r in zip(centres, radii)]
    )


def low_rank(rng, n=1500):
    seen, x = rng.random((n, n)) < 0.03, nr.Variable((n, n))
    truth = rng.standard_normal((n, 20)) @ rng.standard_normal((20, n))
    return nr.Problem(None, [x[seen] == truth[seen], x.within(nr.sets.Rank(20))])


def sensors(rng, n=4000):
    from scipy.spatial import KDTree

    places, x = rng.random((n, 2)), nr.Variable((n, 2))
    i, j = KDTree(places).query_pairs(0.035, output_type="ndarray").T
    lengths = np.linalg.norm(places[i] - places[j], axis=1)
    return nr.Problem(None, [nr.norm(x[i] - x[j], axis=1) == lengths, x[:20] == places[:20]])


def few_holdings(rng, m=4000, n=5000):
    x = nr.Variable(n, nonneg=True)
    misfit = nr.sum_squares(rng.standard_normal((m, n)) @ x - rng.standard_normal(m))
    return nr.Problem(nr.Minimize(misfit), [nr.sum(x) == 1, x.within(nr.sets.Sparse(30))])


def bilinear(rng, n=6000):
    x, links = nr.Variable(n, value=rng.random(n)), rng.integers(n, size=(3, n // 2))
    balances = nr.multiply(x[links[0]], x[links[1]]) == x[links[2]] + rng.random(n // 2)
    mixing = sp.eye_array(n) + sparse_rows(rng, n, n, 6)
    return nr.Problem(nr.Minimize(nr.sum_squares(mixing @ x - rng.standard_normal(n))), [balances])


def factors(rng, n=2000, rank=40):
    u, v = nr.Variable((n, rank), nonneg=True), nr.Variable((rank, n), nonneg=True)
    return nr.Problem(nr.Minimize(nr.sum_squares(u @ v - rng.random((n, n)))))


# Each has the way to state it, and its method.
JOBS = {
    "A sparse LP": (linear_program, "auto"),
    "The same by `qp`": (linear_program, "qp"),
    "The same by `augmented`": (linear_program, "augmented"),
    "An empty polyhedron": (lambda rng: polytope(rng, 9000, 3000, 8, empty=True), "auto"),
    "A dense polytope": (lambda rng: polytope(rng, 2300, 1150), "pivoting"),
    "The same by `conic`": (lambda rng: polytope(rng, 2300, 1150), "conic"),
    "The same by `shqp`": (lambda rng: polytope(rng, 2300, 1150), "shqp"),
    "A tall polytope": (lambda rng: polytope(rng, 40_000, 600), "few_rows"),
    "Sparse cones": (cones, "auto"),
    "The same by `admm`": (cones, "admm"),
    "A correlation matrix of order 3,000": (lambda rng: correlation(rng, 3000), "auto"),
    "One of order 1,200": (lambda rng: correlation(rng, 1200), "dual_newton"),
    "A max-cut relaxation": (max_cut, "conic"),
    "A nuclear norm": (completion, "auto"),
    "Running sums": (running_sums, "auto"),
    "Total variation": (picture, "dykstra"),
    "The same by `accelerated`": (picture, "accelerated"),
    "The same by `stencil`": (picture, "stencil"),
    "A picture of low rank": (lambda rng: picture(rng, 700, rank=40), "stencil_admm"),
    "A metric": (metric, "auto"),
    "150,000 constraints": (one_by_one, "auto"),
    "A lasso": (lasso, "working_set"),
    "A dense covariance": (portfolio, "auto"),
    "Logistic regression": (logistic, "proximal_newton"),
    "Least deviations": (least_deviations, "condensed"),
    "Entropic transport": (transport, "bregman"),
    "Many records": (many_records, "separate"),
    "Balls": (balls, "simultaneous"),
    "The same by `distributed`": (balls, "distributed"),
    "A low rank": (low_rank, "douglas_rachford"),
    "The same by `alternating`": (low_rank, "alternating"),
    "The same by `averaged`": (low_rank, "averaged"),
    "Sensors": (sensors, "auto"),
    "The same by `newton_shqp`": (sensors, "newton_shqp"),
    "Few holdings": (few_holdings, "rounding"),
    "A few bilinear balances": (lambda rng: bilinear(rng, 600), "sqp"),
    "Bilinear balances": (bilinear, "augmented_lbfgs"),
    "The same by `rescaled_lbfgs`": (bilinear, "rescaled_lbfgs"),
    "Nonnegative factors": (factors, "palm_i"),
    "The same by `palm_e`": (factors, "palm_e"),
    "The same by `palm_f`": (factors, "palm_f"),
}
