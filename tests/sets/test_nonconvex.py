"""What every nonconvex set must do, checked against independent formulas, and each one's hard cases."""

import itertools
import math
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from nearpoint import sets
from nearpoint.sets._spheres import Shells

Array = Any
norm = np.linalg.norm
DATA = np.random.default_rng(0)
CENTER, ROWS = DATA.standard_normal(5), DATA.standard_normal((7, 3))


class Case(NamedTuple):
    make: Callable[[float], sets.Set]  # the set, enlarged by a factor
    shape: tuple[int, ...]
    distance: Callable[[Array], Any]  # from the set at factor 1


def rank(r: int, shape: tuple[int, int]) -> Case:
    return Case(lambda s: sets.Rank(r), shape, lambda x: norm(np.linalg.svdvals(x)[r:]))


def eigenvalue_distance(x: Array, nearest: Callable[[Array], Array]) -> float:
    values = np.linalg.eigvalsh(x + x.T) / 2
    return math.hypot(norm(x - x.T) / 2, norm(values - nearest(values)))


def psd_rank_distance(x: Array, r: int) -> float:
    return eigenvalue_distance(x, lambda v: np.maximum(v, 0) * (np.arange(len(v)) >= len(v) - r))


def spectrum(*values: float) -> Case:
    return Case(
        lambda s: sets.Spectrum(s * np.array(values)),
        (len(values),) * 2,
        lambda x: eigenvalue_distance(x, lambda _: np.sort(values)),
    )


def fourier(signal: Array) -> Case:
    magnitudes = np.abs(np.fft.fftn(signal))
    return Case(
        lambda s: sets.FourierMagnitude(s * magnitudes),
        signal.shape,
        lambda x: norm(np.abs(np.fft.fftn(x)) - magnitudes) / math.sqrt(x.size),
    )


CASES = {
    "sphere": Case(lambda s: sets.Sphere(s * CENTER, 2 * s), (5,), lambda x: abs(norm(x - CENTER) - 2)),
    "sphere of matrices": Case(lambda s: sets.Sphere(radius=s), (2, 3), lambda x: abs(norm(x) - 1)),
    "sphere of radius 0": Case(lambda s: sets.Sphere(s * CENTER, 0), (5,), lambda x: norm(x - CENTER)),
    "annulus": Case(lambda s: sets.Annulus(0, s, 3 * s), (4,), lambda x: max(1 - norm(x), norm(x) - 3, 0)),
    "exterior": Case(lambda s: sets.Annulus(0, s, np.inf), (4,), lambda x: max(1 - norm(x), 0)),
    "sparse": Case(
        lambda s: sets.Sparse(2),
        (2, 3),
        lambda x: min(norm(rest) for rest in itertools.combinations(x.ravel(), 4)),
    ),
    "sparse 0": Case(lambda s: sets.Sparse(0), (3,), norm),
    "sparse 9": Case(lambda s: sets.Sparse(9), (3,), lambda x: 0),
    "rank wide": rank(2, (3, 5)),
    "rank tall": rank(1, (4, 3)),
    "rank 0": rank(0, (2, 3)),
    "rank full": rank(3, (3, 4)),
    "rank psd": Case(lambda s: sets.Rank(2, psd=True), (4, 4), lambda x: psd_rank_distance(x, 2)),
    "stiefel": Case(lambda s: sets.Stiefel(), (5, 3), lambda x: norm(np.linalg.svdvals(x) - 1)),
    "orthogonal": Case(lambda s: sets.Stiefel(), (3, 3), lambda x: norm(np.linalg.svdvals(x) - 1)),
    "spectrum": spectrum(2, -1, 0.5, 3),
    "spectrum repeated": spectrum(1, 0, 1, 0, 2),
    "fourier even": fourier(DATA.standard_normal(8)),
    "fourier image": fourier(DATA.standard_normal((4, 5))),
    "fourier volume": fourier(DATA.standard_normal((3, 2, 4))),
    "fourier with zeros": fourier(np.array([1.0, 1, 1, 0, 0, 0])),
    "finite": Case(
        lambda s: sets.Finite([2 * s, -s, 0, 0]),
        (2, 2),
        lambda x: norm(np.abs(x[..., None] - [2, -1, 0]).min(axis=-1)),
    ),
    "finite rows": Case(lambda s: sets.Finite(s * ROWS), (3,), lambda x: norm(ROWS - x, axis=1).min()),
    "union": Case(
        lambda s: sets.Union(sets.Sparse(1), sets.Annulus(0, 3 * s, 4 * s), sets.Rank(1)),
        (2, 3),
        lambda x: min(np.linalg.svdvals(x)[1], max(3 - norm(x), norm(x) - 4, 0)),
    ),
}
every_set = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def points(case: Case) -> Array:
    sizes = np.repeat([0.05, 0.5, 1, 4], 3).reshape(-1, *[1] * len(case.shape))
    return sizes * np.random.default_rng(1).standard_normal((len(sizes), *case.shape))


def normal_projector(local: Any) -> Array:
    """The projector on the span of the rows that touch the image, and on the implicit normals."""
    size = local.image.size
    total = np.array([local.normal(unit) for unit in np.eye(size)]) if local.normal else np.zeros((size,) * 2)
    for rows, room in ((local.equal, None), (local.below, local.room)):
        if rows is not None:
            assert rows.format == "csr"
            assert_allclose(norm(rows.toarray(), axis=1), 1)
            touching = rows.toarray()[slice(None) if room is None else room == 0]
            total += touching.T @ touching
    return total


@every_set
def test_projection_is_a_nearest_member_even_at_ties(case: Case) -> None:
    region = case.make(1)
    assert not region.convex
    for point in [*points(case), np.zeros(case.shape), np.full(case.shape, 0.1), np.ones(case.shape)]:
        image = region.project(point)
        assert case.distance(image) <= 1e-13
        assert norm(point - image) == pytest.approx(case.distance(point), abs=1e-13)
        assert region.contains(image)
        assert region.contains(point) == (case.distance(point) <= 1e-13)
        assert_array_equal(pickle.loads(pickle.dumps(region)).project(point), image)
        assert case.distance(far := region.project(1e12 * point)) <= 1e-13 * (1 + norm(far))


@every_set
def test_batch_equals_one_by_one_and_is_untouched(case: Case) -> None:
    region, batch = case.make(1), points(case)
    singles = [region.project(point) for point in batch]
    for images in (region._project(np.asfortranarray(batch)), region._local(batch).image):
        assert_allclose(images, singles, rtol=0, atol=1e-12)
    assert_array_equal(batch, points(case))
    assert region._project(batch[:0]).shape == region._local(batch[:0]).image.shape == batch[:0].shape


@every_set
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter(case: Case, scale: float) -> None:
    region, batch = case.make(scale), points(case)
    unit = 1 if isinstance(region, sets.Stiefel) else scale
    assert_allclose(region._project(scale * batch) / unit, case.make(1)._project(batch), rtol=0, atol=1e-12)


@every_set
@pytest.mark.parametrize("part", [slice(None), slice(7, 8)], ids=["batch", "one"])
def test_local_model_is_the_tangent_space(case: Case, part: slice) -> None:
    region, batch = case.make(1), points(case)[part]
    local = region._local(batch)
    projector, gap = normal_projector(local), (batch - local.image).ravel()
    assert_allclose(projector, projector.T, atol=1e-12)
    assert_allclose(projector @ projector, projector, atol=1e-12)
    assert_allclose(projector @ gap, gap, atol=1e-12)
    # Just off the set, on the point's side, the projection's derivative is the tangent projector.
    near = local.image + 1e-5 * (batch - local.image)
    step = 1e-9 * np.random.default_rng(2).standard_normal(batch.shape)
    moved = (region._project(near + step) - region._project(near - step)).ravel() / 2
    assert_allclose(moved, step.ravel() - projector @ step.ravel(), rtol=0, atol=1e-12)
    if local.below is not None:
        assert (local.below @ gap >= 0).all()
    if region.manifold:
        assert_allclose(normal_projector(region._local(local.image)), projector, atol=1e-10)


@every_set
def test_traits_hold(case: Case) -> None:
    region, point = case.make(1), points(case)[-1]
    if region.cone:
        assert_allclose(region.project(3 * point), 3 * region.project(point), atol=1e-12)
    if region._keeps_symmetry and point.shape == point.shape[:1] * 2:
        image = region.project(point + point.T)
        assert_array_equal(image, image.T)


def test_default_models_are_a_halfspace_outside_and_the_normals_of_a_manifold() -> None:
    batch = np.array([[0.1, 0.2], [3.0, 4.0]])
    assert_allclose(sets.Ball()._local(batch).below.toarray(), [[0, 0, 0.6, 0.8]])
    assert sets.Ball()._local(batch[:1]).below is None
    circle = sets.FromProjection(lambda x: x / norm(x), convex=False, manifold=True)
    expected = np.outer([0.6, 0.8], [0.6, 0.8])
    assert_allclose(normal_projector(circle._local(batch[1:] / 5)), expected, atol=1e-9)


def test_shells_give_each_slice_its_own_model() -> None:
    shells = Shells([5, 0, 1, 1, 0], [5, 0, 6, np.inf, np.inf])
    local = shells._local(np.tile([3.0, 4.0], (5, 1)))
    assert_allclose(local.image, [[3, 4], [0, 0], [3, 4], [3, 4], [3, 4]])
    assert_allclose(local.equal.toarray()[:, :4], [[0.6, 0.8, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    assert_allclose(local.below.toarray()[:, 4:8], [[0.6, 0.8, 0, 0], [0, 0, -0.6, -0.8]])
    assert_allclose(local.room, [1, 4])


def test_ties_go_to_the_first_choice() -> None:
    assert_array_equal(sets.Sparse(2).project([2, -2, 2, 1]), [2, -2, 0, 0])
    assert_array_equal(sets.Sphere([1, 2], 3).project([1, 2]), [4, 2])
    assert_array_equal(sets.Finite([1, 0]).project(0.5), 0)
    assert_array_equal(sets.Finite([[1, 0], [0, 1]]).project([0, 0]), [1, 0])
    assert_array_equal(sets.Union(sets.Box(1, 2), sets.Box(-2, -1)).project([0]), [1])


@pytest.mark.parametrize("noise", [0, 1e-6, 0.3, 1, 30])
@pytest.mark.parametrize("values", [(3, 2, 1), (1, 1, 1, 1), (1, 1e-5, 1e-11), (1,), (2, -3, 1), (1, -1, 1)])
def test_large_low_rank_projections_match_the_full_decomposition(values: tuple[float], noise: float) -> None:
    rng = np.random.default_rng(3)
    basis = np.linalg.qr(rng.standard_normal((90, len(values))))[0]
    matrix = (basis * values) @ basis.T + noise * rng.standard_normal((90, 90)) / 90
    for psd, point in ((False, matrix[:80]), (False, matrix[:, :80]), (True, matrix)):
        distance = (lambda x: psd_rank_distance(x, 3)) if psd else rank(3, point.shape).distance
        image = sets.Rank(3, psd).project(point)
        assert distance(image) <= 1e-13 * norm(point)
        assert norm(point - image) == pytest.approx(distance(point), abs=1e-13 * norm(point))
        assert norm((point + point.T - 2 * image if psd else point - image) @ image.T) <= 1e-12


def test_union_follows_its_members_parameters() -> None:
    radius = nr.Parameter(value=1.0)
    region = sets.Union(sets.Sphere(0, radius), sets.Finite([10]))
    assert_allclose(region.project([3, 4]), [0.6, 0.8])
    radius.value = 10
    assert_allclose(region.project([3, 4]), [6, 8])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sets.Sphere(radius=-1), "radius of Sphere"),
        (lambda: sets.Sphere([1, 2]).project([1, 2, 3]), "center of Sphere"),
        (lambda: sets.Annulus(0, 2, 1), "inner ≤ outer"),
        (lambda: sets.Sparse(1.5), "whole number"),
        (lambda: sets.Rank(-1), "r of Rank"),
        (lambda: sets.Rank(1).project([1, 2]), "matrices"),
        (lambda: sets.Rank(1, psd=True).project(ROWS), "square"),
        (lambda: sets.Stiefel().project(ROWS.T), "transpose"),
        (lambda: sets.Spectrum([1, 2]).project(np.eye(3)), r"\(2, 2\)"),
        (lambda: sets.FourierMagnitude([1, 2, 3]), "no real array"),
        (lambda: sets.FourierMagnitude([1, -2, -2]), "below 0"),
        (lambda: sets.FourierMagnitude([1, 2, 2]).project([1, 2]), "one magnitude for each"),
        (lambda: sets.Finite([]), "at least one"),
        (lambda: sets.Finite(ROWS).project([1, 2]), "as long as a row"),
        (lambda: sets.Union(), "at least one"),
        (lambda: sets.Union([sets.Sphere()]), "separate arguments"),
    ],
)
def test_bad_input_is_named(make: Callable[[], Any], message: str) -> None:
    with pytest.raises(nr.ModelError, match=message):
        make()
