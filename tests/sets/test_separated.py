"""Sets that are known by their cuts, against the same models with all their rows written out."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import nearpoint as nr
from nearpoint.sets import FromSeparation, Metric

LOSSES = {
    "squares": lambda lang, e, c: lang.sum_squares(e),
    "absolute": lambda lang, e, c: lang.sum(lang.abs(e)),
    "linear": lambda lang, e, c: lang.sum(lang.multiply(c, e)),
    "huber": lambda lang, e, c: lang.sum(lang.huber(e, 0.2)),
    "norm": lambda lang, e, c: lang.norm(lang.vec(e, order="C"), 2),
}


def reference(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def triangles(d):
    return [d == d.T, cp.diag(d) == 0, *(d <= d[:, [k]] + d[[k], :] for k in range(d.shape[0]))]


def worst_triangle(d):
    return (d[:, None, :] - d[:, :, None] - d[None, :, :]).max()


def among(a, b, how):
    """An oracle for A y ≤ b."""

    def separate(point):
        excess = a @ point.ravel() - b
        rows = np.flatnonzero(excess > 0)
        if how == "worst, even if it holds":
            return a[excess.argmax()], b[excess.argmax()]
        if how == "first":
            return (a[rows[:1]], b[rows[:1]]) if len(rows) else None
        return sp.coo_matrix(a[rows]), b[rows]

    return separate


def ball(point):
    length = np.linalg.norm(point)
    return (point / length, 1.0) if length > 1 else None


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("symmetric", [True, False])
def test_the_nearest_metric_is_that_under_all_triangles(loss, symmetric):
    rng = np.random.default_rng(1)
    seen, c = rng.lognormal(0, 0.8, (9, 9)), rng.normal(size=(9, 9))
    d, theirs = nr.Variable((9, 9), symmetric=symmetric), cp.Variable((9, 9))
    result = nr.Problem(nr.Minimize(LOSSES[loss](nr, d - seen, c)), [d.within(Metric()), d <= 2]).solve()
    best = reference(LOSSES[loss](cp, theirs - seen, c), [*triangles(theirs), theirs <= 2])
    assert (result.status, result.method) == ("optimal", "few_rows")
    assert result.value == pytest.approx(best, rel=1e-7) and result.bound <= best + 1e-8
    assert worst_triangle(d.value) <= 1e-7 and not d.value.diagonal().any()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("how", ["all", "first", "worst, even if it holds"])
def test_an_oracle_under_a_map_is_all_that_bounds_the_problem(loss, how):
    rng = np.random.default_rng(2)
    a, b, m, c = rng.normal(size=(60, 5)), rng.uniform(1, 2, 60), rng.normal(size=(5, 4)), rng.normal(size=4)
    x, theirs = nr.Variable(4), cp.Variable(4)
    rule = (m @ x - 0.1).within(FromSeparation(among(a, b, how)))
    result = nr.Problem(nr.Minimize(LOSSES[loss](nr, x - 3, c)), [rule, nr.sum(x) == 0.2]).solve()
    rows = a @ (m @ theirs - 0.1) <= b
    best = reference(LOSSES[loss](cp, theirs - 3, c), [rows, cp.sum(theirs) == 0.2])
    assert result.status == "optimal" and result.value == pytest.approx(best, rel=1e-7)
    assert (a @ (m @ x.value - 0.1) - b).max() <= 1e-7
    if loss == "squares":
        assert rule.dual_value == pytest.approx(a.T @ rows.dual_value, abs=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_linear_objective_on_a_curved_set(scale):
    x, c = nr.Variable(3), np.array([1.0, -2, 2])
    result = nr.Problem(nr.Maximize(c @ x), [(x / scale - 5).within(FromSeparation(ball))]).solve()
    assert result.status == "optimal" and result.value == pytest.approx(scale * (5 + 3), rel=1e-7)


def test_the_permutahedron_by_its_rankings():
    def separate(point):
        order = np.argsort(point)
        rows = -np.tri(len(point))[:, np.argsort(order)]
        return rows, -np.arange(1, len(point) + 1).cumsum()

    target, x, theirs = np.array([9.0, -3, 2, 2.5, 7, 0]), nr.Variable(6), cp.Variable(6)
    rules = [x.within(FromSeparation(separate)), nr.sum(x) == 21]
    result = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), rules).solve()
    subsets = [list(s) for k in range(1, 6) for s in itertools.combinations(range(6), k)]
    rows = [cp.sum(theirs[s]) >= len(s) * (len(s) + 1) / 2 for s in subsets]
    assert result.value == pytest.approx(
        reference(cp.sum_squares(theirs - target), [*rows, cp.sum(theirs) == 21])
    )


def test_a_row_that_only_rounding_violates_hides_no_other():
    def separate(point):
        if point[0] > 1 - 1e-13:
            return [1, 0], 1
        return ([0, 1], 1) if point[1] > 1 else None

    assert nr.project([3.0, 3], FromSeparation(separate)) == pytest.approx([1, 1])
    assert FromSeparation(separate).project([3.0, 3]) == pytest.approx([1, 1])
    assert not FromSeparation(separate).contains([1.0, 3])


def test_each_slice_is_asked_for_alone():
    x, target = nr.Variable((2, 3)), np.array([[3.0, 0.1, 0], [4, 0.1, -2]])
    nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [x.within(FromSeparation(ball), axis=0)]).solve()
    assert x.value == pytest.approx(np.array([[0.6, 0.1, 0], [0.8, 0.1, -1]]), abs=1e-6)


def test_a_conflict_names_the_set():
    x, d = nr.Variable(2), nr.Variable((3, 3), symmetric=True)
    rules = [
        x.within(FromSeparation(ball)).named("disc"),
        (x[0] <= 9).named("cap"),
        (nr.sum(x) >= 2).named("sum"),
    ]
    result = nr.Problem(nr.Minimize(x[0]), rules).solve()
    assert (result.status, set(result.conflict)) == ("infeasible", {"disc", "sum"})
    rules = [d.within(Metric()).named("metric"), (d[0, 1] == 3).named("far"), (d[:2, 2] <= 1).named("near")]
    result = nr.Problem(None, rules).solve()
    assert (result.status, set(result.conflict)) == ("infeasible", {"metric", "far", "near"})


def test_a_ray_counts_only_if_the_oracle_allows_it():
    d, x = nr.Variable((4, 4), symmetric=True), nr.Variable(2)
    assert nr.Problem(nr.Maximize(nr.sum(d)), [d.within(Metric())]).solve().status == "unbounded"
    far = FromSeparation(lambda y: ([1, 1], 1e9) if y.sum() > 1e9 else None)
    result = nr.Problem(nr.Maximize(x[0]), [x.within(far), x >= 0]).solve()
    assert result.status == "optimal" and result.value == pytest.approx(1e9)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda y: 1 / 0, "raised ZeroDivisionError"),
        (lambda y: (np.ones((1, 2)), [0]), r"A of shape \(1, 2\)"),
        (lambda y: (np.ones((2, 3)), [0, 1, 2]), r"b of shape \(3,\)"),
        (lambda y: (np.full((1, 3), np.nan), [0]), "A from .* NaN"),
        (lambda y: (sp.csr_array(np.ones((1, 3))), [np.nan]), "b from .* NaN"),
        (lambda y: True, "must return None, or a pair"),
    ],
)
def test_a_faulty_oracle_is_named(answer, cause):
    x = nr.Variable(3)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - 1)), [x.within(FromSeparation(answer)).named("mine")])
    with pytest.raises(nr.ModelError, match=f"the constraint mine.*{cause}"):
        problem.solve()


def test_the_cuts_are_kept_for_the_next_solve():
    rng, calls = np.random.default_rng(3), []
    oracle = among(rng.normal(size=(200, 8)), np.ones(200), "worst, even if it holds")
    x, target = nr.Variable(8), nr.Parameter(8, value=3 * rng.normal(size=8))
    region = FromSeparation(lambda y: calls.append(1) or oracle(y))
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [x.within(region)])
    first = problem.solve()
    target.value = target.value + 1e-3
    assert problem.solve().iterations == 1 < first.iterations
    assert problem.solve(warm_start=False).iterations >= first.iterations - 2


def test_a_solve_that_is_cut_short_has_a_bound_and_no_promise():
    seen = np.random.default_rng(4).lognormal(0, 1, (20, 20))
    d = nr.Variable((20, 20), symmetric=True)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(d - seen)), [d.within(Metric())])
    with pytest.warns(nr.ConvergenceWarning):
        short = problem.solve(max_iter=1)
    assert short.status == "iteration_limit" and max(short.residuals.values()) > 1e-3
    assert 0 < short.bound < problem.solve().value


@pytest.mark.parametrize("n", [1, 2, 3, 5, 18])
def test_a_metric_works_alone(n):
    seen, theirs = np.random.default_rng(n).normal(0.5, 1, (n, n)), cp.Variable((n, n))
    reference(cp.sum_squares(theirs - seen), triangles(theirs))
    for nearest in (Metric().project(seen), nr.project(seen, Metric())):
        assert nearest == pytest.approx(theirs.value, abs=1e-5) and Metric().contains(nearest, 1e-7)
    assert not Metric().contains(seen)


@pytest.mark.parametrize("method", ["dykstra", "admm", "augmented"])
def test_other_methods_take_the_projection(method):
    seen = np.random.default_rng(5).lognormal(0, 1, (5, 5))
    d = nr.Variable((5, 5), symmetric=True)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(d - seen)), [d.within(Metric()), nr.sum(d) == 30])
    best = problem.solve().value
    named = problem.solve(method, warm_start=False)
    assert named.status == "optimal" and named.value == pytest.approx(best, rel=1e-7)


def test_a_metric_is_saved_explained_and_exported(tmp_path):
    seen, d = np.random.default_rng(6).lognormal(0, 1, (6, 6)), nr.Variable((6, 6), symmetric=True)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(d - seen)), [d.within(Metric())])
    best = problem.solve().value
    problem.compile().save(tmp_path / "metric.json")
    assert nr.load(tmp_path / "metric.json").solve().value == pytest.approx(best)
    assert "Metric()" in (text := problem.compile().explain()) and "known by its cuts" in text
    assert problem.compile().to_cvxpy().solve(cp.CLARABEL) == pytest.approx(best, rel=1e-6)


def test_an_oracle_is_explained_but_neither_saved_nor_differentiated(tmp_path):
    x, target = nr.Variable(2), nr.Parameter(2, value=[3.0, 4])
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [x.within(FromSeparation(ball))])
    assert "FromSeparation(separate=ball)" in problem.compile().explain()
    with pytest.raises(nr.ModelError, match=r"FromSeparation.*holds no code"):
        problem.compile().save(tmp_path / "oracle.json")
    with pytest.raises(nr.ModelError, match="known only by its cuts"):
        problem.compile().to_cvxpy()
    with pytest.raises(nr.ModelError, match="no derivative"):
        problem.solve(requires_grad=True).vjp({x: np.ones(2)})
