"""The Dykstra-type method: one step on each block in turn.

Wang and Pong, "Convergence rate analysis of a Dykstra-type projection algorithm", Algorithm 3.1, with
the warm start of Pang, "The supporting halfspace-quadratic programming strategy for the dual of the best
approximation problem", Algorithm 2.1. It is a poor choice when the sets meet at a small angle.
"""

from __future__ import annotations

import math

import numpy as np

from nearpoint.backends import costs, facts
from nearpoint.backends.method import Bid, Context, Iterate, Iterates, Method
from nearpoint.backends.sweeps.dual import VALUE_NOISE, DualMethod, sweepable
from nearpoint.backends.sweeps.stated import as_stated
from nearpoint.backends.sweeps.steps import RowStep
from nearpoint.core.data import Array
from nearpoint.core.forms import Candidate, Convex
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.anderson import Anderson
from nearpoint.linalg.momentum import Momentum, ahead

RELAXATION = 1.5  # of row steps without momentum; it roughly halves the sweeps on sparse polyhedra
REPEATS = 20  # most sweeps over the active rows between two full ones
MIXED_SIZE = 500_000  # entries, past which its history costs too much memory
MIXED_SWEEPS = 64  # on smooth sets, Anderson's mixing halves the sweeps; past so many, momentum does better
MOMENTUM_COST, MOMENTUM_CALLS = 4, 4  # of momentum or mixing: for each entry, and in calls
FEW_SWEEPS = 20  # that an easy problem needs; only a trial can tell how many another does
PLAIN_SWEEPS = 48  # a polyhedron that relaxed sweeps have not solved by now is given momentum instead


class Dykstra(DualMethod):
    """`accelerate=False` gives the paper's iterates: the sets in the order stated, and no momentum.

    `cuts=True` steps on level sets and terms by their subgradients, even where a prox is known. With
    `accelerate=False` too, that step is Pang's own, on two cuts.
    """

    def __init__(
        self, form: Convex, start: Candidate, context: Context, *, accelerate: bool = True, cuts: bool = False
    ) -> None:
        problem = form.projection(not cuts) if accelerate else as_stated(form, "run")
        super().__init__(problem, start, cuts, plain=not accelerate)
        self.row_steps = [step for step in self.steps if isinstance(step, RowStep)]
        self.sweeps, self.momentum_from = 0, math.inf
        self.anderson: Anderson | None = None
        # With the bounds last, each sweep ends exactly on those that are active.
        is_last = [
            bool(accelerate) and origin is not None and origin == form.program.bounds
            for origin in self.problem.origins
        ]
        self.order = sorted(range(len(is_last)), key=is_last.__getitem__)
        if accelerate and all(step.linear for step in self.steps):
            polyhedral = self.row_steps and all(step.piece.traits.polyhedral for step in self.steps)
            self.momentum_from = PLAIN_SWEEPS if polyhedral else 0
            for step in self.row_steps:
                step.relaxation, step.repeats = RELAXATION if polyhedral else 1.0, REPEATS
            kinds = {
                step.piece.traits.polyhedral for step in self.steps if not isinstance(step.piece, Interval)
            }
            if kinds == {False} and problem.retarget is None and len(self.x) <= MIXED_SIZE:
                self.edges = np.cumsum([len(y) for y in self.y])
                self.anderson = (
                    Anderson(int(self.edges[-1]), len(self.x)) if self.edges[-1] <= MIXED_SIZE else None
                )
        # One exact projection needs no second sweep to show that it has come to rest.
        is_exact = problem.retarget is None and [step.map.kind for step in self.steps] == ["identity"]
        self.after_first = context.tol if accelerate and is_exact else math.inf
        self.restart()

    def restart(self) -> None:
        self.next: tuple[Array, list[Array]] = (self.x, self.y)  # where Anderson's mixing would step from
        self.momentum = Momentum()
        self.previous: tuple[Array, list[Array]] = (self.x, self.y)

    def _cycle(self, x: Array, multipliers: list[Array]) -> tuple[Array, list[Array], float, float]:
        updated, support, change = list(multipliers), 0.0, 0.0
        for k in self.order:
            x, updated[k], block_change, length = self.steps[k](x, multipliers[k])
            support, change = support + block_change, change + length
        return x, updated, self.value_at(x, support), change

    def sweep(self) -> float:
        self.sweeps += 1
        if self.anderson is not None:
            return self._mixed_sweep(self.anderson)
        if self.sweeps <= self.momentum_from:
            self.x, self.y, self.dual_value, change = self._cycle(self.x, self.y)
            if self.sweeps == self.momentum_from:
                for step in self.row_steps:
                    step.relaxation = 1.0
            return change
        weight, (last_x, last_y) = self.momentum.weight, self.previous
        start = [ahead(now, before, weight) for now, before in zip(self.y, last_y)]
        x, y, value, change = self._cycle(ahead(self.x, last_x, weight), start)
        if weight and self._is_worse(value):
            self.restart()  # the safeguard: a sweep that raised the dual value is thrown away
            return change
        self.momentum.advance(restart=weight > 0 and self.turn(start, y, self.y) > 0)
        self.previous, self.x, self.y, self.dual_value = (self.x, self.y), x, y, value
        return change

    def __iter__(self) -> Iterates:
        yield Iterate(min(self.step(), self.after_first), self.candidate)
        while True:
            yield Iterate(self.step(), self.candidate, work=sum(step.work for step in self.row_steps))

    def _is_worse(self, value: float) -> bool:
        return not value <= self.dual_value + VALUE_NOISE * (abs(value) + float(self.target @ self.target))

    def _mixed_sweep(self, anderson: Anderson) -> float:
        x, y, value, change = self._cycle(*self.next)
        moves = np.concatenate([step.gamma**0.5 * (a - b) for step, a, b in zip(self.steps, y, self.next[1])])
        if anderson.count and (self._is_worse(value) or anderson.refuses(moves)):
            state = anderson.retreat()
        else:
            self.x, self.y, self.dual_value, state = (
                x,
                y,
                value,
                anderson.advance(np.concatenate([*y, x]), moves),
            )
        *multipliers, point = np.split(state, self.edges)
        self.next = point, multipliers
        if self.sweeps >= MIXED_SWEEPS:
            self.anderson, self.x = None, self.point_of(self.y)
            self.restart()
        return change


def bid(form: Convex) -> Bid:
    """After another method, sweeps are worth a trial only where factors are dear. None counts on their finishing."""
    program = form.program

    def step_cost() -> float:
        whole = sum(block.piece.size for block in program.blocks if not sweepable(block))
        return costs.sweep(program) + MOMENTUM_COST * whole + MOMENTUM_CALLS * costs.CALL_COST

    offer = Bid(
        "lead",
        "",
        lambda least: FEW_SWEEPS * step_cost(),
        step_cost,
        margin=30,
        doubt=math.inf,
        first_review=8,
    )
    if facts.is_one_step(form):
        return offer._replace(why="one projection gives the answer", cost=lambda least: step_cost())
    if facts.suits_sweeps(program):
        return offer._replace(why="it is a distance, and each block's step is cheap")
    if facts.unless_polyhedral(program, rounded=True):
        return offer._replace(
            role="reserve", why="it is no distance from sets that keep their own projections"
        )
    return offer._replace(role="named", why="it is a QP or LP, and no distance that sweeps would be quick on")


DYKSTRA = Method("dykstra", bid, Dykstra)
