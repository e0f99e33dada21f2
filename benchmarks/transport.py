"""Entropic transport beside POT's Sinkhorn iteration, at equal accuracy. Run it on one BLAS thread.

Ours is timed from stating the model to the checked answer. POT is asked for margins that are right to 1e-8 of
their size, which is what our default tolerance promises. It gets the plain iteration, or its log-domain one where
the plain one underflows. The exit code is 1 if one of ours is not right.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings

import numpy as np
import ot
from report import figure, markdown

import nearpoint as nr

TOLERANCE, MOST_SWEEPS = 1e-8, {"sinkhorn": 50_000, "sinkhorn_log": 3_000}
CASES = ((300, 0.05), (300, 0.01), (300, 0.002), (300, 0.0005), (300, 0.0001), (1000, 0.01), (1000, 0.0005))


def ours(cost, supply, demand, smoothing):
    plan = nr.Variable(cost.shape)
    objective = nr.sum(nr.multiply(cost, plan)) - smoothing * nr.sum(nr.entr(plan))
    margins = [nr.sum(plan, axis=1) == supply, nr.sum(plan, axis=0) == demand]
    return plan.value if nr.Problem(nr.Minimize(objective), margins).solve().status == nr.OPTIMAL else None


def theirs(cost, supply, demand, smoothing):
    method = "sinkhorn" if cost.min(axis=0).max() < 100 * smoothing > cost.max() / 100 else "sinkhorn_log"
    limits = {"stopThr": TOLERANCE * np.linalg.norm(demand), "numItermax": MOST_SWEEPS[method]}
    with warnings.catch_warnings(action="ignore"):
        return ot.sinkhorn(supply, demand, cost, smoothing, method=method, **limits)


def timed(solver, *data):
    """The least of up to five times, and the margins' relative error."""
    seconds = []
    while len(seconds) < 5 and sum(seconds) < 3:
        started, plan = time.perf_counter(), solver(*data)
        seconds.append(time.perf_counter() - started)
    if plan is None:
        return min(seconds), np.inf
    misses = (
        np.linalg.norm(plan.sum(axis=1 - k) - side) / np.linalg.norm(side) for k, side in enumerate(data[1:3])
    )
    return min(seconds), max(misses)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    rng, rows, faults = np.random.default_rng(parser.parse_args().seed), [], 0
    for n, smoothing in CASES:
        cost = ((rng.random((n, 1, 2)) - rng.random((n, 2))) ** 2).sum(axis=2)
        data = (cost, *rng.dirichlet(np.full(n, 5.0), 2), smoothing)
        (seconds, error), (peer, miss) = timed(ours, *data), timed(theirs, *data)
        ratio = f"{'' if miss <= TOLERANCE else 'over '}{figure(peer / seconds)}×"
        rows.append(
            [str(n), f"{smoothing:g}", figure(seconds), f"{error:.0e}", figure(peer), f"{miss:.0e}", ratio]
        )
        faults += not error <= TOLERANCE
    print(
        markdown(["Points", "Smoothing", "Seconds", "Error", "POT's seconds", "Its error", "Speed-up"], rows)
    )
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
