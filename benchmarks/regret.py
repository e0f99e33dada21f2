"""Regret: the time of `auto` over that of the best method that is asked for by name.

A time is CPU time on one thread from stating the model to an `optimal` answer, and the better of two runs. A named
method gets as long as the best so far, so the regret is at least 1. A `--suite` is a module like jobs.py.
"""

from __future__ import annotations

import os

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1"))

import argparse
import importlib
import math
import statistics
import time
import warnings

import numpy as np
from jobs import Model
from report import figure, markdown

import nearpoint as nr
from nearpoint.solve.registry import CONVEX

METHODS = ("primal_dual", *CONVEX)
SLACK = 1.2  # times the best so far, since a first run is the slower
LONGEST = 30.0  # seconds


def timed(model: Model, method: str, limit: float) -> tuple[float, str]:
    """The seconds, which are infinite with no answer, and what ran."""
    runs = []
    for _ in range(2):
        started = time.process_time()
        objective, constraints = model(nr)
        try:
            result = nr.Problem(nr.Minimize(objective), constraints).solve(method, time_limit=limit)
        except nr.ModelError:
            return math.inf, method
        if result.status != "optimal":
            break
        runs.append(time.process_time() - started)
    return min(runs, default=math.inf), result.method


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--suite", nargs="+", default=["jobs", "wider_jobs"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--worst", type=int, default=5, help="how many to list")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    nr.project([2.0, 1], nr.sets.Halfspace([1, 1], 1), nr.sets.Ball())  # no limit waits for the kernels
    found = []
    for suite in args.suite:
        for name, make in importlib.import_module(suite).JOBS.items():
            model = make(np.random.default_rng(args.seed), 1.0)
            auto = best = timed(model, "auto", LONGEST)
            for method in METHODS:
                best = min(best, timed(model, method, min(SLACK * best[0], LONGEST)))
            found.append((min(auto[0], LONGEST) / min(best[0], LONGEST), name, auto, best))
    rows = [
        [name, figure(regret), auto[1], figure(auto[0]), best[1], figure(best[0])]
        for regret, name, auto, best in sorted(found, reverse=True)[: args.worst]
    ]
    print(markdown(["Job", "Regret", "`auto` ends in", "Seconds", "Best by name", "Its seconds"], rows))
    print(
        f"\nGeometric mean over {len(found)} jobs: {figure(statistics.geometric_mean(one[0] for one in found))}"
    )


if __name__ == "__main__":
    main()
