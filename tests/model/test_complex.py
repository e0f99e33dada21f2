"""Complex expressions against NumPy, and complex models against closed forms and CVXPY."""

import copy
import json
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
import nearpoint.cvxpy
from nearpoint import cli

RNG = np.random.default_rng(0)


def draw(*shape):
    return RNG.standard_normal((*shape, 2)) @ [1, 1j]


A, B, U, V = draw(3, 4), draw(4, 4), draw(4), draw(4)
H, P, R = B + B.conj().T, B @ B.conj().T, RNG.standard_normal(4)
norm = np.linalg.norm

# Each takes a complex vector z, a complex matrix Z, a Hermitian X and a real vector r, as arrays or expressions.
SHARED = {
    "sums": lambda z, Z, X, r: (Z - z + 1j - r + X) - (2 - V),
    "products": lambda z, Z, X, r: 1j * z * V * r + z * z + (1 + 2j) * r / V,
    "dense": lambda z, Z, X, r: A @ z + z @ A.T + A @ r + A.real @ z + A.tolist() @ z,
    "matrices": lambda z, Z, X, r: A @ Z @ B + A @ X @ Z,
    "inner": lambda z, Z, X, r: z @ z + z.conj() @ B @ z + r @ Z @ r,
    "sparse": lambda z, Z, X, r: sp.csr_array(A) @ z + sp.csr_array(1j * A.real) @ r,
    "operator": lambda z, Z, X, r: aslinearoperator(A) @ z,
    "indexing": lambda z, Z, X, r: Z.T[::-1, [0, 2]].reshape(2, 4).sum(axis=0) + X[1] + X[:, 2].conj(),
    "parts": lambda z, Z, X, r: Z.real - 1j * X.imag + abs(z) + r.imag,
}
OURS = {
    "adjoint": (lambda z, Z, X, r: Z.H + X.H, lambda z, Z, X, r: Z.conj().T + X),
    "joins": (lambda z, Z, X, r: nr.vstack([z, r, V]), lambda z, Z, X, r: np.vstack([z, r, V])),
    "traces": (lambda z, Z, X, r: nr.trace(B @ Z) + nr.trace(X), lambda z, Z, X, r: np.trace(B @ Z + X)),
    "kron": (lambda z, Z, X, r: nr.kron(A, Z), lambda z, Z, X, r: np.kron(A, Z)),
    "convolve": (
        lambda z, Z, X, r: nr.convolve(V, nr.cumsum(z)),
        lambda z, Z, X, r: np.convolve(V, z.cumsum()),
    ),
    "squares": (lambda z, Z, X, r: nr.sum_squares(Z, 0), lambda z, Z, X, r: norm(Z, axis=0) ** 2),
    "form": (lambda z, Z, X, r: nr.quad_form(z, P), lambda z, Z, X, r: z.conj() @ P @ z),
    "real form": (lambda z, Z, X, r: nr.quad_form(z, P.real), lambda z, Z, X, r: z.conj() @ P.real @ z),
    "form of reals": (lambda z, Z, X, r: nr.quad_form(r, P), lambda z, Z, X, r: r @ P @ r),
    "quotient": (lambda z, Z, X, r: nr.quad_over_lin(z, r @ r), lambda z, Z, X, r: norm(z) ** 2 / (r @ r)),
    "eigenvalue": (lambda z, Z, X, r: nr.lambda_min(X), lambda z, Z, X, r: np.linalg.eigvalsh(X)[0]),
    "log_det": (lambda z, Z, X, r: nr.log_det(X @ X), lambda z, Z, X, r: np.linalg.slogdet(X @ X)[1]),
    **{
        f"norm {p}": (lambda z, *_, p=p: nr.norm(z, p), lambda z, *_, p=p: norm(z, p))
        for p in (1, 2, 3, np.inf)
    },
    **{
        f"matrix norm {p}": (lambda z, Z, *_, p=p: nr.norm(Z[:3], p), lambda z, Z, *_, p=p: norm(Z[:3], p))
        for p in (1, 2, np.inf, "fro", "nuc")
    },
}


@pytest.mark.parametrize("kind", [nr.Variable, nr.Parameter])
@pytest.mark.parametrize("name", [*SHARED, *OURS])
def test_values_are_numpys(name, kind):
    ours, numpys = OURS.get(name) or 2 * (SHARED[name],)
    leaves = [kind(4, complex=True, value=U), kind((4, 4), complex=True, value=B.T)]
    leaves += [kind((4, 4), hermitian=True, value=H), kind(4, value=R)]
    assert_allclose(ours(*leaves).value, numpys(U, B.T, H, R), atol=1e-11)


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array, aslinearoperator, "parameter"])
def test_least_norm_solution_and_its_dual(store):
    matrix = nr.Parameter((3, 4), complex=True, value=A) if store == "parameter" else store(A)
    z = nr.Variable(4, complex=True, name="z")
    equation = matrix @ z == V[:3]
    result = nr.Problem(nr.Minimize(nr.sum_squares(z)), [equation]).solve()
    assert result.status == nr.OPTIMAL and equation.shape == (3,) and equation.violation().max() < 1e-7
    assert_allclose([z.value, result[z], result["z"]], 3 * [np.linalg.pinv(A) @ V[:3]], atol=1e-6)
    assert_allclose(2 * z.value + A.conj().T @ equation.dual_value, 0, atol=1e-6)


def test_a_hermitian_projection_decomposes_the_complex_matrix_alone(monkeypatch):
    values, vectors = np.linalg.eigh(H)
    seen, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: seen.append(matrix) or eigh(matrix))
    X = nr.Variable((4, 4), hermitian=True)
    cone = X >> 0
    assert nr.Problem(nr.Minimize(nr.sum_squares(X - H)), [cone]).solve().status == nr.OPTIMAL
    nearest = (vectors * values.clip(0)) @ vectors.conj().T
    assert_allclose(
        [X.value, nr.project(H, nr.sets.PSD()), nr.project(H, nr.sets.PSD(), tol=1e-9)],
        3 * [nearest],
        atol=1e-9,
    )
    assert_allclose(cone.dual_value, 2 * (nearest - H), atol=1e-8)
    assert seen and all(np.iscomplexobj(matrix) and matrix.shape[-1] == 4 for matrix in seen)
    assert nr.sets.PSD().contains(nearest) and not nr.sets.PSD().contains(H)


def test_rounding_in_an_imaginary_part_is_no_constraint():
    blurred = H * (1 + 2e-16 * draw(4, 4))
    answers = []
    for take in (nr.real, lambda z: z):
        X = nr.Variable((4, 4), hermitian=True)
        rules = [take(nr.trace(blurred @ X)) == 1, nr.diag(X) == 0.25 + 1e-18j]
        assert nr.Problem(nr.Minimize(nr.sum_squares(X - P)), rules).solve().status == nr.OPTIMAL
        answers.append(X.value)
    assert_allclose(*answers, atol=1e-8)
    assert nr.Problem(None, [nr.diag(X) == 0.25 + 1e-3j]).solve().status == nr.INFEASIBLE


def mixed(lang):
    z, X = lang.Variable(4, complex=True, name="z"), lang.Variable((4, 4), hermitian=True, name="X")
    target = lang.Parameter(4, complex=True, name="target", value=V)
    goal = lang.sum_squares(z - target) + lang.norm1(z) + lang.norm(X - H, "fro") + 0.1 * lang.lambda_max(X)
    rules = [A[:1] @ z == 1j, X >> 0, X[0] == 0.1 * z + 0.5, lang.abs(z[1]) <= 0.3]
    return lang.Problem(lang.Minimize(goal), rules)


def test_cvxpy_agrees_by_every_route():
    theirs, ours, bridged = mixed(cp), mixed(nr), mixed(cp)
    theirs.solve(cp.SCS, eps=1e-10)
    exported = ours.compile().to_cvxpy()
    ours.solve(), bridged.solve(method="nearpoint"), exported.solve(cp.SCS, eps=1e-10)
    for problem in (ours, bridged, exported):
        assert problem.value == pytest.approx(theirs.value, rel=1e-6)
        assert_allclose(problem.var_dict["z"].value, theirs.var_dict["z"].value, atol=1e-4)
        for mine, reference in zip(problem.constraints[:2], theirs.constraints):
            assert_allclose(mine.dual_value, reference.dual_value, atol=1e-3)
    assert_allclose(exported.param_dict["target"].value, V)


def test_it_is_saved_copied_shown_and_batched(tmp_path, capsys):
    problem = mixed(nr)
    first = problem.solve()
    problem.compile().save(path := str(tmp_path / "model.nrp"))
    for twin in (nr.load(path).problem, pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert list(map(str, twin.constraints)) == list(map(str, problem.constraints))
        assert_allclose(twin.param_dict["target"].value, V)
        assert_allclose(twin.solve()["X"], first["X"], atol=1e-5)
        assert_allclose(twin.constraints[1].dual_value, problem.constraints[1].dual_value, atol=1e-4)
    assert problem.compile().to_dict()["variables"][0] == {"name": "z", "shape": [4], "complex": True}
    assert "X >> 0" in problem.compile().explain() and "PSD" in problem.compile().to_latex()
    target = problem.param_dict["target"]
    batch = problem.solve_batch({target: np.array([U, V])})
    assert batch[1].value == pytest.approx(first.value) and batch[0].value != pytest.approx(first.value)
    assert_allclose(target.value, V)
    assert cli.main(["solve", path, "--json"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["variables"]["z"]["imag"], first["z"].imag, atol=1e-5)


def test_unit_moduli_are_found_locally():
    z = nr.Variable(4, complex=True)
    assert nr.Problem(nr.Minimize(nr.sum_squares(z - V)), [abs(z) == 1]).solve().status == nr.STATIONARY
    assert_allclose(z.value, V / abs(V), atol=1e-6)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda z: z <= 1, "compares complex"),
        (lambda z: nr.exp(z), "needs real operands"),
        (lambda z: nr.max(z), "needs real operands"),
        (lambda z: nr.Minimize(z[0]), "objective .* is complex"),
        (lambda z: z.within(nr.sets.Simplex()), "Simplex holds real points"),
        (lambda z: z + np.array([1j, np.nan]), "NaN at index 1"),
        (lambda z: nr.Variable(2, complex=True, nonneg=True), "complex entries and nonneg"),
        (lambda z: nr.Variable(2, hermitian=True), "must be square"),
        (lambda z: nr.Parameter((4, 4), hermitian=True, value=B), "declared hermitian"),
        (lambda z: nr.Parameter(4, value=V), "complex=True"),
    ],
)
def test_fault_is_named(fault, message):
    with pytest.raises(nr.ModelError, match=message):
        fault(nr.Variable(2, complex=True))
