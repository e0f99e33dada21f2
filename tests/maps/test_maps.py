"""Every map class, and the algebra on each pair of them, against a NumPy matrix."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from nearpoint import maps
from nearpoint.linalg.conjugate_gradients import conjugate_gradients


def pool(seed):
    """Pairs of a map and its matrix. All have 6 columns."""
    rng = np.random.default_rng(seed)
    eye, full, small = np.eye(6), rng.standard_normal((6, 6)), rng.standard_normal((3, 3))
    thin = full * (rng.random((6, 6)) < 0.4)
    index, weight, kernel = rng.integers(6, size=6), rng.standard_normal(6), rng.standard_normal(3)
    dense, sparse = maps.Matrix(full), maps.Matrix(sp.csr_array(thin))
    free, sums = maps.as_map(aslinearoperator(full), "A"), maps.Cumulative(6)
    return {
        "identity": (maps.diagonal(6), eye),
        "multiple": (maps.diagonal(6, -2.0), -2 * eye),
        "diagonal": (maps.diagonal(6, weight), np.diag(weight)),
        "slice": (maps.Gather(slice(1, 4), 6, weight[:3]), weight[:3, None] * eye[1:4]),
        "gather": (maps.Gather(index, 6, weight), weight[:, None] * eye[index]),
        "dense": (dense, full),
        "sparse": (sparse, thin),
        "zero": (maps.zero(6, 6), 0 * eye),
        "row": (maps.Row({4: 2.0, 1: -3.0}, 6), 2 * eye[4:5] - 3 * eye[1:2]),
        "operator": (free, full),
        "cumulative": (sums, np.tri(6)),
        "transposed": (sums.T, np.tri(6).T),
        "convolution": (maps.Convolution(kernel, (6,)), scipy.linalg.convolution_matrix(kernel, 6)),
        "along first": (maps.along(maps.Matrix(small), (3, 2), 0), np.kron(small, np.eye(2))),
        "along last": (maps.along(maps.Matrix(small[:2]), (2, 3), 1), np.kron(np.eye(2), small[:2])),
        "along sums": (maps.along(maps.Cumulative(3), (1, 3, 2), 1), np.kron(np.tri(3), np.eye(2))),
        "product": (maps.Product(sparse, sums), thin @ np.tri(6)),
        "sum": (maps.Sum([dense, sums]), full + np.tri(6)),
        "stack": (maps.Stack([sparse, sums]), np.vstack([thin, np.tri(6)])),
    }


def assert_acts_as(linear, matrix, rng):
    x, y = rng.standard_normal(matrix.shape[1]), rng.standard_normal(matrix.shape[0])
    x.flags.writeable = y.flags.writeable = False
    assert linear.shape == matrix.shape
    assert_allclose(linear.matvec(x), matrix @ x, atol=1e-11)
    assert_allclose(linear.rmatvec(y), y @ matrix, atol=1e-11)
    assert linear.matvec(x) @ y == pytest.approx(x @ linear.rmatvec(y), abs=1e-10)


@pytest.mark.parametrize("name", pool(0))
def test_map_agrees_with_its_matrix(name):
    for seed in range(3):
        (linear, matrix), rng = pool(seed)[name], np.random.default_rng(seed)
        assert_acts_as(linear, matrix, rng)
        assert_acts_as(linear.T, matrix.T, rng)
        assert_acts_as(linear.operator(), matrix, rng)
        assert_acts_as(maps.scaled(linear, -0.5), -0.5 * matrix, rng)
        assert_allclose(linear.dense(), matrix, atol=1e-12)
        assert_allclose(linear.matmat(np.eye(6)), matrix, atol=1e-12)
        assert_allclose(linear.columns(np.array([4, 0])).toarray(), matrix[:, [4, 0]], atol=1e-12)
        assert linear.norm == pytest.approx(np.linalg.norm(matrix, 2))
        if linear.explicit:
            assert_allclose(linear.row_norms, np.linalg.norm(matrix, axis=1), atol=1e-12)
            assert (linear.absolute.dense() >= np.abs(matrix) - 1e-12).all()


def test_algebra_on_every_pair():
    rng, cases = np.random.default_rng(1), pool(1).values()
    for (first, a), (second, b) in itertools.product(cases, repeat=2):
        assert_acts_as(maps.stack([first, second]), np.vstack([a, b]), rng)
        if len(b) == 6:
            assert_acts_as(maps.compose(first, second), a @ b, rng)
        if a.shape == b.shape:
            assert_acts_as(maps.add([first, second]), a + b, rng)
    for linear, matrix in cases:  # the algebra has left its operands as they were
        assert_acts_as(linear, matrix, rng)


def test_estimated_norm_is_close_and_not_below():
    matrix = np.random.default_rng(0).standard_normal((80, 60))
    assert 1 <= maps.Matrix(matrix).norm / np.linalg.norm(matrix, 2) <= 1.02


def test_conjugate_gradients():
    root = np.random.default_rng(0).standard_normal((30, 20))
    matrix, right = root.T @ root, np.ones(20)
    solution = conjugate_gradients(matrix.__matmul__, right, 1e-13, 200, np.diag(matrix))
    assert_allclose(solution, np.linalg.solve(matrix, right), atol=1e-10)


@pytest.mark.parametrize("shape", [(3000, 3100), (3100, 3000)])
@pytest.mark.parametrize("gaps", [0, 0.01, 0.5])
def test_a_stencil_keeps_its_products_once_it_is_held_by_diagonals(shape, gaps):
    rng = np.random.default_rng(0)
    offsets = [-60, -2, -1, 0, 1, 2, 5, 60]
    bands = rng.standard_normal((8, shape[1])) * (rng.random((8, shape[1])) >= gaps)
    matrix = sp.csr_array(sp.dia_array((bands, offsets), shape=shape))
    inner, x, y = maps.Matrix(matrix), rng.standard_normal(shape[1]), rng.standard_normal(shape[0])
    for _ in range(110):
        assert_allclose(inner.rmatvec(y), matrix.T @ y, atol=1e-13)
    assert_allclose(inner.matvec(x), matrix @ x, atol=1e-13)
    assert (inner._diagonals is not None) == (gaps < 0.5)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(301, 250), (2, 40_000), (40_000, 1)])
def test_the_magnitudes_of_a_large_dense_matrix(shape, order):
    rng = np.random.default_rng(0)
    matrix = np.asarray(rng.standard_normal(shape), order=order)
    absolute, x, y = maps.Matrix(matrix).absolute, rng.random(shape[1]), rng.random(shape[0])
    for _ in range(5):  # first by chunks, and then from a copy
        assert_allclose(absolute.matvec(x), abs(matrix) @ x)
        assert_allclose(absolute.rmatvec(y), y @ abs(matrix))
    assert_allclose(absolute.T.dense(), abs(matrix).T)
    assert_allclose(maps.Matrix(matrix).squared.rmatvec(y), y @ matrix**2)
    assert_allclose(maps.Matrix(abs(matrix)).absolute.matvec(x), abs(matrix) @ x)
