"""Each constant of the nonconvex checker has a case that comes out wrong without it."""

import numpy as np
import pytest

import nearpoint as nr
from nearpoint.verify import decrease, local_checker

EPS = np.finfo(float).eps
TIMESTAMPS = 1.7e9 + np.array([0.0, 60, 120])
LEVELS = np.array([0, 1, 0.01])  # a line through them is better than their mean by 1e-4


def passes(objective, constraints, x, *multipliers, tol=1e-8):
    goal = None if objective is None else nr.Minimize(objective)
    form = nr.Problem(goal, constraints)._compiler.compile().form
    start = form.cold_start()
    y = [np.asarray(y, float) for y in multipliers] or start.y
    with np.errstate(all="ignore"):
        verdict = local_checker.check_local(form, start._replace(x=np.asarray(x, float), y=y), tol)
    return verdict.error <= tol


def squares(residual):
    return nr.sum(residual * (1.0 * residual))


def a_row_holds_to_its_rounding():
    x = nr.Variable(2)
    return passes(None, [(x[0] - 1e12) * x[1] == 1], [np.nextafter(1e12 + 1, 0), 1])


def a_value_that_cancels_to_zero_is_allowed_its_rounding():
    x = nr.Variable()
    return passes(squares(x) - 2 * x + 1, [], [1 + 1e-8])


def a_probe_outlasts_the_rounding_of_x():
    return passes(squares(nr.Variable(200) - 1), [], np.full(200, 1 + 3e-14))


def the_edge_of_an_entropy_hides_no_descent():
    x, far = nr.Variable(2, nonneg=True), 1e8  # beside which the gradient step counts as short
    return not passes(x[0] * nr.log(x[0]) + squares(x[1] - far) + 1, [], [1e-200, far], tol=1e-4)


def a_check_takes_few_gradients():
    calls, scales = [], np.arange(1.0, 11)
    loss = nr.function(
        lambda u: 1 + scales @ np.cosh(u - 1),
        lambda u: calls.append(1) or scales * np.sinh(u - 1),
        nr.Variable(10),
    )
    return passes(loss, [], np.full(10, 1 + 1e-10)) and len(calls) < 30


def the_mean_is_no_line_through_timestamps(others=1):
    x = nr.Variable(2 + others)
    loss = squares(x[0] * TIMESTAMPS + x[1] - LEVELS) + squares(x[2:] - 1)
    return not passes(loss, [], np.r_[0, LEVELS.mean(), np.ones(others)])


def a_probe_comes_back_into_a_domain():
    x = nr.Variable(2)
    barrier = 1e3 * (x[0] - 1) + 1e-9 * nr.log(1 / (x[0] - 1))
    return passes(barrier + squares(x[1] - 1) + 1, [], [1 + 1e-12, 1 + 1e-10])


def a_point_that_has_run_off_does_not_excuse_itself():
    x = nr.Variable(2)
    return not passes(nr.sum_squares(x[0] * nr.exp(x[1] * np.arange(3)) - x[0] - LEVELS), [], [1e15, 1e-30])


def a_large_problem_has_its_valley_found():
    return the_mean_is_no_line_through_timestamps(200)


def a_valley_is_found_behind_many_directions():
    rng, x = np.random.default_rng(0), nr.Variable(82)
    mixing = np.linalg.qr(rng.standard_normal((80, 80)))[0] * np.geomspace(1, 1e-2, 80)
    loss = squares(x[0] * TIMESTAMPS + x[1] - LEVELS) + squares(mixing.T @ (x[2:] - 1))
    return not passes(loss, [], np.r_[0, LEVELS.mean(), 1 + 1e-9 * rng.standard_normal(80)])


def an_equation_takes_up_a_multipliers_error():
    x = nr.Variable(2)
    return passes(x[0] + squares(x[1]), [x[0] + 2 * x[1] == 3], [1, 1], [-1 + 1e-9])


def a_normal_far_from_the_origin_is_asked_for_nearby():
    x, centre = nr.Variable(2), np.array([3e6, 4e6])
    loss, outside = nr.sum_squares(x - centre - [0.25, 0]), nr.norm(x - centre) >= 1
    return passes(loss, [outside], centre + np.array([1, 0]), [-1.5, 0])


def a_small_entry_of_a_sparse_point_is_kept():
    x = nr.Variable(3)
    return passes(
        nr.sum_squares(x - [1, 1e-3, 1e-4]), [x.within(nr.sets.Sparse(2))], [1, 1e-3, 0], [0, 0, 2e-4]
    )


def a_loose_tolerance_loosens_a_large_exact_fit():
    x = nr.Variable(200)
    return passes(squares(x - 1), [], np.full(200, 1 + 1e-10), tol=1e-3)


def a_start_need_not_be_exact():
    start = [2, 3 + 1e-12]
    x = nr.Variable(2, value=start)
    return passes(None, [x[0] * x[1] == 6], start)


def a_point_near_its_set_is_moved_into_it():
    x = nr.Variable(2)
    return passes(None, [x.within(nr.sets.Sparse(1))], [1, 1e-7])


CASES = {  # the value at which the constant does nothing, and its case
    "ROUNDING": (0.0, a_row_holds_to_its_rounding),
    "EVALUATION": (0.0, a_value_that_cancels_to_zero_is_allowed_its_rounding),
    "SHORTEST": (EPS / 8, a_probe_outlasts_the_rounding_of_x),
    "WIDE": (1.0, the_edge_of_an_entropy_hides_no_descent),
    "WINDOW": (1.0, a_check_takes_few_gradients),
    "RESIZINGS": (1, the_edge_of_an_entropy_hides_no_descent),
    "GROWTH": (1.0, a_probe_comes_back_into_a_domain),
    "PENALTY": (0.0, an_equation_takes_up_a_multipliers_error),
    "SMALL": (0, a_valley_is_found_behind_many_directions),
    "DIRECTIONS": (0, a_large_problem_has_its_valley_found),
    "REACH": (2.0, a_normal_far_from_the_origin_is_asked_for_nearby),
    "FAINT": (0.0, a_loose_tolerance_loosens_a_large_exact_fit),
    "FEW_DIGITS": (np.inf, a_point_that_has_run_off_does_not_excuse_itself),
    "SHORT_REACH": (decrease.REACH, a_small_entry_of_a_sparse_point_is_kept),
    "UNMOVED": (0.0, a_start_need_not_be_exact),
    "NEARLY": (1.0, a_point_near_its_set_is_moved_into_it),
}


@pytest.mark.parametrize("name", CASES)
def test_a_case_needs_the_constant(name, monkeypatch):
    neutral, is_right = CASES[name]
    assert is_right()
    for module in (decrease, local_checker):
        if hasattr(module, name):
            monkeypatch.setattr(module, name, neutral)
    assert not is_right()


def test_every_constant_has_a_case():
    names = {name for module in (decrease, local_checker) for name in vars(module) if name.isupper()}
    assert names - {"EPS", "TINY", "ONE", "NOISE", "CANCELLING"} == set(CASES)
