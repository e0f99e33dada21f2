"""Expressions among NumPy's functions, the matrix classes and pandas labels."""

import operator
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
import xarray as xr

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


@pytest.mark.parametrize("make", ["nr.Variable(2)", "pickle.loads(sys.stdin.buffer.read())"])
def test_pandas_may_be_imported_after_the_variable_was_made(make):
    script = (
        f"import pickle, sys; {'import nearpoint as nr; ' * ('nr' in make)}x = {make}; "
        "assert 'pandas' not in sys.modules; "
        "import pandas as pd; x.value = [1, 2]; assert list((pd.DataFrame([[1, 2], [3, 4]]) @ x).value) == [5, 11]"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(nr.Variable(2)), capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()


def test_dot_in_place_operators_and_powers_of_data():
    x, series = nr.Variable(3, value=POINT), TARGET
    np.testing.assert_allclose(pd.DataFrame(A).dot(x).value, A @ POINT)
    assert TARGET.dot(x).value == TARGET.dot(POINT) == TARGET.dot(other=POINT)
    series -= x
    np.testing.assert_allclose(series.value, TARGET - POINT)
    assert TARGET.tolist() == [5, 1, 2]
    for base in (2, 0.5, np.float64(3), np.array([1, 2, 3]), TARGET):
        np.testing.assert_allclose((base**x).value, base**POINT)
    np.testing.assert_allclose(nearest(x, 3, 2**x <= 4), 2)
    for base in (0, -2, nr.Parameter(value=2), x):
        with pytest.raises(nr.ModelError, match=r"exp\(p \* log\(x\)\)"):
            base**x


def test_a_batch_keeps_a_frames_labels():
    x, target = nr.Variable(2), nr.Parameter(2)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [x <= pd.Series({"a": 1, "b": 10})])
    frame = pd.DataFrame({"b": [8, 9], "a": [0, 3]})
    for values in (frame, [frame[["a", "b"]].iloc[0], frame.iloc[1]]):
        with pytest.raises(nr.ModelError, match="different orders"):
            problem.solve_batch({target: values})
    np.testing.assert_allclose(
        [r[x] for r in problem.solve_batch({target: frame[["a", "b"]]})], [[0, 8], [1, 9]]
    )


def test_a_warning_of_pandas_names_the_users_line():
    nr.Variable(2)
    dates = pd.Series(pd.to_datetime(["2020-01-31", "2020-02-29"]))
    with pytest.warns(pd.errors.PerformanceWarning) as caught:
        dates += pd.Series([pd.offsets.MonthEnd(), pd.offsets.Day()])
    assert {warning.filename for warning in caught} == {__file__}


ARRAYS = {
    "masked": np.ma.array,
    "polars": lambda data: pl.Series(data) if data.ndim == 1 else pl.DataFrame(data),
    "xarray": xr.DataArray,
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_other_arrays_work_on_either_side(kind):
    x, data, matrix = nr.Variable(3, value=POINT), ARRAYS[kind](A[0] + 1), ARRAYS[kind](A)
    for op in (operator.add, operator.sub, operator.mul, operator.truediv, operator.matmul, operator.isub):
        np.testing.assert_allclose(op(data, x).value, op(A[0] + 1, POINT))
        np.testing.assert_allclose(op(x, data).value, op(POINT.copy(), A[0] + 1))
    np.testing.assert_allclose([(matrix @ x).value, (x @ matrix).value], [A @ POINT, POINT @ A])
    for op in (operator.eq, operator.le, operator.ge):
        np.testing.assert_allclose(op(data, x).violation(), op(A[0] + 1, x).violation())
        np.testing.assert_allclose(op(x, data).violation(), op(x, A[0] + 1).violation())
    np.testing.assert_allclose(nearest(x, 0, data == x), A[0] + 1)
    np.testing.assert_allclose(nr.project(POINT, nr.sets.Box(0, data)), [1, 0, 1])
    assert np.array_equal(np.asarray(data == data), [True] * 3)


def test_the_labels_of_xarray_and_polars_are_compared():
    x, target = nr.Variable(3), xr.DataArray(TARGET.rename_axis("name"))
    with pytest.raises(nr.ModelError, match="different orders"):
        nearest(x, target, target[::-1] >= x)
    w = nr.Variable(labels=pl.Series(["a", "b", "c"]))
    np.testing.assert_allclose(
        nearest(w, target, pl.DataFrame({"a": [1], "b": [0], "c": [0]}) @ w <= 4), [4, 1, 2]
    )
    with pytest.raises(nr.ModelError, match="different orders"):
        nearest(w, target, pl.DataFrame({"b": [0], "a": [1], "c": [0]}) @ w <= 4)
    x.value = POINT
    assert list((target * x).to_pandas().index) == ["a", "b", "c"]
