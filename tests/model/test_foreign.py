"""Expressions among NumPy's functions, the matrix classes and pandas labels."""

import operator

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import nearpoint as nr

A = np.array([[2.0, 1, 0], [0, 3, 1], [1, 0, 4]])
POINT = np.array([1.0, -2, 3])
TARGET = pd.Series({"a": 5.0, "b": 1.0, "c": 2.0})


def nearest(x, target, *constraints):
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), constraints)
    assert problem.solve(time_limit=5).status == "optimal"
    return x.value


@pytest.mark.parametrize(
    ("call", "mend"),
    [
        (np.sum, "nearpoint.sum"),
        (np.abs, "nearpoint.abs"),
        (np.exp, "nearpoint.exp"),
        (np.linalg.norm, "nearpoint.norm"),
        (np.transpose, r"\.T"),
        (lambda x: np.dot(A, x), "@"),
        (lambda x: np.hstack([x, x]), "nearpoint.hstack"),
        (lambda x: np.maximum(x, 0), "nearpoint.maximum"),
        (lambda x: np.where(POINT > 0, x, 0), "mask"),
        (lambda x: np.add(POINT, x, out=np.zeros(3)), "operators"),
        (lambda x: nr.sum_squares(A.dot(x) - POINT), "A @ x"),
        (lambda x: sp.csr_matrix(A) * x, "ambiguous"),
        (lambda x: x * sp.csr_matrix(A), "ambiguous"),
        (lambda x: (x >= 0) & (x <= 1), "list both"),
    ],
)
def test_what_would_build_another_model_is_refused_with_the_mend(call, mend):
    with pytest.raises(nr.ModelError, match=mend):
        call(nr.Variable(3))


def test_numpy_reads_an_expressions_shape():
    X = nr.Variable((2, 3))
    assert (np.shape(X), np.ndim(X), np.size(X), np.reshape(X, 6).shape) == ((2, 3), 2, 6, (6,))


@pytest.mark.parametrize("update", [operator.iadd, operator.isub, operator.imul, operator.imatmul])
def test_an_in_place_operator_gives_an_expression_and_leaves_the_array(update):
    array = A.copy()
    np.testing.assert_allclose(update(array, nr.Variable((3, 3), value=A.T)).value, update(A.copy(), A.T))
    np.testing.assert_array_equal(array, A)


def test_sum_takes_a_generator():
    x = nr.Variable(3, value=POINT)
    assert nr.sum(k * x[k] for k in range(3)).value == 4


def test_labels_that_overlap_in_part_must_stand_in_the_same_places():
    x = nr.Variable(3)
    with pytest.raises(nr.ModelError, match="'b' at positions"):
        nearest(x, TARGET, x <= pd.Series({"b": 1, "c": 2, "d": 3}))
    series = pd.Series([1.0, 4, 2, 8], pd.date_range("2020-01-01", periods=4))
    np.testing.assert_allclose(nearest(x, series.iloc[1:], x <= series.iloc[:-1]), [1, 2, 2])


def test_a_masks_labels_are_compared():
    x = nr.Variable(3)
    np.testing.assert_allclose(nearest(x, TARGET, x[TARGET > 2] == 0), [0, 1, 2])
    with pytest.raises(nr.ModelError, match="labels"):
        nearest(x, TARGET, x[TARGET.iloc[::-1] > 2] == 0)


@pytest.mark.parametrize("method", ["project", "contains"])
def test_a_set_alone_compares_labels(method):
    with pytest.raises(nr.ModelError, match="labels"):
        getattr(nr.sets.Box(0, TARGET.iloc[::-1]), method)(TARGET)
