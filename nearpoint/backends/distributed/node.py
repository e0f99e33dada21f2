"""One node: its own sets and terms, its multipliers, and its copy of the shared point.

Its vector is the shared entries and then its private ones. An exchange with a neighbour moves the point and
the target alike, so the target's offset is the node's share of the edges' multipliers.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearpoint.backends.sweeps.dual import DualMethod
from nearpoint.backends.sweeps.stated import as_stated
from nearpoint.backends.sweeps.steps import RowStep
from nearpoint.core.data import Array
from nearpoint.core.equilibration import hessian_diagonal
from nearpoint.core.forms import Convex, Program, Quadratic
from nearpoint.linalg.momentum import ahead, turn
from nearpoint.maps import Gather
from nearpoint.verify.blocks import Blocks

ROW_REPEATS = 4  # sweeps over a node's active rows in one step, which are cheap beside an exchange


class Summary(NamedTuple):
    """The diagonal part of an objective, and simple bounds: all that a node tells of its problem."""

    weights: Array
    moment: Array  # weights · center
    linear: Array
    bend: Array  # the Hessian's whole diagonal
    lengths: Array  # the squared lengths of the columns of all its maps
    lower: Array
    upper: Array

    def plus(self, other: Summary) -> Summary:
        sums = (mine + theirs for mine, theirs in zip(self[:5], other[:5]))
        return Summary._make(
            (*sums, np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))
        )

    def part(self, span: slice) -> Summary:
        return Summary._make(array[span] for array in self)


class Stepping(NamedTuple):
    """How the nodes step, by the options of `dykstra`."""

    accelerate: bool = True
    cuts: bool = False


class _Sweeper(DualMethod):
    name = "node"

    def sweep(self) -> float:
        self.support, change, self.y = 0.0, 0.0, list(self.y)
        for k, step in enumerate(self.steps):
            self.x, self.y[k], support, length = step(self.x, self.y[k])
            self.support, change = self.support + support, change + length
        return change


class Node:
    def __init__(self, form: Convex, shared: int) -> None:
        self.form, self.shared, program = form, shared, form.program
        self.has_goal = not program.any_point
        self.blocks = [*program.blocks, *(program.objective.coupled_terms() if self.has_goal else ())]
        self.method: _Sweeper | None = None
        self.start: Sequence[Array] = ()  # multipliers from an earlier solve, which may no longer fit

    def summary(self) -> Summary:
        program = self.form.program
        goal, box, zero = program.objective, program.box, np.zeros(program.size)
        weights = goal.weights * self.has_goal
        return Summary(
            weights,
            weights * goal.center,
            zero if goal.linear is None else goal.linear * self.has_goal,
            hessian_diagonal(program) * self.has_goal,
            sum((block.map.column_norms**2 for block in self.blocks), zero),
            zero - np.inf if box is None else box.lower,
            zero + np.inf if box is None else box.upper,
        )

    def configure(
        self, goal: Quadratic, any_point: bool, weights: Array, target: Array, stepping: Stepping
    ) -> float:
        """Take the network's objective on these entries, and this node's share of the projection.

        Returns what the node's own objective exceeds its share of the network's by. Multipliers are kept.
        """
        stated = self.form.program
        self.stated = Program(goal, self.blocks, stated.bounds, any_point)
        scaling = float(weights[0]) ** -0.5 if np.ptp(weights) == 0 else weights**-0.5
        program = Program(Quadratic(weights, target, scaling=scaling), self.blocks, stated.bounds)
        start = program.cold_start() if self.method is None else self.method.candidate()
        if self.method is None and list(map(len, self.start)) == list(map(len, start.y)):
            start = start._replace(y=self.start)
        form = dataclasses.replace(self.form, program=program, _built={})
        problem = form.projection(True) if stepping.accelerate else as_stated(form, "run")
        self.method = method = _Sweeper(problem, start, stepping.cuts, plain=not stepping.accelerate)
        for step in method.steps:
            if isinstance(step, RowStep) and stepping.accelerate:
                step.repeats = ROW_REPEATS
        assert isinstance(method.problem.to_user, Gather)
        self.scaling, self.gain, self.home = (
            method.problem.to_user.weights,
            method.problem.gain,
            method.target,
        )
        self.previous = (method.x, method.target, method.y)
        method.support = 0.0
        miss = goal.center - stated.objective.center
        return (
            float((stated.objective.weights * miss) @ miss) / 2 + stated.objective.constant
        ) * self.has_goal

    @property
    def sweeper(self) -> _Sweeper:
        assert self.method is not None
        return self.method

    def point(self) -> Array:
        return self.sweeper.x * self.scaling

    def shift(self, entries: Array | slice, change: Array, home: bool = False) -> None:
        """Move the point and the target. With `home`, it is the projection's own target that has moved."""
        move = np.zeros(len(self.scaling))
        move[entries] = change / self.scaling[entries]
        self.sweeper.x, self.sweeper.target = self.sweeper.x + move, self.sweeper.target + move
        if home:
            self.home = self.home + move

    def lean(self, inertia: float) -> None:
        """Begin a round, from ahead of the present multipliers."""
        method, (x, target, y) = self.sweeper, self.previous
        self.previous = (method.x, method.target, method.y)
        method.x, method.target = ahead(method.x, x, inertia), ahead(method.target, target, inertia)
        method.y = [ahead(now, before, inertia) for now, before in zip(method.y, y)]
        self.ahead = (method.target, method.y)

    def step(self) -> float:
        return self.gain * self.sweeper.sweep()

    def measures(self) -> Array:
        """The squared distance moved, the squared size, the dual value, and how far the round undid inertia."""
        method, (_, target, y) = self.sweeper, self.previous
        moved = method.x - self.home
        undone = turn(self.ahead[0], method.target, target) + method.turn(self.ahead[1], method.y, y)
        bound = -float(moved @ (method.x + self.home)) / 2 - method.support
        return self.gain * np.array([moved @ moved, method.x @ method.x, bound, undone])

    def blocks_at(self, x: Array) -> Blocks:
        """Its blocks for the certificate, with its present multipliers."""
        return Blocks(self.stated, self.sweeper.candidate()._replace(x=x))
