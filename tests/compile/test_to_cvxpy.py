"""Models written out for CVXPY and solved by Clarabel, against their own answers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
from nearpoint import sets
from nearpoint.cvxpy.export import to_cvxpy

pytestmark = pytest.mark.filterwarnings("ignore:.*(may be inaccurate|SCIPY backend|not DPP)")

rng = np.random.default_rng(1)
A, G, T = rng.standard_normal((3, 4)), rng.standard_normal((4, 4)), rng.standard_normal((2, 4, 4))
v, P = np.array([1.5, -0.7, 0.4, 2.0]), G @ G.T + np.eye(4)
a, b = sympy.symbols("a b")
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def solved(objective, constraints):
    problem = to_cvxpy(objective, constraints)
    problem.solve(cp.CLARABEL, **TIGHT)
    return problem


EXPRESSIONS = [
    lambda X: X.T[::-1, 1] + X[0, 0] - (X - v),
    lambda X: X.reshape(2, 8) - X.reshape(2, 8, order="F"),
    lambda X: nr.vstack([X, A]) @ sp.csr_array(P),
    lambda X: aslinearoperator(A) @ X,
    lambda X: (T * X).sum(axis=(0, 2)) + nr.cumsum(X, axis=1) + (T @ X)[1],
    lambda X: nr.diff(X, 2, axis=0) + nr.trace(nr.diag(X[0], 1)[1:, 1:]),
    lambda X: nr.kron(A, X),
    lambda X: nr.convolve(X[0], v, "same"),
    lambda X: nr.convolve(A, X),
    lambda X: nr.convolve(X, nr.Parameter(A.shape, value=A)),
    lambda X: X / nr.Parameter(value=-2.0) + nr.Parameter(value=-2.0) ** 3,
    lambda X: X**6 + nr.abs(X) ** 3 + nr.pos(X) + nr.huber(X, 0.5) + nr.exp(X),
    lambda X: nr.log(X + 9) + nr.sqrt(X + 9) + nr.min(X, axis=0),
    lambda X: nr.norm(X, 3, axis=0) + nr.norm(X, 1, axis=1) + nr.sum_squares(X, axis=0),
    lambda X: nr.norm(X[:3], "nuc") + nr.norm(X[:3]) + nr.norm(X, "inf") + nr.tv(X),
    lambda X: nr.quad_form(X[0], P + G - G.T) - nr.quad_form(X[1], nr.Parameter((4, 4), value=-P)),
    lambda X: nr.formula(sympy.exp(a - b) + 2 * (a - 1) ** 2 + abs(b), {a: X[0, 1], b: X[2, 0]}, True),
]


@pytest.mark.parametrize("build", EXPRESSIONS)
def test_expressions_keep_their_values(build):
    X = nr.Variable((4, 4), name="X", value=G)
    expression = build(X)
    concave = build is EXPRESSIONS[12]
    problem = to_cvxpy(None, [expression >= 0 if concave else expression <= 0])
    problem.var_dict["X"].value = G
    np.testing.assert_allclose(problem.constraints[0].args[concave].value, expression.value, strict=True)


VECTOR_SETS = [
    sets.Box([0, -np.inf, 0.5, 0], 1),
    sets.Box(None, nr.Parameter(4, value=np.ones(4))),
    sets.Halfspace(v, -1),
    sets.Hyperplane(v, 1),
    sets.Affine(sp.csr_array(A), 1),
    sets.Polyhedron(aslinearoperator(A), [-1, np.inf, 0]),
    sets.Simplex(nr.Parameter(value=2.0)),
    sets.CappedSimplex(1, 0.4),
    sets.Monotone(),
    *(sets.Ball(v, 0.5, p) for p in (1, 2, 3, "inf")),
    sets.Ellipsoid(P, v, 1),
    sets.Ellipsoid(np.diag(P), 0, 1),
    sets.Ellipsoid(P, [[0.5]], 1),
    *(sets.NormCone(p) for p in (1, 2)),
]
MATRIX_SETS = [sets.Hankel(), sets.Toeplitz(), sets.PSD(0.1), sets.NuclearBall(1), sets.SpectralBall(1)]


@pytest.mark.parametrize(
    ("region", "point", "axis"),
    [
        *((region, -v, None) for region in VECTOR_SETS),
        *((region, A.T, 0) for region in VECTOR_SETS),
        *((region, G, None) for region in [*MATRIX_SETS, sets.Ball(v), sets.Box(0, np.abs(v))]),
        (sets.PSD(), T, 0),
    ],
)
def test_sets_have_their_projections(region, point, axis):
    X = nr.Variable(point.shape, name="X")
    problem = solved(nr.Minimize(nr.sum_squares(X - point)), [X.within(region, axis)])
    if axis is None:
        expected = region.project(point)
    elif point.ndim == 3:
        expected = [region.project(matrix) for matrix in point]
    else:
        expected = np.apply_along_axis(region.project, axis, point)
    np.testing.assert_allclose(problem.var_dict["X"].value, expected, atol=2e-4)


@pytest.mark.parametrize(
    ("region", "point"),
    [
        *((sets.Ball(v, 0.5, p), -v) for p in (1, 2, 3)),
        (sets.CappedSimplex(1, 0.4), v),
        (sets.PSD(0.1), G),
        (sets.NuclearBall(1), A),
    ],
)
def test_a_set_with_no_hook_goes_by_its_conic_form(monkeypatch, region, point):
    monkeypatch.setattr(type(region), "_cvxpy_form", sets.Set._cvxpy_form)
    test_sets_have_their_projections(region, point, None)


def test_a_conic_form_never_freezes_a_parameter(monkeypatch):
    monkeypatch.setattr(sets.Ball, "_cvxpy_form", sets.Set._cvxpy_form)
    with pytest.raises(nr.ModelError, match="parameters"):
        to_cvxpy(None, [nr.Variable(2).within(sets.Ball(radius=nr.Parameter(value=1.0)))])


def test_values_duals_and_order():
    X, x = nr.Variable((4, 4), symmetric=True, name="X"), nr.Variable(4, nonneg=True, name="x")
    weight = nr.Parameter(name="weight", value=0.1)
    objective = nr.Maximize(-nr.sum_squares(X - G) - nr.sum_squares(x - v) - weight * nr.norm(x, 1))
    constraints = [x.within(sets.Simplex(2)), nr.diag(X) == 1, X >> 0, x >= [0.3, 0.1, -np.inf, 0]]
    theirs = solved(objective, constraints)
    assert nr.Problem(objective, constraints).solve().value == pytest.approx(theirs.value)
    for variable in (X, x):
        np.testing.assert_allclose(variable.value, theirs.var_dict[variable.name].value, atol=1e-4)
    for ours, other in zip(constraints[1:], theirs.constraints[1:4]):
        np.testing.assert_allclose(ours.dual_value, other.dual_value, atol=1e-4)
    assert theirs.param_dict["weight"].value == 0.1


def test_a_long_sum():
    x = nr.Variable(1200, name="x")
    problem = to_cvxpy(None, [sum(x[i] for i in range(1200)) == 1])
    problem.var_dict["x"].value = np.arange(1200)
    assert problem.constraints[0].args[0].value == 1199 * 600


def test_refusals():
    x, long = nr.Variable(2), nr.Variable(3000)

    def energy(u):
        return u @ u

    for constraint, words in [
        (nr.function(energy, lambda u: 2 * u, x, convex=True) <= 1, "callable energy"),
        (nr.formula(sympy.cosh(a), {a: x[0]}, True) <= 2, "no cosh"),
        (nr.formula(sympy.sqrt(a**2 + 1), {a: x[0]}, True) <= 2, "formula"),
        (x.within(sets.FromProjection(np.abs, convex=True)), "FromProjection"),
        (x.within(type("Mine", (sets.Ball,), {})()), "Mine.*only by its projection"),
        (x.within(sets.Sphere()), "Sphere.*not convex"),
        (aslinearoperator(sp.eye_array(3000)) @ long == 1, "3000×3000 operator"),
        ((nr.norm(x) >= 1).named("outside"), "outside"),
    ]:
        with pytest.raises(nr.ModelError, match=words):
            to_cvxpy(None, [constraint])
