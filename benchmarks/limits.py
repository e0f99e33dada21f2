"""How soon a time limit and Ctrl-C end solves that would take far longer. It needs POSIX signals.

Each solve is given a limit of 1 s, and is then run again and sent SIGINT after 1 s by another process.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import time
import warnings

import numpy as np
import scipy.sparse as sp
from report import markdown

import nearpoint as nr


def polytope(rows, density, is_empty=False):
    rng, n = np.random.default_rng(0), rows // (3 if is_empty else 2)
    matrix = sp.random_array((rows, n), density=density, rng=rng, data_sampler=rng.standard_normal)
    x, target = nr.Variable(n), nr.Parameter(n, value=9 * rng.standard_normal(n))
    matrix = matrix.toarray() if density == 1 else matrix
    sides = (
        rng.standard_normal(rows) - 0.3
        if is_empty
        else matrix @ rng.standard_normal(n) + rng.random(rows) / 10
    )
    return nr.Problem(nr.Minimize(nr.sum_squares(x - target)), [matrix @ x <= sides])


def batch(problem, **limit):
    (target,) = problem.parameters()
    return problem.solve_batch({target: [target.value] * 2}, "admm", **limit)[0]


CASES = {
    "`qp`, sparse 2,600 × 1,300": ((2600, 0.01), lambda problem, **limit: problem.solve("qp", **limit)),
    "A batch of two, the same": ((2600, 0.01), batch),
    "`pivoting`, dense 2,300 × 1,150": (
        (2300, 1),
        lambda problem, **limit: problem.solve("pivoting", **limit),
    ),
    "`conic`, the same": ((2300, 1), lambda problem, **limit: problem.solve("conic", **limit)),
    "An empty polyhedron, sparse 3,900 × 1,300": ((3900, 0.01, True), nr.Problem.solve),
}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", nr.ConvergenceWarning)
    rows = []
    for name, (shape, solve) in CASES.items():
        problem, started = polytope(*shape), time.perf_counter()
        status = solve(problem, time_limit=1).status
        rows.append([name, f"{time.perf_counter() - started:.1f}, {status}"])
        problem, started = polytope(*shape), time.perf_counter()
        sender = subprocess.Popen(["sh", "-c", f"sleep 1; kill -INT {os.getpid()}"])
        try:
            status = solve(problem).status
            sender.kill()
        except KeyboardInterrupt:
            status = "interrupted"
        rows[-1].append(f"{time.perf_counter() - started:.1f}, {status}")
        sender.wait()
    print(markdown(["Solve", "Seconds with `time_limit=1`", "With Ctrl-C after 1 s"], rows))


if __name__ == "__main__":
    main()
