"""Images, volumes and metrics at their real sizes, and at a tenth of their unknowns.

Each runs in its own process, after a small run that loads the kernels. The time is from stating the model to the
answer, and the memory is the process's peak. A violation is measured here, with NumPy and SciPy, relative to its side.
The exit code is 1 if a status is not the expected one, or a violation is over ten times `tol`.
"""

from __future__ import annotations

import argparse
import sys
import time

import numpy as np
from isolation import isolated, peak_megabytes
from report import figure, markdown
from scipy import ndimage
from scipy.sparse.csgraph import floyd_warshall
from scipy.spatial.distance import pdist, squareform

import nearpoint as nr


def edges(lang, x):
    return sum(lang.sum(lang.abs(lang.diff(x, axis=k))) for k in range(x.ndim))


def slopes(image):
    return np.hypot(np.diff(image, axis=0)[:, :-1], np.diff(image, axis=1)[:-1]).sum()


def picture(rng, side, axes=2, isotropic=False, rank=None):
    truth = ndimage.gaussian_filter(rng.standard_normal((side,) * axes), side / 20)
    truth = (np.round(2 * truth / truth.std()) / 8 + 0.5).clip(0, 1)
    seen, measure = (
        truth + 0.1 * rng.standard_normal(truth.shape),
        slopes if isotropic else lambda u: edges(np, u),
    )
    budget = measure(truth)

    def state():
        x = nr.Variable(seen.shape, bounds=(0, 1))
        rules = [(nr.tv(x) if isotropic else edges(nr, x)) <= budget]
        return x, nr.sum_squares(x - seen), rules + ([x.within(nr.sets.Rank(rank))] if rank else [])

    def violation(x):
        values = np.linalg.svdvals(x) if rank else None
        return max(measure(x) / budget - 1, values[rank] / values[0] if rank else 0.0)

    return state, violation


def shortcut(d):
    return (d - floyd_warshall(d + 1e-300)).max() / d.max()


def metric(rng, n):
    seen = squareform(
        pdist(rng.standard_normal((n, 20)), "sqeuclidean") * rng.lognormal(0, 0.1, n * (n - 1) // 2)
    )

    def state():
        d = nr.Variable((n, n), symmetric=True)
        return d, nr.sum_squares(d - seen), [d.within(nr.sets.Metric())]

    return state, shortcut


def clustering(rng, n):
    """The linear relaxation of correlation clustering, where one judgement in seven is wrong."""
    labels = rng.integers(8, size=n)
    signs = np.triu(np.where((labels[:, None] == labels) ^ (rng.random((n, n)) < 1 / 7), 1.0, -1.0), 1)

    def state():
        d = nr.Variable((n, n), symmetric=True)
        return d, nr.sum(nr.multiply(signs, d)) + (signs < 0).sum(), [d.within(nr.sets.Metric()), d <= 1]

    return state, shortcut


# The way to make it, its side, the power of that which counts its unknowns, `tol`, and the status.
JOBS = {
    "image": (picture, 1024, 2, 1e-3, "optimal"),
    "isotropic image": (lambda rng, side: picture(rng, side, isotropic=True), 1024, 2, 1e-3, "optimal"),
    "volume": (lambda rng, side: picture(rng, side, 3), 128, 3, 1e-3, "optimal"),
    "image of rank 32": (lambda rng, side: picture(rng, side, rank=32), 256, 2, 1e-4, "stationary"),
    "metric": (metric, 2000, 2, 1e-6, "optimal"),
    "clustering": (clustering, 200, 2, 1e-8, "optimal"),
}


def measure(start_clock, name, side, seed):
    make, whole, power, tol, _ = JOBS[name]
    for size in (min(side, whole, round(6500 ** (1 / power))), side):
        state, violation = make(np.random.default_rng(seed), size)
        start_clock()
        started = time.perf_counter()
        x, objective, rules = state()
        status = nr.Problem(nr.Minimize(objective), rules).solve(tol=tol).status
        record = {"status": status, "seconds": time.perf_counter() - started, "megabytes": peak_megabytes()}
    return record | {"violation": violation(x.value)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    args, rows, faults = parser.parse_args(), [], 0
    for name in args.names or JOBS:
        _, side, power, tol, status = JOBS[name]
        row = [name, f"{side:,}", f"{tol:.0e}"]
        for size in (side, round(side / 10 ** (1 / power))):
            record = isolated(measure, name, size, args.seed, limit=600)
            is_right = record["status"] == status and record["violation"] <= 10 * tol
            faults += not is_right
            row += (
                [figure(record["seconds"]), f"{record['megabytes']:,.0f}"] if is_right else [str(record), ""]
            )
        rows.append(row)
    print(
        markdown(
            ["Job", "Side", "`tol`", "Seconds", "Peak MB", "Seconds at a tenth", "Peak MB at a tenth"], rows
        )
    )
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
