"""No reduction is believed, and a chain maps points back link by link."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import nearpoint as nr
from nearpoint.core.forms import Candidate
from nearpoint.core.memo import Memo
from nearpoint.functions.pieces import Interval
from nearpoint.reductions import registry
from nearpoint.reductions.reduction import Reduced
from nearpoint.solve.loop import Run

pytestmark = pytest.mark.usefixtures("general")


def with_sides(lower, upper):
    """A wrong reduction, which gives every block of rows other sides."""

    def reduction(form):
        program = form.program
        blocks = [
            block
            if k == program.bounds
            else dataclasses.replace(block, piece=Interval(np.r_[lower], np.r_[upper]))
            for k, block in enumerate(program.blocks)
        ]
        return Reduced(
            form.with_program(dataclasses.replace(program, blocks=blocks, memo=Memo())), notes=("wrong",)
        )

    return reduction


def shifted(form):
    """A right one, for a distance under rows: x = u + 10."""
    program, goal = form.program, form.program.objective
    moves = [block.map.matvec(np.full(program.size, 10.0)) for block in program.blocks]
    blocks = [
        dataclasses.replace(block, piece=Interval(block.piece.lower - move, block.piece.upper - move))
        for block, move in zip(program.blocks, moves)
    ]
    goal = dataclasses.replace(goal, center=goal.center - 10)
    moved = form.with_program(dataclasses.replace(program, objective=goal, blocks=blocks, memo=Memo()))
    return Reduced(
        moved, lambda c: Candidate(c.x - 10, c.y), lambda c: Candidate(c.x + 10, c.y), ("shifted",)
    )


def model():
    x = nr.Variable(2, bounds=(0, 1))
    return x, nr.Problem(nr.Minimize(nr.sum_squares(x - [2, 1])), [nr.sum(x) <= 1.5])


@pytest.mark.parametrize(
    "sides", [(-np.inf, np.inf), (-np.inf, 0.5), (7.0, 8.0)], ids=["wider", "narrower", "empty"]
)
def test_a_wrong_reduction_costs_only_time(sides, monkeypatch):
    monkeypatch.setattr(registry, "PRESOLVE", [with_sides(*sides)])
    x, problem = model()
    assert problem.solve().status == "optimal"
    assert_allclose(x.value, [1, 0.5])


def test_a_callback_sees_the_users_point_through_a_chain(monkeypatch):
    monkeypatch.setattr(registry, "PRESOLVE", [shifted, shifted])
    (x, problem), seen = model(), []
    result = problem.solve("pivoting", callback=lambda progress: seen.append(progress[x]))
    assert (result.status, result.iterations) == ("optimal", 1)
    assert_allclose([*seen, x.value], [[1, 0.5]] * 2)


def test_explain_names_the_method_that_takes_the_reduced_form(monkeypatch):
    def without_rows(form):
        bounds = form.program.blocks[form.program.bounds]
        program = dataclasses.replace(form.program, blocks=[bounds], bounds=0, memo=Memo())
        return Reduced(
            form.with_program(program),
            lambda c: Candidate(c.x, [c.y[form.program.bounds]]),
            lambda c: Candidate(
                c.x, [c.y[0] if b is bounds else np.zeros(b.piece.size) for b in form.program.blocks]
            ),
            ("dropped the rows",),
        )

    x = nr.Variable(3, bounds=(0, 1))
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - 2)), [x[:2] + x[1:] <= 5])
    assert problem.compile().method == "pivoting"
    monkeypatch.setattr(registry, "PRESOLVE", [without_rows])
    assert problem.compile().method == problem.compile().to_dict()["bids"][0]["method"] == "dykstra"
    assert [step.method for step in problem.solve().history] == ["dykstra"]


LOSSES = {
    "divergence": lambda y, goal: nr.sum(nr.kl_div(y, goal)),
    "softplus": lambda y, goal: nr.sum(nr.logistic(goal - 3 * y)) + 0.1 * nr.sum(y),
    "norm": lambda y, goal: nr.norm(y - goal, 3),
}


@pytest.mark.parametrize("cap", [np.inf, 12.0])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_helper_is_substituted_and_its_equation_gets_its_multiplier(loss, cap, monkeypatch):
    rng = np.random.default_rng(0)
    a, goal, x, y = (
        rng.random((4, 30)),
        nr.Parameter(4, value=rng.uniform(5, 60, 4)),
        nr.Variable(30),
        nr.Variable(4),
    )
    rules = [2 * y == a @ x + 1, nr.sum(x) == 35, x >= 1, x <= 3, y[0] <= cap]
    problem = nr.Problem(nr.Minimize(LOSSES[loss](y, goal) + 0.01 * nr.sum_squares(x)), rules)
    assert "substituted 4 entries" in problem.compile().explain()
    with monkeypatch.context() as patch:
        patch.setattr("nearpoint.solve.driver.presolved", lambda form: None)
        expected = problem.solve(warm_start=False, requires_grad=True)
    duals, runs, through = [rule.dual_value for rule in rules], [], Run.through
    monkeypatch.setattr(Run, "through", lambda self, *rest: runs.append(self) or through(self, *rest))
    result = problem.solve(warm_start=False, requires_grad=True)
    assert [run.form.program.size for run in runs] == [30]
    assert (result.status, result.value) == ("optimal", pytest.approx(expected.value, rel=1e-7))
    for rule, dual in zip(rules, duals):
        assert_allclose(rule.dual_value, dual, atol=1e-4)
    assert_allclose(result.vjp({y: np.ones(4)})[goal], expected.vjp({y: np.ones(4)})[goal], atol=1e-4)


def test_a_conflict_through_a_helper_names_its_equation():
    x, y = nr.Variable(5), nr.Variable(2)
    rules = [(y == np.ones((2, 5)) @ x).named("sum"), (x >= 1).named("floor"), (y <= 4).named("cap")]
    result = nr.Problem(nr.Minimize(nr.sum(nr.exp(y))), rules).solve()
    assert (result.status, set(result.conflict)) == ("infeasible", {"sum", "floor", "cap"})


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_repeated_rows_are_joined_and_the_tightest_takes_the_multiplier(storage, monkeypatch):
    rng = np.random.default_rng(0)
    a, x = storage(rng.normal(size=(20, 30)) * (rng.random((20, 30)) < 0.6)), nr.Variable(30)
    caps, floor = rng.uniform(0.5, 1, (2, 20)), nr.Parameter(20, value=-rng.random(20))
    rules = [a @ x <= caps[0], (-3 * a) @ x >= -3 * caps[1], (0.1 * a) @ x >= 0.1 * floor]
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - 3 * rng.normal(size=30))), rules)
    assert "joined 60 rows into 20" in problem.compile().explain()
    with monkeypatch.context() as patch:
        patch.setattr("nearpoint.solve.driver.presolved", lambda form: None)
        expected = problem.solve(warm_start=False, requires_grad=True)
    duals, runs, through = [rule.dual_value for rule in rules], [], Run.through
    monkeypatch.setattr(Run, "through", lambda self, *rest: runs.append(self) or through(self, *rest))
    for warm in (False, True):
        result = problem.solve(warm_start=warm, requires_grad=True)
        assert (result.status, result.value) == ("optimal", pytest.approx(expected.value, rel=1e-7))
    assert [run.form.program.blocks[0].piece.size for run in runs] == [20, 20]
    for rule, dual in zip(rules, duals):
        assert dual.any()
        assert_allclose(rule.dual_value, dual, atol=1e-6)
    assert_allclose(result.vjp({x: np.ones(30)})[floor], expected.vjp({x: np.ones(30)})[floor], atol=1e-6)


@pytest.mark.parametrize(
    ("floor", "conflict"),
    [(1.5, {"tight", "floor"}), (-1.0, {"tight", "far"})],
    ids=["crossed", "with another"],
)
def test_a_conflict_through_joined_rows_names_the_tightest(floor, conflict):
    a, x = np.array([[1.0, 2, 0], [0, 1, 3]]), nr.Variable(3)
    rules = [(a @ x <= 9).named("loose"), (-2 * a @ x >= -2).named("tight"), (a @ x >= floor).named("floor")]
    rules += [(a.sum(axis=0) @ x >= (2.5 if floor < 0 else 0)).named("far")]
    result = nr.Problem(nr.Minimize(nr.sum_squares(x)), rules).solve()
    assert (result.status, set(result.conflict)) == ("infeasible", conflict)


def test_rows_that_only_a_huge_column_makes_alike_are_not_joined():
    a, x = np.column_stack([np.full(6, 1e15), np.arange(6.0), np.ones(6)]), nr.Variable(3)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - 1)), [a @ x <= np.arange(6.0)])
    assert "joined" not in problem.compile().explain()
