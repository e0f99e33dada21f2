"""Matrices that are semidefinite up to their rounding, and matrices that are not."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import nearpoint as nr
from nearpoint.compile.definite import definiteness
from nearpoint.maps import Matrix

ROUNDINGS = [12, 10, 8, 6, "float32"]


def returns(kind, assets=12, days=5):
    """Centred returns R, so that RᵀR is a singular covariance."""
    rng = np.random.default_rng(0)
    table = rng.standard_normal((days, assets)) + rng.standard_normal((days, 1)) / 2
    table -= table.mean(axis=0)
    scale = {
        "correlation": 1 / table.std(axis=0),
        "daily": 0.01,
        "mixed": 10 ** rng.uniform(-3.5, 1, assets),
        "cash": 0.01 * (np.arange(assets) != 1),
    }[kind]
    return table * scale / days**0.5


def rounded(matrix, how):
    """The rounded matrix, and the most that an entry can have moved."""
    if how == "float32":
        return matrix.astype(np.float32).astype(float), 2.0**-24 * matrix.max()
    return matrix.round(how), 10.0**-how / 2


def assert_mended(given, dense, sign):
    form = definiteness(Matrix(sign * given), False)
    assert form.sign == sign
    mended, raised = form.matrix.dense(), 0 * dense[0] if form.raised is None else form.raised
    roots = np.sqrt(np.where(mended.diagonal() > 0, mended.diagonal(), 1.0))
    for semidefinite in (mended, mended - dense, np.diag(raised) - (mended - dense)):
        assert np.linalg.eigvalsh(semidefinite / roots / roots[:, None])[0] > -1e-12
    assert not mended[~dense.any(axis=1)].any()
    return form


@pytest.mark.parametrize("how", ROUNDINGS)
@pytest.mark.parametrize("kind", ["correlation", "daily", "mixed", "cash"])
def test_the_change_is_one_sided_and_within_the_rounding(kind, how):
    table = returns(kind)
    matrix, error = rounded(table.T @ table, how)
    for given, sign in ((matrix, 1), (matrix, -1), (sp.csr_array(matrix), 1)):
        mended = assert_mended(given, matrix, sign).matrix.dense()
        assert np.linalg.norm(mended - matrix, 2) <= len(matrix) * error + 1e-12 * matrix.max()


def test_a_large_sparse_matrix_stays_sparse():
    table = returns("daily")
    matrix = sp.block_diag([(k * table.T @ table).round(8) for k in range(1, 21)], format="csr")
    form = assert_mended(matrix, matrix.toarray(), 1)
    assert form.matrix.entries == matrix.nnz
    assert form.raised.max() <= -2 * np.linalg.eigvalsh(matrix.toarray())[0]


def indefinite():
    yield from ([[1, 1.001], [1.001, 1]], [[1, 1.000001], [1.000001, 1]], np.diag([1, -1e-9]))
    yield from ([[0, 1], [1, 0]], [[1, 1], [1, 0]], [[1, 1 + 2.0**-23], [1 + 2.0**-23, 1]])
    yield [[1, 0.99, 0.99], [0.99, 1, 0.95], [0.99, 0.95, 1]]
    yield 1.001 - 0.001 * np.eye(12)
    yield sp.block_diag([np.eye(40), [[1e-6, 2e-6], [2e-6, 1e-6]]]).toarray()
    table = returns("correlation")
    null = np.linalg.svd(table)[2][-1]
    yield table.T @ table - 1e-9 * np.outer(null, null)
    for how in ROUNDINGS:
        error = rounded(table.T @ table, how)[1]
        yield rounded(table.T @ table - max(30 * error, 1e-10) * np.outer(null, null), how)[0]


@pytest.mark.parametrize("matrix", list(indefinite()))
def test_an_indefinite_matrix_is_not_convex_in_any_unit(matrix):
    for unit in 10.0 ** np.arange(-12, 7):
        for kind in (np.array, sp.csr_array):
            assert definiteness(Matrix(kind(unit * np.array(matrix, float))), False).sign == 0


def test_exchanged_rows_do_not_pass_for_positive_pivots(monkeypatch):
    monkeypatch.setattr("nearpoint.compile.definite.NOISE", 0.0)  # so that a pivot is exactly 0
    for side in range(3, 7):
        path = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side), format="csr")
        assert np.linalg.eigvalsh(path.toarray())[0] < -0.1
        assert definiteness(Matrix(path), False).sign == 0


def portfolio(m, x, risk, model, gains, limit):
    capped = [x >= 0, x <= 3 / x.size, m.sum(x) == 1]
    if model == "limit":
        return m.Problem(m.Maximize(gains @ x), [*capped, risk <= limit])
    if model == "utility":
        return m.Problem(m.Maximize(gains @ x - risk), capped)
    return m.Problem(m.Minimize(risk), capped if model == "capped" else capped[2:])


def assert_solved(table, how, model):
    """Against Clarabel on the returns themselves, in units in which the variances are near 1."""
    n, covariance = table.shape[1], table.T @ table
    unit, (matrix, error) = covariance.diagonal().mean(), rounded(covariance, how)
    gains, x, y = 0.3 * np.random.default_rng(1).standard_normal(n), nr.Variable(n), cp.Variable(n)
    limit = 0.9 * covariance.mean()
    reference = portfolio(cp, y, cp.sum_squares(table / unit**0.5 @ y), model, gains, limit / unit)
    reference.solve(cp.CLARABEL)
    result = portfolio(nr, x, nr.quad_form(x, matrix), model, unit * gains, limit).solve()
    assert result.status == reference.status == "optimal"
    price = reference.constraints[-1].dual_value.item() if model == "limit" else 1.0
    reach = max(np.abs(x.value).sum(), np.abs(y.value).sum()) ** 2
    assert result.value == pytest.approx(unit * reference.value, abs=1e-7 * unit + price * error * reach)
    assert model != "limit" or x.value @ matrix @ x.value <= limit * (1 + 1e-7)


@pytest.mark.parametrize("model", ["capped", "utility", "long-short", "limit"])
@pytest.mark.parametrize("how", ROUNDINGS)
@pytest.mark.parametrize("kind", ["correlation", "daily"])
def test_a_rounded_covariance(kind, how, model):
    assert_solved(returns(kind), how, model)


@pytest.mark.parametrize("how", [8, "float32"])
@pytest.mark.parametrize("model", ["capped", "utility", "limit"])
def test_other_rounded_covariances(how, model):
    for table in (returns("mixed"), returns("cash"), returns("daily", 200, 50)):
        assert_solved(table, how, model)


@pytest.mark.parametrize("how", ROUNDINGS)
def test_long_and_short_in_mixed_scales(how):
    assert_solved(returns("mixed"), how, "long-short")
