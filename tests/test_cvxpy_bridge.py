"""CVXPY problems solved through the bridge, against Clarabel."""

import copy
import gc
import pathlib
import pickle
import re
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import nearpoint as nr
import nearpoint.cvxpy
from nearpoint.cvxpy._solve import _translations
from nearpoint.cvxpy._translation import Translation

pytestmark = pytest.mark.filterwarnings("ignore:.*(may be inaccurate|SCIPY backend|not DPP)")

rng = np.random.default_rng(0)
A, G, W = rng.standard_normal((3, 4)), rng.standard_normal((4, 4)), rng.standard_normal((3, 4))
v, T = np.array([1.5, -0.7, 0.4, 2.0]), rng.standard_normal((2, 3, 4))
P = G @ G.T + np.eye(4)
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def answer(problem):
    points = [x.value.toarray() if sp.issparse(x.value) else x.value for x in problem.variables()]
    duals = [d.value for c in problem.constraints for d in c.dual_variables]
    return [np.array(item) for item in (problem.value, *points, *duals)]


def agree(problem, **options):
    problem.solve(cp.CLARABEL, **TIGHT)
    expected = answer(problem)
    problem._clear_solution()
    assert problem.solve(method="nearpoint", **options) == pytest.approx(expected[0], rel=1e-6, abs=1e-6)
    assert problem.status == cp.OPTIMAL
    for ours, theirs in zip(answer(problem), expected, strict=True):
        np.testing.assert_allclose(ours.squeeze(), theirs.squeeze(), atol=5e-4, rtol=5e-4, strict=True)


AFFINE = [
    lambda X: cp.reshape(X, (2, 6), order="F") + cp.reshape(X, (2, 6), order="C"),
    lambda X: cp.vec(X.T, order="F")[::-2],
    lambda X: X[[0, 2], [1, 3]] - X[1, 2],
    lambda X: X[W > 0],
    lambda X: X[:, None, 1:] / 4,
    lambda X: cp.bmat([[X, A], [W, -X]]),
    lambda X: cp.hstack([X[0], 1, X[1, 1]]),
    lambda X: cp.concatenate([X, W], axis=1),
    lambda X: cp.upper_tri(X[:, :3]),
    lambda X: cp.vec_to_upper_tri(X[:, 0]),
    lambda X: cp.diag(X[0], -1),
    lambda X: cp.diag(X[:, :3], 1),
    lambda X: cp.trace(A.T @ X) + cp.trace(X[:, 1:]),
    lambda X: cp.sum(X, axis=0, keepdims=True) + cp.sum(X, axis=1, keepdims=True),
    lambda X: cp.cumsum(X, axis=1) + cp.mean(X),
    lambda X: cp.diff(X, 2, axis=1),
    lambda X: cp.multiply(sp.csr_array(W), X) @ sp.csc_array(G) / v,
    lambda X: cp.kron(A, X) - cp.kron(X, A),
    lambda X: cp.convolve(v, X[0]),
    lambda X: cp.outer(v, X[:, 0]),
    lambda X: cp.real(cp.conj(X)) + cp.imag(X),
    lambda X: cp.sum(cp.transpose(cp.broadcast_to(X, (2, 3, 4)) + T, (2, 0, 1)), axis=(0, 2)),
    lambda X: T @ cp.stack([X.T, 2 * X.T]),
    lambda X: cp.einsum("ij,kij->k", X, T),
    lambda X: cp.partial_trace(X.T @ A, (2, 2), 1),
    lambda X: cp.entr(cp.Constant(0.5)) * X,
]


@pytest.mark.parametrize("build", AFFINE)
def test_affine_atoms_have_cvxpys_entries(build):
    X = cp.Variable((3, 4), value=W + 2 * A)
    expression = build(X)
    translation = Translation(cp.Problem(cp.Minimize(cp.sum(expression))))
    translation.expression(X).value = X.value
    ours = translation.expression(expression)
    assert ours.shape == expression.shape
    np.testing.assert_allclose(ours.value, np.reshape(expression.value, ours.shape), atol=1e-12)


VECTOR = {
    "linear": lambda x: [A @ x == A @ np.ones(4) / 4, x >= 0.1],
    "classes": lambda x: [cp.NonNeg(x), cp.Zero(cp.sum(x) - 1)],
    "soc": lambda x: [cp.SOC(x[0] - 1, x[1:])],
    "socs": lambda x: [cp.SOC(x[:2], cp.vstack([x[2:], x[:2] / 2, np.ones(2)]))],
    "soc rows": lambda x: [cp.SOC(x[:2], cp.vstack([x[2:], x[:2] / 2]), axis=1)],
    "norm": lambda x: [cp.norm(A @ x - 1) <= 0.5],
    "pnorm": lambda x: [cp.pnorm(x, 3) <= 1],
    "concave pnorm": lambda x: [cp.pnorm(x, 0.5) >= 20],
    "norm1": lambda x: [cp.norm1(x) <= 1],
    "norm_inf": lambda x: [cp.norm_inf(x) <= 1],
    "maximum": lambda x: [cp.maximum(x[:2], x[2:], 0.1) <= 0.7],
    "minimum": lambda x: [cp.minimum(x[:2], x[2:]) >= 0.5],
    "neg": lambda x: [cp.sum(cp.neg(x - 1)) <= 0.5],
    "signed square": lambda x: [cp.sum_squares(cp.minimum(x - 1, 0)) <= 0.5],
    "squared max": lambda x: [cp.square(cp.max(cp.abs(x))) <= 1],
    "inv_pos": lambda x: [cp.sum(cp.inv_pos(x)) <= 3],
    "cube": lambda x: [cp.sum(cp.power(x, 3)) <= 1],
    "sixth": lambda x: [cp.sum(cp.power(x, 6)) <= 1],
    "fourth": lambda x: [cp.sum(cp.power(x, 4)) <= 1],
    "sqrt": lambda x: [cp.sum(cp.sqrt(x)) >= 5],
    "exp": lambda x: [cp.sum(cp.exp(x)) <= 4],
    "log1p": lambda x: [cp.sum(cp.log1p(x)) >= 3],
    "huber": lambda x: [cp.sum(cp.huber(x, 0.5)) <= 1],
    "quad_form": lambda x: [cp.quad_form(x, P) <= 1],
    "concave quad_form": lambda x: [cp.quad_form(x, -P) >= -1],
    "over a constant": lambda x: [cp.quad_over_lin(x, 3) <= 1],
    "over a variable": lambda x: [cp.quad_over_lin(x[1:], x[0]) <= 1],
    "log_sum_exp": lambda x: [cp.log_sum_exp(x) <= 1],
    "logistic": lambda x: [cp.sum(cp.logistic(x)) <= 3],
    "sum_largest": lambda x: [cp.sum_largest(cp.abs(x), 2) <= 1],
    "cvar": lambda x: [cp.cvar(x, 0.6) <= 1],
    "dotsort": lambda x: [cp.dotsort(x, np.array([1.0, 2.0])) <= 1],
    "cummax": lambda x: [cp.sum(cp.cummax(x)) <= 1],
    "geo_mean": lambda x: [cp.geo_mean(x) >= 1],
}


@pytest.mark.parametrize("name", VECTOR)
def test_vector_constraints(name):
    x = cp.Variable(4)
    agree(cp.Problem(cp.Minimize(cp.sum_squares(x - v)), VECTOR[name](x)))


MATRIX = {
    "psd": lambda X: [X >> 0, cp.diag(X) == 1],
    "lambda_max": lambda X: [cp.lambda_max(X) <= 0.5],
    "lambda_min": lambda X: [cp.lambda_min(X) >= 0.1],
    "spread": lambda X: [cp.lambda_max(X) - cp.lambda_min(X) <= 1],
    "sigma_max": lambda X: [cp.sigma_max(X) <= 1],
    "nuclear": lambda X: [cp.normNuc(X) <= 2],
    "columns": lambda X: [cp.norm(X, 2, axis=0) <= 1],
    "rows": lambda X: [cp.norm1(X, axis=1) <= np.arange(1, 5) / 4],
    "sum_largest": lambda X: [cp.sum_largest(X, 2, axis=0) <= 1],
    "induced": lambda X: [cp.norm(X, 1) <= 1],
    "entrywise": lambda X: [cp.norm1(X) <= 2],
    "broadcast": lambda X: [v >= X],
}


@pytest.mark.parametrize("name", MATRIX)
def test_matrix_constraints(name):
    X = cp.Variable((4, 4))
    agree(cp.Problem(cp.Maximize(-cp.sum_squares(X - G)), MATRIX[name](X)))


@pytest.mark.parametrize(
    "attributes",
    [
        *({name: True} for name in ("nonneg", "nonpos", "symmetric", "PSD", "NSD", "diag")),
        {"bounds": [-0.1, np.where(G > 1, 0.3, np.inf)]},
        {"sparsity": ([0, 1, 3], [2, 1, 0])},
    ],
)
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_attributes(attributes):
    X = cp.Variable((4, 4), **attributes)
    agree(cp.Problem(cp.Minimize(cp.sum_squares(X - G))))


@pytest.mark.parametrize(
    "term",
    [
        lambda x: cp.sum(cp.power(x, 3)),
        lambda x: cp.sum(cp.power(x, 6)),
        lambda x: cp.sum(cp.power(x, 6, approx=False)),
        lambda x: cp.sum(cp.power(x, 3, approx=False)),
        lambda x: cp.sum(cp.power(x, 1.5)),
        lambda x: cp.sum(cp.inv_pos(x)),
        lambda x: cp.sum(cp.power(cp.abs(x) + 0.5, 3)),
        lambda x: cp.norm(sp.csr_array(A) @ x - 1),
        lambda x: cp.tv(x) + cp.var(x) + cp.ptp(x),
        lambda x: cp.lambda_sum_largest(cp.diag(x) + P, 2),
        lambda x: cp.matrix_frac(v, cp.diag(x) + P),
    ],
)
def test_terms_of_the_objective_keep_their_domains(term):
    x = cp.Variable(4)
    agree(cp.Problem(cp.Minimize(cp.sum_squares(x - v) + term(x))))


def test_parameters_reuse_the_translation_and_the_multipliers():
    x, target, weight = cp.Variable(4), cp.Parameter(4, value=v), cp.Parameter(nonneg=True, value=1.0)
    objective = cp.Minimize(cp.sum_squares(x - target) + cp.exp(weight) * cp.norm1(x) / 9)
    problem = cp.Problem(objective, [cp.norm(x) <= 1, A @ x <= 0.1 * weight])
    agree(problem, algorithm="dykstra")
    translation, cold = _translations[problem], problem.solver_stats.num_iters
    agree(problem, algorithm="dykstra")
    assert problem.solver_stats.num_iters < cold
    target.value, weight.value = -v, 0.3
    agree(problem, algorithm="shqp")
    assert _translations[problem] is translation
    assert problem.solver_stats.extra_stats.method == "shqp"
    target.value = None
    with pytest.raises(cp.error.ParameterError, match=target.name()):
        problem.solve(method="nearpoint")


def test_a_solved_problem_pickles_and_is_freed():
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v)), [x >= 0])
    value = problem.solve(method="nearpoint")
    assert pickle.loads(pickle.dumps(problem)).solve(method="nearpoint") == pytest.approx(value)
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


def test_a_pickled_constraint_binds_the_same_variable():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize((x - 5) ** 2), pickled([x >= 1]))
    assert problem.solve(method="nearpoint") == pytest.approx(0, abs=1e-12)
    assert [twin.value for twin in problem.variables()] == pytest.approx([5, 5])


@pytest.mark.parametrize("duplicate", [pickled, copy.copy, copy.deepcopy])
def test_copies_mean_what_they_do_to_cvxpy(duplicate):
    x, cap = cp.Variable(4, nonneg=True), cp.Parameter(value=1.0)
    budget, objective = cp.sum(x) == cap, cp.Minimize(cp.sum_squares(x - v))
    twin = duplicate(budget)
    pull = cp.Minimize(cp.sum_squares(twin.variables()[0]))
    agree(cp.Problem(objective + pull, [twin, x[3] <= 0.3 * cap]))
    agree(cp.Problem(objective + pull, [budget, twin]))
    problem = cp.Problem(objective, [budget])
    value = problem.solve(method="nearpoint")
    other = duplicate(problem)
    other.parameters()[0].value = 2.0
    doubled = cp.Problem(objective, [cp.sum(x) == 2]).solve(cp.CLARABEL)
    assert other.solve(method="nearpoint") == pytest.approx(doubled)
    shared = duplicate is copy.copy  # a shallow copy has the same leaves
    assert problem.solve(method="nearpoint") == pytest.approx(doubled if shared else value)


def test_copies_that_disagree_are_refused():
    x, floor = cp.Variable(), cp.Parameter(name="floor", value=1.0)
    problem = cp.Problem(cp.Minimize(x), [*pickled([x >= floor]), x >= floor - 10])
    assert problem.solve(method="nearpoint") == pytest.approx(1)
    floor.value = 3.0
    with pytest.raises(nr.ModelError, match="floor and a pickled copy"):
        problem.solve(method="nearpoint")
    stranger = cp.Variable(nonneg=True, var_id=x.id)
    with pytest.raises(nr.ModelError, match="have one id"):
        cp.Problem(cp.Minimize(x), [stranger <= 1]).solve(method="nearpoint")


def test_an_empty_sum_keeps_its_domain():
    x = cp.Variable()
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x - 1) + cp.log(2 - x) + np.array([]))))
    assert (problem.solve(method="nearpoint"), problem.status) == (0, cp.OPTIMAL)
    assert 1.01 < x.value < 1.99


CONFINING = {
    "log": lambda u: -cp.log(u),
    "log1p": lambda u: -cp.log1p(u - 1),
    "sqrt": lambda u: -cp.sqrt(u),
    "cube": lambda u: cp.power(u, 3),
    "entr": lambda u: -cp.entr(u),
    "kl_div": lambda u: cp.kl_div(u, 2 * u),
    "nested": lambda u: -cp.log(cp.minimum(u, 3)),
}
UNUSED = {
    "index": lambda f: (f[0], []),
    "weight": lambda f: (np.array([1.0, 0, 2, 0]) @ f, []),
    "parameter": lambda f: (cp.Parameter(nonneg=True, value=0.0) * cp.sum(f), []),
    "empty": lambda f: (cp.sum(f[:0]), []),
    "power of 0": lambda f: (cp.power(f[1], 0), []),
    "constraint": lambda f: (0, [f[2:] <= 9]),
    "infinite bound": lambda f: (0, [f <= np.array([9, np.inf, 9, 9])]),
}


@pytest.mark.parametrize("use", UNUSED)
@pytest.mark.parametrize("atom", CONFINING)
def test_a_domain_binds_on_unused_entries(atom, use):
    x = cp.Variable(4)
    term, constraints = UNUSED[use](CONFINING[atom](x))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v) + term), constraints)
    with np.errstate(all="ignore"):
        problem.solve(cp.CLARABEL)
    value, point = problem.solution.opt_val, x.value
    assert problem.solve(method="nearpoint") == pytest.approx(value, abs=1e-5)
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(x.value, point, atol=2e-3)
    assert 0 <= x.value[1] < 1e-7


def test_unused_entries_follow_the_parameters():
    x, weights = cp.Variable(3), cp.Parameter(3, nonneg=True)
    problem = cp.Problem(cp.Maximize(weights @ cp.log(x)), [cp.sum(x) <= 1])
    for shares in ([1, 2, 1], [1, 3, 0], [0, 1, 1], [2, 1, 1]):
        weights.value = np.array(shares) / sum(shares)
        problem.solve(method="nearpoint")
        assert problem.status == cp.OPTIMAL and (x.value > 0).all()
        np.testing.assert_allclose(x.value, weights.value, atol=1e-6)  # Gibbs' inequality
        assert len(_translations[problem].problem.constraints) == 1 + (0 in shares)


def test_unused_entries_decide_the_status():
    x = cp.Variable(2)
    for objective, constraints, status in (
        (x[1] + cp.inv_pos(x)[0], [x <= 1], cp.OPTIMAL),
        (x[1] + cp.inv_pos(x)[0], [x[1] <= -1], cp.INFEASIBLE),
        (-x[1] + 0 * cp.inv_pos(x)[0], [], cp.UNBOUNDED),
    ):
        problem = cp.Problem(cp.Minimize(objective), constraints)
        problem.solve(method="nearpoint")
        assert problem.status == status


def test_a_long_sum():
    x = cp.Variable(1200)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [sum(x[i] for i in range(1200)) == 1200])
    assert problem.solve(method="nearpoint") == pytest.approx(1200)


@pytest.mark.parametrize("sign", [1, -1])
def test_statuses(sign):
    x, direction = cp.Variable(2), cp.Minimize if sign > 0 else cp.Maximize
    empty = cp.Problem(direction(sign * cp.sum_squares(x)), [x >= 1, cp.sum(x) <= 1])
    assert (empty.solve(method="nearpoint"), empty.status, x.value) == (sign * np.inf, cp.INFEASIBLE, None)
    assert empty.solver_stats.extra_stats.conflict == ("constraints[0]", "constraints[1]")
    endless = cp.Problem(direction(sign * x[0]), [x <= 1])
    assert (endless.solve(method="nearpoint"), endless.status) == (-sign * np.inf, cp.UNBOUNDED)
    for constant in (3, 3 + cp.Parameter(2, value=np.zeros(2)) @ x):
        anywhere = cp.Problem(direction(constant), [x >= 1])
        assert (anywhere.solve(method="nearpoint"), anywhere.status) == (3, cp.OPTIMAL)
        assert (x.value >= 1).all()


def test_a_limit_is_not_optimal():
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v)), [cp.norm(x) <= 1, A @ x <= -0.3])
    with pytest.warns(nr.ConvergenceWarning):
        problem.solve(method="nearpoint", algorithm="dykstra", max_iter=1)
    assert problem.status == cp.USER_LIMIT
    assert x.value is not None


def test_refusals():
    x = cp.Variable(2)
    with pytest.raises(cp.error.DCPError):
        cp.Problem(cp.Maximize(cp.norm(x))).solve(method="nearpoint")
    with pytest.raises(nr.ModelError, match="eps"):
        nearpoint.cvxpy.solve(cp.Problem(cp.Minimize(cp.norm(x))), eps=1e-3)


def test_the_documentation_runs():
    text = (pathlib.Path(__file__).parents[1] / "docs" / "cvxpy.md").read_text(encoding="utf-8")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL):
        exec(block, names)
    np.testing.assert_allclose(names["exported"].var_dict["y"].value, names["y"].value, atol=1e-5)


@pytest.mark.parametrize("product", ["backward", "derivative"])
def test_cvxpy_does_not_differentiate_an_earlier_solve(product):
    x, target = cp.Variable(), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(cp.square(x - target)), [x >= 0])
    problem._solver_cache[cp.DIFFCP] = {}  # where its own solve with requires_grad keeps the derivative
    with pytest.warns(UserWarning, match="refuse a solve by nearpoint"):
        problem.solve(method="nearpoint", requires_grad=True)
    with pytest.raises(ValueError, match="requires_grad=True"):
        getattr(problem, product)()
