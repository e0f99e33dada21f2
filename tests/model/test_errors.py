"""Bad input gets a ModelError that names the operand."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import nearpoint as nr

NOT_ADJOINT = LinearOperator((3, 3), matvec=np.cumsum, rmatvec=np.cumsum, dtype=float)
FAULTS = [
    (lambda x: x + np.ones(4), r"x of shape \(3,\).*\(4,\)"),
    (lambda x: x + np.ones((3, 1)), "both grow"),
    (lambda x: np.ones((2, 4)) @ x, "inner sizes"),
    (lambda x: x <= [1, np.nan, 2], "NaN at index 1"),
    (lambda x: x <= float("nan"), "NaN"),
    (lambda x: sp.csr_array([[1, np.nan, 0]]) @ x, r"NaN at index \(0, 1\)"),
    (lambda x: (x == [1, np.inf, 2]).named("pin"), "pin.*inf"),
    (lambda x: np.array([1, np.inf, 2]) @ x <= 1, "inf at index 1"),
    (lambda x: x + 1j <= 0, "complex"),
    (lambda x: x + "one", "real numbers"),
    (lambda x: x / 0, "zero"),
    (lambda x: x[3], "cannot index x"),
    (lambda x: x < 1, "use <= or >="),
    (lambda x: 0 <= x <= 1, "two constraints"),
    (lambda x: x >> 0, "square"),
    (lambda x: x.within(nr.sets.Simplex), r"Simplex\(\.\.\.\)"),
    (lambda x: x.within(nr.sets.Ball(center=np.zeros(2))), "shape"),
    (lambda x: x, "not a constraint"),
    (lambda x: x <= nr.Parameter(name="cap"), r"set cap\.value"),
    (lambda x: nr.Parameter(2, name="cap", value=[1, 2, 3]), "cap has shape"),
    (lambda x: nr.Variable((2, 3), symmetric=True), "square"),
    (lambda x: nr.sum(x, axis=1), "axis=1"),
    (lambda x: nr.reshape(x, (2, 2)), "cannot reshape x"),
    (lambda x: nr.vstack([x, np.ones(2)]), "cannot join"),
    (lambda x: nr.norm(x, 0.5), "p of norm"),
    (lambda x: nr.huber(x, -1), "M of huber"),
    (lambda x: nr.Minimize(x), "make it a scalar"),
    (lambda x: NOT_ADJOINT @ x <= 1, "not the adjoint"),
    (lambda x: [x <= pd.Series(1.0, list("abc")), x >= pd.Series(0.0, list("cba"))], "reindex"),
    (lambda x: (nr.norm(x) >= 1).named("far"), "far"),
    (lambda x: nr.quad_form(x, np.diag([1.0, -1, 1])) <= 1, "semidefinite"),
]


@pytest.mark.parametrize(("fault", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_fault_is_named(fault, message):
    x = nr.Variable(3, name="x")
    with pytest.raises(nr.ModelError, match=message):
        nr.Problem(nr.Minimize(nr.sum_squares(x)), [fault(x)]).solve("dykstra")
