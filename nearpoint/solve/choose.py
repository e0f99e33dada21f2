"""Choosing methods by their bids.

The first method of the registry that bids to lead goes first. Each one after it runs, if its turn comes, unless a
later one bids less. Nothing is asked for until it is needed, since most solves end in their first stage.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nearpoint.backends.facts import is_one_step
from nearpoint.backends.method import Bid, Method, Refusal
from nearpoint.backends.primal_dual.method import IN_RESIDENCE
from nearpoint.compile.compiler import Compiler
from nearpoint.compile.convex import Compilation
from nearpoint.core.forms import Convex, Nonconvex
from nearpoint.errors import ModelError
from nearpoint.reductions.reduction import Reduced
from nearpoint.solve.registry import CONVEX, FIRST_SURE, NONCONVEX, SWEEPS, Asked, method_named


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
        if self.method.form is not None and (self.method.form == "BA-MSF") == isinstance(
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
        rivals = (stage for stage in self.later if stage.cost(least) < math.inf)
        costs = ((stage.cost(least) * stage.bid.doubt, stage) for stage in rivals)
        return min(costs, key=lambda pair: pair[0], default=(math.inf, None))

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
        if (cost := self.cost(False)) == math.inf:
            return False
        return cost * self.bid.margin <= self.budget(True) or cost * self.bid.margin <= self.budget(False)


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


def choose(form: Any, asked: Asked, with_model: bool = False) -> list[Stage]:
    """The plan: the methods to run in turn. A named method runs alone, or is refused with the reason.

    Only a caller `with_model` can run the stage `IN_RESIDENCE`, which reads the model and not the form.
    """
    if asked != "auto":
        if isinstance((stage := Stage(asked, form)).offer, Refusal):
            raise stage.offer.error(stage.method.name)
        return [stage]
    if isinstance(form, Nonconvex):
        return [next(stage for name in NONCONVEX if (stage := Stage(name, form)).role == "lead")]
    program, goal = form.program, form.program.objective
    structure = (*program.blocks, goal.weights, goal.factor, goal.matrix)
    plan: list[Stage] = program.memo.get(
        ("choice", with_model), structure, lambda: _by_bids(form, with_model)
    )
    return plan


def plan_under(chain: Reduced, plan: Sequence[Stage], automatic: bool) -> list[Stage] | None:
    """The plan for a reduced form, given that for the stated one. None if a named method refuses it."""
    with_model = any(stage.asked is IN_RESIDENCE for stage in plan)
    again = choose(chain.form, "auto", with_model) if automatic else [Stage(plan[0].asked, chain.form)]
    return None if again[0].role == "refused" else again


@np.errstate(all="ignore")
def _by_bids(form: Convex, with_model: bool) -> list[Stage]:
    names: list[Asked] = [*CONVEX]
    if with_model:
        names.insert(names.index(FIRST_SURE), IN_RESIDENCE)
    plan: list[Stage] = [_Reserve(SWEEPS, form)]
    # Where one projection gives the answer, the search for any other structure would cost more than that.
    for name in reversed(names[names.index(SWEEPS) :] if is_one_step(form) else names):
        plan = [Stage(name, form, plan, optional=True), *plan]
    first = next(stage for stage in plan if stage.role == "lead" or stage.is_wanted)
    first.optional, first.is_wanted = False, True
    return [first, *first.later]
