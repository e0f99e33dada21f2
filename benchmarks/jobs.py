"""Everyday jobs, in the notation that nearpoint and CVXPY share.

A job makes its data from a generator, at a `scale` times its usual size. It gives a function that takes the
language, and states an objective and constraints.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay

Model = Callable[[Any], tuple[Any, list[Any]]]
Rng = np.random.Generator


def index_tracking(rng: Rng, scale: float) -> Model:
    """Long-only weights that follow an index over three years of daily returns."""
    days, stocks = int(750 * scale), int(1500 * scale)
    returns = 0.01 * (rng.normal(size=(days, 5)) @ rng.normal(0.4, 0.4, (5, stocks)))
    returns += 0.015 * rng.normal(size=(days, stocks))
    index = 0.01 * rng.normal(size=days) * 0.3 + returns[:, :40].mean(axis=1)

    def model(lang: Any) -> tuple[Any, list[Any]]:
        w = lang.Variable(stocks)
        return lang.sum_squares(returns @ w - index), [w >= 0, w <= 30 / stocks, lang.sum(w) == 1]

    return model


def risk_model(rng: Rng, scale: float) -> Model:
    """The covariance nearest to one from histories of unequal length, trusted by their overlap."""
    n = int(120 * scale)
    volatility, lengths = rng.lognormal(-1.5, 0.4, n), rng.integers(20, 500, n)
    loadings, overlap = rng.uniform(0, 0.55, (n, 3)), np.minimum.outer(lengths, lengths)
    noise = np.triu(rng.normal(size=(n, n)), 1)
    guess = loadings @ loadings.T + (noise + noise.T) / np.sqrt(overlap)
    np.fill_diagonal(guess, 1)
    guess *= np.outer(volatility, volatility)
    trust = np.sqrt(overlap) / np.outer(volatility, volatility)

    def model(lang: Any) -> tuple[Any, list[Any]]:
        c = lang.Variable((n, n), symmetric=True)
        return lang.sum_squares(lang.multiply(trust, c - guess)), [c >> 0, lang.diag(c) == volatility**2]

    return model


def credit_migration(rng: Rng, scale: float) -> Model:
    """Many rows of transition probabilities, each summing to 1 with a given mean and a capped default rate."""
    rows, grades = int(3000 * scale), 10
    truth = rng.dirichlet(np.linspace(3, 0.3, grades), rows)
    seen, ranks = truth + 0.05 * rng.normal(size=truth.shape), np.arange(1.0, grades + 1)

    def model(lang: Any) -> tuple[Any, list[Any]]:
        p = lang.Variable((rows, grades))
        rules = [p >= 0, lang.sum(p, axis=1) == 1, p @ ranks == truth @ ranks, p[:, -1] <= 0.05]
        return lang.sum_squares(p - seen), rules

    return model


def elastic_net(rng: Rng, scale: float) -> Model:
    """Correlated features and a free intercept."""
    m, n = int(400 * scale), int(3000 * scale)
    features = rng.normal(size=(m, n)) + 0.7 * rng.normal(size=(m, 1))
    y = 5 + features[:, :15] @ rng.normal(size=15) + rng.normal(size=m)

    def model(lang: Any) -> tuple[Any, list[Any]]:
        beta, intercept = lang.Variable(n), lang.Variable()
        misfit = lang.sum_squares(features @ beta + intercept - y) / (2 * m)
        return misfit + 0.1 * lang.norm(beta, 1) + 0.01 * lang.sum_squares(beta), []

    return model


def growth_curve(rng: Rng, scale: float) -> Model:
    """A rising, concave curve through noisy measurements, with Huber's loss."""
    knots, count = int(300 * scale), int(20_000 * scale)
    ages = rng.uniform(0, knots - 1, count)
    left, share = ages.astype(int), ages % 1
    places = (np.tile(np.arange(count), 2), np.r_[left, left + 1])
    basis = sp.csr_array((np.r_[1 - share, share], places), shape=(count, knots))
    heights = 50 + 130 * (1 - np.exp(-3 * ages / knots)) + 3 * rng.standard_t(3, count)

    def model(lang: Any) -> tuple[Any, list[Any]]:
        curve = lang.Variable(knots)
        return lang.sum(lang.huber(basis @ curve - heights, 5)), [
            lang.diff(curve) >= 0,
            lang.diff(curve, 2) <= 0,
        ]

    return model


def three_way_table(rng: Rng, scale: float) -> Model:
    """A region × age × occupation table, brought to its three two-way margins."""
    shape = [max(int(side * scale), 3) for side in (60, 20, 40)]
    survey = rng.gamma(0.8, 20, shape) + 0.5
    census = (survey * rng.lognormal(0, 0.6, shape)).ravel()
    eyes, ones = [sp.eye_array(side) for side in shape], [np.ones((1, side)) for side in shape]
    factors = [[ones[j] if j == k else eyes[j] for j in range(3)] for k in range(3)]
    margins = [sp.csr_array(sp.kron(sp.kron(a, b), c)) for a, b, c in factors]
    survey = survey.ravel()

    def model(lang: Any) -> tuple[Any, list[Any]]:
        cells = lang.Variable(survey.size)
        rules = [margin @ cells == margin @ census for margin in margins]
        return lang.sum_squares(lang.multiply(survey**-0.5, cells - survey)), [*rules, cells >= 0]

    return model


def star_field(rng: Rng, scale: float) -> Model:
    """Nonnegative deconvolution of point sources."""
    side = int(80 * scale)
    taps = np.exp(-(np.arange(-3.0, 4) ** 2) / 2.5)
    line = sp.diags_array(list(taps / taps.sum()), offsets=range(-3, 4), shape=(side, side))
    blur = sp.csr_array(sp.kron(line, line))
    photo = blur @ (rng.exponential(100, side**2) * (rng.random(side**2) < 0.03)) + 0.2 * rng.normal(
        size=side**2
    )

    def model(lang: Any) -> tuple[Any, list[Any]]:
        sky = lang.Variable(side**2)
        return lang.sum_squares(blur @ sky - photo) + 0.2 * lang.sum(sky), [sky >= 0]

    return model


def heating(rng: Rng, scale: float) -> Model:
    """Two days of quarter hours for many houses, which share one cable."""
    houses, slots = int(60 * scale), 192
    outside = 3 + 5 * np.sin(np.arange(slots) * np.pi / 48)
    leak, wanted = rng.uniform(0.01, 0.03, (houses, 1)), rng.uniform(19, 22, (houses, 1)) * np.ones(slots + 1)

    def model(lang: Any) -> tuple[Any, list[Any]]:
        warmth, power = lang.Variable((houses, slots + 1)), lang.Variable((houses, slots))
        rules = [
            warmth[:, 0] == 18,
            warmth[:, 1:] == lang.multiply(1 - leak, warmth[:, :-1]) + leak * outside + 0.15 * power,
            power >= 0,
            power <= 5,
            lang.sum(power, axis=0) <= 2.4 * houses,
        ]
        return lang.sum_squares(warmth - wanted) + 0.05 * lang.sum_squares(power), rules

    return model


def _mesh(rng: Rng, count: int) -> tuple[np.ndarray, sp.csr_array]:
    """Points in the plane, and the differences along the edges of their triangulation."""
    points = rng.random((count, 2))
    triangles = Delaunay(points).simplices
    edges = np.unique(np.sort(np.vstack([triangles[:, [k, k - 1]] for k in range(3)])), axis=0)
    places = (np.repeat(np.arange(len(edges)), 2), edges.ravel())
    return points, sp.csr_array((np.tile([1.0, -1.0], len(edges)), places))


def price_map(rng: Rng, scale: float) -> Model:
    """Prices on a map, changed the least so that neighbours differ by no more than the cost of haulage."""
    points, across = _mesh(rng, int(10_000 * scale))
    haulage = 40 * np.linalg.norm(across @ points, axis=1)
    quoted = 100 + 5 * np.sin(5 * points).sum(axis=1) + rng.normal(size=len(points))

    def model(lang: Any) -> tuple[Any, list[Any]]:
        price = lang.Variable(len(points))
        return lang.sum_squares(price - quoted), [lang.abs(across @ price) <= haulage]

    return model


def cloth(rng: Rng, scale: float) -> Model:
    """The positions nearest to a time step's, at which no thread stretches by over 5% or sinks into the floor."""
    flat, across = _mesh(rng, int(2000 * scale))
    rest = np.linalg.norm(across @ flat, axis=1)
    moved = np.c_[flat, 0.05 * np.sin(6 * flat[:, 0])] + 0.1 * np.median(rest) * rng.normal(
        size=(len(flat), 3)
    )

    def model(lang: Any) -> tuple[Any, list[Any]]:
        place = lang.Variable(moved.shape)
        rules = [lang.norm(across @ place, 2, axis=1) <= 1.05 * rest, place[:, 2] >= -0.02]
        return len(flat) * lang.sum_squares(place - moved), rules

    return model


JOBS = {
    job.__name__: job
    for job in (
        index_tracking,
        risk_model,
        credit_migration,
        elastic_net,
        growth_curve,
        three_way_table,
        star_field,
        heating,
        price_map,
        cloth,
    )
}
