"""Hu and Liu, "The convergence properties of infeasible inexact proximal alternating linearized minimization".

Our first iterates against Framework 1 and Algorithm 2, written out. The paper only cites its subsolvers, so
the transcription has the one that the manual states for an ellipsoid.
"""

import itertools
import warnings

import numpy as np
import pytest
import scipy.optimize
from numpy.linalg import norm

import nearpoint as nr

SIGMA, SWEEPS, SIZE = 2.0, 6, 4
PARTS = [slice(k * SIZE, (k + 1) * SIZE) for k in range(3)]
B = np.diag([1.0, 5, 30, 200])
EPSILONS = {
    "polynomial": lambda k: 0.1 / (k + 1) ** 0.75,
    "geometric": lambda k: 0.1 * 0.9**k,
    "constant": lambda k: 0.7,  # so loose that any safeguard would override it
}
seeds = pytest.mark.parametrize("seed", range(2))


def data(seed):
    """The objective ½ zᵀAz + bᵀz of (6.2), and a start."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((3 * SIZE, 3 * SIZE))
    return A + A.T, 3 * rng.standard_normal(3 * SIZE), 0.02 * rng.standard_normal(3 * SIZE)


def framework_1(seed, solve):
    A, b, z = data(seed)
    for k in itertools.count():
        for i, part in enumerate(PARTS):
            z[part] = solve(z[part] - (A @ z + b)[part] / SIGMA, z[part], i, k)
        yield z.copy()


def ours(seed, constraints, method, **options):
    A, b, start = data(seed)
    z, path = nr.Variable(3 * SIZE, value=start), []
    limits = [limit for part in PARTS for limit in constraints(z[part])]
    problem = nr.Problem(nr.Minimize(0.5 * nr.quad_form(z, A) + b @ z), limits)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nr.ConvergenceWarning)
        problem.solve(
            method, sigma=SIGMA, max_iter=SWEEPS, callback=lambda now: path.append(now[z]), **options
        )
    return np.array(path)


def compare(path, paper):
    np.testing.assert_allclose(path, list(itertools.islice(paper, SWEEPS)), rtol=0, atol=1e-9)


def ellipsoid(level):
    return lambda x: [x.within(nr.sets.Ellipsoid(B, 0, level))]


def point_for(target, weight):
    return np.linalg.solve(np.eye(SIZE) + weight * B, target)


def newton(target, weight, level):
    """Steps on 1/√(½ xᵀBx) = 1/√level for the multiplier; from inside, on ½ xᵀBx = level."""
    while True:
        x = point_for(target, weight)
        height, fall = x @ B @ x / 2, (B @ x) @ point_for(B @ x, weight)
        step = 2 * height * (np.sqrt(height / level) - 1) if height > level else height - level
        weight = max(weight + step / fall, 0.0)
        yield point_for(target, weight), weight


def residual_3_2(x, weight, target, level):
    misfit, h = x - target + weight * B @ x, x @ B @ x / 2 - level
    return max(x @ misfit, 0) + abs(misfit).max() + max(h, 0) + max(-weight * h, 0)


def onto_ellipsoid(target, *_):
    def excess(weight):
        return point_for(target, weight) @ B @ point_for(target, weight) / 2 - 1

    return point_for(target, scipy.optimize.brentq(excess, 0, 1e6, xtol=1e-15)) if excess(0) > 0 else target


ROWS = np.array([[1.0, 2, 3, 1], [2, -1, 1, 0.5]])


def polytope(x):
    return [ROWS @ x <= 1, x >= -1, x <= 1]


def onto_polytope(target, *_):
    """As a least-distance program, which Lawson and Hanson reduce to nonnegative least squares."""
    rows = np.vstack([ROWS, np.eye(SIZE), -np.eye(SIZE)])
    matrix, unit = np.vstack([-rows.T, rows @ target - 1]), np.eye(SIZE + 1)[-1]
    misfit = matrix @ scipy.optimize.nnls(matrix, unit)[0] - unit
    return target - misfit[:-1] / misfit[-1]


@seeds
@pytest.mark.parametrize(
    ("constraints", "project"), [(ellipsoid(1), onto_ellipsoid), (polytope, onto_polytope)]
)
def test_palm_e(seed, constraints, project):
    compare(ours(seed, constraints, "palm_e"), framework_1(seed, project))
    compare(ours(seed, constraints, "palm_i", epsilon=lambda k: 0), framework_1(seed, project))


@seeds
@pytest.mark.parametrize("level", [0.05, 1, 20])
@pytest.mark.parametrize("name", EPSILONS)
def test_palm_i_stops_each_projection_at_the_first_point_within_epsilon(seed, level, name):
    weights = [0.0] * 3

    def solve(target, _, i, k):
        for x, weight in newton(target, weights[i], level):
            weights[i] = weight
            if np.sqrt(residual_3_2(x, weights[i], target, level)) <= EPSILONS[name](k):
                return x

    epsilon = EPSILONS[name] if name == "constant" else name
    compare(ours(seed, ellipsoid(level), "palm_i", epsilon=epsilon), framework_1(seed, solve))


@seeds
@pytest.mark.parametrize("scale", [1, 1000])
def test_palm_i_keeps_a_violation_within_epsilon_squared_in_the_users_units(seed, scale):
    def constraints(x):
        return [scale * ROWS @ x <= scale, nr.norm(x) <= 1.5]

    path = ours(seed, constraints, "palm_i", epsilon="polynomial").reshape(SWEEPS, 3, SIZE)
    violations = np.maximum((scale * (path @ ROWS.T - 1)).max(axis=2), norm(path, axis=2) - 1.5).max(axis=1)
    assert (violations <= EPSILONS["polynomial"](np.arange(SWEEPS)) ** 2).all()


@seeds
def test_palm_f_stays_inside_and_stops_by_the_relative_test(seed):
    weights = [0.0] * 3

    def solve(target, now, i, _):
        for x, weight in newton(target, weights[i], 1):
            weights[i] = weight
            inside = x / max(np.sqrt(x @ B @ x / 2), 1)
            # The paper's η/2 = 0.99 σ/2, for the subproblem's gradient, which is σ times this misfit.
            if norm(inside - target + weights[i] * B @ inside) <= 0.99 / 2 * abs(inside - now).max():
                return inside

    path = ours(seed, ellipsoid(1), "palm_f")
    compare(path, framework_1(seed, solve))
    assert max(x @ B @ x / 2 for x in path.reshape(-1, SIZE)) <= 1 + 1e-14
    assert abs(path - ours(seed, ellipsoid(1), "palm_e")).max() > 1e-4


@seeds
def test_palm_f_away_from_ellipsoids_is_palm_e(seed):
    compare(ours(seed, polytope, "palm_f"), framework_1(seed, onto_polytope))
