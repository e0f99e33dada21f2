"""Newton steps on the multipliers of a few rows, with x left to its own prox.

x is held by bounds, a 1-norm, group norms or sets of its own, and coupled only by the rows of least squares and
of other blocks. For given multipliers of those rows, one prox gives x. The entries that it leaves free are the
working set, and only their columns enter the Newton system. An outer proximal-point iteration makes the dual
smooth. See Li, Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving Lasso
problems". It is a poor choice when both the rows and the free entries are many.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nearpoint.backends import costs, facts
from nearpoint.backends.engines.exact_fit import NEARLY, exact_fit
from nearpoint.backends.method import Bid, Context, Iterate, Iterates, Method, Refusal
from nearpoint.backends.newton.coupling import DENSE_SIDE, Coupling, is_strong, system_costs
from nearpoint.backends.newton.dual_newton import Parts, parts_of
from nearpoint.backends.newton.holders import holders_of
from nearpoint.backends.newton.inexact import SHARE, Allowance
from nearpoint.core.data import EPS, TINY, Array, norm
from nearpoint.core.equilibration import column_scaling
from nearpoint.core.forms import Candidate, Convex
from nearpoint.core.sizes import row_lengths, typical_curvature
from nearpoint.functions.pieces import Interval, Member, Prox
from nearpoint.functions.term import Term
from nearpoint.linalg.newton import damped_step
from nearpoint.sets.interface import Derivative, LowRank

FIRST_STEP, LONGEST_STEP = 1.0, 1e7  # the proximal step, over the problem's own; its rounding grows with it
FAST, SLOW = 10.0, 3.0  # its growth after an easy subproblem, and after others
EASY_STEPS = 4
MOST_STEPS = 25  # for one subproblem
INNER_ACCURACY = 0.3  # the error of a subproblem, over its move
# Over the rows' own diagonal: this share of the error, and enough for rounding.
RIDGE, LEAST_RIDGE = 1e-3, 1e-12
COARSEST = 0.02  # of the directions that conjugate gradients find
# Newton steps in all, and conjugate gradients in each, if every entry has a curvature of its own and if not.
STRONG, USUAL = (10, 20), (22, 60)
KINK_STEPS = 20  # times as many, where the rows have as many kinks as x has entries
FEW_KINKS = 0.2  # for each entry
STEP_CALLS = 15
CG_STEPS = 300
NEARER = 1e-2  # a misfit must fall by this factor between two tries for an exact fit
IDLE = 6  # subproblems at the longest proximal step that bring no smaller residual, after which it gives up


def _kinks(piece: Prox) -> int:
    """At how many places its prox changes course."""
    if isinstance(piece, Interval):
        return int(np.count_nonzero(piece.lower < piece.upper))
    is_whole = (
        piece.batch[0] == 1
        if isinstance(piece, Member)
        else isinstance(piece, Term) and piece.run == piece.size
    )
    return 1 if is_whole and not piece.traits.polyhedral else piece.size


class _Point(NamedTuple):
    change: Array  # of the rows' multipliers, since the anchor
    aty: Array  # Aᵀ change
    x: Array
    z: Array  # what the rows' own functions would have their images be
    shifted: Array  # the point whose prox x is


class WorkingSet:
    def __init__(self, form: Convex, start: Candidate, context: Context) -> None:
        program, holders = form.program, holders_of(form.program)
        self.program, self.holders, self.tol = program, holders, context.tol
        self.allowance = Allowance(context.budget)
        self.rows = rows = Coupling(program, holders)
        bend = rows.weights + rows.square_columns if program.objective.factor is not None else np.zeros(1)
        scaling = bend**-0.5 if bend.all() else column_scaling(program)
        self.natural = holders.evened(typical_curvature(program, start.x, scaling) / scaling**2)
        self.lengths = (
            row_lengths(rows.map, self.natural**-0.5) ** 2
        )  # the diagonal of A D⁻¹ Aᵀ at a step of 1
        self.prox_steps = [
            self.lengths[span] if block.piece.by_entry else float(self.lengths[span].mean())
            for block, span in rows.spans
        ]
        warm = any(y.any() for y in start.y)
        x = start.x if program.box is None else program.box.clip(start.x)
        image = rows.map.matvec(x)
        self.y = np.concatenate(
            [warm * (image[rows.squares] - rows.observed), *(start.y[k] for k in holders.others)]
        )
        self.proximal_step, self.error, self.best, self.idle = FIRST_STEP, 1.0, math.inf, 0
        self.near_fit, self.product_cost = NEARLY, system_costs(program, holders)[1]
        self._anchor(x, image)
        self.last = (self.point, self.y, self.inverse)
        self.fit: Candidate | None = None

    def _anchor(self, x: Array, z: Array) -> None:
        """Begin the subproblem that is centred at x, and at the images z."""
        rows = self.rows
        self.penalty = np.maximum(rows.weights, self.natural / self.proximal_step)
        self.inverse = 1 / self.penalty
        self.x0, self.z0, self.steps = x, z, 0
        self.base = x - (rows.weights * x + rows.linear + rows.map.rmatvec(self.y)) * self.inverse
        self._arrive(self._at(np.zeros_like(self.y), np.zeros_like(x)))

    def _arrive(self, point: _Point) -> None:
        self.point, self.image = point, self.rows.map.matvec(point.x)
        self.gradient = point.z - self.image

    def _at(self, change: Array, aty: Array) -> _Point:
        shifted, y = self.base - aty * self.inverse, self.y + change
        z = [y[self.rows.squares] + self.rows.observed]
        for (block, span), step in zip(self.rows.spans, self.prox_steps):
            z.append(
                block.piece.split(
                    self.z0[span] + self.proximal_step * step * y[span], self.proximal_step * step
                )[0]
            )
        return _Point(change, aty, self.holders.prox(shifted, self.inverse), np.concatenate(z), shifted)

    def __iter__(self) -> Iterates:
        while self.idle < IDLE:
            error, spent = self._step(), self.allowance
            yield Iterate(
                error,
                self.candidate,
                settled=self.fit is not None,
                struggling=spent.struggling,
                work=spent.work,
            )
        return None

    def _step(self) -> float:
        point, rows = self.point, self.rows
        direction = self._direction()
        aty, descent = rows.map.rmatvec(direction), float(self.gradient @ direction)

        def along(t: float) -> tuple[_Point, float]:
            trial = self._at(point.change + t * direction, point.aty + t * aty)
            return trial, descent + float((trial.z - point.z) @ direction - (trial.x - point.x) @ aty)

        found, self.steps = damped_step(along, descent), self.steps + 1
        if found is not None:
            self._arrive(found[1])
        point, y = self.point, self._multipliers()
        self.last, self.fit = (point, y, self.inverse), None  # a new anchor changes the present ones
        gap, moved, size, gradient_norm = self._lengths(point, y)
        self.error = max(gap, moved / self.proximal_step) / (
            max(min(size, gradient_norm), EPS**0.5 * max(size, gradient_norm)) + TINY
        )
        if gradient_norm < self.near_fit * size:  # the misfit seems to vanish
            self.fit, self.near_fit = exact_fit(self.program, point.x), gradient_norm / size * NEARER
        if (
            found is None
            or self.steps >= MOST_STEPS
            or gap <= INNER_ACCURACY * moved / self.proximal_step**0.5
        ):
            self._move_on(found is None)
        return self.error

    def _lengths(self, point: _Point, y: Array) -> tuple[float, float, float, float]:
        """The subproblem's error, its move, and the sizes of x and of the gradient, in units of curvature 1."""
        rows, roots, lengths = self.rows, np.sqrt(self.natural), np.sqrt(self.lengths)
        move, slip = point.x - self.x0, (y - self.y - point.change) * lengths
        dragged = float(((self.penalty - rows.weights) * move) @ move)
        moved = math.sqrt(dragged * self.proximal_step + float(slip @ slip) * self.proximal_step**2)
        gradient_norm = norm(y * lengths) + norm((rows.weights * point.x + rows.linear) / roots)
        return norm(self.gradient / lengths), moved, norm(point.x * roots), gradient_norm

    def _move_on(self, is_stuck: bool) -> None:
        """End the subproblem, and begin the next with a longer proximal step."""
        is_idle = self.error >= self.best and (is_stuck or self.proximal_step == LONGEST_STEP)
        self.y, self.idle = self.y + self.point.change, self.idle + 1 if is_idle else 0
        self.best = min(self.best, self.error)
        growth = FAST if self.steps <= EASY_STEPS else SLOW if self.steps < MOST_STEPS else 1.0
        self.proximal_step = min(self.proximal_step * growth, LONGEST_STEP)
        self._anchor(self.point.x, self.point.z)

    def _direction(self) -> Array:
        """The d with (T + A J D⁻¹ Aᵀ) d = −gradient, where T and J are the derivatives of z and of x."""
        point, y = self.point, self.y + self.point.change
        outer: list[tuple[slice, Array, Derivative]] = []
        for (block, span), step in zip(self.rows.spans, self.prox_steps):
            step = self.proximal_step * step
            outer.append((span, step, block.piece.linearize(self.z0[span] + step * y[span], step)[2]))
        ridge = (RIDGE * min(self.error, 1.0) + LEAST_RIDGE * self.proximal_step) * self.lengths
        derivative = self.holders.derivative(point.shifted, point.x, self.inverse)
        accuracy = min(max(self.error, 0.01 * self.tol / (self.error or 1.0)), COARSEST)
        limit = self.allowance.affordable(self.product_cost, CG_STEPS)
        direction, products = self.rows.solve(derivative, outer, ridge, -self.gradient, accuracy, limit)
        free = (
            np.count_nonzero(derivative.diagonal) / len(point.x) if isinstance(derivative, LowRank) else 1.0
        )
        self.allowance.work += system_costs(self.program, self.holders, free, self.rows.has_gram)[0]
        self.allowance.account(products, self.product_cost, limit, self.rows.columns is not None)
        return direction

    def _multipliers(self) -> Array:
        """Those of the rows, each an exact normal at its z."""
        point, y = self.point, self.y + self.point.change
        for (_, span), step in zip(self.rows.spans, self.prox_steps):
            y[span] += (self.z0[span] - point.z[span]) / (self.proximal_step * step)
        return y

    def candidate(self) -> Candidate:
        if self.fit is not None:
            return self.fit
        point, y, inverse = self.last
        found, held = self.holders.multipliers(point.shifted, point.x, inverse)
        found |= {k: y[span] for k, (_, span) in zip(self.holders.others, self.rows.spans)}
        return Candidate(point.x, [found.get(k, held) for k in range(len(self.program.blocks))])


def bid(form: Convex) -> Bid | Refusal:
    program, goal = form.program, form.program.objective
    if refusal := facts.unless_proximable(program):
        return refusal
    if goal.matrix is not None and not (goal.matrix.explicit and program.size <= DENSE_SIDE):
        return Refusal("the matrix of its quadratic form is too large to factorise densely")
    if not ((holders := holders_of(program)).others or goal.factor is not None or goal.matrix is not None):
        return Refusal("no rows couple its entries")

    def step_cost() -> float:
        return 2 * costs.sweep(program) + STEP_CALLS * costs.CALL_COST

    why = "few rows couple its entries, so Newton steps need only the free entries' columns"
    offer = Bid(
        "named", why, step_cost=step_cost, share=SHARE, margin=1.5, doubt=1.5, max_iter=1000, first_review=32
    )
    if facts.matrix_blocks(program):
        return offer._replace(
            why="on matrices, each step of conjugate gradients costs as much as one of admm"
        )
    if isinstance(parts_of(form), Parts):
        return offer._replace(why="dual_newton solves the same dual without a proximal term")
    direct, product = system_costs(program, holders)
    kinks = sum(_kinks(program.blocks[k].piece) for k in holders.others)
    if not direct and kinks > FEW_KINKS * program.size:
        return offer._replace(why=f"conjugate gradients would crawl on rows with {kinks:,} kinks")
    steps, products = STRONG if is_strong(program, holders) else USUAL
    crowding = 1 + KINK_STEPS * min(kinks / max(program.size, 1), 1.0)
    cost = float(crowding * steps * (step_cost() + (direct or products * product)))
    return offer._replace(role="trial", cost=lambda least: cost)


WORKING_SET = Method("working_set", bid, WorkingSet)
