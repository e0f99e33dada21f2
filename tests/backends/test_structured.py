"""The methods that need a structure, on models that have it, against Clarabel through CVXPY."""

import numpy as np
import pytest
import scipy.sparse as sp
import structured as models
from structured import reference, stated

import nearpoint as nr
from nearpoint.backends.engines import qp

pytestmark = [pytest.mark.usefixtures("general"), pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")]

SUITED = {
    "working_set": [
        models.lasso,
        models.group_lasso,
        models.nonnegative_fit,
        models.hull,
        models.least_norm_within_noise,
        models.turnover,
        models.point_sources,
    ],
    "admm": [models.weighted_correlation, models.completion, models.lasso, models.storage],
    "condensed": [models.quantile_regression, models.scenario_risk, models.many_rows, models.minimax_fit],
    "few_rows": [models.many_rows, models.minimax_fit, models.enclosing_ball],
    "separate": [models.unmixing, models.many_robust_fits],
    "dykstra": [models.steps, models.blocky_image],
    "qp": [models.storage, models.blurred_twice, models.robust_curve],
    "conic": [models.braking, models.storage, models.lyapunov, models.state_feedback, models.group_lasso],
}
PAIRS = [(method, model) for method, suited in SUITED.items() for model in suited]
MODELS = list(dict.fromkeys(model for _, model in PAIRS))


def name(value):
    return getattr(value, "__name__", value)


def assert_right(problem, result, model, seed=0):
    assert result.status == "optimal"
    assert result.value == pytest.approx(reference(model, seed), rel=1e-6)
    assert all(np.max(c.violation()) <= 1e-6 * max(abs(result.value) ** 0.5, 1) for c in problem.constraints)


@pytest.mark.parametrize(("method", "model"), PAIRS, ids=name)
def test_a_method_solves_what_suits_it(method, model):
    problem = stated(model, nr)
    result = problem.solve(method)
    assert_right(problem, result, model)
    polish = {"augmented"} if method in ("conic", "qp", "condensed") else set()
    assert result.method == method and {step.method for step in result.history} - polish == {method}
    assert_right(problem, problem.solve(method), model)  # from its own answer


@pytest.mark.parametrize("model", MODELS, ids=name)
def test_auto_solves_each_and_so_does_a_saved_copy(model, tmp_path):
    problem = stated(model, nr, 1)
    problem.compile().save(tmp_path / "model.nrp")
    assert_right(problem, problem.solve(), model, 1)
    assert nr.load(tmp_path / "model.nrp").solve().value == pytest.approx(problem.value, rel=1e-7)


@pytest.mark.parametrize(
    ("model", "method", "reason"),
    [
        (models.hull, "working_set", "free entries' columns"),
        (models.weighted_correlation, "admm", "sets stay whole beside one factorisation"),
        (models.wide_quantile_regression, "condensed", "many long rows over few unknowns"),
        (models.many_rows, "few_rows", "far outnumber its unknowns"),
        (models.unmixing_an_image, "separate", "falls apart into many small problems"),
        (models.enclosing_ball, "few_rows", "far outnumber its unknowns"),
        (models.steps, "dykstra", "one projection gives the answer"),
    ],
    ids=name,
)
def test_explain_names_the_rule(model, method, reason):
    compiled = stated(model, nr).compile()
    assert compiled.method == method and reason in " ".join(compiled.explain().split())


@pytest.mark.parametrize("method", ["condensed", "few_rows", "separate"])
def test_a_model_without_the_structure_is_refused(method):
    with pytest.raises(nr.ModelError, match=f"{method} cannot solve this problem: it"):
        stated(models.storage, nr).solve(method)


@pytest.mark.parametrize("model", [models.storage, models.braking, models.lyapunov], ids=name)
def test_an_interior_point_passes_as_it_is(model):
    assert stated(model, nr).solve("conic").iterations == 1


def test_total_variation_along_a_line_takes_one_step():
    assert stated(models.steps, nr).solve().iterations <= 2


def test_the_last_row_of_a_running_sum_is_read_without_the_rest(monkeypatch):
    monkeypatch.setattr("nearpoint.maps.structured.Cumulative._sparse", None)
    u, v = nr.Variable((2000, 3)), nr.Variable((2000, 3))
    goal = nr.Minimize(nr.sum_squares(u) + nr.sum_squares(v))
    assert nr.Problem(goal, [nr.cumsum(u + v, axis=0)[-1] == 4000]).solve().status == "optimal"
    np.testing.assert_allclose([u.value, v.value], 1)


def test_a_running_sum_is_never_written_out():
    import tracemalloc

    n = 6000  # its triangle would take 200 MB
    flow = nr.Variable(n)
    wish = np.random.default_rng(0).standard_normal(n)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(flow - wish)), [nr.abs(nr.cumsum(flow)) <= 2])
    tracemalloc.start()
    try:
        result, (_, peak) = problem.solve("qp"), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert result.status == "optimal" and peak < 50e6
    assert np.abs(np.cumsum(flow.value)).max() == pytest.approx(2, rel=1e-7)


def test_a_trusted_block():
    guess, weights = np.eye(4), np.ones((4, 4))
    guess[np.triu_indices(4, 1)], weights[:3, :3] = (0.9, 0.7, 0.5, -0.4, -0.5, 0.3), 1000
    x = nr.Variable((4, 4), symmetric=True)
    misfit = nr.norm(nr.multiply(weights, x - np.triu(guess) - np.triu(guess, 1).T), "fro")
    result = nr.Problem(nr.Minimize(misfit), [nr.diag(x) == 1, x >> 1e-6 * np.eye(4)]).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(438.2578, abs=1e-4))
    assert result.iterations <= 15


@pytest.mark.parametrize("method", ["auto", "working_set", "conic"])
def test_an_exact_fit(method):
    a, x = np.random.default_rng(0).standard_normal((30, 200)), nr.Variable(200)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(a @ x - a[:, :4].mean(axis=1))), [x >= 0, nr.sum(x) == 1])
    result = problem.solve(method)
    assert result.status == "optimal" and result.value <= 1e-25
    assert result.iterations <= (60 if method == "working_set" else 3)


def test_a_long_proximal_step_keeps_its_factors():
    """Conjugate gradients get nowhere on such a system, and the last digits would never come."""
    rng, taps = np.random.default_rng(0), np.exp(-(np.arange(-3.0, 4) ** 2) / 2.5)
    line = sp.diags_array(list(taps / taps.sum()), offsets=range(-3, 4), shape=(80, 80))
    blur, sky = sp.csr_array(sp.kron(line, line)), nr.Variable(6400, nonneg=True)
    photo = blur @ (rng.exponential(100, 6400) * (rng.random(6400) < 0.03)) + 0.2 * rng.normal(size=6400)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(blur @ sky - photo) + 0.2 * nr.sum(sky)))
    assert problem.solve("working_set", max_iter=60).status == "optimal"


def test_matrix_inequalities_that_clash_are_certified():
    """An unstable system has no Lyapunov function."""
    a, p = np.diag([0.5, 1, 2]) + np.eye(3, k=1), nr.Variable((3, 3), symmetric=True)
    rules = [(p >> np.eye(3)).named("definite"), (a.T @ p + p @ a << 0).named("falling")]
    result = nr.Problem(nr.Minimize(nr.sum_squares(p)), [*rules, nr.trace(p) <= 1e3]).solve()
    assert (result.status, result.conflict) == ("infeasible", ("definite", "falling"))


def test_an_engine_that_only_misses_a_long_sum_is_asked_again_and_not_polished(monkeypatch):
    x, target = nr.Variable(1500), np.random.default_rng(0).standard_normal(1500)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [nr.norm1(nr.diff(x, 2)) <= 10])
    asked, solve = [], qp.solve_piqp

    def outside_at_first(flat, accuracy, *rest):
        asked.append(accuracy)
        wider = flat._replace(upper=np.where(flat.lower < flat.upper, flat.upper * (1 + 3e-8), flat.upper))
        return solve(wider if len(asked) == 1 else flat, accuracy, *rest)

    monkeypatch.setattr(qp, "solve_piqp", outside_at_first)
    result = problem.solve("qp")
    assert result.status == "optimal" and [step.method for step in result.history] == ["qp", "qp"]
    assert asked[1] < asked[0]
