"""Small models that are stated once and solved both by a dual method and by CVXPY."""

import cvxpy as cp
import numpy as np

import nearpoint as nr
from nearpoint.backends.method import Context
from nearpoint.solve.registry import method_named

RNG = np.random.default_rng(5)
N = 8
V, A, B = 2 * RNG.normal(size=N), RNG.normal(size=(5, N)), RNG.normal(size=(12, N))
CENTERS = 0.3 * RNG.normal(size=(4, N))
G = RNG.normal(size=(5, 5))


def balls(m):
    x = m.Variable(N)
    return x, m.sum_squares(x - V), [m.norm(x - c, 2) <= 1.2 for c in CENTERS]


def mapped(m):
    x = m.Variable(N)
    return x, m.sum_squares(x - V), [m.norm(A @ x - 0.2, 2) <= 1, B @ x <= 0.7, x >= -0.8, m.sum(x) == 1]


def rows(m):
    x = m.Variable(N)
    return x, 3 * m.sum_squares(x - V), [B @ x <= 0.5, A[:2] @ x == 0.1]


def terms(m):
    x = m.Variable(N)
    return x, m.sum_squares(x - V) + 0.5 * m.norm(A @ x, 1), [m.norm(x, 2) <= 1, x <= 0.4]


def linear(m):
    x = m.Variable(N)
    return x, V @ x, [m.norm(x - CENTERS[0], 2) <= 1, B @ x <= 1]


def correlation(m):
    x = m.Variable((5, 5), symmetric=True)
    return x, m.sum_squares(x - (G + G.T)), [m.diag(x) == 1, x >> 0]


def black_box_norm(m, e, p):
    if m is cp:
        return cp.norm(e, p)
    slope = np.sign if p == 1 else lambda u: u / (np.linalg.norm(u) or 1.0)
    return nr.function(lambda u: np.linalg.norm(u, p), slope, e, convex=True)


def cut_sets(m):
    x = m.Variable(N)
    return (
        x,
        m.sum_squares(x - V),
        [black_box_norm(m, x - CENTERS[0], 1) <= 3, black_box_norm(m, x, 2) <= 1.7],
    )


def cut_term(m):
    x = m.Variable(N)
    return x, m.sum_squares(x - V) + 2 * black_box_norm(m, x, 1), [A @ x <= 0.3]


def cut_linear(m):
    x = m.Variable(N)
    return x, V @ x, [black_box_norm(m, x, 2) <= 1, B @ x <= 1]


POOL = [balls, mapped, rows, terms, linear, correlation, cut_sets, cut_term, cut_linear]


def stated(model, m=nr):
    x, objective, constraints = model(m)
    return x, m.Problem(m.Minimize(objective), constraints)


def assert_agrees(model, method, **options):
    (x, ours), (reference, theirs) = stated(model), stated(model, cp)
    theirs.solve(solver="SCS", eps=1e-10)
    assert ours.solve(method, **options).status == "optimal"
    np.testing.assert_allclose(x.value, reference.value, atol=1e-5)
    for mine, other in zip(ours.constraints, theirs.constraints):
        np.testing.assert_allclose(mine.dual_value, other.dual_value, atol=1e-4)


def lens(center=0.9999):
    """The variable, the target and the problem of projecting on two unit discs that barely overlap."""
    x, target = nr.Variable(2), nr.Parameter(2, value=np.array([0.0, 1.0]))
    discs = [x.within(nr.sets.Ball(center=np.array([side * center, 0.0]))) for side in (1, -1)]
    return x, target, nr.Problem(nr.Minimize(nr.sum_squares(x - target)), discs)


def started(problem, method, **options):
    form = problem._compiler.compile().form
    return method_named(method).run(form, form.program.cold_start(), Context.alone(form, 1e-8), **options)


def assert_descends(method, sweeps=30):
    values = []
    for _ in range(sweeps):
        method.step()
        values.append(method.dual_value)
        np.testing.assert_allclose(method.x, method.point_of(method.y), atol=1e-10)
    assert np.diff(values).max() <= 1e-12 * np.abs(values).max()
    assert values[-1] < values[0]


def assert_warm_start_helps(method, center, **options):
    _, target, problem = lens(center)
    problem.solve(method, **options)
    target.value = np.array([0.0, 1.0001])
    warm, cold = problem.solve(method, **options), problem.solve(method, warm_start=False, **options)
    assert warm.status == cold.status == "optimal"
    assert warm.iterations < cold.iterations
