"""Distributed Dykstra agrees with the central solve, in one process and on Dask."""

import itertools
import os
import warnings

import networkx as nx
import numpy as np
import pytest
from distributed import Client, LocalCluster

import nearpoint as nr

N, COUNT = 6, 5


def make_nodes():
    """Made inside a function, so that Dask sends the callables themselves rather than this module's name."""

    def node(k):
        def problem(x):
            rng = np.random.default_rng(k)
            A, target = rng.standard_normal((3, 6)), 2 * rng.standard_normal(6)
            distance = (1 + k) * nr.sum_squares(x - target)
            return [
                lambda: nr.Problem(nr.Minimize(distance), [nr.norm(x - A[0] / 4) <= 1]),
                lambda: nr.Problem(None, [A[:2] @ x <= 0.2, x >= -0.6]),
                lambda: nr.Problem(nr.Minimize(distance + nr.norm(x, 1))),
                lambda: nr.Problem(nr.Minimize(nr.norm(x - target)), [nr.norm(A @ x) <= 3]),
                lambda: nr.Problem(nr.Minimize(nr.sum_squares(A @ x - 1))),
            ][k]()

        return problem

    return [node(k) for k in range(COUNT)]


def central(nodes):
    x = nr.Variable(N)
    problems = [node(x) for node in nodes]
    objective = sum(p.objective._expression for p in problems if p.objective)
    return nr.Problem(nr.Minimize(objective), [p.constraints for p in problems]), x


def assert_agrees(result, nodes):
    problem, x = central(nodes)
    assert (result.status, result.method, problem.solve().status) == ("optimal", "distributed", "optimal")
    np.testing.assert_allclose(result["x"], x.value, atol=1e-6)
    assert result.value == pytest.approx(problem.value, rel=1e-7)


RING = [(k, (k + 1) % COUNT) for k in range(COUNT)]
GRAPHS = {"ring": RING, "star": nx.star_graph(COUNT - 1), "changing": lambda number: RING[number % 2 :: 2]}


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings, processes=True, silence_logs=50) as cluster, Client(cluster) as client:
        yield client


def assert_nothing_left(client):
    def shards():
        from nearpoint.backends.distributed import worker

        return len(worker.DESKS)

    assert not any(client.run(shards).values())
    assert not client.futures


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize(
    "options",
    [{}, {"accelerate": False}, {"schedule": "pairwise"}, {"coordinates": 4}, {"cuts": True}],
    ids=str,
)
def test_in_one_process(graph, options):
    result = nr.Network(N, make_nodes(), GRAPHS[graph]).solve(**options)
    assert_agrees(result, make_nodes())
    bounds = [step.bound for step in result.history]
    assert max(bounds) == pytest.approx(result.value, rel=1e-7)
    if options:
        assert all(b >= a - 1e-10 for a, b in itertools.pairwise(bounds))


@pytest.mark.parametrize("graph", GRAPHS)
def test_on_dask(client, graph):
    assert_agrees(nr.Network(N, make_nodes(), GRAPHS[graph]).solve(client), make_nodes())
    assert_nothing_left(client)


@pytest.mark.parametrize("graph", GRAPHS)
def test_a_lost_worker_loses_no_answer(client, graph):
    client.wait_for_workers(2)
    address, pid = max(client.run(os.getpid).items())

    def end_a_worker(progress):
        if progress.iteration == 30:
            os.kill(pid, 9)

    result = nr.Network(N, make_nodes(), GRAPHS[graph]).solve(client, callback=end_a_worker)
    assert address not in client.nthreads()
    assert_agrees(result, make_nodes())
    assert_nothing_left(client)


def test_nodes_are_built_on_the_workers_and_a_failure_names_its_node(client):
    here = os.getpid()

    def node(x):
        assert os.getpid() != here
        return nr.Problem(nr.Minimize(nr.sum_squares(x - 1)))

    np.testing.assert_allclose(nr.Network((2, 2), [node, node], [(0, 1)]).solve(client)["x"], np.ones((2, 2)))
    for where in (client, None):
        with pytest.raises(nr.ModelError, match="node 1 failed: ZeroDivisionError"):
            nr.Network(2, [lambda x: nr.Problem(), lambda x: 1 / 0], [(0, 1)]).solve(where)
    assert_nothing_left(client)


@pytest.mark.parametrize("on_dask", [False, True])
def test_an_ordinary_problem_is_split_over_nodes(client, on_dask):
    (problem, x), (reference, z) = central(make_nodes()), central(make_nodes())
    result = problem.solve("distributed", client=client if on_dask else None)
    assert (result.status, reference.solve().status) == ("optimal", "optimal")
    np.testing.assert_allclose(x.value, z.value, atol=1e-6)
    for ours, theirs in zip(problem.constraints, reference.constraints):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=1e-4)


def test_objectives_with_no_distance_and_private_variables():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((3, 8, N)), rng.standard_normal((3, 8))

    def slackened(x):
        slack = nr.Variable(nonneg=True)
        return nr.Problem(nr.Minimize(3 * slack), [nr.sum(x) >= 2 - slack, nr.sum(nr.huber(x)) <= 0.5])

    nodes = [
        *(lambda x, k=k: nr.Problem(nr.Minimize(nr.sum_squares(A[k] @ x - b[k]))) for k in range(3)),
        slackened,
    ]
    assert_agrees(nr.Network(N, nodes, nx.path_graph("abcd")).solve(), nodes)


def test_functions_known_by_subgradients():
    def node(k):
        def problem(x):
            term = nr.function(
                lambda u: np.abs(u - k).max(),
                lambda u: np.sign(u - k) * (np.arange(N) == np.abs(u - k).argmax()),
                x,
                convex=True,
            )
            ball = nr.function(lambda u: u @ u, lambda u: 2 * u, x - k / 10, convex=True)
            return nr.Problem(nr.Minimize(nr.sum_squares(x - np.arange(N)) + term), [ball <= 4])

        return problem

    assert_agrees(nr.Network(N, [node(0), node(1)], [(0, 1)]).solve(), [node(0), node(1)])


def test_no_objective_asks_for_a_feasible_point():
    result = nr.Network(
        2, [lambda x: nr.Problem(None, [nr.sum(x) >= 2]), lambda x: nr.Problem(None, [x[0] <= 0])], [(0, 1)]
    ).solve()
    assert (result.status, result["x"][0] <= 0, result["x"].sum() >= 2 - 1e-7) == ("feasible", True, True)


def clashing(kind, gap):
    """Nodes 1 and 3 clash if the gap is positive. Node 2 stands by, though it is in the way."""

    def own(x):
        t = nr.Variable(4)
        return [x == t + 1, nr.sum(t) >= gap]

    first, second = {
        "bounds": (lambda x: [x <= 1], lambda x: [x[2] >= 1 + gap]),
        "rows": (lambda x: [x[0] + 2 * x[1] <= 1, x[2] - x[1] <= 1], lambda x: [x[0] + 2 * x[2] >= 3 + gap]),
        "box and ball": (lambda x: [x <= 1], lambda x: [nr.norm(x - 2) <= 2 - gap]),
        "balls": (lambda x: [nr.norm(x) <= 2], lambda x: [nr.norm(x - 2) <= 2 - gap]),
        "private": (lambda x: [nr.sum(x) <= 4], own),
        "matrix": (lambda x: [x.reshape(2, 2) >> 0], lambda x: [x[0] + x[3] <= -gap]),
        "level set": (lambda x: [nr.sum(nr.exp(x)) <= 4], lambda x: [nr.sum(x) >= gap]),
        "callable": (
            lambda x: [nr.function(lambda u: u @ u, lambda u: 2 * u, x, convex=True) <= 4],
            lambda x: [nr.sum(x) >= 4 + gap],
        ),
    }[kind]
    return [
        lambda x: nr.Problem(nr.Minimize(nr.sum_squares(x - np.array([9, -4, 3, 0])))),
        lambda x: nr.Problem(None, first(x)),
        lambda x: nr.Problem(None, [x[0] - x[3] <= 0.1, x[1] >= -3]),
        lambda x: nr.Problem(nr.Minimize(nr.norm1(x)), second(x)),
    ]


KINDS = ["bounds", "rows", "box and ball", "balls", "private", "matrix", "level set", "callable"]


@pytest.mark.parametrize("kind", KINDS)
def test_clashing_nodes_are_named_and_nodes_that_only_just_meet_are_not(kind):
    edges = [(0, 1), (1, 2), (2, 3)]
    result = nr.Network(4, clashing(kind, 0.5), edges).solve(max_iter=5000)
    assert (result.status, result.conflict) == ("infeasible", ("node 1", "node 3"))
    assert result.value is None and result["x"] is None
    with warnings.catch_warnings(action="ignore", category=nr.ConvergenceWarning):
        assert nr.Network(4, clashing(kind, -1e-6), edges).solve(max_iter=600).status != "infeasible"


@pytest.mark.parametrize("kind", ["bounds", "private", "balls"])
def test_clashing_nodes_on_dask(client, kind):
    assert nr.Network(4, clashing(kind, 0.5), nx.cycle_graph(4)).solve(client).conflict == (
        "node 1",
        "node 3",
    )
    assert_nothing_left(client)


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_second_solve_resumes(client, on_dask):
    network, where = nr.Network(N, make_nodes(), RING), client if on_dask else None
    cold = network.solve(where)
    again = network.solve(where)
    assert_agrees(again, make_nodes())
    assert again.iterations <= 20 < cold.iterations / 2
    with pytest.warns(nr.ConvergenceWarning):
        network.solve(where, warm_start=False, max_iter=cold.iterations - 40)
    assert network.solve(where).iterations < cold.iterations
    assert network.solve(where, warm_start=False).iterations == cold.iterations


def test_a_warm_start_outlives_a_change_of_the_nodes():
    sizes = [2]

    def node(x):
        own = nr.Variable(sizes[0])
        return nr.Problem(
            nr.Minimize(nr.sum_squares(x - 1) + nr.norm1(own - 2)), [nr.sum(own) + nr.sum(x) <= 0]
        )

    network = nr.Network(2, [node, lambda x: nr.Problem(None, [x >= -1])], [(0, 1)])
    for sizes[0] in (2, 3):
        np.testing.assert_allclose(network.solve()["x"], 0.5, atol=1e-6)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        (RING[:2], "disconnected"),
        (lambda number: RING[:2], "disconnected"),
        ([(0, 9)], "not there"),
        ([1, 2], "pairs"),
    ],
)
def test_faulty_graphs_are_refused(edges, message):
    with pytest.raises(nr.ModelError, match=message):
        nr.Network(N, make_nodes(), edges).solve()
