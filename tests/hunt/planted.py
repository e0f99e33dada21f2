"""Entropies, logarithms, cones and complex numbers, with data made so that a chosen point is the answer."""

import numpy as np
import scipy.sparse as sp
from scipy.special import entr, expit, kl_div, logsumexp, rel_entr, softmax

import nearpoint as nr
from hunt.judge import NEWTON, ROUNDING, SWEEPS, Case, Rule, pick, some_method, stated, worst

METHODS = (*NEWTON, *SWEEPS, "bregman", "proximal_newton")


def case(seed):
    rng = np.random.default_rng(seed)
    return pick(rng, projection, projection, composite, composite, hermitian)(rng)


def margins(rng, n):
    """Categories that cross, and rows of counts or of signed measurements."""
    parts = [np.eye(k)[rng.integers(0, k, n)].T for k in rng.integers(1, 7, rng.integers(1, 4))]
    parts += [rng.poisson(0.7, (2, n))] * (rng.random() < 0.3)
    parts += [rng.normal(size=(2, n)) * 10 ** rng.uniform(-3, 5)] * (rng.random() < 0.3)
    return np.vstack(parts).astype(float)


def planted_rows(rng, matrix, point, pull):
    """Sides that the point meets, and multipliers of about this pull that are normals there."""
    image, m = matrix @ point, len(matrix)
    y = pull * rng.normal(size=m) / np.maximum(np.abs(matrix).max(axis=1), 1e-300)
    kinds = rng.choice(3, m, p=pick(rng, [1, 0, 0], [0.4, 0.3, 0.3], [0, 0.6, 0.4]))  # equal, active, idle
    y[(kinds == 2) | ~matrix.any(axis=1)], room = 0, 0.1 * np.abs(matrix) @ np.abs(point)
    return image - room * ((kinds > 0) & (y >= 0)), image + room * ((kinds > 0) & (y <= 0)), y


def between(matrix, x, lower, upper, size):
    fixed = lower == upper
    rules = [Rule(matrix[fixed] @ x, "==", lower[fixed], size[fixed])]
    sides = ((">=", lower), ("<=", upper))
    return rules + [Rule(matrix[~fixed] @ x, how, side[~fixed], size[~fixed]) for how, side in sides]


def projection(rng):
    n, spread, pull = pick(rng, 6, 30, 200, 1500), pick(rng, 0.5, 3, 8), pick(rng, 0, 1e-4, 0.5, 0.5, 8)
    matrix, point = margins(rng, n), rng.lognormal(0, spread, n) * 10 ** rng.uniform(-9, 9)
    weights = 10 ** rng.uniform(-6, 6) * (rng.lognormal(0, 0.7, n) if rng.random() < 0.3 else np.ones(n))
    structural = rng.random(n) < pick(rng, 0, 0.3)
    empty = (matrix[0] > 0) & (rng.random() < 0.25)
    point[structural | empty] = 0
    lower, upper, y = planted_rows(rng, matrix, point, pull * np.median(weights))
    boxed = rng.random() < 0.4
    held = boxed * rng.choice([0, -1, 1], n) * (point > 0)
    least, most = (point * np.where(held == sign, 1, 3.0**sign) + 0.0 for sign in (-1, 1))
    prior = np.where(empty, point.max() or 1.0, point) * ~structural
    prior *= np.exp(np.clip(matrix.T @ y / weights + held * rng.random(n), -300, 300))
    clash = pick(rng, 0, 0, 0, 0, 0, 1e-5, 0.3) * point.any()
    if clash:  # all the entries add up to more than the first margin's categories do
        count = int(np.argmax(np.cumsum(matrix.sum(axis=1)) >= n)) + 1
        total = (1 + clash) * upper[:count].sum()
        matrix, lower, upper = np.vstack([matrix, np.ones(n)]), np.r_[lower, total], np.r_[upper, total]
    spelling = pick(rng, "kl_div", "kl_div", "rel_entr", "entr" if prior.all() else "kl_div")
    size = np.abs(matrix) @ point + 1e-8 * np.abs(matrix).sum(axis=1) * point.max()
    stored = pick(rng, np.asarray, sp.csr_array)(matrix)

    def terms(x, entr, kl_div, rel_entr, prior=prior):
        if spelling == "entr":
            return -entr(x) - (1 + np.log(prior)) * x
        return kl_div(x, prior) if spelling == "kl_div" else rel_entr(x, prior) - x

    def rules(x):
        box = [Rule(x, ">=", least, 0), Rule(x, "<=", most, 0)] if boxed else []
        return between(stored, x, lower, upper, size) + box

    def value(x):
        return weights @ terms(x, entr, lambda u, q: rel_entr(u, q) + (q - u), rel_entr)

    x, earlier, given = nr.Variable(n), {}, prior
    if spelling != "entr" and rng.random() < 0.3:
        given = nr.Parameter(n, value=prior)
        earlier[given] = (point.mean() or 1) * rng.random(n) * (rng.random(n) < 0.9)
    goal = weights @ terms(x, nr.entr, nr.kl_div, nr.rel_entr, given)
    problem = nr.Problem(nr.Minimize(goal), stated(rules(x)))
    logs = np.abs(np.log(np.where(point > 0, point, 1))) + np.abs(np.log(np.where(prior > 0, prior, 1)))
    slack = ROUNDING * weights @ (prior * (spelling == "kl_div") + point * (1 + logs * (spelling == "entr")))
    return Case(
        f"{spelling} of {n}, spread {spread}, pull {pull}, boxed {boxed}, clash {clash}",
        problem,
        lambda result: (value(result[x]), worst(rules(result[x]))),
        np.inf if clash else value(point),
        8 * slack,
        some_method(rng, problem, 0.25 * (n < 1000), METHODS),
        earlier=earlier,
        solution=point,
    )


def inside(v):
    """A cone's apex can be one of many answers, and a point there may lie a rounding error outside a domain."""
    return np.where(np.abs(v) < 1e-9, np.maximum(v, 1e-12), v)


def loss(rng, m):
    """A name, a point u, the function in our language and by SciPy, and its gradient at u."""
    u, positive = rng.normal(size=m) * pick(rng, 1, 1, 10), rng.lognormal(0, pick(rng, 0.5, 2), m)
    counts, half, n = rng.poisson(positive), m // 2, int(m**0.5)
    top, bottom, root = positive[:half], positive[half:], rng.normal(size=(n, 2 * n))
    square, ratios = root @ root.T, u[1:] / positive[0]
    leading = np.linalg.eigh(square)[1][:, -1]
    symmetric = lambda v: (v.reshape(n, n) + v.reshape(n, n).T) / 2  # noqa: E731
    return pick(
        rng,
        ("logistic", u, lambda v: nr.sum(nr.logistic(v)), lambda v: np.logaddexp(0, v).sum(), expit(u)),
        ("log_sum_exp", u, nr.log_sum_exp, logsumexp, softmax(u)),
        (
            "deviance",
            positive,
            lambda v: nr.sum(nr.kl_div(counts, v)),
            lambda v: kl_div(counts, v).sum(),
            1 - counts / positive,
        ),
        ("entr", positive, lambda v: -nr.sum(nr.entr(v)), lambda v: -entr(v).sum(), 1 + np.log(positive)),
        (
            "inv_pos",
            positive,
            lambda v: nr.sum(nr.inv_pos(v)),
            lambda v: np.sum(1 / np.maximum(v, 0)),
            -(positive**-2),
        ),
        (
            "sum_largest",
            u,
            lambda v: nr.sum_largest(v, 2),
            lambda v: np.sort(v)[-2:].sum(),
            1.0 * (u >= np.sort(u)[-2]),
        ),
        (
            "joint",
            positive,
            lambda v: nr.sum(nr.rel_entr(v[:half], v[half:])),
            lambda v: rel_entr(inside(v[:half]), inside(v[half:])).sum(),
            np.r_[1 + np.log(top / bottom), -top / bottom],
        ),
        (
            "quad_over_lin",
            np.r_[positive[0], u[1:]],
            lambda v: nr.quad_over_lin(v[1:], v[0]),
            lambda v: v[1:] @ v[1:] / max(v[0], np.float64(0)),
            np.r_[-ratios @ ratios, 2 * ratios],
        ),
        (
            "log_det",
            square.ravel(),
            lambda v: -nr.log_det(v.reshape(n, n)),
            lambda v: -np.log(np.linalg.eigvalsh(symmetric(v)).clip(0)).sum(),
            -np.linalg.inv(square).ravel(),
        ),
        (
            "lambda_max",
            square.ravel(),
            lambda v: nr.lambda_max(v.reshape(n, n)),
            lambda v: np.linalg.eigvalsh(symmetric(v))[-1],
            np.outer(leading, leading).ravel(),
        ),
    )


def cone(rng):
    """A cone, a point on its boundary, the outward normal there, and how far a point is outside."""
    (a, b), alpha, rho = (
        rng.lognormal(0, 1, 2),
        pick(rng, 0.5, 0.25, rng.uniform(0.05, 0.95)),
        2 * rng.normal(),
    )
    if rng.random() < 0.5:
        point, normal = b * np.array([rho, 1, np.exp(rho)]), np.array([1, 1 - rho, -np.exp(-rho)])
        return nr.sets.ExpCone(), point, normal, lambda v: v[0] + rel_entr(*inside(v[1:]))
    mean = a**alpha * b ** (1 - alpha)
    normal = np.array([-alpha * mean / a, (alpha - 1) * mean / b, 1])
    return (
        nr.sets.PowerCone(alpha),
        np.array([a, b, mean]),
        normal,
        lambda v: abs(v[2]) - np.prod(inside(v[:2]) ** [alpha, 1 - alpha]),
    )


def composite(rng):
    m = pick(rng, 4, 16, 36, 100)
    n, (name, u, ours, theirs, slope) = pick(rng, 3, 8, 20, m), loss(rng, m)
    units = 10 ** rng.uniform(-3, 3, n) if rng.random() < 0.4 else np.ones(n)
    inner = (np.eye(n) if n == m else rng.normal(size=(m, n))) / units
    point, role, gain = (
        rng.normal(size=n) * units,
        pick(rng, "term", "term", "bound"),
        10 ** rng.uniform(-4, 4),
    )
    shift, rows = u - inner @ point, rng.normal(size=(rng.integers(0, 3), n)) / units
    lower, upper, y = planted_rows(rng, rows, point, 1 / units.min())
    y, (region, corner, normal, outside) = y.clip(-3, 3), cone(rng)
    seen, has_cone = rng.normal(size=(3, n)) / units, rng.random() < 0.3
    cost = -(inner.T @ slope + rows.T @ y + has_cone * seen.T @ normal)
    ridge, level = pick(rng, 0, 0, 0.01, 1), theirs(u)

    def rules(x, function):
        box = [Rule(x, ">=", point - 20 * units, 0), Rule(x, "<=", point + 20 * units, 0)]
        bound = Rule(function(inner @ x + shift), "<=", level, np.abs(slope) @ np.abs(u) + abs(level))
        return between(rows, x, lower, upper, np.abs(rows) @ units) + box + [bound] * (role == "bound")

    def value(x, function, squares):
        rest = cost @ x + ridge * squares((x - point) * (1 / units))
        return gain * (rest + function(inner @ x + shift) if role == "term" else rest)

    def measure(result):
        found = result[x]
        miss = has_cone and outside(seen @ (found - point) + corner) / (np.abs(normal) @ np.abs(corner) + 1)
        return value(found, theirs, lambda v: v @ v), max(worst(rules(found, theirs)), miss)

    x = nr.Variable(n)
    constraints = stated(rules(x, ours)) + [(seen @ (x - point) + corner).within(region)] * has_cone
    problem = nr.Problem(nr.Minimize(value(x, ours, nr.sum_squares)), constraints)
    terms = np.abs(slope) @ (np.abs(inner) @ np.abs(point) + np.abs(shift)) + np.abs(cost) @ np.abs(point)
    return Case(
        f"{name} as a {role}, {m} rows in {n}, ridge {ridge}, cone {has_cone and region}",
        problem,
        measure,
        value(point, theirs, lambda v: v @ v),
        64 * ROUNDING * gain * (terms + abs(level)),
        some_method(rng, problem, 0.25, METHODS),
        solution=point,
    )


def hermitian(rng):
    """The nearest semidefinite matrix with given traces, whose operators are Hermitian only up to rounding."""
    n, scale = pick(rng, 2, 4, 9), 10 ** rng.uniform(-6, 6)
    bases = np.linalg.qr(rng.normal(size=(4, n, n, 2)) @ [1, 1j])[0]
    is_kept, spectra = np.arange(n) < rng.integers(1, n + 1), rng.lognormal(0, 1, (4, n))
    point, normal = (
        scale * (bases[0] * spectra[0] * side) @ bases[0].conj().T for side in (is_kept, ~is_kept)
    )
    operators = [np.eye(n), *((q * s) @ q.conj().T for q, s in zip(bases[1:], spectra[1:] - 1))][
        : rng.integers(1, 5)
    ]
    target = point - normal + sum(scale * rng.normal() * operator for operator in operators)
    sides, take = [np.trace(operator @ point) for operator in operators], pick(rng, nr.real, lambda z: z)
    X = nr.Variable((n, n), hermitian=True)
    rules = [take(nr.trace(a @ X)) == pick(rng, b, b.real) for a, b in zip(operators, sides)]
    problem = nr.Problem(nr.Minimize(nr.sum_squares(X - target)), [X >> 0, *rules])

    def measure(result):
        misses = [abs(np.trace(a @ result[X]) - b) / np.linalg.norm(a) for a, b in zip(operators, sides)]
        miss = max(*misses, -np.linalg.eigvalsh(result[X])[0]) / np.linalg.norm(point)
        return np.linalg.norm(result[X] - target) ** 2, miss

    best = np.linalg.norm(point - target) ** 2
    slack = ROUNDING * np.linalg.norm(target) ** 2
    return Case(
        f"Hermitian of order {n}",
        problem,
        measure,
        best,
        slack,
        some_method(rng, problem, 0.3),
        solution=point,
    )
