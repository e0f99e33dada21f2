"""A fault in the compiler, a method or a cut costs the promise, and never makes a false one."""

import copy
import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import nearpoint as nr
from nearpoint.backends.method import Bid, Infeasible, Iterate, Method
from nearpoint.compile import merge, objective, recognise
from nearpoint.core.forms import Candidate, Cut
from nearpoint.maps import Matrix
from nearpoint.solve import choose

pytestmark = pytest.mark.usefixtures("general")

A = np.array([[1.0, 2, 0.5], [0.5, 1, 3]])
TARGET = np.array([3.0, 2, -4])
CONSTRAINTS = {
    "rows": lambda x: A @ x <= 1,
    "sparse rows": lambda x: sp.csr_array(A) @ x <= 1,
    "a set": lambda x: (A @ x).within(nr.sets.Ball()),
    "a polyhedron": lambda x: x.within(nr.sets.Polyhedron(A, [1, 1])),
    "a ball": lambda x: nr.norm(A @ x) <= 1,
    "a cone": lambda x: nr.norm(A @ x) <= 1 + x[1],
    "facets": lambda x: nr.abs(A @ x) <= 1,
    "an ellipsoid": lambda x: nr.quad_form(A @ x, [[2, 1], [1, 2]]) <= 1,
    "a level set": lambda x: nr.sum(nr.exp(A @ x)) <= 3,
    "a matrix": lambda x: nr.diag(A @ x) << np.eye(2),
}
FAULTS = {
    "too loose": lambda matrix: 0.5 * matrix,
    "too tight": lambda matrix: 2 * matrix,
    "slightly off": lambda matrix: (1 + 1e-4) * matrix,
    "in a column whose entry is 0": lambda matrix: matrix * [1, 1, -3],
}


def corrupt_blocks(monkeypatch, fault):
    build = merge.Merged.__init__

    def faulty(self, *args, **options):
        build(self, *args, **options)
        self.blocks = [
            block if k == self.bounds else dataclasses.replace(block, map=Matrix(fault(block.map.dense())))
            for k, block in enumerate(self.blocks)
        ]

    monkeypatch.setattr(merge.Merged, "__init__", faulty)


def nearest(constrain, target=TARGET):
    x = nr.Variable(3)
    return nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [constrain(x).named("limit"), x >= 0])


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_a_corrupt_map_gets_no_promise(kind, fault, monkeypatch):
    assert nearest(CONSTRAINTS[kind]).solve().status == "optimal"
    corrupt_blocks(monkeypatch, FAULTS[fault])
    with pytest.warns(nr.ConvergenceWarning, match="limit differs from its compiled form"):
        assert nearest(CONSTRAINTS[kind]).solve().status == "stalled"


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("kind", ["rows", "a ball", "a level set"])
def test_a_corrupt_map_gets_no_promise_in_a_batch(kind, fault, monkeypatch):
    target = nr.Parameter(3)
    problem, targets = nearest(CONSTRAINTS[kind], target), TARGET + np.arange(4)[:, None]
    sound = copy.deepcopy(problem)
    expected = [result.value for result in sound.solve_batch({sound.parameters()[0]: targets})]
    corrupt_blocks(monkeypatch, FAULTS[fault])
    with pytest.warns(nr.ConvergenceWarning, match="in all"):
        results = problem.solve_batch({target: targets})
    for result, value in zip(results, expected):
        assert result.status == "stalled" or result.value == pytest.approx(value, rel=1e-9)


def test_a_corrupt_map_gets_no_promise_in_a_long_model(monkeypatch):
    corrupt_blocks(monkeypatch, lambda matrix: matrix[::-1])
    x = nr.Variable(601)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x)), [x[i] + i <= x[i + 1] for i in range(600)])
    with pytest.warns(nr.ConvergenceWarning, match="differs"):
        assert problem.solve().status == "stalled"


def test_a_corrupt_map_gets_no_certificate(monkeypatch):
    corrupt_blocks(monkeypatch, lambda matrix: -matrix)
    with pytest.warns(nr.ConvergenceWarning, match="differs"):
        assert nearest(lambda x: A @ x >= 1).solve().status == "stalled"


def test_a_corrupt_map_gets_no_promise_in_a_nonconvex_model(monkeypatch):
    corrupt_blocks(monkeypatch, FAULTS["too tight"])
    x = nr.Variable(3)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - TARGET)), [A @ x <= 1, x[0] * x[1] == 0.01])
    with pytest.warns(nr.ConvergenceWarning, match="differs"):
        assert problem.solve().status == "stalled"


def test_a_corrupt_objective_gets_no_promise(monkeypatch):
    build = objective._quadratic
    monkeypatch.setattr(
        objective, "_quadratic", lambda *args: dataclasses.replace(build(*args), center=TARGET + 0.1)
    )
    with pytest.warns(nr.ConvergenceWarning, match="objective differs"):
        assert nearest(CONSTRAINTS["rows"]).solve().status == "stalled"


def test_a_lost_constraint_gets_no_promise(monkeypatch):
    monkeypatch.setattr(recognise, "inequality", lambda *args: recognise.Lowered([], np.zeros))
    with pytest.warns(nr.ConvergenceWarning, match="limit does not hold as it was written"):
        assert nearest(CONSTRAINTS["a ball"]).solve(max_iter=20).status in ("stalled", "iteration_limit")


def test_an_operator_in_single_precision_is_no_fault():
    single = A.astype(np.float32)
    blur = LinearOperator(
        A.shape, lambda u: single @ u.astype(np.float32), lambda u: single.T @ u, dtype=float
    )
    assert nearest(lambda x: 3 * (blur @ (x / 3)) <= 1).solve(tol=1e-5).status == "optimal"


def solve_by(monkeypatch, problem, candidate, conflict=None):
    """Run a method that knows nothing, and offers this."""

    def lie(form, start, context):
        yield Iterate(1.0 if conflict else 0.0, lambda: candidate)
        if conflict is not None:
            raise Infeasible(conflict)

    monkeypatch.setattr(choose, "method_named", lambda name: Method(name, lambda form: Bid("named", ""), lie))
    return problem.solve("augmented", warm_start=False)


@pytest.mark.parametrize("loss", [nr.sum_squares, lambda r: nr.sum_squares(np.tril(np.ones((3, 3))) @ r)])
@pytest.mark.parametrize("factor", [0.0, -1.0, 0.5, 1.01, 1e9])
def test_a_corrupt_multiplier_gets_no_promise(loss, factor, monkeypatch):
    x = nr.Variable(3)
    problem = nr.Problem(nr.Minimize(loss(x - TARGET)), [A @ x <= -9])
    assert problem.solve().status == "optimal"
    answer = problem._resume
    assert solve_by(monkeypatch, problem, answer).status == "optimal"
    wrong = Candidate(answer.x + np.array([0, 0.03, -0.03]), [factor * y for y in answer.y])
    with pytest.warns(nr.ConvergenceWarning):
        assert solve_by(monkeypatch, problem, wrong).status == "stalled"


def test_the_right_point_with_a_corrupt_multiplier_gets_no_promise(monkeypatch):
    x = nr.Variable(3)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - TARGET)), [A @ x <= -9])
    problem.solve()
    wrong = problem._resume._replace(y=[1.01 * y for y in problem._resume.y])
    with pytest.warns(nr.ConvergenceWarning):
        assert solve_by(monkeypatch, problem, wrong).status == "stalled"


def test_a_conflict_is_verified(monkeypatch):
    x, nothing = nr.Variable(3), Candidate(np.zeros(3), [np.zeros(4)])
    goal = nr.Minimize(nr.sum_squares(x - TARGET))
    clashing, meeting = (nr.Problem(goal, [A @ x <= 1, A @ x >= least]) for least in (2, 0.5))
    assert solve_by(monkeypatch, clashing, nothing, (0, 1)).status == "infeasible"
    with pytest.warns(nr.ConvergenceWarning):
        assert solve_by(monkeypatch, meeting, nothing, (0, 1)).status == "stalled"


@pytest.mark.parametrize(
    "sources", [[], [(1.0, np.array([1.0, 1.0]))], [(-1.0, np.ones(2)), (2.0, np.zeros(2))]]
)
def test_a_cut_that_is_no_minorant_gets_no_promise(sources, monkeypatch):
    """At (1, 1) the forged slope cancels the gradient, and the forged cut touches the function."""
    x, point = nr.Variable(2), np.ones(2)
    penalty = nr.function(lambda u: np.abs(u).sum(), np.sign, x, convex=True)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - [3, 0.2]) + penalty))
    slope = -2 * (point - [3, 0.2])
    forged = Candidate(point, [slope], {0: Cut(1.0, slope @ point - 2, sources)})
    with pytest.warns(nr.ConvergenceWarning):
        assert solve_by(monkeypatch, problem, forged).status == "stalled"
