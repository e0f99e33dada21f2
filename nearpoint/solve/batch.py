"""Solving one model for many values of its parameters."""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint.compile.compiler import Compiler, collector_paused
from nearpoint.compile.convex import Compilation
from nearpoint.compile.convexity import NotConvex
from nearpoint.compile.survey import Survey
from nearpoint.core import limits
from nearpoint.core.data import Array
from nearpoint.core.labels import compare_labels, labels_of
from nearpoint.core.limits import cores
from nearpoint.errors import ModelError
from nearpoint.model import traits, tree
from nearpoint.model.leaves import Parameter
from nearpoint.result import Result
from nearpoint.solve import driver
from nearpoint.solve.audit import Auditor
from nearpoint.solve.choose import Stage, choose, compile_for
from nearpoint.solve.registry import METHODS, Asked
from nearpoint.solve.resident import first_resident
from nearpoint.solve.results import ANSWERED, is_unfinished, name_of, result_of
from nearpoint.solve.stack import Stack
from nearpoint.solve.threads import each_of

CHUNK_ENTRIES = 1 << 13  # a batch is compiled this many unknowns at a time, which bounds its memory
STACK_WORK = 5e8  # and stacked so many multiplications at a time, between which an interrupt is heard
THREADED_COST = 50_000  # multiplications a sweep; below it, threads would only contend for the interpreter
THREADED_STACK = 2e5  # the same for a step of a thread's share of a stack
ENTRY_COST = 10  # multiplications that a block's own step takes for each entry
PAUSED_NODES = 1e7  # over a whole batch; for more, garbage must be collected on the way

Held = Mapping[Parameter, tree.Given]


class _Job(NamedTuple):
    compilation: Compilation
    plan: Sequence[Stage] | limits.Expired
    data: dict[Parameter, Any]


class Request(NamedTuple):
    method: Asked
    settings: driver.Settings
    options: Mapping[str, Any]
    requires_grad: bool = False


def _item(values: Any, k: int) -> Any:
    return values.iloc[k] if hasattr(values, "iloc") else values[k]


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
    compare_labels(axis for values in stacked.values() for axis in labels_of(values)[:1])
    return len(next(iter(stacked.values())))


def _as_stack(parameter: Parameter, values: Any) -> Array | None:
    """The values as one array, unless one of them needs a closer look."""
    if not isinstance(values, np.ndarray) and any(
        map(labels_of, values if isinstance(values, Sequence) else ())
    ):
        return None
    try:
        array = np.asanyarray(values)
        is_real = array.dtype.kind in "fiu" and not tree.is_complex(parameter)
        if not is_real or array.shape[1:] != parameter.shape or np.ma.is_masked(array):
            return None
        if tree.traits(parameter) - traits.ENTRYWISE.keys() and not np.array_equal(array, array.mT):
            return None
        traits.check(tree.traits(parameter), array, parameter.name)
    except ValueError:
        return None
    return np.array(array, dtype=float, order="C")


def held_by(compiler: Compiler) -> Held:
    with compiler.lock:
        return {p: tree.given(p) for p in compiler.survey.parameters}


def _give(values: Held) -> None:
    for parameter, given in values.items():
        if tree.held(parameter) is not given.value:
            tree.restore(parameter, given)


class Batch:
    """`stacked` has a value of some parameters for each problem, and `shared` one for all; `others` has the rest.

    Small problems are solved in `stacks`, each with its first position. The rest, and whatever has not passed
    there, are solved `alone`.
    """

    def __init__(
        self,
        compiler: Compiler,
        auditor: Auditor,
        request: Request,
        stacked: Mapping[Parameter, Any],
        shared: Mapping[Parameter, Any],
        others: Held,
    ) -> None:
        self.compiler, self.survey, self.auditor, self.request = compiler, compiler.survey, auditor, request
        self.count, self.stacked = _count(self.survey, stacked), stacked
        self.shared, self._others = shared, others
        self.stacks: list[tuple[int, Stack]] = []
        self.alone: dict[int, Result] = {}
        self.unfinished: list[int] = []
        # The user's own code is never called from two threads at once.
        self.calls_user = not (isinstance(request.method, str) and request.method in ("auto", *METHODS))
        self.faults: dict[int, ModelError] = {}

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[None]:
        """The parameters, which are then given back as they were."""
        with self.compiler.lock:
            before = held_by(self.compiler)
            try:
                _give(self._others)
                for parameter, value in self.shared.items():
                    parameter.value = value
                yield
            finally:
                _give(before)

    def _compiled(self, k: int) -> Compilation:
        try:
            for parameter, values in self.stacked.items():
                parameter.value = _item(values, k)
            return compile_for(self.compiler, self.request.method, self.request.requires_grad)
        except ModelError as error:
            kind = NotConvex if isinstance(error, NotConvex) else ModelError
            raise kind(f"in problem {k} of the batch: {error}") from None

    def solve_stacks(self) -> None:
        """Solve all that can be solved together."""
        (method, settings, options, _), survey = self.request, self.survey
        if options or settings.max_iter is not None or not self.count:
            return
        arrays: dict[Any, Any] = {p: _as_stack(p, values) for p, values in self.stacked.items()}
        if any(array is None for array in arrays.values()) or any(
            tree.shown(v) is not v for v in survey.variables
        ):
            return
        with self._borrowed():
            try:
                for parameter, values in self.stacked.items():
                    parameter.value = _item(values, 0)
                survey.verify()
            except ModelError:  # it is named when that problem is compiled
                return
            shared = {p: tree.held(p) for p in survey.parameters if p not in arrays}
            resident = first_resident(survey, method)
        if resident is None or not resident.ends_within(settings.seconds):
            return
        threads = int(min(cores(), max(self.count * resident.step_cost / THREADED_STACK, 1)))
        size = min(-(-self.count // threads), max(int(STACK_WORK / resident.cost), 1))

        def solved(first: int) -> tuple[int, Stack]:
            stacked = {p: array[first : first + size] for p, array in arrays.items()}
            return first, Stack(resident, stacked, shared, min(size, self.count - first), settings.tol)

        for start in range(0, self.count, size * threads):
            firsts = range(start, min(start + size * threads, self.count), size)
            self.stacks += each_of(solved, firsts, threads > 1)
            if not self.stacks[-1][1].passed.any():
                return

    def solve_alone(
        self, positions: Sequence[int] | None = None, keep_faults: bool = False, gives_up: bool = False
    ) -> None:
        """Compile on this thread, and solve on all cores. By default, what no stack has answered.

        With `keep_faults`, a problem that does not compile is noted. One that `gives_up` ends soon after a failure.
        """
        if positions is None:
            left = np.ones(self.count, bool)
            for first, solved in self.stacks:
                left[first : first + len(solved.passed)] = ~solved.passed
            positions = np.flatnonzero(left).tolist()
        survey = self.survey
        chunk = max(2 * cores(), CHUNK_ENTRIES // max(sum(v.size for v in survey.variables), 1))
        chunk = min(chunk, 4 * cores()) if gives_up else chunk
        with collector_paused(len(positions) * len(survey.nodes) < PAUSED_NODES):
            for first in range(0, len(positions), chunk):
                with self._borrowed():
                    jobs = dict(self._jobs(positions[first : first + chunk], keep_faults))
                    forms = [job.compilation.form for job in jobs.values()]
                is_threaded = bool(forms) and _is_heavy(forms[0]) and not self.calls_user
                self.alone.update(zip(jobs, each_of(self._solved, list(jobs.values()), is_threaded)))
                self.unfinished += [k for k, form in zip(jobs, forms) if is_unfinished(self.alone[k], form)]
                if gives_up and any(self.alone[k].status not in ANSWERED for k in jobs):
                    return

    def _jobs(self, positions: Sequence[int], keep_faults: bool) -> Iterator[tuple[int, _Job]]:
        for k in positions:
            try:
                compilation = self._compiled(k)
            except ModelError as error:
                if not keep_faults:
                    raise
                self.faults[k] = error
                continue
            self.calls_user = self.calls_user or self.survey.has_user_code()
            data = {parameter: tree.held(parameter) for parameter in self.survey.parameters}
            plan: Sequence[Stage] | limits.Expired
            try:
                with limits.until(time.perf_counter() + self.request.settings.seconds):
                    plan = choose(compilation.form, self.request.method)
            except limits.Expired as error:
                plan = error
            yield k, _Job(compilation, plan, data)

    def _solved(self, job: _Job) -> Result:
        (method, settings, options, grad), form, now = self.request, job.compilation.form, time.perf_counter()
        audit = functools.partial(
            self.auditor, job.compilation, job.data, max(settings.tol, settings.rounding)
        )
        deadline = now + settings.seconds
        item_settings = settings._replace(
            started=now, deadline=deadline, audit=audit, automatic=method == "auto", requires_grad=grad
        )
        with limits.until(deadline):
            if isinstance(job.plan, limits.Expired):
                outcome = driver.at_start(form, form.cold_start(), name_of(method), job.plan)
            else:
                outcome = driver.run(form, job.plan, form.cold_start(), item_settings, options)
            return result_of(self.survey, job.compilation, outcome, now, job.data, grad)

    def results(self) -> list[Result]:
        with collector_paused(self.count < PAUSED_NODES / 10):
            found = {first + k: result for first, solved in self.stacks for k, result in solved.results()}
        found |= self.alone
        return [found[k] for k in range(self.count)]


def _is_heavy(form: Any) -> bool:
    blocks = getattr(form, "program", form).blocks
    return bool(sum(b.map.cost + ENTRY_COST * b.piece.size for b in blocks) >= THREADED_COST)
