"""`explain()`, the history and `result.method` say which nonconvex method really runs."""

import numpy as np
import pytest

import nearpoint as nr


def curve():
    x = nr.Variable(2, value=[3.0, 1.0])
    return nr.Problem(nr.Minimize(nr.sum_squares(x)), [x[0] * x[1] == 2]), 4.0


def sphere():
    x = nr.Variable(200)
    return nr.Problem(nr.Minimize(nr.sum_squares(x - 1)), [nr.norm(x) == 1]), (200**0.5 - 1) ** 2


def mixed_units():
    units = np.geomspace(1e-3, 1e3, 700)
    x = nr.Variable(700, value=1.5 / units)
    return nr.Problem(nr.Minimize(nr.sum(1 - nr.sin(nr.multiply(units, x))) + 1)), 1.0


RUNS = [(curve, "sqp"), (sphere, "augmented_lbfgs"), (mixed_units, "rescaled_lbfgs")]


@pytest.mark.parametrize(("model", "name"), RUNS)
def test_an_automatic_solve_reports_a_name_that_can_be_asked_for(model, name):
    for asked in ("auto", name):
        problem, best = model()
        result = problem.solve(asked)
        assert (result.status, result.method, result.value) == ("stationary", name, pytest.approx(best))
        assert {step.method for step in result.history} == {name}
    facts = problem.compile().to_dict()
    assert name in (facts["method"], *facts["fallbacks"])


@pytest.mark.parametrize(("model", "name"), RUNS[:2])
def test_the_old_name_is_kept_and_explained(model, name):
    automatic, named = model()[0].compile(), model()[0].compile("newton_shqp")
    assert (automatic.method, named.method) == (name, "newton_shqp")
    assert f"here it comes to {name}" in named.explain() and "comes to" not in automatic.explain()
    first, second = automatic.solve(variant="memory"), named.solve(variant="memory")
    assert (second.method, second.iterations, second.value) == ("newton_shqp", first.iterations, first.value)


def test_a_few_finishing_steps_show_in_the_history_and_take_no_credit():
    x = nr.Variable(2, value=[-1.2, 1.0])
    result = nr.Problem(nr.Minimize(100 * nr.square(x[1] - nr.square(x[0])) + nr.square(1 - x[0]))).solve()
    assert (result.method, result.history[0].method, result.history[-1].method) == ("palm_i", "palm_i", "sqp")


@pytest.mark.parametrize("ellipsoid", [True, False])
def test_palm_f_says_when_it_is_palm_e(ellipsoid):
    x = nr.Variable(2)
    limit = nr.quad_form(x, np.diag([1.0, 4])) <= 1 if ellipsoid else nr.norm(x, 1) <= 1
    compiled = nr.Problem(nr.Minimize(x[0] * x[1]), [limit]).compile("palm_f")
    assert ("here it comes to palm_e" in compiled.explain()) != ellipsoid
    assert compiled.solve().method == "palm_f"


@pytest.mark.parametrize(
    ("name", "reason"),
    [("sqp", "too large"), ("augmented_lbfgs", "needs an objective"), ("rescaled_lbfgs", "smooth objective")],
)
def test_what_they_cannot_take_is_refused(name, reason):
    with pytest.raises(nr.ModelError, match=reason):
        nr.Problem(None, [nr.norm(nr.Variable(700)) == 1]).solve(name)


@pytest.mark.parametrize("name", ["sqp", "augmented_lbfgs", "rescaled_lbfgs"])
def test_curves_that_do_not_meet_get_no_promise(name):
    x = nr.Variable(2, value=[3.0, 1.0])
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x)), [x[0] * x[1] == 2, x[0] * x[1] == -1])
    with pytest.warns(nr.ConvergenceWarning):
        assert problem.solve(name).status in ("stalled", "iteration_limit")


def test_a_named_solve_says_whose_steps_it_took():
    result = curve()[0].solve("newton_shqp")
    assert result.method == "newton_shqp" and {step.method for step in result.history} == {"sqp"}
    x = nr.Variable(2, value=[-1.2, 1.0])
    valley = nr.Problem(nr.Minimize(100 * nr.square(x[1] - nr.square(x[0])) + nr.square(1 - x[0])))
    assert [step.method for step in valley.solve("palm_i").history][-1] == "sqp"
