"""One well-scaled model in z, stated in x = unit * (z + shift) with its rows and objective rescaled."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import nearpoint as nr
from hunt.judge import (
    LONG,
    ROUNDING,
    Case,
    Hand,
    Rule,
    Untrusted,
    clarabel,
    pick,
    some_method,
    wobble,
    worst,
)

OBJECTIVES = (
    "projection",
    "projection",
    "weighted",
    "distance",
    "least squares",
    "linear",
    "linear",
    "lasso",
)
OBJECTIVES += ("huber", "max", "zero loss", "covariance", "rounded covariance", "exp", "log", "power")
CONSTRAINTS = ("rows", "rows", "equations", "budget", "box", "ball", "cone", "ellipsoid", "sdp", "exp", "log")

NEED_BOUNDS = ("linear", "max", "covariance", "rounded covariance", "exp", "log")
NEED_BOUNDS += ("log_sum_exp", "logistic", "sum_largest", "inv_pos")


class Frame:
    """How a model reaches z. This one is z itself."""

    def __init__(self, z):
        self.z = z

    def map(self, a, b):
        return a @ self.z - b

    def entries(self, b):
        return self.z - b

    def rows(self, a, relation, b):
        return Rule(a @ self.z, relation, b, np.linalg.norm(a, axis=1))

    def bound(self, relation, b):
        return Rule(self.z, relation, b)

    def scaled(self, left, relation, right):
        return Rule(left, relation, right)


class Restated(Frame):
    """The same in the user's x. With `warm`, some offsets are parameters that first had far other values."""

    def __init__(self, L, rng, x, unit, shift, orders, warm):
        self.rng, self.x, self.unit, self.shift, self.orders, self.warm = rng, x, unit, shift, orders, warm
        self.L, self.earlier, self.bounds = L, {}, []

    def datum(self, value, size):
        if not self.warm or (self.earlier and self.rng.random() < 0.6):
            return value
        parameter = self.L.Parameter(np.shape(value), value=value)
        self.earlier[parameter] = value + self.warm * size * self.rng.normal(size=np.shape(value))
        return parameter

    def factor(self, shape=None):
        return 10 ** self.rng.uniform(-self.orders, self.orders, shape)

    def map(self, a, b):
        return (a / self.unit) @ self.x - self.datum(b + a @ self.shift, 1)

    def entries(self, b):
        centre = self.datum(self.unit * (b + self.shift), self.unit)
        return self.x - centre if np.all(self.unit == 1) else (self.x - centre) / self.unit

    def rows(self, a, relation, b):
        factor = self.factor(len(a))
        matrix = pick(self.rng, np.array, sp.csr_array)(factor[:, None] * a / self.unit)
        return Rule(matrix @ self.x, relation, self.datum(factor * (b + a @ self.shift), factor))

    def bound(self, relation, b):
        self.bounds.append((relation, self.unit * (b + self.shift)))
        return Rule(self.x, *self.bounds[-1])

    def scaled(self, left, relation, right):
        factor = self.factor()
        return Rule(factor * left, relation, factor * right)


def interior(rng, n):
    return rng.uniform(-0.5, 0.5, n)


def model(L, frame, seed, n, goal, kinds, fate):
    """The objective and the constraints, which hold at `inside` unless the fate is to be infeasible."""
    rng = np.random.default_rng([3, seed])
    inside, target = interior(rng, n), 2 * rng.normal(size=n)
    ray = rng.normal(size=n)
    ray /= np.linalg.norm(ray)

    def matrix(rows):
        a = rng.normal(size=(rows, n)) / n**0.5
        return a - np.outer(a @ ray, ray) if fate == "unbounded" else a

    def around(a):
        return frame.map(a, a @ inside)

    def objective():
        tall, c, p = matrix(2 * n), matrix(1), pick(rng, 1, 2, "inf", 1.5, "squares", "pos")
        data = tall @ target + 0.3 * rng.normal(size=2 * n)
        if fate == "unbounded":
            fall = frame.map(c - ray, np.zeros(1))[0]
            return fall if goal == "linear" else fall + L.sum_squares(frame.map(tall, data))
        if goal == "zero loss":
            r = around(tall[: pick(rng, 2, 2 * n)])
            return L.sum_squares(r) if p == "squares" else L.sum(L.pos(r)) if p == "pos" else L.norm(r, p)
        if "covariance" in goal:
            days = rng.normal(size=(pick(rng, max(n // 2, 2), 3 * n), n))
            days = (days - days.mean(axis=0)) / len(days) ** 0.5
            cov = np.round(days.T @ days, 12) if goal == "rounded covariance" else days.T @ days
            z = frame.entries(inside - 1)
            risk = L.sum_squares(days @ z) if L is cp else L.quad_form(z, cov)
            return risk + frame.map(c, np.full(1, -3.0))[0]
        weights = 10 ** rng.uniform(-1.5, 1.5, n)
        return {
            "projection": lambda: L.sum_squares(frame.entries(target)),
            "weighted": lambda: L.sum_squares(L.multiply(weights, frame.entries(target))),
            "distance": lambda: L.norm(frame.entries(target), p if p in (1, "inf") else 2),
            "least squares": lambda: L.sum_squares(frame.map(tall, data)),
            "linear": lambda: frame.map(c, np.ones(1))[0],
            "lasso": lambda: L.sum_squares(frame.map(tall, data)) + 0.5 * L.norm(frame.entries(0), 1),
            "huber": lambda: L.sum(L.huber(frame.map(tall, data), 0.5)),
            "max": lambda: L.max(frame.map(tall, data)),
            "exp": lambda: L.sum(L.exp(frame.map(tall, data / 2))),
            "log": lambda: frame.map(c, np.ones(1))[0] - L.sum(L.log(frame.entries(inside - 1.5))),
            "power": lambda: L.sum(L.power(L.abs(frame.map(tall, data)), 1.5 if p == 1.5 else 3)),
            "log_sum_exp": lambda: L.log_sum_exp(frame.map(tall, data)),  # these four are CVXPY's alone
            "logistic": lambda: L.sum(L.logistic(frame.map(tall, data))),
            "sum_largest": lambda: L.sum_largest(frame.map(tall, data), 3),
            "inv_pos": lambda: L.sum(L.inv_pos(frame.entries(inside - 1.5))),
        }[goal]()

    def constraint(kind):
        if kind == "rows":
            a = matrix(rng.integers(1, n + 3))
            return [frame.rows(a, "<=", a @ inside + rng.uniform(0, 0.5, len(a)))]
        if kind == "equations":
            a = matrix(rng.integers(1, n // 3 + 1))
            return [frame.rows(a, "==", a @ inside)]
        if kind == "budget":
            total = frame.rows(np.ones((1, n)), "==", inside.sum(keepdims=True))
            return [frame.bound(">=", inside - 0.3), total]
        if kind == "box":
            return [frame.bound(">=", inside - rng.uniform(0.1, 1, n)), frame.bound("<=", inside + 1)]
        if kind == "ball":
            p, a = pick(rng, 1, 2, 2, 3, "inf"), matrix(rng.integers(2, n + 1))
            centre = rng.normal(size=len(a))
            radius = 1.2 * Hand.norm(a @ inside - centre, p)
            return [frame.scaled(L.norm(frame.map(a, centre), p), "<=", radius)]
        if kind == "cone":
            return [frame.scaled(L.norm(around(matrix(3)), 2), "<=", around(matrix(1))[0] + 0.3)]
        if kind == "ellipsoid":
            return [frame.scaled(L.sum_squares(around(matrix(n + 2))), "<=", 1.0)]
        if kind == "sdp":
            a = matrix(9).reshape(3, 3, n)
            a = (a + a.transpose(1, 0, 2)).reshape(9, n)
            return [frame.scaled(L.reshape(around(a), (3, 3), order="C"), ">>", -0.5 * np.eye(3))]
        if kind == "exp":
            return [frame.scaled(L.sum(L.exp(around(matrix(4)))), "<=", 4.5)]
        return [frame.scaled(L.sum(L.log(around(matrix(4)) + 1)), ">=", -0.3)]

    value, rules = objective(), [rule for kind in kinds for rule in constraint(kind)]
    if fate == "infeasible":
        a, margin = matrix(3), pick(rng, 0.01, 0.5)
        if rng.random() < 0.5:
            # The two rows' sum is asked to exceed what they allow, inside a box.
            a[2] = -a[0] - a[1]
            rules += [frame.rows(a, "<=", a @ inside - margin), *constraint("box")]
        else:
            rules.append(frame.scaled(L.norm(frame.entries(inside), 2), "<=", 1.0))
            rules.append(frame.rows(ray[None], ">=", ray[None] @ inside + 1 + margin))
    return value, rules


def draw(rng, goals=OBJECTIVES):
    """The size, the objective, the kinds of constraint, and whether the model has a solution."""
    n = int(rng.integers(60, 200) if rng.random() < 0.02 else rng.integers(3, 13))
    goal, fate = pick(rng, *goals), pick(rng, *["solvable"] * 10, "infeasible", "unbounded")
    kinds = [pick(rng, *CONSTRAINTS[: pick(rng, 5, None)]) for _ in range(rng.integers(1, 4))]
    kinds = list(dict.fromkeys(kinds))
    if fate == "unbounded":
        goal = pick(rng, "linear", "least squares")
        kinds = [kind for kind in kinds if kind not in ("box", "budget")]
    elif goal in NEED_BOUNDS:
        kinds += [] if {"box", "budget"} & set(kinds) else [pick(rng, "box", "budget")]
    return n, goal, kinds, fate


def reference(seed, shape, steps):
    """The optimal value, its uncertainty when each entry of z is uncertain by its step, and the solution."""
    n, goal, _, fate = shape
    if fate != "solvable":
        return np.inf if fate == "infeasible" else -np.inf, 0.0, None
    z = cp.Variable(n)
    price = clarabel(*model(cp, Frame(z), seed, *shape))
    best, rules = model(Hand, Frame(z.value), seed, *shape)
    if not (error := worst(rules)) <= 1e-7:
        raise Untrusted(f"the reference is violated by {error:.1e}")
    # A loss that reaches 0 may be flat at Clarabel's solution, but not at the one that was planted.
    point = interior(np.random.default_rng([3, seed]), n) if goal == "zero loss" else z.value
    slack = wobble(lambda z: model(Hand, Frame(z), seed, n, goal, [], fate)[0], point, steps)
    return best, slack + price * (2 * error + steps.max()), z.value


def restate(L, rng, seed, shape, parameters=True, start=False, floor=1e-9, kind=Restated):
    """The model of that seed and shape, in the language L, under a random change of units and origin."""
    n, goal, kinds, fate = shape
    unit, units = np.ones(n), pick(rng, "same", "one entry", "all alike", "mixed 1e3", "mixed 1e6")
    if units == "one entry":
        unit[rng.integers(n)] = pick(rng, 1e-6, 1e-3, 1e3, 1e6)
    elif units == "all alike":
        unit *= pick(rng, 1e-6, 1e-3, 1e3, 1e6)
    elif units != "same":
        unit = float(units.split()[1]) ** rng.uniform(-1, 1, n)
    far, orders = pick(rng, 0, 0, 0, 1e2, 1e4, 1e6), pick(rng, 0, 0, 3, 6)
    if fate == "unbounded":
        far = min(far, 1e2)
    shift = far * rng.uniform(0.5, 1, n) * (rng.random(n) < pick(rng, 0.3, 1))
    weight, warm = pick(rng, 1, 1, 1, 1e-6, 1e-3, 1e3, 1e6), pick(rng, 0, 0, 0, 0, 3, 1e3, 1e6)
    sign, warm = pick(rng, 1, 1, 1, -1), warm * parameters
    best, slack, z = reference(seed, shape, floor + ROUNDING * shift)

    x = L.Variable(n, name="x")
    if start:
        x.value = unit * (interior(np.random.default_rng([3, seed]), n) + 0.05 * rng.normal(size=n) + shift)
    frame = kind(L, rng, x, unit, shift, orders, warm)
    objective, rules = model(L, frame, seed, *shape)
    objective = L.Minimize(weight * objective) if sign > 0 else L.Maximize(-weight * objective)
    problem = L.Problem(objective, [rules[k].stated() for k in rng.permutation(len(rules))])

    def measure(result):
        value, rules = model(Hand, Frame(result[x].astype(LONG) / unit - shift), seed, *shape)
        return weight * value, worst(rules + [Rule(result[x], *bound, 0) for bound in frame.bounds])

    text = f"{fate} {goal} on {'+'.join(kinds)}, n {n}, units {units}, shift {far:g}, rows 1e±{orders}"
    text += f", weight {sign * weight:g}" + f", warm {warm:g}" * bool(warm)
    solution = None if z is None else unit * (z + shift)
    rest = {"sign": sign, "earlier": frame.earlier, "solution": solution}
    return Case(text, problem, measure, weight * best, weight * slack, **rest)


def case(seed):
    rng = np.random.default_rng([2, seed])
    made = restate(nr, rng, seed, draw(rng))
    made.method = some_method(rng, made.problem, 0.3)
    return made
