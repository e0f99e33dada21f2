"""nearpoint's default solve beside CVXPY's fastest right one, on the jobs of jobs.py or wider_jobs.py.

Each solver gets a fresh process on one thread, and warms up on a small size. A time runs from stating the model to
the answer, and is the better of two runs. An answer is right if CVXPY's own evaluation of the model finds it
feasible, and as good as the best feasible one, both within 1e-6. The exit code is 1 if one of ours is not right.
"""

from __future__ import annotations

import argparse
import importlib
import os
import statistics
import sys
import time
from typing import Any

import numpy as np
from isolation import Clock, Record, isolated
from jobs import JOBS as PLAIN
from jobs import Model
from report import figure, markdown
from wider_jobs import JOBS as WIDER

JOBS = PLAIN | WIDER
OURS = "nearpoint"
PEERS = {"CLARABEL": {}, "PIQP": {"backend": "sparse"}, "SCS": {"eps": 1e-8, "max_iters": 10**6}}
ACCURACY = 1e-6
WARM_UP = 0.15  # of the size
LONG_RUN = 3.0  # seconds, which are steady enough to time once


class Spy:
    """A language that lists the variables made through it."""

    def __init__(self, name: str) -> None:
        self._module, self.made = importlib.import_module(name), list[Any]()

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._module, name)
        if name != "Variable":
            return found
        return lambda *shape, **attributes: self.made.append(found(*shape, **attributes)) or self.made[-1]


def solved(model: Model, solver: str) -> tuple[Record, list[Any]]:
    lang, started = Spy(OURS if solver == OURS else "cvxpy"), time.perf_counter()
    objective, constraints = model(lang)
    problem = lang.Problem(lang.Minimize(objective), constraints)
    method = problem.solve().method if solver == OURS else problem.solve(solver=solver, **PEERS[solver])
    record = {"seconds": time.perf_counter() - started, "status": problem.status, "method": method}
    return record, [variable.value for variable in lang.made]


def evaluated(model: Model, values: list[Any]) -> Record:
    objective, constraints = model(lang := Spy("cvxpy"))
    for variable, value in zip(lang.made, values):
        variable.save_value(np.array(value))
    misses = (
        np.max(c.violation()) / max(1, *(np.abs(side.value).max() for side in c.args)) for c in constraints
    )
    return {"value": float(np.real(objective.value)), "violation": float(max(misses, default=0.0))}


def measure(start_clock: Clock, name: str, solver: str, scale: float, seed: int) -> Record:
    start_clock()
    solved(JOBS[name](np.random.default_rng(seed), min(WARM_UP, scale)), solver)
    model, runs = JOBS[name](np.random.default_rng(seed), scale), list[tuple[Record, list[Any]]]()
    while len(runs) < 2 and sum(run["seconds"] for run, _ in runs) < LONG_RUN:
        start_clock()
        runs.append(solved(model, solver))
    start_clock()
    record, values = min(runs, key=lambda run: run[0]["seconds"])
    return record if values[0] is None else record | evaluated(model, values)


def right_ones(records: dict[str, Record]) -> dict[str, Record]:
    feasible = {k: r for k, r in records.items() if r.get("violation", np.inf) <= ACCURACY}
    best = min((r["value"] for r in feasible.values()), default=0.0)
    return {k: r for k, r in feasible.items() if r["value"] <= best + ACCURACY * abs(best)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, help="by default, those of jobs.py")
    parser.add_argument("--wider", action="store_true", help="run those of wider_jobs.py")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0, help="of the sizes")
    parser.add_argument("--time-limit", type=float, default=20.0, help="seconds for one solve (default: 20)")
    args = parser.parse_args()
    for pool in ("OMP", "OPENBLAS", "RAYON"):
        os.environ[f"{pool}_NUM_THREADS"] = "1"

    rows, ratios = [], []
    for name in args.jobs or (WIDER if args.wider else PLAIN):
        task = (args.scale, args.seed)
        records = {s: isolated(measure, name, s, *task, limit=args.time_limit) for s in (OURS, *args.peers)}
        print(name, records, file=sys.stderr, flush=True)
        right, ours = right_ones(records), records[OURS]
        if right.pop(OURS, None) is None or ours["status"] != "optimal":
            rows.append([name, f"not right: {ours['status']}", "", "", "", ""])
            continue
        seconds, peer = min(((r["seconds"], s) for s, r in right.items()), default=(args.time_limit, "none"))
        ratios.append(seconds / ours["seconds"])
        rows.append(
            [name, ours["method"], figure(ours["seconds"]), peer, figure(seconds), f"{figure(ratios[-1])}×"]
        )
    print(markdown(["Job", "Method", "Seconds", "Peer", "Its seconds", "Speed-up"], rows))
    print(f"\nGeometric mean: {figure(statistics.geometric_mean(ratios or [1]))}×")
    return int(len(ratios) < len(rows))


if __name__ == "__main__":
    sys.exit(main())
