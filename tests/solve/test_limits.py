"""Time limits and Ctrl-C reach every stage of a solve, and the child process behaves.

A solve that nothing stops would never end here. How soon one ends is measured by `benchmarks/limits.py`.
"""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import nearpoint as nr
from nearpoint.backends.engines import conic, halfspaces
from nearpoint.backends.method import Context
from nearpoint.core import limits, processes
from nearpoint.linalg import fill, least_distance, sparse
from nearpoint.solve import batch, infeasibility

posix = pytest.mark.skipif(os.name != "posix", reason="it needs signals and fork")
ENGINES = [("qp", 0), ("conic", 0), ("pivoting", 0), ("admm", 0), ("dykstra", 2)]


def polytope(shift=0.0):
    rng, x = np.random.default_rng(0), nr.Variable(30)
    rows = rng.standard_normal((90, 30))
    return nr.Problem(nr.Minimize(nr.sum_squares(x - 9 * rng.standard_normal(30))), [rows @ x <= 1 - shift])


def max_cut(n=20):
    edges, x = np.triu(np.random.default_rng(0).random((n, n)) < 0.5, 1), nr.Variable((n, n), PSD=True)
    return nr.Problem(nr.Minimize(nr.sum(nr.multiply(edges + edges.T, x))), [nr.diag(x) == 1])


def run_script(script, **options):
    """In a new interpreter, which can import this file."""
    start = "import os, signal, sys, threading, time; sys.path.insert(0, sys.argv[1]); from test_limits import *\n"
    command = [sys.executable, "-c", start + script, os.path.dirname(__file__)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


@pytest.fixture
def children(monkeypatch):
    """All work that is sized counts as long. Gives the processes that are started, none of which may be left."""
    started, start = [], subprocess.Popen
    for module, name in ((limits, "BRIEF"), (limits, "LONG"), (least_distance, "BRIEF")):
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    yield started
    assert all(child.returncode is not None for child in started)


@pytest.fixture
def endless(children, monkeypatch):
    monkeypatch.setattr(processes, "_CHILD", "import time; time.sleep(1e6)")
    yield children
    assert children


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


@pytest.mark.parametrize("method", ["qp", "conic", "pivoting", "admm", "augmented"])
def test_one_other_process_gives_the_same_answer(method, request):
    here = polytope().solve(method).value
    children = request.getfixturevalue("children")
    assert polytope().solve(method).value == pytest.approx(here, rel=1e-10) and len(children) == 1


def test_factors_from_another_process_solve_their_systems(children):
    rng = np.random.default_rng(0)
    half = sp.random_array((60, 60), density=0.05, rng=rng)
    definite, right = half @ half.T + sp.eye_array(60), rng.standard_normal(60)
    shuffled = sp.csr_array(definite)[rng.permutation(60)]
    with limits.until(np.inf):
        assert_allclose(definite @ sparse.ldl(sp.triu(definite))(right), right)
        assert_allclose(shuffled @ sparse.lu(shuffled)(right), right)
        assert_allclose(
            definite @ sparse.unpivoted_factors(definite).solve(np.eye(60)), np.eye(60), atol=1e-12
        )
        assert sparse.lu(0 * definite) is None
        with pytest.raises(np.linalg.LinAlgError):
            limits.stoppable(1, np.linalg.inv, np.zeros((2, 2)))
    assert len(children) == 1


def test_a_factorisation_is_sized_by_its_fill():
    n, rng = 5000, np.random.default_rng(0)
    order, chain = rng.permutation(n), sp.csr_array(sp.eye_array(n) + sp.eye_array(n, k=1))
    hubs = sp.csr_array((np.ones(n), (np.zeros(n, int), np.arange(n))), shape=(n, n))
    margins = sp.vstack(
        [sp.kron(sp.eye_array(70), np.ones((1, 70))), sp.kron(np.ones((1, 70)), sp.eye_array(70))]
    )
    table = sp.block_array([[sp.eye_array(4900), margins.T], [None, sp.eye_array(140)]], format="csc")
    for cheap in (chain[order][:, order], chain + hubs, table):
        assert fill.factor_cost(cheap) < limits.BRIEF
    assert fill.factor_cost(sp.random_array((n, n), density=8 / n, rng=rng, format="csr")) > limits.LONG
    assert fill.factor_cost(chain + hubs, pivoted=True) > limits.LONG


def test_the_child_keeps_to_the_very_deadline_of_its_parent(children):
    with limits.until(deadline := time.perf_counter() + 600):
        assert limits.stoppable(1, limits.deadline) == deadline and children


def test_the_work_is_done_here_if_no_process_can_do_it(children, monkeypatch):
    monkeypatch.setattr(processes, "_CHILD", "raise SystemExit(1)")
    assert polytope().solve("qp").status == "optimal" and children
    monkeypatch.setattr(sys, "executable", os.devnull)
    assert polytope().solve("qp").status == "optimal"


@posix
@pytest.mark.parametrize("on_sigchld", ["SIG_DFL", "SIG_IGN"])
def test_work_whose_process_is_killed_is_never_done_here(on_sigchld, children, monkeypatch, request):
    before = signal.signal(signal.SIGCHLD, getattr(signal, on_sigchld))
    request.addfinalizer(lambda: signal.signal(signal.SIGCHLD, before))
    call, kills = processes.Child.call, iter([True])

    def killed(child, *arguments):
        if next(kills, False):
            child.process.kill()
        return call(child, *arguments)

    monkeypatch.setattr(processes.Child, "call", killed)
    assert polytope().solve("qp").status == "optimal" and len(children) == 2
    kills = itertools.repeat(True)
    with pytest.warns(nr.ConvergenceWarning, match="ended from outside"):
        assert polytope().solve("qp").status == "stalled"


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_child_ends_with_its_parent():
    script = """
with limits.until(np.inf):
    print(limits.stoppable(np.inf, os.getpid), flush=True)
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGTERM)).start()
    limits.stoppable(np.inf, sum, range(10**15))  # which never lets another thread run
"""
    child, patience = int(run_script(script).stdout), time.monotonic() + 60

    def is_running():
        try:
            with open(f"/proc/{child}/stat") as stat:
                return stat.read().rpartition(")")[2].split()[0] not in "ZX"
        except OSError:
            return False

    while is_running() and time.monotonic() < patience:
        time.sleep(0.01)
    if is_left := is_running():
        os.kill(child, signal.SIGKILL)
    assert not is_left


def test_a_talkative_python_has_no_effect(children, monkeypatch, tmp_path, capfd):
    (tmp_path / "sitecustomize.py").write_text("import sys; print('hello'); print('hello', file=sys.stderr)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    assert limits.stoppable(1, os.getpid) == children[0].pid
    assert capfd.readouterr() == ("", "")


@posix
def test_clarabel_works_after_a_fork_and_in_a_thread_that_outlives_the_main_one():
    script = """
def late():
    threading.main_thread().join()
    x, target = nr.Variable(2), nr.Parameter(2)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [nr.norm(x) <= 1, x[0] <= x[1]])
    batch.THREADED_COST = 0
    print(max_cut().solve("conic").status)
    print(problem.solve_batch({target: np.eye(2)}, "simultaneous", threads=2)[0].status)

max_cut().solve("conic")
if not (child := os.fork()):
    signal.alarm(60)
    print(max_cut().solve("conic").status, flush=True)
    os._exit(0)
os.waitpid(child, 0)
threading.Thread(target=late).start()
"""
    assert run_script(script).stdout.split() == ["optimal"] * 3


@pytest.mark.parametrize(("method", "shift"), ENGINES)
def test_the_time_limit_ends_an_engine_and_the_search_for_a_certificate(method, shift, endless, monkeypatch):
    monkeypatch.setattr(limits, "seconds_left", lambda: -1.0 if endless else 1.0)
    with pytest.warns(nr.ConvergenceWarning):
        result = polytope(shift).solve(method, time_limit=600)
    assert result.status == "time_limit" and np.isfinite(result.value)


def lasso():
    rng, x = np.random.default_rng(0), nr.Variable(12, bounds=(-1, 0.3))
    misfit = nr.sum_squares(rng.standard_normal((20, 12)) @ x - rng.standard_normal(20))
    return nr.Problem(nr.Minimize(misfit + nr.norm1(x) + 1e12 * (x[0] + 1)), [nr.norm(nr.cumsum(x)) <= 4])


def on_a_sphere():
    x = nr.Variable(4, nonneg=True)
    return nr.Problem(nr.Minimize(nr.sum_squares(x - [3, -1, 2, 0])), [nr.norm(x) == 1, x[0] <= x[2]])


@pytest.mark.parametrize("model", [polytope, lambda: polytope(2), lambda: max_cut(4), lasso, on_a_sphere])
def test_the_time_can_run_out_at_any_look_and_the_problem_is_solved_again(model, monkeypatch):
    monkeypatch.setattr(limits, "LARGE", -1)
    looks, last, left = itertools.count(), np.inf, limits.seconds_left

    def seconds_left():
        return left() if limits.deadline() == np.inf or next(looks) < last else -np.inf

    monkeypatch.setattr(limits, "seconds_left", seconds_left)
    expected = model().solve(time_limit=1e6)
    for last in np.unique(np.linspace(0, next(looks), 25).astype(int)):  # noqa: B007
        problem, looks = model(), itertools.count()
        with warnings.catch_warnings(action="ignore", category=nr.ConvergenceWarning):
            assert problem.solve(time_limit=1e6).status in ("time_limit", expected.status)
        assert (again := problem.solve()).status == expected.status
        assert again.value is expected.value is None or again.value == pytest.approx(expected.value, rel=1e-6)


def test_the_clock_covers_compiling(monkeypatch):
    monkeypatch.setattr(limits, "GRACE", 0.0)
    x = nr.Variable(5000, value=np.ones(5000))
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x + 2)), [x[k] <= x[k + 1] for k in range(4999)])
    with pytest.warns(nr.ConvergenceWarning, match="not yet compiled"):
        result = problem.solve(time_limit=0)
    assert (result.status, result.value, result[x]) == ("time_limit", None, None) and (x.value == 1).all()
    assert problem.solve().status == "optimal"
    assert_allclose(x.value, -2)


def test_a_small_problem_has_a_checked_point_however_late_it_is(monkeypatch):
    monkeypatch.setattr(limits, "GRACE", 0.0)
    with pytest.warns(nr.ConvergenceWarning):
        result = lasso().solve("dykstra", time_limit=0)
    assert result.status == "time_limit" and np.isfinite([result.value, *result.residuals.values()]).all()


def test_explaining_running_sums_does_not_write_them_out(monkeypatch):
    from nearpoint.maps.structured import Cumulative

    monkeypatch.setattr(Cumulative, "_sparse", None)
    x = nr.Variable((3000, 5))
    bounds = [nr.cumsum(x, axis=0) >= 0, nr.cumsum(x, axis=0) <= 9]
    assert "qp" in nr.Problem(nr.Minimize(nr.norm1(x - 1)), bounds).compile().explain()


def test_a_deadline_holds_inside_its_block_and_in_threads_that_it_starts():
    with limits.until(time.perf_counter() - 1):
        assert limits.in_threads(lambda _: limits.is_over(), [0, 1], 2) == [True, True]
    assert not limits.is_over()


@posix
@pytest.mark.parametrize(("method", "shift"), ENGINES)
def test_ctrl_c_ends_them_too(method, shift, endless, ctrl_c):
    waits = itertools.count()
    ctrl_c(lambda: endless and next(waits) > 5)
    with pytest.raises(KeyboardInterrupt):
        polytope(shift).solve(method)


@posix
def test_ctrl_c_ends_the_projection_on_a_polyhedron(endless, ctrl_c):
    waits = itertools.count()
    ctrl_c(lambda: endless and next(waits) > 5)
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


@pytest.mark.parametrize("is_apart", [False, True])
def test_a_stop_keeps_the_last_iterate_of_clarabel(is_apart, monkeypatch):
    """In a child it must stop while there is time left to answer."""
    best, steps, keeper = max_cut().solve("conic").value, [], conic._timekeeper

    def counted():
        is_over = keeper()
        return lambda info: steps.append(None) or is_over(info)

    monkeypatch.setattr(conic, "FEW_ENTRIES", 0)
    monkeypatch.setattr(conic, "_timekeeper", counted)
    monkeypatch.setattr(limits, "is_apart", lambda: is_apart and len(steps) == 5)
    monkeypatch.setattr(limits, "seconds_left", lambda: 600 if len(steps) < 5 else 0.01 * limits.is_apart())
    monkeypatch.setattr(limits, "is_over", lambda: len(steps) >= 5 and not is_apart)
    with pytest.warns(nr.ConvergenceWarning):
        result = max_cut().solve("conic", time_limit=600)
    assert (result.status, len(steps)) == ("time_limit", 5)
    assert result.value == pytest.approx(best, rel=0.01)


def test_a_side_of_1e20_makes_no_noise(capfd):
    y, chain = nr.Variable(8), 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)
    problem = nr.Problem(nr.Minimize(nr.sum(y)), [y <= 1e20, nr.diag(y) - chain >> 0])
    form = problem._compiler.compile().form
    engine = conic.Conic(form, form.cold_start(), Context.alone(form, 1e-14))
    for scaling in engine.strategies:
        assert engine.ask(scaling)[0].x.sum() == pytest.approx(30)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("loss", ["kl_div", "entr"])
def test_a_mistyped_total_is_refuted_without_a_search(loss, monkeypatch):

    rng, n = np.random.default_rng(0), 160
    old = rng.lognormal(0, 2, (n, n)) * (rng.random((n, n)) < 0.8)
    old[0] = old[1, :2].sum() * (np.arange(n) < 2)
    new, (i, j) = old * rng.lognormal(0, 0.3, (n, n)), np.nonzero(old)
    rows, columns = new.sum(axis=1), new.sum(axis=0)
    typo = 1.1 * columns[:2].sum() - rows[0]
    rows[0], rows[1:] = rows[0] + typo, rows[1:] * (1 - typo / rows[1:].sum())
    x, cells = nr.Variable(len(i), name="x"), np.arange(len(i))
    by_row, by_column = (sp.csr_array((np.ones(len(i)), (k, cells))) for k in (i, j))
    margins = [(by_row @ x == rows).named("rows"), (by_column @ x == columns).named("columns")]
    goal = nr.kl_div(x, old[i, j]) if loss == "kl_div" else -nr.entr(x)
    monkeypatch.setattr(infeasibility, "search", None)
    result = nr.Problem(nr.Minimize(nr.sum(goal)), [*margins, nr.sum(x[:500]) <= 1e9]).solve()
    assert (result.status, result.conflict) == ("infeasible", ("rows", "columns"))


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
    assert not run_script(script).returncode
