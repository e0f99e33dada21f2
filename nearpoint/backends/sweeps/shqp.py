"""Dykstra's method with supporting halfspaces and quadratic programming (SHQP).

Pang, "The supporting halfspace-quadratic programming strategy for the dual of the best approximation
problem", Algorithms 3.1 and 4.8 and Remark 3.3. It pays when a few sets meet at a small angle, and is a
poor choice when plain sweeps are already fast.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from nearpoint.backends import costs, facts
from nearpoint.backends.engines.halfspaces import nearest_point
from nearpoint.backends.method import Bid, Context, Iterate, Iterates, Method, one_of
from nearpoint.backends.sweeps.dual import DualMethod
from nearpoint.backends.sweeps.stated import as_stated
from nearpoint.backends.sweeps.supports import FAINT, MEMORY, Supports, halfspace_of
from nearpoint.core.data import Array, as_count, norm
from nearpoint.core.forms import Block, Candidate, Convex, Program
from nearpoint.functions.pieces import Interval

PROGRESS = 0.25  # a sweep that does not cut the squared step to this share calls for a new start
SETTLED = 1e-12  # so does a squared step this small beside the point: e hides errors of its square root
UNDONE = 1e-6  # the share of a squared step that still counts as error when the QP has taken it back
USUAL_SWEEPS = 10  # that a thin wedge takes
TRIAL = 20  # sweeps, after which the automatic choice takes the trouble to be something other than a wedge
IDLE = 5  # as it does after this many in a row with no new shortest step
CORNER_SIZE = 3  # unknowns; with more, it is rare that as many sets are active
QP_CALLS = 30  # what setting up and solving one small QP costs, in block steps


class Shqp(DualMethod):
    """Sweeps, with a projection on the intersection H of supporting halfspaces after `every` blocks.

    `variant="extended"` treats H as one more set, with its own correction e: x⁺ = P_H(x + e) and
    e⁺ = x + e − x⁺. It stores e = Σ Aᵢᵀcᵢ as a credit cᵢ to each block whose halfspaces made it.
    `variant="dual"` has no e: each whole multiplier is a credit, which the QP replaces.
    `memory` bounds the past halfspaces of each QP. By default there is one QP, at the end of the sweep.

    `accelerate=False` gives the paper's iterates. Otherwise `Supports` adds halfspaces of its own, and when
    progress is poor the method starts anew: one sweep of the dual variant, whose multipliers then become e.
    """

    def __init__(
        self,
        form: Convex,
        start: Candidate,
        context: Context,
        *,
        variant: str = "extended",
        memory: int = MEMORY,
        every: int | None = None,
        accelerate: bool = True,
    ) -> None:
        self.extended = one_of(variant, "variant", "extended", "dual") == "extended"
        self.memory, self.accelerate = as_count(memory, "memory"), bool(accelerate)
        super().__init__(form.projection(True) if accelerate else as_stated(form), start)
        count = len(self.steps)
        width = max(count, 1) if every is None else as_count(every, "every", least=1)
        groups = [range(first, min(first + width, count)) for first in range(0, count, width)]
        self.groups = [(group, Supports(self.steps, group, self.memory)) for group in groups]
        # Each multiplier is the block's own correction plus its credit. Both have a support value.
        self.corrections, self.correction_support = list(self.y), [0.0] * count
        self.credit, self.credit_support = [np.zeros_like(y) for y in self.y], [0.0] * count
        self.anew = not self.extended or (self.accelerate and any(y.any() for y in self.y))
        self.idle, self.last_change, self.least_change = 0, math.inf, math.inf

    def sweep(self) -> float:
        before, change = self.x, self._cycle()
        if self.accelerate and self.extended:
            if self._is_settled(change) and not self.anew:
                self.anew = True
                before, change = self.x, self._cycle()
            self.anew = self._is_settled(change) or change > PROGRESS * self.last_change
            self.last_change = change
        if self.problem.retarget is None:
            # In a thin wedge each sweep leaves the answer and the QP returns to it. The checker should look.
            change = min(change, norm(self.x - before) ** 2 + UNDONE * change)
        self.idle = 0 if change < self.least_change else self.idle + 1
        self.least_change = min(self.least_change, change)
        return change

    def _is_settled(self, change: float) -> bool:
        return change <= SETTLED * max(float(self.x @ self.x), float(self.target @ self.target))

    def __iter__(self) -> Iterates:
        for count in itertools.count(1):
            yield Iterate(self.step(), self.candidate, struggling=count >= TRIAL or self.idle >= IDLE)
        return None

    def _cycle(self) -> float:
        """Lines 2 to 12 of Algorithm 3.1. Returns the squared length of the steps."""
        self.y, change = list(self.y), 0.0
        for group, supports in self.groups:
            for k in group:
                change += self._project(k)
            swept = self.x
            if self.accelerate:
                self.x = supports.improve(swept, self.credit, self.credit_support, whole=self.y)
            else:
                self._plain_qp(supports)
            change += norm(self.x - swept) ** 2
            for k in group:
                self.y[k] = self.corrections[k] + self.credit[k]
        self.dual_value = self.value_at(self.x, sum(self.correction_support) + sum(self.credit_support))
        return change

    def _project(self, k: int) -> float:
        """Dykstra's step on block k. Returns its squared length."""
        step = self.steps[k]
        # A cut describes a block's whole multiplier, which therefore is never split. No QP moves a term's.
        if not step.linear or (self.anew and step.piece.is_set):
            self.x, self.credit[k], self.credit_support[k], change = step(self.x, self.y[k])
            self.corrections[k], self.correction_support[k] = np.zeros_like(self.y[k]), 0.0
        else:
            self.x, self.corrections[k], self.correction_support[k], change = step(
                self.x, self.corrections[k]
            )
        self.y[k] = self.corrections[k] + self.credit[k]
        return change

    def _plain_qp(self, supports: Supports) -> None:
        """Lines 8 to 12 of Algorithm 3.1, or Algorithm 4.8, on the halfspaces that the projections made."""
        y, support = (
            (self.corrections, self.correction_support)
            if self.extended
            else (self.credit, self.credit_support)
        )
        sets = [k for k in supports.members if self.steps[k].linear]
        present = [halfspace_of(self.steps, k, y[k], support[k]) for k in sets if not self._is_faint(k, y[k])]
        if not self.extended:
            sets = [space.block for space in present]
            present = [space._replace(held=1.0) for space in present]
        spaces = [*present, *(space for space in supports.past if space.block in sets)]
        supports.past = [space._replace(held=0.0) for space in spaces[: self.memory]]
        rows = [(space.normal, space.offset, space.held) for space in spaces]
        if self.extended and sets:  # H of line 12, whose normal is e
            normal = sum(self.steps[k].map.rmatvec(self.credit[k]) for k in sets)
            rows.append((normal, sum(self.credit_support[k] for k in sets), 1.0))
        if not rows:
            return
        normals, offsets, held = map(np.array, zip(*rows))
        if (found := nearest_point(self.x, normals, offsets, held=held)) is None:
            return
        self.x, weights = found
        kept = weights[-1] if self.extended else 0.0
        for k in sets:
            self.credit[k], self.credit_support[k] = kept * self.credit[k], kept * self.credit_support[k]
        for space, weight in zip(spaces, weights):
            self.credit[space.block] += weight * space.values
            self.credit_support[space.block] += weight * space.offset

    def _is_faint(self, k: int, y: Array) -> bool:
        """Whether a correction is too short to give a halfspace that surely holds the set."""
        step = self.steps[k]
        return step.gamma * norm(y) <= FAINT * (norm(step.map.matvec(self.x)) + step.piece.extent)


def _may_be_a_corner(program: Program) -> bool:
    """Whether a few tangent halfspaces can pin the answer down, so that QP steps are Newton steps.

    They can if there are no fewer sets than unknowns, or if the sets are two balls or a ball and a row: the
    answer then lies in one plane with the target. Elsewhere a QP step lacks the sets' curvature, and crawls.
    """
    if program.objective.scaling is None or facts.unless_proximable(program):
        return False
    rows = [block.piece for block in program.blocks if isinstance(block.piece, Interval)]
    others = [block for block in program.blocks if not isinstance(block.piece, Interval)]
    if all(block.piece.traits.polyhedral for block in others) or not all(
        block.piece.is_set for block in others
    ):
        return False
    is_round = not np.ndim(program.objective.scaling) and all(map(_is_ball, others))
    if not (is_round or program.size <= CORNER_SIZE):
        return False
    faces = len(others) + sum(int((np.isfinite(row.lower) | np.isfinite(row.upper)).sum()) for row in rows)
    return (is_round and faces == 2) or 1 < program.size <= min(faces, CORNER_SIZE)


def _is_ball(block: Block) -> bool:
    piece = block.piece
    is_ball = piece.is_set and piece.traits.norm == 2 and not piece.traits.cone
    return is_ball and piece.slices == 1 and block.map.kind == "identity"


def bid(form: Convex) -> Bid:
    def cost(least: bool) -> float:
        # Each block is projected on twice, and the QP's normals are made orthogonal.
        qp = QP_CALLS * costs.CALL_COST + form.program.size * MEMORY**2 / costs.FACTOR_SPEED
        return USUAL_SWEEPS * (2 * costs.sweep(form.program) + qp)

    if _may_be_a_corner(form.program):
        return Bid(
            "trial",
            "it is a distance from a few sets, which may meet in a sharp corner",
            cost,
            max_iter=10_000,
        )
    return Bid(
        "named", "tangent halfspaces cannot pin its answer down, so QP steps would crawl", max_iter=10_000
    )


SHQP = Method("shqp", bid, Shqp)
