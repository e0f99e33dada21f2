"""Nonconvex problems with no start: the search for a point, restarts, relaxations and rounding."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
from nearpoint import sets


def sparse_signal(seed=0, wrap=np.asarray):
    rng, x = np.random.default_rng(seed), nr.Variable(120)
    a, truth = rng.standard_normal((40, 120)), np.r_[rng.standard_normal(10), np.zeros(110)]
    return nr.Problem(None, [wrap(a) @ x == a @ truth, x.within(sets.Sparse(10))]), x, a, truth


def image(seed=0):
    frame = np.zeros((16, 16), bool)
    frame[:7, :6] = True
    magnitudes, x = (
        abs(np.fft.fftn(frame * np.random.default_rng(seed).random(frame.shape) ** 2)),
        nr.Variable((16, 16)),
    )
    return (
        nr.Problem(None, [x.within(sets.FourierMagnitude(magnitudes)), x[~frame] == 0, x >= 0]),
        x,
        magnitudes,
    )


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_signal_is_recovered(seed, wrap):
    problem, x, _, truth = sparse_signal(seed, wrap)
    assert problem.compile().method == "douglas_rachford"
    assert problem.solve().status == "feasible"
    assert_allclose(x.value, truth, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"relaxation": 1}, {"variant": "raar"}, {"finish": False}])
def test_phases_are_retrieved_by_each_form(options):
    problem, x, magnitudes = image()
    assert problem.solve("douglas_rachford", restarts=3, **options).status == "feasible"
    assert_allclose(abs(np.fft.fftn(x.value)), magnitudes, atol=1e-6)


@pytest.mark.parametrize(("variant", "beta"), [("plain", 1.0), ("plain", 0.4), ("raar", 0.8)])
def test_the_iterates_are_those_of_the_formula(variant, beta):
    problem, x, a, truth = sparse_signal()
    x.value = z = np.random.default_rng(1).standard_normal(120)
    z = x.value = z - np.linalg.pinv(a) @ (a @ (z - truth))
    seen = []
    with pytest.warns(nr.ConvergenceWarning):
        options = {"variant": variant, "relaxation": beta, "finish": False, "max_iter": 6}
        problem.solve("douglas_rachford", callback=lambda progress: seen.append(progress[x]), **options)
    assert len(seen) == 6
    for found in seen:
        sparse = np.where(abs(z) >= np.sort(abs(z))[-10], z, 0)
        consistent = 2 * sparse - z - np.linalg.pinv(a) @ (a @ (2 * sparse - z - truth))
        assert_allclose(found, consistent, atol=1e-4)
        step = consistent - sparse
        z = z + beta * step if variant == "plain" else beta * (z + step) + (1 - beta) * sparse


def test_newton_steps_finish_quadratically():
    rng, x = np.random.default_rng(0), nr.Variable(12)
    a = rng.standard_normal((30, 2, 12))
    lengths = norm(a @ rng.standard_normal(12), axis=1)
    result = nr.Problem(None, [nr.norm(nr.reshape(a.reshape(60, 12) @ x, (30, 2)), axis=1) == lengths]).solve(
        tol=1e-12
    )
    methods = [step.method for step in result.history]
    assert result.status == "feasible" and (methods[0], methods[-1]) == ("douglas_rachford", "newton_shqp")
    assert sum(1e-12 < step.residual < 1e-4 for step in result.history) <= 2


def test_a_sudoku():
    text = "530070000600195000098000060800060003400803001700020006060000280000419005000080079"
    given, x = np.array(list(map(int, text))).reshape(9, 9), nr.Variable((9, 9, 9))
    i, j = np.nonzero(given)
    rules = [nr.sum(x, axis=axis) == 1 for axis in range(3)]
    rules += [nr.sum(x[a : a + 3, b : b + 3], axis=(0, 1)) == 1 for a in (0, 3, 6) for b in (0, 3, 6)]
    problem = nr.Problem(None, [*rules, x[i, j, given[i, j] - 1] == 1, x.within(sets.Finite([0, 1]))])
    assert problem.solve().status == "feasible"
    assert_array_equal(x.value[0] @ np.arange(1, 10), [5, 3, 4, 6, 7, 8, 9, 1, 2])


def test_the_same_call_gives_the_same_answer():
    answers = []
    for _ in range(2):
        t = nr.Variable((8, 8), symmetric=True)
        spectrum = sets.Spectrum(np.random.default_rng(3).standard_normal(8))
        result = nr.Problem(None, [t.within(sets.Toeplitz()), t.within(spectrum)]).solve()
        assert result.status == "feasible"
        answers.append(np.r_[t.value[0], result.iterations])
    assert_array_equal(*answers)


def test_sets_that_do_not_meet_end_in_a_stall_and_keep_to_max_iter():
    def solve(**options):
        x = nr.Variable(3)
        with pytest.warns(nr.ConvergenceWarning):
            return nr.Problem(None, [nr.norm(x) == 1, nr.norm(x - 3) == 1]).solve(**options)

    assert solve().status == "stalled"
    assert solve(max_iter=70).iterations == 70


def test_an_option_of_newton_shqp_still_asks_for_it():
    x = nr.Variable(2)
    result = nr.Problem(None, [nr.norm(x) == 1, nr.norm(x - [1, 0]) == 1]).solve(variant="groups")
    assert (result.status, result.method) == ("feasible", "newton_shqp")


@pytest.mark.parametrize(
    ("options", "message"), [({"variant": "hio"}, "variant must be"), ({"relaxation": 2}, r"\(0, 2\)")]
)
def test_bad_options_are_named(options, message):
    with pytest.raises(nr.ModelError, match=message):
        sparse_signal()[0].solve("douglas_rachford", **options)


@pytest.mark.parametrize("start", [None, np.r_[np.zeros(35), np.full(5, 0.2)]])
@pytest.mark.parametrize("seed", range(3))
def test_few_holdings_are_no_worse_than_the_rounded_convex_answer(seed, start):
    rng = np.random.default_rng(seed)
    covariance = np.cov(
        rng.normal(0.5, 0.4, (40, 3)) @ rng.standard_normal((3, 200)) + rng.standard_normal((40, 200))
    )

    def least(kept):
        v = cp.Variable(len(kept), nonneg=True)
        risk = cp.quad_form(v, covariance[np.ix_(kept, kept)])
        return cp.Problem(cp.Minimize(risk), [cp.sum(v) == 1]).solve(solver="CLARABEL"), v.value

    w = nr.Variable(40, nonneg=True, value=start)
    budget = nr.sum(w) == 1
    result = nr.Problem(nr.Minimize(nr.quad_form(w, covariance)), [budget, w.within(sets.Sparse(5))]).solve()
    assert result.status == "stationary" and np.count_nonzero(w.value) <= 5
    assert result.value <= (1 + 1e-7) * least(np.argsort(-least(np.arange(40))[1])[:5])[0]
    assert budget.dual_value == pytest.approx(-2 * result.value)


@pytest.mark.parametrize("loss", [nr.sum_squares, nr.norm])
def test_the_best_subset_of_a_small_regression(loss):
    rng, x = np.random.default_rng(0), nr.Variable(10)
    a = rng.standard_normal((40, 10)) + rng.standard_normal((40, 1))
    b = a[:, :5] @ rng.standard_normal(5) + rng.standard_normal(40)
    best = min(np.linalg.lstsq(a[:, list(kept)], b)[1][0] for kept in itertools.combinations(range(10), 3))
    assert nr.Problem(nr.Minimize(loss(a @ x - b)), [x.within(sets.Sparse(3))]).solve().status == "stationary"
    assert norm(a @ x.value - b) ** 2 == pytest.approx(best)


def test_an_assignment_is_its_relaxations_answer():
    cost, x = np.random.default_rng(0).random((8, 8)), nr.Variable((8, 8))
    rules = [nr.sum(x, axis=0) == 1, nr.sum(x, axis=1) == 1, x.within(sets.Finite([0, 1]))]
    result = nr.Problem(nr.Minimize(nr.sum(cost * x)), rules).solve("rounding")
    assert result.status == "stationary"
    assert result.value == pytest.approx(cost[scipy.optimize.linear_sum_assignment(cost)].sum())


def test_a_union_of_curved_sets_under_a_map():
    x, turn = nr.Variable(2), np.array([[0.6, 0.8], [-0.8, 0.6]])
    discs = sets.Union(sets.Ball([3, 0], 1), sets.Ball([0, -5], 1), sets.Finite([[9, 9]]))
    result = nr.Problem(nr.Minimize(nr.sum_squares(x)), [(turn @ x + [0.5, 0]).within(discs)]).solve(
        "rounding"
    )
    assert (result.status, result.value) == ("stationary", pytest.approx(1.5**2))


def test_a_linear_objective_on_spheres_starts_from_their_balls():
    cost, x = np.random.default_rng(0).standard_normal((4, 3)), nr.Variable((4, 3))
    result = nr.Problem(nr.Minimize(nr.sum(cost * x)), [nr.norm(x, axis=1) == [1, 2, 3, 4]]).solve()
    assert (result.status, result.value) == ("stationary", pytest.approx(-norm(cost, axis=1) @ [1, 2, 3, 4]))


@pytest.mark.parametrize("region", [sets.Rank(1), sets.Rank(1, psd=True)])
def test_a_rank_is_relaxed_to_the_nuclear_norm(region):
    from nearpoint.backends.nonconvex.relaxation import relaxed
    from nearpoint.solve.driver import AutomaticSubsolver

    rng, x = np.random.default_rng(0), nr.Variable((8, 8))
    truth, seen = np.outer(*[1 + rng.random(8)] * 2), rng.random((8, 8)) < 0.8
    form = nr.Problem(None, [x[seen] == truth[seen], x.within(region)])._compiler.compile().form
    assert_allclose(relaxed(form, np.zeros(64), AutomaticSubsolver(), 1e-6), truth.ravel(), atol=1e-3)
