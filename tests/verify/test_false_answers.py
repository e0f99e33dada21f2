"""Small inputs that invite a false status, each kind in a few sizes and spellings."""

import warnings

import numpy as np
import pytest
from scipy.optimize import linprog

import nearpoint as nr
from nearpoint.core.equilibration import scaling_of

NO_PROMISE = ("feasible", "iteration_limit", "time_limit", "stalled")
HYPERBOLAS = {
    "matrix": lambda x: nr.bmat([[x[0], 1], [1, x[1]]]) >> 0,
    "norm": lambda x: nr.norm(nr.hstack([2, x[0] - x[1]])) <= x[0] + x[1],
    "NormCone": lambda x: nr.hstack([2, x[0] - x[1], x[0] + x[1]]).within(nr.sets.NormCone()),
    "PowerCone": lambda x: nr.hstack([x[0], x[1], 1]).within(nr.sets.PowerCone(0.5)),
    "inv_pos": lambda x: nr.inv_pos(x[1]) <= x[0],
}
SEMIDEFINITE = {">>": lambda X: X >> 0, "PSD": lambda X: X.within(nr.sets.PSD())}


def solved(objective, constraints, **options):
    """The status tells whether there is a promise, so a warning is not needed. The limit only ends a failure."""
    with warnings.catch_warnings(action="ignore", category=nr.ConvergenceWarning):
        return nr.Problem(objective, constraints).solve(**{"time_limit": 10, **options})


def optimal(value):
    return "optimal", pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("b", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("spelling", HYPERBOLAS)
def test_one_cone_with_entries_of_mixed_size(spelling, b):
    x = nr.Variable(2)
    result = solved(nr.Minimize(b * x[0]), [HYPERBOLAS[spelling](x), x[1] <= b])
    assert (result.status, result.value) == optimal(1)
    assert x.value == pytest.approx([1 / b, b], rel=1e-6, abs=0)


@pytest.mark.parametrize("variances", [(1e7, 1e-6, 1e9), (1e-8, 1e12), (1e3, 1e-4, 1, 1e10, 1e-7)], ids=str)
@pytest.mark.parametrize("spelling", SEMIDEFINITE)
def test_a_covariance_in_its_own_units(spelling, variances):
    n, scale = len(variances), np.sqrt(np.outer(variances, variances))
    X, above = nr.Variable((n, n), symmetric=True), np.triu_indices(n, 1)
    goal = nr.Minimize(nr.diag(X) @ (1 / np.array(variances)))
    result = solved(goal, [SEMIDEFINITE[spelling](X), X[above] == scale[above]])
    assert (result.status, result.value) == optimal(n)
    assert np.linalg.eigvalsh(X.value / scale)[0] >= -1e-6


@pytest.mark.parametrize(("n", "digits"), [(3, 3), (6, 3), (6, 5)])
def test_the_likelihood_of_a_covariance_in_its_own_units(n, digits):
    deviations, samples = (
        np.logspace(-digits, digits, n),
        np.random.default_rng(n + digits).normal(size=(n, 4 * n)),
    )
    covariance, K = (
        np.outer(deviations, deviations) * np.corrcoef(samples),
        nr.Variable((n, n), symmetric=True),
    )
    result = solved(nr.Maximize(nr.log_det(K) - nr.trace(covariance @ K)), [])
    assert (result.status, result.value) == optimal(-np.linalg.slogdet(covariance)[1] - n)


@pytest.mark.parametrize("variances", [(1e9, 1e2, 1), (1e-8, 1, 1e12), (1e6, 1e-6, 1e-6)], ids=str)
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("spelling", SEMIDEFINITE)
def test_an_indefinite_covariance_in_its_own_units(spelling, symmetric, variances):
    correlations = np.array([[1, 0.9, 0.6], [0.9, 1, -0.8], [0.6, -0.8, 1]])
    X, given = (
        nr.Variable((3, 3), symmetric=symmetric),
        correlations * np.sqrt(np.outer(variances, variances)),
    )
    assert solved(nr.Minimize(0), [given == X, SEMIDEFINITE[spelling](X)]).status == "infeasible"


@pytest.mark.parametrize("weight", [None, 1e3, 1e6])
@pytest.mark.parametrize("spelling", HYPERBOLAS)
def test_a_boundary_that_nears_an_axis(spelling, weight):
    x = nr.Variable(2)
    if weight is None:
        result = solved(nr.Minimize(x[0]), [HYPERBOLAS[spelling](x)], time_limit=1)
        assert result.status in NO_PROMISE or (result.status == "optimal" and abs(result.value) <= 1e-6)
    else:
        result = solved(nr.Minimize(weight * x[0] + x[1] / weight), [HYPERBOLAS[spelling](x)])
        assert (result.status, result.value) == optimal(2)


@pytest.mark.parametrize("least", [20, 29, 36])
@pytest.mark.parametrize("spelling", ["ExpCone", "exp", "log"])
def test_a_far_point(spelling, least):
    x = nr.Variable(2)
    above = {
        "ExpCone": nr.hstack([x[0], 1, x[1]]).within(nr.sets.ExpCone()),
        "exp": nr.exp(x[0]) <= x[1],
        "log": x[0] <= nr.log(x[1]),
    }[spelling]
    result = solved(nr.Minimize(x[1]), [above, x[0] >= least], time_limit=1)
    assert result.status in NO_PROMISE or (result.status, result.value) == optimal(np.exp(least))


@pytest.mark.parametrize("point", [(-1e12, 1, -1), (-1e12, -1, 1), (-1e20, 1e-3, -1e5)])
def test_a_low_exponent_does_not_hide_a_sign(point):
    x = nr.Variable(3)
    assert solved(None, [x == point, x.within(nr.sets.ExpCone())], time_limit=1).status != "feasible"


@pytest.mark.parametrize("huge", [1e9, 1e15, 1e20, 1e100, np.finfo(float).max])
@pytest.mark.parametrize(("n", "spelling"), [(3, "attribute"), (3, "Maximize"), (8, "attribute")])
def test_a_huge_cost_forbids_an_entry(n, spelling, huge):
    costs, rows, columns, best = (
        np.array([[0, 1, 2], [2, 0, 1], [1, 3, 0]]),
        [0.2, 0.3, 0.5],
        [0.4, 0.4, 0.2],
        1.5,
    )
    if n > 3:
        rng = np.random.default_rng(0)
        costs, rows = rng.uniform(1, 3, (n, n)), rng.dirichlet(np.full(n, 9))
        columns, sums = (
            rng.permutation(rows),
            np.vstack([np.repeat(np.eye(n), n, axis=1), np.tile(np.eye(n), n)]),
        )
        bounds = [(0, 0 if forbidden else None) for forbidden in np.eye(n).ravel()]
        best = linprog(costs.ravel(), A_eq=sums, b_eq=np.r_[rows, columns], bounds=bounds).fun
    X = nr.Variable((n, n), nonneg=spelling == "attribute")
    total = nr.sum(nr.multiply(np.where(np.eye(n), huge, costs), X))
    margins = [nr.sum(X, axis=1) == rows, nr.sum(X, axis=0) == columns]
    if spelling == "attribute":
        result = solved(nr.Minimize(total), margins)
    else:
        result, best = solved(nr.Maximize(-total), [X >= 0, *margins]), -best
    assert (result.status, result.value) == optimal(best)


@pytest.mark.parametrize("mask", [-1e4, -1e9, -1e15, -1e30])
@pytest.mark.parametrize(
    ("masked", "spelling"), [(1, "Simplex"), (1, "rows"), (50, "Simplex"), (50, "capped")]
)
def test_a_masked_score(masked, spelling, mask):
    x, scores = nr.Variable(3 + masked), np.r_[0.9, 0.5, 0.3, np.full(masked, mask)]
    simplex = {
        "Simplex": x.within(nr.sets.Simplex()),
        "rows": [x >= 0, nr.sum(x) == 1],
        "capped": x.within(nr.sets.CappedSimplex(1, 0.8)),
    }[spelling]
    assert solved(nr.Minimize(nr.sum_squares(x - scores)), [simplex, x[0] + x[1] <= 0.7]).status == "optimal"
    assert x.value == pytest.approx(np.r_[0.55, 0.15, 0.3, np.zeros(masked)], abs=1e-6)


@pytest.mark.parametrize("counts", [(30, 0, 10), (0, 0, 7), (5, 0, 1, 0) * 10], ids=["3", "one left", "40"])
@pytest.mark.parametrize("spelling", ["@", "multiply", "parameter"])
def test_a_weight_of_zero(spelling, counts):
    counts, p = np.array(counts, float), nr.Variable(len(counts))
    weights = nr.Parameter(len(counts), nonneg=True, value=counts) if spelling == "parameter" else counts
    total = nr.sum(nr.multiply(weights, nr.log(p))) if spelling == "multiply" else weights @ nr.log(p)
    result, shares = solved(nr.Maximize(total), [nr.sum(p) == 1]), counts / counts.sum()
    assert result.status == "optimal"
    assert result.value == pytest.approx(counts[counts > 0] @ np.log(shares[counts > 0]), rel=1e-6, abs=1e-9)
    assert p.value == pytest.approx(shares, abs=1e-4) and (p.value >= 0).all()


@pytest.mark.parametrize(
    ("side", "spelling", "tol"),
    [(48, "norm1", 1e-3), (128, "abs", 1e-3), (128, "norm1", 1e-2), (64, "abs", 1e-4)],
)
def test_a_long_sum(side, spelling, tol):
    rng = np.random.default_rng(0)
    clean = np.kron(rng.random((8, 8)), np.ones((side // 8, side // 8)))
    noisy, X = clean + 0.1 * rng.standard_normal(clean.shape), nr.Variable(clean.shape)

    def variation(image):
        return sum(np.abs(np.diff(image, axis=axis)).sum() for axis in (0, 1))

    steps = [nr.diff(X, axis=axis) for axis in (0, 1)]
    total = sum(nr.sum(nr.abs(step)) if spelling == "abs" else nr.norm1(nr.vec(step)) for step in steps)
    constraints = [total <= variation(clean), X >= 0, X <= 1]
    assert (
        solved(nr.Minimize(nr.sum_squares(X - noisy)), constraints, tol=tol, time_limit=60).status
        == "optimal"
    )
    assert variation(X.value) <= (1 + tol) * variation(clean)


@pytest.mark.parametrize(
    ("n", "clash", "tol"), [(5, 1e-7, 1e-4), (5, -1e-7, 1e-4), (2, 1e-5, 1e-2), (40, 1e-9, 1e-5)]
)
@pytest.mark.parametrize("loss", ["sum_squares", "kl_div"])
def test_a_clash_inside_tol(loss, n, clash, tol):
    X, prior = nr.Variable((n, n), nonneg=True), np.random.default_rng(0).uniform(0.1, 2, (n, n)) / n**2
    columns = np.full(n, 1 / n)
    rows = columns + clash * (np.arange(n) == 0)
    goal = nr.sum_squares(X - prior) if loss == "sum_squares" else nr.sum(nr.kl_div(X, prior))
    result = solved(nr.Minimize(goal), [nr.sum(X, axis=1) == rows, nr.sum(X, axis=0) == columns], tol=tol)
    assert result.status == "optimal"
    assert np.r_[X.value.sum(axis=1), X.value.sum(axis=0)] == pytest.approx(np.r_[rows, columns], rel=tol)


def test_a_changed_weight_leaves_no_stale_scaling():
    def problem_with(weight):
        x = nr.Variable(3)
        loss = weight * nr.square(x[0] - 1) + nr.square(x[1]) + nr.abs(x[2] - x[0])
        return nr.Problem(nr.Minimize(loss), [x.sum() == 2])

    def units(problem):
        assert problem.solve().status == "optimal"
        return scaling_of(problem._compiler.compile().form.program)

    weight = nr.Parameter(nonneg=True, value=1.0)
    before = units(problem := problem_with(weight))
    weight.value = 1e10
    np.testing.assert_allclose(after := units(problem), units(problem_with(1e10)))
    assert not np.allclose(after, before)
