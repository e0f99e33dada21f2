"""Layers that end networks. Each job is stated once for nearpoint and CVXPY, which share their spellings."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch


class Job(NamedTuple):
    model: Callable  # from the language, the variable and the parameters to the objective and the constraints
    shape: tuple[int, ...]
    arrays: list[np.ndarray]  # a batch for each parameter
    as_qp: Callable | None = None  # from tensors to qpth's Q, p, G, h, A and b
    positive: tuple[int, ...] = ()  # the parameters that are declared nonnegative

    def state(self, lang):
        x = lang.Variable(self.shape)
        parameters = [
            lang.Parameter(a.shape[1:], nonneg=k in self.positive) for k, a in enumerate(self.arrays)
        ]
        objective, constraints = self.model(lang, x, *parameters)
        return lang.Problem(lang.Minimize(objective), constraints), parameters, [x]


def projection(constraints, *arrays, as_qp=None):
    """The first array holds the targets."""

    def model(lang, x, target, *others):
        return lang.sum_squares(x - target), constraints(lang, x, *others)

    return Job(model, arrays[0].shape[1:], list(arrays), as_qp)


def distance_qp(targets, *rows):
    flat = targets.flatten(1)
    return torch.eye(flat.shape[1], dtype=flat.dtype), -flat, *(torch.as_tensor(part) for part in rows)


def polyhedron(rng, k):
    equations, rows, centre = (
        rng.standard_normal((50, 100)),
        rng.standard_normal((50, 100)),
        rng.standard_normal(100),
    )
    limits = rows @ centre + 1
    return projection(
        lambda lang, x, sides: [equations @ x == sides, rows @ x <= limits],
        rng.standard_normal((k, 100)),
        equations @ centre + rng.normal(0, 0.1, (k, 50)),
        as_qp=lambda targets, sides: distance_qp(targets, rows, limits, equations, sides),
    )


def safety_filter(rng, k):
    arrays = rng.standard_normal((k, 12)), rng.standard_normal((k, 20, 12))
    return projection(lambda lang, x, barriers: [barriers @ x <= 1, lang.norm(x) <= 1.5], *arrays)


def matching(rng, k):
    def stochastic(lang, x):
        return [x >= 0, *(lang.sum(x, axis=axis) == 1 for axis in (0, 1))]

    return projection(stochastic, rng.random((k, 40, 40)))


def correlation(rng, k):
    noise = rng.uniform(-1, 1, (k, 30, 30))
    guesses = noise + noise.mT
    guesses[:, range(30), range(30)] = 2.0
    return projection(lambda lang, x: [x == x.T, lang.diag(x) == 1, x >> 0], guesses)


def portfolio(rng, k):
    factors = rng.standard_normal((10, 500))
    return projection(
        lambda lang, x: [x >= 0, x <= 5, lang.sum(x) == 500, lang.norm(factors @ x) <= 20],
        rng.normal(1, 2, (k, 500)),
    )


def sparsemax(rng, k):
    rows = -np.eye(100), np.zeros(100), np.ones((1, 100)), np.ones(1)
    return projection(
        lambda lang, x: [x >= 0, lang.sum(x) == 1],
        rng.normal(0, 0.2, (k, 100)),
        as_qp=lambda targets: distance_qp(targets, *rows),
    )


def isotonic(rng, k):
    rows = -np.diff(np.eye(100), axis=0), np.zeros(99), np.zeros(0), np.zeros(0)
    return projection(
        lambda lang, x: [lang.diff(x) >= 0],
        rng.normal(np.linspace(0, 3, 100), 1, (k, 100)),
        as_qp=lambda targets: distance_qp(targets, *rows),
    )


def learned_qp(rng, k):
    def model(lang, x, root, cost, rows):
        return (lang.sum_squares(root @ x) + lang.sum_squares(x)) / 2 + cost @ x, [rows @ x <= 1]

    def as_qp(root, cost, rows):
        return (
            root.mT @ root + torch.eye(30),
            cost,
            rows,
            cost.new_ones(30),
            cost.new_ones(0),
            cost.new_ones(0),
        )

    arrays = [rng.normal(0, 0.2, (k, 30, 30)), rng.standard_normal((k, 30)), rng.standard_normal((k, 30, 30))]
    return Job(model, (30,), arrays, as_qp)


def predictive_control(rng, k):
    drift, gain = np.eye(4) + rng.normal(0, 0.05, (4, 4)), rng.normal(0, 0.2, (2, 4))

    def model(lang, x, start):
        states, inputs = x[:, :4], x[:, 4:]
        steps = states[1:] == states[:-1] @ drift + inputs[:-1] @ gain
        return lang.sum_squares(states) + 0.1 * lang.sum_squares(inputs), [
            states[0] == start,
            steps,
            lang.abs(inputs) <= 1,
        ]

    return Job(model, (20, 6), [rng.standard_normal((k, 4))])


def dispatch(rng, k):
    shifts, costs = rng.normal(0, 0.2, (40, 30)), 1 + rng.random(30)

    def model(lang, x, wish, demand):
        constraints = [x >= 0, x <= 2, lang.sum(x) == demand, lang.abs(shifts @ (x - 1)) <= 0.8]
        return lang.sum_squares(lang.multiply(costs, x - wish)), constraints

    return Job(model, (30,), [rng.normal(1, 1, (k, 30)), rng.normal(30, 0.5, k)])


def markowitz(rng, k):
    root = rng.normal(0, 0.1, (60, 50))
    covariance = root.T @ root

    def model(lang, x, returns):
        return lang.quad_form(x, covariance) - returns @ x, [x >= 0, lang.sum(x) == 10]

    return Job(model, (50,), [rng.standard_normal((k, 50))])


def l1_ball(rng, k):
    return projection(
        lambda lang, x, radius: [lang.norm1(x) <= radius], rng.standard_normal((k, 200)), 20 + rng.random(k)
    )


def denoising(rng, k):
    def model(lang, x, signal, weight):
        return lang.sum_squares(x - signal) + weight * lang.tv(x), []

    signals = np.repeat(rng.standard_normal((k, 10)), 30, axis=1) + rng.normal(0, 0.3, (k, 300))
    return Job(model, (300,), [signals, 1 + rng.random(k)], positive=(1,))


def capped_softmax(rng, k):
    def model(lang, x, scores):
        return -scores @ x - lang.sum(lang.entr(x)), [lang.sum(x) == 5, x <= 0.2]

    return Job(model, (100,), [rng.standard_normal((k, 100))])


def contraction(rng, k):
    return projection(lambda lang, x: [lang.norm(x, 2) <= 1], rng.normal(0, 0.3, (k, 12, 12)))


JOBS = {job.__name__: job for job in (polyhedron, safety_filter, matching, correlation, portfolio)}
FURTHER = {
    job.__name__: job
    for job in (
        sparsemax, isotonic, learned_qp, predictive_control, dispatch, markowitz, l1_ball, denoising, capped_softmax,
        contraction,
    )
}  # fmt: skip
