"""Convex problems that look nonconvex, against their convex form; and a few that truly are nonconvex."""

import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.special
import sympy

import nearpoint as nr
from hunt import fits, restated
from hunt.judge import LONG, ROUNDING, Case, Hand, Rule, clarabel, pick, stated, worst

EITHER = ("stationary", "optimal")  # the compiler may see through a disguise
FLOOR = 1e-7  # a first-order promise pins the point to about `tol`, so an optimum of 0 is met less closely
SMOOTH = ("projection", "weighted", "least squares", "linear", "covariance", "exp", "log")


class Disguise:
    """nearpoint's language, with its smooth functions spelled in a way that hides their convexity."""

    def __init__(self, style):
        self.style = style

    def __getattr__(self, name):
        return getattr(nr, name)

    def sum_squares(self, u):
        if self.style == "functions":
            return nr.function(lambda v: v @ v, lambda v: 2 * v, u)
        return nr.sum(u * (1.0 * u)) if self.style == "products" else (0.5 * u) @ (2 * u)

    def quad_form(self, u, matrix):
        return nr.sum(u * (matrix @ u))

    def exp(self, u):
        if self.style == "functions":
            return nr.function(
                np.errstate(over="ignore")(lambda v: np.exp(v).sum()), np.errstate(over="ignore")(np.exp), u
            )
        return nr.exp(u / 2) * nr.exp(0.5 * u)

    def log(self, u):
        return -nr.log(1 / u)


def respelled(rng, seed):
    n, goal, kinds, _ = restated.draw(rng, SMOOTH)
    kinds = [kind for kind in kinds if kind in ("rows", "equations", "budget", "box", "ellipsoid", "exp")]
    kinds += ["box"] * (goal in restated.NEED_BOUNDS and not {"box", "budget"} & set(kinds))
    kinds += ["ellipsoid"] * (goal == "linear" and "ellipsoid" not in kinds)
    style, shape = pick(rng, "products", "inner products", "functions"), (min(n, 40), goal, kinds, "solvable")
    made = restated.restate(
        Disguise(style), rng, 10**9 + seed, shape, parameters=False, start=True, floor=FLOOR
    )
    made.text, made.promises = f"by {style}: {made.text}", EITHER
    return made


def simple(text, model, start, best, slack=0.0, **rest):
    """A case from a model of one variable, written once for nearpoint and NumPy."""
    x = nr.Variable(np.shape(start), name="x", value=start)
    objective, rules = model(nr, x)

    def measure(result):
        value, rules = model(Hand, result[x].astype(LONG))
        return value, worst(rules)

    problem = nr.Problem(nr.Minimize(objective), stated(rules))
    return Case(text, problem, measure, best, slack, **{"promises": EITHER, **rest})


def units(rng, n):
    orders = pick(rng, 0, 2, 4, 6)
    return f"units 1e±{orders}", 10 ** rng.uniform(-orders, orders, n)


def x_log_x(L, x, prior):
    return x * nr.log(x / prior) if L is nr else x * np.log(np.where(x == 0, 1, x / prior))


def raking(rng, seed):
    shape, unit, skew = rng.integers(2, 6, 2), pick(rng, 1, 100, 1e6, 1e-3), pick(rng, 0.3, 1, 2)
    prior = unit * rng.lognormal(0, skew, shape)
    other = prior * rng.lognormal(0, skew, shape)
    rows, columns = other.sum(axis=1), other.sum(axis=0)

    def model(L, w):
        margins = [Rule(L.sum(w, axis=1), "==", rows, rows), Rule(L.sum(w, axis=0), "==", columns, columns)]
        return L.sum(x_log_x(L, w, prior) - w + prior), [Rule(w, ">=", 0, 0), *margins]

    table = prior.copy()
    for _ in range(5000):  # iterative proportional fitting
        table *= (rows / table.sum(axis=1))[:, None]
        table *= columns / table.sum(axis=0)
        if np.allclose(table.sum(axis=1), rows, rtol=1e-13, atol=0):
            break
    text = f"raking {shape}, unit {unit:g}, skew {skew}"
    return simple(text, model, prior, model(Hand, table)[0], 1e-9 * rows.sum(), solution=table)


def softmax(rng, seed):
    n, sharp, total = rng.integers(2, 12), pick(rng, 1, 3, 6), pick(rng, 1, 1, 1e4, 1e-3)
    cost = sharp * rng.normal(size=n)

    def model(L, x):
        return L.sum(x_log_x(L, x, total)) + cost @ x, [
            Rule(x, ">=", 0, 0),
            Rule(L.sum(x), "==", total, total),
        ]

    best, point = -total * scipy.special.logsumexp(-cost), total * scipy.special.softmax(-cost)
    text = f"entropy of {n}, total {total:g}, least share {point.min() / total:.0e}"
    return simple(text, model, np.full(n, total / n), best, 1e-8 * sharp * total, solution=point)


def lot_sizes(rng, seed):
    text, unit = units(rng, n := rng.integers(1, 8))
    order, hold = rng.lognormal(0, 1, n) * unit, rng.lognormal(0, 1, n) / unit
    floor = unit * pick(rng, 1e-6, 1e-2, 1)
    point = np.maximum(np.sqrt(order / hold), floor)

    def model(L, x):
        return L.sum(order / x) + hold @ x, [Rule(x, ">=", floor, 0)]

    start = unit * pick(rng, 1, 2, 30)
    return simple(f"lot sizes of {n}, {text}", model, start, model(Hand, point)[0], solution=point)


def utility(rng, seed):
    (text, unit), share = units(rng, 2), pick(rng, 0.5, 0.3, 0.02)
    prices = rng.lognormal(0, 1, 2) / unit

    def model(L, x):
        mean = L.sqrt(x[0] * x[1]) if share == 0.5 else x[0] ** share * x[1] ** (1 - share)
        return -mean, [Rule(x, ">=", 0, 0), Rule(prices @ x, "<=", 1)]

    point, start = np.array([share, 1 - share]) / prices, rng.uniform(0.1, 0.5, 2) / prices
    return simple(f"Cobb–Douglas {share}, {text}", model, start, model(Hand, point)[0], solution=point)


def depot(rng, seed):
    (east, north), span = pick(rng, (0, 0), (4.5e5, 5.4e6), (-122.4, 37.8)), pick(rng, 0.1, 1, 1000)
    sites = [east, north] + span * rng.normal(size=(rng.integers(3, 9), 2))
    centre, height = sites.mean(axis=0), 0.1 * span

    def model(L, x):
        return L.sum(L.sqrt((x[0] - sites[:, 0]) ** 2 + (x[1] - sites[:, 1]) ** 2 + height**2)), []

    z = cp.Variable(2)
    clarabel(sum(cp.norm(cp.hstack([z - site, 0.1])) for site in (sites - centre) / span), [])
    point, text = centre + span * z.value.astype(LONG), f"depot near ({east:g}, {north:g}), span {span:g}"
    slack = ROUNDING * np.abs(sites).sum()
    return simple(text, model, sites[0], float(model(Hand, point)[0]), slack, solution=point)


def regression(rng, seed):
    text, a, ratio = fits.design(rng)
    while a.shape[1] > 6:
        text, a, ratio = fits.design(rng)
    q, t = fits.whiten(a)
    y = (q @ rng.normal(size=q.shape[1])).astype(float) + 0.05 * rng.normal(size=len(a))
    point = t @ (y @ q)
    misfit, fuzz = np.abs(a @ point - y), 1e-9 + ROUNDING * (np.abs(a) @ np.abs(point))

    def model(L, x):
        return L.sum((a @ x - y) * (a @ x - y)), []

    best, slack = float(misfit @ misfit), float(fuzz @ (2 * misfit + fuzz)) + len(a) * FLOOR**2
    rest = {"answerable": ratio <= 1e11, "solution": point}
    return simple(f"squares as a product, {text}", model, np.zeros(a.shape[1]), best, slack, **rest)


def formula(rng, seed):
    (text, unit), shift, level = units(rng, 2), pick(rng, 0, 0, 2000, 1e6), rng.uniform(0.1, 2)
    a, b = sympy.symbols("a b")

    def model(L, x):
        u, v = x[0] / unit[0] - shift, x[1] / unit[1]
        if L is nr:
            return nr.formula(sympy.exp(a) - level * a + sympy.cosh(b - a), {a: u, b: v}, convex=False), []
        return np.exp(u) - level * u + np.cosh(v - u), []

    best, start = level - level * np.log(level) + 1, unit * (rng.normal(size=2) + np.array([shift, 0]))
    return simple(f"formula, {text}, shift {shift:g}", model, start, best, 1e-8)


def locally(text, model, start, natural):
    """A nonconvex case. SciPy looks for a lower point close by, moving each entry in its natural unit."""

    def least(point, radius):
        def at(z):
            return model(Hand, point + natural * z)

        def gaps(z):
            return np.hstack([(r.left - r.right) / r.size for r in at(z)[1] if r.relation == "=="] or [[]])

        zero = np.zeros(len(point))
        floor = max([r.right for r in at(zero)[1] if r.relation == ">="], default=-np.inf)
        box = scipy.optimize.Bounds(np.maximum(-radius, (floor - point) / natural), radius)
        equations = [{"type": "eq", "fun": gaps}] * bool(len(gaps(zero)))
        z = scipy.optimize.minimize(
            lambda z: at(z)[0], zero, method="SLSQP", bounds=box, constraints=equations, tol=1e-13
        ).x
        return at(z)[0] if np.abs(gaps(z)).max(initial=0) <= 1e-10 else np.inf

    def lower(result):
        point = result["x"]
        value = model(Hand, point)[0]
        with np.errstate(all="ignore"):
            near, far = (max(value - least(point, radius), 0) for radius in (1e-3, 1e-2))
        return value - far if near >= 0.05 * far else value  # at a saddle the fall is of second order

    return simple(text, model, start, None, 1e-7, promises=("stationary",), lower=lower)


def balances(rng, seed):
    k, flow, grade = rng.integers(2, 5), pick(rng, 1, 1000, 1e6), pick(rng, 1, 1e-2, 1e-6)
    flows, grades = flow * rng.lognormal(0, 1, k), grade * rng.lognormal(0, 1.5, k)
    true = np.hstack([flows.sum(), flows, flows @ grades / flows.sum(), grades])
    seen = true * (1 + 0.04 * rng.normal(size=len(true)))

    def model(L, x):
        f, g = x[: k + 1], x[k + 1 :]
        mass = Rule(f[0], "==", L.sum(f[1:]), true[0])
        metal = Rule(f[0] * g[0], "==", L.sum(f[1:] * g[1:]), flows @ grades)
        return L.sum_squares((x - seen) / (0.04 * seen)), [mass, metal]

    return locally(f"balances of {k} streams, flows {flow:g}, grades {grade:g}", model, seen, 0.04 * seen)


def target_variance(rng, seed):
    n, budget, daily = rng.integers(3, 21), pick(rng, 1, 1, 1e6), pick(rng, 0.2, 0.01)
    loadings = rng.normal(size=(n, 2))
    cov = daily**2 * (loadings @ loadings.T / 4 + np.diag(rng.uniform(0.3, 1, n)))
    returns, even = daily * rng.uniform(0.1, 0.6, n), np.full(n, budget / n)
    best = np.argmax(returns)
    variance = 0.7 * even @ cov @ even + 0.3 * budget**2 * cov[best, best]

    def model(L, w):
        rules = [Rule(w, ">=", 0, 0), Rule(L.sum(w), "==", budget, budget)]
        return -(returns @ w) / (daily * budget), [
            *rules,
            Rule(L.quad_form(w, cov), "==", variance, variance),
        ]

    return locally(f"target variance of {n}, budget {budget:g}, volatility {daily}", model, even, budget)


def decay(rng, seed):
    span, height = pick(rng, 1e-9, 1, 3600, 3e7), pick(rng, 1e-6, 1, 1e6)
    t, natural = np.linspace(0, span, 20), np.array([height, 1 / span, height])
    y = height * (np.exp(-rng.uniform(1, 5) * t / span) + 0.3 + 0.02 * rng.normal(size=20))

    def model(L, x):
        return L.sum_squares((x[0] * L.exp(-x[1] * t) + x[2] - y) / height), []

    return locally(
        f"decay over {span:g}, height {height:g}", model, natural * rng.uniform(0.5, 2, 3), natural
    )


def case(seed):
    rng = np.random.default_rng([5, seed])
    convex = [*[respelled] * 5, raking, raking, softmax, lot_sizes, utility, depot, regression, formula]
    return pick(rng, *convex, balances, balances, target_variance, decay)(rng, seed)
