"""Models for the tests of batches and layers. Each gives its problem, and a batch of values for each parameter."""

import numpy as np

import nearpoint as nr
from nearpoint import sets


def nearest(x, target, constraints):
    return nr.Problem(nr.Minimize(nr.sum_squares(x - target)), constraints)


def polyhedron(rng, k):
    x, v, a, b = nr.Variable(5), nr.Parameter(5), nr.Parameter((6, 5)), nr.Parameter(6)
    data = {
        v: 3 * rng.standard_normal((k, 5)),
        a: rng.standard_normal((k, 6, 5)),
        b: 0.5 + rng.random((k, 6)),
    }
    return nearest(x, v, [a @ x <= b, nr.sum(x) == 0.1, x >= -1]), data


def safety_filter(rng, k):
    x, v, a, r = nr.Variable(4), nr.Parameter(4), nr.Parameter((5, 4)), nr.Parameter(nonneg=True)
    data = {v: 2 * rng.standard_normal((k, 4)), a: rng.standard_normal((k, 5, 4)), r: 1 + rng.random(k)}
    return nearest(x, v, [x.within(sets.Polyhedron(a, 1)), nr.norm(x) <= r]), data


def weighted_budget(rng, k):
    x, v, w, cap, total = (
        nr.Variable(16),
        nr.Parameter(16),
        nr.Parameter(16),
        nr.Parameter(16),
        nr.Parameter(),
    )
    data = {v: rng.standard_normal((k, 16)), w: 1 + rng.random((k, 16)), cap: 0.3 + rng.random((k, 16))}
    objective = nr.Minimize(nr.sum_squares(w * (x - v)))
    return nr.Problem(objective, [x.within(sets.CappedSimplex(total, cap)), 2 * x <= 1.7]), data | {
        total: 3 + rng.random(k)
    }


def quadratic_program(rng, k):
    x, root, cost, gamma = nr.Variable(4), nr.Parameter((5, 4)), nr.Parameter(4), nr.Parameter()
    objective = nr.Maximize(cost @ x - nr.sum_squares(root @ x - 1) - nr.exp(gamma) * nr.sum_squares(x))
    data = {
        root: rng.standard_normal((k, 5, 4)),
        cost: 4 * rng.standard_normal((k, 4)),
        gamma: -rng.random(k),
    }
    return nr.Problem(objective, [nr.abs(x) <= 0.7, nr.max(nr.cumsum(x)) <= 0.5]), data


def risk(rng, k):
    x, root, mean, level = nr.Variable(4, nonneg=True), nr.Parameter((4, 4)), nr.Parameter(4), nr.Parameter()
    objective = nr.Minimize(nr.quad_form(x - 0.1, root @ root.T + np.eye(4)) - mean @ x)
    data = {
        root: rng.standard_normal((k, 4, 4)),
        mean: 9 * rng.random((k, 4)),
        level: 0.3 + rng.random(k) / 9,
    }
    return nr.Problem(objective, [nr.sum(x) == 1, nr.sum_squares(x) <= level]), data


def cones(rng, k):
    x, v, c = nr.Variable((3, 3)), nr.Parameter((3, 3)), nr.Parameter(3)
    constraints = [
        x[:2].within(sets.NormCone(), axis=1),
        x[2].within(sets.Ball(c, 0.8)),
        x[:, 0].within(sets.Monotone()),
    ]
    data = {v: 2 * rng.standard_normal((k, 3, 3)), c: rng.random((k, 3))}
    return nr.Problem(nr.Minimize(nr.norm(x - v, "fro")), constraints), data


def matching(rng, k):
    x, v, total = nr.Variable((9, 9), nonneg=True), nr.Parameter((9, 9)), nr.Parameter()
    constraints = [nr.sum(x, axis=0) == total, nr.sum(x, axis=1) == total]
    return nearest(x, v, constraints), {v: rng.random((k, 9, 9)), total: 1 + rng.random(k)}


def control(rng, k):
    states, inputs, start, a = nr.Variable((7, 2)), nr.Variable(6), nr.Parameter(2), nr.Parameter((2, 2))
    steps = [states[t + 1] == a @ states[t] + np.array([0, 0.5]) * inputs[t] for t in range(6)]
    objective = nr.Minimize(nr.sum_squares(states) + 0.1 * nr.sum_squares(inputs))
    data = {start: 2 * rng.standard_normal((k, 2)), a: np.eye(2) + 0.2 * rng.standard_normal((k, 2, 2))}
    return nr.Problem(objective, [states[0] == start, steps, nr.norm(inputs, "inf") <= 1]), data


def symmetric(rng, k):
    x, v = nr.Variable((3, 3), symmetric=True), nr.Parameter((3, 3))
    return nearest(x, v, [nr.trace(x) == 1, nr.norm(x, "fro") <= 1, x <= 0.45]), {
        v: rng.standard_normal((k, 3, 3))
    }


def correlation(rng, k):
    x, v = nr.Variable((4, 4)), nr.Parameter((4, 4))
    return nearest(x, v, [x == x.T, nr.diag(x) == 1, x >> 0]), {v: 2 * rng.standard_normal((k, 4, 4))}


def sparse_code(rng, k):
    x, v, weight = nr.Variable(5), nr.Parameter(5), nr.Parameter()
    objective = nr.Minimize(nr.sum_squares(x - v) + weight * nr.norm1(x))
    return nr.Problem(objective), {v: rng.standard_normal((k, 5)), weight: 0.5 + rng.random(k)}


STACKED = [
    polyhedron,
    safety_filter,
    weighted_budget,
    quadratic_program,
    risk,
    cones,
    matching,
    control,
    symmetric,
]
MODELS = [*STACKED, correlation, sparse_code]


def with_an_infeasible_item():
    """Item 1 asks for a total that the bounds forbid."""
    x, v, total = nr.Variable(3), nr.Parameter(3), nr.Parameter()
    problem = nearest(x, v, [(x >= 0).named("floor"), (nr.sum(x) == total).named("budget")])
    return problem, [v, total], [x], [np.array([0.2, 0.5, -3.0]), np.array([1.0, -1.0, 2.0])]


def closed_forms():
    """Layers of a vector v and a number s, each with its answer in the operations that both frameworks have."""
    x, v, s = nr.Variable(3), nr.Parameter(3), nr.Parameter(nonneg=True)
    entropy = nr.Problem(nr.Maximize(v @ x + nr.sum(nr.entr(x))), [nr.sum(x) == s])
    forms = {
        "polyhedron": (
            nearest(x, v, [nr.sum(x) <= s, x[0] >= -50]),
            lambda xp, v, s: v - xp.clip(v.sum() - s, min=0) / 3,
        ),
        "cone": (
            nearest(x, v, [nr.norm(x) <= s]),
            lambda xp, v, s: v * xp.clip(s / xp.sqrt((v * v).sum()), max=1),
        ),
        "entropy": (entropy, lambda xp, v, s: s * xp.exp(v) / xp.exp(v).sum()),
    }
    return {name: ((problem, [v, s], [x]), answer) for name, (problem, answer) in forms.items()}


VECTORS = np.array([[2.0, 1, -1.5], [0.1, 0.2, -0.3], [0.5, 3, 1], [-1, 2, 2]])
SIZES = np.array([1.0, 0.7, 2, 1.5])


def table_with_margins(loss, n=6):
    x, scores, rows, columns = (
        nr.Variable((n, n), nonneg=True),
        nr.Parameter((n, n)),
        nr.Parameter(n),
        nr.Parameter(n),
    )
    goal = nr.sum_squares(x - scores) if loss == "squares" else -nr.sum(nr.entr(x) + nr.multiply(scores, x))
    problem = nr.Problem(nr.Minimize(goal), [nr.sum(x, axis=1) == rows, nr.sum(x, axis=0) == columns])
    return problem, [scores, rows, columns], [x]
