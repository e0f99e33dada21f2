"""How soon a time limit and Ctrl-C end solves that would take far longer. It needs POSIX signals.

Each model is solved with a limit of 1 s. It is then stated anew and sent SIGINT after 1 s by another process, and
that problem is solved again with the limit. Kernels are compiled by an earlier solve that is not timed.
"""

from __future__ import annotations

import argparse
import os
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import psutil
from long_jobs import JOBS
from report import markdown

import nearpoint as nr

LIMIT, LATEST = 1, 3  # seconds


def timed(problem, method, **limit):
    started = time.perf_counter()
    try:
        status = problem.solve(method, **limit).status
    except KeyboardInterrupt:
        status = "interrupted"
    return time.perf_counter() - started, status


def interrupted(problem, method):
    script = f"sleep {LIMIT}; kill -INT {os.getpid()}"
    with subprocess.Popen(["sh", "-c", script], start_new_session=True) as sender:
        found = timed(problem, method)
        if sender.poll() is None:
            os.killpg(sender.pid, signal.SIGKILL)
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the models whose name or method has one of these")
    words = parser.parse_args().words
    warnings.simplefilter("ignore", nr.ConvergenceWarning)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    rows, failures = [], 0
    for name, (state, method) in JOBS.items():
        if words and not any(word in f"{name} {method}" for word in words):
            continue
        timed(state(np.random.default_rng(0)), method, time_limit=LIMIT)
        runs = [timed(state(np.random.default_rng(0)), method, time_limit=LIMIT)]
        runs.append(interrupted(problem := state(np.random.default_rng(0)), method))
        left = len(psutil.Process().children(recursive=True))
        runs.append(timed(problem, method, time_limit=LIMIT))
        left += len(psutil.Process().children(recursive=True))
        failures += bool(left) or max(seconds for seconds, _ in runs) > LATEST
        rows.append([name, method, *(f"{seconds:.1f}, {status}" for seconds, status in runs), str(left)])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print(
        markdown(["Model", "Method", "With the limit", "With Ctrl-C", "Solved again", "Processes left"], rows)
    )
    print(f"{len(rows) - failures} of {len(rows)} end within {LATEST} s and leave no process")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
