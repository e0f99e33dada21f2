"""Huge costs and scores that switch entries off, and weights of 0. The answers are planted.

A masked entry rests at its bound, and the constant that it adds to the value is left out of the judgement.
"""

import numpy as np
from scipy.special import entr

import nearpoint as nr
from hunt.judge import LONG, NEWTON, ROUNDING, SWEEPS, Case, Rule, pick, some_method, stated, worst

METHODS = (*NEWTON, *SWEEPS, "bregman", "proximal_newton")
LARGEST = np.finfo(float).max


def case(seed):
    rng = np.random.default_rng([8, seed])
    return pick(rng, costs, costs, costs, scores, scores, softmax, zero_weights)(rng)


def finished(rng, text, x, goal, constraints, value, rules, point, terms, **fields):
    sign = pick(rng, 1, 1, -1)
    problem = nr.Problem(nr.Minimize(goal) if sign > 0 else nr.Maximize(-goal), constraints)
    return Case(
        text,
        problem,
        lambda result: (value(result[x].astype(LONG)), worst(rules(result[x].astype(LONG)))),
        float(value(point.astype(LONG))),
        float(4 * ROUNDING * terms),
        some_method(rng, problem, 0.25, METHODS),
        sign=sign,
        solution=point,
        exact=True,
        **fields,
    )


def some_of(rng, allowed, share):
    """About this share of the allowed entries, and at least one if any is allowed."""
    draws = np.where(allowed, rng.random(allowed.shape), np.inf)
    return allowed & (draws <= max(share, draws.min()))


def dot(rng, weights, x):
    if x.ndim == 1:
        return pick(rng, weights @ x, nr.sum(nr.multiply(weights, x)))
    return pick(rng, nr.sum(nr.multiply(weights, x)), nr.trace(weights.T @ x))


def plan(rng, kind):
    """A point. Its sums are exact, or its support is connected: rounding must not force a masked entry's use."""
    if kind == "assignment":
        n = pick(rng, 3, 5, 12)
        return np.eye(n)[rng.permutation(n)]
    shape = (pick(rng, 4, 12, 60),) if kind == "simplex" else (pick(rng, 2, 3, 6, 15), pick(rng, 3, 4, 10))
    amounts, is_used = rng.integers(1, 40, shape), rng.random(shape) < 0.3
    if kind == "simplex":
        is_used[0], is_used[-1] = True, False
        return amounts * is_used / (amounts * is_used).sum()
    is_used[0], is_used[-1, -1] = True, False
    if rng.random() < 0.5:
        is_used[:, 0] = True
        return amounts * is_used * pick(rng, 0.01, 0.1, 1e3)
    is_used[np.arange(shape[0]), rng.integers(0, shape[1] - 1, shape[0])] = True
    is_used[0, :-1] &= (rng.random(shape[1] - 1) < 0.5) | ~is_used[1:, :-1].any(axis=0)
    return amounts * is_used * pick(rng, 1 / 64, 1.0)


def costs(rng):
    """Transport, assignment and simplex problems, in which huge costs hold entries at their bounds."""
    kind = pick(rng, "transport", "transport", "assignment", "simplex")
    point = plan(rng, kind)
    huge = pick(rng, 1e4, 1e6, 1e9, 1e12, 1e15, 1e20, 1e30, 1e100, 1e300, LARGEST)
    shape, step = point.shape, 2.0 ** np.floor(np.log2(point.max()) - 2)
    is_idle, lower, upper = point == 0, np.zeros(shape), np.full(shape, np.inf)
    is_masked, side = some_of(rng, is_idle, pick(rng, 0.1, 0.5, 1)), np.ones(shape)
    bounds = pick(rng, "zero", "zero", "lower", "both") if huge < LARGEST and kind != "assignment" else "zero"
    if bounds != "zero":
        point = point + step * is_masked * rng.integers(0, 3, shape)
        side[is_masked & (point > 0) & (rng.random(shape) < 0.5 * (bounds == "both"))] = -1
        lower, upper = np.where(is_masked & (side > 0), point, 0), np.where(side < 0, point, np.inf)

    prices = [rng.uniform(0.5, 3, n) for n in shape]
    small = prices[0][0] * np.ones(shape) if kind == "simplex" else np.add.outer(*prices)
    small = small + is_idle * rng.uniform(0.05, 3, shape)
    ridge, target = pick(rng, 0, 0, 0.1, 1) / point.max(), point.max() * rng.random(shape)
    small -= 2 * ridge * (point - target)
    levels = np.where(rng.random(shape) < pick(rng, 0, 0, 0.5), max(huge**0.5, 1e4), huge)
    cost = np.where(is_masked, side * levels, small)
    is_needed = huge <= 1e100 and rng.random() < 0.15
    if is_needed:  # every way out of the first source is dear
        cost[0 if kind != "simplex" else ...] += huge
    resting = np.where(is_masked, point, 0)

    attribute = bounds == "zero" and rng.random() < 0.5
    x = nr.Variable(shape, nonneg=attribute)
    axes = [None] if kind == "simplex" else [0, 1]

    def sums(u):
        return [Rule(u.sum(axis=a), "==", point.sum(axis=a), point.sum(axis=a) + step) for a in axes]

    def box(u):
        return [Rule(u, ">=", lower if lower.any() else 0, 0)] + [Rule(u, "<=", upper, 0)] * (
            bounds == "both"
        )

    def value(u):
        return np.sum(cost * (u - resting)) + ridge * np.sum((u - target) ** 2)

    given, earlier = cost, {}
    if rng.random() < 0.2:
        given = nr.Parameter(shape, value=cost)
        earlier[given] = pick(rng, small, rng.permuted(np.abs(cost)).clip(0, 1e30))
    goal = dot(rng, given, x) + ridge * nr.sum_squares(x - target) if ridge else dot(rng, given, x)
    return finished(
        rng,
        f"{kind} {shape}, cost {huge:.0e}, bounds {bounds}, ridge {ridge:.1g}, needed {is_needed}",
        x,
        goal,
        stated(sums(x) + box(x)[attribute:]),
        value,
        lambda u: sums(u) + box(u),
        point,
        np.sum(np.abs(cost) * (point - resting)) + ridge * np.sum(target**2),
        constant=float(np.sum(cost * resting.astype(LONG))),
        constant_terms=float(np.sum(np.abs(cost * resting))),
        earlier=earlier,
    )


def distributions(rng, share):
    """One distribution, or one in each row, with about this share of zeros."""
    shape = pick(rng, (4,), (10,), (200,), (3, 5), (12, 8))
    is_zero = rng.random(shape) < share
    is_zero[..., :2], is_zero[..., -1] = False, True
    point = rng.permuted(rng.uniform(0.1, 1, shape) * ~is_zero, axis=-1)
    return point / point.sum(axis=-1, keepdims=True)


def side_rule(rng, point):
    """Sometimes an active bound on a group's share, or on a moment. Gives its rules, and its normal."""
    row = pick(rng, 1.0 * (rng.random(point.shape) < 0.4), rng.normal(size=point.shape))
    free = point.reshape(-1, point.shape[-1])[0] > 0
    if rng.random() < 0.4 or np.ptp(row.reshape(-1, len(free))[0, free]) == 0:
        return lambda u: [], 0.0
    level, relation = np.sum(row * point), pick(rng, "<=", "<=", "==")
    size = np.sum(np.abs(row) * point)
    return lambda u: [Rule((row * u).sum(), relation, level, size)], rng.uniform(0.1, 1) * row


def on_simplex(rng, x, cap=None):
    along = {"axis": 1} if x.ndim == 2 else {}
    if rng.random() < 0.5:
        return "rows", [x >= 0, x.sum(**along) == 1] + ([x <= cap] if cap else [])
    return "a set", [x.within(nr.sets.CappedSimplex(1, cap) if cap else nr.sets.Simplex(), **along)]


def simplex_rules(u, cap=None):
    return [Rule(u, ">=", 0), Rule(u.sum(axis=-1), "==", 1), Rule(u, "<=", cap or np.inf)]


def masks(rng, is_masked):
    huge = pick(rng, 1e4, 1e6, 1e9, 1e9, 1e12, 1e15, 1e20, 1e30)
    return huge, is_masked * np.where(rng.random(is_masked.shape) < pick(rng, 0, 0, 0.5), 1e4, huge)


def scores(rng):
    """Sparsemax: the projection of scores on the simplex."""
    point = distributions(rng, pick(rng, 0.2, 0.6))
    is_masked = some_of(rng, point == 0, pick(rng, 0.1, 0.5, 1))
    (huge, mask), (others, normal) = masks(rng, is_masked), side_rule(rng, point)
    cap = point.max() if rng.random() < 0.3 else None
    score = (
        point
        + normal
        + pick(rng, 0.2, -1, 3)
        + rng.random(point.shape) * (1.0 * (point == cap) - (point == 0))
    )
    score = np.where(is_masked, -mask, score)

    x, given, earlier = nr.Variable(point.shape), score, {}
    if rng.random() < 0.3:
        given = nr.Parameter(point.shape, value=score)
        earlier[given] = rng.permuted(score, axis=-1)
    spelling = pick(rng, "sum_squares", "sum_squares", "square", "expanded")
    goal = {
        "sum_squares": nr.sum_squares(x - given),
        "square": nr.sum(nr.square(given - x)),
        "expanded": nr.sum_squares(x) - 2 * dot(rng, given, x),
    }[spelling]
    squares = score.astype(LONG) ** 2 * (spelling != "expanded")
    how, constraints = on_simplex(rng, x, cap)
    return finished(
        rng,
        f"{spelling} of scores {point.shape} on {how}, mask {huge:.0e}, cap {bool(cap)}, row {np.any(normal)}",
        x,
        goal,
        constraints + stated(others(x)),
        lambda u: np.sum(u * (u - 2 * score)) + squares[~is_masked].sum(),
        lambda u: simplex_rules(u, cap) + others(u),
        point,
        np.sum((point + np.abs(score))[~is_masked] ** 2),
        constant=float(squares[is_masked].sum()),
        earlier=earlier,
        batch=bool(earlier) and rng.random() < 0.4,
    )


def softmax(rng):
    """Scores with an entropy. A masked entry's share is below exp(−3000), which is 0."""
    point, heat = distributions(rng, pick(rng, 0.1, 0.5)), pick(rng, 0.05, 1, 1, 3)
    (huge, mask), (others, normal) = masks(rng, point == 0), side_rule(rng, point)
    score = np.where(point > 0, heat * np.log(point + (point == 0)) + normal + pick(rng, 1, 4), -mask)
    x = nr.Variable(point.shape)
    spelling, entropy = pick(rng, ("entr", nr.entr(x)), ("rel_entr", -nr.rel_entr(x, np.ones(point.shape))))
    how, constraints = pick(rng, on_simplex(rng, x), ("sums", [x.sum(axis=x.ndim - 1) == 1]))
    return finished(
        rng,
        f"softmax by {spelling} {point.shape} on {how}, mask {huge:.0e}, heat {heat}, row {np.any(normal)}",
        x,
        -dot(rng, score, x) - heat * nr.sum(entropy),
        constraints + stated(others(x)),
        lambda u: -np.sum(score * u) - heat * entr(u.clip(0).astype(float)).sum(),
        lambda u: simplex_rules(u) + others(u),
        point,
        np.sum(np.abs(score) * point + heat * entr(point)),
    )


def zero_weights(rng):
    """Only the domain of a function that has no weight keeps some entries from going below 0."""
    point = distributions(rng, pick(rng, 0.1, 0.5))
    name, ours, theirs, slope = pick(
        rng,
        ("log", lambda u: -nr.log(u), lambda u: -np.log(u), lambda u: -1 / u),
        ("log", lambda u: -nr.log(u), lambda u: -np.log(u), lambda u: -1 / u),
        ("entr", lambda u: -nr.entr(u), lambda u: -entr(u.astype(float)), lambda u: 1 + np.log(u)),
        ("sqrt", lambda u: -nr.sqrt(u), lambda u: -np.sqrt(u), lambda u: -0.5 / np.sqrt(u)),
        ("inv_pos", nr.inv_pos, lambda u: 1 / u, lambda u: -1 / u**2),
    )
    role = pick(
        rng, "term", "bound", "term" if name == "entr" else "alone", "term" if name == "entr" else "alone"
    )
    is_used, gain = point > 0, 10 ** rng.uniform(-2, 3)
    slopes = slope(np.where(is_used, point, 1))
    weights = gain * is_used * (1 if role == "alone" else rng.uniform(0.5, 2, point.shape))
    weights = weights if name == "entr" else weights / -slopes
    cost = (gain * np.where(is_used, 1, 1 + rng.uniform(0.1, 1, point.shape)) - weights * slopes) * (
        role != "alone"
    )

    def total(u):
        return weights[is_used] @ theirs(u[is_used].clip(0))

    x, given, earlier = nr.Variable(point.shape), weights, {}
    if rng.random() < 0.4:
        given = nr.Parameter(point.shape, nonneg=True, value=weights)
        earlier[given] = pick(rng, weights + gain, rng.permuted(weights, axis=-1))
    term, level = dot(rng, given, ours(x)), total(point)
    size = weights[is_used] @ np.abs(theirs(point[is_used]))
    return finished(
        rng,
        f"zero weights on {name} {point.shape}, {role}, parameter {bool(earlier)}",
        x,
        {"alone": term, "term": term + dot(rng, cost, x), "bound": dot(rng, cost, x)}[role],
        [x.sum(axis=x.ndim - 1) == 1] + [term <= level] * (role == "bound"),
        lambda u: np.sum(cost * u) + (total(u) if role != "bound" else 0),
        lambda u: simplex_rules(u) + [Rule(total(u), "<=", level, size)] * (role == "bound"),
        point,
        size + np.sum(np.abs(cost) * point),
        earlier=earlier,
    )
