"""Models with the structures that the special methods look for, written once for nearpoint and CVXPY alike.

Each takes the language and a generator, and gives an objective and constraints.
"""

import functools

import numpy as np
import scipy.sparse as sp


def _symmetric(rng, n):
    half = rng.standard_normal((n, n))
    return (half + half.T) / 2


def _regression(rng, m, n, used=5):
    a = rng.standard_normal((m, n))
    return a, a[:, :used] @ rng.standard_normal(used) + 0.3 * rng.standard_normal(m)


def lasso(lang, rng):
    (a, b), x = _regression(rng, 60, 300), lang.Variable(300)
    return lang.sum_squares(a @ x - b) + 8 * lang.norm(x, 1), []


def group_lasso(lang, rng):
    (a, b), x = _regression(rng, 80, 400, 8), lang.Variable((100, 4))
    return lang.sum_squares(a @ lang.reshape(x, (400,), order="C") - b) + 30 * lang.sum(
        lang.norm(x, 2, axis=1)
    ), []


def nonnegative_fit(lang, rng):
    (a, b), x = _regression(rng, 300, 150, 100), lang.Variable(150)
    return lang.sum_squares(a @ x - b), [x >= 0]


def hull(lang, rng):
    w = lang.Variable(600)
    return lang.sum_squares(rng.standard_normal((30, 600)) @ w - rng.standard_normal(30)), [
        w >= 0,
        lang.sum(w) == 1,
    ]


def least_norm_within_noise(lang, rng):
    (a, b), x = _regression(rng, 60, 300), lang.Variable(300)
    return lang.norm(x, 1), [lang.norm(a @ x - b) <= 2]


def turnover(lang, rng):
    n, w = 400, lang.Variable(400)
    loadings, held, index = rng.standard_normal((8, n)), rng.dirichlet(np.ones(n)), rng.dirichlet(np.ones(n))
    risk = lang.quad_form(loadings @ (w - index), np.eye(8) + 0.5) + lang.sum_squares(5 * (w - index))
    return 100 * risk, [lang.sum(w) == 1, w >= 0, w <= 4 / n, lang.norm(w - held, 1) <= 0.4]


def weighted_correlation(lang, rng):
    x, weights = lang.Variable((25, 25), symmetric=True), 10 ** (0.7 * _symmetric(rng, 25))
    return lang.sum_squares(lang.multiply(weights, x - _symmetric(rng, 25))), [lang.diag(x) == 1, x >> 0]


def completion(lang, rng):
    x, seen = lang.Variable((14, 12)), 1.0 * (rng.random((14, 12)) < 0.5)
    truth = rng.standard_normal((14, 2)) @ rng.standard_normal((2, 12))
    return lang.sum_squares(lang.multiply(seen, x - truth)), [lang.norm(x, "nuc") <= 10]


def quantile_regression(lang, rng, rows=1500, columns=20):
    (a, b), x = _regression(rng, rows, columns), lang.Variable(columns)
    return lang.sum(0.8 * lang.pos(b - a @ x) + 0.2 * lang.pos(a @ x - b)), [lang.sum(x) == 1]


def wide_quantile_regression(lang, rng):
    return quantile_regression(lang, rng, 3000, 40)


def scenario_risk(lang, rng):
    returns, w, level = 0.01 * rng.standard_t(4, (1200, 25)), lang.Variable(25), lang.Variable()
    return level + lang.sum(lang.pos(-returns @ w - level)) / 60, [w >= 0, lang.sum(w) == 1]


def robust_curve(lang, rng):
    x, heights = lang.Variable(200), np.sqrt(np.arange(200.0)) + rng.standard_t(2, 200)
    return rng.uniform(0.5, 2, 200) @ lang.huber(x - heights, 0.7), [lang.diff(x, 2) <= 0]


def point_sources(lang, rng):
    line = sp.diags_array([0.2, 0.6, 1, 0.6, 0.2], offsets=range(-2, 3), shape=(40, 40))
    blur, x = sp.csr_array(sp.kron(line, line)), lang.Variable(1600)
    photo = blur @ (rng.exponential(50, 1600) * (rng.random(1600) < 0.03)) + 0.2 * rng.standard_normal(1600)
    return lang.sum_squares(blur @ x - photo) + lang.sum(x), [x >= 0]


def many_rows(lang, rng):
    a, x = rng.standard_normal((4000, 25)), lang.Variable(25)
    return lang.sum_squares(x - 5 * rng.standard_normal(25)), [a @ x <= 1 + rng.random(4000)]


def minimax_fit(lang, rng):
    t, x = np.linspace(-1, 1, 3000), lang.Variable(10)
    return lang.norm(np.vander(t, 10) @ x - np.abs(t - rng.uniform(-0.5, 0.5)), "inf"), []


def enclosing_ball(lang, rng):
    points, centre, radius = rng.standard_normal((2500, 3)), lang.Variable((1, 3)), lang.Variable()
    return radius, [lang.norm(points - np.ones((2500, 1)) @ centre, 2, axis=1) <= radius]


def unmixing(lang, rng, bands=12, kinds=4, pixels=60):
    spectra, x = rng.random((bands, kinds)), lang.Variable((kinds, pixels))
    return lang.sum_squares(spectra @ x - rng.random((bands, pixels))), [x >= 0, lang.sum(x, axis=0) == 1]


def unmixing_an_image(lang, rng):
    return unmixing(lang, rng, 50, 8, 1000)


def many_robust_fits(lang, rng):
    a, x = rng.standard_normal((9, 3)), lang.Variable((3, 40))
    return lang.sum(lang.abs(a @ x - rng.standard_normal((9, 40)))), [x >= -0.3]


def steps(lang, rng):
    x, signal = lang.Variable(500), np.repeat(rng.standard_normal(10), 50) + 0.3 * rng.standard_normal(500)
    return lang.sum_squares(lang.multiply(rng.uniform(0.5, 2, 500), x - signal)) + 3 * lang.norm(
        lang.diff(x), 1
    ), []


def blocky_image(lang, rng):
    x = lang.Variable((20, 24))
    edges = sum(lang.sum(lang.abs(lang.diff(x, axis=axis))) for axis in (0, 1))
    return lang.sum_squares(x - rng.standard_normal((20, 24))) + 0.5 * edges, []


def storage(lang, rng):
    flow = lang.Variable(400)
    level = 1 + lang.cumsum(flow)
    return lang.sum_squares(flow - rng.standard_normal(400)), [level >= 0, level <= 2, lang.abs(flow) <= 0.8]


def braking(lang, rng):
    push = lang.Variable((150, 2))
    place = lang.cumsum(lang.cumsum(push, axis=0), axis=0)
    wish = np.cumsum(rng.standard_normal((150, 2)), axis=0)
    return lang.sum_squares(place - wish), [lang.norm(push, 2, axis=1) <= 0.1]


def blurred_twice(lang, rng):
    a, b = (sp.random_array((300, 300), density=0.02, rng=rng) + sp.eye_array(300) for _ in range(2))
    x = lang.Variable(300)
    return lang.sum_squares(x - rng.standard_normal(300)), [a @ (b @ x) <= 0.5]


def lyapunov(lang, rng):
    """The states' units span three orders of magnitude."""
    units, a = 10 ** rng.uniform(-1.5, 1.5, 8), rng.standard_normal((8, 8))
    a = units[:, None] * (a - (np.linalg.eigvals(a).real.max() + 0.2) * np.eye(8)) / units
    p = lang.Variable((8, 8), symmetric=True)
    return lang.sum_squares(p - np.eye(8)), [p >> 0.01 * np.eye(8), a.T @ p + p @ a << -np.eye(8)]


def state_feedback(lang, rng):
    """A Q + Q Aᵀ is symmetric only up to rounding."""
    units = 10 ** rng.uniform(-1, 1, 6)
    a, b = units[:, None] * rng.standard_normal((6, 6)) / units, units[:, None] * rng.standard_normal((6, 3))
    q, y = lang.Variable((6, 6), symmetric=True), lang.Variable((3, 6))
    rules = [q >> np.eye(6), a @ q + q @ a.T + b @ y + y.T @ b.T + 0.1 * q << 0]
    return lang.sum_squares(q) + lang.sum_squares(y), rules


def stated(model, lang, seed=0):
    objective, constraints = model(lang, np.random.default_rng(seed))
    return lang.Problem(lang.Minimize(objective), constraints)


@functools.cache
def reference(model, seed=0):
    import cvxpy

    return stated(model, cvxpy, seed).solve("CLARABEL")
