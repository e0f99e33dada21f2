"""The Newton-like method, its baselines, and nearest points over nonconvex sets."""

import itertools

import numpy as np
import pytest
import sympy

import nearpoint as nr
from nearpoint import sets


def iterates(problem, x, **options):
    path = []
    result = problem.solve(callback=lambda progress: path.append(progress[x]), **options)
    return result, np.array(path)


def spheres(count=40, n=200, seed=0):
    rng = np.random.default_rng(seed)
    centres, point = 3 + 0.3 * rng.standard_normal((count, n)), rng.standard_normal(n)
    radii = np.linalg.norm(centres - point, axis=1)
    x = nr.Variable(n, value=point + 0.3 * rng.standard_normal(n))
    problem = nr.Problem(None, [nr.norm(x - c) == r for c, r in zip(centres, radii)])
    return problem, x, lambda at: np.abs(np.linalg.norm(centres - at, axis=1) - radii).max()


@pytest.mark.parametrize("seed", range(3))
def test_forty_spheres_are_met_within_eight_iterations(seed):
    problem, x, miss = spheres(seed=seed)
    assert problem.compile().form == "SIP"
    result = problem.solve(tol=1e-12)
    assert (result.status, result.method) == ("feasible", "newton_shqp")
    assert result.iterations <= 8
    assert miss(x.value) < 1e-10


def test_the_rate_is_quadratic_on_manifolds():
    x = nr.Variable(3, value=[1.2, 1.0, 0.9])
    problem = nr.Problem(None, [x.within(sets.Sphere()), x.within(sets.Sphere([1.0, 0, 0], 1.0))])
    _, path = iterates(problem, x, tol=1e-14)
    errors = np.hypot(np.linalg.norm(path, axis=1) - 1, np.linalg.norm(path - [1, 0, 0], axis=1) - 1)
    useful = [(a, b) for a, b in itertools.pairwise(errors) if b > 1e-15]
    assert len(useful) >= 2
    assert all(b <= 2 * a**2 for a, b in useful)


def test_the_rate_is_quadratic_on_a_manifold_of_high_codimension():
    rng = np.random.default_rng(0)
    truth, seen = rng.standard_normal((30, 2)) @ rng.standard_normal((2, 25)), rng.random((30, 25)) < 0.5
    X = nr.Variable(truth.shape, value=truth + 0.1 * rng.standard_normal(truth.shape))
    result, path = iterates(nr.Problem(None, [X[seen] == truth[seen], X.within(sets.Rank(2))]), X, tol=1e-12)
    errors = np.linalg.norm(path - truth, axis=(1, 2))
    assert result.status == "feasible"
    assert result.iterations <= 5
    assert all(b <= a**2 for a, b in itertools.pairwise(errors) if b > 1e-9)


@pytest.mark.parametrize("convex", [True, False])
def test_example_7_1_takes_its_uphill_step(convex):
    first, second = sets.Halfspace([0, 1, 0], 0), sets.Polyhedron([[1 / 3, -1, 0], [-1, -1, 1]], [-2, 0])
    x = nr.Variable(3, value=[0, 1, 0])
    problem = nr.Problem(
        None, [x.within(sets.FromProjection(s.project, convex=convex)) for s in (first, second)]
    )
    result, path = iterates(problem, x, method="newton_shqp")
    assert result.status == "feasible"
    np.testing.assert_allclose(path, [[-6, 0, 0], [-6, 0, -6]], atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"variant": "groups"},
        {"variant": "groups", "groups": [[1], [0]]},
        {"variant": "memory"},
        {"variant": "memory", "memory": 3, "relaxation": 0.1},
        {"variant": "two_step"},
        {"globalise": False},
        {"method": "alternating"},
        {"method": "averaged"},
    ],
    ids=str,
)
def test_each_variant_finds_where_two_circles_cross(options):
    x = nr.Variable(2, value=[0.8, 1.3])
    result = nr.Problem(None, [nr.norm(x) == 1, nr.norm(x - [1, 0]) == 1]).solve(**options)
    assert result.status == "feasible"
    np.testing.assert_allclose(x.value, [0.5, 0.75**0.5], atol=1e-7)


def test_curves_rows_and_sets_under_maps_together():
    s, t = sympy.symbols("s t")
    x = nr.Variable(4, value=[1.0, 0.5, 0.2, 2.0])
    constraints = [
        x[0] * x[1] == 0.3,
        nr.formula(sympy.sin(s) + t**3, {s: x[1], t: x[2]}) == 0.5,
        nr.function(lambda u: u @ u, lambda u: 2 * u, x[2:]) >= 5,
        nr.norm(np.array([[1.0, 2, 0, 0], [0, 1, 1, 0]]) @ x) >= 2,
        nr.sum(x) <= 4.5,
        x >= 0,
    ]
    assert nr.Problem(None, constraints).solve().status == "feasible"
    a, b, c, d = x.value
    np.testing.assert_allclose([a * b, np.sin(b) + c**3], [0.3, 0.5], atol=1e-7)
    assert min(c * c + d * d - 5, np.hypot(a + 2 * b, b + c) - 2, 4.5 - x.value.sum(), *x.value) > -1e-7


@pytest.mark.parametrize("method", ["newton_shqp", "alternating", "averaged"])
def test_sets_that_do_not_meet_stall(method):
    x = nr.Variable(2, value=[1.0, 2.0])
    with pytest.warns(nr.ConvergenceWarning):
        result = nr.Problem(None, [nr.norm(x) == 1, nr.norm(x - [5, 0]) == 1]).solve(method)
    assert result.status == "stalled"


def test_restarts_escape_a_start_that_stalls_and_are_seeded():
    def solve(**options):
        x = nr.Variable(2, value=[3.0, 0.0])  # on the axis, from which both crossings are equally far
        return nr.Problem(None, [nr.norm(x) == 1, nr.norm(x - [1, 0]) == 1]).solve(**options).status, x.value

    with pytest.warns(nr.ConvergenceWarning):
        assert solve(restarts=0)[0] == solve(method="newton_shqp")[0] == "stalled"
    assert solve()[0] == "feasible"
    (status, first), (_, second) = solve(restarts=3, seed=1), solve(restarts=3, seed=1)
    assert status == "feasible"
    np.testing.assert_array_equal(first, second)


def test_the_nearest_point_of_a_sphere_is_stationary_with_its_multiplier():
    x = nr.Variable(2)
    on = nr.norm(x) == 2
    result = nr.Problem(nr.Minimize(nr.sum_squares(x - [0.3, 0.4])), [on]).solve()
    assert result.status == "stationary"
    np.testing.assert_allclose(x.value, [1.2, 1.6], atol=1e-7)
    assert on.dual_value == pytest.approx(-3, abs=1e-6)


def test_the_nearest_correlation_matrix_of_low_rank():
    target = np.array([[1, 0.9, 0.7], [0.9, 1, 0.3], [0.7, 0.3, 1]])
    X = nr.Variable((3, 3), symmetric=True)
    constraints = [nr.diag(X) == 1, X.within(sets.Rank(2, psd=True))]
    result = nr.Problem(nr.Minimize(nr.sum_squares(X - target)), constraints).solve()
    a, b = np.meshgrid(*2 * [np.linspace(-1.5, 1.5, 1501)])
    least = (2 * ((np.cos(a) - 0.9) ** 2 + (np.cos(b) - 0.7) ** 2 + (np.cos(a - b) - 0.3) ** 2)).min()
    assert result.status == "stationary"
    assert least - 1e-5 <= result.value <= least


@pytest.mark.parametrize("seed", range(4))
def test_the_nearest_portfolio_with_few_holdings(seed):
    target = np.random.default_rng(seed).dirichlet(np.ones(30))
    x = nr.Variable(30, nonneg=True)
    constraints = [nr.sum(x) == 1, x.within(sets.Sparse(5))]
    assert nr.Problem(nr.Minimize(nr.sum_squares(x - target)), constraints).solve().status == "stationary"
    top, best = np.argsort(target)[-5:], np.zeros(30)
    best[top] = target[top] + (1 - target[top].sum()) / 5
    assert np.count_nonzero(x.value) == 5
    np.testing.assert_allclose(x.value, best, atol=1e-7)


def test_a_baseline_claims_only_feasibility():
    x = nr.Variable(3)
    constraints = [nr.norm(x) == 1, nr.norm(x - [1, 0, 0]) == 1, x[2] >= 0.5 * x[0] + 0.4 * x[1]]
    problem = nr.Problem(nr.Minimize(nr.sum_squares(nr.multiply([1, 5, 1], x - [2, 0.3, 0.1]))), constraints)
    with pytest.warns(nr.ConvergenceWarning, match="may still be lowered"):
        assert problem.solve("alternating").status == "feasible"
    assert problem.solve().status == "stationary"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dykstra"}, "needs a convex problem"),
        ({"variant": "two_step"}, "two sets"),
        ({"variant": "groups", "groups": [[0]]}, "leaves out"),
        ({"variant": "fast"}, "variant must be"),
        ({"relaxation": 1}, "relaxation"),
    ],
)
def test_faulty_requests_are_refused(options, message):
    with pytest.raises(nr.ModelError, match=message):
        spheres(3, 5)[0].solve(**options)


def test_a_target_outside_the_objectives_domain_is_not_the_start():
    def solve(constraint):
        x = nr.Variable(3, nonneg=True)
        objective = nr.sum_squares(x - [3, -1, 2]) - nr.sum(nr.sqrt(x))
        return nr.Problem(nr.Minimize(objective), [constraint(nr.sum_squares(x))]).solve()

    local, convex = solve(lambda size: size >= 1), solve(lambda size: size <= 100)  # neither is active
    assert (local.status, local.value) == ("stationary", pytest.approx(convex.value))
