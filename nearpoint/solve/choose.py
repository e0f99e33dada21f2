"""Choosing methods by their bids.

The first method of the registry that bids to lead goes first. Each one after it runs, if its turn comes, unless a
later one bids less. Nothing is asked for until it is needed, since most solves end in their first stage.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nearpoint.backends.facts import is_one_step
from nearpoint.backends.method import Bid, Method, Refusal
from nearpoint.backends.primal_dual.method import PRIMAL_DUAL, bid_in_residence
from nearpoint.compile.compiler import Compiler
from nearpoint.compile.convex import Compilation
from nearpoint.core.forms import MIXED, Convex, Mixed, Nonconvex
from nearpoint.errors import ModelError
from nearpoint.reductions.reduction import Reduced
from nearpoint.solve.registry import (
    BRANCHING,
    CONVEX,
    CUTS,
    FIRST_ENGINE,
    NONCONVEX,
    SWEEPS,
    Asked,
    method_named,
)

RowCost = Callable[[], float]  # of a solve in the model's row form; infinite if there is none
# Up to this cost no other engine is much quicker than the row form's, and to estimate them would take a share of it.
UNRIVALLED = 1e9
MOST_DOUBT = 5.0


class Stage:
    """One method of a plan. It is `optional` unless it leads, was asked for, or stands in reserve."""

    def __init__(self, asked: Asked, form: Any, later: Sequence[Stage] = (), optional: bool = False) -> None:
        self.asked, self.form, self.later, self.optional = asked, form, later, optional
        self._costs: dict[bool, float] = {}

    @cached_property
    def method(self) -> Method:
        return method_named(self.asked)

    @cached_property
    @np.errstate(all="ignore")  # a cost may be the largest double
    def offer(self) -> Bid | Refusal:
        if (self.method.form == MIXED) != isinstance(self.form, Mixed):
            is_ours = self.method.form == MIXED
            return Refusal(
                "it branches on sets of choices only if it is named" if is_ours else "it keeps no entry whole"
            )
        if self.method.form not in (None, MIXED) and (self.method.form == "BA-MSF") == isinstance(
            self.form, Nonconvex
        ):
            return Refusal(f"it is for {'convex' if self.method.form == 'BA-MSF' else 'nonconvex'} problems")
        offer = self.method.bid(self.form)
        return offer if self.optional or isinstance(offer, Refusal) else offer.refusal() or offer

    @property
    def role(self) -> str:
        return "refused" if isinstance(self.offer, Refusal) else self.offer.role

    @property
    def bid(self) -> Bid:
        if isinstance(self.offer, Refusal):
            raise self.offer.error(self.method.name)
        return self.offer

    @cached_property
    def step_cost(self) -> float:
        return self.bid.step_cost()

    @np.errstate(all="ignore")
    def cost(self, least: bool) -> float:
        """Infinite if the method does not compete."""
        if least not in self._costs:
            self._costs[least] = self.bid.cost(least) if self.role in ("lead", "trial", "sure") else math.inf
        return self._costs[least]

    def rival(self, least: bool) -> tuple[float, Stage | None]:
        """The cheapest of the later stages, with its cost times the doubt about that."""
        best: tuple[float, Stage | None] = (math.inf, None)
        behind = next((stage.later for stage in self.later if isinstance(stage, InResidence)), ())
        for stages in ([stage for stage in self.later if stage not in behind], behind):
            if stages is behind and best[1] is not None and best[1].role == "sure" and best[0] <= UNRIVALLED:
                break
            for stage in sorted(stages, key=lambda stage: stage.doubted(True)):
                if stage.doubted(True) < best[0]:  # or else its dearer estimate is not needed
                    best = min(best, (stage.doubted(least), stage), key=lambda pair: pair[0])
        return best

    def doubted(self, least: bool) -> float:
        return math.inf if self.cost(least) == math.inf else self.cost(least) * self.bid.doubt

    def budget(self, least: bool) -> float:
        """What the cheapest of the later stages would cost; with `least`, a lower bound that is quick to find."""
        return self._least_budget if least else self._budget

    @cached_property
    def _least_budget(self) -> float:
        return self.rival(True)[0]

    @cached_property
    def _budget(self) -> float:
        return self.rival(False)[0]

    @cached_property
    def is_wanted(self) -> bool:
        if not self.optional:
            return True
        return self._underbids(True) and self._underbids(False)

    def _underbids(self, least: bool) -> bool:
        if (cost := self.cost(least)) == math.inf:
            return False
        return cost * self.bid.margin <= self.budget(True) or cost * self.bid.margin <= self.budget(False)


class InResidence(Stage):
    """The model's own row form. The caller runs it, since it reads the model and not the compiled form."""

    def __init__(self, form: Any, later: Sequence[Stage], row_cost: RowCost) -> None:
        method = PRIMAL_DUAL._replace(bid=lambda form: bid_in_residence(form, row_cost))
        super().__init__(method, form, later, optional=True)
        self.row_cost = row_cost

    def _underbids(self, least: bool) -> bool:
        return self.cost(least) <= UNRIVALLED or super()._underbids(least)

    def doubted(self, least: bool) -> float:
        """The estimate fits short solves. A long one leaves the cache, and takes twice the steps."""
        return self.cost(least) * min(max(2 * self.cost(least) / UNRIVALLED, 1.0), MOST_DOUBT)


class _Reserve(Stage):
    """Sweeps need no factors, so they get a last turn where they have any chance."""

    def cost(self, least: bool) -> float:
        return math.inf

    @cached_property
    def is_wanted(self) -> bool:
        return self.role in ("lead", "reserve")


def compile_for(compiler: Compiler, asked: Asked, requires_grad: bool = False) -> Compilation:
    """The model in the form that a method works on."""
    method = None if asked == "auto" else method_named(asked)
    if not requires_grad:
        return compiler.compile(*(() if method is None else (method.form, method.name)))
    if method is not None and method.form not in (None, "BA-MSF"):
        raise ModelError(
            f"{method.name} is for nonconvex problems, and gives no derivatives; use method='auto'"
        )
    return compiler.compile("BA-MSF", None)


def choose(form: Any, asked: Asked, row_cost: RowCost | None = None) -> list[Stage]:
    """The plan: the methods to run in turn. A named method runs alone, or is refused with the reason.

    With a `row_cost`, it has a stage `InResidence`.
    """
    asked = BRANCHING if asked == "auto" and isinstance(form, Mixed) else asked
    if asked != "auto":
        if isinstance((stage := Stage(asked, form)).offer, Refusal):
            raise stage.offer.error(stage.method.name)
        return [stage]
    if isinstance(form, Nonconvex):
        return [next(stage for name in NONCONVEX if (stage := Stage(name, form)).role == "lead")]
    program, goal = form.program, form.program.objective
    structure = (*program.blocks, goal.weights, goal.factor, goal.matrix)
    plan: list[Stage] = program.memo.get(
        ("choice", not row_cost), structure, lambda: _by_bids(form, row_cost)
    )
    return plan


def plan_under(chain: Reduced, plan: Sequence[Stage], automatic: bool) -> list[Stage] | None:
    """The plan for a reduced form, given that for the stated one. None if a named method refuses it."""
    row_cost = next((stage.row_cost for stage in plan if isinstance(stage, InResidence)), None)
    again = choose(chain.form, "auto", row_cost) if automatic else [Stage(plan[0].asked, chain.form)]
    return None if again[0].role == "refused" else again


@np.errstate(all="ignore")
def _by_bids(form: Convex, row_cost: RowCost | None) -> list[Stage]:
    if form.program.oracles:  # any other method would need a whole solve for each projection
        return [Stage(CUTS, form)]
    names = list(CONVEX)
    plan: list[Stage] = [_Reserve(SWEEPS, form)]
    # Where one projection gives the answer, the search for any other structure would cost more than that.
    for name in reversed(names[names.index(SWEEPS) :] if is_one_step(form) else names):
        plan = [Stage(name, form, plan, optional=True), *plan]
        if name == FIRST_ENGINE and row_cost is not None:
            plan = [InResidence(form, plan, row_cost), *plan]
    first = next(stage for stage in plan if stage.role == "lead" or stage.is_wanted)
    first.optional, first.is_wanted = False, True
    return [first, *first.later]
