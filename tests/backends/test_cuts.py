import dual_pool as pool
import numpy as np
import pytest

import nearpoint as nr
from nearpoint.backends.sweeps.cuts import CutStep


def step_of(model, **options):
    problem = pool.started(pool.stated(model)[1], "dykstra").problem
    return CutStep(next(b for b in problem.blocks if not b.piece.traits.has_prox), problem.gain, **options)


@pytest.mark.parametrize("model", [pool.cut_sets, pool.cut_term, pool.cut_linear])
def test_agrees_with_cvxpy(model):
    pool.assert_agrees(model, "dykstra")


@pytest.mark.parametrize("size", [2, 5, 64])
@pytest.mark.parametrize("model", [pool.cut_sets, pool.cut_term])
def test_the_cut_is_a_minorant_and_the_bundle_is_bounded(model, size):
    step, rng = step_of(model, size=size), np.random.default_rng(0)
    x, y, values = pool.V, np.zeros(pool.N), []
    for _ in range(20):
        x, y, support, _ = step(x, y)
        values.append(x @ x / 2 + support)
        assert len(step.weights) <= size
        assert step.piece.is_set or step.cut.weight == pytest.approx(1 / step.gain)
        for u in x + rng.normal(size=(10, pool.N)):
            assert step.cut.weight * step.piece.cut(u)[0] >= y @ u - step.cut.intercept - 1e-12
    assert np.diff(values).max() <= 1e-12


def test_a_black_box_one_norm_gives_soft_thresholding():
    v, x = np.random.default_rng(1).normal(size=30), nr.Variable(30)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - v) + pool.black_box_norm(nr, x, 1)))
    assert problem.solve("dykstra").status == "optimal"
    np.testing.assert_allclose(x.value, np.sign(v) * np.maximum(np.abs(v) - 0.5, 0), atol=1e-6)


def test_warm_start_takes_fewer_iterations():
    problem = pool.stated(pool.cut_sets)[1]
    assert problem.solve("dykstra").iterations > problem.solve("dykstra").iterations


@pytest.mark.parametrize(("value", "slope"), [(np.nan, 1.0), (1.0, np.inf)])
def test_what_is_not_finite_is_an_error_that_names_the_constraint(value, slope):
    x = nr.Variable(2)
    function = nr.function(lambda u: value, lambda u: np.full(2, slope), x, convex=True)
    with pytest.raises(nr.ModelError, match="budget"):
        nr.Problem(nr.Minimize(nr.sum_squares(x - 1)), [(function <= 0).named("budget")]).solve("dykstra")


def level_sets(m):
    x = m.Variable(pool.N)
    smooth = m.sum(m.square(x - 0.1)) + m.norm(pool.A @ x, 2) <= 3
    return x, m.sum_squares(x - pool.V), [smooth, m.norm(x, 1) <= 3, m.norm(x, 2) <= 2 + x[0]]


@pytest.mark.parametrize("method", ["dykstra", "distributed"])
@pytest.mark.parametrize("model", [pool.balls, pool.mapped, pool.terms, pool.linear, level_sets])
def test_cuts_of_the_languages_own_functions_agree_with_cvxpy(model, method):
    pool.assert_agrees(model, method, cuts=True)


@pytest.mark.parametrize("model", [pool.balls, pool.mapped, pool.cut_sets, pool.cut_term])
def test_the_papers_two_cuts_agree_with_cvxpy(model):
    pool.assert_agrees(model, "dykstra", cuts=True, accelerate=False)


def test_only_the_option_cuts_a_function_that_has_a_prox():
    problem = pool.stated(level_sets)[1]
    for option in (False, True):
        steps = pool.started(problem, "dykstra", cuts=option).steps
        assert [isinstance(step, CutStep) for step in steps] == [option] * 3


def test_a_nuclear_ball_is_cut():
    x, target = nr.Variable((2, 2)), np.diag([3.0, 1.0])
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [nr.norm(x, "nuc") <= 3])
    assert problem.solve("dykstra", cuts=True).status == "optimal"
    np.testing.assert_allclose(x.value, np.diag([2.5, 0.5]), atol=1e-7)


def test_a_cut_outside_a_functions_domain_names_the_option():
    x = nr.Variable(2)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x + 1)), [nr.sum(nr.log(x)) >= 0])
    with pytest.raises(nr.ModelError, match="without cuts=True"):
        problem.solve("dykstra", cuts=True)
