"""Time limits and Ctrl-C reach the engines, the search for a certificate and batches.

A solve that nothing stops would never end here. How soon one ends is measured by `benchmarks/limits.py`.
"""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import scipy.sparse as sp

import nearpoint as nr
from nearpoint import limits
from nearpoint.backends.engines import conic, halfspaces, polyhedron
from nearpoint.numerics import least_distance
from nearpoint.sets import _polyhedron
from nearpoint.solve import batch

posix = pytest.mark.skipif(os.name != "posix", reason="it needs signals and fork")


def polytope(shift=0.0):
    rng, x = np.random.default_rng(0), nr.Variable(30)
    rows = rng.standard_normal((90, 30))
    return nr.Problem(nr.Minimize(nr.sum_squares(x - 9 * rng.standard_normal(30))), [rows @ x <= 1 - shift])


@pytest.fixture
def children(monkeypatch):
    """Every engine's work counts as long. Gives the processes that are started."""
    started, start = [], subprocess.Popen
    monkeypatch.setattr(polyhedron, "_is_long", lambda program: True)
    monkeypatch.setattr(conic, "LONG_START", 0)
    monkeypatch.setattr(least_distance, "BRIEF", 0)
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    return started


@pytest.fixture
def endless(children, monkeypatch):
    monkeypatch.setattr(limits, "_CHILD", "import time; time.sleep(1e6)")
    yield children
    assert children and all(child.returncode is not None for child in children)


@pytest.fixture
def ctrl_c():
    """Sends SIGINT once a condition holds."""
    before, threads = signal.signal(signal.SIGINT, signal.default_int_handler), []

    def send(condition):
        while not condition():
            time.sleep(0.01)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    def when(condition):
        threads.append(threading.Thread(target=send, args=(condition,), daemon=True))
        threads[-1].start()

    yield when
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("method", ["qp", "conic", "pivoting"])
def test_another_process_gives_the_same_answer(method, request):
    here = polytope().solve(method).value
    children = request.getfixturevalue("children")
    assert polytope().solve(method).value == here and [child.returncode for child in children] == [0]


def test_the_work_is_done_here_if_no_process_can_do_it(children, monkeypatch):
    monkeypatch.setattr(limits, "_CHILD", "raise SystemExit(1)")
    assert polytope().solve("qp").status == "optimal" and children
    monkeypatch.setattr(sys, "executable", os.devnull)
    assert polytope().solve("qp").status == "optimal"


@pytest.mark.parametrize(("method", "shift"), [("qp", 0), ("conic", 0), ("pivoting", 0), ("dykstra", 2)])
def test_the_time_limit_ends_an_engine_and_the_search_for_a_certificate(method, shift, endless, monkeypatch):
    monkeypatch.setattr(limits, "seconds_left", lambda: -1.0 if endless else 1.0)
    with pytest.warns(nr.ConvergenceWarning):
        result = polytope(shift).solve(method, time_limit=600)
    assert result.status == "time_limit" and np.isfinite(result.value)


def test_a_deadline_holds_inside_its_block_and_in_threads_that_it_starts():
    with limits.until(time.perf_counter() - 1):
        assert limits.in_threads(lambda _: limits.is_over(), [0, 1], 2) == [True, True]
    assert not limits.is_over()


@posix
@pytest.mark.parametrize(("method", "shift"), [("qp", 0), ("conic", 0), ("pivoting", 0), ("dykstra", 2)])
def test_ctrl_c_ends_them_too(method, shift, endless, ctrl_c):
    ctrl_c(lambda: endless and any("nearpoint" in thread.name for thread in threading.enumerate()))
    with pytest.raises(KeyboardInterrupt):
        polytope(shift).solve(method)


@posix
def test_ctrl_c_ends_the_projection_on_a_polyhedron(endless, ctrl_c, monkeypatch):
    monkeypatch.setattr(_polyhedron, "LONG", 0)
    ctrl_c(lambda: endless and any("nearpoint" in thread.name for thread in threading.enumerate()))
    with pytest.raises(KeyboardInterrupt):
        nr.sets.Polyhedron(np.eye(3), 0).project(np.ones(3))


def test_a_solve_inside_the_users_code_does_not_inherit_the_limit():
    def project(point):
        return nr.project(point, nr.sets.Ball(), nr.sets.Halfspace([1, 2], 0), nr.sets.Box(-0.8, 0.8))

    x = nr.Variable(2)
    constraints = [x.within(nr.sets.FromProjection(project, convex=True)), x[0] - x[1] <= 0.3]
    with pytest.warns(nr.ConvergenceWarning):
        result = nr.Problem(nr.Minimize(nr.sum_squares(x - [9, -1])), constraints).solve(time_limit=0)
    assert result.status == "time_limit"


def test_clarabel_is_asked_after_each_step(monkeypatch):
    asked = []
    monkeypatch.setattr(limits, "is_over", lambda: bool(asked.append(None)) or len(asked) > 2)
    with pytest.warns(nr.ConvergenceWarning):
        assert polytope().solve("conic").status == "time_limit"


@posix
def test_ctrl_c_ends_a_batch_on_threads(ctrl_c, monkeypatch):
    monkeypatch.setattr(batch, "THREADED_COST", 0)
    x, target = nr.Variable(2), nr.Parameter(2)
    touching = [nr.norm(x - [1, 0]) <= 1, nr.norm(x + np.array([1, 0])) <= 1]
    problem, before = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), touching), threading.active_count()
    started = time.perf_counter()
    ctrl_c(lambda: time.perf_counter() > started + 0.5)
    with pytest.raises(KeyboardInterrupt):
        problem.solve_batch({target: [[0, 1]] * 8}, "dykstra", accelerate=False, max_iter=10**9, tol=1e-14)
    assert target.value is None and threading.active_count() <= before + 1


def slow_osqp_step():
    """A QP that OSQP cannot finish, for a few tenths of a second."""
    rng = np.random.default_rng(0)
    rows = sp.csc_array(rng.standard_normal((200, 100)))
    return halfspaces.solve_osqp(
        sp.eye_array(100), rng.random(100), rows, -np.ones(200), np.ones(200) / 9, 1e-30, iterations=8000
    )


@posix
def test_the_users_own_handler_hears_a_ctrl_c_during_an_osqp_step(ctrl_c):
    heard, since = [], []
    signal.signal(signal.SIGINT, lambda *_: heard.append(None))
    ctrl_c(lambda: halfspaces._TURNS.lock.locked() and len(since.append(None) or since) > 2)
    while not heard:
        slow_osqp_step()  # it raises no KeyboardInterrupt of its own
    assert len(heard) == 1
    assert polytope().solve("shqp").status == "optimal" and len(heard) == 1


@posix
def test_a_fork_during_another_threads_osqp_step_leaves_the_child_working():
    script = """
import os, signal, sys, threading, time
sys.path.insert(0, sys.argv[1])
from test_limits import halfspaces, polytope, slow_osqp_step

signal.signal(signal.SIGINT, signal.default_int_handler)
polytope().solve("shqp")
threading.Thread(target=lambda: [slow_osqp_step() for _ in range(5)], daemon=True).start()
while not halfspaces._TURNS.lock.locked():
    time.sleep(0.001)
time.sleep(0.02)
if not (child := os.fork()):
    signal.alarm(60)
    try:
        assert polytope().solve("shqp").status == "optimal"
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        os._exit(0)
    finally:
        os._exit(1)
os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
    assert not subprocess.run([sys.executable, "-c", script, os.path.dirname(__file__)]).returncode
