import signal
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import dual_pool as pool
import numpy as np
import pytest
import scipy.sparse as sp

import nearpoint as nr
from nearpoint.backends.engines import halfspaces
from nearpoint.backends.engines.halfspaces import nearest_point, solve_osqp
from nearpoint.backends.sweeps import supports

pytestmark = pytest.mark.usefixtures("general")

variants = pytest.mark.parametrize("variant", ["extended", "dual"])


@variants
@pytest.mark.parametrize("model", pool.POOL)
def test_agrees_with_cvxpy(model, variant):
    pool.assert_agrees(model, "shqp", variant=variant)


@pytest.mark.parametrize("options", [{"every": 2}, {"memory": 0}])
def test_options_keep_the_answer(options):
    pool.assert_agrees(pool.balls, "shqp", **options)


@variants
def test_thin_lens_is_solved_quickly_and_silently(variant, capfd):
    x, _, problem = pool.lens()
    assert problem.solve("shqp", variant=variant, max_iter=60).status == "optimal"
    np.testing.assert_allclose(x.value, [0, np.sqrt(1 - 0.9999**2)], atol=1e-9)
    assert capfd.readouterr() == ("", "")


@variants
@pytest.mark.parametrize("every", [None, 2])
def test_dual_value_falls(variant, every):
    models = (pool.balls, pool.mapped, pool.terms, pool.cut_sets)
    for problem in (pool.lens()[2], *(pool.stated(model)[1] for model in models)):
        pool.assert_descends(pool.started(problem, "shqp", variant=variant, every=every), 20)


@variants
def test_warm_start_takes_fewer_iterations(variant):
    pool.assert_warm_start_helps("shqp", 0.9999, variant=variant)


def test_a_failed_qp_leaves_the_plain_step(monkeypatch):
    monkeypatch.setattr(supports, "nearest_point", lambda *arguments: None)
    pool.assert_agrees(pool.balls, "shqp")


@pytest.mark.parametrize("options", [{"variant": "primal"}, {"memory": -1}, {"every": 0}])
def test_bad_options_are_named(options):
    with pytest.raises(nr.ModelError, match=next(iter(options))):
        pool.lens()[2].solve("shqp", **options)


@pytest.mark.parametrize("seed", range(10))
def test_nearest_point_meets_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    normals = rng.normal(size=(12, 6)) * 10.0 ** rng.integers(-4, 5, size=(12, 1))
    normals[5] = 2 * normals[4]
    equal, lengths = np.arange(12) < 2, np.linalg.norm(normals, axis=1)
    offsets = normals @ rng.normal(size=6) + np.where(np.arange(12) < 6, 0, lengths)
    point = 5 * rng.normal(size=6)
    x, multipliers = nearest_point(point, normals, offsets, equal)
    slack = (offsets - normals @ x) / lengths
    np.testing.assert_allclose(x + multipliers @ normals, point, atol=1e-10)
    np.testing.assert_allclose(
        np.where(equal, slack, np.minimum(slack, multipliers * lengths)), 0, atol=1e-10
    )


def test_an_empty_intersection_has_no_nearest_point():
    assert nearest_point(np.zeros(2), np.array([[1.0, 0], [-1, 0]]), np.array([-1.0, -1])) is None


def test_solve_osqp_agrees_with_cvxpy_in_threads_and_keeps_ctrl_c():
    x = cp.Variable(pool.N)
    rows = pool.B @ x <= 0.5
    cp.Problem(cp.Minimize(cp.sum_squares(x - pool.V) / 2), [rows]).solve(solver="CLARABEL")
    data = (sp.eye_array(pool.N), -pool.V, sp.csr_array(pool.B), np.full(12, -np.inf), np.full(12, 0.5))
    with ThreadPoolExecutor(2) as threads:
        for point, y in threads.map(lambda _: solve_osqp(*data, 1e-9), range(8)):
            np.testing.assert_allclose(point, x.value, atol=1e-6)
            np.testing.assert_allclose(y, rows.dual_value, atol=1e-6)
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_solve_osqp_fails_silently(capfd):
    eye, twice = sp.eye_array(1), sp.csr_array(np.ones((2, 1)))
    assert solve_osqp(eye, np.zeros(1), twice, np.array([1.0, -2]), np.array([2.0, -1]), 1e-8) is None
    assert solve_osqp(eye, np.zeros(1), eye, np.ones(1), np.zeros(1), 1e-8) is None
    assert capfd.readouterr() == ("", "")


@variants
@pytest.mark.parametrize("memory", [0, 16])
@pytest.mark.parametrize("model", [pool.balls, pool.rows, pool.terms, pool.linear, pool.cut_sets])
def test_the_papers_iterates_reach_the_answer(model, memory, variant):
    pool.assert_agrees(model, "shqp", variant=variant, memory=memory, accelerate=False)


def test_no_halfspace_enters_a_step_unless_osqp_chose_it(monkeypatch):
    problem = (np.ones(2), np.eye(2), np.zeros(2))
    np.testing.assert_allclose(nearest_point(*problem)[0], 0, atol=1e-15)
    monkeypatch.setattr(halfspaces, "_run", lambda *_, **__: (np.zeros(2), np.zeros(2)))
    assert nearest_point(*problem) is None


def cap(size, p=2):
    x = nr.Variable(size)
    target, level = np.random.default_rng(0).normal(size=size), 0.9999 * size ** (1 - 1 / p)
    return nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [nr.norm(x, p) <= 1, nr.sum(x) >= level])


def test_auto_takes_qp_steps_in_a_thin_lens():
    x, _, problem = pool.lens()
    result = problem.solve()
    assert (result.status, result.method) == ("optimal", "shqp") and result.iterations <= 30
    np.testing.assert_allclose(x.value, [0, np.sqrt(1 - 0.9999**2)], atol=1e-9)


@pytest.mark.parametrize(
    ("problem", "tried"),
    [(cap(40), True), (cap(2, 1.5), True), (cap(40, 1.5), False), (pool.lens(0.5)[2], False)],
    ids=["round cap", "corner in the plane", "curvature matters", "sweeps are quick"],
)
def test_auto_tries_qp_steps_only_where_they_pin_the_answer(problem, tried):
    result = problem.solve()
    assert result.status == "optimal"
    assert any(step.method == "shqp" for step in result.history) == tried


def test_auto_still_proves_that_two_discs_are_apart():
    assert pool.lens(1.001)[2].solve().status == "infeasible"
