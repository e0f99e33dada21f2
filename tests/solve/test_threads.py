"""Solves beside each other: on threads of ours and of the user's, and what they leave of the process's state."""

import gc
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_info, threadpool_limits

import nearpoint as nr
from nearpoint.solve import batch, driver


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("fails", [False, True])
def test_the_setting_is_restored(fails):
    x, seen = nr.Variable((100, 100), symmetric=True), []
    target = np.random.default_rng(0).standard_normal((100, 100))
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [nr.diag(x) == 1, x >> 0])

    def watch(*_):
        seen.append(counts())
        if fails:
            raise KeyboardInterrupt

    with threadpool_limits(2, "blas"):
        before = counts()
        try:
            problem.solve(callback=watch)
        except KeyboardInterrupt:
            assert fails
        assert seen[0] == {1} and counts() == before


@pytest.mark.parametrize(
    "kind", ["operator", "operator in a set", "operator as a value", "projection", "function", "none"]
)
def test_a_batch_calls_the_users_code_from_one_thread_and_else_limits_blas(kind, monkeypatch):
    x, target, matrix, callers, seen = nr.Variable(3), nr.Parameter(3), nr.Parameter((3, 3)), set(), []

    def noted(value):
        callers.add(threading.get_ident())
        return value

    operator = matrix.value = LinearOperator((3, 3), noted, noted, dtype=float)
    constraint = {
        "operator": lambda: operator @ x <= 1,
        "operator in a set": lambda: x.within(nr.sets.Polyhedron(operator, 1)),
        "operator as a value": lambda: matrix @ x <= 1,
        "projection": lambda: x.within(nr.sets.FromProjection(lambda v: noted(v.clip(max=1)), convex=True)),
        "function": lambda: nr.function(lambda v: noted(v @ v), lambda v: 2 * v, x, convex=True) <= 3,
        "none": lambda: nr.norm(x, 3) <= 3 ** (1 / 3),
    }[kind]()
    run = driver.run
    monkeypatch.setattr(batch, "THREADED_COST", 0)
    monkeypatch.setattr("nearpoint.solve.threads.cores", lambda: 2)
    monkeypatch.setattr(
        driver, "run", lambda *given: seen.append((threading.get_ident(), counts())) or run(*given)
    )
    with threadpool_limits(2, "blas"):
        before = counts()
        results = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [constraint]).solve_batch(
            {target: np.full((4, 3), 2)}
        )
        assert counts() == before
    np.testing.assert_allclose([result[x] for result in results], 1, atol=1e-6)
    if kind == "none":
        assert all(thread != threading.get_ident() and blas == {1} for thread, blas in seen)
    else:
        assert callers == {threading.get_ident()}


def job(seed, limited):
    """One of ten kinds of call, with random limits unless `limited` is 0. Returns its status and its answer."""
    rng, x, target = np.random.default_rng(seed), nr.Variable(6), nr.Parameter(6)
    rows, target.value, limits = rng.standard_normal((9, 6)), 3 * rng.standard_normal(6), {}
    dice = np.random.default_rng([seed, limited])
    if limited and dice.random() < 0.5:
        limits = (
            {"time_limit": 10 ** dice.uniform(-4, 0)}
            if dice.random() < 0.5
            else {"max_iter": dice.integers(1, 30)}
        )
    distance, kind = nr.Minimize(nr.sum_squares(x - target)), seed % 10
    if kind == 0:
        try:
            return "optimal", nr.project(target.value, nr.sets.Simplex(), nr.sets.Ball(radius=0.7), **limits)
        except nr.SolveError as error:
            return error.result.status, None
    if kind == 1:
        (result,) = nr.Problem(distance, [rows @ x <= 1]).solve_batch({target: [target.value]}, **limits)
        return result.status, result[x]
    if kind == 2:
        x = nr.Variable((4, 4) if seed % 100 > 2 else (75, 75), symmetric=True)  # the larger one limits BLAS
        distance = nr.Minimize(nr.sum_squares(x - rng.standard_normal(x.shape)))
    method, constraints = {
        2: lambda: ("auto", [nr.diag(x) == 1, x >> 0]),
        3: lambda: ("shqp", [rows @ x <= 1, nr.norm(x) <= 1]),
        4: lambda: ("qp", [rows @ x <= 1]),
        5: lambda: ("conic", [nr.norm(np.tile(rows, (12, 1)) @ x) <= 1]),
        6: lambda: ("auto", [x >= 1, nr.sum(x) <= 1]),
        7: lambda: ("auto", [nr.norm1(x) <= 1, nr.sum(nr.exp(x)) <= 6]),
        8: lambda: ("auto", [x.within(nr.sets.Sphere()), x[0] == x[1]]),
        9: lambda: ("auto", [rows @ x <= 1]),
    }[kind]()
    result = nr.Problem(distance, constraints).solve(method, requires_grad=kind == 9, **limits)
    return result.status, result.vjp({x: rows[0]})[
        target
    ] if kind == 9 and result.status == "optimal" else result[x]


@pytest.mark.filterwarnings("ignore::nearpoint.ConvergenceWarning")
def test_a_soak_of_a_thousand_mixed_solves_in_four_threads():
    def state():
        return (
            signal.getsignal(signal.SIGINT),
            list(warnings.filters),
            counts(),
            threading.active_count(),
            gc.isenabled(),
        )

    def blocks():
        gc.collect()
        return sys.getallocatedblocks()

    expected, unfinished, sizes = [job(seed, 0) for seed in range(250)], 0, []
    with threadpool_limits(2, "blas"):
        before = state()
        for turn in (1, 2, 3, 4):
            with ThreadPoolExecutor(4) as pool:
                for (status, answer), (alone, right) in zip(
                    pool.map(job, range(250), [turn] * 250), expected
                ):
                    if status != alone:
                        assert status in ("time_limit", "iteration_limit", "feasible")
                        unfinished += 1
                    elif right is not None:
                        np.testing.assert_allclose(answer, right, atol=1e-6)
            sizes.append(blocks())
        assert state() == before
    assert 10 < unfinished < 500 and sizes[-1] - sizes[1] < 500  # under one object for each solve
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
