"""NaN, masked and infinite data, against the same models with those entries left out by hand."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import nearpoint as nr

INF, NAN = np.inf, np.nan
RNG = np.random.default_rng(0)
A, DATA, SEEN = RNG.random((5, 5)), RNG.random(5) + 0.5, np.array([True, False, True, True, False])
DROPPED = {
    "index": lambda x, d: nr.sum_squares((x - d)[SEEN]),
    "mask": lambda x, d: nr.sum_squares(SEEN * (x - d)),
    "mask outside": lambda x, d: nr.sum(nr.multiply(SEEN, nr.abs(A @ x - d))),
    "weights": lambda x, d: (SEEN * 2.0) @ nr.huber(x - d),
    "coefficient": lambda x, d: nr.sum((d * x)[SEEN]) + nr.sum_squares((x / d)[SEEN]),
    "prior": lambda x, d: nr.sum(nr.kl_div(x, d)[SEEN]),
    "matrix": lambda x, d: nr.norm((nr.outer(d, A[0]) @ x - 1)[SEEN]),
    "loop": lambda x, d: sum(nr.exp((x - d)[k]) for k in np.flatnonzero(SEEN)),
}
HOLDERS = {
    "array": lambda: np.where(SEEN, DATA, NAN),
    "masked": lambda: np.ma.array(DATA, mask=~SEEN),
    "pandas": lambda: pd.Series(DATA, dtype="Float64").where(SEEN),
    "polars": lambda: pl.Series([d if seen else None for d, seen in zip(DATA, SEEN)]),
    "parameter": lambda: nr.Parameter(5, value=np.where(SEEN, DATA, NAN), nonneg=True),
}


def problem_of(build, data):
    x = nr.Variable(5, name="x")
    return nr.Problem(nr.Minimize(build(x, data) + nr.sum_squares(x - 0.3)), [nr.sum(x) <= 2])


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("name", DROPPED)
def test_a_missing_entry_that_is_dropped_does_no_harm(name, holder, tmp_path):
    expected, problem = problem_of(DROPPED[name], DATA).solve(), problem_of(DROPPED[name], HOLDERS[holder]())
    problem.compile().save(tmp_path / "m")
    for one in (problem, nr.load(tmp_path / "m").problem):
        assert_allclose(one.solve()["x"], expected["x"], atol=1e-6)
        assert one.value == pytest.approx(expected.value) == one.objective.value


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize(
    "build",
    [
        lambda x, d: nr.sum_squares((x - d)[:4]),
        lambda x, d: nr.sum_squares((A @ (x - d))[SEEN]),
        lambda x, d: nr.sum_squares(nr.cumsum(x - d)[SEEN]),
        lambda x, d: nr.sum((nr.Constant(d) - 1) * (nr.Constant(d) - 1) * x),
        lambda x, d: -nr.sum(SEEN * nr.log(x + d)),  # a weight of 0 leaves the domain
        lambda x, d: nr.sum(2 ** (x / d)),
        lambda x, d: nr.sum(nr.maximum(x, d)),
        lambda x, d: x[0] * x[1] * nr.Constant(d)[1],
    ],
)
def test_one_that_counts_is_named(build, holder):
    word = "masked" if holder == "masked" else "NaN"
    with pytest.raises(nr.ModelError, match=f"in the objective is {word} at index 1"):
        problem_of(build, HOLDERS[holder]()).solve()


def test_a_mask_that_is_a_parameter_is_looked_at_for_each_solve():
    x, mask, data = nr.Variable(5), nr.Parameter(5, value=SEEN), nr.Parameter(5, name="data", value=DATA)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x)), [(mask * (x - data) == 0).named("fit")])
    problem.solve()
    data.value = holed = np.where(SEEN, 2 * DATA, NAN)
    assert_allclose(problem.solve()[x], np.nan_to_num(holed), atol=1e-9)
    assert_allclose([data.value, (x - data).value], [holed, 0 * holed], atol=1e-9)
    assert_allclose(problem.solve_batch({data: [holed, DATA]})[0][x], np.nan_to_num(holed), atol=1e-9)
    mask.value = np.ones(5)
    with pytest.raises(nr.ModelError, match="data in the constraint fit is NaN at index 1"):
        problem.solve()
    with pytest.raises(nr.ModelError, match="NaN at index 1"):
        nr.sets.Box(0, data).project(DATA)
    with pytest.raises(nr.ModelError, match="masked entries"):
        x[np.ma.array(SEEN, mask=SEEN)]


COSTS = np.array([[INF, 1, 2], [2, INF, 1], [1, 3, INF]])


def transport(goal, columns=(0.4, 0.4, 0.2), **attributes):
    X = nr.Variable((3, 3), name="X", **attributes)
    return nr.Problem(
        goal(X),
        [(X.sum(axis=1) == [0.2, 0.3, 0.5]).named("rows"), (X.sum(axis=0) == columns).named("columns")],
    )


@pytest.mark.parametrize(
    "goal",
    [
        lambda X: nr.Minimize(nr.sum(COSTS * X)),
        lambda X: nr.Minimize(nr.trace(COSTS.T @ X)),
        lambda X: nr.Minimize(nr.Parameter(9, value=COSTS.ravel()) @ nr.vec(X)),
        lambda X: nr.Minimize(sum(COSTS[i, j] * X[i, j] for i, j in np.ndindex(3, 3))),
        lambda X: nr.Maximize(3 + nr.sum(-COSTS * X)),
    ],
)
def test_an_infinite_cost_forbids_an_entry(goal, tmp_path):
    problem = transport(goal, nonneg=True)
    problem.compile().save(tmp_path / "m")
    for one in (problem, nr.load(tmp_path / "m").problem):
        result = one.solve()
        assert result.status == "optimal" and not np.diag(result["X"]).any()
        assert result.value == pytest.approx(1.5) == one.objective.value
    assert problem.compile().to_cvxpy().solve() == pytest.approx(1.5)
    assert "infinite cost" in problem.compile().explain()


def test_forbidden_entries_in_an_entropy_and_in_a_conflict():
    problem = transport(lambda X: nr.Minimize(nr.sum(COSTS * X) - nr.sum(nr.entr(X))))
    kernel, v = np.exp(-COSTS), np.ones(3)
    for _ in range(2000):
        v = [0.4, 0.4, 0.2] / (kernel.T @ (u := [0.2, 0.3, 0.5] / (kernel @ v)))
    assert_allclose(problem.solve()["X"], u[:, None] * kernel * v, atol=1e-7)
    problem = transport(lambda X: nr.Minimize(nr.sum(COSTS * X)), (0.1, 0.1, 0.8), nonneg=True)
    result = problem.solve()
    assert (
        result.status == "infeasible" and {"rows", "columns"} <= set(result.conflict) and result.conflict_rows
    )
    assert sum(row.amount for row in problem.relax().changes) == pytest.approx(0.6)


@pytest.mark.parametrize("loss", [nr.sum_squares, nr.norm])
@pytest.mark.parametrize("as_set", [False, True])
def test_a_target_of_minus_infinity_masks_an_entry(loss, as_set):
    x, scores = nr.Variable(4), nr.Parameter(4, value=[0.9, 0.5, 0.3, -INF])
    simplex = [x.within(nr.sets.Simplex())] if as_set else [x >= 0, nr.sum(x) == 1]
    problem = nr.Problem(nr.Minimize(loss(scores - x)), [simplex, x[0] + x[1] <= 0.7])
    result = problem.solve(requires_grad=True)
    assert_allclose(x.value, [0.55, 0.15, 0.3, 0], atol=1e-7)
    assert result.value == pytest.approx(loss([0.35, 0.35]).value) and x.value[3] == 0
    assert_allclose(result.vjp({x: [1, 0, 0, 5]})[scores], [0.5, -0.5, 0, 0], atol=1e-6)
    batch = problem.solve_batch({scores: [[-INF, 0.2, 0.6, -INF], [0, 0, 0, 0]]})
    assert_allclose([r[x] for r in batch], [[0, 0.3, 0.7, 0], [0.25] * 4], atol=1e-7)


def test_project_takes_infinite_entries_beyond_a_bound():
    assert_allclose(nr.project([0.9, -INF, 0.5], nr.sets.Simplex()), [0.7, 0, 0.3], atol=1e-8)
    assert_allclose(nr.project([INF, -INF, 0.5], nr.sets.Box(-1, [2, 3, 4])), [2, -1, 0.5])


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (
            lambda x: [1, INF] @ x[:2] - INF * x[2],
            "inf; give a finite number there, or give x at index 2 an upper bound",
        ),
        (lambda x: nr.sum_squares(x - [1, INF, 0]), "inf at index 1.* an upper bound"),
        (lambda x: nr.sum_squares(A[:3, :3] @ x - [1, -INF, 0]), "-inf at index 1"),
        (lambda x: nr.sum_squares(A[:3, :3] @ (x - [1, -INF, 0])), "-inf at index 1"),
        (lambda x: [1, INF, 0] @ nr.square(x), "inf at index 1"),
        (lambda x: nr.sum(nr.exp(x - [1, -INF, 0])), "-inf at index 1"),
        (lambda x: nr.sum(x - [1, -INF, 0]), "inf at index 1"),
        (lambda x: INF * (x[0] - x[1]), "is inf"),
    ],
)
def test_any_other_infinity_is_named(goal, message):
    x = nr.Variable(3, name="x", nonneg=True)
    with pytest.raises(nr.ModelError, match=message):
        nr.Problem(nr.Minimize(goal(x))).solve()


def test_no_derivative_is_lost_with_a_bound_that_is_a_parameter():
    x = nr.Variable(2, bounds=(nr.Parameter(value=0.1), None))
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - [1, -INF])))
    assert_allclose(problem.solve()[x], [1, 0.1])
    with pytest.raises(nr.ModelError, match="no derivative"):
        problem.solve(requires_grad=True)


def test_a_list_keeps_its_masks():
    row, X = np.ma.array([1.0, 999, 3], mask=[0, 1, 0]), nr.Variable((2, 3))
    with pytest.raises(nr.ModelError, match=r"index \(1, 1\)"):
        nr.Problem(nr.Minimize(nr.sum_squares(X - [np.ones(3), row]))).solve()


@pytest.mark.parametrize(
    "need", [lambda f: f[2] >= 5, lambda f: f[2:].sum() == 5, lambda f: np.eye(3) @ f >= 5]
)
def test_a_forbidden_entry_that_is_needed(need):
    flow = nr.Variable(3, nonneg=True)
    assert nr.Problem(nr.Minimize([3, 4, INF] @ flow), [need(flow)]).solve().status == "infeasible"
