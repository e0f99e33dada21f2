"""What every convex set must do, checked on one table of sets with independent formulas."""

import math
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from conic import conic_prox
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

from nearpoint import sets
from nearpoint.functions.pieces import Member

Array = Any
norm = np.linalg.norm
DATA = np.random.default_rng(0)
VECTOR, MATRIX = DATA.standard_normal(6), DATA.standard_normal((3, 4))
WIDE, TALL = DATA.standard_normal((3, 6)), DATA.standard_normal((14, 6))
DEPENDENT, UNITS = np.vstack([WIDE, WIDE[0] + WIDE[1], np.zeros(6)]), np.array([1e-9, 1, 1e9, 1e3, 1])
LOWER, UPPER = np.array([-np.inf, 0, -1, 0.5, -np.inf, -2]), np.array([1, np.inf, 1, 0.5, np.inf, 0])
CAPS, DIAGONAL = np.array([0.2, 1, np.inf, 0, 0.5, 0.7]), np.array([1e-3, 1, 2, 50, 0.3, 1])


class Case(NamedTuple):
    make: Callable[[float], sets.Set]  # the set, enlarged by a factor
    shape: tuple[int, ...]
    violation: Callable[[Array], Any]  # of the set at factor 1


def ball(p: float, center: Array = VECTOR) -> Case:
    return Case(
        lambda s: sets.Ball(s * center, 1.5 * s, p),
        center.shape,
        lambda x: norm((x - center).ravel() / 1.5, p) - 1,
    )


def cone(p: float) -> Case:
    def violation(x: Array) -> float:
        top = np.abs(x).max() or 1.0
        return float(top * norm(x[:-1] / top, p) - x[-1])

    return Case(lambda s: sets.NormCone(p), (4,), violation)


def affine(form: Callable[[Array], Any]) -> Case:
    matrix = UNITS[:, None] * DEPENDENT
    return Case(
        lambda s: sets.Affine(form(matrix), s * matrix @ VECTOR), (6,), lambda x: norm(WIDE @ (x - VECTOR))
    )


def polyhedron(form: Callable[[Array], Any]) -> Case:
    matrix = np.vstack([TALL, 1e9 * TALL[:2], np.zeros(6)])
    side = np.concatenate([np.ones(14), [1e9, np.inf, 0]])
    return Case(lambda s: sets.Polyhedron(form(matrix), s * side), (6,), lambda x: (TALL @ x).max() - 1)


def ellipsoid(B: Array, c: Array, alpha: float) -> Case:
    full = B.toarray() if sp.issparse(B) else np.diag(B) if B.ndim == 1 else B
    _, values, axes = np.linalg.svd(full)
    root = (np.sqrt(values)[:, None] * axes)[values > 1e-12]  # xᵀBx itself cancels far along a cylinder
    return Case(
        lambda s: sets.Ellipsoid(B, s * c, s * s * alpha),
        (6,),
        lambda x: (norm(root @ x) ** 2 / 2 + c @ x - alpha) / (1 + norm(full @ x + c)),
    )


def outside_exponential(x: float, y: float, z: float) -> float:
    """The shortest of three ways into the cone, each along one or two axes."""
    with np.errstate(all="ignore"):
        ways = [y * np.exp(x / y) - z, x - y * np.log(z / y)] if y > 0 and z > 0 else []
    return min([*ways, norm([max(x, 0), y, min(z, 0)]), *([-z] if y > 0 and x < -700 * y else [])])


def power_cone(a: float) -> Case:
    return Case(
        lambda s: sets.PowerCone(a),
        (3,),
        lambda x: max(-min(x[:2]), abs(x[2]) - abs(x[0]) ** a * abs(x[1]) ** (1 - a)),
    )


def psd(floor: float) -> Case:
    return Case(
        lambda s: sets.PSD(s * floor),
        (5, 5),
        lambda x: floor - np.linalg.eigvalsh(x)[0] if np.array_equal(x, x.T) else math.inf,
    )


CASES = {
    "box": Case(lambda s: sets.Box(s * LOWER, s * UPPER), (6,), lambda x: max(*(LOWER - x), *(x - UPPER))),
    "orthant": Case(lambda s: sets.Box(0, None), (2, 3), lambda x: -x.min()),
    "halfspace": Case(lambda s: sets.Halfspace(MATRIX, s), (3, 4), lambda x: (MATRIX * x).sum() - 1),
    "hyperplane": Case(lambda s: sets.Hyperplane(VECTOR, s), (6,), lambda x: abs(VECTOR @ x - 1)),
    "affine": affine(np.array),
    "affine sparse": affine(sp.coo_array),
    "affine operator": affine(aslinearoperator),
    "polyhedron": polyhedron(np.array),
    "polyhedron sparse": polyhedron(sp.csc_array),
    "polyhedron operator": polyhedron(aslinearoperator),
    "simplex": Case(lambda s: sets.Simplex(2 * s), (2, 3), lambda x: max(-x.min(), abs(x.sum() - 2))),
    "capped": Case(
        lambda s: sets.CappedSimplex(2 * s, s * CAPS),
        (6,),
        lambda x: max(-x.min(), (x - CAPS).max(), abs(x.sum() - 2)),
    ),
    "monotone": Case(lambda s: sets.Monotone(), (7,), lambda x: -np.diff(x).min()),
    "hankel": Case(lambda s: sets.Hankel(), (3, 4), lambda x: norm(x[1:, :-1] - x[:-1, 1:])),
    "toeplitz": Case(lambda s: sets.Toeplitz(), (4, 3), lambda x: norm(x[1:, 1:] - x[:-1, :-1])),
    **{f"ball {p}": ball(p) for p in (1, 1.01, 1.5, 1.8, 2, 3, 7, 200, math.inf)},
    "ball of matrices": ball(1, np.zeros((2, 3))),
    **{f"cone {p}": cone(p) for p in (1, 1.01, 1.5, 2, 3, 7, 200, math.inf)},
    "ellipsoid": ellipsoid(TALL.T @ TALL, VECTOR, 2),
    "ellipsoid diagonal": ellipsoid(DIAGONAL, VECTOR, 1),
    "ellipsoid sparse": ellipsoid(sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(6, 6)), VECTOR, 1),
    "ellipsoid off centre": ellipsoid(np.ones(6), np.full(6, 2.0), -11),
    "cylinder": ellipsoid(WIDE.T @ WIDE, WIDE[0], 1),
    "paraboloid": ellipsoid(WIDE.T @ WIDE, VECTOR, -1),
    "exponential": Case(lambda s: sets.ExpCone(), (3,), lambda x: outside_exponential(*x)),
    **{f"power {a}": power_cone(a) for a in (0.1, 0.5, 0.73)},
    "psd": psd(0),
    "psd high floor": psd(0.7),
    "psd low floor": psd(-0.7),
    "nuclear wide": Case(lambda s: sets.NuclearBall(2 * s), (3, 4), lambda x: norm(x, "nuc") - 2),
    "nuclear tall": Case(lambda s: sets.NuclearBall(2 * s), (5, 2), lambda x: norm(x, "nuc") - 2),
    "spectral": Case(lambda s: sets.SpectralBall(s), (4, 3), lambda x: norm(x, 2) - 1),
}
every_set = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def points(case: Case, seed: int = 1) -> Array:
    """A batch, from well inside the set's scale to well outside it."""
    sizes = np.repeat([0.05, 0.5, 1, 4], 3).reshape(-1, *[1] * len(case.shape))
    batch = sizes * np.random.default_rng(seed).standard_normal((len(sizes), *case.shape))
    batch[::3] += case.make(1).project(np.zeros(case.shape))
    return batch


@every_set
def test_projection_is_the_nearest_member(case: Case) -> None:
    region, batch = case.make(1), points(case)
    images = np.array([region.project(point) for point in batch])
    assert region.convex
    for point, image in zip(batch, images):
        assert case.violation(image) <= 1e-13 * (1 + norm(image))
        assert region.contains(image)
        assert region.contains(point) == (case.violation(point) <= 0)
        np.testing.assert_allclose(region.project(image), image, rtol=0, atol=1e-12)
        # Projections of nearby points are the members most likely to break the inequality.
        others = np.concatenate([images, region._project(point + 1e-3 * batch)])
        assert ((others - image).reshape(len(others), -1) @ (point - image).ravel()).max() <= 1e-11


@every_set
def test_batch_equals_one_by_one_and_is_untouched(case: Case) -> None:
    region, batch = case.make(1), points(case)
    singles = [region.project(point) for point in batch]
    for images in (region._project(batch), region._linearize(batch)[0]):
        np.testing.assert_allclose(images, singles, rtol=0, atol=1e-12)
    np.testing.assert_allclose(region._project(np.asfortranarray(batch)), singles, rtol=0, atol=1e-12)
    np.testing.assert_array_equal(batch, points(case))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(region)).project(batch[-1]), singles[-1])
    assert region._project(batch[:0]).shape == batch[:0].shape


@every_set
@pytest.mark.parametrize("part", [slice(None), slice(4, 5), slice(11, 12)], ids=["batch", "near", "far"])
def test_derivative_matches_differences(case: Case, part: slice) -> None:
    region, batch = case.make(1), points(case)[part]
    direction = np.random.default_rng(2).standard_normal(batch.shape)
    _, derivative = region._linearize(batch)
    expected = (region._project(batch + 1e-7 * direction) - region._project(batch - 1e-7 * direction)) / 2e-7
    np.testing.assert_allclose(derivative.apply(direction.ravel()), expected.ravel(), rtol=0, atol=2e-6)


@every_set
def test_derivative_at_ties_lies_between_zero_and_identity(case: Case) -> None:
    for value in (0.0, 3.0):
        _, derivative = case.make(1)._linearize(np.full((1, *case.shape), value))
        matrix = np.array([derivative.apply(unit) for unit in np.eye(math.prod(case.shape))])
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-10)
        assert np.abs(np.linalg.eigvalsh(matrix) - 0.5).max() <= 0.5 + 1e-10


@every_set
def test_rows_describe_the_same_set(case: Case) -> None:
    region, size = case.make(1), math.prod(case.shape)
    blocks = region._rows(case.shape)
    assert (blocks is not None) == region.polyhedral
    if blocks is None:
        assert not region._unfolds
        return
    assert all(rows.lower.shape == rows.upper.shape == rows.map.shape[:1] for rows in blocks)
    matrix = np.vstack([sign * rows.map.dense() for rows in blocks for sign in (1, -1)])
    side = np.concatenate([bound for rows in blocks for bound in (rows.upper, -rows.lower)])
    kept = np.isfinite(side) & matrix.any(axis=1)
    lengths = norm(matrix[kept], axis=1)
    matrix, side = matrix[kept] / lengths[:, None], side[kept] / lengths
    extra = matrix.shape[1] - size
    for point in points(case)[2::3]:
        # The image satisfies the rows, and no point that does lies farther along its normal.
        image = region.project(point).ravel()
        cost = np.append(image - point.ravel(), np.zeros(extra))
        for reach in (0, 1):
            bounds = [(x - reach, x + reach) for x in image] + [(None, None)] * extra
            answer = linprog(cost, matrix, side, bounds=bounds)
            assert answer.fun == pytest.approx(cost[:size] @ image, abs=1e-7)


@every_set
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter(case: Case, scale: float) -> None:
    batch = points(case)
    scaled = case.make(scale)._project(scale * batch)
    np.testing.assert_allclose(scaled / scale, case.make(1)._project(batch), rtol=0, atol=1e-12)


@every_set
def test_far_points_land_in_the_set(case: Case) -> None:
    region = case.make(1)
    for point in points(case):
        near = region.project(point)
        normal = (point - near) / (norm(point - near) or 1.0)
        for far in (1e12 * point, near + 1e12 * normal):
            image = region.project(far)
            assert case.violation(image) <= 1e-12 * (1 + norm(image))
        if norm(point - near) > 0.1:  # the normal itself is known only to rounding
            assert norm(image - near) <= 0.1


@every_set
def test_traits_hold(case: Case) -> None:
    region, point = case.make(1), points(case)[-1]
    if region.cone:
        np.testing.assert_allclose(region.project(3 * point), 3 * region.project(point), atol=1e-12)
    if region._keeps_symmetry:
        image = region.project(WIDE.T @ WIDE - 1)
        np.testing.assert_allclose(image, image.T, atol=1e-13)


def test_every_convex_set_has_a_case() -> None:
    convex = {kind for name in sets.__all__ if (kind := getattr(sets, name)).convex}
    assert {type(case.make(1)) for case in CASES.values()} == convex - {sets.FromSeparation, sets.Metric}


@every_set
def test_conic_form_has_the_same_projection(case: Case) -> None:
    batch = points(case)[2::3]
    piece = Member(case.make(1), len(batch), case.shape, np.full(batch.size, 0.25))
    point = batch.ravel() - 0.25
    (image, normal), (theirs, multiplier, value) = piece.split(point, 1.0), conic_prox(piece, point)
    np.testing.assert_allclose(theirs, image, rtol=0, atol=2e-4)
    np.testing.assert_allclose(multiplier, normal, rtol=0, atol=2e-4)
    assert value == pytest.approx(normal @ normal / 2, rel=1e-7)


@every_set
def test_support_function_is_attained_at_the_projection(case: Case) -> None:
    region, batch = case.make(1), points(case)
    images = region._project(batch)
    if region._support_function(batch) is None:
        assert isinstance(region, sets.Polyhedron) or region._depth == math.inf
        return
    members = images.reshape(len(batch), -1)
    normals, values = region._support_function(batch - images)
    np.testing.assert_allclose(normals, batch - images, rtol=0, atol=1e-9)
    np.testing.assert_allclose(values, (normals.reshape(members.shape) * members).sum(axis=1), atol=1e-9)
    # Any other direction is first moved to where the bound holds, also for members that lie far out.
    normals, values = region._support_function(batch)
    members = np.vstack([members, region._project(1e3 * batch).reshape(members.shape)])
    assert (normals.reshape(len(batch), -1) @ members.T <= values[:, None] + 1e-7).all()
