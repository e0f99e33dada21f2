"""What the transcriptions of the convex papers share: sets in plain NumPy, and a way to watch a solve."""

import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

import nearpoint as nr

N = 5


class Shape(NamedTuple):
    """A set as a transcription sees it, and as a model states it."""

    project: Callable
    constraint: Callable


def ball(centre, radius):
    return Shape(
        lambda x: centre + (x - centre) * radius / max(norm(x - centre), radius),
        lambda x: nr.norm(x - centre) <= radius,
    )


def halfspace(a, b):
    return Shape(lambda x: x - max(a @ x - b, 0) / (a @ a) * a, lambda x: a @ x <= b)


def hyperplane(a, b):
    return Shape(lambda x: x - (a @ x - b) / (a @ a) * a, lambda x: a @ x == b)


def box(lower, upper):
    return Shape(lambda x: np.clip(x, lower, upper), lambda x: x.within(nr.sets.Box(lower, upper)))


def cases():
    """Targets with four sets. By default the compiler would merge, fuse or reorder all but the balls."""
    rng = np.random.default_rng(3)
    target, (a, b, c), centres = 3 * rng.normal(size=N), rng.normal(size=(3, N)), rng.normal(size=(4, N))
    a, b, c = (row * np.sign(row @ target) for row in (a, b, c))
    balls = [ball(centre, 1.05 * norm(centre)) for centre in centres]
    return {
        "balls": (target, balls),
        "rows apart": (target, [halfspace(30 * a, 3), balls[0], halfspace(b / 20, 0), box(-0.4, 0.7)]),
        "bounds apart": (target, [box(-0.3, np.inf), hyperplane(c, 0.2), box(-np.inf, 0.4), balls[1]]),
        "polyhedron": (target, [box(-0.5, 0.6), halfspace(a, 0.1), halfspace(b, 0), halfspace(c, -0.1)]),
    }


CASES = cases()


def nearest(target, shapes):
    """The variable and the problem of projecting on the shapes."""
    x = nr.Variable(N)
    return x, nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [shape.constraint(x) for shape in shapes])


def watched(solve, variable, count, **options):
    """The first iterates that a callback sees. There must be `count` of them."""
    seen = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nr.ConvergenceWarning)
        solve(max_iter=count, callback=lambda now: seen.append(np.array(now[variable])), **options)
    assert len(seen) == count
    return seen


def assert_follows(seen, paper, atol=1e-11):
    np.testing.assert_allclose(seen, list(itertools.islice(paper, len(seen))), rtol=0, atol=atol)


def on_halfspaces(point, normals, offsets):
    """The nearest point with normals @ x ≤ offsets and its multipliers, by trying every active set."""
    normals, offsets = np.reshape(normals, (-1, len(point))), np.array(offsets)
    for size in range(len(point) + 1):
        for active in map(list, itertools.combinations(range(len(offsets)), size)):
            rows, weights = normals[active], np.zeros(len(offsets))
            weights[active] = np.linalg.lstsq(rows @ rows.T, rows @ point - offsets[active])[0]
            x = point - weights @ normals
            slack = (offsets - normals @ x) / (norm(normals, axis=1) + 1e-300)
            if (weights >= 0).all() and (slack >= -1e-12).all() and (slack[active] <= 1e-10).all():
                return x, weights
    raise AssertionError("the halfspaces have no common point")
