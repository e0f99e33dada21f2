"""Each linear operation, as a value and as a compiled map, against NumPy."""

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
from nearpoint.compile.expand import Expander
from nearpoint.compile.layout import Layout


def data(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


# Each is called with `nearpoint` and a variable, and with `numpy` and an array.
ANY_SHAPE = [
    lambda m, x: 2 - x / 4 + data(*x.shape),
    lambda m, x: -x * data(x.shape[-1]) + x,
    lambda m, x: m.multiply(data(2, *x.shape), x) - 1,
    lambda m, x: x / data(*x.shape) - x[0] + x[..., :1],
    lambda m, x: x.T,
    lambda m, x: x[::-1][1:],
    lambda m, x: x[[2, 0, 0]],
    lambda m, x: x[None, ..., -1],
    lambda m, x: x[data(*x.shape) > 0],
    lambda m, x: x[:0],
    lambda m, x: 3 * x[(1,) * x.ndim] - x[(-1,) * x.ndim] / 2 + 1,
    lambda m, x: m.sum(x + 1),
    lambda m, x: m.sum(x, axis=0),
    lambda m, x: m.sum(x, axis=tuple(range(x.ndim))[::-2]),
    lambda m, x: x - m.mean(x, axis=-1, keepdims=True),
    lambda m, x: m.cumsum(x + 1),
    lambda m, x: m.cumsum(x, axis=0),
    lambda m, x: m.diff(x),
    lambda m, x: m.diff(x, 2, axis=0),
    lambda m, x: m.reshape(x, (2, -1)),
    lambda m, x: m.reshape(x, (-1, 2), order="F"),
    lambda m, x: x.flatten("F"),
    lambda m, x: m.hstack([x, data(*x.shape), 2 * x + 1]),
    lambda m, x: m.vstack([x, m.vstack([x - 1, x])]),
    lambda m, x: m.hstack([m.sum(x), 1.0, x.flatten()[2]]),
    lambda m, x: m.kron(data(2, 3), x),
    lambda m, x: m.kron(x, data(2)),
    lambda m, x: x @ data(x.shape[-1]),
    lambda m, x: data(x.shape[-min(x.ndim, 2)]) @ x,
]
MATRICES = [
    lambda m, x: m.diag(x),
    lambda m, x: m.diag(x, 1) + 1,
    lambda m, x: m.diag(x, -2),
    lambda m, x: m.diag(x[0]),
    lambda m, x: m.diag(x[0], 2),
    lambda m, x: m.diag(x[0], -1),
    lambda m, x: m.trace(x),
    lambda m, x: m.trace(data(*x.shape).T @ x),
    lambda m, x: x[[0, 2], [1, 3]],
    lambda m, x: x[np.ix_([0, 2], [3, 1])],
    lambda m, x: data(2, 5, len(x)) @ x,
    lambda m, x: x @ data(2, x.shape[1], 5),
    lambda m, x: data(2, 5, len(x)) @ x[:, 0],
    lambda m, x: x[0] @ data(2, x.shape[1], 5),
]
VARIABLES = [((6,), False), ((3, 4), False), ((4, 4), True), ((3, 2, 4), False), ((3, 2, 2), True)]
KINDS = [np.array, sp.csr_array, sp.coo_matrix, sp.csc_array, sp.lil_array, aslinearoperator]


def assert_agrees(build, reference, shape, symmetric=False):
    rng = np.random.default_rng(0)
    x = nr.Variable(shape, symmetric=symmetric)
    layout = Layout([nr.Variable(2), x, nr.Variable(1)])
    expression = build(x)
    affine = Expander(layout)(expression)
    linear = affine.map(layout.width)
    for _ in range(2):
        flat, y = rng.standard_normal(layout.width), rng.standard_normal(expression.size)
        x.value = layout.value(x, flat)
        expected = reference(x.value)
        assert not symmetric or (x.value == x.value.swapaxes(-1, -2)).all()
        assert expression.shape == np.shape(expected)
        assert_allclose(expression.value, expected, atol=1e-10)
        assert_allclose(linear.matvec(flat) + affine.offset, np.ravel(expected), atol=1e-10)
        assert linear.matvec(flat) @ y == pytest.approx(flat @ linear.rmatvec(y), abs=1e-9)
    assert_allclose(linear.sparse @ flat, linear.matvec(flat), atol=1e-10)


@pytest.mark.parametrize("operation", ANY_SHAPE, ids=range(len(ANY_SHAPE)))
def test_operation_on_any_shape(operation):
    for variable in VARIABLES:
        assert_agrees(lambda x: operation(nr, x), lambda x: operation(np, x), *variable)


@pytest.mark.parametrize("operation", MATRICES, ids=range(len(MATRICES)))
def test_operation_on_matrices(operation):
    for variable in VARIABLES[1:3]:
        assert_agrees(lambda x: operation(nr, x), lambda x: operation(np, x), *variable)


@pytest.mark.parametrize("seed", range(40))
def test_random_chain_of_operations(seed):
    rng = np.random.default_rng(seed)
    (shape, symmetric), chain = VARIABLES[seed % len(VARIABLES)], []
    array = np.ones(shape)
    while len(chain) < 4 and array.ndim and min(array.shape) > 1 and len(array) > 2 and array.size % 2 == 0:
        chain.append(ANY_SHAPE[rng.integers(len(ANY_SHAPE))])
        array = chain[-1](np, array)

    def run(module, x):
        for operation in chain:
            x = operation(module, x)
        return x

    assert_agrees(lambda x: run(nr, x), lambda x: run(np, x), shape, symmetric)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("shape", "symmetric"), VARIABLES)
def test_products_with_each_kind_of_matrix(kind, shape, symmetric):
    left, right = data(5, shape[-min(len(shape), 2)]), data(shape[-1], 3)
    assert_agrees(lambda x: kind(left) @ (x + 1), lambda x: left @ (x + 1), shape, symmetric)
    assert_agrees(lambda x: x @ kind(right), lambda x: x @ right, shape, symmetric)
    assert_agrees(
        lambda x: nr.sum(2 * (nr.Parameter(left.shape, value=kind(left)) @ x)),
        lambda x: np.sum(2 * left @ x),
        shape,
        symmetric,
    )


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
def test_convolve(mode):
    for kernel in (data(3), data(4), data(9)):
        assert_agrees(
            lambda x, k=kernel: nr.convolve(k, x, mode), lambda x, k=kernel: np.convolve(k, x, mode), (6,)
        )
    blur = data(2, 3)
    assert_agrees(
        lambda x: nr.convolve(x, blur, mode), lambda x: scipy.signal.convolve(x, blur, mode), (4, 5)
    )


def test_large_maps_keep_their_structure():
    X = nr.Variable((300, 300))
    expand = Expander(Layout([X]))
    assert expand(data(300, 300) @ X).linear.cost == 300**3
    assert not expand(data(300, 300) @ X).linear.explicit
    assert expand(nr.cumsum(X)).linear.cost <= 2 * X.size
    assert not expand(aslinearoperator(data(3, 300)) @ X[0]).linear.explicit


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("columns", [(), (2,)])
def test_an_array_of_mostly_zeros_is_compiled_as_sparse(side, columns):
    rng, steps = np.random.default_rng(0), np.diff(np.eye(250), axis=0)
    target = rng.standard_normal((250, *columns))
    x = nr.Variable(target.shape)
    rises = steps @ x if side == "left" else x.T @ steps.T
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [rises >= 0])
    assert not any("dense" in block.map.kind for block in problem._compiler.compile().form.program.blocks)
    assert problem.solve().status == "optimal"
    np.testing.assert_allclose(x.value, np.apply_along_axis(nr.sets.Monotone().project, 0, target), atol=1e-6)
