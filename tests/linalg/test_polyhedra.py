"""DAQP and the exact dense solver, on polyhedra that are built around a known projection."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nearpoint.linalg.dense_qp import ROW_ROUNDING, project
from nearpoint.linalg.least_distance import least_distance


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def vertex(seed, n=12):
    """Three times too many rows meet at the answer, among them dependent equations."""
    rng = np.random.default_rng(seed)
    equations, answer = rng.normal(size=(3, n)), rng.normal(size=n)
    rows = unit(np.vstack([equations, rng.normal(size=(3, 3)) @ equations, rng.normal(size=(3 * n, n))]))
    upper = rows @ answer
    return (
        answer + rng.random(len(rows)) @ rows,
        rows,
        np.r_[upper[:6], np.full(3 * n, -np.inf)],
        upper,
        answer,
    )


def wedge(seed, angle, n=8):
    """The tip of a narrow cone, seen from straight ahead."""
    rng = np.random.default_rng(seed)
    sides, turn = rng.normal(size=(n, n - 1)), np.linalg.qr(rng.normal(size=(n, n)))[0]
    rows = unit(np.c_[np.full(2 * n, angle), np.r_[sides, -sides]]) @ turn
    return turn[0], rows, np.full(2 * n, -np.inf), np.zeros(2 * n)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("seed", range(5))
def test_daqp_takes_degenerate_and_dependent_rows_at_any_scale(seed, scale):
    point, rows, lower, upper, answer = vertex(seed)
    rows.flags.writeable = False
    (x,), (y,) = least_distance(scale * point[None], rows, scale * lower, scale * upper)
    assert_allclose(x / scale, answer, atol=1e-11)
    assert_allclose(y @ rows / scale, point - answer, atol=1e-10)
    assert y[6:].min() >= -1e-11 * scale


def test_daqp_sees_a_violation_in_a_much_smaller_unit():
    (x,), _ = least_distance(np.array([[1e9, 1e-9]]), np.eye(2), np.full(2, -np.inf), np.zeros(2))
    assert_allclose(x, 0, atol=1e-20)


def test_a_far_side_does_not_overflow():
    (x,), _ = least_distance(np.array([[1e-20]]), np.eye(1), np.array([-1e300]), np.zeros(1))
    assert_array_equal(x, 0)


@pytest.mark.parametrize("rows", [[[1.0, 0], [-1, 0]], [[1.0, 0], [0, 0]]], ids=["opposed", "zero"])
def test_a_point_stays_if_the_polyhedron_is_empty(rows):
    x, y = least_distance(np.array([[3.0, 4]]), np.array(rows), np.full(2, -np.inf), -np.ones(2))
    assert_array_equal(x, [[3, 4]])
    assert_array_equal(y, 0)


@pytest.mark.parametrize("seed", range(5))
def test_daqp_finds_the_tip_of_a_wedge(seed):
    point, *polyhedron = wedge(seed, 1e-5)
    assert_allclose(least_distance(point[None], *polyhedron)[0], 0, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_exact_solver_finds_the_tip_of_a_wedge_that_a_gram_matrix_hides(seed):
    point, rows, lower, upper = wedge(seed, 1e-9)
    x, y = project(point, rows, lower, upper, np.zeros(len(rows)), np.full(len(rows), ROW_ROUNDING))
    assert_allclose(x, 0, atol=1e-4)
    assert y.min() >= 0
