"""A model with whole entries in the rest of the product: limits, refusals, repairs, files and CVXPY."""

import signal
import subprocess
import sys
import threading

import cvxpy as cp
import numpy as np
import pytest
from counting import needs_scip

import nearpoint as nr
import nearpoint.cvxpy


def shares():
    x, target = (
        nr.Variable(3, integer=True, name="x"),
        nr.Parameter(3, value=[1.4, 2.35, 3.25], name="target"),
    )
    return nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [x.sum() == 7, x >= 0]), x, target


def split():
    """Cornuéjols and Dawande's market split, which branching takes hours to close."""
    A, x = np.random.default_rng(0).integers(0, 100, (6, 50)), nr.Variable(50, boolean=True)
    return nr.Problem(nr.Minimize(nr.norm1(A @ x - A.sum(axis=1) // 2))), x


def test_a_limit_gives_the_best_point_and_a_bound(capsys):
    (problem, x), seen = split(), []
    with pytest.warns(nr.ConvergenceWarning):
        result = problem.solve(
            time_limit=2, verbose=True, callback=lambda progress: seen.append(progress.method)
        )
    assert result.status == "time_limit"
    assert set(x.value) == {0, 1}
    assert result.bound <= result.value == problem.objective.value
    assert set(seen) == {"mixed_integer"}
    assert "mixed_integer" in "".join(capsys.readouterr())


def test_ctrl_c_ends_the_engine():
    before, threads = signal.signal(signal.SIGALRM, signal.default_int_handler), set(threading.enumerate())
    signal.alarm(2)
    try:
        with pytest.raises(KeyboardInterrupt):
            split()[0].solve()
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)
    for thread in set(threading.enumerate()) - threads:
        thread.join(30)
        assert not thread.is_alive()


def test_a_wide_gap_is_met_sooner():
    rng = np.random.default_rng(0)
    A, x = rng.uniform(1, 2, (30, 200)), nr.Variable(200, boolean=True)
    result = nr.Problem(nr.Maximize(A.mean(axis=0) @ x), [A @ x <= 100]).solve(gap=0.05)
    assert result.status == "optimal"
    assert result.value < result.bound <= 1.05 * result.value
    with pytest.raises(nr.ModelError, match="gap"):
        shares()[0].solve(gap=2)


def test_new_data_and_a_batch():
    problem, x, target = shares()
    assert problem.solve()[x].tolist() == [2, 2, 3]
    target.value = [0.1, 0.7, 6.2]
    assert problem.solve()[x].tolist() == [0, 1, 6]
    assert problem.constraints[0].dual_value is None
    batch = problem.solve_batch({target: [[7.2, 0, 0], [3.4, 3.6, -1]]})
    assert [result[x].tolist() for result in batch] == [[7, 0, 0], [3, 4, 0]]


def test_what_is_refused():
    problem, x, _ = shares()
    with pytest.raises(nr.ModelError, match="derivative"):
        problem.solve(requires_grad=True)
    with pytest.raises(nr.ModelError, match="whole"):
        problem.solve("dykstra")
    with pytest.raises(nr.ModelError, match="convex"):
        nr.Problem(nr.Maximize(nr.sum_squares(x)), [nr.abs(x) <= 2]).solve()
    with pytest.raises(nr.ModelError, match="whole"):
        nr.Network(
            3, [lambda z: nr.Problem(nr.Minimize(nr.sum_squares(z - 0.4)), [z == x])] * 2, [(0, 1)]
        ).solve()
    with pytest.raises(nr.ModelError, match="coordinates"):
        nr.Variable(2, integer=[(5,)])
    with pytest.raises(nr.ModelError, match="declared integer"):
        nr.Parameter(integer=True, value=1.5)


def test_without_the_extra():
    """SciPy's own HiGHS solves what is linear, and the rest says what to install."""
    code = """
import sys
sys.modules.update(pyscipopt=None, highspy=None)
import nearpoint as nr
x = nr.Variable(2, integer=True, nonneg=True)
print(nr.Problem(nr.Maximize([5, 4] @ x), [[6, 4] @ x <= 24, [1, 2] @ x <= 6]).solve().value)
nr.Problem(nr.Minimize(nr.norm([[1, 0.9], [0.3, 0.4]] @ x - [4.1, 1.57]) + 0.01 * x[0])).solve()
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout.split()[-1:] == ["20.0"], run.stderr
    assert "nearpoint[integer]" in run.stderr


@pytest.mark.parametrize("norm", [1, pytest.param(2, marks=needs_scip), "inf"])
@pytest.mark.parametrize(("row", "side"), [([2, 2, 2], 5), ([6, 10, 16], 33)])
def test_a_repair(row, side, norm):
    x = nr.Variable(3, integer=True)
    odd = row @ x == side
    result = nr.Problem(nr.Minimize(nr.sum_squares(x - [1.2, 0.9, 1.1])), [odd]).relax(
        norm=norm, time_limit=60
    )
    assert (result.status, x.value.tolist()) == ("relaxed", [1, 1, 1])
    assert [(change.constraint, change.amount) for change in result.changes] == [(odd, 1)]


def test_rows_that_clash_only_in_whole_numbers():
    x = nr.Variable(3, integer=True)
    floor, cap = x >= [0, 0.2, 0], x <= [5, 0.8, 5]
    rows = nr.Problem(nr.Minimize(x.sum()), [x.sum() <= 9, floor, cap]).solve().conflict_rows
    assert {(id(row.constraint), row.index) for row in rows} == {(id(floor), (1,)), (id(cap), (1,))}


def test_saved_explained_and_exported(tmp_path):
    x = nr.Variable(3, integer=[(0,)], boolean=[(1,)], name="x")
    compiled = nr.Problem(nr.Minimize(nr.norm1(x - 2.4))).compile()
    compiled.save(tmp_path / "whole.nrp")
    np.testing.assert_allclose(nr.load(tmp_path / "whole.nrp").solve()["x"], [2, 1, 2.4])
    assert "mixed_integer" in str(compiled.explain())
    assert compiled.to_cvxpy().solve("HIGHS") == pytest.approx(1.8)


@pytest.mark.filterwarnings("ignore::FutureWarning")  # of CVXPY, about its own FiniteSet
def test_from_cvxpy():
    x, on, level = cp.Variable(3, integer=True), cp.Variable(3, boolean=True), cp.Variable()
    goal = cp.norm1(x - [1.4, 2.6, 3.3]) + [2, 1, 2] @ on + cp.abs(level - 1.2)
    problem = cp.Problem(cp.Minimize(goal), [x <= 5 * on, cp.FiniteSet(level, [0, 0.5, 3])])
    expected = problem.solve("HIGHS"), x.value, on.value
    assert problem.solve(method="nearpoint") == pytest.approx(expected[0])
    np.testing.assert_allclose([x.value, on.value], expected[1:], atol=1e-9)
