"""Input of the kinds that break other tools, each with its right result."""

import pickle
import signal
import subprocess
import sys
import threading
import tracemalloc
from decimal import Decimal
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from pool import nearest

import nearpoint as nr
from nearpoint import sets

INF = np.inf


def solved(target, constraints, expected, method="auto", **attributes):
    x = nr.Variable(np.shape(expected), **attributes)
    result = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), constraints(x)).solve(method)
    assert result.status == "optimal"
    np.testing.assert_allclose(x.value, expected, atol=1e-6)
    return x.value


def correlation(a, b, c):
    return np.array([[1, a, b], [a, 1, c], [b, c, 1]])


@pytest.mark.parametrize("method", ["auto", "dykstra", "qp", "augmented"])
@pytest.mark.parametrize("scaled", ["objective", "row", "unit"])
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_scale_changes_nothing(method, scaled, factor):
    weight, row, unit = (factor if scaled == name else 1.0 for name in ("objective", "row", "unit"))
    u = nr.Variable(3)
    x = unit * u
    problem = nr.Problem(
        nr.Minimize(weight * nr.sum_squares(x - [3, 2, -2])), [x >= 0, row * nr.sum(x) == row * 3]
    )
    assert problem.solve(method).status == "optimal"
    np.testing.assert_allclose(x.value, [2, 1, 0], atol=1e-7)


def test_bounds_hold_exactly():
    assert solved([0.9, 0.5, -0.3], lambda x: [x >= 0, nr.sum(x) == 1], [0.7, 0.3, 0]).min() >= 0


def test_a_point_that_stands_still_is_not_taken_for_the_answer():
    problem, x = nearest(nr, [100, 50], lambda x: [x.within(sets.Box(0, 1)), x[0] + x[1] <= 1])
    assert problem.solve("dykstra", accelerate=False).iterations > 90
    np.testing.assert_allclose(x.value, [1, 0], atol=1e-7)
    solved(
        10, lambda x: [x.within(sets.Ball(0.5, 0.5)), x.within(sets.Ball(-2.25, 2.75))], 0.5, "simultaneous"
    )


def test_a_solve_resumes_after_a_limit():
    problem, X = nearest(nr, correlation(0.9, 0.6, -0.8), lambda X: [nr.diag(X) == 1, X >> 0], symmetric=True)
    with pytest.warns(nr.ConvergenceWarning):
        assert problem.solve("dykstra", max_iter=2).status == "iteration_limit"
    problem.solve("dykstra")
    np.testing.assert_allclose(X.value, correlation(0.608562, 0.352845, -0.527741), atol=1e-6)


def test_a_target_that_is_not_finite_is_named_and_can_be_mended():
    x, target = nr.Variable(2), nr.Parameter(2, name="goal")
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [x >= 0, x <= 2])
    for bad in (INF, np.nan):
        with pytest.raises(nr.ModelError, match=r"goal.* at index 1"):
            target.value = [1, bad]
            problem.solve()
    target.value = [1, 3]
    np.testing.assert_allclose(problem.solve()[x], [1, 2])


@pytest.mark.parametrize(
    "method", ["auto", "dykstra", "qp", "shqp", "accelerated", "simultaneous", "augmented"]
)
@pytest.mark.parametrize("far", [INF, 1e12, 1e30])
def test_infinite_bounds(method, far):
    b = nr.Parameter(name="b")
    problem, x = nearest(nr, [3, -2, 4], lambda x: [x >= [-far, 0, -far], x <= [1, far, far], nr.sum(x) <= b])
    for b.value, expected in [(3, [1, 0, 2]), (far, [1, 0, 4]), (-INF, None), (3, [1, 0, 2])]:
        result = problem.solve(method)
        assert result.status == ("optimal" if expected else "infeasible")
        assert x.value is None if expected is None else np.allclose(x.value, expected, atol=1e-7)


def _read_only():
    array = np.array([[1.0, 0], [0, 0]])
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "make",
    [
        *(
            lambda t=t: np.array([[1, 0], [0, 0]], dtype=t)
            for t in ("i8", "u1", "i1", "f2", "f4", ">f8", "?", "g")
        ),
        lambda: [[1, 0], [0, 0]],
        lambda: ((True, 0.0), (Fraction(0), Decimal(0))),
        lambda: np.array([[1.0, 9, 0], [0, 9, 0]])[:, ::2],
        lambda: np.ma.array([[1, 0], [0, 0]]),
        lambda: pd.DataFrame([[1, 0], [0, 0]], dtype="Int64"),
        lambda: sp.coo_matrix([[1, 0], [0, 0]]),
        lambda: sp.csr_matrix([[1, 0], [0, 0]]).todense(),
        _read_only,
    ],
)
def test_number_types(make):
    target, X = make(), nr.Variable((2, 2))
    for difference in (X - target, target - X):
        nr.Problem(nr.Minimize(nr.sum_squares(difference)), [X >= 0, X.sum(0) == 1, X.sum(1) == 1]).solve()
        np.testing.assert_allclose(X.value, [[0.75, 0.25], [0.25, 0.75]])
    assert X.value.dtype == np.float64
    assert np.array_equal(target.toarray() if sp.issparse(target) else target, [[1, 0], [0, 0]])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.array([1j, None]), "1j at index 0"),
        (["1", "2"], "convert it"),
        ([1, None], "None at index 1"),
        ([[1, 2], [3]], "rectangular"),
        (np.ma.array([1, 2], mask=[0, 1]), "masked"),
        (pd.Series([1, None], dtype="Int64"), "index 1"),
        (10**400, "too large"),
        ({1, 2}, "real number"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_is_not_real_data_is_refused(data, message):
    with pytest.raises(nr.ModelError, match=message):
        nr.Problem(nr.Minimize(nr.sum_squares(nr.Variable(2) - data))).solve()


def test_pandas_operands_give_one_expression_and_their_labels_must_agree():
    x, series = nr.Variable(2), pd.Series({"a": 5.0, "b": 1.0})
    frame = pd.DataFrame([[1.0, 2.0]], columns=["a", "b"])
    assert all(
        isinstance(e, nr.Expression) for e in (series - x, series * x, frame @ x, series @ x, x @ frame.T)
    )
    assert isinstance(series >= x, nr.Constraint)
    assert (frame @ series).tolist() == [7]
    solved(series, lambda x: [x <= pd.Series({"a": 2, "b": 4})], [2, 1])
    swapped = pd.Series({"b": 4, "a": 2})
    for bound in (
        lambda: x <= swapped,
        lambda: x <= nr.Parameter(2, value=swapped),
        lambda: x.within(sets.Box(0, swapped)),
    ):
        with pytest.raises(nr.ModelError, match="labels"):
            nr.Problem(nr.Minimize(nr.sum_squares(x - series)), [bound()]).solve()
    with pytest.raises(nr.ModelError, match="labels"):
        nr.project(series, sets.Box(0, swapped))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_matrix])
def test_sparse_input_with_repeated_and_unsorted_entries(kind, form):
    raw = kind(([2, 0.5, 0.5], [1, 0, 0], [0, 3]), shape=(1, 2))
    A = raw if form == "csr" else raw.copy().asformat(form)
    solved(0, lambda x: [A @ x == 5], [1, 2])
    solved(0, lambda x: [x @ A.T == 5], [1, 2])
    np.testing.assert_allclose(nr.project([0, 0], sets.Affine(A, [5])), [1, 2])
    assert (raw.data.tolist(), raw.indices.tolist()) == ([2, 0.5, 0.5], [1, 0, 0])


def test_repeated_small_integers_do_not_overflow():
    A = sp.coo_array((np.array([100, 100], dtype=np.int8), ([0, 0], [0, 0])), shape=(1, 1))
    solved(0, lambda x: [A @ x == 400], [2])


def test_shapes():
    with pytest.raises(nr.ModelError, match=r"\(3,\).*\(3, 1\)"):
        nr.Variable(3) - np.zeros((3, 1))
    solved(np.arange(3), lambda X: [X <= [9, 9, 1]], [[0, 1, 1], [0, 1, 1]])
    solved(np.arange(1, 7), lambda x: [nr.reshape(x, (2, 3))[0] == 0], [0, 0, 0, 4, 5, 6])


def test_python_syntax():
    x = nr.Variable(2)
    for faulty in (
        lambda: 0 <= x <= 1,
        lambda: (x >= 0) and (x <= 1),
        lambda: max(x[0], x[1]),
        lambda: x < 1,
    ):
        with pytest.raises(nr.ModelError, match=r"\[0 <= x, x <= 1\]|strict"):
            faulty()
    solved([-1, 3], lambda x: [np.float64(0) <= x, True, [[(x[i] <= 2 for i in range(2))], np.True_]], [0, 2])
    assert nr.Problem(None, [x >= 0, False]).solve().conflict == ("False",)


def test_long_models():
    n = 20_001
    x, target = nr.Variable(n), np.arange(n)[::-1]
    chain = [x[i] <= x[i + 1] for i in range(n - 1)]
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [*chain, sum(x[i] for i in range(n)) >= 0])
    assert problem.solve().status == "optimal"
    np.testing.assert_allclose(x.value, (n - 1) / 2)
    assert len(repr(problem.constraints[-1])) < 200
    assert pickle.loads(pickle.dumps(problem)).status == "optimal"


def test_a_long_sum_of_squares_and_a_shared_subexpression():
    x = nr.Variable(3000)
    nr.Problem(nr.Minimize(sum((x[i] - i) ** 2 for i in range(3000))), [x <= 10]).solve()
    np.testing.assert_allclose(x.value, np.minimum(np.arange(3000), 10))

    def doubled(x):
        for _ in range(200):
            x = (x + x) / 2
        return [x <= 1, x[0] <= 0]

    solved([2, 2], doubled, [0, 1])


def test_memory_is_linear_in_a_parameters_length():
    n = 200_000
    x, target = nr.Variable(n), nr.Parameter(n, value=np.random.default_rng(0).standard_normal(n))
    nr.project(
        [1.0, 2.0], sets.Simplex(), sets.Box(0, 9), method="dykstra"
    )  # compiling a kernel is not our memory
    tracemalloc.start()
    status = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [x.within(sets.Simplex())]).solve().status
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (status, peak < 1000 * n) == ("optimal", True)
    np.testing.assert_allclose(x.value, sets.Simplex().project(target.value), atol=1e-12)


def test_semidefinite_answers_are_usable():
    floor = sets.PSD(floor=1e-6)
    expected = correlation(*3 * [-0.4999995])
    for attributes in ({"symmetric": True}, {}):
        X = solved(
            correlation(-0.8, -0.8, -0.8),
            lambda X: [nr.diag(X) == 1, X.within(floor)],
            expected,
            **attributes,
        )
        np.testing.assert_allclose(X, expected, atol=1e-8)
        np.testing.assert_array_equal(X, X.T)
        np.linalg.cholesky(X)
    np.testing.assert_allclose(nr.project([[1, 3], [-3, 1]], sets.PSD()), np.eye(2))


def test_a_conflict_leaves_out_bystanders():
    def constraints(x):
        return [
            c.named(name)
            for name, c in zip("ABCDE", [x[0] >= 0.6, x[1] >= 0.5, x[2] >= 0, x[2] <= 9, x.sum() == 1])
        ]

    assert nearest(nr, np.zeros(3), constraints)[0].solve().conflict == tuple("ABCE")


def test_two_constraints_that_print_alike_stay_two_in_a_conflict():
    x = nr.Variable(20, name="x")
    balls = [x.within(sets.Ball(center=np.full(20, at), radius=1)) for at in (0.0, 1.0)]
    conflict = nr.Problem(nr.Minimize(nr.sum_squares(x)), balls).solve().conflict
    assert len(conflict) == 2 and conflict[0] == conflict[1]


def test_dependent_rows():
    A = np.array([[1, 1, 0], [1, 1, 0], [0, 1, 1], [1, 2, 1]])
    solved(0, lambda x: [A @ x == [3, 3, 3, 6]], [1, 2, 1])
    assert nearest(nr, np.zeros(3), lambda x: [A @ x == [3, 3, 3, 7]])[0].solve().status == "infeasible"
    with pytest.raises(nr.SolveError) as caught:
        nr.project(np.zeros(3), sets.Affine(A, [3, 3, 3, 7]))
    assert caught.value.result.status == "infeasible"


@pytest.mark.parametrize(
    "method", ["auto", "dykstra", "qp", "shqp", "accelerated", "simultaneous", "augmented"]
)
def test_empty_parts(method):
    solved(
        [1, 2],
        lambda x: [np.zeros((1, 2)) @ x <= 0, np.zeros((0, 2)) @ x <= np.zeros(0), x[:0] == 1],
        [1, 2],
        method,
    )
    solved([1, 2], lambda x: [], [1, 2], method)
    problem, _ = nearest(nr, [1, 2], lambda x: [x >= 0, (np.zeros(2) @ x <= -1).named("never")])
    assert problem.solve(method).conflict == ("never",)


def test_a_model_with_no_unknowns():
    assert nr.project(np.zeros(0), sets.Box(0, 1), sets.Ball()).shape == (0,)
    assert nr.Problem(nr.Minimize(3)).solve().value == 3
    assert nr.Problem(None, [nr.Parameter(value=2) <= 1]).solve().status == "infeasible"


def test_a_pickled_problem_goes_on_in_a_new_process(tmp_path):
    x, target = nr.Variable(2), nr.Parameter(2, value=[3, 4])
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [nr.norm(x) <= 1])
    result = problem.solve()
    (tmp_path / "problem").write_bytes(pickle.dumps((problem, x, target, result)))
    script = """
import pickle, numpy as np, nearpoint as nr
problem, x, target, result = pickle.load(open("problem", "rb"))
assert np.allclose(result[x], [0.6, 0.8]) and np.isclose(problem.constraints[0].dual_value, 8)
new = [nr.Variable(2) for _ in range(2000)]
new = next((v for v in new if v.name == x.name), new[0])
target.value = [0, 5]
assert np.allclose(problem.solve()[x], [0, 1])
nr.Problem(problem.objective, [problem.constraints, new == x + 7]).solve()
assert np.allclose([x.value, new.value], [[0, 1], [7, 8]], atol=1e-6)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_threads_and_then_an_interrupt():
    def lens(offset):
        return nearest(nr, [0, 1], lambda x: [nr.norm(x - [offset, 0]) <= 1, nr.norm(x - [-offset, 0]) <= 1])

    cases = {offset: lens(offset) for offset in (0.99, 0.999)}
    threads = [threading.Thread(target=problem.solve, args=("shqp",)) for problem, _ in cases.values()]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)
    for offset, (_, x) in cases.items():
        np.testing.assert_allclose(x.value, [0, (1 - offset**2) ** 0.5], atol=1e-6)
    problem, x = lens(0.6)
    if threading.current_thread() is threading.main_thread():
        with pytest.raises(KeyboardInterrupt):
            problem.solve("shqp", callback=lambda progress: signal.raise_signal(signal.SIGINT))
    np.testing.assert_allclose(problem.solve()[x], [0, 0.8], atol=1e-7)


def test_degenerate_sets_and_ties():
    np.testing.assert_array_equal(nr.project([1, 2], sets.Ball([1, 2], 3)), [1, 2])
    solved([5, 5], lambda x: [x.within(sets.Ball([1, 2], 0)), nr.sum(x) <= 9], [1, 2])
    with pytest.raises(nr.ModelError, match="radius"):
        sets.Ball(radius=-1)
    first, second = (nr.project([1, 2], sets.Sphere([1, 2], 3)) for _ in range(2))
    assert (np.linalg.norm(first - [1, 2]), first.tolist()) == (pytest.approx(3), second.tolist())
    assert np.count_nonzero(nr.project([2, -2, 2, 1], sets.Sparse(2))) == 2


def _overwrites(point):
    answer = np.clip(point, 0, 1)
    point[:] = np.nan
    return answer


FAULTS = {
    "raises": lambda u: 1 / 0,
    "NaN": lambda u: u * np.nan,
    "shape": lambda u: u[:1],
    "None": lambda u: None,
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("where", ["convex set", "set", "convex gradient", "gradient", "matvec"])
def test_faulty_user_code_names_its_constraint(where, fault):
    def constraint(x):
        if "set" in where:
            return x.within(sets.FromProjection(FAULTS[fault], convex="convex" in where))
        if "gradient" in where:
            return nr.function(lambda u: u @ u, FAULTS[fault], x, convex="convex" in where) <= 1
        return SimpleNamespace(shape=(2, 2), matvec=FAULTS[fault], rmatvec=lambda u: u) @ x <= 1

    with pytest.raises(nr.ModelError, match="mine"):
        nearest(nr, [3, 4], lambda x: [constraint(x).named("mine"), nr.norm(x) <= 9])[0].solve()


def test_user_code_that_writes_into_its_argument_does_no_harm_and_a_wrong_adjoint_is_refused():
    solved(
        [3, -4], lambda x: [x.within(sets.FromProjection(_overwrites, convex=True)), nr.norm(x) <= 9], [1, 0]
    )
    A = np.array([[1.0, 2], [0, 1]])
    wrong = SimpleNamespace(shape=(2, 2), matvec=A.__matmul__, rmatvec=A.__matmul__)
    with pytest.raises(nr.ModelError, match=r"mine.*adjoint"):
        nearest(nr, [3, 4], lambda x: [(wrong @ x <= 1).named("mine")])[0].solve()


def test_past_the_limits_a_model_is_refused_at_once():
    x = nr.Variable(100_000)
    loop = []
    loop.append(loop)
    for faulty in (
        lambda: nr.Variable((10**6, 10**6)),
        lambda: nr.diag(x),
        lambda: nr.kron(x, np.ones(100_000)),
        lambda: nr.hstack([x] * 100_000),
        lambda: x + loop,
        lambda: nr.Problem(None, loop),
    ):
        with pytest.raises(nr.ModelError):
            faulty()
    deep = nr.Variable(1)
    for _ in range(2000):
        deep = nr.hstack([2 * deep, 1])[:1]
    with pytest.raises(nr.ModelError, match="nests"):
        nr.Problem(None, [deep <= 1]).solve()
