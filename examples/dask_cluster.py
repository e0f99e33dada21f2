"""Four sites fit one nonnegative model. Each keeps its own observations on its own worker."""

import numpy as np
from distributed import Client, LocalCluster

import nearpoint as nr

TRUTH = np.array([2.0, 0.0, 1.0, 0.5, 0.0])


def site(seed):
    def problem(x):
        rng = np.random.default_rng(seed)  # a real site would read its files here, on the worker
        A = rng.standard_normal((200, 5))
        b = A @ TRUTH + 0.1 * rng.standard_normal(200)
        return nr.Problem(nr.Minimize(nr.sum_squares(x)), [nr.norm(A @ x - b) <= 1.7, x >= 0])

    return problem


if __name__ == "__main__":
    network = nr.Network(5, [site(k) for k in range(4)], [(0, 1), (1, 2), (2, 3), (3, 0)])
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        result = network.solve(client)
    print(result)
    print("the smallest model that fits every site:", result["x"].round(3))
