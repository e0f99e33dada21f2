"""A whole solve: the reductions and the starts that are tried, each of them by `loop`."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np

from nearpoint.backends.method import Infeasible, Method
from nearpoint.backends.newton.augmented import Augmented
from nearpoint.core import limits
from nearpoint.core.forms import Candidate, Convex, Mixed, Nonconvex, Step
from nearpoint.errors import ModelError, OptionError
from nearpoint.reductions.absorb import absorbed, consistent
from nearpoint.reductions.reduction import Reduced
from nearpoint.reductions.registry import presolved
from nearpoint.solve.choose import Stage, choose, plan_under
from nearpoint.solve.infeasibility import IRREDUCIBLE_UP_TO, SLIGHT, sets_of
from nearpoint.solve.loop import SPENT, Run, is_finite, unmeasured
from nearpoint.solve.loop import Outcome as Outcome
from nearpoint.solve.loop import Settings as Settings
from nearpoint.solve.registry import METHODS, options_of
from nearpoint.solve.search import SHARED, Search, plan_for
from nearpoint.solve.termination import termination_for
from nearpoint.solve.threads import fitting_threads
from nearpoint.verify.branched import size_at

# For derivatives: the tolerance of an interior point's Newton steps, their number, and the most unknowns.
SHARP, SHARPENING_STEPS, SHARPENED = 1e-12, 8, 2000
THINNING = 2.0  # seconds for a conflict among whole numbers, each of whose tests may be as hard as the solve


def run(
    form: Any, plan: Sequence[Stage], start: Candidate, settings: Settings, options: Mapping[str, Any]
) -> Outcome:
    """Run the plan's methods in turn until the termination test is passed or a limit is reached."""
    shared = SHARED if isinstance(form, Nonconvex) else ()
    plan = plan_for(form, plan, options, settings.automatic) if shared else plan
    takers = [stage.method for stage in plan if stage is plan[0] or stage.role != "named"] if options else []
    for option in options:
        if option not in shared and not any(method.takes(option) for method in takers):
            known = sorted({*shared, *(name for method in takers for name in method.options())})
            methods = " and ".join(dict.fromkeys(stage.method.name for stage in plan if stage.is_wanted))
            owners = [name for name in METHODS if option in options_of(name)]
            mend = f"it belongs to method={owners[0]!r}" if owners else f"the options are {known or 'none'}"
            raise OptionError(f"unknown option {option!r} for {methods}; {mend}")
    with (
        limits.until(settings.deadline),
        fitting_threads(form),
        np.errstate(all="ignore"),
    ):  # the checker sees an overflow
        history = list[Step]()
        try:
            if isinstance(form, Nonconvex):
                return _best_of(form, plan, start, settings, options, history)
            if isinstance(form, Mixed):
                return _whole(form, plan, settings, options, history)
            form = consistent(form, settings.rounding) if settings.rounding else form
            outcome = _convex(form, plan, start, settings, options, history)
        except limits.Expired as error:
            return at_start(form, start, plan[0].method.name, error)._replace(history=history)
        if settings.requires_grad and settings.automatic:
            with contextlib.suppress(limits.Expired):
                return _sharpened(form, outcome, settings)
        return outcome


def at_start(form: Any, start: Candidate, method: str, cause: limits.Expired) -> Outcome:
    """The outcome when the time is up before any method has begun. A nonconvex problem may have no point yet."""
    certificate, resume = (
        (unmeasured(form, start), start) if is_finite(start) and not isinstance(form, Mixed) else (None, None)
    )
    return Outcome(cause.status, method, [], certificate, resume, note=str(cause))


def _whole(
    form: Mixed, plan: Sequence[Stage], settings: Settings, options: Mapping[str, Any], history: list[Step]
) -> Outcome:
    """Only a feasible point is reported. A later solve starts from the variables' values alone."""
    outcome = Run(form, settings, history, AutomaticSubsolver()).through(plan, form.cold_start(), options)
    if outcome.status == "infeasible" and not outcome.farkas:
        return outcome._replace(conflict=_thinned(form, outcome.conflict, settings.tol))
    if (found := outcome.certificate) is None or not found.primal_residual <= settings.tol:
        return outcome._replace(certificate=None, resume=None)
    size = size_at(form.program, found.candidate.x, found.value)
    gap = (found.value - outcome.bound) / size if size else found.gap
    return outcome._replace(certificate=found._replace(gap=gap), resume=None)


def has_no_point(form: Mixed, keep: Set[int] | None, tol: float) -> bool:
    """Whether those constraints are shown to have no whole point in the time that is left."""
    part = form.with_program(sets_of(form.program, keep))
    settings = Settings(tol, None, limits.deadline(), 0.0)
    with contextlib.suppress(ModelError, limits.Expired):  # without some bounds, a set of choices is refused
        return (
            Run(part, settings, [], AutomaticSubsolver())
            .through(choose(part, "auto"), part.cold_start(), {})
            .status
            == "infeasible"
        )
    return False


def _thinned(form: Mixed, conflict: Sequence[int], tol: float) -> tuple[int, ...]:
    """Without the constraints that an engine quickly shows to be bystanders."""
    kept = set(conflict)
    with limits.until(min(limits.deadline(), time.perf_counter() + THINNING)):
        for owner in sorted(kept - form.implied, reverse=True)[:IRREDUCIBLE_UP_TO]:
            if (
                len(kept - form.implied) > 1
                and not limits.is_over()
                and has_no_point(form, kept - {owner}, tol)
            ):
                kept.remove(owner)
    return tuple(sorted(kept))


def _convex(
    form: Any,
    plan: Sequence[Stage],
    start: Candidate,
    settings: Settings,
    options: Mapping[str, Any],
    history: list[Step],
) -> Outcome:
    """Solve the presolved form, and else the stated one. A slight clash is absorbed, and the solve made anew."""
    chain, outcome = presolved(form) if isinstance(form, Convex) else None, None
    while chain and not (outcome := _reduced(form, chain, plan, start, settings, options, history)):
        chain = chain.otherwise()
    outcome = outcome or Run(form, settings, history, AutomaticSubsolver()).through(plan, start, options)
    if outcome.nearest is None:
        return outcome
    # The absorbed share and the solve's own must not add up to more than the tolerance.
    form, settings = absorbed(form, outcome.nearest), settings._replace(tol=(1 - 2 * SLIGHT) * settings.tol)
    return _convex(form, plan, form.cold_start(), settings, options, history)


def _reduced(
    form: Convex,
    chain: Reduced,
    plan: Sequence[Stage],
    start: Candidate,
    settings: Settings,
    options: Mapping[str, Any],
    history: list[Step],
) -> Outcome | None:
    """No reduction is believed: None unless its outcome holds for the form as it was stated, or a limit is reached."""
    if (reduced_plan := plan_under(chain, plan, settings.automatic)) is None:
        return None
    observer, run = settings.observer, Run(form, settings, history, AutomaticSubsolver())
    unaudited = settings._replace(
        audit=lambda certificate: None,
        observer=observer and (lambda step, candidate: observer(step, lambda: chain.outward(candidate()))),
    )
    outcome = Run(chain.form, unaudited, history, run.subsolver).through(
        reduced_plan, chain.inward(start), options
    )
    if outcome.result is not None:
        return outcome
    if outcome.certificate is None:
        is_same = chain.form.program.blocks is form.program.blocks
        clashes = outcome.status == "infeasible" and is_same
        if (
            outcome.status == "infeasible"
            and not is_same
            and (proof := run.termination.confirm(outcome.conflict))
        ):
            clashes, outcome = True, outcome._replace(farkas=proof.farkas)
        return (
            outcome if clashes and (is_same or outcome.nearest is None) and not settings.audit(None) else None
        )
    found = chain.outward(outcome.certificate.candidate)
    outcome = outcome._replace(resume=outcome.resume and chain.outward(outcome.resume))
    try:
        for sharp in (True, False) if outcome.status == run.termination.success else ():
            if (certificate := run.check(found, sharp)).error <= settings.tol:
                return outcome._replace(certificate=certificate, bound=certificate.bound)
        if outcome.status in ("stopped", "time_limit") or run.is_out_of_iterations():
            status = "iteration_limit" if outcome.status == run.termination.success else outcome.status
            return outcome._replace(status=status, certificate=run.check(found))
    except limits.Expired as error:
        return outcome._replace(status=error.status, certificate=unmeasured(form, found))
    return None


def _sharpened(form: Convex, outcome: Outcome, settings: Settings) -> Outcome:
    """An interior point on curved cones is right to about √tol. Newton steps make it smooth in the data."""
    if (outcome.status, outcome.method) != ("optimal", "conic") or form.program.size > SHARPENED:
        return outcome
    assert outcome.certificate is not None
    tighter = settings._replace(tol=min(settings.tol, SHARP))
    method = Augmented(form, outcome.certificate.candidate, tighter.tol)
    run = Run(form, tighter, [], AutomaticSubsolver())
    for _ in range(SHARPENING_STEPS):
        method.step()
        if (certificate := run.check(method.candidate())).error <= tighter.tol:
            return outcome._replace(certificate=certificate)
        if method.exhausted or limits.is_over():
            break
    return (
        outcome
        if run.best is None or run.best.error >= outcome.certificate.error
        else outcome._replace(certificate=run.best)
    )


def _best_of(
    form: Nonconvex,
    plan: Sequence[Stage],
    start: Candidate,
    settings: Settings,
    options: Mapping[str, Any],
    history: list[Step],
) -> Outcome:
    """The best outcome of the search's tries. `max_iter` applies anew to each restart that was asked for."""
    termination, limit = termination_for(form, settings.tol), settings.max_iter
    search = Search(form, options, settings.automatic, settings.deadline < math.inf, AutomaticSubsolver())
    best: Outcome | None = None
    ceiling = math.inf

    def standing(outcome: Outcome) -> tuple[float, ...]:
        """Any cell's best point is stationary, so that status does not make up for a value above the start's."""
        is_worse = outcome.certificate is not None and outcome.certificate.value > ceiling
        return (is_worse, *termination.standing(outcome.status, outcome.certificate))

    try:
        if search.rounds and form.has_start and is_finite(start):
            given = termination.check(start, True)
            if (
                given.primal_residual <= settings.tol
                and math.isfinite(given.value)
                and not settings.audit(given)
            ):
                ceiling = given.value + settings.tol * abs(given.value)
                fallback = Outcome("feasible", "rounding", history, given, given.candidate)
        for one in search.tries(plan, start):
            if limit is not None and one.is_asked_for:
                settings = settings._replace(max_iter=limit + len(history))
            if best is not None and settings.max_iter is not None and len(history) >= settings.max_iter:
                if search.asked is None:
                    break
                continue
            run = Run(form, settings, history, AutomaticSubsolver())
            last = run.through(one.plan, one.start, one.options)
            best = min(best or last, last, *([fallback] if ceiling < math.inf else []), key=standing)
            if last.certificate is None or last.status in ("stopped", "time_limit") or run.fault:
                return best._replace(status=last.status) if best.status in SPENT else best
            search.learn(last.certificate, best.status)
    except limits.Expired as error:  # in the search for a start
        if best is None:
            raise
        return best._replace(status=error.status) if best.status in SPENT else best
    assert best is not None
    return best


class AutomaticSubsolver:
    def lead(self, form: Convex) -> Method | None:
        first = choose(form, "auto")[0]
        return first.method if first.role == "lead" else None

    def solve(
        self, form: Convex, start: Candidate, tol: float, max_iter: int | None = None
    ) -> tuple[Candidate, int]:
        outcome = run(
            form,
            choose(form, "auto"),
            start,
            Settings(tol, max_iter, limits.deadline(), 0.0, automatic=True),
            {},
        )
        if outcome.certificate is None:
            raise Infeasible(outcome.conflict)
        return outcome.certificate.candidate, len(outcome.history)
