"""Time, peak memory and accuracy of nearpoint beside CVXPY's solvers and the specialists.

Each solver gets a fresh process for each workload, and warms up on the small size. A time runs from stating
the model to the answer, and is the median of up to three runs. Peak memory is that of the whole process
after the first run, with its imports and data. The distance error is relative to the nearest feasible
answer of any solver. nearpoint runs with its defaults; the exit code is 1 if any of its answers is not right.
"""

from __future__ import annotations

import argparse
import gc
import importlib.metadata
import json
import os
import platform
import statistics
import sys
import time
from pathlib import Path

import numpy as np
import report
from isolation import TIMED_OUT, Clock, Record, isolated, peak_megabytes
from solvers import OURS, PEERS, SOLVERS
from workloads import WORKLOADS

REPEATS = 3
REPEAT_BUDGET = 5.0  # seconds; longer runs are steady enough to time once
PACKAGES = {OURS, "numpy", "numba", "cvxpy", *(name.lower() for name in PEERS)}


def measure(start_clock: Clock, solver: str, workload: str, size: int, seed: int, repeats: int) -> Record:
    solve, (make, small, _) = SOLVERS[solver].solve, WORKLOADS[workload]
    solve(make(small, seed))
    case = make(size, seed)
    times: list[float] = []
    peaks = []
    while len(times) < repeats and sum(times) < REPEAT_BUDGET:
        gc.collect()
        start_clock()
        started = time.perf_counter()
        status, x = solve(case)
        times.append(time.perf_counter() - started)
        peaks.append(peak_megabytes())
    start_clock()
    record = {"status": status, "seconds": statistics.median_low(times), "times": times, "peak_mb": peaks[0]}
    if x is not None and np.isfinite(x).all():
        record |= {"violation": case.violation(x), "distance": float(np.linalg.norm(x - case.target))}
    return record


def compare(workload: str, args: argparse.Namespace) -> list[Record]:
    """The judged records of every chosen solver that applies to the workload."""
    size = WORKLOADS[workload][1 if args.quick else 2]
    records = []
    for name, solver in SOLVERS.items():
        if name not in (OURS, *args.peers) or workload not in solver.workloads:
            continue
        record: Record = {"status": "not installed"}
        if solver.installed():
            repeats = 1 if args.quick else REPEATS
            record = isolated(measure, name, workload, size, args.seed, repeats, limit=args.time_limit)
        if record.get("seconds", 0) > args.time_limit:
            record = {"status": TIMED_OUT}
        print(f"{workload}, {name}: {record.get('detail', record['status'])}", file=sys.stderr, flush=True)
        records.append({"workload": workload, "size": size, "solver": name, **record})
    report.judge(records)
    return records


def machine() -> Record:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = {str(d.name).lower(): d.version for d in importlib.metadata.distributions()}
    return {
        "processor": models[0] if models else platform.processor(),
        "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "threads": {name: value for name, value in os.environ.items() if name.endswith("_NUM_THREADS")},
        "versions": {name: versions[name] for name in sorted(PACKAGES & versions.keys())},
    }


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="default: all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="small sizes, one run each")
    parser.add_argument("--time-limit", type=float, default=20.0, help="seconds for one solve (default: 20)")
    parser.add_argument(
        "--json", type=Path, default=Path("build/benchmark.json"), help="default: %(default)s"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the times; needs Matplotlib")
    args = parser.parse_args()
    if not 0 < args.time_limit < float("inf"):
        parser.error("--time-limit must be a positive number of seconds")
    for path in filter(None, (args.json, args.plot)):
        path.parent.mkdir(parents=True, exist_ok=True)

    records: list[Record] = []
    run = {"arguments": sys.argv[1:], "seed": args.seed, "time_limit": args.time_limit, "machine": machine()}
    for workload in dict.fromkeys(args.workloads):
        records += compare(workload, args)
        args.json.write_text(json.dumps({**run, "records": records}, indent=1) + "\n")
    print(
        report.time_table(records, args.time_limit), report.detail_table(records, args.time_limit), sep="\n\n"
    )
    if args.plot:
        report.plot(records, args.time_limit, args.plot)
    return 0 if all(r["right"] for r in records if r["solver"] == OURS) else 1


if __name__ == "__main__":
    sys.exit(main())
