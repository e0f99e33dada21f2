"""Every method on every problem of the pool: it may give up, but it may never claim what is false."""

import numpy as np
import pytest
from pool import POOL, nearest

import nearpoint as nr

pytestmark = pytest.mark.filterwarnings("ignore::nearpoint.errors.ConvergenceWarning")

METHODS = {
    "dykstra": ("dykstra", {}),
    "plain dykstra": ("dykstra", {"accelerate": False}),
    "simultaneous": ("simultaneous", {}),
    "accelerated": ("accelerated", {}),
    "extended shqp": ("shqp", {"variant": "extended"}),
    "dual shqp": ("shqp", {"variant": "dual"}),
    "dual_newton": ("dual_newton", {}),
    "piqp": ("qp", {"engine": "piqp"}),
    "osqp": ("qp", {"engine": "osqp"}),
    "augmented": ("augmented", {}),
    "conic": ("conic", {}),
    "admm": ("admm", {}),
    "working_set": ("working_set", {}),
}
UNFINISHED = ("iteration_limit", "stalled")


def accepts(problem, method):
    try:
        problem.compile(method)
    except nr.ModelError as error:
        assert str(error).startswith(f"{method} cannot solve")
        return False
    return True


def assert_true_claim(case, problem, x, label):
    assert problem.status == case.status, label
    if case.status in ("infeasible", "unbounded"):
        assert x.value is None and problem.value is None, label
    elif case.answer is None:
        assert max(np.max(c.violation()) for c in problem.constraints) <= 1e-6, label
    else:
        accuracy = (2e-6 if case.regular else 1e-3) * case.unit
        np.testing.assert_allclose(x.value, case.answer, rtol=0, atol=accuracy, err_msg=label)


@pytest.mark.parametrize("name", POOL)
def test_auto_is_right(name):
    case = POOL[name]
    problem, x = case.build()
    problem.solve(max_iter=None if case.regular else 500)
    if case.regular or problem.status not in UNFINISHED:
        assert_true_claim(case, problem, x, name)
    elif "tangent" in name:
        np.testing.assert_allclose(x.value, case.answer, atol=1e-2)


@pytest.mark.parametrize("name", POOL)
def test_no_method_makes_a_false_claim(name):
    case = POOL[name]
    for label, (method, options) in METHODS.items():
        problem, x = case.build()
        if accepts(problem, method):
            budget = 120 if case.regular and case.status == "optimal" else 40
            if problem.solve(method, max_iter=budget, **options).status not in UNFINISHED:
                assert_true_claim(case, problem, x, label)


def _repeated(case):
    """Ten independent copies."""
    problems, xs = zip(*(case.build() for _ in range(10)))
    objective = nr.Minimize(sum(case.objective(x) for x in xs))
    return nr.Problem(objective, [c for problem in problems for c in problem.constraints]), xs[-1]


def _crowded(case):
    """Thousands of long rows that the answer does not touch."""
    problem, x = case.build()
    spare, rng = nr.Variable(10), np.random.default_rng(0)
    objective = case.objective(x) + nr.sum_squares(spare)
    idle = rng.standard_normal((2500, 10)) @ spare <= 1
    return nr.Problem(nr.Minimize(objective), [*problem.constraints, idle]), x


@pytest.mark.parametrize(
    ("method", "grown"), [("separate", _repeated), ("condensed", _crowded), ("few_rows", _crowded)]
)
def test_methods_for_large_structures_make_no_false_claim(method, grown):
    claims = 0
    for name, case in POOL.items():
        if case.objective is not None and case.regular and accepts(case.build()[0], "qp"):
            problem, x = grown(case)
            if accepts(problem, method) and problem.solve(method, max_iter=12).status not in UNFINISHED:
                assert_true_claim(case, problem, x, name)
                claims += 1
    assert claims >= 15


@pytest.mark.parametrize("label", METHODS)
def test_a_warm_start_follows_a_parameter_and_saves_work(label):
    method, options = METHODS[label]
    rng = np.random.default_rng(0)
    a, centre = rng.standard_normal((3, 12)), rng.standard_normal(12)
    x, target = nr.Variable(12), nr.Parameter(12, value=centre)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [x >= 0, a @ x == a @ rng.random(12)])
    assert problem.solve(method, **options).status == "optimal"
    target.value = centre + 1e-5 * rng.standard_normal(12)
    warm = problem.solve(method, **options)
    cold = problem.solve(method, warm_start=False, **options)
    assert warm.status == cold.status == "optimal"
    np.testing.assert_allclose(warm[x], cold[x], atol=1e-7)
    assert warm.iterations < cold.iterations or warm.iterations == cold.iterations <= 3


@pytest.mark.parametrize("label", METHODS)
def test_a_problem_that_was_empty_can_be_solved_again(label):
    method, options = METHODS[label]
    total = nr.Parameter(value=1.0)
    problem, x = nearest(nr, [0.9, 0.5, -0.3], lambda x: [x >= 0, nr.sum(x) == total])
    for total.value in (1.0, -1.0, 1.0):
        status = problem.solve(method, max_iter=300, **options).status
        assert status in (("optimal",) if total.value > 0 else ("infeasible", *UNFINISHED))
    np.testing.assert_allclose(x.value, [0.7, 0.3, 0], atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "qp", "augmented"])
def test_a_conflict_of_rows_leaves_out_the_bystander(method):
    x = nr.Variable(3)
    rules = {"A": x[0] >= 0.6, "B": x[1] >= 0.5, "C": x[2] >= 0, "D": x[2] <= 9, "E": nr.sum(x) == 1}
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x)), [c.named(name) for name, c in rules.items()])
    assert problem.solve(method).conflict == ("A", "B", "C", "E")


@pytest.mark.parametrize("height", [5.0, -0.5])
def test_a_conflict_of_discs_leaves_out_the_halfspace(height):
    x = nr.Variable(2)
    discs = [(nr.norm(x - [centre, 0]) <= 1).named(name) for name, centre in (("left", -2), ("right", 2))]
    problem = nr.Problem(
        nr.Minimize(nr.sum_squares(x - 1)), [(0.1 * x[0] + x[1] <= height).named("roof"), *discs]
    )
    assert problem.solve().conflict == ("left", "right")


def test_a_nuclear_norm_completion_has_cvxpys_value():
    import cvxpy as cp

    rng = np.random.default_rng(0)
    truth = rng.normal(size=(15, 2)) @ rng.normal(size=(2, 12))
    seen, X, Z = rng.random(truth.shape) < 0.6, nr.Variable(truth.shape), cp.Variable(truth.shape)
    result = nr.Problem(nr.Minimize(nr.norm(X, "nuc")), [X[seen] == truth[seen]]).solve()
    value = cp.Problem(cp.Minimize(cp.norm(Z, "nuc")), [Z[seen] == truth[seen]]).solve("CLARABEL")
    assert (result.status, result.value) == ("optimal", pytest.approx(value, rel=1e-6))
