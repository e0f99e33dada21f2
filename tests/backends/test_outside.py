"""Backends from outside: the manual's loop on real models, and loops that misbehave."""

import functools
import itertools
import pickle
import sys

import cvxpy as cp
import numpy as np
import pytest

import nearpoint as nr
from nearpoint import cli

RNG = np.random.default_rng(0)
A, V, WEIGHTS = RNG.normal(size=(3, 8)), 2 * RNG.normal(size=8), RNG.uniform(0.5, 2, 8)
TALL = np.eye(8) + 0.2 * RNG.normal(size=(8, 8))
MODELS = {
    "sets": lambda L, x: (L.sum_squares(x - V), [x >= -1, L.norm(A @ x) <= 1, L.sum(x) == 1]),
    "weights": lambda L, x: (1e4 * L.sum_squares(L.multiply(WEIGHTS, x - V)), [A @ x <= 0.1, x <= 1]),
    "terms": lambda L, x: (7 * L.sum_squares(x - V) + 3 * L.norm(A @ x, 1) + L.sum(L.huber(x)), [x >= -1]),
    "a metric": lambda L, x: (L.sum_squares(TALL @ x - V), [L.norm(x, 1) <= 2]),
    "a distance": lambda L, x: (L.norm(x - V), [L.sum(L.exp(x)) <= 6]),
    "no constraints": lambda L, x: (L.sum_squares(x - V) + 1, []),
}


def sweeps(form, *, damping=1.0):
    y = list(form.multipliers)
    x = form.target - sum(block.map.T @ own for block, own in zip(form.blocks, y))
    while True:
        for i, block in enumerate(form.blocks):
            gamma = block.norm**2 / damping
            u = block.map @ x + gamma * y[i]
            new = (u - block.prox(u, gamma)) / gamma
            x, y[i] = x - block.map.T @ (new - y[i]), new
        yield x, y


def stated(name="sets", lang=nr):
    x = lang.Variable(8)
    objective, constraints = MODELS[name](lang, x)
    return lang.Problem(lang.Minimize(objective), constraints), x


@pytest.mark.parametrize("name", MODELS)
def test_the_loop_has_cvxpys_point_and_duals(name):
    (ours, x), (theirs, y) = stated(name), stated(name, cp)
    result = ours.solve(sweeps, damping=0.9)
    theirs.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert (result.status, result.method) == ("optimal", "sweeps")
    np.testing.assert_allclose(x.value, y.value, atol=1e-4)
    for mine, other in zip(ours.constraints, theirs.constraints):
        np.testing.assert_allclose(mine.dual_value, other.dual_value, rtol=1e-3, atol=1e-4)


def test_it_has_limits_progress_and_history_and_resumes():
    (problem, x), seen = stated(), []
    whole = problem.solve(sweeps)
    with pytest.warns(nr.ConvergenceWarning, match="sweeps"):
        part = problem.solve(sweeps, max_iter=20, warm_start=False, callback=lambda at: seen.append(at[x]))
    assert part.status == "iteration_limit" and len(seen) == len(part.history) == 20
    assert problem.solve(sweeps).iterations <= whole.iterations - 15
    assert problem.solve(sweeps, warm_start=False, callback=lambda at: at.iteration == 3).status == "stopped"
    with pytest.warns(nr.ConvergenceWarning):
        assert problem.solve(sweeps, warm_start=False, time_limit=0).status == "time_limit"


def test_it_serves_every_way_to_solve():
    x, target = nr.Variable(3), nr.Parameter(3, value=[3, 2, -2])
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [x >= 0, nr.sum(x) == 3])
    compiled = problem.compile(functools.partial(sweeps, damping=0.9))
    assert compiled.method == "sweeps" and "sweeps" in compiled.explain()
    results = [compiled.solve(), *problem.solve_batch({target: np.array([target.value] * 2)}, sweeps)]
    np.testing.assert_allclose([result[x] for result in results], [[2, 1, 0]] * 3, atol=1e-7)
    found = nr.project([3, 2, -2], nr.sets.Simplex(3), nr.sets.Box(0, 9), method=sweeps)
    np.testing.assert_allclose(found, [2, 1, 0], atol=1e-7)
    assert pickle.loads(pickle.dumps(problem)).solve(sweeps).status == "optimal"


def test_empty_sets_are_certified():
    x = nr.Variable(2)
    discs = [(nr.norm(x - [c, 0]) <= 1).named(name) for name, c in (("left", -2), ("right", 2))]
    assert nr.Problem(nr.Minimize(nr.sum_squares(x)), discs).solve(sweeps).conflict == ("left", "right")


def test_a_nonconvex_problem_is_offered_with_its_start():
    def alternate(form):
        x = form.target
        while True:
            for block in form.blocks:
                image = block.map @ x
                x = x + block.map.T @ (block.prox(image, 1.0) - image) / block.norm**2
            yield x, None

    x = nr.Variable(2, value=[0.3, 2.0])
    circles = [x.within(nr.sets.Sphere([c, 0])) for c in (-0.6, 0.6)]
    assert nr.Problem(None, circles).solve(alternate).status == "feasible"
    np.testing.assert_allclose(x.value, [0, 0.8], atol=1e-7)
    x.value = None
    nearest = nr.Problem(nr.Minimize(5 * nr.sum_squares(x - [3, 4])), [x.within(nr.sets.Sphere())])
    assert nearest.solve(sweeps).status == "stationary"
    np.testing.assert_allclose(x.value, [0.6, 0.8])


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda x: (x[0], [x >= 0]), "not strongly convex"),
        (lambda x: (nr.sum_squares(x) + nr.function(np.sum, np.ones_like, x, convex=True), []), "no prox"),
        (lambda x: (nr.sum_squares(x), [x[0] * x[1] == 1]), "nonlinear"),
    ],
)
def test_a_model_with_no_such_form_is_refused(model, reason):
    objective, constraints = model(nr.Variable(2))
    with pytest.raises(nr.ModelError, match=f"sweeps cannot solve.*{reason}"):
        nr.Problem(nr.Minimize(objective), constraints).solve(sweeps)


def zeros(form):
    return [np.zeros(block.shape[0]) for block in form.blocks]


def stays(form):
    yield from itertools.repeat((form.target, zeros(form)))


def boasts(form):
    yield from itertools.repeat((np.full(8, 1 / 8), [1e200 + y for y in zeros(form)]))


def scribbles(form):
    form.target[:] = 1 / 8
    for y in form.multipliers:
        y[:] = 0
    for block in form.blocks:
        (block.map @ form.target)[:] = np.nan
    yield from sweeps(form)


def diverges(form):
    yield from sweeps(form, damping=1e150)


def gives_up(form):
    yield form.target, zeros(form)


def says_nothing(form):
    yield from ()


@pytest.mark.parametrize("backend", [stays, boasts, scribbles, diverges, gives_up, says_nothing])
def test_a_bad_backend_gets_no_promise_and_harms_nothing(backend):
    (problem, x), (fresh, y) = stated(), stated()
    with pytest.warns(nr.ConvergenceWarning):
        result = problem.solve(backend, max_iter=300)
    assert result.status in ("stalled", "iteration_limit")
    assert result.iterations == {gives_up: 1, says_nothing: 0}.get(backend, result.iterations)
    for method in ("dykstra", sweeps):
        assert problem.solve(method, max_iter=3000).status == fresh.solve(method).status == "optimal"
        np.testing.assert_allclose(x.value, y.value, atol=1e-6)


@pytest.mark.parametrize(
    ("yields", "message"),
    [
        (lambda form: form.target, "must yield x and the multipliers"),
        (lambda form: (form.target[:, None], zeros(form)), r"x of shape \(8, 1\).*shape \(8,\)"),
        (lambda form: (1j * form.target, zeros(form)), "complex"),
        (lambda form: (form.target, None), "each of the 3 blocks, not None"),
        (lambda form: (form.target, zeros(form)[1:]), "each of the 3 blocks, not 2"),
        (lambda form: (form.target, zeros(form)[::-1]), "multiplier 0"),
    ],
)
def test_a_yield_of_the_wrong_shape_is_refused(yields, message):
    def wrong(form):
        yield yields(form)

    problem, x = stated()
    with pytest.raises(nr.ModelError, match=message):
        problem.solve(wrong)
    assert x.value is None and problem.solve().status == "optimal"


def test_wrong_calls_are_named(tmp_path):
    problem = stated()[0]
    with pytest.raises(nr.ModelError, match=r"unknown option 'dampen' for sweeps.*damping"):
        problem.solve(sweeps, dampen=0.5)
    with pytest.raises(nr.ModelError, match="generator function"):
        problem.solve(lambda form: (form.target, zeros(form)))
    with pytest.raises(ValueError, match="holds no code"):
        problem.compile(sweeps).save(tmp_path / "model.nrp")


def test_an_installed_backend_is_found_by_name(tmp_path, monkeypatch, capsys):
    (tmp_path / "plugin_of_test.py").write_text(f"import sys\nloop = sys.modules[{__name__!r}].sweeps\n")
    (info := tmp_path / "plugin_of_test-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: plugin-of-test\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[nearpoint.methods]\ndamped = plugin_of_test:loop\ndykstra = plugin_of_test:loop\nlost = nowhere:loop\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "plugin_of_test", raising=False)
    problem = stated()[0]
    result = problem.solve("damped", damping=0.9)
    assert (result.status, result.method) == ("optimal", "damped")
    assert problem.solve("dykstra", accelerate=False).status == "optimal"
    problem.compile("damped").save(path := tmp_path / "model.nrp")
    assert nr.load(path).solve().method == "damped"
    assert cli.main(["solve", str(path), "--method", "damped"]) == 0 and "damped" in capsys.readouterr().out
    with pytest.raises(nr.ModelError, match="lost cannot be imported"):
        problem.solve("lost")
    with pytest.raises(nr.ModelError, match="'damped'"):
        problem.solve("dampd")
