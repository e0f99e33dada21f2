"""One tick of each loop of loop_jobs.py, beside CVXPY's and beside the bare engine's.

A tick runs from setting the parameters to reading a variable, in CPU time on one thread. The mean after the first
five counts. The peer is CVXPY's fastest route whose values are within 1e-5 of Clarabel's at a tight tolerance, and ours
must be within 1e-6. The bare engine is the compiled solver with its certificate, called on data that are already laid
out. Then come the cost of an infeasible tick, and the memory that many ticks leave.
The exit code is 1 if a value of ours is wrong.
"""

from __future__ import annotations

import os

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1"))

import argparse
import itertools
import resource
import statistics
import sys
import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from loop_jobs import JOBS, Loop
from report import figure, markdown

import nearpoint as nr
from nearpoint.backends.primal_dual.engine import NOTHING
from nearpoint.problem import workings
from nearpoint.solve.resident import first_resident

TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
PEERS = {"CLARABEL": {}, "PIQP": {}, "OSQP": {"eps_abs": 1e-7, "eps_rel": 1e-7}, "SCS": {"eps": 1e-7}}
WARM_UP = 5


def stated(lang: Any, loop: Loop) -> tuple[Any, list[Any]]:
    objective, constraints, parameters = loop[0](lang)
    return lang.Problem(lang.Minimize(objective), constraints), parameters


def ticked(lang: Any, loop: Loop, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each tick's seconds, and its value: infinite if it is infeasible, and NaN if there is no answer."""
    (problem, parameters), found = stated(lang, loop), []
    first = problem.variables()[0]
    for tick in loop[1]:
        started = time.process_time()
        for parameter, value in zip(parameters, tick):
            parameter.value = value
        try:
            problem.solve(**options)
        except cp.SolverError:
            found.append((np.nan, np.nan))
            continue
        _ = first.value
        seconds = time.process_time() - started
        found.append((seconds, {"optimal": problem.value, "infeasible": np.inf}.get(problem.status, np.nan)))
    seconds, values = np.array(found).T
    return seconds[WARM_UP:], values[WARM_UP:]


def bare(loop: Loop) -> float:
    """Seconds for a tick, or NaN if the model has no row form."""
    problem, parameters = stated(nr, loop)
    if (resident := first_resident(workings(problem)[0].survey, "auto")) is None:
        return np.nan
    engine, answer = resident.engine_for(resident.template.recipe), NOTHING
    rows = [resident.template.data(dict(zip(parameters, map(np.asarray, tick)))) for tick in loop[1]]
    for k, row in enumerate(rows):
        if k == WARM_UP:
            started = time.process_time()
        answer = engine.solve(row, 1e-8, answer)[0]
    return (time.process_time() - started) / (len(rows) - WARM_UP)


def compared(loop: Loop) -> tuple[float, float, str] | None:
    """Our seconds, the peer's and its name. None if a value of ours is wrong."""
    exact, peers = ticked(cp, loop, solver="CLARABEL", **TIGHT)[1], []

    def error(values: np.ndarray) -> float:
        return np.abs(values - exact)[np.isfinite(exact)].max() / np.nanmean(np.abs(exact))

    for solver, options in PEERS.items():
        seconds, values = ticked(cp, loop, solver=solver, **options)
        peers += [(np.nanmean(seconds), solver)] if error(values) <= 1e-5 else []
    seconds, values = ticked(nr, loop)
    return (seconds.mean(), *min(peers)) if error(values) <= 1e-6 else None


def infeasible(rng: np.random.Generator) -> list[list[str]]:
    """Every tenth tick of a loop gets data that clash."""
    rows, spoil = (
        [],
        {"lane_keeping": (1, [0, 0, 0.5]), "dispatch": (2, 1.0), "foot_forces": (2, [9, 9, 9, -1])},
    )
    for name, (place, value) in spoil.items():
        model, ticks = JOBS[name](rng)
        ticks = [t if k % 10 else (*t[:place], value, *t[place + 1 :]) for k, t in enumerate(ticks)]
        seconds, values = ticked(nr, (model, ticks))
        clash = np.isinf(values)
        parts = seconds[~clash & ~np.roll(clash, 1)], seconds[clash], seconds[np.roll(clash, 1)]
        rows.append([name, *(figure(1e6 * part.mean()) for part in parts)])
    return rows


def growth(loop: Loop, count: int) -> float:
    """The megabytes by which the peak grows over that many ticks, after a thousand."""
    problem, parameters = stated(nr, loop)
    for k, tick in zip(range(-1000, count), itertools.cycle(loop[1])):
        if k == 0:
            before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        for parameter, value in zip(parameters, tick):
            parameter.value = value
        problem.solve()
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ticks", type=int, default=100_000, help="over which memory is watched")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    grown = growth(JOBS["foot_forces"](np.random.default_rng(args.seed)), args.ticks)  # while the peak is low
    rows, ratios = [], []
    for name in args.jobs:
        loop = JOBS[name](np.random.default_rng(args.seed))
        if (found := compared(loop)) is None:
            rows.append([name, "not right", "", "", "", ""])
            continue
        (ours, theirs, peer), engine = found, bare(loop)
        ratios.append(theirs / ours)
        cells = (
            figure(1e6 * ours),
            "–" if np.isnan(engine) else figure(1e6 * engine),
            peer,
            figure(1e6 * theirs),
        )
        rows.append([name, *cells, f"{figure(ratios[-1])}×"])
    print(markdown(["Loop", "Tick, µs", "Bare engine", "Peer", "Its tick", "Speed-up"], rows))
    print(f"\nGeometric mean: {figure(statistics.geometric_mean(ratios or [1]))}×\n")
    headings = ["Loop", "Feasible tick, µs", "Infeasible", "The one after"]
    print(markdown(headings, infeasible(np.random.default_rng(args.seed))))
    print(f"\nOver {args.ticks:,} ticks the peak memory grew by {grown:.1f} MB")
    return int(len(ratios) < len(rows))


if __name__ == "__main__":
    sys.exit(main())
