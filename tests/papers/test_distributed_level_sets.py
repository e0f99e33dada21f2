"""Pang, "Convergence rate of distributed Dykstra's algorithm with sets defined as level sets of convex
functions": the boxes, written out. In (3.17) the constant term is 0, as line 05 needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from convex_papers import CASES, N, assert_follows, on_halfspaces, watched
from numpy.linalg import norm

import nearpoint as nr

RNG = np.random.default_rng(2)
A, C, TARGETS = RNG.normal(size=(N + 2, N)), 0.2 * RNG.normal(size=N), 1 + 2 * RNG.normal(size=(4, N))
P = A.T @ A
PLAIN = {"accelerate": False, "cuts": True}
EDGES = [(0, 1), (1, 2), (0, 3), (2, 3)]


class Convex(NamedTuple):
    """A function as the transcription sees it, and as a model states it."""

    value: Callable
    slope: Callable
    stated: Callable


def black_box(g):
    return g._replace(stated=lambda x: nr.function(g.value, g.slope, x, convex=True))


FUNCTIONS = {
    "1-norm": Convex(lambda x: norm(x - C, 1) - 2, lambda x: np.sign(x - C), lambda x: nr.norm(x - C, 1) - 2),
    "norm under a map": Convex(
        lambda x: norm(A @ x - 0.1) - 1,
        lambda x: A.T @ (A @ x - 0.1) / norm(A @ x - 0.1),
        lambda x: nr.norm(A @ x - 0.1) - 1,
    ),
    "squares": Convex(
        lambda x: 3 * x @ P @ x - 2, lambda x: 6 * P @ x, lambda x: 3 * nr.sum_squares(A @ x) - 2
    ),
    "ellipsoid": Convex(
        lambda x: x @ P @ x + C @ x - 1, lambda x: 2 * P @ x + C, lambda x: nr.quad_form(x, P) + C @ x - 1
    ),
    "cone": Convex(
        lambda x: norm(A @ x) - C @ x - 1,
        lambda x: P @ x / norm(A @ x) - C,
        lambda x: nr.norm(A @ x) - C @ x - 1,
    ),
    "sum": Convex(
        lambda x: np.exp(x).sum() + norm(x - C) - 7,
        lambda x: np.exp(x) + (x - C) / norm(x - C),
        lambda x: nr.sum(nr.exp(x)) + nr.norm(x - C) - 7,
    ),
}
FUNCTIONS["black box"] = black_box(FUNCTIONS["ellipsoid"])
functions = pytest.mark.parametrize("name", FUNCTIONS)


def algorithm_2_1(target, g):
    x, normal, offset = target, np.zeros(N), 0.0
    while True:
        s = g.slope(x)
        x, _ = on_halfspaces(target, [normal, s], [offset, s @ x - g.value(x)])
        normal, offset = target - x, (target - x) @ x
        yield x


def algorithm_3_5(g):
    """The step of a node of V₅: from its point x and its dual z, the next point."""
    normal, offset = np.zeros(N), 0.0

    def step(x, z):
        nonlocal normal, offset
        s = g.slope(x)
        new, _ = on_halfspaces(x + z, [normal, s], [offset, s @ x - g.value(x)])
        normal, offset = x + z - new, (x + z - new) @ new
        return new

    return step


def subgradient_step(f):
    """The step of a node of V₄: the prox of the larger of two minorants, whose mean with that prox is kept."""
    kept = None

    def step(x, z):
        nonlocal kept
        new = np.r_[f.slope(x), f.value(x) - f.slope(x) @ x]
        gap = np.zeros(N + 1) if kept is None else kept - new
        lead = gap @ np.r_[x + z - new[:N], 1]
        kept = new + np.clip(lead / (gap[:N] @ gap[:N] or 1e-300), 0, 1) * gap
        return x + z - kept[:N]

    return step


def algorithm_3_4(targets, steps, rounds):
    """Each S is one node or one edge. v_H starts where the copies agree. Yields the mean of the copies."""
    x, z = np.tile(targets.mean(axis=0), (len(steps), 1)), np.zeros_like(targets)
    for order in rounds:
        for chosen in order:
            if isinstance(chosen, tuple):
                x[list(chosen)] = x[list(chosen)].mean(axis=0)
            else:
                new = steps[chosen](x[chosen], z[chosen])
                x[chosen], z[chosen] = new, x[chosen] + z[chosen] - new
        yield x.mean(axis=0)


def node(k, term=lambda x: 0, constraint=None):
    def problem(x):
        objective = nr.Minimize(nr.sum_squares(x - TARGETS[k]) / 2 + term(x))
        return nr.Problem(objective, [constraint(x)] if constraint else [])

    return problem


def exactly(shape):
    return lambda x, z: shape.project(x + z)


@functions
@pytest.mark.parametrize("method", [{"method": "dykstra"}, {"method": "distributed", "nodes": 1}], ids=str)
def test_algorithm_2_1(name, method):
    g, x = FUNCTIONS[name], nr.Variable(N)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - TARGETS[0])), [g.stated(x) <= 0])
    assert_follows(watched(problem.solve, x, 5, **method, **PLAIN), algorithm_2_1(TARGETS[0], g), atol=1e-9)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("changing", [False, True])
def test_algorithm_3_4(case, changing):
    def edges(number):
        return EDGES[number % 2 :][:3] if changing else EDGES

    shapes = CASES[case][1][:3]
    nodes = [
        *(node(k, constraint=s.constraint) for k, s in enumerate(shapes)),
        node(3, lambda x: nr.norm(x, 1)),
    ]
    steps = [*map(exactly, shapes), lambda x, z: x + z - np.clip(x + z, -1, 1)]
    points = watched(nr.Network(N, nodes, edges if changing else EDGES).solve, "x", 10, accelerate=False)
    assert_follows(points, algorithm_3_4(TARGETS, steps, ([0, 1, 2, 3, *edges(n)] for n in range(10))))


@functions
def test_algorithm_3_5(name):
    g, f, h, box = (
        FUNCTIONS[name],
        FUNCTIONS["norm under a map"],
        FUNCTIONS["1-norm"],
        CASES["polyhedron"][1][0],
    )
    nodes = [
        node(0, constraint=lambda x: g.stated(x) <= 0),
        node(1, term=f.stated),
        node(2, constraint=box.constraint),
        node(3, constraint=lambda x: h.stated(x) <= 0),
    ]
    steps = [algorithm_3_5(g), subgradient_step(f), exactly(box), algorithm_3_5(h)]
    points = watched(nr.Network(N, nodes, EDGES).solve, "x", 10, **PLAIN)
    assert_follows(points, algorithm_3_4(TARGETS, steps, [[0, 1, 2, 3, *EDGES]] * 10), atol=1e-9)
