"""Pang, "Nonconvex set intersection problems": our first iterates against the algorithm boxes, written out."""

import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from numpy.linalg import norm

import nearpoint as nr
from nearpoint import sets

N = 6


class Shape(NamedTuple):
    """A set as the transcription sees it, and as the package does."""

    project: Callable
    constraint: Callable
    manifold: bool = False


def shell(centre, inner, outer, constraint):
    def project(x):
        length = norm(x - centre)
        return (
            x if inner <= length <= outer else centre + (x - centre) * np.clip(length, inner, outer) / length
        )

    return Shape(project, constraint, inner == outer)


def sphere(centre, radius):
    return shell(centre, radius, radius, lambda x: nr.norm(x - centre) == radius)


def ball(centre, radius):
    return shell(centre, 0, radius, lambda x: nr.norm(x - centre) <= radius)


def hole(centre, radius):
    return shell(centre, radius, np.inf, lambda x: nr.norm(x - centre) >= radius)


def halfspace(a, b):
    return Shape(lambda x: x - max(a @ x - b, 0) * a / (a @ a), lambda x: a @ x <= b)


def rank_one():
    """Matrices of 2 × 3, a manifold of codimension 2."""

    def project(x):
        u, s, vt = np.linalg.svd(x.reshape(2, 3))
        return s[0] * np.outer(u[:, 0], vt[0]).ravel()

    return Shape(project, lambda x: x.within(sets.FromProjection(project, convex=False, manifold=True)), True)


def scene(kinds, seed):
    """Sets whose boundaries pass through one point, and a start outside all of them."""
    rng = np.random.default_rng(seed)
    point, away = np.outer(rng.standard_normal(2), rng.standard_normal(3)).ravel(), rng.standard_normal(N)
    shapes = []
    for kind in kinds:
        normal = rng.standard_normal(N)
        normal *= np.sign(normal @ away) / norm(normal)
        normal += 0.3 * away / norm(away)
        if kind is rank_one:
            shapes.append(rank_one())
        elif kind is halfspace:
            shapes.append(halfspace(normal, normal @ point))
        else:
            shapes.append(
                kind(point + (4 if kind is hole else -1) * normal, (4 if kind is hole else 1) * norm(normal))
            )
    return shapes, point + 0.4 * away


def onto(x, cuts):
    """The nearest point in the cuts (a, b, is_equation), by trying every active set."""
    cuts = [(a / norm(a), b / norm(a), equal) for a, b, equal in cuts if norm(a) > 1e-13]
    A, b, equal = (
        np.reshape([c[0] for c in cuts], (-1, len(x))),
        *(np.array([c[k] for c in cuts]) for k in (1, 2)),
    )
    points = []
    for active in map(list, itertools.product(*([True] if e else [False, True] for e in equal))):
        point = x - np.linalg.pinv(A[active]) @ (A[active] @ x - b[active]) if any(active) else x
        if all(np.where(equal, abs(A @ point - b), A @ point - b) < 1e-12):
            points.append(point)
    return min(points, key=lambda point: norm(point - x))


def cut(shape, x):
    near = shape.project(x)
    return x - near, (x - near) @ near, shape.manifold


def algorithm_3_1(shapes, x, groups):
    while True:
        latest = {}  # (3.1b): no two cuts come from one set
        for group in groups:
            latest.update({k: cut(shapes[k], x) for k in group})
            x = onto(x, latest.values())
        yield x


def algorithm_5_1(shapes, x, memory, tau):
    cuts = []
    while True:
        near = max((shape.project(x) for shape in shapes), key=lambda near: norm(x - near))
        cuts.append((x - near, (x - near) @ ((1 - tau) * near + tau * x), False))
        x = onto(x, cuts[-memory - 1 :])
        yield x


def algorithm_6_1(shapes, x, angles):
    while True:
        first = shapes[0].project(x)
        second = shapes[1].project(first)
        angles.append((x - first) @ (second - first) > 0)
        cuts = [(x - first, (x - first) @ first, False), (first - second, (first - second) @ second, False)]
        x = onto(second, cuts) if angles[-1] else second
        yield x


def ours(shapes, start, count, **options):
    x, path = nr.Variable(len(start), value=start), []
    problem = nr.Problem(None, [shape.constraint(x) for shape in shapes])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nr.ConvergenceWarning)
        options |= {"max_iter": count, "tol": 1e-13, "callback": lambda now: path.append(now[x])}
        problem.solve("newton_shqp", globalise=False, **options)
    return path


def compare(paper, shapes, start, count, **options):
    path, expected = ours(shapes, start, count, **options), list(itertools.islice(paper, count))
    path += path[-1:] * (count - len(path))  # once in every set, the paper's iterates stay
    np.testing.assert_allclose(path, expected, rtol=0, atol=1e-8)


def named(kinds):
    return "-".join(kind.__name__ for kind in kinds)


SCENES = [(sphere,) * 3, (ball, hole, sphere), (halfspace, ball, halfspace), (rank_one, sphere, hole)]
scenes = pytest.mark.parametrize("kinds", SCENES, ids=named)
seeds = pytest.mark.parametrize("seed", range(3))


@scenes
@seeds
def test_remark_3_2_projects_on_all_the_sets_at_once(kinds, seed):
    shapes, start = scene(kinds, seed)
    compare(algorithm_3_1(shapes, start, [[0, 1, 2]]), shapes, start, 3, memory=0)


@scenes
@seeds
@pytest.mark.parametrize("groups", [None, [[2, 0], [1]], [[0, 1], [1, 2]]], ids=str)
def test_algorithm_3_1(kinds, seed, groups):
    shapes, start = scene(kinds, seed)
    paper = algorithm_3_1(shapes, start, groups or [[0], [1], [2]])
    compare(paper, shapes, start, 2, variant="groups", groups=groups)


@scenes
@seeds
@pytest.mark.parametrize(("memory", "tau"), [(1, 0.0), (3, 0.2)])
def test_algorithm_5_1(kinds, seed, memory, tau):
    shapes, start = scene(kinds, seed)
    paper = algorithm_5_1(shapes, start, memory, tau)
    compare(paper, shapes, start, 6, variant="memory", memory=memory, relaxation=tau)


@pytest.mark.parametrize("kinds", [(sphere, sphere), (ball, rank_one), (sphere, halfspace)], ids=named)
def test_algorithm_6_1_at_acute_and_obtuse_angles(kinds):
    angles = []
    for seed in range(6):
        shapes, start = scene(kinds, seed)
        compare(algorithm_6_1(shapes, start, angles), shapes, start, 2, variant="two_step")
    assert set(angles) == {True, False}


def test_algorithm_6_1_reaches_the_tip_of_a_wedge_in_one_pass():
    shapes = [halfspace(np.array([0.1, 1]), 0.0), halfspace(np.array([0.1, -1]), 0.0)]
    np.testing.assert_allclose(ours(shapes, [5.0, 2], 3, variant="two_step"), [[0, 0]], atol=1e-9)


def test_example_7_1():
    first, second = sets.Halfspace([0, 1, 0], 0), sets.Polyhedron([[1 / 3, -1, 0], [-1, -1, 1]], [-2, 0])
    stated = [Shape(None, lambda x, s=s: x.within(s)) for s in (first, second)]
    opaque = [
        Shape(None, lambda x, s=s: x.within(sets.FromProjection(s.project, convex=True)))
        for s in (first, second)
    ]
    for shapes in (stated, opaque):
        np.testing.assert_allclose(ours(shapes, [0.0, 1, 0], 5)[:2], [[-6, 0, 0], [-6, 0, -6]], atol=1e-9)


def test_a_start_on_a_manifold_takes_its_normal_from_the_set():
    shapes = [sphere(np.zeros(2), 1.0), sphere(np.array([1.0, 0]), 1.0)]
    np.testing.assert_allclose(ours(shapes, [0.0, 1], 1), [[2 - 2**0.5, 1]], atol=1e-9)


def test_rows_that_are_in_no_group_hold_in_every_step():
    shapes = [sphere(np.zeros(2), 1.0), halfspace(np.array([1.0, -1]), 0.0)]
    np.testing.assert_allclose(ours(shapes, [2.0, 0], 1, variant="groups", groups=[[0]]), [[1, 1]], atol=1e-9)
