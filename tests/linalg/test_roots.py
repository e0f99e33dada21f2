"""The root finders, on equations whose roots are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nearpoint.linalg.roots import decreasing_root, decreasing_roots

ROOTS = 10.0 ** np.array([-120, -9, -0.3, 0, 0.3, 7, 120])
# Each is positive below `root`, and not from there on.
SHAPES = {
    "smooth": lambda t, root: np.arctan(np.log(root / t)),
    "kink": lambda t, root: np.maximum(1e6 * (1 - t / root), 1 - t / root),
    "flat beyond": lambda t, root: np.maximum(1 - t / root, 0),
}


@pytest.fixture(autouse=True)
def as_in_the_driver():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("name", SHAPES)
def test_secants_find_the_least_root_from_the_side_that_is_not_positive(name):
    found = decreasing_roots(
        lambda t: (SHAPES[name](t, ROOTS), None), np.ones(7), SHAPES[name](0 * ROOTS, ROOTS)
    )
    assert_allclose(found, ROOTS, rtol=1e-14)
    assert (SHAPES[name](found, ROOTS) <= 0).all()


@pytest.mark.parametrize("name", ["smooth", "kink"])
def test_one_root_alone(name):
    found = [decreasing_root(lambda t, root=root: SHAPES[name](t, root), 1.0) for root in ROOTS]
    assert_allclose(found, ROOTS, rtol=1e-14)


def test_newton_steps_that_would_diverge_are_kept_in_the_bracket():
    def newton(t):
        gap = np.log(ROOTS / t)
        return np.arctan(gap), t * np.exp(np.arctan(gap) * (1 + gap**2))

    assert_allclose(decreasing_roots(newton, np.ones(7)), ROOTS, rtol=1e-13)


def test_newton_steps_that_converge_are_left_alone():
    trials = []

    def newton(t):
        trials.append(t[0])
        return 2 - t**2, (t + 2 / t) / 2

    assert_allclose(decreasing_roots(newton, np.array([2.0])), 2**0.5, rtol=1e-15)
    assert_allclose(trials[:4], [2, 3 / 2, 17 / 12, 577 / 408])
    assert len(trials) <= 6


def test_a_guess_of_zero_is_final_and_a_missing_root_is_finite():
    found = decreasing_roots(lambda t: (np.array([-1.0, 1.0]), None), np.array([0.0, 1.0]))
    assert_array_equal([found[0] == 0, 1e100 < found[1] < np.inf], True)
