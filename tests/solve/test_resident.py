"""Solving again: what a problem keeps is never stale, and the row form gives what CVXPY does."""

import copy
import os
import pickle
import socket
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import nearpoint as nr
from nearpoint.compile.template import Template
from nearpoint.core.processes import start_detached
from nearpoint.result import Result

RNG = np.random.default_rng(0)
A, B, SEEN = RNG.normal(size=(7, 5)), RNG.normal(size=(3, 5)), RNG.normal(size=7)
LONG = RNG.normal(size=(12, 5))
# Each takes the language, x, a vector, a matrix and a positive number.
OBJECTIVES = {
    "target": lambda m, x, v, a, w: m.sum_squares(x - v),
    "weight": lambda m, x, v, a, w: m.sum_squares(A @ x - SEEN) + w * m.norm1(x - v),
    "matrix": lambda m, x, v, a, w: m.sum_squares(a @ x - 1) + m.sum_squares(x - 2),
    "huber": lambda m, x, v, a, w: m.sum(m.huber(A @ (x - v) - SEEN, 0.5)) + m.sum_squares(x) / w,
    "norm": lambda m, x, v, a, w: m.norm(A @ x - SEEN) + w**2 * m.sum(m.pos(v - x)) - v @ x,
    "largest": lambda m, x, v, a, w: m.sum_largest(a @ x, 2) + m.max(x) + m.sum_squares(x - m.exp(v)),
    "form": lambda m, x, v, a, w: m.quad_form(x, A.T @ A) - 5 * w * (v @ x),
}
RULES = {
    "rows": lambda m, x, v, a, w: [a @ x <= w, m.sum(x) == 0.1 * w],
    "box": lambda m, x, v, a, w: [x >= -w, x <= 0.7 * m.abs(v) + 0.1],
    "ball": lambda m, x, v, a, w: [m.norm(x - v) <= w, B[0] @ (x - v) >= 0],
    "cone": lambda m, x, v, a, w: [m.norm(a @ x) <= 1 + x[0], m.sum_squares(x) <= w],
    "budget": lambda m, x, v, a, w: [m.norm1(x) <= w, m.abs(m.cumsum(LONG @ x)) <= 1],
}


def stated(lang, objective, rules):
    leaves = lang.Variable(5), lang.Parameter(5), lang.Parameter((3, 5)), lang.Parameter(nonneg=True)
    return lang.Problem(
        lang.Minimize(OBJECTIVES[objective](lang, *leaves)), RULES[rules](lang, *leaves)
    ), leaves


@pytest.mark.filterwarnings(
    "ignore:You are solving a parameterized problem", "ignore:Solution may be inaccurate"
)
@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_each_tick_agrees_with_cvxpy(objective, rules):
    rng = np.random.default_rng(1)
    (problem, ours), (peer, theirs) = stated(nr, objective, rules), stated(cp, objective, rules)
    for _ in range(3):
        values = rng.normal(size=5), rng.normal(size=(3, 5)), rng.uniform(0.5, 2)
        for one, other, value in zip(ours[1:], theirs[1:], values):
            one.value = other.value = value
        result = problem.solve()
        peer.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        assert (result.status, result.method) == ("optimal", "primal_dual")
        assert result.bound <= result.value == pytest.approx(peer.value, rel=1e-7, abs=1e-8)
        for one, other in zip(problem.constraints, peer.constraints):
            np.testing.assert_allclose(one.dual_value, other.dual_value, rtol=2e-3, atol=2e-3)


def capped():
    x, cap, weight = nr.Variable(3), nr.Parameter(3, value=np.ones(3)), nr.Parameter(value=1.0)
    rules = [(x <= cap).named("cap"), (nr.sum(x) >= 1).named("floor"), (x >= -9).named("idle")]
    return nr.Problem(nr.Minimize(nr.sum_squares(x - 2) + weight * nr.sum_squares(x)), rules), x, cap, weight


def test_values_that_change_the_structure_are_noticed():
    problem, x, cap, weight = capped()
    for cap.value, weight.value, expected in [
        ([0.5, 3, 3], 1, [0.5, 1, 1]),
        ([0.5, 3, 3], 0, [0.5, 2, 2]),
        ([np.inf, 0.25, np.inf], 0, [2, 0.25, 2]),
        ([3, 3, 1], -0.2, [2.5, 2.5, 1]),  # still convex, but not term by term
        ([0.5, 3, 3], 1e-200, [0.5, 2, 2]),
        ([0.5, 3, 3], 1, [0.5, 1, 1]),
    ]:
        assert problem.solve().status in ("optimal", "stationary")
        np.testing.assert_allclose(x.value, expected, atol=1e-7)
    weight.value = -3
    assert problem.solve().status == "stationary"


def test_an_infeasible_tick_names_its_conflict_and_spoils_nothing():
    problem, x, cap, _ = capped()
    first = problem.solve()
    cap.value = np.zeros(3)
    clash = problem.solve()
    assert (clash.status, clash.method, clash.value, x.value) == ("infeasible", "primal_dual", None, None)
    assert problem.constraints[0].dual_value is None
    cap.value = np.ones(3)
    again = problem.solve()
    assert again.value == first.value and again.iterations <= 2  # those show that the clash is gone
    assert clash.conflict == ("cap", "floor")  # it is found now, from the data of its own tick


def test_a_result_keeps_its_own_tick_and_is_copied_as_a_plain_one():
    problem, x, cap, _ = capped()
    cap.value = np.full(3, 0.5)
    result = problem.solve()
    x.value[:] = 7
    cap.value = np.ones(3)
    problem.solve()
    assert np.allclose(result[x], 0.5) and len(result.history) == result.iterations
    for twin in (copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert type(twin) is Result and (twin.value, twin.residuals) == (result.value, result.residuals)
        assert np.allclose(twin[x.name], 0.5)


@pytest.mark.parametrize("factor", [0.5, 1.001])
def test_a_corrupt_row_form_is_not_believed(factor, monkeypatch):
    assemble = Template._assemble

    def faulty(self, writer):
        assemble(self, writer)
        self.form(self.recipe.base).entries[:] *= factor

    monkeypatch.setattr(Template, "_assemble", faulty)
    problem, x, cap, _ = capped()
    for result in (problem.solve(), *problem.solve_batch({cap: np.ones((2, 3))})):
        assert result.status == "optimal" and result.method != "primal_dual" and np.allclose(result[x], 1)


def test_a_time_limit_leaves_the_compiling_to_one_other_process(tmp_path):
    script = """
import nearpoint as nr
from nearpoint.solve import resident
x, resident.start_detached = nr.Variable(2), print
for _ in range(2):
    found = nr.Problem(nr.Minimize(nr.sum_squares(x - 2)), [x <= 1]).solve(time_limit=30)
    assert found.status == 'optimal' and found.method != 'primal_dual'
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    (started,) = subprocess.check_output(
        [sys.executable, "-c", script], env=environment, text=True
    ).splitlines()
    assert capped()[0].solve(time_limit=30).method == "primal_dual"
    with socket.create_server(("127.0.0.1", 0)) as server:
        report = (
            f"import socket; socket.create_connection({server.getsockname()}).send(bytes([found.iterations]))"
        )
        server.settimeout(120)
        start_detached(f"{started.replace('nr.Problem', 'found = nr.Problem')}; {report}")
        with server.accept()[0] as connection:
            assert connection.recv(1)[0] > 0


def test_curvature_that_the_regularisation_hides_is_found():
    """The least bending through three points is a multiple of a hat function."""
    seen, x = np.random.default_rng(0).normal(size=1001), nr.Variable(1001)
    result = nr.Problem(nr.Minimize(nr.sum_squares(nr.diff(x - seen, 2))), [x[::500] == 0]).solve()
    hat = 500.0 - np.abs(np.arange(-499, 500))
    assert result.method == "primal_dual"
    np.testing.assert_allclose(
        np.diff(x.value - seen, 2), -np.diff(seen[::500], 2) * hat / (hat @ hat), atol=1e-12
    )


def test_flat_regions_that_float_do_not_keep_the_steps_from_settling():
    rng = np.random.default_rng(1)
    picture, known = rng.random((50, 50)), rng.random((50, 50)) < 0.15

    def stated(lang):
        x = lang.Variable((50, 50))
        variation = sum(lang.sum(lang.abs(lang.diff(x, axis=k))) for k in (0, 1))
        return lang.Problem(lang.Minimize(variation), [x[known] == picture[known]])

    result = stated(nr).solve()
    assert (result.method, result.value) == (
        "primal_dual",
        pytest.approx(stated(cp).solve("CLARABEL"), rel=1e-7),
    )


def test_fixed_entries_make_no_fill_and_keep_their_multipliers_slopes_and_conflicts():
    rng = np.random.default_rng(0)
    known, values = np.flatnonzero(rng.random(60) < 0.8), nr.Parameter(60, value=rng.normal(size=60))
    bend, x, cap = np.diff(np.eye(60), 3, axis=0), nr.Variable(60), nr.Parameter(value=1e3)
    fixed, free = (2 * x[known] == 2 * values[known]).named("fixed"), np.setdiff1d(np.arange(60), known)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(bend @ x)), [fixed, (x <= cap).named("cap"), x >= -1e3])
    assert problem.solve().method == "primal_dual"
    assert len(problem._first_resident("auto")._engine.space.system.pattern.symbolic.entries) <= 4 * len(free)
    follows = -np.linalg.pinv(bend[:, free]) @ bend[:, known]
    np.testing.assert_allclose(x.value[free], follows @ values.value[known], atol=1e-9)
    np.testing.assert_allclose(fixed.dual_value, -(bend.T @ bend @ x.value)[known], atol=1e-9)
    (result,) = problem.solve_batch({values: values.value[None]}, requires_grad=True)
    np.testing.assert_allclose(
        result.vjp({x: np.ones(60)})[values][known], 1 + follows.sum(axis=0), atol=1e-7
    )
    cap.value = values.value[known].max() - 0.1
    result = problem.solve()
    assert (result.status, result.method, set(result.conflict)) == (
        "infeasible",
        "primal_dual",
        {"fixed", "cap"},
    )


CLASHES = {
    "bound": lambda x, gap: [x[0] == 1 + gap, x[1:] == 0.9 * x[:-1], nr.abs(x) <= 1],
    "balls": lambda x, gap: [nr.norm(x) <= 1, nr.norm(x - (2 + gap) * np.eye(6)[0]) <= 1],
    "apex": lambda x, gap: [nr.norm(x[:2]) <= 0.6 * x[2], nr.norm(x[3:5]) <= 0.6 * x[5], x[2] <= -gap],
    "budget": lambda x, gap: [nr.norm1(x) <= 1, nr.sum(x) >= 1 + gap],
}


@pytest.mark.parametrize("clash", CLASHES)
def test_the_least_violation_proves_a_clash_however_slight_or_repeated(clash):
    x, gap = nr.Variable(6), nr.Parameter()
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - 200) + nr.norm1(x)), CLASHES[clash](x, gap))
    for gap.value in (0.5, 0.4, -0.5, 1e-3, -1e-3):
        result = problem.solve()
        assert result.status == ("infeasible" if gap.value > 0 else "optimal")
        assert result.method == "primal_dual" or gap.value < 0


def test_a_running_sum_that_is_written_twice_has_its_columns_once():
    u, price = nr.Variable(50), np.sin(np.arange(50))
    problem = nr.Problem(nr.Minimize(price @ u), [nr.cumsum(u) >= 0, nr.cumsum(u) <= 2, nr.abs(u) <= 1])
    assert "by 100 columns" in problem.compile().explain()
    assert problem.solve().value == pytest.approx(problem.solve("qp", warm_start=False).value)


@pytest.mark.parametrize(("share", "status"), [(0.3, "infeasible"), (3.0, "optimal")])
@pytest.mark.parametrize("large", [1e6, 1e10, 1e12])
def test_the_small_factor_of_a_product_is_not_lost_in_the_large_one(large, share, status):
    x = nr.Variable(3)
    product = nr.norm(nr.hstack([2 * x[2], x[0] - x[1]])) <= x[0] + x[1]
    problem = nr.Problem(nr.Minimize(x[2]), [product, x == [share * 1e6 / large, large, 1e3]])
    assert problem.solve().status == status


def test_many_scalar_constraints_get_a_row_form_only_where_it_is_kept():
    x, target = nr.Variable(30), np.arange(30.0)[::-1]
    rules = [x[i] <= x[j] for i in range(30) for j in range(i + 1, 30)] + [
        x[k % 30] <= k for k in range(20, 99)
    ]
    for goal, is_kept in ((target, False), (nr.Parameter(30, value=target), True)):
        result = nr.Problem(nr.Minimize(nr.sum_squares(x - goal)), rules).solve()
        assert (result.method == "primal_dual") == is_kept
        np.testing.assert_allclose(x.value, 14.5)


def test_a_side_that_is_only_rounding_is_no_clash():
    x = nr.Variable(2)
    rules = [x[0] - x[1] >= 0.1 + 0.2 - 0.3, x[0] - x[1] <= 0]
    assert nr.Problem(nr.Minimize(nr.sum_squares(x - [1, 3])), rules).solve().status == "optimal"


def test_explain_says_whether_it_goes_first_and_why_not():
    compiled = capped()[0].compile()
    assert (
        compiled.method == compiled.to_dict()["bids"][0]["method"] == compiled.solve().method == "primal_dual"
    )
    x = nr.Variable(2)
    facts = nr.Problem(nr.Minimize(nr.sum(nr.exp(x))), [x >= 1]).compile().to_dict()
    assert "neither piecewise linear" in facts["rejected"]["primal_dual"]


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_by_name_it_also_runs_under_the_driver(objective):
    problem, (_, v, a, w) = stated(nr, objective, "cone")
    v.value, a.value, w.value, seen = SEEN[:5], B, 1.5, []
    result = problem.solve("primal_dual", callback=seen.append)
    assert seen and (result.status, result.history[0].method) == ("optimal", "primal_dual")
    assert result.value == pytest.approx(problem.solve("conic", warm_start=False).value, rel=1e-7)
