"""Cones whose entries differ in size: a well-scaled planted problem, moved by an automorphism and new units.

Throughout, z is in the well-scaled coordinates, where violations are measured, and `move @ z` is what the user sees.
"""

import numpy as np

import nearpoint as nr
from hunt.cone_kinds import sizes, some_cone
from hunt.judge import LONG, NEWTON, ROUNDING, Case, Rule, pick, some_method, stated, worst

METHODS = (*NEWTON, "conic", "conic", "admm", "dykstra")
SPREADS = (0, 2, 4, 6, 8, 8)  # entries lie up to this many orders of magnitude to either side of 1


def case(seed):
    rng = np.random.default_rng([7, seed])
    return pick(rng, *[on_variables] * 5, *[on_images] * 4, far)(rng, pick(rng, *SPREADS))


def inverse(move):
    """Of a diagonal matrix with shears that do not overlap, exact in each entry."""
    diagonal = np.diag(move)
    return np.diag(1 / diagonal) - (move - np.diag(diagonal)) / diagonal / diagonal[:, None]


def finished(rng, text, goal, constraints, measure, best, slack, solution, **fields):
    sign = pick(rng, 1, 1, -1)
    problem = nr.Problem(nr.Minimize(goal) if sign > 0 else nr.Maximize(-goal), constraints)
    method = some_method(rng, problem, 0.2, METHODS)
    return Case(
        text, problem, measure, best, slack, method, sign=sign, solution=solution, exact=True, **fields
    )


def active_rows(rng, cone, has_ray):
    """Rows for z that the point meets with equality and an interior point meets too, and which are equations."""
    n = len(cone.point)
    if has_ray or rng.random() < 0.4:
        kept = cone.point + cone.inward if has_ray else cone.inward
        rows = cone.mirrored(rng.normal(size=(rng.integers(1, max(2, n // 2)), n)))
        return rows - np.outer(rows @ kept, kept) / (kept @ kept), rng.random(len(rows)) < 0.7
    is_picked = rng.random(n) < pick(rng, 0.3, 0.6, 1)
    is_picked[np.argmax(np.abs(cone.point))] = True
    if cone.symmetric:
        is_picked = np.triu(is_picked.reshape(cone.shape) | is_picked.reshape(cone.shape).T).ravel()
    signs = np.where(cone.inward == 0, rng.choice([-1, 1], n), np.sign(cone.inward))
    return np.diag(signs)[is_picked], ((cone.inward == 0) & (rng.random(n) < 0.7))[is_picked]


def on_variables(rng, spread):
    """The variable lies in the cone, under rows or bounds. The objective is linear or a distance."""
    cone = some_cone(rng, spread, False)
    fate = pick(rng, *["linear"] * 4, *["weighted"] * 2, *["unweighted"] * 2, "cut", "outside", "ray")
    (rows, is_equal), back, point = active_rows(rng, cone, fate == "ray"), inverse(cone.move), cone.point
    multipliers = rng.uniform(0.3, 2, len(rows)) * np.where(is_equal, rng.choice([-1, 1], len(rows)), 1)
    slope, sides = cone.dual + cone.mirrored(multipliers @ rows), rows @ point
    margin = pick(rng, 1e-3, 0.05, 0.5)
    if fate == "cut":  # asks for less than the least value
        level = slope @ point - margin * np.abs(slope) @ (np.abs(point) + 1)
        rows, sides, is_equal = np.vstack([rows, -slope]), np.r_[sides, -level], np.r_[is_equal, False]
    elif fate == "outside":
        rows, is_equal = np.eye(len(point)), np.ones(len(point), bool)
        sides = point - margin * cone.dual * np.abs(point).max() / np.abs(cone.dual).max()
    elif fate == "ray":
        ray = point + cone.inward
        slope = slope - ray * (slope @ ray + margin * np.abs(slope) @ np.abs(ray)) / (ray @ ray)

    x, solution = nr.Variable(cone.shape, symmetric=cone.symmetric), cone.move @ point
    flat, matrix = x.reshape(len(point)), rows @ back
    if fate == "outside":
        constraints = [x == (cone.move @ sides).reshape(cone.shape)]
    else:
        constraints = []
        for row, side, equal in zip(matrix, sides, is_equal):
            left, sign = row @ flat, 1
            if len(at := np.flatnonzero(row)) == 1:
                left, side, sign = x[np.unravel_index(at[0], cone.shape)], side / row[at[0]], row[at[0]]
            constraints.append(Rule(left, "==" if equal else ">=" if sign > 0 else "<=", side).stated())

    gain, reach = sizes(rng, pick(rng, 0, 4)), np.abs(cone.move) @ (np.abs(point) + 1)
    if fate in ("weighted", "unweighted"):
        # Unweighted, the target lies as far from the answer as the smallest entries are large.
        weights = 1 / np.diag(cone.move) if fate == "weighted" else np.ones(len(point))
        step = slope @ back / weights**2
        target = solution - step * pick(rng, 0.1, 1) / np.abs(back @ step).max()
        misfit = x - target.reshape(cone.shape)
        misfit = nr.multiply(weights.reshape(cone.shape), misfit) if fate == "weighted" else misfit
        goal, error = gain * nr.sum_squares(misfit), 4 * ROUNDING * weights * reach
        slack = gain * error @ (2 * weights * np.abs(solution - target) + error)

        def value(u):
            return gain * np.sum((weights * (u.astype(LONG) - target)) ** 2)
    else:
        cost = gain * slope @ back
        goal = pick(rng, cost @ flat, nr.sum(nr.multiply(cost.reshape(cone.shape), x)))
        slack = 4 * ROUNDING * np.abs(cost) @ reach

        def value(u):
            return cost @ u.astype(LONG)

    def measure(result):
        u = np.ravel(result[x])
        z = (back @ u.astype(LONG)).astype(float)
        size, gaps = max(1, np.abs(z).max()), sides - rows @ z
        misses = np.where(is_equal, np.abs(gaps), gaps) / np.abs(rows).sum(axis=1)
        return value(u), np.max([0, cone.outside(z), *misses]) / size

    best = {"cut": np.inf, "outside": np.inf, "ray": -np.inf}.get(fate, float(value(solution)))
    text = f"a variable in {cone.name}, {fate}, spread {spread}"
    return finished(rng, text, goal, cone.state(x) + constraints, measure, best, slack, solution)


def on_images(rng, spread):
    """An affine image lies in the cone: either some entries are unknown, or all depend on a few unknowns."""
    cone, is_dense = some_cone(rng, spread, True), rng.random() < 0.35
    # Where p and m share unknowns, the data of p ± m hold the smaller one only to the digits of the larger.
    while is_dense and ("rotated" in cone.name or "halved" in cone.name):
        cone = some_cone(rng, spread, True)
    n = len(cone.point)
    is_one = np.arange(n) % cone.shape[-1] == cone.one
    if is_dense:
        others = cone.mirrored(rng.normal(size=(rng.integers(0, min(n - 1, 6)), n))) * ~is_one
        columns = np.vstack([cone.inward, others]).T
        units, known = sizes(rng, spread / 2, columns.shape[1]), rng.normal(size=columns.shape[1])
    else:
        is_free = (rng.random(n) < 0.3) & ~is_one
        is_free[np.argmax(np.abs(cone.point) * (cone.inward == 0))] = False  # or the value would be 0
        is_free |= cone.inward != 0
        if cone.symmetric:
            is_free = np.triu(is_free.reshape(cone.shape)).ravel()
        columns = np.sign(cone.mirrored(np.eye(n)[is_free])).T
        units, known = np.diag(cone.move)[is_free], cone.point[is_free]
    start, slope = cone.point - columns @ known, cone.dual @ columns
    matrix, offset = cone.move @ columns / units, cone.move @ start

    x = nr.Variable(len(units))
    if is_dense or n > 25:
        operand = (matrix @ x + offset).reshape(cone.shape)
    else:
        parts = [[x[j] if a == 1 else a * x[j] for j, a in enumerate(row) if a] for row in matrix]
        parts = [own + [shift] * bool(shift or not own) for own, shift in zip(parts, offset)]
        entries = [sum(own[1:], own[0]) for own in parts]
        table = [entries[k : k + cone.shape[-1]] for k in range(0, n, cone.shape[-1])]
        operand = nr.bmat(table) if len(cone.shape) == 2 else nr.hstack(entries)

    # A bound, on the side that leaves the interior feasible, takes the place of some entries' costs.
    inward = np.linalg.lstsq(columns, cone.inward)[0].round(9)
    is_held = (inward * slope <= 0) & (slope != 0) & (rng.random(len(units)) < 0.6)
    is_held[np.argmax(inward * slope)] = False
    solution, gain = known * units, sizes(rng, pick(rng, 0, 4))
    cost, is_cut = gain * slope * ~is_held / units, rng.random() < 0.12
    terms = gain * np.abs(cone.dual) @ (np.abs(columns) @ np.abs(known) + np.abs(start))
    level = cost @ solution - pick(rng, 1e-3, 0.3) * terms

    def rules(u):
        held = [
            Rule(u[j], "<=" if slope[j] > 0 else ">=", solution[j], units[j]) for j in np.flatnonzero(is_held)
        ]
        return held + [Rule(cost @ u, "<=", level, terms)] * is_cut

    def measure(result):
        u = result[x].astype(LONG)
        z = (columns @ (u / units) + start).astype(float)
        return cost @ u, np.max([cone.outside(z) / max(1, np.abs(z).max()), worst(rules(u))])

    text = f"{'an image' if is_dense else 'some entries'} in {cone.name}, cut {is_cut}, spread {spread}"
    constraints, best = cone.state(operand) + stated(rules(x)), np.inf if is_cut else cost @ solution
    return finished(rng, text, cost @ x, constraints, measure, best, 64 * ROUNDING * terms, solution)


def far(rng, spread):
    """Closed forms with plain data whose answer is far away, so that they look infeasible or unbounded."""
    x, big = nr.Variable(2), 10 ** (spread * rng.uniform(0.5, 1) + 0.5)
    p, m = x[0], x[1]
    hyperbola = pick(
        rng,
        nr.bmat([[p, 1], [1, m]]) >> 0,
        nr.norm(nr.hstack([2, p - m])) <= p + m,
        nr.inv_pos(m) <= p,
        nr.hstack([p, m, 1]).within(nr.sets.PowerCone(0.5)),
    )
    curve = pick(rng, nr.hstack([p, 1, m]).within(nr.sets.ExpCone()), nr.exp(p) <= m, p <= nr.log(m))
    parabola = pick(rng, nr.bmat([[m, p], [p, 1]]) >> 0, nr.square(p) <= m, nr.quad_over_lin(p, m) <= 1)
    top, t = big**2, 2 * np.log(big)
    shapes = {
        "hyperbola": (hyperbola, lambda p, m: 1 - p * m if min(p, m) > 0 else np.inf),
        "exponential": (curve, lambda p, m: (p - np.log(m)) / t if m > 0 else np.inf),
        "parabola": (parabola, lambda p, m: p * p / m - 1 if m > 0 else np.inf if p or m else 0),
    }
    name, cost, bound, solution = pick(
        rng,
        ("hyperbola", (big, 0), (1, "<=", big), (1 / big, big)),
        ("hyperbola", (0, 1), (0, "<=", 1 / big), (1 / big, big)),
        ("hyperbola", (big, 1 / big), None, (1 / big, big)),
        ("hyperbola", (1, 0), None, None),  # the infimum is not attained
        ("exponential", (0, 1), (0, ">=", t), (t, top)),
        ("exponential", (-1, 0), (1, "<=", top), (t, top)),
        ("exponential", (-1, 1 / top), None, (t, top)),
        ("parabola", (0, 1), (0, ">=", big), (big, top)),
        ("parabola", (-1, 0), (1, "<=", top), (big, top)),
        ("parabola", (-2, 1 / big), None, (big, top)),
    )
    (constraint, outside), cost = shapes[name], np.array(cost, float)

    def rules(u):
        return [Rule(u[bound[0]], *bound[1:], bound[2])] if bound else []

    def measure(result):
        u = result[x].astype(LONG)
        return cost @ u, np.max([outside(*u), worst(rules(u))])

    is_attained = solution is not None
    best, slack = (cost @ solution, ROUNDING * np.abs(cost) @ solution) if is_attained else (0.0, 1e-6)
    text, constraints = f"far on {constraint}, cost {cost}, bound {bound}", [constraint, *stated(rules(x))]
    solution = np.array(solution) if is_attained else None
    return finished(rng, text, cost @ x, constraints, measure, best, slack, solution, answerable=is_attained)
