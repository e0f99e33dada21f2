"""Regression on shifted and rescaled axes, against the same fit in an orthonormal basis."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import nearpoint as nr
from hunt.judge import LONG, ROUNDING, TOL, Case, Hand, Rule, Untrusted, clarabel, pick, stated, worst

AXES = {  # the start, and the usual spans
    "unit axis": (0, [1]),
    "days": (0, [365, 10_000]),
    "years": (1990, [10, 35]),
    "seconds": (1.7e9, [120, 3600, 86_400, 3e7]),
    "milliseconds": (1.7e12, [6e4, 3.6e6, 8.64e7, 3e10]),
    "metres of wavelength": (5e-7, [2e-9, 3e-7]),
    "nanometres": (1550, [2, 100]),
    "northings": (5.4e6, [50, 2e4]),
    "longitudes": (-122.4, [0.01, 1]),
}
LOSSES = {  # of the residual r, whose natural size is s; then the power of s that the loss has
    "squares": (lambda L, r, s: L.sum_squares(r), 2),
    "mean square": (lambda L, r, s: L.sum(L.square(r)) / r.size, 2),
    "2-norm": (lambda L, r, s: L.norm(r, 2), 1),
    "1-norm": (lambda L, r, s: L.norm(r, 1), 1),
    "inf-norm": (lambda L, r, s: L.norm(r, "inf"), 1),
    "1.5-norm": (lambda L, r, s: L.norm(r, 1.5), 1),
    "huber": (lambda L, r, s: L.sum(L.huber(r, 0.1 * s)), 2),
    "quantile": (lambda L, r, s: L.sum(0.2 * L.pos(r) + 0.8 * L.pos(-r)), 1),
}
LIFTED = {"1-norm as LP": "1-norm", "inf-norm as LP": "inf-norm", "2-norm epigraph": "2-norm"}
PENALTIES = {"ridge": lambda L, u: L.sum_squares(u), "lasso": lambda L, u: L.norm(u, 1)}
LIMITS = ("signs", "slope bound", "idle box", "monotone", "equation", "envelope", "misfit bound")


def design(rng):
    """A description, the matrix, and how many times its columns' offsets exceed their variation."""
    m = int(rng.integers(100, 400) if rng.random() < 0.04 else pick(rng, 3, 6, 12, 20, 30, 50))

    def axis():
        name = pick(rng, *AXES)
        start, span = AXES[name][0], pick(rng, *AXES[name][1])
        steps = np.linspace(0, 1, m) if rng.random() < 0.5 else np.sort(rng.random(m))
        return f"{name} over {span:g}", start + span * steps, 1 + 4 * abs(start) / span

    kind = pick(rng, *["polynomial"] * 6, "plane", "plane", "dummy trap", "repeated column", "wide")
    name, t, ratio = axis()
    if kind == "polynomial":
        degree, most = min(pick(rng, 1, 1, 2, 2, 3, 4), m - 1), 1e11 if rng.random() < 0.95 else 1e16
        while degree > 1 and ratio**degree > most:
            degree -= 1
        return f"degree {degree} in {name}", np.vander(t, degree + 1, increasing=True), ratio**degree
    if kind == "plane":
        other, u, second = axis()
        name, ratio, columns = f"{name} and {other}", max(ratio, second), [rng.permutation(u)]
    elif kind == "dummy trap":
        columns = [np.arange(m) % 3 == k for k in range(3)]
    elif kind == "repeated column":
        columns = [t * pick(rng, 1, 2)]
    else:
        columns = [10 ** rng.uniform(-3, 3) * (rng.normal(size=m) + pick(rng, 0, 5)) for _ in range(m + 3)]
    return f"{kind} in {name}", np.column_stack([np.ones(m), t, *columns]), ratio


def whiten(matrix):
    """Q with orthonormal columns, and T with Q = matrix @ T, by Gram–Schmidt in extended precision."""
    m, n = matrix.shape
    q, t = np.zeros((m, 0), LONG), np.zeros((n, 0), LONG)
    for column, own in zip(matrix.T.astype(LONG), np.eye(n, dtype=LONG)):
        before = Hand.norm(column)
        for _ in range(3):
            shares = column @ q
            column, own = column - q @ shares, own - t @ shares
        if (length := Hand.norm(column)) > 1e-16 * before:
            q, t = np.column_stack([q, column / length]), np.column_stack([t, own / length])
    return q, t


def case(seed):
    rng = np.random.default_rng([1, seed])
    text, a, ratio = design(rng)
    m, n = a.shape
    name = pick(rng, "squares", "squares", "poisson", *LOSSES, *LIFTED)
    poisson = name == "poisson"
    limit = pick(rng, *(LIMITS[:4] if poisson else LIMITS)) if rng.random() < 0.55 else None
    penalty = pick(rng, *PENALTIES) if rng.random() < 0.2 else None
    noise, spread = pick(rng, 0, 1e-3, 0.05, 0.3, 0.3), pick(rng, 1, 1, 1, 1e-6, 1e-3, 1e3, 1e6)
    offset = pick(rng, 0, 0, 3, 100, 1e4, 1e6) if limit != "signs" else pick(rng, 0, 3)

    q, t = whiten(a)
    curve = (q @ rng.normal(size=q.shape[1])).astype(float)
    curve = (curve - curve.mean()) / curve.std()
    if poisson:
        noise, spread, offset = 1, 1, pick(rng, 2, 4, 7)
        counts = 1.0 + rng.poisson(np.exp(offset + 0.5 * curve))
        y = np.log(counts)
    else:
        y = spread * (offset + curve + noise * rng.normal(size=m))
    plain = t @ (y @ q)  # the least-squares coefficients
    natural = spread * np.abs(t).max(axis=1).astype(float) * m**0.5  # how far each moves with the data
    natural = np.where(natural > 0, natural, spread / np.abs(a).max(axis=0))
    cap = float(plain[1] - 0.3 * natural[1])
    radius = 1.05 * float(Hand.norm(a @ plain - y)) / spread + 0.01 * (limit == "misfit bound")
    loss, power = LOSSES.get(LIFTED.get(name, name), (None, 0))
    reach = float(Hand.norm(natural[1:]))
    strength = pick(rng, 0.01, 1)

    def model(L, fit, r, x, s, fuzz=0.0):
        """The objective and constraints, from the fit, its residual r of natural size s, and x."""
        objective = L.sum(L.exp(fit)) - counts @ fit if poisson else loss(L, r, s)
        extra = strength * s**power * PENALTIES[penalty](L, x[1:] / reach) if penalty else 0
        size = s + np.max(fuzz) / TOL
        rules = {
            "monotone": lambda: [Rule(L.diff(fit), ">=", 0, 2 * size)],
            "equation": lambda: [Rule(r[0], "==", 0, size)],
            "envelope": lambda: [Rule(r, ">=", 0, size)],
            "misfit bound": lambda: [Rule(L.norm(r, 2), "<=", radius * s, size * m**0.5)],
        }.get(limit, list)()
        return objective, extra, rules

    # The reference's coordinates w, with x = origin + basis @ w, make all that the model uses well scaled.
    origin = plain
    if limit == "signs":
        origin, basis = np.zeros(n, LONG), np.diag(spread / np.abs(a).max(axis=0)).astype(LONG)
    else:
        rows = [a / (spread * m**0.5), np.eye(n)[1:] / reach * bool(penalty)]
        basis = whiten(np.vstack([*rows, np.eye(n)[1] / natural[1] * (limit == "slope bound")]))[1]
    w = cp.Variable(basis.shape[1])

    def image(matrix, minus=0, over=1):
        return (matrix @ basis / over).astype(float) @ w + ((matrix @ origin - minus) / over).astype(float)

    fit = image(a, 0 if poisson else y.mean(), spread)
    objective, _, rules = model(cp, fit, image(a, y, spread), np.zeros(n) + 0 * w[0], 1)
    if penalty:
        objective += strength * PENALTIES[penalty](cp, image(np.eye(n)[1:], 0, reach))
    if limit == "signs":
        rules = [Rule(w, ">=", 0)]
    elif limit == "slope bound":
        rules = [Rule(image(np.eye(n)[1:2], cap, natural[1]), "<=", 0)]
    weight = counts.mean() if poisson else 1
    price = weight * clarabel(objective / weight, rules) * spread**power
    lower, upper = np.full(n, 0.0 if limit == "signs" else -np.inf), np.full(n, np.inf)
    upper[1] = cap if limit == "slope bound" else np.inf
    true = origin + basis @ (np.maximum(w.value, 0) if limit == "signs" else w.value)
    if limit == "idle box":
        upper = pick(rng, 2, 100) * (np.abs(true).astype(float) + natural)
        lower = -upper

    fuzz = (ROUNDING * (np.abs(a) @ np.abs(true) + np.abs(y))).astype(float)
    fit = a @ true
    objective, extra, rules = model(Hand, fit, fit - y, true, spread, fuzz)
    if (error := float(worst(rules))) > 1e-7:
        raise Untrusted(f"the reference is violated by {error:.1e}")
    moved = fit + np.where(fit >= y, 1, -1) * (fuzz + 1e-9 * spread)
    slack = model(Hand, moved, moved - y, true, spread)[0] - objective
    slack += price * (2 * error + fuzz.max() / spread * (limit != "signs"))
    slack += 1e-9 * counts.sum() if poisson else 0
    best = objective + extra

    def lifted(L, r, bound):
        size = spread + fuzz.max() / TOL
        if name == "2-norm epigraph":
            return bound, [Rule(L.norm(r, 2), "<=", bound, size * m**0.5)]
        return L.sum(bound), [Rule(r, "<=", bound, size), Rule(-bound, "<=", r, size)]

    def whole(L, fit, x, bound):
        objective, extra, rules = model(L, fit, fit - y, x, spread, fuzz)
        objective, more = lifted(L, fit - y, bound) if name in LIFTED else (objective, [])
        return objective + extra if penalty else objective, rules + more

    style = pick(rng, "dense", "dense", "sparse", "scalars" if n <= 6 else "dense")
    if style == "scalars":
        parts = [nr.Variable(name=f"x{j}") for j in range(n)]
        x, fit = nr.hstack(parts), sum((parts[j] * a[:, j] for j in range(1, n)), parts[0])
        sides = list(zip(parts, lower, upper))
    else:
        parts = [x := nr.Variable(n, name="x")]
        fit, sides = (sp.csr_array(a) if style == "sparse" else a) @ x, [(x, lower, upper)]
        sides = [(x[1], -np.inf, cap)] if limit == "slope bound" else sides
    bound = nr.Variable(m if name == "1-norm as LP" else (), name="bound")
    objective, rules = whole(nr, fit, x, bound)
    bounds = [v >= low for v, low, _ in sides if np.isfinite(low).any()]
    bounds += [v <= high for v, _, high in sides if np.isfinite(high).any()]
    problem = nr.Problem(nr.Minimize(objective), stated(rules) + bounds)

    def measure(result):
        x = np.hstack([result[part] for part in parts]).astype(LONG)
        value, rules = whole(Hand, a @ x, x, result[bound] if name in LIFTED else None)
        if limit == "signs" and (x >= 0).all():  # the one reference that cannot be well scaled
            loss, extra, _ = model(Hand, a @ x, a @ x - y, x, spread)
            if loss + extra < best - 1e-3 * abs(best) - slack:
                raise Untrusted("a point inside the bounds is better than the reference")
        return value, worst([*rules, Rule(x, ">=", lower, 0), Rule(x, "<=", upper, 0)])

    words = [name, penalty, limit, f"{m}x{n} {style}", text, f"y {spread:g}*({offset:g} + noise {noise:g})"]
    text = ", ".join(filter(None, words))
    return Case(text, problem, measure, float(best), float(slack), answerable=ratio <= 1e11, solution=true)
