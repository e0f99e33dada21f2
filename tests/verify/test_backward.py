"""The row form's certificate accepts answers known in closed form, and nothing near them."""

import numpy as np
import pytest
from row_forms import form_of, passes_backward, refutes

EYE = [[1, 0], [0, 1]]
ANSWERS = {
    "halfspace": (form_of([*EYE, [1, 1]], [-2, -3, -1], "squares", "squares", "below"), [0, 1], [-4, -4, 4]),
    "soft threshold": (form_of([[1], [1]], [-2, 0], "squares", "abs"), [1.5], [-1, 1]),
    "kink": (form_of([[1], [1]], [-2, -1.75], "squares", "abs"), [1.75], [-0.5, 0.5]),
    "disc": (form_of([[0, 0], *EYE], [-5, 0, 0], "cone", cost=[-3, -4]), [3, 4], [5, 3, 4]),
    "vertex": (form_of([[1, 1], [1, -1]], [-3, -1], "below", "zero", cost=[-2, -1]), [2, 1], [1.5, 0.5]),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_any_entry_that_is_off_fails(name):
    form, x, y = ANSWERS[name]
    assert passes_backward(form, x, y)
    for change in np.vstack([size * np.eye(len(x) + len(y)) for size in (1e-11, -1e-11, 0.5, np.nan)]):
        assert not passes_backward(form, x + change[: len(x)], y + change[len(x) :])


def test_a_multiplier_must_have_its_sign_and_its_row_be_active():
    form = form_of([[1], [1]], [-1, -2], "squares", "below")
    assert passes_backward(form, [1], [0, 0], tol=1e-6)
    assert not passes_backward(form, [2], [2, -2])
    assert not passes_backward(form, [0], [-2, 2])


def test_multipliers_that_cancel_excuse_nothing():
    form = form_of([[1, 1], [-1, -1]], [-1, 1], "zero", cost=[1, 2])
    assert not passes_backward(form, [0.5, 0.5], [1e17, 1e17])


def test_a_point_that_has_drifted_does_not_excuse_itself():
    form = form_of([[1, -1], [1, -1]], [0, -1], "squares")
    assert passes_backward(form, [0.5, 0], [1, -1])
    assert not passes_backward(form, [1e15 + 1, 1e15], [1, -1])


def test_a_ray_needs_its_signs_its_balance_and_its_margin():
    clash = form_of([[1], [-1]], [-1, 2], "below")
    assert refutes(clash, [1, 1])
    assert not refutes(clash, [1, 1 + 1e-12])
    assert not refutes(form_of([[1], [-1]], [-2, 1], "below"), [1, 1])
    assert not refutes(form_of([[1], [-1]], [-2, 1], "below"), [-1, -1])
    assert not refutes(form_of([[1], [-1]], [-1, 2], "below", "abs"), [1, 1])
    disc = form_of([[-1], [0], [1]], [2, -1, 0], "below", "cone", "cone")
    assert refutes(disc, [1, 1, 1]) and not refutes(disc, [1, 0.5, 1])
