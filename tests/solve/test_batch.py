"""solve_batch, and what a parameter change recompiles."""

import cvxpy as cp
import numpy as np
import pytest
from layer_models import STACKED

import nearpoint as nr
from nearpoint.problem import workings
from nearpoint.solve.batch import Batch, Request
from nearpoint.solve.results import settings_of


def halfspaces(lang, n, m):
    rng = np.random.default_rng(0)
    x, v, b = lang.Variable(n, name="x"), lang.Parameter(n, name="v"), lang.Parameter(m, name="b")
    b.value = rng.random(m)
    return (
        lang.Problem(lang.Minimize(lang.sum_squares(x - v)), [rng.standard_normal((m, n)) @ x <= b, x >= -1]),
        x,
        v,
        b,
    )


@pytest.mark.parametrize(("n", "m", "vary_bounds"), [(8, 15, False), (8, 15, True), (300, 200, False)])
def test_a_batch_agrees_with_cvxpy_and_leaves_the_model_alone(n, m, vary_bounds):
    rng = np.random.default_rng(1)
    targets, bounds = rng.standard_normal((5, n)), rng.random((5, m))
    (problem, x, v, b), (peer, z, w, c) = halfspaces(nr, n, m), halfspaces(cp, n, m)
    results = problem.solve_batch({v: targets, b: bounds} if vary_bounds else {v: targets})
    assert (v.value, x.value, problem.status) == (None, None, None)
    for k in (0, 4):
        w.value, c.value = targets[k], bounds[k] if vary_bounds else c.value
        peer.solve(solver="CLARABEL")
        assert results[k].status == "optimal"
        assert results[k].value == pytest.approx(peer.value, rel=1e-6)
        np.testing.assert_allclose(results[k][x], z.value, atol=1e-4)


def test_each_problem_has_its_own_status_and_value():
    x, level = nr.Variable(2), nr.Parameter(value=1.0)
    problem = nr.Problem(nr.Minimize(nr.norm(x - 3) + level), [nr.norm(x) <= 2**0.5, x >= level])
    results = problem.solve_batch({level: [0, 5, 0.5]})
    assert [result.status for result in results] == ["optimal", "infeasible", "optimal"]
    assert [results[0].value, results[2].value] == pytest.approx([8**0.5, 8**0.5 + 0.5])
    assert level.value == 1


def test_a_faulty_batch_names_the_cause_and_restores_the_parameters():
    problem, _, v, b = halfspaces(nr, 2, 3)
    v.value = [1, 2]
    for values, message in [
        ({v: [[0, 0], [1, np.nan]]}, "problem 1 of the batch.* v in the objective is NaN"),
        ({v: np.zeros((2, 2)), b: np.ones((3, 3))}, "different numbers"),
        ({nr.Parameter(): [1]}, "not a parameter"),
        ({v: np.zeros((4, 3))}, r"shape \(2,\)"),
    ]:
        with pytest.raises(nr.ModelError, match=message):
            problem.solve_batch(values)
    np.testing.assert_array_equal(v.value, [1, 2])


def test_a_new_target_or_bound_keeps_the_compiled_maps():
    problem, _, v, b = halfspaces(nr, 8, 15)
    v.value = np.ones(8)
    compiled = problem.compile()
    before = [block._map for block in compiled.blocks]
    v.value, b.value = np.zeros(8), 2 * b.value
    assert all(block._map is old for block, old in zip(compiled.blocks, before, strict=True))


@pytest.mark.parametrize("kind", ["plain", "weighted", "plus", "ridge", "also a bound", "ball", "twice"])
def test_a_batch_of_targets_gives_what_single_solves_do(kind):
    x, v, weights = nr.Variable(4), nr.Parameter(4), np.array([1.0, 2, 3, 0.5])
    objective = {
        "weighted": nr.sum_squares(weights * (v - x)) + 2,
        "plus": nr.sum_squares(x + v),
        "ridge": nr.sum_squares(x - v) + nr.sum_squares(x),
        "twice": nr.sum_squares(x - v) + nr.sum_squares(v),
    }.get(kind, nr.sum_squares(x - v))
    extra = {"also a bound": x[0] <= v[1], "ball": nr.norm(x) <= 1}.get(kind, x[0] <= x[1])
    problem = nr.Problem(nr.Minimize(objective), [weights @ x <= 1, extra])
    targets = 2 * np.random.default_rng(2).standard_normal((6, 4))
    results = problem.solve_batch({v: targets})
    for result, v.value in zip(results, targets):
        assert result.value == pytest.approx(problem.solve().value, rel=1e-7, abs=1e-12)
        np.testing.assert_allclose(result[x], x.value, atol=1e-6)


@pytest.mark.parametrize("model", STACKED)
def test_a_stack_gives_what_single_solves_do(model):
    problem, data = model(np.random.default_rng(5), 8)
    batch = Batch(*workings(problem), Request("auto", settings_of(1e-8, None, None), {}), data, {}, {})
    batch.solve_stacks()
    assert all(solved.passed.all() for _, solved in batch.stacks) and batch.stacks
    for k, result in enumerate(problem.solve_batch(data)):
        for parameter, values in data.items():
            parameter.value = values[k]
        assert result.value == pytest.approx(problem.solve("conic", tol=1e-10).value, rel=1e-8)
        assert result.iterations == len(result.history) > 0 and max(result.residuals.values()) <= 1e-8
        for x in problem.variables():
            np.testing.assert_allclose(result[x], x.value, atol=1e-5)


def test_infinite_sides_and_exact_bounds_in_a_stack():
    x, upper = nr.Variable(3), nr.Parameter(3)
    problem = nr.Problem(nr.Minimize(nr.sum_squares([3, 7, 0.1] * (x - 1))), [x <= upper, nr.sum(x) <= 2.5])
    results = problem.solve_batch({upper: [[0.1, np.inf, np.inf], [np.inf, 0.3, 0.7]]})
    assert results[0][x][0] <= 0.1 and (results[1][x][1:] <= [0.3, 0.7]).all()
    np.testing.assert_allclose([result[x] for result in results], [[0.1, 1, 1], [1, 0.3, 0.7]])
