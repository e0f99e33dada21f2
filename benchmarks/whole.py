"""Whole numbers: jobs against CVXPY with HiGHS or SCIP, two at their real sizes, and `auto` on sets of choices.

Each time runs from stating the model to the answer, in one process after a first solve. A peer that meets its limit
counts as that long. The exit code is 1 if an answer is wrong, or a real size misses its aim.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import time
import warnings

import cvxpy as cp
import numpy as np
from report import figure, markdown
from whole_jobs import JOBS, market, table

import nearpoint as nr

LIMIT = 20.0
OPTIONS = {
    "HIGHS": {"mip_rel_gap": 1e-6, "time_limit": LIMIT},
    "SCIP": {"scip_params": {"limits/time": LIMIT}},
}


def timed(lang, state, *method, **options):
    started = time.perf_counter()
    goal, rules = state(lang)
    problem = lang.Problem(lang.Minimize(goal), rules)
    result = problem.solve(*method, **options)
    return time.perf_counter() - started, problem, result


def jobs(seeds):
    rows, gains, faults = [], [], 0
    for name, (make, peer) in JOBS.items():
        times = []
        for seed in seeds:
            state = make(np.random.default_rng(seed))
            (ours, mine, _), (theirs, other, _) = (
                timed(nr, state, time_limit=LIMIT),
                timed(cp, state, peer, **OPTIONS[peer]),
            )
            is_better = other.value < mine.value - 1e-5 * abs(mine.value)  # which a violation can buy
            is_feasible = is_better and all(np.all(rule.violation() <= 1e-8) for rule in other.constraints)
            faults += mine.status != "optimal" or is_feasible
            times.append((ours, theirs))
        ours, theirs = map(statistics.geometric_mean, zip(*times))
        gains.append(theirs / ours)
        rows.append([name, figure(ours), f"{figure(theirs)} {peer}", f"{figure(theirs / ours)}×"])
    rows.append(["Geometric mean", "", "", f"{figure(statistics.geometric_mean(gains))}×"])
    print(markdown(["Job", "Seconds", "CVXPY", "Speed-up"], rows))
    return faults


def large_table(rng):
    cells, rows, columns = table(rng, 402)
    X = nr.Variable(cells.shape, integer=True, nonneg=True)
    rules = [X.sum(axis=1) == rows, X.sum(axis=0) == columns]
    seconds, _, result = timed(nr, lambda _: (nr.sum_squares(X - cells), rules))
    print(f"A 402 × 402 table: {result.status} in {seconds:.1f} s")
    return result.status != "optimal" or seconds > 5 or any(rule.violation().any() for rule in rules)


def large_portfolio(rng):
    """Plain rounding takes the nearest lots, and ignores the budget."""
    loadings, own, index = market(rng, 500)
    lot = rng.uniform(20, 400, 500) * 100 / 2e7

    def risk(lang, lots):
        active = lot * lots - index
        return lang.sum(lang.square(loadings @ active)) + lang.sum(lang.square(own * active))

    lots = nr.Variable(500, integer=True, nonneg=True)
    rules = [lot @ lots <= 1, lot @ lots >= 0.995]
    seconds, _, result = timed(nr, lambda _: (risk(nr, lots), rules), time_limit=5)
    plain = risk(np, np.round(index / lot))
    print(
        f"500 assets in lots: {result.status} in {seconds:.1f} s, at {result.value / plain:.1%} of plain rounding's "
        f"variance, and {1 - result.bound / result.value:.2%} above the bound"
    )
    is_whole = np.array_equal(lots.value, lots.value.round())
    return not (is_whole and 0.995 <= lot @ lots.value <= 1 and result.bound <= result.value <= 1.01 * plain)


def heuristic(seeds):
    """Index tracking on 120 days of 30 assets, each held at 0 or between 6% and 20%."""
    held, rows = nr.sets.Union(nr.sets.Box(0, 0), nr.sets.Box(0.06, 0.2)), []
    for seed in seeds:
        loadings, own, index = market(rng := np.random.default_rng(seed), 30)
        returns = rng.standard_normal((120, 4)) @ loadings + own * rng.standard_normal((120, 30))

        def state(_, returns=returns, index=index):
            w = nr.Variable(30)
            return nr.sum_squares(returns @ (w - index)), [w.sum() == 1, w.within(held, axis=())]

        (quick, _, found), (slow, _, proved) = (
            timed(nr, state),
            timed(nr, state, "mixed_integer", time_limit=60),
        )
        excess = round((found.value / proved.value) ** 0.5 - 1, 6) + 0.0
        rows.append([str(seed), f"{excess:.1%}", figure(quick), f"{figure(slow)} {proved.status}"])
    print(markdown(["Seed", "Excess tracking error of `auto`", "Seconds", "`mixed_integer`"], rows))
    return 0


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["jobs", "sizes", "heuristic"])
    parser.add_argument("--seed", type=int, default=0)
    args, faults = parser.parse_args(), 0
    warnings.simplefilter("ignore")
    for name in ("published_table", "symbols"):
        state = JOBS[name][0](np.random.default_rng(0))
        timed(nr, state), timed(cp, state, "SCIP")
    if "jobs" in args.parts:
        faults += jobs(range(args.seed, args.seed + 3))
    if "sizes" in args.parts:
        faults += sum(run(np.random.default_rng(args.seed)) for run in (large_table, large_portfolio))
    if "heuristic" in args.parts:
        faults += heuristic(range(args.seed, args.seed + 8))
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
