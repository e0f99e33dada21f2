"""The automatic choice, refusals by name, the move to a stronger method, and the promised rate."""

import numpy as np
import pytest
from pool import POOL, nearest

import nearpoint as nr
from nearpoint.solve.registry import METHODS

pytestmark = pytest.mark.usefixtures("general")


@pytest.mark.parametrize(
    ("name", "method", "reason"),
    [
        ("simplex", "dykstra", "one projection"),
        ("correlation", "dual_newton", "one set under equations"),
        ("level set", "augmented", "known only by its gradients"),
        ("thin lens", "dykstra", "it is a distance"),
        ("linear program", "qp", "QP or LP"),
        ("linear on a lens", "conic", "conic form"),
    ],
)
def test_each_rule_picks_its_method_and_says_why(name, method, reason):
    compiled = POOL[name].build()[0].compile()
    assert compiled.method == method
    assert reason in compiled.explain()


@pytest.mark.parametrize(
    ("name", "method", "reason"),
    [
        ("thin lens", "qp", "qp cannot solve.*not polyhedral"),
        ("thin lens", "dual_newton", "dual_newton cannot solve.*method='auto'"),
        ("simplex", "simplex", "dykstra"),
    ],
)
def test_a_named_method_refuses_with_the_reason(name, method, reason):
    with pytest.raises(nr.ModelError, match=reason):
        POOL[name].build()[0].solve(method)


def convex_fit():
    """Second differences are nearly dependent, so sweeps over them crawl."""
    target = np.sin(np.linspace(0, 9, 300))
    return nearest(nr, target, lambda x: [x[:-2] - 2 * x[1:-1] + x[2:] >= 0])[0]


def test_auto_leaves_slow_sweeps_for_a_stronger_method():
    problem = convex_fit()
    assert problem.compile().method == "dykstra"
    result = problem.solve()
    assert (result.status, result.method) == ("optimal", "qp")
    assert (result.history[0].method, result.history[-1].method) == ("dykstra", "qp")


def test_auto_stays_with_fast_sweeps():
    result = POOL["lens, weight 1e+12"].build()[0].solve()
    assert result.status == "optimal" and {step.method for step in result.history} == {"dykstra"}


def test_a_named_method_is_never_replaced():
    with pytest.warns(nr.ConvergenceWarning):
        result = convex_fit().solve("dykstra", max_iter=600)
    assert result.status == "iteration_limit" and {step.method for step in result.history} == {"dykstra"}


@pytest.mark.parametrize(
    ("name", "promise"),
    [
        ("standing still", "linear, if the polyhedra have a common point"),
        ("thin lens", "linear, if the sets' relative interiors meet and strict complementarity"),
        ("p-norm ball", "sublinear, O(t^-1) in the dual value, from a p-norm set with p = 1.5"),
        ("level set", "none is known"),
    ],
)
def test_explain_gives_the_rate_and_its_conditions(name, promise):
    assert f"Sweep rate {promise}" in " ".join(POOL[name].build()[0].compile().explain().split())


def test_explain_gives_the_bids_briefly_and_the_refusals_on_request():
    compiled = POOL["correlation"].build()[0].compile()
    facts, lines = compiled.to_dict(), compiled.explain().splitlines()
    assert len(lines) <= 20 and "bregman" not in compiled.explain()
    assert [bid["method"] for bid in facts["bids"]] == [facts["method"], *facts["fallbacks"]]
    assert "bregman: its objective has no entropy" in compiled.explain(refusals=True)
    assert {*facts["rejected"], facts["method"], *facts["fallbacks"]} == set(METHODS)


def test_explain_gives_the_chain_of_reductions():
    x, costs = nr.Variable(400, bounds=(0, 1)), np.r_[1e20, -np.ones(399)]
    reductions = nr.Problem(nr.Minimize(costs @ x), [nr.cumsum(x) <= 3]).compile("qp").to_dict()["reductions"]
    assert [line.split()[0] for line in reductions] == ["capped", "lifted"]


def test_pivoting_refuses_a_large_linear_program_when_it_is_compiled():
    x = nr.Variable(150, bounds=(0, 1))
    with pytest.raises(nr.ModelError, match="not a positive definite quadratic"):
        nr.Problem(nr.Minimize(np.arange(150) @ x), [nr.sum(x) == 3]).compile("pivoting")
