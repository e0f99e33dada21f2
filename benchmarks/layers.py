"""A PyTorch layer, forward and backward, beside cvxpylayers and, for a QP, qpth. Run it on one BLAS thread.

Each time is the least of three passes over a batch, and cvxpylayers gets the faster of SCS and Clarabel. Our points
are held against SCS at 1e-10, and our gradients against central differences of its answers. qpth declares an old
NumPy but runs on the new one: install it with `pip install --no-deps qpth`. The exit code is 1 if one of ours is not
right.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import time
import warnings
from importlib.util import find_spec

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from layer_jobs import FURTHER, JOBS
from report import figure, markdown

import nearpoint as nr
from nearpoint.torch import Layer

SOLVERS = ({"solve_method": "SCS", "eps": 1e-8}, {"solve_method": "Clarabel"})
POINT, SLOPE, STEP = 1e-5, 1e-2, 2e-4  # the errors that are allowed, and the step of a difference
CHECKED = 5  # items of each batch


def timed(layer, arrays, **options):
    """Seconds forward and backward, and the points and gradients for the arrays themselves."""
    passes = []
    for factor in (1.1, 0.9, 1.0):
        tensors = [torch.tensor(factor * array, requires_grad=True) for array in arrays]
        started = time.perf_counter()
        points = layer(*tensors, **options)[0]
        solved = time.perf_counter()
        points.sin().sum().backward()
        passes.append((solved - started, time.perf_counter() - solved))
    return min(passes, key=sum), points.detach().numpy(), [tensor.grad.numpy() for tensor in tensors]


def errors(job, points, gradients):
    """The largest error of a point, and the median one of a slope, since a difference may cross a kink."""
    (problem, parameters, (x,)), rng, misses, slips = job.state(cp), np.random.default_rng(1), [], []
    for k in range(CHECKED):
        own = [gradient[k] for gradient in gradients]
        moves = [g / (np.abs(g).max() or 1.0) + 0.3 * rng.standard_normal(g.shape) for g in own]
        answers = []
        for step in (0.0, STEP, -STEP):
            for parameter, array, move in zip(parameters, job.arrays, moves):
                parameter.value = array[k] + step * move
            problem.solve(solver="SCS", eps=1e-10, max_iters=100_000)
            answers.append(x.value)
        slope = (np.sin(answers[1]) - np.sin(answers[2])).sum() / (2 * STEP)
        slips.append(abs(sum(np.vdot(g, move) for g, move in zip(own, moves)) / slope - 1))
        misses.append(np.abs(points[k] - answers[0]).max())
    return max(misses), statistics.median(slips)


def by_qpth(job, points):
    """Its seconds, if the job is a QP that it gets right to 1e-4."""
    if job.as_qp is None or not find_spec("qpth"):
        return None
    from qpth.qp import QPFunction

    seconds, found, _ = timed(lambda *tensors: [QPFunction(verbose=-1)(*job.as_qp(*tensors))], job.arrays)
    return sum(seconds) if np.abs(found - points.reshape(found.shape)).max() <= 1e-4 else None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", choices=[[], *JOBS, *FURTHER], metavar="job")
    parser.add_argument("--further", action="store_true", help="the second list of jobs")
    parser.add_argument("--batch", type=int, default=16)
    parser.add_argument("--seed", type=int, default=0)
    options, rows, ratios, shares, faults = parser.parse_args(), [], [], [], 0
    warnings.simplefilter("ignore")
    for name in options.names or (FURTHER if options.further else JOBS):
        job = (JOBS | FURTHER)[name](np.random.default_rng(options.seed), options.batch)
        peer = min(sum(timed(CvxpyLayer(*job.state(cp)), job.arrays, solver_args=own)[0]) for own in SOLVERS)
        seconds, points, gradients = timed(Layer(*job.state(nr)), job.arrays)
        (miss, slip), special = errors(job, points, gradients), by_qpth(job, points)
        faults += not (miss <= POINT and slip <= SLOPE)
        ratios.append(peer / sum(seconds))
        shares.append(seconds[1] / seconds[0])
        times = [figure(1e3 * part / options.batch) for part in seconds]
        speeds = [f"{figure(other / sum(seconds))}×" if other else "–" for other in (peer, special)]
        rows.append([name, *times, *speeds, f"{miss:.0e}", f"{slip:.0e}"])
    header = [
        "Job",
        "Forward, ms",
        "Backward, ms",
        "Speed-up on cvxpylayers",
        "On qpth",
        "Point error",
        "Slope error",
    ]
    print(markdown(header, rows))
    speed, share = map(statistics.geometric_mean, (ratios, shares))
    print(f"\nGeometric means: {figure(speed)}× cvxpylayers, and backward takes {figure(share)} of forward.")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
