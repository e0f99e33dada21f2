"""Axes far from 0, losses that reach 0, and points that only rounding would excuse."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog, minimize
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
from nearpoint.reductions.condition import exact_product
from nearpoint.verify.certificate import certify

pytestmark = pytest.mark.usefixtures("each_way")

LOSSES = {
    "squares": nr.sum_squares,
    "1-norm": lambda r: nr.norm(r, 1),
    "inf-norm": lambda r: nr.norm(r, "inf"),
    "huber": lambda r: nr.sum(nr.huber(r)),
}
STEPS = np.arange(20.0)
STAMPS = 1.7e9 + 60 * STEPS
SEEN = STEPS + np.random.default_rng(0).uniform(-0.1, 0.1, 20)


def least_squares(columns, seen):
    return np.linalg.lstsq(columns, seen)[1][0]


@pytest.mark.parametrize("loss", LOSSES)
def test_a_line_through_three_timestamps(loss):
    slope, intercept = nr.Variable(), nr.Variable()
    result = nr.Problem(nr.Minimize(LOSSES[loss](slope * STAMPS[:3] + intercept - STEPS[:3]))).solve()
    assert result.status == "optimal" and result.value < 1e-7
    assert slope.value == pytest.approx(1 / 60, rel=1e-7)


@pytest.mark.parametrize("kind", [np.array, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_polynomial_in_years_has_the_centred_fits_value(degree, kind):
    x, seen = nr.Variable(degree + 1), np.sin(STEPS / 4)
    result = nr.Problem(
        nr.Minimize(nr.sum_squares(kind(np.vander(2000 + STEPS, degree + 1)) @ x - seen))
    ).solve()
    best = least_squares(np.vander(STEPS - 10, degree + 1), seen)
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-6))


def test_a_large_sparse_panel_with_a_trend_in_timestamps():
    rng, group = np.random.default_rng(0), np.arange(3000) % 300
    dummies, time = sp.csr_array((np.ones(3000), (np.arange(3000), group))), rng.integers(600, size=3000)
    seen = rng.normal(size=300)[group] + time / 100 + rng.normal(size=3000)
    levels, slope = nr.Variable(300), nr.Variable()
    result = nr.Problem(nr.Minimize(nr.sum_squares(dummies @ levels + slope * (1.7e9 + time) - seen))).solve()
    within = [values - (dummies.T @ values / 10)[group] for values in (time, seen)]
    assert result.status == "optimal"
    assert result.value == pytest.approx(least_squares(within[0][:, None], within[1]), rel=1e-8)


def test_a_band_around_timestamps_is_met_or_shown_empty():
    line, width = nr.Variable(2), nr.Variable()
    misfit = line[0] * STAMPS + line[1] - SEEN
    rows = np.c_[STEPS, np.ones(20)]
    sides = np.block([[rows, -np.ones((20, 1))], [-rows, -np.ones((20, 1))]])
    least = linprog([0, 0, 1], sides, np.r_[SEEN, -SEEN], bounds=(None, None)).fun
    assert nr.Problem(nr.Minimize(width), [nr.abs(misfit) <= width]).solve().value == pytest.approx(least)
    assert nr.Problem(None, [nr.abs(misfit) <= 1.01 * least]).solve().status == "feasible"
    assert np.abs(misfit.value).max() <= 1.01 * least + 1e-6
    assert nr.Problem(None, [nr.abs(misfit) <= 0.9 * least]).solve().status == "infeasible"


def test_a_function_of_the_users_on_an_axis_of_years():
    signs, x = np.where(np.sin(STEPS) + STEPS / 8 > 1, 1.0, -1.0), nr.Variable(2)

    def loss(u):
        return np.logaddexp(0, -signs * u).sum()

    fit = nr.function(
        loss, lambda u: -signs / (1 + np.exp(signs * u)), x[0] * (2000 + STEPS) + x[1], convex=True
    )
    result = nr.Problem(nr.Minimize(fit)).solve()
    best = minimize(lambda w: loss(w[0] * (STEPS - 10) + w[1]), [0, 0], tol=1e-10).fun
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-8))


@pytest.mark.parametrize(("start", "degree"), [(2000, 5), (2000, 6), (2000, 9), (1.7e9, 2), (1.7e9, 3)])
@pytest.mark.parametrize("loss", ["squares", "1-norm"])
@pytest.mark.parametrize("seen", [np.sin(STEPS / 2), (STEPS - 9.5) ** 6 / 1e5])
def test_data_that_have_lost_their_digits_get_no_promise(start, degree, loss, seen):
    x = nr.Variable(degree + 1)
    problem = nr.Problem(nr.Minimize(LOSSES[loss](np.vander(start + STEPS, degree + 1) @ x - seen)))
    with pytest.warns(nr.ConvergenceWarning, match="centre and rescale"):
        assert problem.solve().status == "stalled"


def test_columns_that_depend_by_design_have_lost_nothing():
    shares = np.random.default_rng(0).dirichlet(np.ones(3), 20)
    columns, x = np.c_[np.ones(20), shares, STAMPS, STAMPS / 86400], nr.Variable(6)
    result = nr.Problem(nr.Minimize(nr.sum_squares(columns @ x - SEEN))).solve()
    best = least_squares(np.c_[shares, STEPS], SEEN)
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-6))


def test_a_network_makes_no_false_promise_on_timestamps():
    def node(k):
        return lambda x: nr.Problem(nr.Minimize(nr.sum_squares(x[0] * STAMPS[k::2] + x[1] - SEEN[k::2])))

    with pytest.warns(nr.ConvergenceWarning):
        result = nr.Network(2, [node(0), node(1)], [(0, 1)]).solve(max_iter=300)
    assert result.value > 100 * least_squares(np.c_[STEPS, np.ones(20)], SEEN)


def error_at(problem, point, sharp=False, tol=1e-8):
    program = problem._compiler.compile().form.program
    with np.errstate(all="ignore"):
        return certify(program, program.cold_start()._replace(x=np.array(point)), tol, sharp).error


@pytest.mark.parametrize("start", [2e3, 1.7e9, 1.7e12])
def test_the_best_point_along_the_strong_direction_fails(start):
    """Its gradient is tiny beside |A|ᵀ|A||x|, and its value is far too high."""
    columns, x = np.c_[start + STEPS, np.full(20, start)], nr.Variable(2)
    strong = np.linalg.svd(columns)[2][0]
    point = strong * np.linalg.lstsq((columns @ strong)[:, None], SEEN)[0]
    problem = nr.Problem(nr.Minimize(nr.sum_squares(columns @ x - SEEN)))
    assert all(error_at(problem, point, sharp, tol) > tol for sharp in (False, True) for tol in (1e-8, 1e-3))


@pytest.mark.parametrize("wild", [1e12, 1e15])
def test_a_wild_point_is_not_excused_by_its_own_rounding(wild):
    columns, x = np.c_[STEPS, STEPS, np.ones(20)], nr.Variable(3)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(columns @ x - SEEN)))
    answer = np.linalg.lstsq(columns, SEEN)[0]
    assert error_at(problem, answer) <= 1e-8
    assert error_at(problem, answer + np.array([wild, -wild, 0.01])) > 1e-8


def test_a_wild_warm_start_does_no_harm():
    columns, x, seen = np.c_[STEPS, STEPS, np.ones(20)], nr.Variable(3), nr.Parameter(20, value=1e14 * SEEN)
    least = nr.Parameter(value=1e15)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(columns @ x - seen)), [x[0] >= least])
    assert problem.solve("augmented").status == "optimal"
    seen.value, least.value = SEEN, -np.inf
    result = problem.solve("augmented")
    assert (result.status, result.value) == ("optimal", pytest.approx(least_squares(columns[:, 1:], SEEN)))


@pytest.mark.parametrize(
    "loss",
    [
        *LOSSES.values(),
        lambda r: nr.norm(r, 1.5),
        lambda r: nr.max(nr.abs(r)),
        lambda r: nr.sum_squares(nr.pos(r)),
        lambda r: nr.sum(nr.power(r, 4)),
        lambda r: nr.norm(nr.reshape(r, (3, 4)), "nuc"),
    ],
)
def test_a_loss_that_reaches_zero(loss):
    rng, x, alone = np.random.default_rng(0), nr.Variable(5), nr.Variable(12)
    columns = rng.normal(size=(12, 5))
    for misfit in (columns @ x - columns @ rng.normal(size=5), alone):
        result = nr.Problem(nr.Minimize(loss(misfit))).solve()
        assert (result.status, result.value) == ("optimal", pytest.approx(0, abs=1e-12))


@pytest.mark.parametrize("seed", range(8))
def test_all_in_a_riskless_asset(seed):
    covariance, w = np.cov(np.random.default_rng(seed).normal(size=(6, 40))), nr.Variable(6)
    covariance[0] = covariance[:, 0] = 0
    assert nr.Problem(nr.Minimize(nr.quad_form(w, covariance)), [nr.sum(w) == 1]).solve().status == "optimal"
    np.testing.assert_allclose(w.value, np.eye(6)[0], atol=1e-9)


def test_a_position_that_only_rounding_bounds_gets_no_promise():
    rng, w = np.random.default_rng(0), nr.Variable(12)
    risk = nr.quad_form(w, np.round(np.cov(0.01 * rng.normal(size=(12, 10))), 12))
    problem = nr.Problem(
        nr.Minimize(risk - 1e-3 * rng.normal(size=12) @ w), [nr.sum(w) == 1, nr.abs(w) <= 1e10]
    )
    with pytest.warns(nr.ConvergenceWarning, match="rounding decides"):
        assert problem.solve().status == "stalled"


def test_a_logarithm_beside_a_tiny_bound_is_not_unbounded():
    x = nr.Variable(3)
    result = nr.Problem(nr.Minimize(nr.sum(x) - nr.log(x[0])), [x >= 1e-30]).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(1))


def test_a_flat_tail():
    a = nr.Variable(nonneg=True)
    result = nr.Problem(nr.Minimize(a**-1), [a >= 8, a <= 1000]).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(1e-3))


def test_kinks_and_a_tiny_quadratic():
    x = nr.Variable()
    assert (
        nr.Problem(nr.Minimize(nr.pos(x**2 - 1) + nr.pos((x - 1) ** 2) + 1e-5 * x**2)).solve().status
        == "optimal"
    )
    assert x.value == pytest.approx(1 / (1 + 1e-5), rel=1e-7)


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_the_exact_product_keeps_what_cancels(kind):
    left = np.vander(2000 + STEPS / 3, 4)
    right = np.poly([2001, 2003, 2005])[:, None] / 7
    truth = [float(sum(Fraction(a) * Fraction(b) for a, b in zip(row, right[:, 0]))) for row in left]
    assert np.abs((left @ right)[:, 0] - truth).max() > 1e-8
    np.testing.assert_allclose(exact_product(kind(left), right, 1 / left[0])[:, 0], truth, rtol=0, atol=1e-12)
