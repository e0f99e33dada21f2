"""Random mixed models and planning polyhedra, against CVXPY with Clarabel and against their construction."""

import warnings

import numpy as np
import pytest
from pool import planning_polyhedron, random_model

import nearpoint as nr

cp = pytest.importorskip("cvxpy")

CHUNK = 40
LOOSE = 1e-6


def reference(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        except cp.SolverError:
            return "failed"
    return problem.status


def dual_forces(theirs, y):
    """For each constraint, the map from its multiplier to the force on y, or None at a kink or a cone."""
    point, maps = y.value, []
    for constraint in theirs.constraints:
        if isinstance(constraint, cp.constraints.PSD):
            return None
        maps.append(jacobian(constraint.expr, y, point))
    smooth = jacobian(theirs.objective.expr, y, point) is not None
    return maps if smooth and all(m is not None for m in maps) else None


def jacobian(expression, y, point, step=1e-5):
    """The transposed Jacobian by differences, or None where the one-sided differences disagree."""

    def at(shift):
        y.value = point + shift
        return np.ravel(expression.value)

    ahead, behind = (np.array([at(sign * step * e) for e in np.eye(len(point))]) for sign in (1, -1))
    here = at(0.0)
    bend = np.abs(ahead + behind - 2 * here).max() / np.abs(ahead - behind).max(initial=1e-300)
    return (ahead - behind) / (2 * step) if bend < 1e-3 else None


def compare(seed):
    """Assert agreement, and say how much could be compared: nothing, the status, the point, or the duals."""
    (ours, x), (theirs, y) = random_model(nr, seed), random_model(cp, seed)
    result, status = ours.solve(), reference(theirs)
    assert result.status in ("optimal", "infeasible"), seed
    if status in ("infeasible", "infeasible_inaccurate"):
        assert result.status == "infeasible", seed
        return "status"
    if status not in ("optimal", "optimal_inaccurate"):
        return "nothing"
    point, x.value = x.value, y.value
    if max(np.max(c.violation()) for c in ours.constraints) > LOOSE:
        return "nothing"
    assert result.status == "optimal", seed
    assert result.value == pytest.approx(theirs.value, rel=LOOSE, abs=LOOSE), seed
    np.testing.assert_allclose(point, y.value, atol=1e-3, err_msg=f"seed {seed}")
    maps = dual_forces(theirs, y)
    if maps is None or theirs.value < LOOSE:
        return "point"
    normals = np.hstack(maps)
    lengths = np.linalg.norm(normals, axis=0)
    mine, other = (np.concatenate([np.ravel(c.dual_value) for c in p.constraints]) for p in (ours, theirs))
    mine, other = mine * lengths, other * lengths
    size = max(np.abs(other).max(), 1.0)
    used = np.maximum(np.abs(mine), np.abs(other)) > 1e-5 * size
    if used.any() and np.linalg.matrix_rank(normals[:, used] / lengths[used], 1e-3) < used.sum():
        return "point"  # dependent normals: the multipliers are not unique
    np.testing.assert_allclose(mine, other, atol=2e-3 * size, err_msg=f"seed {seed}")
    return "duals"


@pytest.mark.parametrize("first", range(0, 200, CHUNK))
def test_random_models_agree_with_cvxpy(first):
    compared = [compare(seed) for seed in range(first, first + CHUNK)]
    assert compared.count("nothing") <= CHUNK // 4
    assert compared.count("duals") >= CHUNK // 10


def planning(seed, distance, empty=False):
    a, lower, upper, inside = planning_polyhedron(seed, 300, 150, orders=10)
    x, equal = nr.Variable(len(inside)), lower == upper
    target = inside + distance * np.random.default_rng(seed).standard_normal(len(inside))
    constraints = [a[equal] @ x == upper[equal], a[~equal] @ x <= upper[~equal], x >= 0]
    if empty:  # a sum of rows, each in its own units, cannot exceed the sum of their bounds
        weights = 1 / abs(a[:20]).sum(axis=1).clip(1e-9)
        constraints.append(((weights @ a[:20]) @ x >= weights @ upper[:20] + 1).named("quota"))
    return (
        nr.Problem(nr.Minimize(nr.sum_squares(x - target)), constraints),
        x,
        target,
        (a, lower, upper, inside),
    )


@pytest.mark.parametrize("distance", [1.0, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_planning_polyhedra_over_ten_orders_of_magnitude(seed, distance):
    problem, x, target, (a, lower, upper, inside) = planning(seed, distance)
    assert problem.solve().status == "optimal"
    slack = 1e-7 * (abs(a) @ (np.abs(x.value) + 1e-4 * np.abs(x.value).max()))
    assert (
        (x.value >= 0).all() and (a @ x.value <= upper + slack).all() and (a @ x.value >= lower - slack).all()
    )
    # Seen from the nearest point, the target and any feasible point make an obtuse angle.
    away, along = target - x.value, inside - x.value
    assert away @ along <= 1e-7 * np.linalg.norm(away) * np.linalg.norm(along)


@pytest.mark.parametrize("seed", range(3))
def test_an_empty_planning_polyhedron_is_certified(seed):
    result = planning(seed, 1e6, empty=True)[0].solve()
    assert result.status == "infeasible" and "quota" in result.conflict
