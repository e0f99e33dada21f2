"""The rows of a conflict clash, and do not without any one of them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from clashing import KINDS, clashing, least

import nearpoint as nr
from nearpoint.cli import main
from nearpoint.solve import conflict


def listed(result):
    return [(row.constraint, row.index) for row in result.conflict_rows]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("method", ["auto", "conic"])
@pytest.mark.parametrize("kind", KINDS)
def test_no_row_can_be_dropped(kind, method):
    models = (clashing(kind, seed) for seed in range(40))
    refuted = (
        (model, result) for model in models if (result := model.problem.solve(method)).status == "infeasible"
    )
    for _ in range(3):
        model, result = next(refuted)
        violations = [model.violations[constraint][index] for constraint, index in listed(result)]
        assert least(sum(violations)) > 1e-5 and max(row.amount for row in result.conflict_rows) == 1
        assert all(least(sum(other for other in violations if other is not one)) < 1e-6 for one in violations)


@pytest.mark.parametrize("method", ["auto", "dykstra", "qp", "augmented"])
def test_two_floors_and_a_row(method):
    x = nr.Variable(4)
    floors, rows = x >= [0, 0.7, 0, 0.6], np.array([[1, 1, 1, 1], [0, 2, 0, 2]]) @ x <= [9, 2]
    result = nr.Problem(nr.Minimize(nr.sum_squares(x)), [floors, rows]).solve(method)
    assert listed(result) == [(floors, (1,)), (floors, (3,)), (rows, (1,))]
    assert [row.amount for row in result.conflict_rows] == pytest.approx([1, 1, 0.5])
    assert isinstance(result.conflict_rows, tuple) and result.conflict_rows[0].label is None


def test_four_rows_among_thousands():
    """Each says that a point of a grid is at most 1 above a neighbour, but those around one square ask for less."""
    grid, n = np.arange(41 * 41).reshape(41, 41), 41 * 41
    starts, ends = (
        np.r_[grid[:-1].ravel(), grid[:, :-1].ravel()],
        np.r_[grid[1:].ravel(), grid[:, 1:].ravel()],
    )
    starts, ends, eye = np.r_[starts, ends], np.r_[ends, starts], sp.eye_array(n, format="csr")
    square = [
        (grid[7, 9], grid[7, 10]),
        (grid[7, 10], grid[8, 10]),
        (grid[8, 10], grid[8, 9]),
        (grid[8, 9], grid[7, 9]),
    ]
    is_short = np.array([pair in square for pair in zip(starts, ends)])
    x = nr.Variable(n)
    result = nr.Problem(
        nr.Minimize(nr.sum_squares(x)), [(eye[ends] - eye[starts]) @ x <= 1 - 1.1 * is_short]
    ).solve()
    assert [row.index for row in result.conflict_rows] == [(k,) for k in np.flatnonzero(is_short)]


def test_the_mistyped_total_of_a_table_is_named():
    rng, names = np.random.default_rng(0), [f"sector {k}" for k in range(60)]
    prior = pd.DataFrame(rng.lognormal(0, 2, (60, 60)) * (rng.random((60, 60)) < 0.5), names, names)
    prior.iloc[17] = np.isin(np.arange(60), [3, 40]) * 1.0
    rows, columns = prior.sum(axis=1), prior.sum(axis=0)
    typo = 1.1 * columns.iloc[[3, 40]].sum()
    rows.iloc[17] += typo
    rows.iloc[18:] *= 1 - typo / rows.iloc[18:].sum()
    T = nr.Variable(labels=prior, nonneg=True)
    problem = nr.Problem(
        nr.Minimize(nr.sum(nr.kl_div(T, prior))), [T.sum(axis=1) == rows, T.sum(axis=0) == columns]
    )
    assert [row.label for row in problem.solve().conflict_rows] == ["sector 17", "sector 3", "sector 40"]
    result = problem.relax(hard=problem.constraints[1])
    assert (result.status, result.method) == ("relaxed", "bregman")
    pd.testing.assert_series_equal(T.to_pandas().sum(axis=0), columns, rtol=1e-7)
    assert result.changes[0].label == "sector 17"
    assert result.changes[0].amount == pytest.approx(rows.iloc[17] - columns.iloc[[3, 40]].sum())


def test_attributes_slices_and_twins():
    X = nr.Variable(labels=(["a", "b"], ["u", "v"]), bounds=(0, [[1, 1], [0.3, 0.4]]), name="X")
    rows = X.within(nr.sets.Simplex(), axis=1)
    found = nr.Problem(None, [rows]).solve().conflict_rows
    assert [(row.index, row.label) for row in found] == [
        ((1,), "b"),
        ((1, 0), ("b", "u")),
        ((1, 1), ("b", "v")),
    ]
    assert found[0].constraint is rows and found[1].constraint is X and found[1] != found[2]
    x = nr.Variable(2, name="x")
    balls = [x.within(nr.sets.Ball([c, 0], 1)) for c in (-2, 2)]
    for method in ("auto", "dykstra"):
        result = nr.Problem(nr.Minimize(nr.sum_squares(x)), [x <= 9, *balls]).solve(method)
        assert listed(result) == [(ball, ()) for ball in balls] and len(result.conflict) == 2
        assert "(#1)" in str(result.conflict_rows) and "(#2)" in result.conflict_rows._repr_html_()


def test_a_correlation_matrix_and_a_nonconvex_model():
    X = nr.Variable((4, 4), symmetric=True)
    views = X[[0, 0, 1, 2], [1, 2, 2, 3]] == [0.9, 0.9, -0.9, 0.1]
    result = nr.Problem(
        nr.Minimize(nr.sum_squares(X)), [unit := nr.diag(X) == 1, views, cone := X >> 0]
    ).solve()
    assert listed(result) == [*((c, (k,)) for c in (unit, views) for k in range(3)), (cone, ())]
    x = nr.Variable(3, bounds=(0, 1))
    result = nr.Problem(
        nr.Minimize(x[0] * x[1]), [x.within(nr.sets.Sparse(2)), floor := x >= [0, 2, 0]]
    ).solve()
    assert [(row.constraint is floor, row.index) for row in result.conflict_rows] == [
        (True, (1,)),
        (False, (1,)),
    ]


@pytest.mark.parametrize("method", ["auto", "qp"])
def test_they_are_found_when_read_for_the_data_of_that_solve(method, monkeypatch):
    x, floor = nr.Variable(3), nr.Parameter(labels=["a", "b", "c"], value=[2, 0, 0])
    problem = nr.Problem(
        nr.Minimize(nr.sum_squares(x)), [x >= floor, x.within(nr.sets.Box(0, 1)), x[0] + x[1] <= 9]
    )
    with monkeypatch.context() as patch:
        patch.setattr(conflict, "Thinning", None)
        first, batch = problem.solve(method), problem.solve_batch({floor: [[0, 0, 2]]}, method)
    floor.value = [0, 0.5, 0]
    assert problem.solve(method).conflict_rows == ()
    assert [
        result.conflict_rows[0].label for result in (first, *batch, pickle.loads(pickle.dumps(first)))
    ] == list("aca")
    assert x.value[1] == 0.5 and problem.constraints[0].dual_value[1] == pytest.approx(1)


def test_a_spent_budget_is_admitted(monkeypatch):
    monkeypatch.setattr(conflict, "BUDGET", 0.0)
    x = nr.Variable(30)
    found = nr.Problem(nr.Minimize(nr.sum_squares(x)), [x >= 1, nr.norm(x) <= 2]).solve().conflict_rows
    assert len(found) == 31 and conflict.UNFINISHED in str(found) and "more rows" in str(found)


def test_the_command_prints_them(tmp_path, capsys):
    x = nr.Variable(labels=pd.date_range("2024-03-01", periods=2), nonneg=True)
    nr.Problem(None, [(x <= [1, -1]).named("caps")]).compile().save(tmp_path / "m")
    assert main(["solve", str(tmp_path / "m")]) == main(["solve", str(tmp_path / "m"), "--json"]) == 1
    printed = capsys.readouterr().out
    assert ["caps", "1", "2024-03-02", "1"] in [line.split() for line in printed.splitlines()]
    assert '{"constraint": "caps", "index": [1], "label": "2024-03-02", "amount": 1.0}' in printed
