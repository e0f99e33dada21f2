"""The methods for grids, and the paths that only long vectors take."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import ndimage

import nearpoint as nr
from nearpoint import maps
from nearpoint.backends.imaging import blocks
from nearpoint.core.data import LONG_VECTOR
from nearpoint.maps.stencils import TILE, runs_of, tiled


def picture(*shape):
    rng = np.random.default_rng(0)
    truth = ndimage.gaussian_filter(rng.standard_normal(shape), max(shape) / 12)
    truth = (np.round(1.5 * truth / truth.std()) / 6 + 0.5).clip(0, 1)
    return truth, truth + 0.1 * rng.standard_normal(shape)


def edges(lang, x):
    return sum(lang.sum(lang.abs(lang.diff(x, axis=k))) for k in range(x.ndim))


TRUTH, SEEN = picture(22, 26)
MASK = np.random.default_rng(1).random(TRUTH.shape) < 0.3
BLUR = sp.diags_array([0.25, 0.5, 0.25], offsets=[0, 1, 2], shape=(20, 22))
MODELS = {
    "anisotropic": lambda lang, x: (0, [edges(lang, x) <= edges(np, TRUTH), x >= 0.1, x <= 0.9]),
    "isotropic": lambda lang, x: (0, [2 * lang.tv(x) <= 50, x >= TRUTH - 0.1]),
    "penalties": lambda lang, x: (0.3 * lang.tv(x) + 0.1 * edges(lang, x), []),
    "shifted": lambda lang, x: (0, [edges(lang, x - TRUTH) <= 10]),
    "slack": lambda lang, x: (0, [edges(lang, x) <= 1e4, x <= 0.8]),
    "slopes": lambda lang, x: (0, [lang.tv(x) <= 30, lang.abs(lang.diff(x, axis=0)) <= 0.05]),
    "blur": lambda lang, x: (
        0,
        [edges(lang, x) <= 0.9 * edges(np, TRUTH), lang.norm(BLUR @ (x - TRUTH), "fro") <= 0.7],
    ),
    "mask": lambda lang, x: (0, [lang.tv(x) <= 35, lang.norm(x[MASK] - TRUTH[MASK]) <= 0.5]),
}


@pytest.mark.parametrize("name", MODELS)
def test_stencil_agrees_with_clarabel(name):
    problems = []
    for lang in (nr, cp):
        x = lang.Variable(SEEN.shape)
        penalty, rules = MODELS[name](lang, x)
        problems.append(lang.Problem(lang.Minimize(3 * lang.sum_squares(x - SEEN) + penalty), rules))
    ours, theirs = problems
    assert ours.solve("stencil").status == "optimal"
    assert ours.value == pytest.approx(theirs.solve(cp.CLARABEL), rel=1e-6)
    for mine, other in zip(ours.constraints[:1], theirs.constraints):
        assert mine.dual_value == pytest.approx(other.dual_value, rel=1e-3, abs=1e-6)
    assert ours.solve("stencil").iterations <= 2


@pytest.mark.parametrize("planes", [1, 2])
def test_tiles_hold_the_entries_of_their_map(planes):
    x = nr.Variable((70, 90))
    rule = nr.tv(x) <= 1 if planes == 2 else edges(nr, x) <= 1
    operator = nr.Problem(None, [rule])._compiler.compile().form.program.blocks[0].map
    height = operator.shape[0] // planes
    tiles, written = tiled(runs_of(operator, planes), height), sp.lil_array(operator.shape)
    for tile, (first, last) in enumerate(zip(tiles.pointers, tiles.pointers[1:])):
        for row, column, length, weight in zip(*(part[first:last] for part in tiles[1:])):
            rows = row + np.arange(length)
            assert (rows % height // TILE == tile).all()
            written[rows % height * planes + rows // height, column + np.arange(length)] = weight
    assert abs(written.tocsr() - operator.sparse).max() == 0


def test_a_long_sparse_map_along_an_axis():
    rng, inner = np.random.default_rng(2), sp.random_array((30, 50), density=0.1, rng=2, format="csr")
    operator, x = maps.along(maps.Matrix(inner), (41, 50, 60), 1), rng.normal(size=(41, 50, 60))
    image = operator.matvec(x.ravel())
    assert x.size >= LONG_VECTOR and image == pytest.approx((inner.toarray() @ x).ravel())
    assert operator.rmatvec(image) @ x.ravel() == pytest.approx(image @ image)


@pytest.mark.parametrize(("offset", "threads"), [(0, 1), (0, 2), (1e4, 1)])
def test_a_large_volume_is_certified_in_either_precision(offset, threads, monkeypatch):
    monkeypatch.setattr(blocks, "THREADED", 1000)
    monkeypatch.setattr("nearpoint.core.limits.array_threads", lambda: threads)
    truth, seen = (part + offset for part in picture(60, 60, 60))
    x, budget = nr.Variable(seen.shape), edges(np, truth)
    rules = [edges(nr, x) <= budget, x >= offset, x <= offset + 0.9]
    result = nr.Problem(nr.Minimize(nr.sum_squares(x - seen)), rules).solve(tol=1e-3)
    assert (result.status, result.method) == ("optimal", "stencil")
    assert edges(np, x.value) <= 1.001 * budget and x.value.min() >= offset
    # The constraints are homogeneous about the offset, but for the cap: stationarity along x itself.
    pull = 2 * ((seen - x.value) * (x.value - offset)).sum()
    assert pull == pytest.approx(rules[0].dual_value * budget + 0.9 * rules[2].dual_value.sum(), rel=5e-3)


def test_a_grid_whose_sets_clash_is_infeasible():
    x = nr.Variable((70, 70))
    rules = [(edges(nr, x) <= 10).named("smooth"), (x[0] <= 0).named("dark"), (x[-1] >= 1).named("bright")]
    result = nr.Problem(nr.Minimize(nr.sum_squares(x - 0.5)), rules).solve()
    assert (result.status, set(result.conflict)) == ("infeasible", {"smooth", "dark", "bright"})


def test_an_image_of_low_rank_is_stationary():
    truth, seen = picture(64, 64)
    x, budget = nr.Variable(seen.shape), edges(np, truth)
    rules = [x >= 0, x <= 1, edges(nr, x) <= budget, x.within(nr.sets.Rank(8))]
    result = nr.Problem(nr.Minimize(nr.sum_squares(x - seen)), rules).solve(tol=1e-3)
    assert (result.status, result.method) == ("stationary", "stencil_admm")
    assert np.linalg.svdvals(x.value)[8] <= 1e-3 * np.linalg.norm(x.value)
    assert edges(np, x.value) <= 1.001 * budget
    left, values, right = np.linalg.svd(truth)
    rival = 0.5 + (left[:, :7] * values[:7] @ right[:7] - 0.5) / 2  # of rank 8, and feasible
    assert edges(np, rival) <= budget and result.value < ((rival - seen) ** 2).sum()


def test_a_long_vector_has_multipliers_and_derivatives():
    rng, n = np.random.default_rng(3), LONG_VECTOR
    x, target = nr.Variable(n), nr.Parameter(n, value=rng.normal(size=n))
    floor, budget = x >= -1, nr.sum(nr.abs(x)) <= 0.3 * n
    result = nr.Problem(nr.Minimize(nr.sum(nr.square(x - target))), [floor, budget]).solve(requires_grad=True)
    shrunk = np.sign(target.value) * np.maximum(np.abs(target.value) - budget.dual_value / 2, 0)
    assert np.abs(x.value - shrunk.clip(-1)).max() < 1e-6 and np.abs(x.value).sum() == pytest.approx(0.3 * n)
    assert np.abs(floor.dual_value - 2 * np.maximum(-1 - shrunk, 0)).max() < 1e-5
    signs, seed = np.sign(shrunk) * (shrunk > -1), rng.normal(size=n)
    expected = np.abs(signs) * seed - signs * (signs @ seed) / (signs @ signs)
    assert np.median(np.abs(result.vjp({x: seed})[target] - expected)[signs != 0]) < 1e-4
