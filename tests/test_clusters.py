"""What a Dask cluster does to a solve: workers that die, restart, stick or have not started yet."""

import contextlib
import os
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster, Status

import nearpoint as nr

SETTINGS = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    "silence_logs": 50,
}


@contextlib.contextmanager
def cluster_of(workers, **options):
    with (
        LocalCluster(n_workers=workers, protocol="tcp", **SETTINGS, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def network(event=None):
    """Two balls that nearly touch, so it takes many rounds. `event` happens within node 1's 50th projection."""

    def node(k):
        def problem(x):
            calls, centre = [], np.array([1.98 * k - 0.99, 0])

            def project(point):
                calls.append(None)
                if k and event and len(calls) == 50:
                    event()
                return centre + (point - centre) / max(np.linalg.norm(point - centre), 1)

            ball = nr.sets.FromProjection(project, convex=True)
            return nr.Problem(nr.Minimize(nr.sum_squares(x - [0, 3])), [x.within(ball)])

        return problem

    return nr.Network(2, [node(0), node(1)], [(0, 1)])


def assert_right(result):
    assert result.status == "optimal"
    np.testing.assert_allclose(result["x"], [0, (1 - 0.99**2) ** 0.5], atol=1e-6)


def test_a_worker_that_dies_in_the_middle_of_a_batch_is_replaced_by_a_spare(tmp_path):
    def die_once():
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)

    with cluster_of(3) as client:
        assert_right(network(die_once).solve(client))
    assert (tmp_path / "died").exists()


def test_a_worker_may_restart_under_its_old_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with cluster_of(1, worker_port=port) as client:
        before = client.run(os.getpid)

        def restart(progress):
            if progress.iteration == 10:
                client.restart_workers(list(before))

        assert_right(network().solve(client, callback=restart))
        after = client.run(os.getpid)
    assert before.keys() == after.keys() and before != after


def test_an_adaptive_cluster_is_made_to_start_a_worker():
    with cluster_of(0, processes=False) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=20)
        assert_right(network().solve(client))


def test_two_solves_may_share_workers_that_have_one_thread():
    with cluster_of(2, processes=False) as client, ThreadPoolExecutor(2) as pool:
        for result in pool.map(lambda own: own.solve(client), [network(), network()]):
            assert_right(result)


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="it needs POSIX signals")
@pytest.mark.parametrize("frozen", [False, True])
def test_a_stuck_worker_does_not_outlast_the_time_limit(frozen, tmp_path):
    def stick():
        (tmp_path / "stuck").touch()
        if frozen:
            os.kill(os.getpid(), signal.SIGSTOP)
        while not (tmp_path / "free").exists():
            time.sleep(0.05)

    with cluster_of(2) as client:
        assert_right(network().solve(client))
        pids = client.run(os.getpid).values()
        try:
            with pytest.warns(nr.ConvergenceWarning, match="did not answer"):
                result = network(stick).solve(client, time_limit=4)
        finally:
            (tmp_path / "free").touch()
            for pid in pids:
                os.kill(pid, signal.SIGCONT)
        assert result.status == "time_limit" and result["x"].shape == (2,) and (tmp_path / "stuck").exists()
        assert_right(network().solve(client))


def test_a_cluster_with_no_workers_meets_the_time_limit():
    x = nr.Variable(2)
    with cluster_of(0) as client, pytest.warns(nr.ConvergenceWarning):
        assert network().solve(client, time_limit=0.3).status == "time_limit"
        problem = nr.Problem(nr.Minimize(nr.sum_squares(x - 2)), [nr.norm(x) <= 1])
        assert problem.solve("distributed", client=client, time_limit=0.3).status == "time_limit"


@pytest.mark.parametrize("midway", [False, True])
def test_a_paused_worker_leaves_the_work_to_the_other(midway):
    def pause(dask_worker):
        dask_worker.status = Status.paused

    with cluster_of(2, processes=False, memory_limit=0) as client:
        victim = max(client.nthreads())

        def at_round(progress):
            if progress.iteration == 1:
                client.run(pause, workers=[victim])

        if not midway:
            client.run(pause, workers=[victim])
        assert_right(network().solve(client, callback=at_round, time_limit=120))
        assert client.run(lambda dask_worker: dask_worker.status)[victim] == Status.paused
