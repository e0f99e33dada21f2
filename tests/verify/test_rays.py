"""A ray proves unboundedness only if the objective keeps falling along it."""

import numpy as np
import pytest

import nearpoint as nr
from nearpoint.compile.compiler import Compiler
from nearpoint.verify.rays import is_ray


@pytest.mark.parametrize(("floor", "falls"), [(-np.inf, True), (-5.0, False)])
def test_a_function_that_levels_off_below_zero_has_no_falling_ray(floor, falls):
    x = nr.Variable(1)
    hinge = nr.function(lambda v: max(-v[0], floor), lambda v: -1.0 * (-v > floor), x, convex=True)
    program = Compiler(nr.Minimize(hinge), [x >= 0]).compile().form.program
    assert is_ray(program, np.ones(1), np.ones(1)) == falls


@pytest.mark.parametrize("seed", range(8))
def test_random_programs_with_a_planted_ray_are_unbounded(seed):
    rng = np.random.default_rng(seed)
    ray, rows = rng.standard_normal(12), rng.standard_normal((30, 12))
    rows *= -np.sign(rows @ ray)[:, None] * 10.0 ** rng.uniform(-3, 3, (30, 1))
    equations = rng.standard_normal((3, 12)) @ (np.eye(12) - np.outer(ray, ray) / (ray @ ray))
    x = nr.Variable(12)
    constraints = [rows @ x <= 1, equations @ x == 0]
    if seed % 2:
        constraints.append(nr.norm(x) <= 2 * ray @ x / np.linalg.norm(ray) + 1)
    assert nr.Problem(nr.Minimize(-ray @ x), constraints).solve().status == "unbounded"


@pytest.mark.filterwarnings("ignore::nearpoint.errors.ConvergenceWarning")
@pytest.mark.parametrize("level", [nr.inv_pos, lambda x: nr.quad_over_lin(1, x), lambda x: x**-2])
def test_a_function_that_falls_towards_a_floor_is_not_unbounded(level):
    x, y = nr.Variable(nonneg=True), nr.Variable(nonneg=True)
    assert nr.Problem(nr.Minimize(level(x) + y)).solve(max_iter=100).status != "unbounded"


@pytest.mark.filterwarnings("ignore::nearpoint.errors.ConvergenceWarning")
def test_a_huge_entry_of_a_cone_excuses_no_error_in_the_others():
    x, y = nr.Variable(), nr.Variable()
    result = nr.Problem(nr.Minimize(y), [nr.hstack([x, y, 1]).within(nr.sets.PowerCone(0.4))]).solve(
        max_iter=100
    )
    assert result.status != "optimal" or result.value < 1e-12
