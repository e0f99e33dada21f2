"""Each constant of the convex certificate has a case that comes out wrong without it."""

from unittest import mock

import numpy as np
import pytest
from row_forms import form_of, passes_backward, refutes
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
from nearpoint.core.forms import Candidate
from nearpoint.verify import (
    backward,
    blocks,
    certificate,
    correction,
    digits,
    farkas,
    measure,
    rays,
    rules,
    small,
)

MODULES = (blocks, certificate, correction, digits, farkas, measure, rays, rules, small, backward)
TIMESTAMPS = 1.7e9 + 60 * np.arange(12.0)
LEVELS = np.cos(np.arange(12.0) / 4)


def program_of(objective, *constraints):
    goal = None if objective is None else nr.Minimize(objective)
    return nr.Problem(goal, list(constraints))._compiler.compile().form.program


def certified(program, x, *multipliers, tol=1e-8):
    y = [np.asarray(y, float) for y in multipliers] or program.cold_start().y
    with np.errstate(all="ignore"):
        return certificate.certify(program, Candidate(np.asarray(x, float), y), tol, sharp=False)


def passes(program, x, *multipliers, tol=1e-8):
    return certified(program, x, *multipliers, tol=tol).error <= tol


def fit(columns, seen):
    x = nr.Variable(np.shape(columns)[1])
    return program_of(nr.sum_squares(np.asarray(columns, float) @ x - seen))


def a_row_holds_to_its_rounding():
    x = nr.Variable(2)
    return passes(program_of(None, x[0] - x[1] == 0.1, x.sum() >= 2e12), [1e12 + 0.1, 1e12])


def a_sum_of_errors_needs_no_cleaning():
    x, point = nr.Variable(3), [1, 3e-14, 2e-14]
    found = certified(program_of(None, x.sum() >= 0.5, x[1] + x[2] == 0), point)
    return found.error <= 1e-8 and np.array_equal(found.candidate.x, point)


def a_side_caps_the_violation_of_a_long_sum():
    x = nr.Variable(1000)
    return not passes(program_of(None, x.sum() == 1), np.tile([1.002, -1], 500) + 1e-4, tol=1e-3)


def multipliers_that_cancel_excuse_nothing():
    x = nr.Variable(2)
    program = program_of(x[0] + 2 * x[1], np.array([[1, 1], [-1, -1]]) @ x == [1, -1])
    return not passes(program, [0.5, 0.5], [1e17, 1e17])


def a_shifted_axis_loosens_no_row():
    x = nr.Variable(2)
    return not passes(program_of(None, x[0] + x[1] >= 1e9, x[0] - x[1] <= 1e9 + 10), [1e9 - 2, 0])


def a_large_point_does_not_excuse_itself(size=1e4, others=0, held=False, seed=0):
    """The third of a column beside the column. The fit is exact at a point of size 1."""
    column, x = np.random.default_rng(seed).uniform(0.3, 1, 3), nr.Variable(2 + others)
    columns = np.zeros((3 + others, 2 + others))
    columns[:3, :2], columns[3:, 2:] = np.c_[column, column / 3], np.eye(others) + np.eye(others, k=1) / 2
    loss = nr.sum_squares(columns @ x - np.r_[column, np.zeros(others)])
    point = np.r_[size + 1 + 3e-15 * size, -3 * size, np.zeros(others)]
    return not passes(program_of(loss, *[x[0] - x[1] >= 0] * held), point)


def an_answer_far_beyond_the_data_gets_no_promise():
    columns = np.c_[np.ones(3), 1 + 2.0**-43 * np.array([0, 1, -1])]
    return not passes(fit(columns, [1, 2, 0]), 2.0**43 * np.array([-1, 1]) + [1.01, 0])


def the_square_of_timestamps_is_lost():
    columns, times = np.c_[np.ones(12), TIMESTAMPS, TIMESTAMPS**2], TIMESTAMPS - TIMESTAMPS.mean()
    slope = times @ LEVELS / (times @ times)
    line = np.array([LEVELS.mean() - slope * TIMESTAMPS.mean(), slope, 0])
    return digits.are_lost(fit(columns, LEVELS), line, 1 / np.abs(columns).max(axis=0), 1.0, 1.0, 0.0)


def a_dummy_too_many_is_not_lost():
    dummy = np.arange(12) % 2
    columns = np.c_[dummy, dummy * 0.1, np.ones(12), TIMESTAMPS]
    return not digits.are_lost(
        fit(columns, LEVELS), np.ones(4), 1 / np.abs(columns).max(axis=0), 1.0, 1.0, 0.0
    )


def a_wrong_point_is_refused_in_few_products():
    rng, x = np.random.default_rng(0), nr.Variable(300)
    operator = aslinearoperator(rng.normal(size=(400, 300)))
    program = program_of(nr.sum_squares(operator @ x - rng.normal(size=400)))
    with mock.patch.object(blocks.Blocks, "product", autospec=True, side_effect=blocks.Blocks.product) as spy:
        return not passes(program, np.zeros(300)) and spy.call_count < 5


def rows_in_decimals_clash():
    x = nr.Variable(2)
    program = program_of(None, np.array([[0.1, 0.7], [0.2, 0.1], [-0.3, -0.8]]) @ x <= -1)
    return bool(farkas.verify(program, np.zeros(2), [np.ones(3)]))


def a_normal_from_a_projection_has_fewer_digits():
    x = nr.Variable(2)
    program = program_of(None, nr.norm(x) <= 1, x.sum() >= 2)
    y = [
        np.full(2, 1 + 1e-11) if b.piece.size == 2 else b.map.matvec(np.array([-1.0, 0]))
        for b in program.blocks
    ]
    return bool(farkas.verify(program, np.ones(2), y))


def rows_that_meet_far_away_do_not_clash():
    x = nr.Variable(2)
    program = program_of(None, np.array([[-1, 1], [1, -1 - 1e-13]]) @ x <= [-1, 0])
    return not farkas.verify(program, np.full(2, 1e12), [np.ones(2)])


def a_ray_keeps_to_a_row_in_decimals():
    x = nr.Variable(3)
    return rays.is_ray(program_of(-x[0], np.array([0.1, 0.2, -0.3]) @ x == 0), np.zeros(3), np.ones(3))


def a_long_idle_move_hides_no_short_one():
    x = nr.Variable(3)
    program = program_of(-x[2], x[0] - x[1] + x[2] <= 0, x[0] - x[1] >= 0)
    return not rays.is_ray(program, np.zeros(3), np.array([1e15, 1e15, 1]))


def a_ray_may_run_along_a_curved_boundary():
    x = nr.Variable(3)
    program = program_of(-x[2], nr.norm(x[:2]) <= x[2])
    return rays.is_ray(program, np.zeros(3), np.array([3, 4, 5 - 5e-11]))


def a_fall_by_rounding_is_none():
    return not rays.is_ray(program_of(np.array([-0.1, -0.2, 0.3]) @ nr.Variable(3)), np.zeros(3), np.ones(3))


def a_parabola_holds_no_slanted_ray():
    x = nr.Variable(2)
    return not rays.is_ray(
        program_of(-x[0], nr.square(x[0]) <= x[1]), np.array([0, 2.0]), np.array([1e-9, 1])
    )


def a_small_polyhedron_is_checked_in_one_call():
    x = nr.Variable(2)
    program = program_of(nr.sum_squares(x - 1), x.sum() <= 5)
    return small.certified(program, program.cold_start(), np.ones(2), 1e-8) is not None


def an_exact_fit_has_a_value_of_rounding():
    form = form_of([[0.1, 0.7], [0.3, 0.2], [0.7, 0.9]], [-0.8, -0.5, -1.6], "squares")
    return passes_backward(form, [1, 1], [0, 0, 0], tol=1e-8)


def a_slight_clash_is_left_to_the_general_way():
    return not refutes(form_of([[1], [-1]], [-1, 1 + 1e-4], "below"), [1, 1], tol=1e-3)


CASES = {  # the value at which the constant does nothing, and its case
    "rules.ROUNDING": (1e-100, a_row_holds_to_its_rounding),
    "rules.FAINT": (0.0, a_sum_of_errors_needs_no_cleaning),
    "rules.CANCELLING": (np.inf, multipliers_that_cancel_excuse_nothing),
    "rules.FEW_DIGITS": (np.inf, an_answer_far_beyond_the_data_gets_no_promise),
    "rules.HUGE": (np.inf, a_side_caps_the_violation_of_a_long_sum),
    "measure.SLACKS": (np.inf, a_shifted_axis_loosens_no_row),
    "correction.HOPELESS": (np.inf, a_wrong_point_is_refused_in_few_products),
    "digits.WILD": (np.inf, lambda: a_large_point_does_not_excuse_itself(1e8, others=200)),
    "digits.MILD": (digits.WILD, a_large_point_does_not_excuse_itself),
    "digits.SWAMPED": (np.inf, an_answer_far_beyond_the_data_gets_no_promise),
    "digits.TAMED_ENTRIES": (0, a_large_point_does_not_excuse_itself),
    "digits.DEPENDENT": (1e-30, lambda: all(a_large_point_does_not_excuse_itself(seed=k) for k in range(10))),
    "digits.FAR_ROW": (np.inf, lambda: a_large_point_does_not_excuse_itself(held=True)),
    "digits.LOST": (0.0, the_square_of_timestamps_is_lost),
    "digits.PARALLEL": (0.0, the_square_of_timestamps_is_lost),
    "digits.SHARE": (0.0, a_dummy_too_many_is_not_lost),
    "farkas.EXACT": (0.0, rows_in_decimals_clash),
    "farkas.CURVED": (farkas.EXACT, a_normal_from_a_projection_has_fewer_digits),
    "farkas.CLEARANCE": (0.0, rows_that_meet_far_away_do_not_clash),
    "rays.EXACT": (0.0, a_ray_keeps_to_a_row_in_decimals),
    "rays.VISIBLE": (0.0, a_long_idle_move_hides_no_short_one),
    "rays.CURVED": (rays.EXACT, a_ray_may_run_along_a_curved_boundary),
    "rays.STEEP": (0.0, a_fall_by_rounding_is_none),
    "rays.FAR": (1.0, a_parabola_holds_no_slanted_ray),
    "small.MOST_ENTRIES": (0, a_small_polyhedron_is_checked_in_one_call),
    "backward.DATA_ROUNDINGS": (0, an_exact_fit_has_a_value_of_rounding),
    "backward.CLEAR": (0, a_slight_clash_is_left_to_the_general_way),
}


@pytest.mark.parametrize("path", CASES)
def test_a_case_needs_the_constant(path, monkeypatch):
    (home, name), (neutral, is_right) = path.split("."), CASES[path]
    assert is_right()
    for module in MODULES if home == "rules" else [globals()[home]]:
        if hasattr(module, name):
            monkeypatch.setattr(module, name, neutral)
    assert not is_right()


def test_every_constant_has_a_case():
    each = (item for module in MODULES for item in vars(module).items())
    names = {name for name, value in each if name.isupper() and isinstance(value, int | float)}
    assert names - {"EPS", "TINY", "LONG_VECTOR", "FEW_COLUMNS", "PLAIN_STEPS"} == {
        path.split(".")[1] for path in CASES
    }
