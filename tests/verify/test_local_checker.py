"""`stationary` and `feasible` are true of nonconvex models in any units, and the methods reach them."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special

import nearpoint as nr
from nearpoint.verify.local_checker import check_local

TOL = 1e-8
PRIOR = np.array([[80.0, 120, 80], [15, 130, 90]])
SEEN = np.array([1000, 95, 880, 0.021, 0.18, 0.003])
TIMESTAMPS = 1.7e9 + np.array([0.0, 60, 120])


def passes(problem, x, *multipliers, tol=TOL):
    """Whether the checker accepts a point that no method has found."""
    form = problem._compiler.compile().form
    start = form.cold_start()
    candidate = start._replace(
        x=np.asarray(x, float), y=[np.asarray(y, float) for y in multipliers] or start.y
    )
    with np.errstate(all="ignore"):
        return check_local(form, candidate, tol).error <= tol


def squares(residual):
    """A sum of squares whose convexity the compiler does not see."""
    return nr.sum(residual * (1.0 * residual))


def solved(problem, method="auto"):
    result = problem.solve(method)
    assert result.status == "stationary"
    return result.value


def raking(prior, rows, columns):
    """The problem, and its value by iterative proportional fitting."""
    table, W = prior.copy(), nr.Variable(prior.shape, value=prior)
    for _ in range(2000):
        table *= (rows / table.sum(axis=1))[:, None]
        table *= columns / table.sum(axis=0)
    margins = [W >= 0, nr.sum(W, axis=1) == rows, nr.sum(W, axis=0) == columns]
    objective = nr.sum(W * nr.log(W / prior) - W + prior)
    return nr.Problem(nr.Minimize(objective), margins), scipy.special.kl_div(table, prior).sum()


def balances(x):
    return [x[0] - x[1] - x[2], x[0] * x[3] - x[1] * x[4] - x[2] * x[5]]


@pytest.mark.parametrize("method", ["auto", "newton_shqp"])
def test_raking_near_the_edge_of_the_logarithm(method):
    problem, best = raking(PRIOR, np.array([300.0, 200]), np.array([60.0, 200, 240]))
    assert best == pytest.approx(32.572, abs=1e-3)
    assert solved(problem, method) == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("side", [5, 30])  # with the Hessian written out, and without
def test_raking_a_table_of_very_uneven_entries(side):
    rng = np.random.default_rng(0)
    prior = rng.lognormal(0, 3, (side, side))
    other = prior * rng.lognormal(0, 1, prior.shape)
    problem, best = raking(prior, other.sum(axis=1), other.sum(axis=0))
    assert solved(problem) == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize(("flow", "grade"), [(1, 1), (1e4, 1e-5), (1e-3, 100)])
def test_balances_in_mixed_units(flow, grade):
    x, seen = nr.Variable(6), SEEN * np.repeat([flow, grade], 3)
    problem = nr.Problem(
        nr.Minimize(nr.sum_squares((x - seen) / (0.04 * seen))), [b == 0 for b in balances(x)]
    )
    equations = {"type": "eq", "fun": lambda z: balances(SEEN * (1 + 0.04 * z))}
    best = scipy.optimize.minimize(lambda z: z @ z, np.zeros(6), constraints=equations, tol=1e-12).fun
    assert best == pytest.approx(0.680166, abs=1e-6)
    assert solved(problem) == pytest.approx(best, rel=1e-7)


def test_a_balance_of_traces_is_met_beside_one_of_tonnes():
    x = nr.Variable(6, value=SEEN * np.repeat([1e4, 1e-7], 3))
    assert nr.Problem(None, [b == 0 for b in balances(x)]).solve().status == "feasible"
    assert (np.abs(balances(x.value)) <= 1e-7 * x.value[0] * np.array([1, x.value[3]])).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_portfolio_of_given_variance_meets_the_kkt_conditions(seed):
    rng = np.random.default_rng(seed)
    loadings, returns = 0.1 * rng.standard_normal((20, 3)), rng.uniform(0.02, 0.15, 20)
    C, w = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.3, 20) ** 2), nr.Variable(20, nonneg=True)
    solved(nr.Problem(nr.Maximize(returns @ w), [nr.sum(w) == 1, nr.quad_form(w, C) == 0.15**2]))
    normals, held = np.c_[np.ones(20), C @ w.value], w.value > 0
    excess = returns - normals @ np.linalg.lstsq(normals[held], returns[held])[0]
    assert max(np.abs(excess[held]).max(), excess.max()) < 1e-7
    assert w.value @ C @ w.value == pytest.approx(0.15**2, rel=1e-8)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_entropy_with_shares_far_below_rounding(scale):
    cost, x = np.array([0.0, 1, 10, 25, 60]), nr.Variable(5, nonneg=True)
    entropy = nr.function(lambda u: u @ np.log(u), lambda u: np.log(u) + 1, x)
    problem = nr.Problem(nr.Minimize(scale * (entropy + cost @ x)), [nr.sum(x) == 1])
    assert solved(problem) == pytest.approx(-scale * scipy.special.logsumexp(-cost), rel=1e-8)


@pytest.mark.parametrize("size", [2, 200])
@pytest.mark.parametrize("tiny", [1e-9, 1e-20, 1e-200])
def test_the_steep_curvature_at_an_edge_hides_no_descent(size, tiny):
    x = nr.Variable(size, nonneg=True)
    problem = nr.Problem(nr.Minimize(nr.sum(x * nr.log(x) - x)))
    assert passes(problem, np.ones(size))
    assert not passes(problem, np.r_[tiny, np.ones(size - 1)])


@pytest.mark.parametrize("size", [2, 200])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_one_entrys_unit_hides_no_descent(size, unit):
    x, units = nr.Variable(size), np.r_[unit, np.ones(size - 1)]
    problem = nr.Problem(nr.Minimize(squares(x / units - 1) + 1))
    assert passes(problem, units)
    assert not passes(problem, units * np.r_[1.01, np.ones(size - 1)])


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_line_through_timestamps(nonneg):
    slope, level = nr.Variable(nonneg=nonneg), nr.Variable()
    problem = nr.Problem(nr.Minimize(squares(slope * TIMESTAMPS + level - np.arange(3))))
    assert not passes(problem, [0, 1 + 1e-15])  # the mean, whose gradient is 1e-8 of its terms
    assert solved(problem) < 1e-14
    assert slope.value == pytest.approx(1 / 60)


def test_a_cubic_in_years():
    years, y = np.arange(1990.0, 2021), np.random.default_rng(0).standard_normal(31)
    best = np.polyfit(years - 2005, y, 3, full=True)[1][0]
    problem = nr.Problem(nr.Minimize(squares(np.vander(years, 4) @ nr.Variable(4) - y)))
    assert solved(problem) == pytest.approx(best, rel=1e-7)


CURVES = {  # a model, its parameters on the axis (0, 3), and their powers of the height, span and origin
    "decay": (lambda L, p, t: p[0] * L.exp(-p[1] * (t - t[0])), [1, 1.3], [(1, 0, 0), (0, -1, 0)]),
    "growth": (
        lambda L, p, t: p[0] / (1 + L.exp(-p[1] * (t - p[2]))),
        [1, 3, 1.4],
        [(1, 0, 0), (0, -1, 0), (0, 1, 1)],
    ),
    "saturation": (lambda L, p, t: p[0] * (t - t[0]) / (p[1] + (t - t[0])), [1, 0.5], [(1, 0, 0), (0, 1, 0)]),
    "peak": (
        lambda L, p, t: p[0] * L.exp(-(((t - p[1]) / p[2]) ** 2)),
        [1, 1.5, 0.6],
        [(1, 0, 0), (0, 1, 1), (0, 1, 0)],
    ),
}


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize(("height", "span", "origin"), [(1e6, 10, 2000), (1e-4, 3600, 1.7e9)])
@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_curve_fit_is_the_same_on_any_axis(name, height, span, origin, noise):
    (model, truth, powers), s = CURVES[name], np.linspace(0, 3, 25)
    y, powers = model(np, truth, s) + noise * np.random.default_rng(0).standard_normal(25), np.array(powers)
    best = 2 * scipy.optimize.least_squares(lambda p: model(np, p, s) - y, truth, ftol=1e-14).cost
    start = (
        1.2 * np.array(truth) * height ** powers[:, 0] * float(span) ** powers[:, 1] + origin * powers[:, 2]
    )
    misfit = model(nr, nr.Variable(len(truth), value=start), origin + span * s) - height * y
    value = solved(nr.Problem(nr.Minimize(nr.sum_squares(misfit)))) / height**2
    assert value == pytest.approx(best, rel=1e-7, abs=1e-16)


def test_a_norm_that_reaches_zero():
    t, p = np.linspace(0, 500, 25), nr.Variable(2, value=[2.0, 0.01])
    solved(nr.Problem(nr.Minimize(nr.norm(p[0] * nr.exp(-p[1] * t) - 3 * np.exp(-0.007 * t)))))
    np.testing.assert_allclose(p.value, [3, 0.007], rtol=1e-10)


@pytest.mark.parametrize("size", [8, 650])
def test_nonnegative_least_squares_by_a_callable_in_mixed_units(size):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((2 * size, size)), rng.standard_normal(2 * size)
    B, x = A * 10 ** rng.uniform(-4, 4, size), nr.Variable(size, nonneg=True)
    loss = nr.function(lambda u: np.sum((B @ u - b) ** 2), lambda u: 2 * B.T @ (B @ u - b), x)
    assert solved(nr.Problem(nr.Minimize(loss))) == pytest.approx(scipy.optimize.nnls(A, b)[1] ** 2, rel=1e-8)


def test_a_penalised_loss_in_mixed_units_is_soft_thresholding():
    target, z = np.array([3.0, -2.0, 0.2]), nr.Variable(3) / np.array([1e-3, 1, 1e3])
    best = np.sign(target) * np.maximum(np.abs(target) - 0.5, 0)
    value = solved(nr.Problem(nr.Minimize(squares(z - target) + nr.norm(z, 1))))
    assert value == pytest.approx(np.sum((best - target) ** 2) + np.abs(best).sum(), rel=1e-8)


def test_the_edge_of_a_root_is_a_bound():
    x = nr.Variable(2, value=[1.0, 1.0])
    assert solved(nr.Problem(nr.Minimize(nr.sum(x * nr.sqrt(x)) + x[0] - 3 * x[1]))) == pytest.approx(-4)


def test_a_random_start_is_drawn_inside_the_domains():
    x, weights = nr.Variable(6), np.arange(1.0, 7)
    loss = nr.function(lambda u: u.sum() - weights @ np.log(u), lambda u: 1 - weights / u, x)
    solved(nr.Problem(nr.Minimize(loss)))
    np.testing.assert_allclose(x.value, weights, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_concave_objective_does_not_outrun_a_sphere(seed):
    A, x = np.random.default_rng(seed).standard_normal((6, 6)), nr.Variable(6)
    problem = nr.Problem(nr.Minimize(nr.quad_form(x, A + A.T)), [nr.sum_squares(x) == 1])
    assert solved(problem, "newton_shqp") == pytest.approx(np.linalg.eigvalsh(A + A.T)[0], rel=1e-8)


def test_a_timestamp_excuses_no_violation():
    x = nr.Variable(2)
    problem = nr.Problem(None, [(x[0] - 1.7e9) * x[1] == 60])
    assert passes(problem, [1.7e9 + 30, 2])
    assert not passes(problem, [1.7e9 + 29.99, 2])


def test_a_large_entry_excuses_no_violation_among_small_ones():
    x = nr.Variable(3)
    problem = nr.Problem(None, [x[0] * x[1] == 100, x[1] == 2 * x[2]])
    assert passes(problem, [1e9, 1e-7, 5e-8])
    assert not passes(problem, [1e9, 1e-7, 6e-8])


def test_an_exponential_of_timestamps_is_probed_without_overflow():
    s = np.linspace(0, 3, 30)
    t, p = 1.7e9 + 600 * s, nr.Variable(2, value=[0.8 + 0.8 * 1.7e9 / 600, 0.8 / 600])
    solved(nr.Problem(nr.Minimize(nr.sum_squares(nr.exp(p[0] - p[1] * t) - np.exp(1 - s)))))
    assert p.value[1] == pytest.approx(1 / 600, rel=1e-6)


def test_bounds_that_a_set_repeats_do_not_stop_the_newton_steps():
    spread, w = np.random.default_rng(0).uniform(0.1, 0.3, 90), nr.Variable(90, nonneg=True)
    risk = nr.quad_form(w, np.diag(spread**2) + 0.01)
    value = solved(nr.Problem(nr.Minimize(risk), [nr.sum(w) == 1, w.within(nr.sets.Sparse(5))]))
    assert value == pytest.approx(1 / np.sum(spread[w.value > 0] ** -2.0) + 0.01, rel=1e-8)


@pytest.mark.parametrize("bound", [0.0, 1.0])
@pytest.mark.parametrize("shape", ["linear", "shifted", "curved"])
def test_a_huge_cost_on_a_pinned_entry_excuses_no_error(bound, shape):
    x, target = nr.Variable(3, value=[1.0, 0.2, 0.3]), np.array([0.9, 0.5])
    rest = x[1:] - target
    pinned = {"linear": x[0], "shifted": x[0] - bound, "curved": squares(x[0] + 1)}[shape]
    cost = 1e20 * pinned + squares(rest) + nr.sum(rest**4)
    problem = nr.Problem(nr.Minimize(cost), [x[0] >= bound])
    assert not passes(problem, [bound, 0.901, 0.5])
    solved(problem)
    np.testing.assert_allclose(x.value, [bound, *target], atol=1e-7)


def test_a_constant_excuses_no_error():
    problem = nr.Problem(nr.Minimize(squares(nr.Variable(2) - 1) + 1e20))
    assert passes(problem, [1, 1 + 1e-12])
    assert not passes(problem, [1, 1.001])
    x = nr.Variable(2)
    assert not passes(nr.Problem(nr.Minimize(nr.sum_squares(x * x - 1) + 1e20)), [1, 1.001])


def test_a_plateau_is_stationary():
    x = nr.Variable(value=0.5)
    assert solved(nr.Problem(nr.Minimize(nr.exp(-x * x) + 1))) == pytest.approx(1, rel=1e-8)


def test_a_bound_that_rounding_makes_active_hides_no_descent():
    slope, level = nr.Variable(nonneg=True), nr.Variable()
    problem = nr.Problem(nr.Minimize(squares(slope * TIMESTAMPS + level - np.arange(3))))
    assert not passes(problem, [0, 1 + 2.4e-8])  # which turns the slope's gradient into the bound


@pytest.mark.parametrize("curved", [False, True])
def test_a_long_sum_holds_within_tol_of_its_side(curved):
    x, point = nr.Variable(400_000), np.zeros(400_000)
    total = nr.sum(x * (1.0 + 0 * x)) if curved else nr.sum(x)
    problem = nr.Problem(None, [total <= 1, x.within(nr.sets.Sparse(2))])
    for point[0], holds in [(1.0009, True), (1.003, False)]:
        assert passes(problem, point, tol=1e-3) == holds


def test_many_entries_in_a_set_excuse_no_other():
    x, point = nr.Variable(10_000), np.ones(10_000)
    problem = nr.Problem(None, [(2 * x).within(nr.sets.Sparse(9_999))])
    for point[0], holds in [(1e-4, True), (0.05, False)]:
        assert passes(problem, point, tol=1e-3) == holds


def test_a_far_centre_excuses_no_violation_and_hides_no_normal():
    x, centre = nr.Variable(2), np.array([4.5e5, 5.4e6])
    outside = [nr.norm(x - centre) >= 2]
    assert not passes(nr.Problem(None, outside), centre + np.array([1.99, 0]))
    nearest = nr.Problem(nr.Minimize(nr.sum_squares(x - centre - [0.3, 0.4])), outside)
    assert solved(nearest) == pytest.approx(1.5**2, rel=1e-7)


def test_a_forbidden_route_lets_no_multipliers_cancel():
    X, costs = nr.Variable((3, 3), nonneg=True), np.array([[1e20, 1, 2], [2, 1e20, 1], [1, 3, 1e20]])
    margins = [nr.sum(X, axis=1) == [0.2, 0.3, 0.5], nr.sum(X, axis=0) == [0.4, 0.4, 0.2]]
    problem = nr.Problem(nr.Minimize(nr.sum(costs * X) + X[0, 0] * X[1, 1]), margins)
    worse = [0, 0.1, 0.1, 0.2, 0, 0.1, 0.2, 0.3, 0]
    assert not passes(problem, worse, np.repeat([1e18, -1e18], 3), np.zeros(9))
    assert solved(problem) == pytest.approx(1.5, rel=1e-8)
