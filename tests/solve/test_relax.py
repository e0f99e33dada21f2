"""`relax` against its two stages written by hand in CVXPY, and against closed forms."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from clashing import KINDS, clashing, least
from numpy.testing import assert_allclose

import nearpoint as nr

NORMS = {1: lambda w, v: w @ v, 2: lambda w, v: w @ v**2, "inf": lambda w, v: cp.max(cp.multiply(w, v))}


def check(kind, seed, norm):
    """Returns the status."""
    model, rng = clashing(kind, seed), np.random.default_rng(seed)
    hard = [c for c in model.violations if rng.random() < 0.2]
    weights = {c: rng.integers(1, 4, len(rows)) for c, rows in model.violations.items() if c not in hard}
    shaped = {c: w.reshape(np.add(max(model.violations[c]), 1).astype(int)) for c, w in weights.items()}
    result = model.problem.relax(hard, shaped, norm)
    kept = [v <= 0 for c in hard for v in model.violations[c].values()]
    if result.status == "infeasible":
        assert least(sum(v.args[0] for v in kept)) > 1e-7
        return result.status
    rows = {(c, index): v for c in weights for index, v in model.violations[c].items()}
    total = NORMS[norm](np.concatenate([[1], *weights.values()]), cp.hstack([0, *rows.values()]))
    first = least(total, kept)
    second = least(model.goal, [*kept, total <= first + 1e-8 * (1 + first)])
    assert result.status == ("relaxed" if first > 1e-7 else "optimal")
    assert result.value == pytest.approx(second, rel=2e-3) and result.bound <= second * (1 + 2e-3)
    model.variable.value = result["x"]
    assert total.value == pytest.approx(first, rel=1e-6, abs=1e-7) and all(c.violation() < 1e-7 for c in kept)
    amounts = {(row.constraint, row.index): row.amount for row in result.changes}
    assert_allclose([amounts.get(key, 0) for key in rows], [v.value for v in rows.values()], atol=1e-6)
    return result.status


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_two_stages_by_hand(kind, norm):
    assert "relaxed" in [check(kind, seed, norm) for seed in range(4)]


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("norm", "expected"), [(1, [0.3, 0]), (2, [0, 0]), ("inf", [0, 0])])
def test_two_discs_that_do_not_meet(norm, expected, scale):
    x = nr.Variable(2)
    discs = [x.within(nr.sets.Ball([c, 0], 1)) for c in (-2, 2)]
    result = nr.Problem(nr.Maximize(5 - scale * nr.sum_squares(x - [0.3, 1])), discs).relax(norm=norm)
    assert_allclose(x.value, expected, atol=1e-4)
    assert_allclose([row.amount for row in result.changes], [1 + expected[0], 1 - expected[0]], atol=1e-4)
    assert result.bound >= 5 - scale * nr.sum_squares(np.subtract(expected, [0.3, 1])).value - 1e-9 * (
        1 + scale
    )


def budgeted():
    w = nr.Variable(labels=["a", "b", "c"], nonneg=True)
    caps, budget = w <= [0.2, 0.3, 0.1], nr.sum(w) == 1
    return nr.Problem(nr.Minimize(nr.sum_squares(w - [0.9, 0, 0])), [caps, budget]), w, caps, budget


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [0.6, 0.3, 0.1]),
        ({"weights": pd.Series({"a": 3, "b": 1, "c": 1})}, [0.2, 0.4, 0.4]),
        ({"norm": 2, "weights": [1, 2, 2]}, [0.4, 0.4, 0.2]),
        ({"norm": "inf", "weights": [1, 2, 2], "method": "dykstra"}, [0.4, 0.4, 0.2]),
    ],
)
def test_caps_give_way_to_a_hard_budget(options, expected):
    problem, w, caps, budget = budgeted()
    assert problem.solve().status == "infeasible"
    result = problem.relax([budget, w], **options | {"weights": {caps: options.get("weights", 1)}})
    assert_allclose([w.value, result[w]], [expected] * 2, atol=1e-7)
    assert {row.label: row.amount for row in result.changes} == pytest.approx(
        caps.to_pandas().slack.mul(-1).loc[lambda excess: excess > 1e-7].to_dict()
    )
    assert problem.status == "infeasible" == problem.solve().status and problem.constraints == [caps, budget]
    assert "amount" in result._repr_html_() and "changed" in repr(result)


def test_the_other_statuses():
    problem, w, caps, budget = budgeted()
    result = problem.relax(hard=[caps, budget])
    assert result.status == "infeasible" and w.value is None and len(result.conflict_rows) == 4
    assert {row.constraint for row in result.conflict_rows} == {caps, budget}
    for goal in (problem.objective, None):
        result = nr.Problem(goal, [caps]).relax()
        assert (result.status, result.changes) == ("optimal", ())
    assert nr.Problem(None, [caps, budget]).relax().status == "relaxed"
    y = nr.Variable()
    assert nr.Problem(nr.Minimize(y), [caps, budget]).relax().status == "unbounded"
    with pytest.warns(nr.ConvergenceWarning):
        assert problem.relax(time_limit=0).status == "time_limit"
    assert problem.relax(callback=lambda progress: progress[w] is not None).status == "stopped"


def test_attributes_domains_and_infinite_sides():
    x = nr.Variable(3, bounds=(None, [9, 9, 1]))
    problem = nr.Problem(
        nr.Minimize(nr.sum_squares(x) - nr.sqrt(x[0])), [x <= [-1, np.inf, np.inf], x[2] >= 3, False]
    )
    result = problem.relax()
    assert_allclose(x.value, [0, 0, 1], atol=1e-7)
    assert [(row.index, round(row.amount, 6)) for row in result.changes] == [((0,), 1), ((), 2), ((), 1)]
    assert nr.Problem(None, [x >= np.inf]).relax().status == "infeasible"


def test_a_declared_sign_keeps_a_power_convex():
    x = nr.Variable(2, nonneg=True)
    problem = nr.Problem(nr.Minimize(nr.sum(x)), [cubes := nr.sum(x**3) <= 2, total := nr.sum(x) >= 4])
    assert [row.constraint for row in problem.solve().conflict_rows] == [cubes, total]
    assert problem.relax(hard=cubes).bound == pytest.approx(2, rel=1e-3)


def test_a_matrix_inequality_gives_by_its_distance():
    X, given = nr.Variable((3, 3)), np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])
    views = given == X
    result = nr.Problem(nr.Minimize(nr.trace(X)), [views, X >> 0]).relax(hard=views)
    assert [row.amount for row in result.changes] == pytest.approx([-np.linalg.eigvalsh(given)[0]])


def test_complex_and_nonconvex_models():
    z = nr.Variable(2, complex=True)
    result = nr.Problem(nr.Minimize(nr.sum_squares(z)), [z == [1, 3 + 4j], z[1] == 0]).relax(norm=2)
    assert_allclose([*z.value, *(row.amount for row in result.changes)], [1, 1.5 + 2j, 2.5, 2.5], atol=1e-6)
    x = nr.Variable(2, bounds=(0, 1), value=[0.9, 0.2])
    result = nr.Problem(nr.Maximize(x[0] * x[1]), [nr.sum(x) <= 1, nr.sum(x) >= 1.5]).relax()
    assert result.status == "relaxed"
    assert_allclose(x.value, 0.75, atol=1e-6)
    result = nr.Problem(nr.Minimize(x[0]), [x.within(nr.sets.Sphere(0, 2))]).relax(norm=2)
    assert_allclose([*x.value, result.changes[0].amount], [1, 1, 2 - 2**0.5], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda caps: {"norm": 3}, "norm of relax"),
        (lambda caps: {"hard": [nr.Variable() >= 0]}, "not a constraint that this problem"),
        (lambda caps: {"weights": [1, 2]}, "must map constraints"),
        (lambda caps: {"weights": {caps: 0}}, "must be positive"),
        (lambda caps: {"weights": {caps: [1, 2]}}, r"shape \(2,\)"),
        (lambda caps: {"weights": {caps: pd.Series({"c": 1, "b": 1, "a": 2})}}, "different orders"),
        (lambda caps: {"requires_grad": True}, "no derivatives"),
        (lambda caps: {"speed": 1}, "unknown option"),
    ],
)
def test_bad_arguments(options, message):
    problem, _, caps, _ = budgeted()
    with pytest.raises(nr.ModelError, match=message):
        problem.relax(**options(caps))


@pytest.mark.parametrize("norm", [1, 2])
def test_a_clash_that_is_smaller_than_the_tolerance_of_its_terms(norm):
    rng = np.random.default_rng(0)
    prior = rng.gamma(1, 1e6, (12, 10, 8))
    true, X = prior * rng.uniform(0.5, 2, prior.shape), nr.Variable(prior.shape)
    margins = [X.sum(axis=k) == true.sum(k).round() for k in range(3)]
    result = nr.Problem(nr.Minimize(nr.sum(nr.kl_div(X, prior))), margins).relax(norm=norm)
    assert result.status == "relaxed"
    assert 0 < max(abs(row.amount) for row in result.changes) < 5


def test_changes_near_the_tolerance_are_all_listed():
    table = np.random.default_rng(5).gamma(1, 1e6, (20, 15))
    X = nr.Variable(table.shape, nonneg=True)
    margins = [X.sum(axis=1) == table.sum(axis=1) + 100 * np.eye(20)[3], X.sum(axis=0) == table.sum(axis=0)]
    result = nr.Problem(nr.Minimize(nr.sum(nr.square(X - table) / table)), margins).relax(norm=2)
    assert_allclose([row.amount for row in result.changes], [100 / 35] * 35, rtol=1e-5)
