"""The order in which a plan's methods are tried, in which variables, and from where."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

from nearpoint.backends.method import Bid
from nearpoint.core.forms import Candidate, Convex, Mixed
from nearpoint.maps.preconditioners import FEW_COLUMNS
from nearpoint.reductions.condition import condition, is_likely_needed
from nearpoint.reductions.reduction import Reduced
from nearpoint.solve.choose import InResidence, Stage


def for_stage(chain: Reduced, stage: Stage) -> Reduced:
    return functools.reduce(Reduced.then, stage.bid.reductions, chain)


def attempts(form: Any, plan: Sequence[Stage], start: Candidate) -> Iterator[tuple[Stage, Reduced, bool]]:
    """Each stage with its chain of reductions, and whether it starts cold. A chain is made only once it is reached.

    The methods that factorise go first in conditioned variables, if there are any, and then in the user's, in
    which a bound is exact. If they fail, they get one more try from a cold start: a warm one may be far off.
    """
    plain = Reduced(form)
    if not isinstance(form, Convex) or isinstance(form, Mixed) or not plan[0].method.is_ours:
        yield from ((stage, plain, False) for stage in plan)
        return

    def in_view(stages: Sequence[Stage], view: Reduced, cold: bool) -> Iterator[tuple[Stage, Reduced, bool]]:
        takers = (
            stage for stage in stages if stage.is_wanted and isinstance(stage.method.bid(view.form), Bid)
        )
        return ((stage, for_stage(view, stage), cold and not k) for k, stage in enumerate(takers))

    def is_strong(stage: Stage) -> bool:
        return (
            isinstance(stage.offer, Bid)
            and stage.offer.factorises
            and (stage is plan[0] or stage.role == "sure")
        )

    # The row form needs no search, and in a larger problem nor do the methods that come before those.
    is_small, early, has_searched = form.program.size <= FEW_COLUMNS, None, False
    for stage in plan:
        is_due = is_strong(stage) or len(plan) == 1 or (is_small and not isinstance(stage, InResidence))
        if is_due and not has_searched:
            has_searched = True
            if is_likely_needed(form.program) and (early := condition(form)) is not None:
                yield from in_view(list(filter(is_strong, plan)) or plan, early, False)
        if stage.is_wanted:
            yield stage, for_stage(plain, stage), False
        if is_strong(stage) and not any(map(is_strong, stage.later)):
            late = early or condition(form)
            if start.x is not form.program.objective.center or late is not early:
                yield from in_view(list(filter(is_strong, plan)), late or plain, True)
