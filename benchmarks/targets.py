"""The speed targets beside the main table, each a ratio within one run. Name some, or run them all.

    eigh     the nearest correlation matrix at n = 500, in eigendecompositions
    lone     one Monotone or Simplex projection of a million entries, against the specialists
    resolve  a new target for 30 variables under 60 dense halfspaces, against CVXPY's re-solve
    batch    the same through solve_batch, against DAQP for each problem
    scale    time and memory on the largest sizes, and their growth from a tenth of the data
    startup  the import, the first solve with and without cached kernels, and a read-only install

A figure counts only if the answers behind it are right. The exit code is 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import importlib.util
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from isolation import Clock, Record, isolated, peak_megabytes
from report import TOLERANCE, figure, markdown
from solvers import OURS, modeled
from workloads import SUITE

import nearpoint as nr

Options = argparse.Namespace
# workload: (large size, the power of the size that its data grow with)
LARGE = {"polyhedron": (1_000_000, 1), "birkhoff": (4000, 2), "metric": (200, 3)}
RESOLVERS = {"OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8}, "PIQP": {}, "CLARABEL": {}}
FIRST_SOLVE = """
import time
from workloads import polyhedron
case = polyhedron(200, 0)
started = time.perf_counter()
import nearpoint
problem, x = case.state(nearpoint)
assert problem.solve().status == "optimal" and case.violation(x.value) <= 1e-6
print(time.perf_counter() - started)
"""
UNWRITABLE = """
import os, nearpoint
folder = os.path.dirname(nearpoint.__file__)
assert os.path.samefile(os.path.dirname(folder), os.environ["HOME"]), "the copy was not imported"
assert not os.access(folder, os.W_OK), "the copy is writable"
"""


class Row(NamedTuple):
    measure: str
    reached: str
    goal: str = "–"
    met: bool | None = None
    detail: str = ""


def at_most(measure: str, value: float, bound: float, detail: str) -> Row:
    return Row(measure, figure(value), f"≤ {bound:g}", value <= bound, detail)


def expect(holds: Any, fault: str) -> None:
    if not holds:
        raise RuntimeError(fault)


def agree(x: Any, y: Any) -> bool:
    return bool(np.max(np.abs(np.asarray(x) - y)) <= TOLERANCE * np.max(np.abs(y)))


def timed(call: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The median seconds of a call after one to warm up, and its answer."""
    answer, times = call(), []
    for _ in range(repeats):
        started = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - started)
    return statistics.median(times), answer


def eigh(options: Options) -> Iterator[Row]:
    make, small, size = SUITE["correlation"]
    case = make(small if options.quick else size, options.seed)
    ours, (status, x) = timed(lambda: modeled(OURS, case))
    expect(status == "optimal" and case.violation(x) <= TOLERANCE, f"a wrong answer, with status {status}")
    unit, _ = timed(lambda: np.linalg.eigh(case.target), 15)
    yield at_most("correlation / eigh", ours / unit, 14, f"{ours * 1e3:.3g} ms, eigh {unit * 1e3:.3g} ms")


def simplex_by_sorting(v: np.ndarray) -> np.ndarray:
    """The threshold is the largest of (sum of the k greatest entries − 1) / k."""
    threshold = np.max((np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, v.size + 1))
    return np.asarray(np.maximum(v - threshold, 0))


def lone(options: Options) -> Iterator[Row]:
    from scipy.optimize import isotonic_regression

    v = np.random.default_rng(options.seed).standard_normal(10**4 if options.quick else 10**6)
    simplex: dict[str, Callable[[Any], Any]] = {"NumPy sort": simplex_by_sorting}
    if importlib.util.find_spec("ot"):
        simplex["POT"] = importlib.import_module("ot.utils").proj_simplex
    else:
        yield Row("Simplex / POT", "not installed")
    monotone = {"SciPy": lambda v: isotonic_regression(v).x}
    for kind, peers in ((nr.sets.Monotone, monotone), (nr.sets.Simplex, simplex)):
        ours, x = timed(partial(nr.project, v, kind()), 9)
        for name, routine in peers.items():
            theirs, y = timed(partial(routine, v), 9)
            expect(agree(x, y), f"{kind.__name__} disagrees with {name}")
            detail = f"{ours * 1e3:.3g} ms against {theirs * 1e3:.3g} ms"
            yield at_most(f"{kind.__name__} / {name}", ours / theirs, 1.5, detail)


def halfspaces(options: Options, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, b and independent targets, so that a warm start knows nothing of the next active set."""
    rng = np.random.default_rng(options.seed)
    a, b = rng.standard_normal((60, 30)), rng.uniform(0.5, 1.5, 60)
    return a, b, rng.standard_normal((10 if options.quick else count, 30))


def parametrised(lang: Any, a: np.ndarray, b: np.ndarray) -> tuple[Any, Any, Any]:
    x, target = lang.Variable(a.shape[1]), lang.Parameter(a.shape[1])
    return lang.Problem(lang.Minimize(lang.sum_squares(x - target)), [a @ x <= b]), x, target


def resolving(lang: Any, a: Any, b: Any, targets: Any, **settings: Any) -> tuple[float, np.ndarray]:
    """Seconds for each re-solve, and the points."""
    problem, x, target = parametrised(lang, a, b)

    def solve(value: np.ndarray) -> Any:
        target.value = value
        problem.solve(**settings)
        expect(problem.status == "optimal", f"{lang.__name__} ended with status {problem.status}")
        return x.value

    seconds, points = timed(lambda: [solve(value) for value in targets], 3)
    return seconds / len(targets), np.array(points)


def resolve(options: Options) -> Iterator[Row]:
    if not importlib.util.find_spec("cvxpy"):
        yield Row("CVXPY / re-solve", "not installed")
        return
    import cvxpy

    a, b, targets = halfspaces(options, 200)
    ours, points = resolving(nr, a, b, targets)
    expect(np.max(points @ a.T - b) <= TOLERANCE, "a point is infeasible")
    times = {}
    for solver in sorted(RESOLVERS.keys() & set(cvxpy.installed_solvers())):
        seconds, theirs = resolving(cvxpy, a, b, targets, solver=solver, **RESOLVERS[solver])
        if agree(*(np.linalg.norm(x - targets, axis=1) for x in (points, theirs))):
            times[solver] = seconds
    expect(times, "no solver under CVXPY agrees with the distances")
    ratio = min(times.values()) / ours
    detail = ", ".join(f"{name} {seconds * 1e6:.0f} µs" for name, seconds in {OURS: ours, **times}.items())
    yield Row("fastest CVXPY / re-solve", figure(ratio), "≥ 8", ratio >= 8, detail)


def batch(options: Options) -> Iterator[Row]:
    if not importlib.util.find_spec("daqp"):
        yield Row("solve_batch / DAQP", "not installed")
        return
    import daqp

    a, b, targets = halfspaces(options, 2000)
    problem, x, target = parametrised(nr, a, b)
    hessian = np.eye(a.shape[1])
    ours, results = timed(lambda: problem.solve_batch({target: targets}), 3)
    theirs, points = timed(lambda: [daqp.solve(hessian, -v, a, b, primal_tol=1e-9)[0] for v in targets], 3)
    expect(all(result.status == "optimal" for result in results), "a result is not optimal")
    expect(agree([result[x] for result in results], np.array(points)), "the points disagree with DAQP's")
    detail = f"{ours / len(targets) * 1e6:.0f} µs against {theirs / len(targets) * 1e6:.0f} µs a problem"
    yield at_most("solve_batch / DAQP", ours / theirs, 3, detail)


def solve_large(start_clock: Clock, name: str, size: int, seed: int) -> Record:
    make, small, _ = SUITE[name]
    modeled(OURS, make(small, seed))
    case = make(size, seed)
    start_clock()
    started = time.perf_counter()
    problem, x = case.state(nr)
    result = problem.solve()
    seconds, peak = time.perf_counter() - started, peak_megabytes()
    expect(result.status == "optimal" and case.violation(x.value) <= TOLERANCE, f"wrong, as {result.status}")
    steps = result.history  # the first step's time includes compiling the model
    each = (steps[-1].elapsed - steps[0].elapsed) / (len(steps) - 1) if len(steps) > 1 else seconds
    detail = f"{seconds:.3g} s, {len(steps)} iterations of {result.method}, {each * 1e3:.3g} ms each"
    return {"status": result.status, "peak_mb": peak, "iteration": each, "detail": detail}


def scale(options: Options) -> Iterator[Row]:
    for name, (large, power) in LARGE.items():
        size = 2 * SUITE[name][1] if options.quick else large
        runs = []
        for n in (round(size / 10 ** (1 / power)), size):
            run = isolated(solve_large, name, n, options.seed, limit=options.time_limit)
            if run["status"] == "optimal":
                runs.append(run)
                yield at_most(f"{name} {n:,}: peak GB", run["peak_mb"] / 1e3, 4, run["detail"])
            else:
                yield Row(f"{name} {n:,}", run["status"], met=False, detail=run.get("detail", ""))
        if len(runs) == 2:
            tenth, whole = runs
            yield at_most(f"{name}: growth of memory", whole["peak_mb"] / tenth["peak_mb"], 12, "")
            growth = figure(whole["iteration"] / tenth["iteration"])
            yield Row(f"{name}: growth of an iteration's time", growth, "about 10")


def fresh(code: str, folder: Path, prefix: tuple[str, ...] = (), **environment: str) -> float:
    """The number that `code` prints in a new interpreter, which finds packages in `folder` first."""
    inherited = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    env = {**inherited, "PYTHONPATH": str(Path(__file__).resolve().parent), **environment}
    command = [*prefix, sys.executable, "-c", code]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=300)
    expect(done.returncode == 0, done.stderr.strip().rpartition("\n")[2])
    return float(done.stdout)


def import_seconds(module: str, folder: Path, repeats: int) -> float:
    code = f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
    return min(fresh(code, folder) for _ in range(repeats))


def read_only(folder: Path) -> Row:
    """Solve from a copy of the package, when neither it nor the home folder can be written."""
    prefix: tuple[str, ...] = ()
    if os.geteuid() == 0:  # root ignores file modes unless the child gives that right up
        if not shutil.which("setpriv"):
            return Row("read-only install", "not run", detail="as root, this needs setpriv")
        prefix = ("setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override")
    shutil.copytree(Path(nr.__file__).parent, folder / OURS, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o555)
    seconds = fresh(UNWRITABLE + FIRST_SOLVE, folder, prefix, HOME=str(folder))
    return Row("read-only install", "solves", "solves", True, f"{seconds:.3g} s, with nowhere to cache")


def startup(options: Options) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder, repeats = Path(name), 1 if options.quick else 5
        if importlib.util.find_spec("cvxpy"):
            ours, theirs = (import_seconds(module, folder, repeats) for module in (OURS, "cvxpy"))
            yield at_most(
                "import nearpoint / cvxpy", ours / theirs, 1, f"{ours:.3g} s against {theirs:.3g} s"
            )
        else:
            yield Row("import nearpoint / cvxpy", "not installed")
        cache = folder / "kernels"
        cold = fresh(FIRST_SOLVE, folder, NUMBA_CACHE_DIR=str(cache))
        yield at_most("first solve, empty cache: seconds", cold, 5, "a small polyhedron, with the import")
        written = {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}
        warm = fresh(FIRST_SOLVE, folder, NUMBA_CACHE_DIR=str(cache))
        reused = written == {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}
        detail = f"{warm:.3g} s, {len(written)} cached kernels"
        yield Row("first solve, filled / empty cache", figure(warm / cold), "no compiling", reused, detail)
        yield read_only(folder / "install")


TARGETS = {target.__name__: target for target in (eigh, lone, resolve, batch, scale, startup)}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="target")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="small sizes, where the goals do not apply")
    parser.add_argument("--time-limit", type=float, default=300.0, help="seconds for one solve of `scale`")
    options = parser.parse_args()
    if unknown := set(options.names) - TARGETS.keys():
        parser.error(f"no target is named {', '.join(sorted(unknown))}; choose from {', '.join(TARGETS)}")

    print(markdown(["Target", "Measure", "Reached", "Goal", "Met", "Detail"], []))
    missed = False
    for name in options.names or TARGETS:
        try:
            for row in TARGETS[name](options):
                met = None if options.quick and row.goal != "–" else row.met
                missed |= met is False
                verdict = {True: "yes", False: "no", None: "–"}[met]
                print(f"| {' | '.join([name, *row[:3], verdict, row.detail])} |", flush=True)
        except Exception as error:  # one failure must not hide the other targets
            missed = True
            print(f"| {name} | – | failed | – | no | {type(error).__name__}: {error} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
