"""The derivative of everything in the language, in reverse mode and as a map, against central differences."""

import inspect
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
from nearpoint.compile.expand import Expander
from nearpoint.compile.layout import Layout
from nearpoint.compile.smooth import Smooth
from nearpoint.model import graph
from nearpoint.model.stand_ins import cheaper

STEP = 1e-6  # balances truncation against rounding, which leaves errors near 1e-9

s, t = nr.Variable(name="s"), nr.Variable(name="t")
x, y, w = nr.Variable(4, name="x"), nr.Variable(4, name="y"), nr.Variable(3, name="w")
X, Y, Z = nr.Variable((3, 4), name="X"), nr.Variable((4, 3), name="Y"), nr.Variable((4, 4), name="Z")
T = nr.Variable((2, 3, 4), name="T")
S = nr.Variable((4, 4), symmetric=True, name="S")
p = nr.Variable((3, 4), nonneg=True, name="p")  # sampled well inside p > 0
unused = nr.Variable(2, name="unused")

data = np.random.default_rng(0)
A, P, c = data.standard_normal((3, 4)), data.standard_normal((4, 4)), data.standard_normal(4)
stacked = data.standard_normal((2, 3, 4))
weight, threshold = nr.Parameter((3, 4), value=A), nr.Parameter(value=0.4)
a, b = sympy.symbols("a b")
product, wave = X @ Y, nr.sin(x)

LINEAR = {
    "add": lambda: X + Y.T - 1,
    "subtract": lambda: A - X - p,
    "negate": lambda: -X,
    "broadcast": lambda: X + x - w[:, None] + s - T,
    "broadcast by data": lambda: x - A + s * A,
    "scale": lambda: 2 * X / 3 + X / A,
    "multiply": lambda: nr.multiply(A, x) + weight * X,
    "matrix on the left": lambda: A @ Z,
    "matrix on the right": lambda: X @ P,
    "vectors": lambda: c @ x + X @ c + c @ Y + A @ x + x @ A.T,
    "sparse": lambda: sp.csr_array(A) @ Z + X @ sp.coo_matrix(P),
    "operator": lambda: nr.matmul(aslinearoperator(A), Z) + nr.matmul(X, aslinearoperator(P)),
    "stack of variables": lambda: P[:3, :3] @ T @ P,
    "stack of data": lambda: stacked @ Z + Y[:3] @ stacked,
    "parameter": lambda: weight @ x,
    "transpose": lambda: T.T,
    "entry": lambda: X[1, 2] + x[-1],
    "slices": lambda: X[::-1, 1::2] + Y.T[:, :2],
    "repeated index": lambda: x[[0, 0, 3, 1, 0]],
    "mask": lambda: X[A > 0],
    "new axis": lambda: T[..., None, 1],
    "sum": lambda: nr.sum(X) + nr.sum([s, t]),
    "sum along axes": lambda: nr.sum(T, axis=(0, 2), keepdims=True) + nr.sum(T, axis=0),
    "mean": lambda: nr.mean(X, axis=0) + nr.mean(T),
    "cumsum": lambda: nr.cumsum(T, axis=1) + nr.cumsum(x),
    "diff": lambda: nr.diff(X, 2) + nr.diff(Y, axis=0)[:, :2],
    "diagonal": lambda: nr.diag(X, 1) + nr.diag(Z, -1) + nr.diag(Y),
    "diagonal matrix": lambda: nr.diag(x) + nr.diag(w, 1) + nr.diag(w, -1),
    "trace": lambda: nr.trace(Z) + nr.trace(A @ Y),
    "reshape": lambda: nr.reshape(X, (2, 6)) + nr.reshape(Y, (2, 6), order="F"),
    "vec": lambda: nr.vec(X) + nr.vec(X, order="F"),
    "hstack": lambda: nr.hstack([X, A, Y.T, X]),
    "vstack": lambda: nr.vstack([X, c, x]),
    "kron": lambda: nr.kron(A, Y) + nr.kron(Y, A),
    "convolve": lambda: nr.convolve(c, w) + nr.convolve(x, c[:3]),
    "convolve same": lambda: nr.convolve(A[:2, :2], X, "same"),
    "convolve valid": lambda: nr.convolve(Z, A[:2, :3], "valid"),
    "symmetric": lambda: S @ P + S,
}

FUNCTIONS = {
    "sum_squares": lambda: nr.sum_squares(X - A),
    "sum_squares along an axis": lambda: nr.sum_squares(T, axis=1),
    "quad_form": lambda: nr.quad_form(x - c, P),
    "quad_form of a column": lambda: nr.quad_form(Z[:, :1], P),
    "quad_form sparse": lambda: nr.quad_form(x, sp.csr_array(P)),
    "quad_form operator": lambda: nr.quad_form(x, aslinearoperator(P)),
    **{f"{q}-norm": lambda q=q: nr.norm(x, q) for q in (1, 1.5, 2, 3, "inf")},
    **{f"{q}-norm along an axis": lambda q=q: nr.norm(T, q, axis=1) for q in (1, 1.5, 2, 3, "inf")},
    **{f"matrix {q}-norm": lambda q=q: nr.norm(X, q) + nr.norm(Y, q) for q in (1, 2, "inf", "fro", "nuc")},
    **{f"stacked {q}-norm": lambda q=q: nr.norm(T, q, axis=(2, 0)) for q in (1, 2, "inf", "fro", "nuc")},
    "squared norm": lambda: nr.norm(X, axis=0) ** 2,
    "root of squares": lambda: nr.sqrt(nr.sum_squares(X)),
    "abs": lambda: nr.abs(X),
    "pos": lambda: nr.pos(X),
    "max": lambda: nr.max(X) + nr.max(T, axis=1),
    "min": lambda: nr.min(X) + nr.min(T, axis=0),
    "huber": lambda: nr.huber(X) + nr.huber(X, threshold),
    "tv": lambda: nr.tv(x) + nr.tv(X) + nr.tv(T),
    "square": lambda: nr.square(X),
    **{f"power {q}": lambda q=q: nr.power(X, q) for q in (3, 4)},
    **{f"power {q} of a positive": lambda q=q: p**q for q in (-2, -1, -0.5, 0.3, 1, 1.5)},
    **{f"power {q} of a negative": lambda q=q: (-p) ** q for q in (-2, -1)},
    "exp": lambda: nr.exp(X),
    "log": lambda: nr.log(p),
    "sqrt": lambda: nr.sqrt(p),
    "entropies": lambda: nr.entr(p) + nr.kl_div(p, 2) + nr.rel_entr(3, p) + nr.kl_div(p, p[0]) + nr.log1p(p),
    "soft maxima": lambda: nr.logistic(x) + nr.log_sum_exp(X, axis=0) + nr.rel_entr(p[0], p[1]),
    "geo_mean": lambda: nr.geo_mean(p) + nr.geo_mean(nr.stack([p, p**2], axis=1), [1, 3], axis=1),
    "cones": lambda: nr.SOC(x[0], nr.concatenate([x, y]))._expression,
    "eigenvalues": lambda: nr.log_det(Z @ Z.T + 1) + nr.lambda_max(Z) + nr.lambda_min(S),
    "extremes": lambda: (
        nr.maximum(x, y, 0) + nr.minimum(x, c) + nr.neg(x) + nr.sum_largest(X, 2) + nr.sum_smallest(x, 1.5)
    ),
    "quotients": lambda: nr.inv_pos(p) + nr.quad_over_lin(X, p[0, 0]),
    "named norms": lambda: (
        nr.norm1(X) + nr.norm2(x) + nr.norm_inf(X) + nr.pnorm(T, 3) + nr.normNuc(X) + nr.sigma_max(X)
    ),
    "blocks": lambda: nr.bmat([[nr.outer(x, y), nr.transpose(X)]]) * nr.sum(nr.upper_tri(Z) + nr.Constant(2)),
    "vouched for": lambda: nr.quad_form(x, nr.psd_wrap(P)),
    "complex": lambda: abs(x + 1j * y) + nr.real(nr.conj(x + 1j) * (y - 1j * x)) + nr.imag((x + 1j * y) * 2j),
    "sin": lambda: nr.sin(X),
    "cos": lambda: nr.cos(X),
    "scalars": lambda: nr.exp(s) + nr.abs(t) + nr.norm(s) + nr.max(t) + nr.sum_squares(s) + nr.huber(t),
    "formula": lambda: nr.formula(sympy.sin(a * b) + a**3, {a: x[0] + s, b: nr.norm(y)}),
    "formula with data": lambda: nr.formula(sympy.exp(a * b), {a: s, b: 2.0}),
    "formula with a parameter": lambda: nr.formula(sympy.Abs(a) * b, {a: x[:1], b: threshold}),
    "formula with one operand twice": lambda: nr.formula(a * b**2, {a: s, b: s}),
    "formula with an idle symbol": lambda: nr.formula(a**2, {a: s, b: t}),
    "function": lambda: nr.function(lambda u: np.cosh(u).sum(), np.sinh, X.T + Y),
    "function of several": lambda: nr.function(
        lambda u, M, v: u @ M @ v, lambda u, M, v: (M @ v, np.outer(u, v), u @ M), w, X, nr.exp(x)
    ),
    "function with data": lambda: nr.function(np.dot, lambda u, v: (v, u), c, x),
}

PRODUCTS = {
    "entrywise": lambda: X * Y.T,
    "itself": lambda: X * X + s * s,
    "scalars": lambda: s * t * x[0],
    "broadcast": lambda: s * X * x * w[:, None] * T,
    "quotient": lambda: X / p + 2 / p + x / p[0] + s / p[0, 0] + X / -p,
    "dot": lambda: x @ y + x @ x,
    "matrix and vector": lambda: X @ x + x @ Y,
    "matrices": lambda: X @ Z @ Y,
    "matrix and itself": lambda: Z @ Z + Z.T @ Z,
    "outer": lambda: x[:, None] @ w[None],
    "stack and matrix": lambda: T @ Z + Y[:3] @ T,
    "stack and vector": lambda: nr.hstack([T @ x, w @ T]),
    "quadratic": lambda: x @ P @ x + x @ P @ y,
    "trace": lambda: nr.trace(X @ Y),
    "kron": lambda: nr.kron(X, Y) + nr.kron(x[:, None], X)[:12, :1],
    "kron of vectors": lambda: nr.kron(x, w),
    "convolve": lambda: nr.convolve(x, w) + nr.convolve(x, x)[1:],
    "convolve images": lambda: nr.convolve(X, Y, "same"),
    "quad_form": lambda: nr.quad_form(x, Z) + nr.quad_form(c, Z),
    "symmetric quad_form": lambda: nr.quad_form(x, S),
    "symmetric": lambda: S @ Z @ S + S * Z + nr.exp(S),
    "symmetric norms": lambda: nr.norm(S, "nuc") + nr.norm(S, 2) + nr.sum_squares(S - P),
    "shared product": lambda: nr.sin(product) @ product + product.T * product,
    "shared atom": lambda: nr.hstack([wave, wave * y, nr.exp(wave) + x, wave[::-1] - wave]),
    "factorisation": lambda: nr.sum_squares(X @ Z - A),
    "residuals": lambda: nr.sum_squares(A - X @ Z) + nr.sum_squares(X @ x - w) + nr.sum_squares(x @ y - 1),
    "shared residual": lambda: nr.sum_squares(product - P[:3, :3]) * nr.sum(product),
    "gram matrix": lambda: nr.sum_squares(Y @ Y.T - P) + nr.sum_squares(Z @ Z - S),
}


def check(expression):
    """Compare at two points. The second moves one variable, so part of the graph keeps its stored values."""
    rng = np.random.default_rng(1)
    variables = [leaf for leaf in graph.leaves([expression]) if isinstance(leaf, nr.Variable)]
    layout = Layout([unused, *variables])
    expand = Expander(layout)
    smooth = Smooth(expand(expression), expand)

    def sample(variable):
        size = layout.spans[variable].stop - layout.spans[variable].start
        return rng.uniform(0.5, 2, size) if variable is p else rng.standard_normal(size)

    def value(at):
        return np.ravel(graph.evaluate(expression, {v: layout.value(v, at) for v in variables}))

    point = np.concatenate([sample(variable) for variable in layout.spans])
    for moved in (unused, variables[-1]):
        point[layout.spans[moved]] = sample(moved)
        steps = STEP * np.eye(layout.width)
        expected = np.transpose([value(point + step) - value(point - step) for step in steps]) / (2 * STEP)
        assert expected.any()
        seed, direction = rng.standard_normal(expression.size), rng.standard_normal(layout.width)
        given = point.copy(), seed.copy()
        close = {"rtol": 0, "atol": 2e-7 * np.abs(expected).max()}
        for columns in (*layout.spans.values(), np.arange(1, layout.width, 2), slice(None)):
            np.testing.assert_allclose(
                smooth.pullback(point, seed, columns), (seed @ expected)[columns], **close
            )
        np.testing.assert_allclose(smooth.values(point), value(point), rtol=1e-11, atol=1e-12)
        jacobian = smooth.jacobian(point)
        np.testing.assert_allclose(jacobian.dense(), expected, **close)
        np.testing.assert_allclose(jacobian.matvec(direction), expected @ direction, **close)
        np.testing.assert_allclose(jacobian.rmatvec(seed), seed @ expected, **close)
        np.testing.assert_array_equal(point, given[0])
        np.testing.assert_array_equal(seed, given[1])


@pytest.mark.parametrize("name", LINEAR)
def test_linear_operations(name):
    check(LINEAR[name]())
    # Only beneath a function is a linear operation differentiated node by node.
    check(nr.sin(LINEAR[name]()))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name):
    check(FUNCTIONS[name]())


@pytest.mark.parametrize("name", PRODUCTS)
def test_products_of_variables(name):
    check(PRODUCTS[name]())
    check(nr.sum_squares(PRODUCTS[name]() - 1))


STAND_INS = {
    "misfit": lambda: nr.sum_squares(X @ Z - A),
    "reversed misfit": lambda: nr.sum_squares(A - X @ Z),
    "sum": lambda: nr.sum_squares(weight + X @ Z),
    "sparse data": lambda: nr.sum_squares(X @ Z - sp.csr_array(A)),
    "gram matrix": lambda: nr.sum_squares(Y @ Y.T - P),
    "square": lambda: nr.sum_squares(Z @ Z - P),
    "three factors": lambda: nr.sum_squares(nr.exp(X) @ S @ Z - A),
    "quad_form": lambda: nr.quad_form(x, P),
    "quad_form of two blocks": lambda: nr.quad_form(nr.hstack([w, nr.sin(s)]), P),
}


@pytest.mark.parametrize("name", STAND_INS)
def test_a_stand_in_has_the_value_and_gradient_of_its_atom(name):
    atom, rng = STAND_INS[name](), np.random.default_rng(2)
    layout = Layout(leaf for leaf in graph.leaves([atom]) if isinstance(leaf, nr.Variable))
    expand, stand_in = Expander(layout), cheaper(atom)
    assert stand_in is not atom
    plain, quick = (Smooth(expand(node), expand) for node in (atom, stand_in))
    point, one = rng.standard_normal(layout.width), np.ones(1)
    for span in 3 * list(layout.spans.values()):
        point[span] = rng.standard_normal(span.stop - span.start)
        np.testing.assert_allclose(quick.values(point), plain.values(point), rtol=1e-10)
        np.testing.assert_allclose(quick.pullback(point, one), plain.pullback(point, one), rtol=1e-10)
    check(atom)


def test_a_shared_node_is_visited_once_however_many_paths_reach_it():
    calls = []

    def gradient(u):
        calls.append(u)
        return np.cos(u)

    node = nr.function(lambda u: np.sin(u).sum(), gradient, x)
    for _ in range(40):
        node = nr.sin(node) * 0.5 + node * 0.5
    expand = Expander(Layout([x]))
    Smooth(expand(node), expand).pullback(c, np.ones(1))
    assert len(calls) == 1
    check(node)


def test_every_public_function_has_a_case():
    source = Path(__file__).read_text(encoding="utf-8")
    functions = [getattr(nr, name) for name in nr.__all__ if inspect.isfunction(getattr(nr, name))]
    language = [f.__name__ for f in functions if f.__module__.startswith("nearpoint.model")]
    assert language
    assert [name for name in language if f"nr.{name}(" not in source] == []
