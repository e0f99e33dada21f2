"""Bounds on long sums, and margins that clash, at a loose `tol`. The answers are planted.

A constraint must hold within `tol` of its own side, however many terms it adds up.
"""

import numpy as np

import nearpoint as nr
from hunt.judge import LONG, ROUNDING, SWEEPS, Case, Hand, Rule, pick, some_method, stated, worst

METHODS = (*SWEEPS, "dual_newton", "augmented")


def case(seed):
    rng = np.random.default_rng([9, seed])
    return pick(rng, long_sum, long_sum, long_sum, table)(rng, pick(rng, 1e-2, 1e-3, 1e-3, 1e-4, 1e-5))


def sparse_point(rng, n):
    """A point with many zeros, and a subgradient of the 1-norm there."""
    point = rng.normal(size=n) * (rng.random(n) < pick(rng, 0.02, 0.3, 0.9))
    point[0] = 1
    return point, np.where(point == 0, rng.uniform(-1, 1, n), np.sign(point))


# Each of these gives a name, a point, a subgradient there, the sum by NumPy, and its bound in our language.


def one_norm(rng, n):
    (point, slope), center = sparse_point(rng, n), pick(rng, 0.0, 0.0, 5.0)
    name, bound = pick(
        rng,
        ("norm1", lambda x, level: nr.norm1(x - center) <= level),
        ("sum of abs", lambda x, level: nr.sum(nr.abs(x - center)) <= level),
        ("mean of abs", lambda x, level: nr.mean(nr.abs(x - center)) <= level / n),
        ("Ball", lambda x, level: x.within(nr.sets.Ball(center, level, p=1))),
    )
    return name, point + center, slope, lambda u: np.abs(u - center).sum(), bound


def variation(rng, n):
    jumps, signs = sparse_point(rng, n - 1)
    name, total = pick(rng, ("tv", nr.tv), ("norm1 of diff", lambda x: nr.norm1(nr.diff(x))))
    point, slope = np.r_[0, np.cumsum(jumps)], -np.diff(np.r_[0, signs, 0])
    return name, point, slope, lambda u: np.abs(np.diff(u)).sum(), lambda x, level: total(x) <= level


def image(rng, n):
    side, block = int(n**0.5) // 8 * 8, pick(rng, 2, 8)
    point, slope = np.kron(rng.random((side // block,) * 2), np.ones((block, block))), 0
    for axis in (0, 1):
        jumps = np.diff(point, axis=axis)
        signs = np.where(jumps == 0, rng.uniform(-1, 1, jumps.shape), np.sign(jumps))
        slope = slope - np.diff(signs, axis=axis, prepend=0, append=0)

    def total(u, m=Hand):
        return m.sum(m.abs(m.diff(u, axis=0))) + m.sum(m.abs(m.diff(u, axis=1)))

    return "an image's variation", point, slope, total, lambda x, level: total(x, nr) <= level


def entrywise(rng, n):
    point = rng.normal(size=n)
    kinked, signs = sparse_point(rng, n)
    name, point, slope, total = pick(
        rng,
        ("sum_squares", point, 2 * point, lambda m, u: m.sum_squares(u)),
        (
            "squared steps",
            point,
            -2 * np.diff(np.r_[0, np.diff(point), 0]),
            lambda m, u: m.sum_squares(m.diff(u)),
        ),
        ("pos", kinked, (1 + signs) / 2, lambda m, u: m.sum(m.pos(u))),
        ("huber", point, 2 * point.clip(-0.5, 0.5), lambda m, u: m.sum(m.huber(u, 0.5))),
        ("exp", point, np.exp(point), lambda m, u: m.sum(m.exp(u))),
    )
    return name, point, slope, lambda u: total(Hand, u), lambda x, level: total(nr, x) <= level


def signed_row(rng, n):
    """The side is far smaller than the terms that cancel to give it."""
    point, row = rng.normal(size=n), pick(rng, rng.normal(size=n), rng.choice([-1.0, 1.0], n))
    point += row * (pick(rng, 1, -1, 30) - row @ point) / (row @ row)
    return "a signed row", point, row, lambda u: row @ u, lambda x, level: row @ x <= level


def simplex(rng, n):

    point, signs = sparse_point(rng, n)
    point, mass = np.abs(point), np.abs(point).sum()
    name, bound = pick(
        rng,
        ("Simplex", lambda x, level: x.within(nr.sets.Simplex(level))),
        ("a total", lambda x, level: [x >= 0, nr.sum(x) == level]),
    )
    slope = np.where(point > 0, 1, signs)
    return name, point, slope, lambda u: mass + max(abs(u.sum() - mass), -u.min()), bound


def nuclear(rng, n):
    m, rank = pick(rng, 30, 45), pick(rng, 2, 10)
    left, right = (np.linalg.qr(rng.normal(size=(k, m)))[0] for k in (m, m + 10))
    values = np.where(np.arange(m) < rank, rng.uniform(1, 10, m), 0)
    point, slope = ((left * s) @ right.T for s in (values, np.where(values > 0, 1, rng.random(m))))
    name, bound = pick(
        rng,
        ("normNuc", lambda x, level: nr.normNuc(x) <= level),
        ("NuclearBall", lambda x, level: x.within(nr.sets.NuclearBall(level))),
    )
    return name, point, slope, lambda u: np.linalg.norm(u.astype(float), "nuc"), bound


def long_sum(rng, tol):
    """The projection on a bound, often with a box or a row, so that no single projection gives the answer."""
    kind = pick(rng, one_norm, one_norm, variation, image, entrywise, entrywise, signed_row, simplex, nuclear)
    sizes = (1100, 2000, 4000) if kind in (variation, image) else (2000, 2000, 5000, 5000, 30000)
    name, point, slope, total, bound = kind(rng, pick(rng, *sizes))
    shape, level = point.shape, float(total(point.astype(LONG)))
    normal, extra = pick(rng, 0.05, 0.5, 3) * slope, pick(rng, "alone", "box", "box", "row", "both")
    is_held = (rng.random(shape) < 0.1) & (point > np.median(point))
    upper, row = np.where(is_held, point, point.max() + 1), rng.random(shape) * np.where(point < 0, -1, 1)
    is_boxed, has_row = extra in ("box", "both"), extra in ("row", "both")
    strength = np.abs(normal).mean()
    target = point + normal + strength * (is_boxed * is_held * rng.random(shape) + has_row * 0.3 * row)
    side = np.sum(row * point)

    def rules(u):
        return [Rule(u, "<=", upper, 0)] * is_boxed + [Rule((row * u).sum(), "==", side, side)] * has_row

    def measure(result):
        u = result[x].astype(LONG)
        return np.sum((u - target) ** 2), np.max([(total(u) - level) / abs(level), worst(rules(u))])

    x = nr.Variable(shape)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [bound(x, level), *stated(rules(x))])
    return Case(
        f"{name} {shape}, {extra}, tol {tol:.0e}",
        problem,
        measure,
        np.sum((point - target) ** 2),
        ROUNDING * np.sum(target**2),
        some_method(rng, problem, 0.3, METHODS),
        solution=point,
        tol=tol,
        exact=True,
    )


def table(rng, tol):
    """One margin is off: by far less than `tol` of itself, or by far more than all the margins can absorb."""
    shape, unit = pick(rng, (2, 3), (5, 5), (5, 5), (12, 30), (60, 50)), pick(rng, 1, 1, 1e-3, 1e6)
    loss = pick(rng, "squares", "squares", "kl_div")
    point = pick(rng, np.ones(shape), rng.lognormal(0, 1, shape))
    if loss == "squares":
        point[1:, 1:] *= rng.random((shape[0] - 1, shape[1] - 1)) < pick(rng, 1, 0.6)
    point *= unit / point.sum()
    prices = np.add.outer(*(rng.normal(size=n) for n in shape)) / 2
    if loss == "squares":
        target = point + point.mean() * (prices - (point == 0) * rng.random(shape))
    else:
        target = point * np.exp(prices)
    margins, is_far = [point.sum(axis=0), point.sum(axis=1)], rng.random() < 0.35
    off, share = pick(rng, *margins), pick(rng, 30, 300) if is_far else pick(rng, 1e-3, -1e-3, 1e-5)
    off[0] += share * tol * (2 * unit if is_far else off[0])

    def rules(u):
        return [Rule(u.sum(axis=a), "==", m, m) for a, m in enumerate(margins)] + [Rule(u, ">=", 0, 0)]

    def value(u):
        if loss == "squares":
            return np.sum((u - target) ** 2)
        return np.sum(u * np.log(np.where(u > 0, u, 1) / target) - u + target)

    x = nr.Variable(shape)
    goal = nr.sum_squares(x - target) if loss == "squares" else nr.sum(nr.kl_div(x, target))
    problem = nr.Problem(nr.Minimize(goal), stated(rules(x)))
    return Case(
        f"{loss} on a table {shape} of {unit:g}, a clash of {share:g} tol, tol {tol:.0e}",
        problem,
        lambda result: (value(result[x].astype(LONG)), worst(rules(result[x].astype(LONG)))),
        np.inf if is_far else value(point),
        ROUNDING * value(0 * point),
        some_method(rng, problem, 0.3, (*METHODS, "qp", "pivoting", "conic", "bregman")),
        solution=point,
        tol=tol,
        exact=True,
    )
