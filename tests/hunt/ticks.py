"""One problem solved again and again while its parameters drift, jump and take degenerate values.

Each tick must agree with a fresh problem that is stated with numbers and solved under the driver. The last is judged
against Clarabel too.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

import nearpoint as nr
from hunt.judge import TOL, Case, Disagreement, Hand, Rule, Untrusted, pick, stated, worst

# Each takes the language, x and the data.
TERMS = {
    "distance": lambda m, x, d: d.weight * m.sum_squares(x - d.target),
    "weighted": lambda m, x, d: m.sum(m.multiply(d.weights, m.square(x - d.target))),
    "fit": lambda m, x, d: m.sum_squares(d.design @ x - d.seen),
    "huber": lambda m, x, d: m.sum(m.huber(d.design @ x - d.seen, 0.5)),
    "misfit": lambda m, x, d: m.norm(d.design @ x - d.seen),
    "trades": lambda m, x, d: d.price * m.norm(x - d.centre, 1),
    "steps": lambda m, x, d: d.price * d.weight * m.sum(m.abs(m.diff(x))),
    "hinge": lambda m, x, d: m.sum(m.multiply(d.weights, m.pos(d.target - x))),
    "peak": lambda m, x, d: d.price * m.norm(x - d.target, "inf"),
    "cost": lambda m, x, d: d.cost @ x,
    "softplus": lambda m, x, d: d.price * m.sum(m.logistic(x - d.target)) + m.sum_squares(x),
}
RULES = {
    "box": lambda m, x, d: [Rule(x, ">=", d.centre - d.below), Rule(x, "<=", d.centre + d.above)],
    "rows": lambda m, x, d: [Rule(d.rows @ x, "<=", d.rows @ d.centre + d.room)],
    "equations": lambda m, x, d: [Rule(d.plane @ (x - d.centre), "==", d.level)],
    "total": lambda m, x, d: [Rule(m.sum(x), "==", m.sum(d.centre))],
    "ball": lambda m, x, d: [Rule(m.norm(x - d.centre), "<=", d.radius)],
    "energy": lambda m, x, d: [Rule(m.sum_squares(d.rows @ (x - d.centre)), "<=", d.radius)],
    "cone": lambda m, x, d: [
        Rule(m.norm(d.plane @ (x - d.centre)), "<=", d.radius + d.cost @ (x - d.centre))
    ],
    "budget": lambda m, x, d: [Rule(m.norm(x - d.centre, 1), "<=", d.radius)],
    "ramps": lambda m, x, d: [Rule(m.abs(m.diff(x - d.centre)), "<=", d.radius)],
}
WEIGHTS, SIDES = ("weight", "weights", "price"), ("below", "above", "room", "radius")


def drawn(rng, n, m):
    shapes = {
        "target": n,
        "centre": n,
        "cost": n,
        "seen": m,
        "design": (m, n),
        "rows": (m, n),
        "plane": (2, n),
    }
    data = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    shapes = {"weight": (), "weights": n, "price": (), "below": n, "above": n, "room": m, "radius": ()}
    data |= {name: rng.uniform(0.2, 2, shape) for name, shape in shapes.items()}
    return {**data, "level": rng.normal(0, 0.1, 2)}


def degenerate(rng, name, value):
    """The value with some entries at an edge of what it can be."""
    some = rng.random(value.shape) < pick(rng, 0.3, 1)
    if name in WEIGHTS:
        return np.where(some, pick(rng, 0, 0, 1e-4, 1e4), value)
    if name in SIDES:
        edges = (0, -0.5, 1e4) if name == "radius" else (0, -0.5, np.inf)
        return np.where(some, pick(rng, *edges), value)
    if value.ndim == 2:  # a new sparsity pattern, repeated or opposite rows, or a column that nothing sees
        twice = np.vstack([value[:-1], pick(rng, 1, -1, 2) * value[:1]])
        return pick(
            rng, np.where(some, 0, value), twice, value * (np.arange(value.shape[1]) > 0), value.round()
        )
    return pick(rng, np.where(some, 0, value), value.round())


def course(rng, n, m):
    ticks, ordinary = [], drawn(rng, n, m)
    for _ in range(rng.integers(3, 9)):
        new, share = drawn(rng, n, m), pick(rng, 0, 0.02, 0.2, 1)
        ordinary = {name: np.asarray((1 - share) * ordinary[name] + share * new[name]) for name in new}
        ticks.append({k: degenerate(rng, k, v) if rng.random() < 0.12 else v for k, v in ordinary.items()})
    return ticks


def fresh(model, n, data):
    objective, rules = model(nr, nr.Variable(n), data)
    with warnings.catch_warnings(action="ignore"):
        return nr.Problem(nr.Minimize(objective), stated(rules)).solve(
            max_iter=2000, callback=lambda _: False
        )


def reference(model, n, data):
    """The value, and its own error."""
    import cvxpy as cp

    objective, rules = model(cp, cp.Variable(n), data)
    problem = cp.Problem(cp.Minimize(objective), stated(rules))
    for tol in (1e-10, 1e-8):
        with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
            problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        if problem.status in ("optimal", "infeasible", "unbounded"):
            return float(problem.value), 100 * tol
    raise Untrusted(f"Clarabel ends with {problem.status}")


@dataclass
class Loop(Case):
    ticks: tuple = ()  # pairs of the parameters' values and a way to solve afresh

    def solve(self, **limits):
        for tick, (values, afresh) in enumerate(self.ticks, 1):
            for parameter, value in values.items():
                parameter.value = value
            with warnings.catch_warnings():
                if tick < len(self.ticks):
                    warnings.simplefilter("ignore", nr.ConvergenceWarning)
                result = self.problem.solve(self.method, **limits)
            if not agree(result, other := afresh()):
                raise Disagreement(f"tick {tick}: {result!r}, but afresh {other!r}")
        return result


def agree(one, other):
    statuses = {one.status, other.status}
    if statuses == {"optimal"}:
        return abs(one.value - other.value) <= TOL * abs(other.value) + 1e-9
    return len(statuses) == 1 or not statuses <= {"optimal", "infeasible", "unbounded"}


def case(seed):
    rng = np.random.default_rng([seed, 26])
    n, m = (int(size) for size in rng.integers(3, pick(rng, 6, 30), 2))
    terms, rules = (list(map(str, rng.choice(list(t), rng.integers(1, 4), False))) for t in (TERMS, RULES))

    def model(lang, x, data):
        d = SimpleNamespace(**data)
        return sum(TERMS[k](lang, x, d) for k in terms), [r for k in rules for r in RULES[k](lang, x, d)]

    ticks, x = course(rng, n, m), nr.Variable(n)
    varying = [name for name in ticks[0] if rng.random() < 0.7]
    ticks = [{**ticks[-1], **{name: tick[name] for name in varying}} for tick in ticks]
    leaves = {name: nr.Parameter(ticks[0][name].shape, name=name, nonneg=name in WEIGHTS) for name in varying}
    objective, constraints = model(nr, x, {**ticks[-1], **leaves})

    def measure(result):
        value, held = model(Hand, result[x], ticks[-1])
        return value, worst(rule._replace(size=1 + np.abs(result[x]).max()) for rule in held)

    steps = [({leaves[k]: t[k] for k in varying}, lambda t=t: fresh(model, n, t)) for t in ticks]
    text = f"{n} unknowns, {' + '.join(terms)} under {', '.join(rules)}, {len(ticks)} ticks"
    problem = nr.Problem(nr.Minimize(objective), stated(constraints))
    return Loop(text, problem, measure, *reference(model, n, ticks[-1]), ticks=tuple(steps))
