"""The order in which a plan's methods are tried, in which variables, and from where."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from nearpoint.core.forms import Candidate, Convex
from nearpoint.maps.preconditioners import FEW_COLUMNS
from nearpoint.reductions.condition import conditioned, is_likely_needed
from nearpoint.solve.choose import Stage


class View(Protocol):
    """The form that a method works on, and the ways between its candidates and the checker's."""

    @property
    def form(self) -> Any: ...

    def inward(self, candidate: Candidate) -> Candidate: ...

    def outward(self, candidate: Candidate) -> Candidate: ...


class AsStated(NamedTuple):
    form: Any

    def inward(self, candidate: Candidate) -> Candidate:
        return candidate

    def outward(self, candidate: Candidate) -> Candidate:
        return candidate


def attempts(form: Any, plan: Sequence[Stage], start: Candidate) -> Iterator[tuple[Stage, View, bool]]:
    """Each stage with its view, and whether it starts cold. A view is made only once it is reached.

    The methods that factorise go first in conditioned variables, if there are any, and then in the user's, in
    which a bound is exact. If they fail, they get one more try from a cold start: a warm one may be far off.
    """
    plain = AsStated(form)
    if not isinstance(form, Convex) or not plan[0].method.is_ours:
        yield from ((stage, plain, False) for stage in plan)
        return

    def in_view(stages: Sequence[Stage], view: View, cold: bool) -> Iterator[tuple[Stage, View, bool]]:
        takers = (stage for stage in stages if stage.is_wanted() and stage.method.refusal(view.form) is None)
        return ((stage, view, cold and not k) for k, stage in enumerate(takers))

    strong = [stage for stage in plan if stage.method.always_check or stage.method.wants_conditioning]
    is_small, early = form.program.size <= FEW_COLUMNS, None
    # In a larger problem, the methods that come before those get their turn without the search.
    searcher = plan[0] if is_small or not strong else strong[0]
    for stage in plan:
        if stage is searcher and is_likely_needed(form.program) and (early := conditioned(form)) is not None:
            yield from in_view(strong or plan, early, False)
        if stage.is_wanted():
            yield stage, plain, False
        if strong and stage is strong[-1]:
            late = early or conditioned(form)
            if start.x is not form.program.objective.center or late is not early:
                yield from in_view(strong, late or plain, True)
