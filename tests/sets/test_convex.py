"""Known answers, large inputs and faulty arguments of the convex sets."""

import math
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from nearpoint import sets
from nearpoint.errors import ModelError, SolveError
from nearpoint.sets._knapsack import knapsack
from nearpoint.sets._norms import linearize_ball, norms

DEPENDENT = [[1, 1, 0], [1, 1, 0], [0, 1, 1], [1, 2, 1]]


def differences(n: int, order: int) -> Any:
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sp.diags_array(list(stencil), offsets=range(order + 1), shape=(n - order, n), format="csr")


@pytest.mark.parametrize(
    ("region", "point", "expected"),
    [
        (sets.Simplex(), [0.9, 0.5, -0.3], [0.7, 0.3, 0]),
        (sets.Simplex(), 2.0**40 + np.array([0.75, 0.5, -3]), [0.625, 0.375, 0]),
        (sets.Simplex(1e-12), [1e12, 1e12, 0], [5e-13, 5e-13, 0]),
        (sets.Simplex(0), [1, 2], [0, 0]),
        (sets.CappedSimplex(1, 0.4), [1e20, 1e20, 1e20, 0], [1 / 3, 1 / 3, 1 / 3, 0]),
        (sets.CappedSimplex(1, 0.1), np.arange(10), np.full(10, 0.1)),
        (sets.Box(), [1, -2], [1, -2]),
        (sets.Box(upper=1), 3, 1),
        (sets.Halfspace([0, 0], 0), [1, 2], [1, 2]),
        (sets.Halfspace([1, 1], math.inf), [1, 2], [1, 2]),
        (sets.Affine(DEPENDENT, [3, 3, 3, 6]), [0, 0, 0], [1, 2, 1]),
        (sets.Affine(np.zeros((0, 2)), []), [1, 2], [1, 2]),
        (sets.Polyhedron(np.zeros((0, 2)), []), [1, 2], [1, 2]),
        (sets.Polyhedron([[1, 0], [0, 1], [1, 1], [-1, 0], [0, -1]], [1, 1, 1, 0, 0]), [100, 50], [1, 0]),
        (sets.Polyhedron([[1, 1], [-1, -1]], [1, -1]), [3, 3], [0.5, 0.5]),
        (sets.Monotone(), [3, 2, 1, 5], [2, 2, 2, 5]),
        (sets.Ball([1, 2], 0, 1.5), [5, 5], [1, 2]),
        (sets.Ball([1, 2], 1, 3), [1, 2], [1, 2]),
        (sets.Ball(p="inf"), [3, 0.5], [1, 0.5]),
        (sets.Ball(), [3e200, 4e200], [0.6, 0.8]),
        (sets.Ball(p=4), [1e200, -1e200], [2**-0.25, -(2**-0.25)]),
        (sets.NormCone(), [3, 4, 0], [1.5, 2, 2.5]),
        (sets.NormCone(3), [-2], [0]),
        (sets.Ellipsoid([1, 0], [-1, 0], -0.5), [5, 7], [1, 7]),
        (sets.Ellipsoid([0, 0], [1, 1], 1), [3, 3], [0.5, 0.5]),
        (sets.Ellipsoid([2, 2], [-2e6, 0], 1 - 1e12), [1e6, 5], [1e6, 1]),
        (sets.PSD(), [[1, 3], [-3, 1]], np.eye(2)),
        (sets.NuclearBall(0), np.ones((2, 3)), np.zeros((2, 3))),
    ],
)
def test_closed_forms(region: sets.Set, point: Any, expected: Any) -> None:
    assert_allclose(region.project(point), expected, rtol=1e-13, atol=1e-15 * np.abs(expected).max())


def test_against_cvxpy() -> None:
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(0)
    A, c, target = rng.standard_normal((30, 12)), rng.standard_normal(12), 3 * rng.standard_normal(12)
    x = cp.Variable(12)
    for region, constraint in [
        (sets.Ball(c, 2, 2.5), cp.pnorm(x - c, 2.5) <= 2),
        (sets.NormCone(1.25), cp.pnorm(x[:-1], 1.25) <= x[-1]),
        (sets.Polyhedron(A, 1), A @ x <= 1),
        (sets.Ellipsoid(A[:5].T @ A[:5], c, 1), cp.sum_squares(A[:5] @ x) / 2 + c @ x <= 1),
    ]:
        cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [constraint]).solve(solver="CLARABEL")
        assert_allclose(region.project(target), x.value, atol=1e-3)


@pytest.mark.parametrize("total", [1e-3, 1, 1e3, 1e6])
def test_long_simplex_matches_sorting(total: float) -> None:
    noise = np.random.default_rng(0).standard_normal(20_000)
    for point in (noise, np.sort(noise), -np.sort(noise), noise.round(), noise**5):
        level = ((np.cumsum(np.sort(point)[::-1]) - total) / np.arange(1, len(point) + 1)).max()
        for region in (sets.Simplex(total), sets.CappedSimplex(total, math.inf)):
            assert_allclose(region.project(point), np.maximum(point - level, 0), atol=1e-10)


@pytest.mark.parametrize("p", [1 + 1e-6, 1.001, 1.1, 1.5, 2.0001, 3, 10, 1e3, 1e6])
def test_p_ball_meets_its_optimality_conditions(p: float) -> None:
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((60, 40)) ** 3 * (rng.random((60, 40)) < 0.8)
    radii = norms(rows, p) * np.concatenate([np.logspace(-14, -0.1, 40), 1 - np.logspace(-14, -0.5, 20)])
    image, _ = linearize_ball(rows, radii, p)
    assert_allclose(norms(image, p), radii, rtol=1e-13)
    # Hölder's inequality is tight exactly at the projection.
    gap = radii * norms(rows - image, p / (p - 1)) - ((rows - image) * image).sum(axis=1)
    assert (gap <= 1e-12 * radii * norms(rows, 1)).all()


@pytest.mark.parametrize("p", [1, 1.5, 2, math.inf])
def test_ball_of_radius_zero_has_zero_derivative(p: float) -> None:
    image, derivative = linearize_ball(np.array([[0.0, 0], [1, 0], [1, 0]]), np.array([0.0, 0, 2]), p)
    assert_array_equal(image, [[0, 0], [0, 0], [1, 0]])
    assert_array_equal(derivative.apply(np.ones(6)), [0, 0, 0, 0, 1, 1])


@pytest.mark.parametrize("distance", [1, 1e12])
def test_knapsack_meets_its_optimality_conditions(distance: float) -> None:
    rng = np.random.default_rng(0)
    n, count = 4000, 600
    indptr, indices = np.sort(rng.integers(0, n - 50, count + 1)), rng.permutation(n)
    indptr[0] = 0
    indices = indices[: indptr[-1]]
    coefficients = rng.standard_normal(len(indices)).round(1)
    lower = np.where(rng.random(n) < 0.1, -np.inf, -rng.random(n).round(1))
    upper = np.where(rng.random(n) < 0.1, np.inf, rng.random(n).round(1))
    low = 2 * rng.standard_normal(count)
    high, point = low + rng.choice([0, 1, np.inf], count), distance * rng.standard_normal(n)
    image, multipliers = knapsack(point, lower, upper, indptr, indices, coefficients, low, high)

    A = sp.csr_array((coefficients, indices, indptr), shape=(count, n), copy=True)
    A.eliminate_zeros()
    assert_allclose(image, np.clip(point - A.T @ multipliers, lower, upper), rtol=0, atol=1e-12 * distance)
    least, most = (A.maximum(0) @ a + A.minimum(0) @ b for a, b in ((lower, upper), (upper, lower)))
    wanted = np.where(multipliers > 0, high, np.where(multipliers < 0, low, np.clip(A @ image, low, high)))
    assert (np.abs(A @ image - np.clip(wanted, least, most)) <= 1e-13 * (1 + abs(A) @ np.abs(image))).all()


@pytest.mark.parametrize("order", [1, 2])
def test_large_sparse_affine_with_repeated_rows(order: int) -> None:
    n = 2000
    A, point = differences(n, order), np.random.default_rng(0).standard_normal(n)
    region, grid = sets.Affine(sp.vstack([A, 1e6 * A[:9]]), 0), np.linspace(-1, 1, n)
    expected = np.polyval(np.polyfit(grid, point, order - 1), grid)
    assert_allclose(region.project(point), expected, atol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(region)).project(point), expected, atol=1e-9)
    with pytest.raises(SolveError, match="inconsistent"):
        sets.Affine(sp.vstack([A, A[:1]]), np.eye(1, n - order + 1)[0]).project(point)


def test_polyhedron_finds_the_tip_of_a_narrow_wedge() -> None:
    assert_allclose(sets.Polyhedron([[-1e-6, 1], [-1e-6, -1]], -1e-6).project([0, 0]), [1, 0], atol=1e-9)


def test_large_sparse_polyhedron_is_exact() -> None:
    n = 1500
    A, point = -differences(n, 1), np.linspace(0, 9, n) + np.random.default_rng(0).standard_normal(n)
    image = sets.Polyhedron(sp.vstack([A, A[:99]]), 0).project(point)
    assert_allclose(image, sets.Monotone().project(point), atol=1e-11)


def test_ellipsoid_stopped_early_is_outside_and_resumes() -> None:
    region, batch = sets.Ellipsoid([1, 30, 900], 0, 1), np.array([[9.0, 5, 2]])
    early, multipliers = region._secular(batch, steps=1)
    assert not region.contains(early[0])
    for start in (multipliers, 1e3):
        assert_allclose(region._secular(batch, start=start)[0], region._project(batch), rtol=1e-13)


@pytest.mark.parametrize("shift", [-99, -4, 4, 99])
@pytest.mark.parametrize("pairs", [0, 20, 900])
def test_psd_gram_matches_the_derivative(shift: float, pairs: int) -> None:
    rng, n = np.random.default_rng(0), 80
    image, derivative = sets.PSD()._linearize((rng.standard_normal((n, n)) + shift * np.eye(n))[None])
    assert_array_equal(image[0], image[0].T)
    units, (i, j) = sp.eye_array(n * n, format="csr"), rng.integers(0, n, (2, pairs))
    rows = sp.vstack([2 * units[:: n + 1], units[i * n + j] + 3 * units[j * n + i]], format="csr")
    product, diagonal = derivative.gram(rows)
    weights = rng.standard_normal(rows.shape[0])
    assert_allclose(product(weights), rows @ derivative.apply(rows.T @ weights), atol=1e-11)
    exact = np.array([product(unit) @ unit for unit in np.eye(n + min(pairs, 20), rows.shape[0])])
    assert_allclose(diagonal[:n], exact[:n], atol=1e-12)
    assert_allclose(derivative.dense_gram(rows.toarray()) @ weights, product(weights), atol=1e-10)
    assert_allclose(diagonal[n : len(exact)], exact[n:], rtol=0.2, atol=1e-12)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sets.Ball(radius=-1), "radius of Ball is -1; it must be at least 0"),
        (lambda: sets.Ball(p=0.5), "p of Ball is 0.5"),
        (lambda: sets.NormCone("fro"), "p of NormCone is 'fro'"),
        (lambda: sets.NuclearBall(-1), "radius of NuclearBall"),
        (lambda: sets.Box([0, 2], 1), "lower of Box is 2 and upper is 1 at index 1"),
        (lambda: sets.Box(math.inf), "lower of Box is inf"),
        (lambda: sets.Box([0, 0], [1, 1, 1]), r"\(2,\).*\(3,\)"),
        (lambda: sets.Box(np.zeros((3, 1))).project(np.ones(3)), r"lower of Box.*\(3, 1\).*\(3,\)"),
        (lambda: sets.Ball([0, 0]).project(np.ones(3)), r"center of Ball.*\(2,\).*\(3,\)"),
        (lambda: sets.Halfspace([1, 1], 0).project(np.ones(3)), r"a of Halfspace.*\(2,\).*\(3,\)"),
        (lambda: sets.Affine(np.eye(2), [1, 2, 3]), r"\(2, 2\).*\(3,\)"),
        (lambda: sets.Polyhedron(np.eye(2), 1).project(np.ones(3)), r"A of Polyhedron.*\(2, 2\).*\(3,\)"),
        (lambda: sets.Simplex(-1), "total of Simplex"),
        (lambda: sets.CappedSimplex(3, 1).project([1, 1]), "adds up to only 2"),
        (lambda: sets.Ellipsoid([[1, 2], [2, 1]], 0, 1), "eigenvalue -1; it must be positive semidefinite"),
        (lambda: sets.Ellipsoid([1, 1], 0, -1), "alpha of Ellipsoid.*empty"),
        (lambda: sets.Ellipsoid([1, 1], [1, 2, 3], 1), r"\(2,\).*\(3,\)"),
        (lambda: sets.PSD().project(np.ones((2, 3))), r"square.*\(2, 3\)"),
        (lambda: sets.Hankel().project([1, 2]), "Hankel holds matrices"),
        (lambda: sets.Monotone().project(np.eye(2)), "Monotone holds vectors"),
    ],
)
def test_faulty_arguments_are_named(attempt: Callable[[], object], message: str) -> None:
    with pytest.raises(ModelError, match=message):
        attempt()


@pytest.mark.parametrize(
    "region",
    [
        sets.Affine(DEPENDENT, [3, 3, 3, 7]),
        sets.Affine([[0, 0, 0]], 1e-20),
        sets.Hyperplane([0, 0, 0], 1),
        sets.Halfspace([1, 1, 1], -math.inf),
        sets.Polyhedron([[1, 1, 0], [-1, -1, 0]], [0, -1]),
        sets.Polyhedron([[0, 0, 0]], -1),
    ],
)
def test_empty_sets_refuse_to_project(region: sets.Set) -> None:
    for size in (0, 1e6):
        with pytest.raises(SolveError, match=r"empty|inconsistent"):
            region.project(np.full(3, size))
