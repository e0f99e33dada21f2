"""Whole jobs with entropies, logarithms or complex numbers, for everyday.py. They take a generator and a scale."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp


def sized(scale, *sizes):
    return [max(int(size * scale), 6) for size in sizes]


def complex_normal(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


def survey(rng, scale):
    """Weights for households, with counts of persons, an income total, and margins that are known to 2%."""
    (n,) = sized(scale, 30_000)
    persons, income = rng.poisson(0.5, (8, n)), rng.lognormal(10.5, 0.7, n)
    regions = sp.csr_array((np.ones(n), (rng.integers(0, 40, n), np.arange(n))), shape=(40, n))
    design = rng.lognormal(3, 0.8, n)
    truth = design * np.exp(0.15 * rng.standard_normal(8) @ persons + 0.2 * rng.standard_normal(40) @ regions)

    def model(lang):
        w = lang.Variable(n, nonneg=True)
        margins = [persons @ w == persons @ truth, income @ w == income @ truth]
        margins += [regions @ w >= 0.98 * (regions @ truth), regions @ w <= 1.02 * (regions @ truth)]
        return lang.sum(lang.kl_div(w, design)), [*margins, w <= 4 * design]

    return model


def trips(rng, scale):
    """A gravity model's table of trips, with no trips within a zone, empty zones and a budget of distance."""
    (n,) = sized(scale, 200)
    places, sizes = rng.random((n, 2)), rng.lognormal(5, 1.5, (2, n)) * (rng.random((2, n)) > 0.05)
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    prior = np.exp(-4 * distance) * (1 - np.eye(n))
    truth = np.outer(*sizes) * np.exp(-9 * distance) * (prior > 0) / 1e3

    def model(lang):
        table = lang.Variable((n, n))
        rules = [lang.sum(table, axis=1) == truth.sum(1), lang.sum(table, axis=0) == truth.sum(0)]
        rules += [lang.sum(lang.multiply(distance, table)) <= (distance * truth).sum()]
        return lang.sum(lang.kl_div(table, prior)), rules

    return model


def views(rng, scale):
    """Entropy pooling: the probabilities of scenarios, under views on means and on a variance."""
    n, k = sized(scale, 50_000, 20)
    returns = 0.02 * rng.standard_t(5, (n, k)) + 0.01 * rng.standard_normal((n, 1))

    def model(lang):
        p = lang.Variable(n)
        rules = [lang.sum(p) == 1, returns[:, :4].T @ p >= 0.004, (returns[:, 4] ** 2) @ p <= 5e-4]
        return lang.sum(lang.rel_entr(p, np.full(n, 1 / n))), [
            *rules,
            (returns[:, 0] - returns[:, 5]) @ p == 0,
        ]

    return model


def unbalanced(rng, scale):
    """Entropic transport whose margins are only penalised."""
    (n,) = sized(scale, 200)
    cost = ((rng.random((n, 1, 3)) - rng.random((n, 3))) ** 2).sum(2)
    supply, demand = rng.random((2, n)) * [[1], [1.5]]

    def model(lang):
        plan = lang.Variable((n, n))
        misses = lang.kl_div(lang.sum(plan, axis=1), supply) + lang.kl_div(lang.sum(plan, axis=0), demand)
        return lang.sum(lang.multiply(cost, plan)) - 0.01 * lang.sum(lang.entr(plan)) + lang.sum(misses), []

    return model


def counts(rng, scale):
    """Poisson regression with nonnegative rates, as in emission tomography."""
    m, n = sized(scale, 4000, 150)
    design = sp.random_array((m, n), density=0.1, rng=rng, format="csr") + sp.eye_array(m, n)
    seen = rng.poisson(design @ (rng.gamma(1, 2, n) * (rng.random(n) < 0.6)) + 0.1)

    def model(lang):
        rates = lang.Variable(n, nonneg=True)
        return lang.sum(lang.kl_div(seen, design @ rates + 0.1)), []

    return model


def softmax(rng, scale):
    """Multinomial regression with a ridge."""
    m, n = sized(scale, 2000, 30)
    features = rng.standard_normal((m, n))
    labels = np.eye(6)[
        np.argmax(features @ rng.standard_normal((n, 6)) / 2 + rng.gumbel(size=(m, 6)), axis=1)
    ]

    def model(lang):
        weights = lang.Variable((n, 6))
        scores = features @ weights
        loss = lang.sum(lang.log_sum_exp(scores, axis=1)) - lang.sum(lang.multiply(labels, scores))
        return loss + 0.5 * lang.sum_squares(weights), []

    return model


def sparse_logit(rng, scale):
    """Logistic regression with a 1-norm and an intercept, on features in their own units."""
    m, n = sized(scale, 2000, 300)
    units = rng.lognormal(0, 1.5, n)
    features = (rng.standard_normal((m, n)) + 0.5 * rng.standard_normal((m, 1)) + 1) * units
    labels = 1.0 * ((features / units)[:, :6] @ rng.standard_normal(6) > rng.logistic(size=m))

    def model(lang):
        w, b = lang.Variable(n), lang.Variable()
        scores = features @ w + b
        return lang.sum(lang.logistic(scores) - lang.multiply(labels, scores)) / m + 0.01 * lang.norm1(w), []

    return model


def design(rng, scale):
    """A D-optimal design of experiments."""
    m, n = sized(scale, 300, 15)
    trials = rng.standard_normal((m, n))

    def model(lang):
        shares = lang.Variable(m, nonneg=True)
        return -lang.log_det(trials.T @ lang.diag(shares) @ trials), [lang.sum(shares) == 1]

    return model


def state(rng, scale):
    """Tomography of a density matrix from random projectors."""
    (n,) = sized(scale, 16)
    kets, truth = complex_normal(rng, 3 * n * n // 2, n), complex_normal(rng, n, 2)
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    seen = (abs(kets.conj() @ truth) ** 2).sum(1) / (abs(truth) ** 2).sum() + 0.003 * rng.standard_normal(
        len(kets)
    )
    sensing = (kets.conj()[:, :, None] * kets[:, None]).reshape(len(kets), -1)

    def model(lang):
        rho = lang.Variable((n, n), hermitian=True)
        misfit = lang.real(sensing @ lang.vec(rho, order="C")) - seen
        return lang.sum_squares(misfit), [rho >> 0, lang.trace(rho) == 1]

    return model


def beam(rng, scale):
    """An antenna array with unit gain ahead, and the least side lobes."""
    n, m = sized(scale, 48, 400)
    places = np.sort(rng.random(n)) * n / 2
    angles = np.linspace(0.25, np.pi / 2, m // 2)
    steering = np.exp(2j * np.pi * np.outer(np.sin(np.r_[-angles, angles]), places))

    def model(lang):
        w = lang.Variable(n, complex=True)
        return lang.max(lang.abs(steering @ w)), [lang.sum(w) == 1, lang.norm(w, 2) <= 1.5 / n**0.5]

    return model


def tones(rng, scale):
    """A few complex tones from noisy samples."""
    m, n = sized(scale, 150, 600)
    waves = np.exp(2j * np.pi * np.outer(rng.random(m), np.arange(n))) / m**0.5
    seen = waves[:, :: max(n // 12, 1)].sum(axis=1) + 0.02 * complex_normal(rng, m)

    def model(lang):
        z = lang.Variable(n, complex=True)
        return lang.sum_squares(waves @ z - seen) + 0.2 * lang.norm1(z), []

    return model


JOBS = {
    job.__name__: job
    for job in (survey, trips, views, unbalanced, counts, softmax, sparse_logit, design, state, beam, tones)
}
