"""The checker passes the answer and nothing else, in any units."""

import dataclasses

import numpy as np
import pytest

import nearpoint as nr
from nearpoint.compile.compiler import Compiler
from nearpoint.core.forms import Candidate
from nearpoint.solve.termination import termination_for
from nearpoint.verify.certificate import certify

TOL = 1e-8


def judge(target, constrain, point, multiplier, sharp, gain=1.0, tol=TOL):
    x = nr.Variable(2)
    objective = nr.Minimize(gain * nr.sum_squares(x - target) / 2)
    program = Compiler(objective, [constrain(x)]).compile().form.program
    with np.errstate(all="ignore"):
        return certify(program, Candidate(np.array(point, float), [gain * np.array(multiplier)]), tol, sharp)


@pytest.mark.parametrize("sharp", [False, True])
@pytest.mark.parametrize("gain", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    ("constrain", "answer", "multiplier"),
    [
        (lambda x: x[0] + x[1] <= 1.4, [0.2, 1.2], [2.8]),
        (lambda x: nr.norm(x) <= 1, [0.6, 0.8], [2.4, 3.2]),
    ],
)
def test_only_the_nearest_feasible_point_passes(constrain, answer, multiplier, gain, sharp):
    assert judge([3, 4], constrain, answer, multiplier, sharp, gain).error <= TOL
    for point in ([0.8, 0.6], [0.1, 0.1]):
        for scale in (0.0, 1.0, 1e12):
            verdict = judge([3, 4], constrain, point, scale * np.array(multiplier), sharp, gain)
            assert verdict.error > 1e-4
    assert judge([3, 4], constrain, [0.8, 0.6], 0 * np.array(multiplier), sharp, gain).primal_residual <= TOL
    assert judge([3, 4], constrain, [3, 4], 0 * np.array(multiplier), sharp, gain).primal_residual > 0.1


@pytest.mark.parametrize("sharp", [False, True])
def test_a_nearly_feasible_point_with_a_large_gap_fails(sharp):
    """In a thin wedge whose tip (1, 1) is the answer, a point far past the tip violates almost nothing."""
    angle = 2.0**-30
    rows = np.array([[angle, 1.0], [angle, -1.0]])
    point, multiplier = [2.0, 1.0], [0.5 / angle, 0.5 / angle]
    assert (rows @ point - rows.sum(axis=1)).max() < TOL
    assert (np.subtract(point, [3, 1]) + multiplier @ rows == 0).all()
    verdict = judge([3, 1], lambda x: rows @ x <= rows.sum(axis=1), point, multiplier, sharp)
    assert max(verdict.primal_residual, verdict.dual_residual) <= TOL  # so the gap alone must reject it
    assert verdict.gap > 1000 * TOL


@pytest.mark.parametrize("tol", [1e-8, 1e-5, 1e-3, 1e-2])
@pytest.mark.parametrize("angle", [2.0**-30, 2.0**-42])
@pytest.mark.parametrize("sharp", [False, True])
def test_the_gap_is_allowed_only_its_rounding_error_at_any_tolerance(sharp, angle, tol):
    """The point's objective is 75% too low. In the thinner wedge it violates the rows by 1,024 roundings."""
    rows = np.array([[angle, 1.0], [angle, -1.0]])
    verdict = judge([3, 1], lambda x: rows @ x <= rows.sum(axis=1), [2, 1], [0.5 / angle] * 2, sharp, tol=tol)
    assert verdict.gap > 5 * tol


def test_a_point_that_is_not_finite_fails():
    assert judge([3, 4], lambda x: nr.norm(x) <= 1, [np.nan, 0], [0.0, 0.0], True).error == np.inf


@pytest.mark.parametrize("size", [1e14, 1e20, 1e100])
@pytest.mark.parametrize("kind", ["a small distance", "a large distance", "a fit", "not convex"])
def test_huge_multipliers_that_cancel_excuse_nothing(kind, size):
    n = 200 if "large" in kind else 4
    X, target = nr.Variable((n, n)), np.random.default_rng(0).random((n, n))
    objective = nr.sum_squares(X - target) + (nr.sum_squares(nr.diff(X)) if kind == "a fit" else 0)
    rules = [nr.sum(X, axis=0) == 1, nr.sum(X, axis=1) == 1]
    rules += [X.within(nr.sets.Annulus(0, 0.1, 9))] * (kind == "not convex")
    problem = nr.Problem(nr.Minimize(objective), rules)
    program = getattr(form := problem._compiler.compile().form, "program", form)
    signs = np.split(size * np.repeat([1.0, -1.0], n), 2 if len(program.blocks[0].piece.lower) == n else 1)
    y = [*signs, *(np.zeros(block.piece.size) for block in program.blocks[len(signs) :])]
    assert not sum(block.map.rmatvec(own) for block, own in zip(program.blocks, y)).any()
    uniform = Candidate(np.full(n * n, 1 / n), y)
    with np.errstate(all="ignore"):
        assert min(termination_for(form, 1e-8).check(uniform, sharp).error for sharp in (True, False)) > 1e-8


def test_a_weight_of_minus_zero_pays_for_no_residual():
    x = nr.Variable(2)
    program = nr.Problem(nr.Minimize(x[0]), [x.sum() == 1, x >= 0])._compiler.compile().form.program
    program = dataclasses.replace(
        program, objective=dataclasses.replace(program.objective, weights=-np.zeros(2))
    )
    with np.errstate(all="ignore"):
        found = certify(program, program.cold_start()._replace(x=np.full(2, 0.5)), 1e-8, sharp=False)
    assert found.gap > 0.1 and found.bound <= 0


def test_a_steep_slope_at_a_domains_edge_excuses_no_violation():
    """Rounding can change log(x₀ − x₁) by a few units here, but not by the thirty that it lacks."""
    x = nr.Variable(3)
    constraints = [nr.rel_entr(x[2], x[0] - x[1]) <= 5, x >= 1]
    program = nr.Problem(None, constraints)._compiler.compile().form.program
    with np.errstate(all="ignore"):
        found = certify(program, program.cold_start()._replace(x=np.array([1 + 2.0**-52, 1, 1])), 1e-8)
    assert found.primal_residual > 1e-8
