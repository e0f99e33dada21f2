"""Problems with known outcomes, written once for nearpoint and CVXPY alike."""

import numpy as np
import scipy.sparse as sp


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
