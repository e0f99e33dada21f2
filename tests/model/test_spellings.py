"""Models written once in CVXPY's spellings: ours, the bridge's and the exported one must all agree with CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nearpoint as nr
import nearpoint.cvxpy

RNG = np.random.default_rng(0)
A, V, Q = RNG.standard_normal((3, 3)), RNG.standard_normal(3), np.array([0.5, 0.0, 2.0])

# Convex scalars, of the language, a vector x and a symmetric matrix X.
ATOMS = {
    "entr": lambda m, x, X: -m.sum(m.entr(x)) - m.sum(m.entr(A @ x + 4)),
    "kl_div": lambda m, x, X: m.sum(m.kl_div(x, Q)) + m.kl_div(X[0, 1], 2),
    "kl_div of data": lambda m, x, X: m.sum(m.kl_div(Q, A @ x + 1)),
    "kl_div of both": lambda m, x, X: m.sum(m.kl_div(x, X[0])),
    "rel_entr": lambda m, x, X: m.sum(m.rel_entr(x, Q)) + m.sum(m.rel_entr(Q, X[1])),
    "rel_entr of a root": lambda m, x, X: m.rel_entr(x[0] + 2, m.sqrt(x[1] + 2)),
    "logistic": lambda m, x, X: m.sum(m.logistic(A @ x)) + m.logistic(m.norm1(x)),
    "log_sum_exp": lambda m, x, X: m.sum(m.log_sum_exp(X, axis=0)) + m.log_sum_exp(A @ x),
    "log_det": lambda m, x, X: -m.log_det(X) - m.log1p(x[0]),
    "lambda_max": lambda m, x, X: m.lambda_max(X),
    "lambda_min": lambda m, x, X: -m.lambda_min(X + m.diag(x)),
    "maximum": lambda m, x, X: m.sum(m.maximum(x, X[0], 0.2) + m.maximum(V, x) - m.minimum(x, 0) + m.neg(x)),
    "inv_pos": lambda m, x, X: m.sum(m.inv_pos(x)),
    "norms": lambda m, x, X: (
        m.norm1(X) + m.norm_inf(X) + m.pnorm(X, 3) + m.norm2(x) + m.sum(m.norm1(X, axis=0))
    ),
    "matrix norms": lambda m, x, X: m.normNuc(X) + m.sigma_max(m.transpose(X[:2])),
    "quad_over_lin": lambda m, x, X: (
        m.quad_over_lin(X, x[0]) + m.quad_over_lin(m.abs(x), m.sqrt(x[1])) + m.quad_over_lin(x, 2)
    ),
    "sum_largest": lambda m, x, X: m.sum_largest(X, 2.5) - m.sum_smallest(x, 2),
    "blocks": lambda m, x, X: (
        m.norm(m.bmat([[X, m.outer(x, V)], [A, m.Constant(A)]]), "fro") + m.sum(Q @ m.upper_tri(X))
    ),
    "geo_mean": lambda m, x, X: -m.geo_mean(x) - m.geo_mean(X[0] + 1, [1, 0, 3]),
    "geo_mean of roots": lambda m, x, X: -m.geo_mean(m.hstack([m.sqrt(x), X[0, :2] + 1])),
    "joins": lambda m, x, X: (
        m.norm(m.stack([x, V], axis=1).T @ A - 1, "fro")
        + Q @ m.concatenate([X, A], axis=1).max(axis=1)
        - x.min()
    ),
    "psd_wrap": lambda m, x, X: m.quad_form(x, m.psd_wrap(A @ A.T)),
}


def model(lang, name, level):
    x, X = lang.Variable(3, "x"), lang.Variable((3, 3), "X", symmetric=True)
    distance, atom = lang.sum_squares(x - V) + lang.sum_squares(X - A), ATOMS[name](lang, x, X)
    if level is None:
        return lang.Problem(lang.Minimize(distance + atom), [lang.sum(x) + X[0, 0] == 1.5]), distance
    return lang.Problem(lang.Minimize(distance), [atom <= level, lang.sum(x) + X[0, 0] == 1.5]), distance


@pytest.mark.parametrize("role", ["term", "bound"])
@pytest.mark.parametrize("name", ATOMS)
def test_an_atom_means_what_it_does_in_cvxpy(name, role, tmp_path):
    theirs, distance = model(cp, name, None)
    theirs.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    x, level = theirs.var_dict["x"].value, None
    if role == "bound":
        level = float(theirs.solution.opt_val - distance.value)
        (theirs := model(cp, name, level)[0]).solve(cp.CLARABEL)
    ours, bridged = model(nr, name, level)[0], model(cp, name, level)[0]
    ours.compile().save(tmp_path / "model.nrp")
    loaded, exported = nr.load(tmp_path / "model.nrp").problem, ours.compile().to_cvxpy()
    ours.solve(), loaded.solve(), bridged.solve(method="nearpoint"), exported.solve(cp.CLARABEL)
    assert ours.compile().explain() and ours.compile().to_latex()
    for problem in (ours, loaded, bridged, exported):
        assert problem.status == nr.OPTIMAL == cp.OPTIMAL
        assert problem.value == pytest.approx(theirs.solution.opt_val, rel=1e-6) or problem is exported
        assert_allclose(problem.var_dict["x"].value, x, atol=1e-3)
        for mine, reference in zip(problem.constraints, theirs.constraints):
            assert_allclose(mine.dual_value, reference.dual_value, atol=2e-3)


def declared(lang):
    cap = lang.Parameter(3, "cap", value=np.array([0.1, 5, 5]), nonneg=True)
    x, y = lang.Variable(3, "x", bounds=[-0.2, cap]), lang.Variable(3, "y", nonpos=True)
    X, w = lang.Variable((3, 3), "X", NSD=True), lang.Variable(3, "w", bounds=[np.array([0, 1, 2]), None])
    goal = (
        lang.sum_squares(x - 1 + 2 * Q) + lang.sum_squares(y - V) + lang.sum_squares(X - A) + lang.sum(w**3)
    )
    return lang.Problem(lang.Minimize(goal))


def test_attributes_add_their_constraints(tmp_path):
    declared(nr).compile().save(tmp_path / "model.nrp")
    theirs, ours, exported = (
        declared(cp),
        nr.load(tmp_path / "model.nrp").problem,
        declared(nr).compile().to_cvxpy(),
    )
    for cap in ([0.1, 5, 5], [0.0, 0.3, 1]):
        for problem in (theirs, ours, exported):
            problem.param_dict["cap"].value = np.array(cap)
            problem.solve()
            assert problem.status == nr.OPTIMAL and problem.value == pytest.approx(theirs.value, rel=1e-4)
        assert (ours.var_dict["x"].value <= cap).all()


CONES = {
    "exponential": lambda x: cp.ExpCone(x[:, 0], x[:, 1], x[:, 2]),
    "power": lambda x: cp.PowCone3D(x[:, 0], x[:, 1], x[:, 2], [0.3, 0.8, 0.3]),
    "weighted mean": lambda x: cp.PowConeND(x[:, :2], x[0, 1:] + 2, np.tile([[0.2], [0.3], [0.5]], 2)),
}


@pytest.mark.parametrize("name", CONES)
def test_the_bridge_gives_a_cones_dual_values(name):
    x = cp.Variable((3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - A)), [cone := CONES[name](x)])
    value, duals = problem.solve(cp.CLARABEL), cone.dual_value
    assert problem.solve(method="nearpoint") == pytest.approx(value, rel=1e-6)
    for ours, theirs in zip(cone.dual_value, duals, strict=True):
        assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")
def test_the_bridge_leaves_other_atoms_to_cvxpys_reductions():
    x, X, scale = cp.Variable(3, nonneg=True), cp.Variable((3, 3), hermitian=True), cp.Variable(nonneg=True)
    p = cp.Parameter()
    real = (
        cp.sum(cp.xexp(x))
        - cp.geo_mean(x, approx=False)
        + cp.perspective(cp.sum_squares(x - p), scale, 0 * x[0])
    )
    hermitian = cp.lambda_sum_largest(X, 2) - cp.von_neumann_entr(X) + cp.sum_squares(X - 1j * p * A)
    for goal in (real + scale, hermitian):
        problem = cp.Problem(cp.Minimize(goal))
        for p.value in (1.0, 2.0):
            (reference := cp.Problem(cp.Minimize(goal))).solve(cp.CLARABEL)
            problem.solve(method="nearpoint")
            assert problem.status == cp.OPTIMAL
            assert problem.solution.opt_val == pytest.approx(reference.solution.opt_val, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda x: nr.kl_div(x, [1, -1]), "hold -1; they must be finite and not negative"),
        (lambda x: nr.log_det(x), "needs a square matrix"),
        (lambda x: nr.sum_largest(x, 0), "positive number"),
        (lambda x: nr.quad_over_lin(x, x), "one real number"),
        (lambda x: nr.outer(x, np.eye(2)), "two vectors"),
        (lambda x: nr.Variable(2, bounds=[x, None]), "real data"),
        (lambda x: nr.Variable(2, bounds=[0, [1, 2, 3]]), "does not broadcast"),
        (lambda x: nr.Variable(2, bounds=1), "must be a pair"),
        (lambda x: nr.Parameter(2, nonpos=True, value=[1, -1]), "declared nonpos"),
        (lambda x: x.within(nr.sets.ExpCone()), r"vectors \(x, y, z\)"),
        (lambda x: nr.sets.PowerCone(1), "between 0 and 1"),
    ],
)
def test_fault_is_named(fault, message):
    with pytest.raises(nr.ModelError, match=message):
        fault(nr.Variable(2))


@pytest.mark.parametrize("axis", [0, 1])
def test_second_order_cones_and_positive_variables(axis):
    values = []
    for lang in (cp, nr):
        X, t, s = lang.Variable((3, 2)), lang.Variable(2 + axis, pos=True), lang.Variable(neg=True)
        cones = [lang.SOC(t, X - A[:, :2], axis=axis), lang.SOC(s + 2, X[0])]
        problem = lang.Problem(lang.Minimize(lang.sum(t) + lang.sum_squares(X) - s), cones)
        values.append(f"{problem.solve():.5f}")
    assert values[0] == values[1]
    with pytest.raises(nr.ModelError, match="an entry of t for each"):
        nr.SOC(t, X, axis=1 - axis)


def test_a_positive_parameter_refuses_zero():
    with pytest.raises(nr.ModelError, match="declared pos, but was given 0 at index 1, labelled 'b'"):
        nr.Parameter(labels=["a", "b"], pos=True, value=[1, 0])


def test_a_result_is_a_number_where_one_is_needed():
    x = nr.Variable()
    result = nr.Problem(nr.Minimize(nr.square(x)), [x >= 1.5]).solve()
    assert (f"{result:.2f}", round(result, 1), f"{result}") == ("2.25", round(result.value, 1), repr(result))
    assert float(result) == result.value
    result = nr.Problem(nr.Minimize(x), [x >= 1, x <= 0]).solve()
    assert f"{result:.2f}" == "infeasible"
    with pytest.raises(nr.SolveError, match="no value"):
        float(result)


@pytest.mark.parametrize("weights", [None, np.arange(1.0, 41)])
def test_the_largest_geometric_mean_spends_a_budget_in_proportion(weights):
    x, prices = nr.Variable(40), np.geomspace(1e-2, 1e2, 40)
    assert nr.Problem(nr.Maximize(nr.geo_mean(x, weights)), [prices @ x <= 1]).solve().status == "optimal"
    assert_allclose(x.value * prices, 1 / 40 if weights is None else weights / weights.sum(), rtol=1e-3)
