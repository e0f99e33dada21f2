"""Pang, "The supporting halfspace-quadratic programming strategy for the dual of the best approximation
problem": the boxes, written out."""

import numpy as np
import pytest
from convex_papers import CASES, N, assert_follows, nearest, on_halfspaces, watched
from numpy.linalg import norm

import nearpoint as nr

cases = pytest.mark.parametrize("case", CASES)
WEIGHTS = np.array([0.1, 0.4, 0.2, 0.3])


def sweep(x, y, shapes):
    """Lines 3 to 7 of Algorithms 2.1 and 3.1. Also returns the offset of the halfspace with each normal y[i]."""
    offsets = np.zeros(len(shapes))
    for i, shape in enumerate(shapes):
        z = x + y[i]
        x = shape.project(z)
        y[i] = z - x if norm(z - x) > 1e-13 else 0
        offsets[i] = y[i] @ x
    return x, offsets


def algorithm_2_1(d, shapes, y):
    x = d - y.sum(axis=0)
    while True:
        x, _ = sweep(x, y, shapes)
        yield x


def algorithm_3_1(d, shapes, remember):
    x, y, extra, extra_offset, normals, offsets = d, np.zeros((len(shapes), N)), np.zeros(N), 0.0, [], []
    while True:
        x, levels = sweep(x, y, shapes)
        normals, offsets = [*normals * remember, *y.copy()], [*offsets * remember, *levels]
        z = x + extra
        x, _ = on_halfspaces(z, [*normals, extra], [*offsets, extra_offset])
        extra, extra_offset = z - x, (z - x) @ x
        yield x


def algorithm_4_8(d, shapes):
    x, y = d, np.zeros((len(shapes), N))
    while True:
        _, offsets = sweep(x, y, shapes)
        x, weights = on_halfspaces(d, y, offsets)  # (4.11) is the dual of this projection
        y *= weights[:, None]
        yield x


def algorithm_5_1(d, shapes, weights):
    x, y = d, np.zeros((len(shapes), N))
    while True:
        z = x + y
        images = np.array([shape.project(point) for shape, point in zip(shapes, z)])
        x, y = weights @ images, z - images
        yield x


def algorithm_5_5(d, shapes, weights):
    x, y, (a, b, c, e) = d, np.zeros((4, N)), weights
    while True:
        z = x + y
        images = np.array([shape.project(point) for shape, point in zip(shapes, z)])
        first, second = (a * images[0] + b * images[1]) / (a + b), (c * images[2] + e * images[3]) / (c + e)
        x, y = (a + b) * first + (c + e) * second, z - images
        yield x


def algorithm_6_1(d, shapes):
    """The paper's x, y and z are dual vectors here, with f(x) = ½‖d − Σ xᵢ‖² and P the support functions."""
    L, theta = len(shapes), 1.0
    x = z = np.zeros((L, N))
    while True:
        y = (1 - theta) * x + theta * z
        forward = z + (d - y.sum(axis=0)) / (theta * L)
        z = np.array([u - shape.project(theta * L * u) / (theta * L) for shape, u in zip(shapes, forward)])
        x = (1 - theta) * x + theta * z
        theta = (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
        yield d - x.sum(axis=0)


def seen(case, count, **options):
    x, problem = nearest(*CASES[case])
    return watched(problem.solve, x, count, **options)


@pytest.mark.parametrize("case", ["balls", "rows apart", "polyhedron"])
def test_algorithm_2_1_starts_from_the_last_solves_multipliers(case):
    d, shapes = CASES[case]
    target, y = nr.Parameter(N, value=d), np.zeros((4, N))
    x, problem = nearest(target, shapes)
    for _ in range(2):
        points = watched(problem.solve, x, 4, method="dykstra", accelerate=False)
        assert_follows(points, algorithm_2_1(target.value, shapes, y))
        target.value = d + 0.3


@cases
def test_algorithm_3_1(case):
    points = seen(case, 4, method="shqp", accelerate=False, memory=0)
    assert_follows(points, algorithm_3_1(*CASES[case], remember=False), atol=1e-9)


@cases
def test_algorithm_3_1_with_the_halfspaces_of_earlier_sweeps(case):
    points = seen(case, 3, method="shqp", accelerate=False)
    assert_follows(points, algorithm_3_1(*CASES[case], remember=True), atol=1e-9)


@cases
def test_algorithm_4_8(case):
    points = seen(case, 3, method="shqp", variant="dual", accelerate=False, memory=0)
    assert_follows(points, algorithm_4_8(*CASES[case]), atol=1e-9)


@cases
def test_algorithm_5_1(case):
    points = seen(case, 10, method="simultaneous", weights=WEIGHTS)
    assert_follows(points, algorithm_5_1(*CASES[case], WEIGHTS))


def test_algorithm_5_1_has_equal_weights_by_default():
    assert_follows(seen("balls", 10, method="simultaneous"), algorithm_5_1(*CASES["balls"], np.full(4, 0.25)))


@cases
def test_algorithm_5_5(case):
    points = seen(case, 10, method="simultaneous", weights=WEIGHTS, tree=[[0, 1], [2, 3]])
    assert_follows(points, algorithm_5_5(*CASES[case], WEIGHTS))


@cases
def test_algorithm_6_1(case):
    points = seen(case, 20, method="accelerated", variant="tseng", restart=False)
    assert_follows(points, algorithm_6_1(*CASES[case]))
