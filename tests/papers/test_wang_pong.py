"""Wang and Pong, "Convergence rate analysis of a Dykstra-type projection algorithm": the boxes, written out."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from convex_papers import CASES, N, assert_follows, ball, box, halfspace, nearest, watched
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr

PLAIN = {"method": "dykstra", "accelerate": False}


def algorithm_2_1(v, projections):
    x, y = v, [np.zeros(N) for _ in projections]
    while True:
        for i, project in enumerate(projections):
            x, y[i] = project(y[i] + x), y[i] + x - project(y[i] + x)
        yield x


def algorithm_3_1(v, maps, projections):
    x, y = v, [np.zeros(len(A)) for A in maps]
    while True:
        for i, (A, project) in enumerate(zip(maps, projections)):
            gamma = np.linalg.eigvalsh(A.T @ A)[-1]
            image = project(gamma * y[i] + A @ x)
            x, y[i] = x - A.T @ A @ x / gamma + A.T @ image / gamma, y[i] + (A @ x - image) / gamma
        yield x


@pytest.mark.parametrize("case", CASES)
def test_algorithm_2_1(case):
    target, shapes = CASES[case]
    x, problem = nearest(target, shapes)
    assert_follows(watched(problem.solve, x, 8, **PLAIN), algorithm_2_1(target, [s.project for s in shapes]))


def test_a_simplex_in_two_constraints_is_not_fused():
    target, x = CASES["balls"][0], nr.Variable(N)
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [x >= 0, nr.sum(x) == 1])
    projections = [lambda z: np.maximum(z, 0), lambda z: z - (z.sum() - 1) / N]
    assert_follows(watched(problem.solve, x, 8, **PLAIN), algorithm_2_1(target, projections))


def test_bounds_that_follow_each_other_stay_two_sets():
    target, shapes = CASES["bounds apart"]
    shapes = [shapes[k] for k in (0, 2, 1, 3)]
    x, problem = nearest(target, shapes)
    assert_follows(watched(problem.solve, x, 8, **PLAIN), algorithm_2_1(target, [s.project for s in shapes]))


def test_each_row_of_a_constraint_is_a_set():
    target, x, A = CASES["balls"][0], nr.Variable(N), np.random.default_rng(0).normal(size=(7, N))
    problem = nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [A @ x <= 0.1])
    projections = [halfspace(row, 0.1).project for row in A]
    assert_follows(watched(problem.solve, x, 8, **PLAIN), algorithm_2_1(target, projections))


def test_a_limit_of_k_iterations_returns_the_kth_iterate():
    target, shapes = CASES["balls"]
    for k, point in enumerate(itertools.islice(algorithm_2_1(target, [s.project for s in shapes]), 5), 1):
        x, problem = nearest(target, shapes)
        with pytest.warns(nr.ConvergenceWarning):
            problem.solve(max_iter=k, **PLAIN)
        np.testing.assert_allclose(x.value, point, atol=1e-12)


@pytest.mark.parametrize("weight", [0.5, 7.0])
def test_algorithm_3_1(weight):
    rng, x = np.random.default_rng(1), nr.Variable(N)
    v, maps = (
        3 * rng.normal(size=N),
        [scale * rng.normal(size=(m, N)) for m, scale in [(3, 9), (1, 1), (8, 0.1)]],
    )
    shapes = [ball(rng.normal(size=3), 4.0), halfspace(np.sign(maps[1] @ v), -0.1), ball(np.zeros(8), 0.3)]
    constraints = [shape.constraint(A @ x) for shape, A in zip(shapes, maps)]
    problem = nr.Problem(nr.Minimize(weight * nr.sum_squares(x - v)), constraints)
    assert_follows(
        watched(problem.solve, x, 12, **PLAIN), algorithm_3_1(v, maps, [s.project for s in shapes])
    )


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, aslinearoperator])
def test_algorithm_3_1_keeps_the_scale_of_boxes_under_maps_and_resumes(kind):
    rng, x = np.random.default_rng(2), nr.Variable(N)
    v, maps = (
        3 * rng.normal(size=N),
        [rng.normal(size=(m, N)) * rng.uniform(0.5, 3, (m, 1)) for m in (3, 4, 2)],
    )
    shapes = [box(-1, 2), box(-1, np.inf), ball(np.zeros(2), 2.0)]
    constraints = [shape.constraint(nr.matmul(kind(A), x)) for shape, A in zip(shapes, maps)]
    problem = nr.Problem(nr.Minimize(3 * nr.sum_squares(x - v)), constraints)
    paper = algorithm_3_1(v, maps, [shape.project for shape in shapes])
    for _ in range(2):
        assert_follows(watched(problem.solve, x, 6, **PLAIN), paper)
    assert problem.solve(**PLAIN).status == "optimal"
