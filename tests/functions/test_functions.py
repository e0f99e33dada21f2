"""Each function's value against NumPy, and its gradient, prox and derivative against their definitions."""

import numpy as np
import pytest
import scipy.sparse as sp
from conic import conic_prox
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from scipy.special import entr, huber, kl_div, logsumexp, rel_entr
from scipy.stats import gmean

from nearpoint import maps
from nearpoint.functions import catalogue as f
from nearpoint.functions import quadratic
from nearpoint.functions.catalogue import SAVED
from nearpoint.functions.quadratic import QuadraticForm
from nearpoint.functions.sublevel import Sublevel
from nearpoint.functions.term import Term

P = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 3]])
Q = np.float64(0.7)


def symmetric(u):
    return (u.reshape(3, 3) + u.reshape(3, 3).T) / 2


# The function, the length of a row, and its value on one row.
CONVEX = {
    "sum_squares": (f.SumSquares(), 3, lambda u: u @ u),
    "square": (f.Square(), 1, np.square),
    "abs": (f.Abs(), 1, np.abs),
    "max": (f.Max(), 4, np.max),
    "pos": (f.Pos(), 1, lambda u: np.maximum(u, 0)),
    "huber": (f.Huber(0.7), 1, lambda u: 2 * huber(0.7, u)),
    "exp": (f.Exp(), 1, np.exp),
    "-log": (f.NegatedLog(), 1, lambda u: -np.log(u)),
    "-sqrt": (f.NegatedRoot(0.5), 1, lambda u: -np.sqrt(u)),
    "modulus": (f.Modulus(), 2, np.linalg.norm),
    "logistic": (f.Logistic(), 1, lambda u: np.logaddexp(0, u)),
    "log_sum_exp": (f.LogSumExp(), 4, logsumexp),
    "sum_largest": (f.SumLargest(1.5), 4, lambda u: np.sort(u)[-2:] @ [0.5, 1]),
    "inv_pos": (f.HalfLinePower(-1), 1, np.reciprocal),
    "-entr": (f.NegatedEntropy(), 1, lambda u: -entr(u)),
    "kl_div from data": (f.KlDivergence(Q), 1, lambda u: kl_div(u, Q)),
    "rel_entr from data": (f.RelativeEntropy(Q), 1, lambda u: rel_entr(u, Q)),
    "kl_div of data": (f.ReverseKl(Q), 1, lambda u: kl_div(Q, u)),
    "rel_entr of data": (f.ReverseEntropy(Q), 1, lambda u: rel_entr(Q, u)),
    "kl_div": (f.JointKl(), 2, lambda u: kl_div(*u)),
    "rel_entr": (f.JointEntropy(), 2, lambda u: rel_entr(*u)),
    "quad_over_lin": (f.QuadOverLin(), 3, lambda u: u[:2] @ u[:2] / u[2]),
    "-geo_mean": (f.NegatedGeoMean(np.ones(7)), 7, lambda u: -gmean(u)),
    "weighted -geo_mean": (f.NegatedGeoMean(P[0] + 1), 3, lambda u: -gmean(u, weights=P[0] + 1)),
    "lambda_max": (f.LambdaMax(), 9, lambda u: np.linalg.eigvalsh(symmetric(u))[-1]),
    "-log_det": (f.NegatedLogDet(), 9, lambda u: -np.log(np.linalg.det(symmetric(u)))),
    "nuclear": (f.Nuclear(2), 6, lambda u: np.linalg.norm(u.reshape(2, 3), "nuc")),
    "spectral": (f.Spectral(3), 6, lambda u: np.linalg.norm(u.reshape(3, 2), 2)),
    "dense form": (QuadraticForm(maps.Matrix(P)), 3, lambda u: u @ P @ u),
    "free form": (QuadraticForm(maps.as_map(aslinearoperator(P), "P")), 3, lambda u: u @ P @ u),
    "diagonal form": (QuadraticForm(maps.diagonal(3, P[0])), 3, lambda u: P[0] @ u**2),
    **{f"norm {p}": (f.Norm(p), 4, lambda u, p=p: np.linalg.norm(u, p)) for p in (1, 1.5, 2, 3, np.inf)},
    **{f"power {p}": (f.Power(p), 1, lambda u, p=p: u**p) for p in (1.5, 3, 4, -1, -0.5)},
}
ALL = CONVEX | {"sin": (f.Sin(), 1, np.sin), "cos": (f.Cos(), 1, np.cos)}
ON_HALF_LINE = {"-log", "-sqrt", "power 1.5", "power 3", "power -1", "power -0.5", "inv_pos", "-entr"}
ON_HALF_LINE |= {name for name in CONVEX if name.endswith(" data")}
STEP = 1e-6


@pytest.fixture(autouse=True)
def as_in_the_driver():
    with np.errstate(all="ignore"):
        yield


def in_domain(name, rows):
    if name == "-log_det":
        return (
            rows
            + np.maximum([0.3 - np.linalg.eigvalsh(symmetric(u))[:1] for u in rows], 0) * np.eye(3).ravel()
        )
    if name == "quad_over_lin":
        return np.column_stack([rows[:, :2], np.abs(rows[:, 2])])
    return np.abs(rows) if name in (*ON_HALF_LINE, "kl_div", "rel_entr") or "geo_mean" in name else rows


def slope(function, point, direction):
    return (function(point + STEP * direction) - function(point - STEP * direction)) / (2 * STEP)


@pytest.mark.parametrize("name", ALL)
def test_value_and_gradient(name):
    (function, run, reference), rng = ALL[name], np.random.default_rng(0)
    rows, direction = in_domain(name, 2 * rng.standard_normal((20, run))), rng.standard_normal((20, run))
    assert_allclose(function.values(rows), np.ravel([reference(row) for row in rows]))
    along = (function.gradients(rows) * direction).sum(axis=1)
    assert_allclose(along, slope(function.values, rows, direction), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", CONVEX)
def test_prox_leaves_a_subgradient(name):
    (function, run, _), rng = CONVEX[name], np.random.default_rng(1)
    rows, steps = 2 * rng.standard_normal((40, run)), 10 ** rng.uniform(-2, 2, 40)
    image = function.prox(rows, steps)
    subgradient, level = (rows - image) / steps[:, None], function.values(image)
    assert np.isfinite(level).all()
    for distance in np.geomspace(1e-4, 10, 30):
        other = in_domain(name, image + distance * rng.standard_normal(rows.shape))
        assert (function.values(other) >= level + (subgradient * (other - image)).sum(axis=1) - 1e-10).all()


@pytest.mark.parametrize("name", CONVEX)
def test_derivative_of_the_prox(name):
    (function, run, _), rng = CONVEX[name], np.random.default_rng(2)
    rows, steps = 2 * rng.standard_normal((20, run)), 10 ** rng.uniform(-1, 1, 20)
    direction, (image, derivative) = rng.standard_normal(rows.shape), function.linearize(rows, steps)
    assert_allclose(image, function.prox(rows, steps), atol=1e-12)
    expected = slope(lambda u: function.prox(u, steps), rows, direction)
    assert_allclose(derivative.apply(direction.ravel()), expected.ravel(), atol=1e-5)


@pytest.mark.parametrize("name", CONVEX)
def test_the_gap_vanishes_at_a_subgradient_and_gives_a_minorant_elsewhere(name):
    (function, run, _), rng = CONVEX[name], np.random.default_rng(5)
    term, given = Term(function, rng.uniform(0.5, 2, 6), run), 2 * rng.standard_normal((2, 6 * run))
    first, second = (term.split(row, 1.0)[0] for row in given)
    slope = given[0] - first
    with np.errstate(all="ignore"):
        assert term.gap(first, slope, 1.0).gap == pytest.approx(0, abs=1e-8)
    bregman = term.value(second) - term.value(first) - slope @ (second - first)
    with np.errstate(all="ignore"):
        found = term.gap(second, slope, 1.0)
    assert term.value(first) >= term.value(second) - found.gap + found.y @ (first - second) - 1e-8
    if function.conjugate(term.rows(slope)) is not None:
        assert found.gap == pytest.approx(bregman, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("name", CONVEX)
def test_level_set(name, free):
    """Two inequalities, each on two runs of the function and one magnitude."""
    (function, run, _), rng = CONVEX[name], np.random.default_rng(3)
    weights, groups = rng.uniform(0.5, 2, 4), [np.array([0, 1, 0, 1]), np.array([1, 0])]
    terms, offset = [Term(function, weights, run), Term(f.Abs(), np.ones(2), 1)], rng.random(4 * run + 2)

    def total(inside):
        values = weights * function.values(inside[: 4 * run].reshape(4, run))
        return values[:2] + values[2:] + np.abs(inside[4 * run : 4 * run + 2])[::-1]

    levels = -total(np.r_[in_domain(name, np.full((4, run), 0.4)).ravel(), 0.4, 0.4])
    piece = Sublevel(terms, groups, levels, free, offset)
    point, direction = 3 * rng.standard_normal((2, piece.size))
    image, normal, derivative = piece.linearize(point, 1.0)
    assert_allclose(image + normal, point, atol=1e-12)
    assert (total(image[: len(offset)] + offset) + levels + (image[-2:] if free else 0) <= 1e-10).all()
    assert_allclose(piece.split(image, 1.0)[0], image, atol=1e-9)
    for distance in (1e-2, 0.3, 10):
        member = piece.split(image + distance * rng.standard_normal(piece.size), 1.0)[0]
        assert normal @ (member - image) <= 1e-9
    expected = slope(lambda u: piece.split(u, 1.0)[0], point, direction)
    assert_allclose(derivative.apply(direction), expected, atol=1e-5)


def assert_conic_form_has_the_prox(piece, point):
    (image, excess), (theirs, multiplier, value) = piece.split(point, 1.0), conic_prox(piece, point)
    assert_allclose(theirs, image, atol=2e-4)
    assert_allclose(multiplier, excess, atol=2e-4)
    assert value == pytest.approx(piece.value(image) + excess @ excess / 2, rel=1e-7)


@pytest.mark.parametrize("role", ["term", "level set", "epigraph"])
@pytest.mark.parametrize("name", CONVEX)
def test_conic_form(name, role):
    (function, run, _), rng = CONVEX[name], np.random.default_rng(4)
    weights, offset = rng.uniform(0.5, 2, 4), rng.random(4 * run + 2)
    piece = Term(function, weights, run, offset[:-2])
    if role != "term":
        terms = [Term(function, weights, run), Term(f.Abs(), np.ones(2), 1)]
        levels = -0.4 - (weights * function.values(in_domain(name, np.full((4, run), 0.4)))).reshape(
            2, 2
        ).sum(axis=0)
        piece = Sublevel(
            terms, [np.array([0, 1, 0, 1]), np.array([1, 0])], levels, role == "epigraph", offset
        )
    if name == "free form":
        assert not piece.has_conic_form
    else:
        assert_conic_form_has_the_prox(piece, 2 * rng.standard_normal(piece.size))


def test_conic_form_of_a_sparse_singular_quadratic(monkeypatch):
    monkeypatch.setattr(quadratic, "EIGEN_SIDE", 0)
    rng = np.random.default_rng(5)
    factor = sp.random_array((60, 100), density=0.025, rng=rng)
    function = QuadraticForm(maps.Matrix(sp.csr_array(factor.T @ factor)))
    assert function._eigen is None
    piece = Sublevel([Term(function, np.ones(1), 100)], [np.zeros(1, int)], -np.ones(1), False, np.zeros(100))
    assert_conic_form_has_the_prox(piece, rng.standard_normal(100))


@pytest.mark.parametrize("name", CONVEX)
def test_declarations_hold(name):
    (function, run, _), rng = CONVEX[name], np.random.default_rng(6)
    assert (function.traits.domain is not None) == (name in ON_HALF_LINE)
    assert not function.traits.entrywise or run == 1
    rows = in_domain(name, 3 * rng.standard_normal((200, run)))
    assert (function.values(rows) >= function.traits.infimum).all()
    if function.traits.is_loss:
        assert function.traits.infimum == function.values(np.zeros((1, run)))[0] == 0
    if function.traits.homogeneous:
        np.testing.assert_allclose(function.values(2.5 * rows), 2.5 * function.values(rows))
    if function.traits.domain and not name.endswith("of data"):  # closed where a count is 0
        assert np.isfinite(function.values(np.zeros((1, 1)))[0]) == (function.traits.domain == "closed")
    if function.traits.is_curved:
        direction = rng.standard_normal(rows.shape)
        expected = slope(function.gradients, rows, direction).ravel()
        assert_allclose(function.hessian(rows).apply(direction.ravel()), expected, rtol=1e-4, atol=1e-7)
    if function.traits.last_falls:
        assert (function.gradients(rows)[:, -1] <= 0).all()
    if function.traits.monotone:
        uphill = {"up": 1, "up from 0": 1, "down": -1, "outward": np.sign(rows)}[function.traits.monotone]
        assert (uphill * function.gradients(rows) >= 0)[:, : run - function.traits.last_falls].all()


def test_every_saved_function_has_a_case():
    assert set(SAVED.values()) == {type(function) for function, _, _ in ALL.values()} - {QuadraticForm}
