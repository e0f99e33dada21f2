"""Run CVXPY's own tests, and solve each continuous convex problem in them through the bridge too.

    python benchmarks/cvxpy_suite.py [pytest's arguments, such as -k test_complex]

The tests come with CVXPY's wheel. Each problem gets 5 s. An answer is wrong if CVXPY's own evaluation finds it
infeasible, or if its status or value differs from that of both Clarabel and SCS. It fails past 6% refused, past
8 problems at a limit, or with any that is wrong or crashes.
"""

import collections
import json
import os
import subprocess
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from nearpoint import ModelError
from nearpoint.cvxpy import solve as bridge

SECONDS, TOLERANCE = 5, 1e-4
MOST_REFUSED, MOST_LIMITS = 0.06, 8
PEERS = (("CLARABEL", {}), ("SCS", {"eps": 1e-8, "max_iters": 50_000}))
ANSWERS = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
their_solve = cp.Problem.solve


def references(problem):
    for solver, options in PEERS:
        fresh = cp.Problem(problem.objective, problem.constraints)
        try:
            their_solve(fresh, solver=solver, **options)
        except Exception:
            continue
        if fresh.status in ANSWERS:
            yield fresh.status, fresh.solution.opt_val


def violation(constraint):
    if isinstance(constraint, cp.SOC) and constraint.args[1].is_complex():  # its residual drops a part
        constraint = cp.SOC(constraint.args[0], cp.Constant(abs(constraint.args[1].value)), constraint.axis)
    try:
        size = max(1, *(np.abs(arg.value).max(initial=0) for arg in constraint.args))
        return float(np.max(constraint.violation(), initial=0)) / size
    except Exception:  # CVXPY cannot evaluate every cone
        return 0.0


def verdict(problem):
    ours = cp.Problem(problem.objective, problem.constraints)
    try:
        bridge(ours, time_limit=SECONDS)
    except ModelError as error:
        return "refused", str(error)
    except Exception:
        return "crashed", traceback.format_exc(limit=-3)
    result = ours.solver_stats.extra_stats
    if ours.status not in ANSWERS:
        return "limit", f"{result} {result.residuals}"
    if ours.status == cp.OPTIMAL and (worst := max(map(violation, ours.constraints), default=0)) > TOLERANCE:
        return "wrong", f"{result}, violation {worst}"
    value, others = ours.solution.opt_val, []
    for status, theirs in references(problem):
        if status == ours.status and np.isclose(value, theirs, rtol=TOLERANCE, atol=TOLERANCE):
            return "right", ""
        sense = 1 if isinstance(ours.objective, cp.Minimize) else -1
        if status == ours.status == cp.OPTIMAL and worst == 0 and sense * (ours.value - theirs) < 0:
            return "better", f"{result} beside {theirs}, with no violation at all"
        others.append((status, theirs))
    return ("wrong", f"{result} beside {others}") if others else ("unconfirmed", str(result))


def is_ours_to_solve(problem, options):
    if any(options.get(mode) for mode in ("gp", "qcp", "nlp")) or any(
        p.value is None for p in problem.parameters()
    ):
        return False
    return problem.is_dcp() and not problem.is_mixed_integer()


@pytest.fixture(autouse=True)
def also_through_the_bridge(request, monkeypatch):
    depth = 0

    def solve(problem, *args, **options):
        nonlocal depth
        depth += 1
        try:
            answer = their_solve(problem, *args, **options)
            if depth == 1 and is_ours_to_solve(problem, options):
                leaves = [*problem.variables(), *(v for c in problem.constraints for v in c.dual_variables)]
                before = [leaf._value for leaf in leaves]
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    line = json.dumps([*verdict(problem), request.node.nodeid])
                for leaf, value in zip(leaves, before):
                    leaf._value = value
                with open(os.environ["VERDICTS"], "a", encoding="utf-8") as log:
                    print(line, file=log)
            return answer
        finally:
            depth -= 1

    monkeypatch.setattr(cp.Problem, "solve", solve)


def main():
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "verdicts")
        log.touch()
        environment = os.environ | {"VERDICTS": str(log), "PYTHONPATH": str(Path(__file__).resolve().parent)}
        command = [sys.executable, "-m", "pytest", "-p", Path(__file__).stem, "--pyargs", "cvxpy.tests", "-q"]
        subprocess.run([*command, "--tb=no", *sys.argv[1:]], cwd=folder, env=environment, capture_output=True)
        lines = [json.loads(line) for line in log.read_text(encoding="utf-8").splitlines()]
    for kind, detail, test in sorted(line for line in lines if line[0] != "right"):
        print(kind, test, detail)
    counts = collections.Counter(kind for kind, *_ in lines)
    print(f"{len(lines)} problems:", ", ".join(f"{count} {kind}" for kind, count in counts.most_common()))
    held = counts["refused"] <= MOST_REFUSED * len(lines) and counts["limit"] <= MOST_LIMITS
    return int(not lines or not held or bool(counts["wrong"] + counts["crashed"]))


if __name__ == "__main__":
    sys.exit(main())
