"""When distributing pays: heavy nodes on one worker and on two, the client's memory, and rounds and bytes.

Needs the `distributed` extra. Each worker is a process on this machine with one BLAS thread.
"""

import argparse
import math

import networkx as nx
import numpy as np
import psutil
from distributed import Client, LocalCluster

import nearpoint as nr


def node(seed, rows, n, count=4):
    """A ball under a dense map, which is drawn where the node lives."""

    def problem(x):
        rng = np.random.default_rng(seed)
        A, centre = rng.standard_normal((rows, n)) / np.sqrt(rows), rng.standard_normal(rows) / np.sqrt(rows)
        distance = nr.sum_squares(x - rng.standard_normal(n) - 1)
        return nr.Problem(
            nr.Minimize(distance),
            [nr.norm(A @ x - centre) <= 1.2 * np.linalg.norm(centre) + 0.4 * (n / count) ** 0.5],
        )

    return problem


def matrix_node(seed, rows, n):
    """A bound on the gain of a matrix under a dense map. Its step decomposes a matrix, which fits in the cache."""

    def problem(x):
        rng, side = np.random.default_rng(seed), math.isqrt(n)
        A, X = rng.standard_normal((rows, side)) / np.sqrt(rows), x.reshape(side, side)
        target = rng.standard_normal((side, side)) / np.sqrt(side)
        return nr.Problem(nr.Minimize(nr.sum_squares(X - target)), [nr.norm(A @ X, 2) <= 0.7])

    return problem


def on_workers(make, workers, rows, n, first):
    """The result, and how many megabytes the client's process grew by at most."""
    process, network = (
        psutil.Process(),
        nr.Network(n, [make(first + k, rows, n) for k in range(4)], nx.cycle_graph(4)),
    )
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=None,
    )
    with cluster, Client(cluster) as client:
        nr.Network(5, [node(k, 5, 5) for k in range(4)], nx.cycle_graph(4)).solve(client)  # imports
        sizes = [process.memory_info().rss]
        result = network.solve(
            client, tol=1e-6, callback=lambda progress: sizes.append(process.memory_info().rss)
        )
    return result, (max(sizes) - sizes[0]) / 1e6


def heavy(make, n, cases):
    """The rounds that a tolerance takes vary by a fifth with the data, so three instances are added up."""
    print("| Workers | Rows | Rounds | Seconds | Client's growth, MB |\n|--:|--:|--:|--:|--:|")
    runs, seconds = [[on_workers(make, *case, n, first) for case in cases] for first in (0, 4, 8)], []
    for (workers, rows), own in zip(cases, zip(*runs)):
        results, growths = zip(*own)
        assert all(result.status == "optimal" for result in results)
        seconds.append(sum(result.solve_time for result in results))
        rounds = ", ".join(str(result.iterations) for result in results)
        print(f"| {workers} | {rows:,} | {rounds} | {seconds[-1]:.1f} | {max(growths):.0f} |")
    print(f"\nTwo workers are {seconds[0] / seconds[1]:.2f} times as fast as one.\n")


def simulated(counts, n=10):
    print("| Graph | Nodes | Status | Rounds | MB sent |\n|---|--:|---|--:|--:|")
    for name, graph in [
        ("ring", nx.cycle_graph),
        ("hypercube", lambda count: nx.hypercube_graph(count.bit_length() - 1)),
    ]:
        for count in counts:
            result = nr.Network(n, [node(k, 5, n, count) for k in range(count)], graph(count)).solve(
                tol=1e-6, time_limit=240
            )
            sent = sum(step.sent for step in result.history) / 1e6
            print(f"| {name} | {count} | {result.status} | {result.iterations} | {sent:.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument(
        "part", nargs="?", choices=["dense", "matrices", "simulated"], help="run only this part"
    )
    arguments = parser.parse_args()
    rows, n = (100, 20) if arguments.quick else (10_000, 2000)
    if arguments.part in (None, "dense"):
        heavy(node, n, [(1, rows), (2, rows), (2, rows // 10)])
    if arguments.part in (None, "matrices"):
        rows, side = (20, 5) if arguments.quick else (1000, 150)
        heavy(matrix_node, side**2, [(1, rows), (2, rows)])
    if arguments.part in (None, "simulated"):
        simulated([4] if arguments.quick else [4, 16, 64, 256])
