"""Solving one model for many values of its parameters."""

from __future__ import annotations

import functools
import os
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from nearpoint.compile.compiler import Compiler, collector_paused
from nearpoint.compile.convex import Compilation
from nearpoint.compile.survey import Survey, parameters_in
from nearpoint.errors import ModelError
from nearpoint.forms import Candidate, Convex, Program, Quadratic, Step
from nearpoint.model import tree
from nearpoint.model.leaves import Parameter, Variable
from nearpoint.model.linear import Add
from nearpoint.result import Result
from nearpoint.solve import driver
from nearpoint.solve.audit import Auditor
from nearpoint.solve.choose import Stage, choose, compile_for
from nearpoint.solve.registry import Asked
from nearpoint.solve.results import is_unfinished, result_of
from nearpoint.verify.checker import check

CHUNK_ENTRIES = 1 << 13  # a batch is compiled this many unknowns at a time, which bounds its memory
THREADED_COST = 50_000  # multiplications a sweep; below it, threads would only contend for the interpreter
ENTRY_COST = 10  # multiplications that a block's own step takes for each entry
PAUSED_NODES = 1e7  # over a whole batch; for more, garbage must be collected on the way


class _Job(NamedTuple):
    compilation: Compilation
    plan: Sequence[Stage]
    data: dict[Parameter, Any]


def _count(survey: Survey, stacked: Mapping[Parameter, Any]) -> int:
    if not isinstance(stacked, Mapping) or not stacked:
        raise ModelError(
            "solve_batch needs a mapping from parameters to their stacked values, as in {p: values}"
        )
    for key, values in stacked.items():
        if not any(key is tree.shown(parameter) for parameter in survey.parameters):
            known = list(map(tree.shown, survey.parameters[:6]))
            raise ModelError(f"{key!r} is not a parameter of this problem; its parameters are {known}")
        if not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
            raise ModelError(
                f"the values of {key.name} must be stacked along a first axis, one for each problem"
            )
    if len(set(map(len, stacked.values()))) > 1:
        lengths = {key.name: len(values) for key, values in stacked.items()}
        raise ModelError(
            f"the parameters have different numbers of values, {lengths}; give each the same number"
        )
    return len(next(iter(stacked.values())))


def _compiling(compiler: Compiler, stacked: Mapping[Parameter, Any], method: Asked) -> Callable[[int], _Job]:
    def job(k: int) -> _Job:
        try:
            for parameter, values in stacked.items():
                tree.shown(parameter).value = values[k]
            compilation = compile_for(compiler, method)
        except ModelError as error:
            raise ModelError(f"in problem {k} of the batch: {error}") from None
        return _Job(compilation, choose(compilation.form, method).plan, {p: tree.held(p) for p in stacked})

    return job


def _retargeting(
    compiler: Compiler, auditor: Auditor, stacked: Mapping[Parameter, Any], method: Asked
) -> Callable[[int], _Job] | None:
    """If the only parameter that changes is the point to project, one compilation serves the whole batch."""
    survey, (parameter, values) = compiler.survey, next(iter(stacked.items()))
    users = [node for node in survey.nodes if any(arg is parameter for arg in tree.operands(node))]
    roots = [root for constraint in survey.constraints for root in tree.roots(constraint)]
    if (
        len(stacked) > 1
        or tree.shown(parameter) is not parameter
        or any(p is parameter for p in parameters_in(roots))
    ):
        return None
    if not all(
        isinstance(n, Add) and any(isinstance(arg, Variable) for arg in tree.operands(n)) for n in users
    ):
        return None
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiu" or np.ma.is_masked(values):
        return None
    if (
        values.shape[1:] != parameter.shape
        or not np.isfinite(values).all()
        or tree.traits(parameter) - {"nonneg"}
        or (tree.traits(parameter) and (values < 0).any())
    ):
        return None  # the ordinary path names the fault
    probe = np.random.default_rng(0).random(parameter.shape)
    base = _compiling(compiler, {parameter: [probe]}, method)(0)
    form = base.compilation.form
    if not base.compilation.is_literal or form.program.objective.linear is not None:
        return None
    program, goal = form.program, form.program.objective
    if goal.center.size != probe.size or not np.allclose(goal.center, probe.ravel(), rtol=1e-15, atol=0):
        return None
    if auditor(base.compilation, base.data, 0.0, None):
        return None  # the ordinary path reports the fault
    targets = np.array(values, dtype=float, order="C").reshape(len(values), -1)

    def job(k: int) -> _Job:
        distance = Quadratic(goal.weights, targets[k], constant=goal.constant, units=goal.units)
        moved = Convex(
            Program(distance, program.blocks, program.bounds, False, program.memo), form.rewrite, form.boxes
        )
        return _Job(
            Compilation(moved, *base.compilation[1:]),
            base.plan,
            {parameter: targets[k].reshape(parameter.shape)},
        )

    return job


def solve_batch(
    compiler: Compiler,
    auditor: Auditor,
    stacked: Mapping[Parameter, Any],
    method: Asked,
    settings: driver.Settings,
    options: Mapping[str, Any],
) -> tuple[list[Result], list[int]]:
    """Compile on this thread, which alone sets the parameters, and solve on all cores.

    Returns the results, and the positions of those that are unfinished.
    """
    survey, results, unfinished = compiler.survey, list[Result](), list[int]()
    count = _count(survey, stacked)
    stacked = {
        tree.store(key): values.to_numpy() if hasattr(values, "iloc") else values
        for key, values in stacked.items()
    }
    before = {parameter: (tree.held(parameter), tree.labels(parameter)) for parameter in stacked}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    chunk = max(2 * cores, CHUNK_ENTRIES // max(sum(v.size for v in survey.variables), 1))

    def solved(job: _Job, ahead: Candidate | None = None) -> Result:
        form, now = job.compilation.form, time.perf_counter()
        audit = functools.partial(auditor, job.compilation, job.data, settings.tol)
        verdict = None if ahead is None else check(form.program, ahead, settings.tol)
        if verdict is not None and verdict.error <= settings.tol and not audit(verdict):
            status = "feasible" if form.program.any_point else "optimal"
            outcome = driver.Outcome(status, "pivoting", [Step(1, "pivoting", 0.0, 0.0)], verdict, None)
        else:
            deadline = now + (settings.deadline - settings.started)
            own = settings._replace(started=now, deadline=deadline, audit=audit, automatic=method == "auto")
            outcome = driver.run(form, job.plan, form.cold_start(), own, options)
        return result_of(survey, job.compilation, outcome, now, job.data, False)

    try:
        with ThreadPoolExecutor(cores) as pool, collector_paused(count * len(survey.nodes) < PAUSED_NODES):
            make = (count and _retargeting(compiler, auditor, stacked, method)) or _compiling(
                compiler, stacked, method
            )
            for first in range(0, count, chunk):
                jobs = [make(k) for k in range(first, min(first + chunk, count))]
                forms = [job.compilation.form for job in jobs]
                if not options and all(job.plan[0].method.name == "pivoting" for job in jobs):
                    from nearpoint.backends.engines.pivoting import solve_ahead

                    with np.errstate(all="ignore"):
                        results += map(solved, jobs, solve_ahead(forms, pool, cores))
                else:
                    blocks = getattr(forms[0], "program", forms[0]).blocks
                    heavy = sum(b.map.cost + ENTRY_COST * b.piece.size for b in blocks) >= THREADED_COST
                    results += pool.map(solved, jobs) if heavy else map(solved, jobs)
                unfinished += [k for k, form in enumerate(forms, first) if is_unfinished(results[k], form)]
    finally:
        for parameter, (value, labels) in before.items():
            tree.restore(parameter, value, labels)
    return results, unfinished
