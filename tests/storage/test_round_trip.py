"""What is loaded is what was saved, and what cannot be saved is refused by name."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
from nearpoint import sets, storage
from nearpoint.functions.catalogue import SAVED
from nearpoint.sets import interface
from nearpoint.storage import formulas, model, nodes

FIXTURES = Path(__file__).parent / "fixtures"
RNG = np.random.default_rng(0)
A, V, M = RNG.standard_normal((2, 4)), RNG.random(4) + 0.5, RNG.standard_normal((4, 4))
a, b = sympy.symbols("a b")


def reloaded(path, constraints, objective=None):
    storage.save(path / "model.nrp", storage.Saved(objective, constraints, "auto", None))
    return storage.load(path / "model.nrp")


def test_every_operation(tmp_path):
    x, X = nr.Variable(4, name="x", value=V), nr.Variable((4, 4), name="X", value=M)
    p, S = nr.Parameter(name="p", value=0.7), nr.Parameter((2, 4), name="S", value=sp.csr_array(A))
    expressions = [
        *(x + V, x - p, x * x[::-1], A @ x, sp.coo_matrix(A) @ X, S @ x, x[2], x[:0], X.T, nr.vec(X), x / p),
        *(nr.sum(X), X.sum(0), X.sum(1, keepdims=True), X.reshape(2, 4, 2).sum((0, 2)), nr.cumsum(X, 1)),
        *(nr.diff(X, 2, 0), nr.diag(x), nr.diag(x, 1), nr.vstack([x, V]), nr.kron(A, X), nr.convolve(V, x)),
        *(x**2, abs(X), nr.pos(X), nr.huber(X, p), nr.exp(x), nr.log(x), x**3, nr.sqrt(x), nr.sin(x)),
        *(nr.cos(x), nr.sum_squares(X, 0), nr.norm(x, "inf"), nr.norm(X, 3, 1), nr.min(X, 0), nr.tv(X)),
        *(nr.norm(X, "nuc"), nr.norm(X[:2]), nr.quad_form(x, M), nr.formula(a * b, {a: x[0], b: p})),
        *(
            nr.entr(x),
            nr.logistic(x),
            nr.log_sum_exp(X, 1),
            nr.log_det(X @ X.T),
            nr.lambda_max(X),
            nr.inv_pos(x),
        ),
        *(each(u, v) for each in (nr.kl_div, nr.rel_entr) for u, v in ((x, V), (p, x), (x, x[0]))),
        *(nr.sum_largest(x, 2), nr.quad_over_lin(X, x[0]), abs(x + 1j * V), nr.geo_mean(x, V)),
    ]
    constraints = [e <= np.inf for e in expressions]
    used = model.encode(storage.Saved(None, constraints, "auto", None)).manifest["nodes"]
    assert {node["op"] for node in used} == {*nodes._DECODERS, *SAVED}
    for before, after in zip(constraints, reloaded(tmp_path, constraints).constraints, strict=True):
        assert str(after) == str(before)
        np.testing.assert_array_equal(after._expression._args[0].value, before._expression._args[0].value)


def test_every_set(tmp_path):
    radius = nr.Parameter(name="radius", value=0.25)
    of_vectors = [
        *(sets.Box([-np.inf, 0, 0, 1], np.inf), sets.Box(upper=1), sets.Halfspace(V, -1), sets.Monotone()),
        *(sets.Hyperplane(V, 2), sets.Affine(sp.csr_array(A), [1, 2]), sets.Polyhedron(A, (-1, -2))),
        *(sets.Simplex(), sets.CappedSimplex(2, 0.6), sets.Ball(V / 2, radius, "inf"), sets.NormCone(1)),
        *(sets.Ellipsoid(M @ M.T, V, 1), sets.Sphere(V / 3), sets.Annulus(0, 3, 4), sets.Sparse(2)),
        *(sets.FourierMagnitude(abs(np.fft.fft(M[0]))), sets.Finite(range(3))),
        sets.Union(sets.Union(sets.Ball(radius=2 * radius), sets.Simplex()), sets.Box(5, 6)),
    ]
    of_matrices = [
        *(sets.Hankel(), sets.Toeplitz(), sets.PSD(0.1), sets.NuclearBall(1), sets.SpectralBall(radius)),
        *(sets.Rank(1, psd=True), sets.Stiefel(), sets.Spectrum(V), sets.Metric()),
    ]
    of_triples = [sets.ExpCone(), sets.PowerCone(radius)]
    covered = {type(region).__name__ for region in of_vectors + of_matrices + of_triples}
    assert covered == set(sets.__all__) - {"Set", "FromProjection", "FromSeparation"}
    assert covered == {kind.__name__ for kind in interface.SAVED.values()}
    x, X = nr.Variable(4, name="x", value=V), nr.Variable((4, 4), name="X", value=M)
    constraints = [*map(x.within, of_vectors), *map(X.within, of_matrices), X >> M.T, X << 0]
    constraints += [*map(x[:3].within, of_triples), (X + 1j * M.T).within(sets.PSD(0.1))]
    constraints += [X.within(sets.Simplex(), axis=np.int64(0)), X.within(sets.PSD(), axis=(1, 0))]
    for before, after in zip(constraints, reloaded(tmp_path, constraints).constraints, strict=True):
        assert type(after.region) is type(before.region)
        assert after.violation() == before.violation()


def test_every_formula_operation(tmp_path):
    x = nr.Variable(2, value=[0.3, 0.6])
    unary = [kind for kind, count in formulas.OPERATIONS.values() if count == 1 and kind is not sympy.Not]
    terms = [kind(a + b + int(kind is sympy.acosh)) for kind in unary] + [
        sympy.pi * a**3 / 7 + sympy.sqrt(2 * b) + sympy.exp(-1e6 * a**20) + 12345 * a**2000 + 2**b,
        sympy.Max(a, b) - sympy.Min(a, 2) + sympy.atan2(a, b) + sympy.Heaviside(a),
        sympy.Piecewise((a, (a < 0) | (b >= 1)), (b, (a <= b) & (b > 0) & sympy.Ne(a, 1)), (0, True)),
    ]
    for term in terms:
        node = nr.formula(term, {a: x[0], b: x[1]}, convex=False)
        loaded = reloaded(tmp_path, [], nr.Minimize(node)).objective
        assert loaded.value == pytest.approx(float(term.subs({a: 0.3, b: 0.6})), rel=1e-13)


def test_a_symbol_name_is_only_a_name(tmp_path):
    x, odd = nr.Variable(value=3.0), sympy.Symbol("1/0")
    assert reloaded(tmp_path, [], nr.Minimize(nr.formula(odd**2, {odd: x}))).objective.value == 9


def test_names_attributes_and_parameters_survive(tmp_path):
    x, X = nr.Variable(2, name="é", nonneg=True), nr.Variable((2, 2), name="X", PSD=True)
    total = nr.Parameter(name="total", value=1.0, nonneg=True)
    objective = nr.Maximize(-nr.sum_squares(x - [3, -1]) - nr.sum_squares(X - [[1, 1], [-1, -2]]))
    nr.Problem(objective, [(nr.sum(x) == total).named("budget")]).compile("dykstra").save(tmp_path / "m")
    loaded = nr.load(tmp_path / "m")
    assert (loaded.method, loaded.problem.constraints[0].name) == ("dykstra", "budget")
    (total,) = loaded.problem.parameters()
    with pytest.raises(nr.ModelError, match="nonneg"):
        total.value = -1
    total.value = 2
    result = loaded.solve()
    assert result.value == pytest.approx(-8)
    np.testing.assert_allclose(result["é"], [2, 0], atol=1e-6)
    np.testing.assert_allclose(result["X"], [[1, 0], [0, 0]], atol=1e-6)


def test_the_warm_start_survives(tmp_path):
    x = nr.Variable(4)
    compiled = nr.Problem(nr.Minimize(nr.sum_squares(x - 9 * V)), [M @ x <= 1, nr.norm(x) <= 2]).compile(
        "dykstra"
    )
    cold = compiled.solve()
    compiled.save(tmp_path / "m")
    warm = nr.load(tmp_path / "m").solve()
    assert warm.value == pytest.approx(cold.value)
    assert warm.iterations <= 1 < cold.iterations


def test_deep_and_large_models(tmp_path):
    chain = x = nr.Variable(value=1.0)
    for _ in range(20_000):
        chain = chain + x
    assert reloaded(tmp_path, [], nr.Minimize(chain)).objective.value == 20_001
    X, y = nr.Variable((3250, 3250), symmetric=True), nr.Variable(20_000)
    loaded = reloaded(tmp_path, [X >> 0, X <= 1, sp.eye_array(20_000) @ y == 1])
    assert [c.shape for c in loaded.constraints] == [X.shape, X.shape, y.shape]


class Ball(sets.Ball):
    pass


@pytest.mark.parametrize(
    ("name", "constraint"),
    [
        ("set Ball is defined by Python", lambda x: x.within(sets.Union(sets.Simplex(), Ball()))),
        ("FromProjection.*sort", lambda x: x.within(sets.FromProjection(np.sort, convex=False))),
        (r"sum\(x\) is an nr.function", lambda x: nr.function(np.sum, np.ones_like, x) <= 1),
        ("outside operator MatrixLinearOperator", lambda x: aslinearoperator(A) @ x == 0),
        ("A of Affine is the outside", lambda x: x.within(sets.Affine(aslinearoperator(A), [0, 0]))),
        ("parameter P is", lambda x: nr.Parameter((2, 4), name="P", value=aslinearoperator(A)) @ x == 0),
        ("besselj", lambda x: nr.formula(sympy.besselj(0, a), {a: x[0]}, convex=False) <= 1),
        ("too large", lambda x: nr.Variable(10**8) >= 0),
    ],
)
def test_a_refusal_names_its_cause_and_spares_the_file(tmp_path, name, constraint):
    (tmp_path / "model.nrp").write_text("before")
    with pytest.raises(nr.ModelError, match=f"model.nrp.*{name}"):
        reloaded(tmp_path, [constraint(nr.Variable(4, name="x"))])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["before"]


def test_a_failed_write_spares_the_file(tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError(28, "No space left on device")

    (tmp_path / "model.nrp").write_text("before")
    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match=r"No space.*model\.nrp"):
        reloaded(tmp_path, [nr.Variable() >= 0])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["before"]


# These files are never regenerated: every release must open them. Each answer is a closed form.
@pytest.mark.parametrize(
    ("name", "form", "value", "x"),
    [
        ("bap", "BAP", 4, [0.6, 0.8]),  # the point of the unit disc and x ≥ 0 nearest to (1.8, 2.4)
        ("ba_msf", "BA-MSF", 5, [1, 0]),  # nearest to (3, 1) with ‖diag(1, 2) x‖ ≤ 1 and x₁ ≤ 0
        ("sip", "SIP", 0, [math.sqrt(0.5)] * 2),  # the unit circle meets x₀ = x₁ ≥ 0
        ("block", "block", 0, [1, 1]),  # Rosenbrock's function in a box
    ],
)
def test_version_1_files_open(name, form, value, x):
    compiled = nr.load(FIXTURES / f"{name}.nrp")
    result = compiled.solve()
    assert compiled.form == form
    assert result.value == pytest.approx(value, abs=1e-6)
    np.testing.assert_allclose(result["x"], x, atol=1e-5)


def test_a_file_of_version_2():
    """The nearest point to 3 + 4i within a radius that is at most `cap`, and weights raked to a total of 6."""
    compiled = nr.load(FIXTURES / "version_2.nrp")
    result = compiled.solve()
    assert compiled.problem.param_dict["cap"].value == 1
    np.testing.assert_allclose([result["z"], *result["w"]], [0.6 + 0.8j, 2, 0, 4], atol=1e-6)
    np.testing.assert_allclose(result["X"], [[0.5, 0.5j], [-0.5j, 0.5]], atol=1e-6)


def test_a_file_of_version_3():
    """Seven lots shared out over two days and two names, as near as can be to 1.4, 2.35, 3.25 and 0."""
    compiled = nr.load(FIXTURES / "version_3.nrp")
    compiled.solve()
    lots = compiled.problem.var_dict["lots"].to_pandas()
    assert lots.loc["2024-01-31"].to_dict() == {("US", "ACME"): 3, ("UK", "BOLT"): 0}
    assert lots.to_numpy().tolist() == [[2, 2], [3, 0]]


def test_numpy_opens_a_file():
    with np.load(FIXTURES / "bap.nrp") as members:
        assert json.loads(members["manifest.json"])["version"] == 1
        assert {1.8, 2.4} <= set(members["floats"])
