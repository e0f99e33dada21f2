"""Small models that are solved again and again. Each job gives its model and the parameters' values at each tick."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

Model = Callable[[Any], tuple[Any, list[Any], list[Any]]]  # to the objective, constraints and parameters
Loop = tuple[Model, list[tuple[Any, ...]]]


def wander(rng: np.random.Generator, count: int, *shape: int, step: float = 0.2) -> np.ndarray:
    """A stationary autoregression of unit variance, along the first axis."""
    path = rng.standard_normal((count, *shape))
    for k in range(1, count):
        path[k] = np.sqrt(1 - step**2) * path[k - 1] + step * path[k]
    return path


def lane_keeping(rng: np.random.Generator) -> Loop:
    """Predictive control of a car, whose dynamics change with its speed. The lane's edges are soft."""
    steps, count, dt = 15, 150, 0.1

    def model(lang: Any) -> Any:
        x, steer = lang.Variable((3, steps + 1)), lang.Variable((1, steps))
        motion, now, bend = lang.Parameter((3, 3)), lang.Parameter(3), lang.Parameter((3, steps))
        wheel = np.array([[0], [0], [dt]])
        cost = (
            lang.sum_squares(x[:2])
            + 0.1 * lang.sum_squares(steer)
            + 50 * lang.sum(lang.pos(lang.abs(x[0]) - 0.5))
        )
        rules = [x[:, 0] == now, x[:, 1:] == motion @ x[:, :-1] + wheel @ steer + bend]
        return cost, [*rules, lang.abs(steer) <= 0.4, lang.abs(x[2]) <= 0.3], [motion, now, bend]

    speeds, road = 12 + 3 * wander(rng, count), 0.01 * wander(rng, count + steps)
    motions = [np.eye(3) + dt * np.diag([v, v / 2.7], 1) for v in speeds]
    bends = [np.outer([0, -dt * v, 0], road[k : k + steps]) for k, v in enumerate(speeds)]
    return model, list(zip(motions, np.tanh(wander(rng, count, 3)) * [0.8, 0.1, 0.1], bends))


def moving_horizon(rng: np.random.Generator) -> Loop:
    """The track of a target in the plane, from its last 25 sightings, of which some are wild."""
    window, count = 25, 150
    motion = np.eye(4) + 0.1 * np.eye(4, k=2)
    track = 0.1 * np.cumsum(np.tanh(wander(rng, count + window, 2)), axis=0)
    seen = track + 0.05 * rng.standard_t(2, track.shape)

    def model(lang: Any) -> Any:
        x, push = lang.Variable((window, 4)), lang.Variable((window - 1, 2))
        sightings, prior = lang.Parameter((window, 2)), lang.Parameter(2)
        cost = lang.sum(lang.huber(20 * (x[:, :2] - sightings), 1.5)) + 25 * lang.sum_squares(push)
        rules = [x[1:] == x[:-1] @ motion.T + push @ np.eye(2, 4, k=2), lang.abs(x[:, 2:]) <= 0.9]
        return cost + 10 * lang.sum_squares(x[0, :2] - prior), rules, [sightings, prior]

    return model, [(seen[k : k + window], track[k]) for k in range(count)]


def dispatch(rng: np.random.Generator) -> Loop:
    """Forty generators meet the loads under ramps and the limits of fifteen lines. Load may be shed, at a price."""
    n, count = 40, 150
    most, curve, flows = rng.uniform(20, 100, n), rng.uniform(0.01, 0.1, n), rng.normal(0, 0.15, (15, n))

    def model(lang: Any) -> Any:
        power, shed = lang.Variable(n), lang.Variable()
        price, before, load = lang.Parameter(n), lang.Parameter(n), lang.Parameter()
        rules = [lang.sum(power) + shed == load, shed >= 0, power >= 0, power <= most]
        rules += [lang.abs(power - before) <= 0.25 * most, lang.abs(flows @ (power - most / 2)) <= 12]
        return price @ power + curve @ lang.square(power) + 500 * shed, rules, [price, before, load]

    shares = 0.5 + 0.1 * np.tanh(wander(rng, count, n))
    prices = rng.uniform(10, 40, n) * np.exp(0.1 * wander(rng, count, n))
    return model, list(zip(prices, shares * most, most.sum() * (0.6 + 0.15 * np.tanh(wander(rng, count)))))


def foot_forces(rng: np.random.Generator) -> Loop:
    """Four feet give a body its wrench from inside their friction cones. A foot in the air has a cap of 0."""
    count, corners = (
        200,
        np.array([[0.3, 0.2, -0.4], [0.3, -0.2, -0.4], [-0.3, 0.2, -0.4], [-0.3, -0.2, -0.4]]),
    )

    def model(lang: Any) -> Any:
        f, grasp, wrench, caps = (
            lang.Variable(12),
            lang.Parameter((6, 12)),
            lang.Parameter(6),
            lang.Parameter(4),
        )
        rules = [lang.norm(f[k : k + 2]) <= 0.6 * f[k + 2] for k in range(0, 12, 3)]
        cost = lang.sum_squares(grasp @ f - wrench) + 1e-3 * lang.sum_squares(f)
        return cost, [*rules, f[2::3] <= caps], [grasp, wrench, caps]

    feet = corners + 0.04 * wander(rng, count, 4, 3)
    grasps = [np.hstack([np.vstack([np.eye(3), np.cross(np.eye(3), foot)]) for foot in at]) for at in feet]
    caps = [150.0 * (np.arange(4) != k // 10 % 5) for k in range(count)]
    return model, list(
        zip(grasps, [0, 0, 200, 0, 0, 0] + wander(rng, count, 6) * [60, 60, 20, 8, 8, 8], caps)
    )


def bundle_step(rng: np.random.Generator) -> Loop:
    """The inner step of a proximal bundle method, in which each tick replaces the oldest of twenty cuts."""
    n, size, count = 30, 20, 150
    pieces, heights = rng.standard_normal((200, n)), rng.standard_normal(200)

    def model(lang: Any) -> Any:
        x, slopes, levels = lang.Variable(n), lang.Parameter((size, n)), lang.Parameter(size)
        weight, pull = lang.Parameter(nonneg=True), lang.Parameter(n)
        cost = lang.max(slopes @ x + levels) + weight * lang.sum_squares(x) - pull @ x
        return cost, [lang.abs(x) <= 0.3], [slopes, levels, weight, pull]

    centres, cuts, ticks = 0.2 * wander(rng, count, n), rng.integers(200, size=size), []
    for k, (centre, weight) in enumerate(zip(centres, np.exp(0.5 * wander(rng, count)))):
        cuts[k % size] = np.argmax(pieces @ (centre + 0.1 * rng.standard_normal(n)) + heights)
        ticks.append((pieces[cuts], heights[cuts], weight, 2 * weight * centre))
    return model, ticks


def mirror_step(rng: np.random.Generator) -> Loop:
    """The inner step of mirror descent on the weights of sixty experts, under caps on six groups."""
    n, count, groups = 60, 60, np.eye(6)[np.arange(60) % 6].T

    def model(lang: Any) -> Any:
        w, scores = lang.Variable(n), lang.Parameter(n)
        return -lang.sum(lang.entr(w)) - scores @ w, [lang.sum(w) == 1, groups @ w <= 0.2], [scores]

    return model, list(zip(1.5 * wander(rng, count, n)))


JOBS = {
    job.__name__: job
    for job in (lane_keeping, moving_horizon, dispatch, foot_forces, bundle_step, mirror_step)
}
