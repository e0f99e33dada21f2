"""The primal residual, the dual residual and the duality gap at one point inside its bounds.

For min q(x) + Σ hᵢ(Aᵢx) and any multipliers y, the value exceeds the dual value by

    Σ (hᵢ(Aᵢx) + hᵢ*(yᵢ) − ⟨yᵢ, Aᵢx⟩)  +  the cost of the dual residual r = ∇q(x) + Σ Aᵢᵀyᵢ.

Each piece gives its own Fenchel–Young gap. The cost is found entry by entry, from the quadratic's diagonal and the
bounds. Where those do not pay for r, other multipliers are sought, and measured in the same way.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from nearpoint.core.data import LONG_VECTOR, TINY, Array, largest, norm
from nearpoint.core.equilibration import implied_room
from nearpoint.core.forms import Candidate, Program
from nearpoint.verify import distance, rules
from nearpoint.verify.blocks import AnyBlocks, Blocks, Overview, Scales
from nearpoint.verify.correction import correction
from nearpoint.verify.distance import packed
from nearpoint.verify.rules import FAINT, ROUNDING

# Under a linear objective on a shifted axis, only the slacks of the rows, or else of the bounds, tell how far x may
# move. This many times the widest leaves the rows of an ordinary polytope their usual tolerance.
SLACKS = 10.0


class Certificate(NamedTuple):
    """The relative errors of a candidate, which is given as it was measured: in its bounds, with valid multipliers."""

    primal_residual: float
    dual_residual: float
    gap: float
    candidate: Candidate
    value: float = math.nan
    bound: float = -math.inf  # no feasible point has a lower value
    rounding: float = 0.0  # the error that the value was allowed for it
    scale: float = math.nan  # what the gap is relative to
    note: str = ""  # why no method will do better, for the user

    @property
    def error(self) -> float:
        errors = self.primal_residual, self.dual_residual, self.gap
        return math.inf if math.isnan(sum(errors)) else max(errors)


class Dual(NamedTuple):
    """What the dual residual comes to."""

    relative: float
    cost: float
    held: Array  # the multipliers of the bounds
    credit: float  # the share of the blocks' rounding that counts
    rounding: float  # by how much the rounding of x alone can keep the quadratic above its least value


def measured(
    program: Program, candidate: Candidate, blocks: AnyBlocks, scaling: Array, tol: float, sharp: bool
) -> Measure:
    is_distance = program.objective.scaling is not None and not program.any_point
    return (UnderDistance if is_distance else InGeneral)(program, candidate, blocks, scaling, tol, sharp)


class Measure(ABC):
    """`extent` takes the place of |x| in every rounding bound."""

    quadratic: float  # the value of q, without its constant
    size: float  # of the value's parts together, without what is constant in them

    def __init__(
        self,
        program: Program,
        candidate: Candidate,
        blocks: AnyBlocks,
        scaling: Array,
        tol: float,
        sharp: bool,
        extent: Array = None,
    ) -> None:
        self.program, self.candidate, self.blocks, self.sharp = program, candidate, blocks, sharp
        if extent is None:
            extent = x if len(x := candidate.x) >= LONG_VECTOR and x.min() >= 0 else np.abs(x)
        self.scales = self._scales(extent, scaling, tol)
        # At the origin nothing has a size that could excuse the multiplier of an inactive constraint.
        self.sums = blocks.measure(self.scales, sharp or not candidate.x.any())

    @abstractmethod
    def _scales(self, extent: Array, scaling: Array, tol: float) -> Scales: ...

    @abstractmethod
    def _dual(self) -> Dual: ...

    def _improved(self, dual: Dual, budget: float, accuracy: float) -> tuple[float, float]:
        """The gap at better multipliers, with and without the violations' prices."""
        return math.inf, math.inf

    def certificate(self, for_bound: bool = False) -> Certificate:
        """A search for better multipliers is made only if it can decide the matter, or else `for_bound`."""
        program, sums, tol, x = self.program, self.sums, self.scales.tol, self.candidate.x
        if program.any_point:
            return Certificate(sums.primal, 0.0, 0.0, program.cold_start()._replace(x=x), 0.0)
        value, dual = self.quadratic + program.objective.constant + sums.value, self._dual()
        rounding = ROUNDING * dual.credit * sums.gap_terms + dual.rounding
        scale = float(rules.value_scale(value, self.size, rounding, tol))
        residual, gap, signed = max(sums.dual, dual.relative), sums.gap + dual.cost, sums.signed + dual.cost

        budget = max(abs(sums.signed), tol * scale) if for_bound else tol * scale - sums.gap
        can_decide = sums.primal <= tol and budget > 0 and (residual <= tol or not self.sharp)
        if not dual.cost <= budget and (can_decide or for_bound):
            # Rule 5's tolerance is the value's own, which rounding may have widened.
            accuracy = min(max(tol, tol * scale / (self.size + TINY)), tol**0.5)
            gap, signed = np.fmin((gap, signed), self._improved(dual, budget, accuracy)).tolist()

        # The value's parts may cancel, as the costs of entries at their bounds can.
        parts = abs(value) + abs(program.objective.constant)
        parts += (
            0.0 if program.objective.linear is None else float(np.abs(program.objective.linear) @ np.abs(x))
        )
        of_square = (
            2 * math.sqrt(self.size) * math.sqrt(dual.rounding)
        )  # of a square: the misfit times its rounding
        bound = value - signed - rounding - ROUNDING * parts - of_square
        if not gap < rules.HUGE**0.5:  # nothing is proved, so this guess only ranks the point
            gap, bound = max(sums.gap + residual * self.size, 2 * tol * scale), -math.inf
        elif not self.sharp or gap <= ROUNDING * min(
            scale, self.size
        ):  # the gap has paid for it, and no step could lower that
            residual = min(residual, gap / scale)
        bound, rounding = bound if bound < math.inf else -math.inf, rounding + ROUNDING * self.size
        found = Certificate(
            sums.primal, residual, gap / scale, self._measured(dual.held), value, bound, rounding, scale
        )
        return self._at_zero(found) if found.error > tol and self.quadratic <= dual.rounding else found

    def _measured(self, held: Array) -> Candidate:
        if not isinstance(self.blocks, Blocks):  # a network's multipliers stay with its nodes
            return self.candidate
        each = self.blocks.each
        y = [each[k].y if k in each else held for k in range(len(self.program.blocks))]
        return Candidate(self.candidate.x, y, {k: block.cut for k, block in each.items() if block.cut})

    def _at_zero(self, found: Certificate) -> Certificate:
        """A sum of losses cannot be below 0, which multipliers of 0 prove."""
        goal = self.program.objective
        if np.any(goal.linear) or self.blocks.above_zero():
            return found
        nothing, excess = (
            self.program.cold_start()._replace(x=self.candidate.x),
            abs(found.value - goal.constant),
        )
        return Certificate(self.sums.primal, 0.0, 0.0, nothing, found.value, goal.constant, excess)


class UnderDistance(Measure):
    def _scales(self, extent: Array, scaling: Array, tol: float) -> Scales:
        scaling, self.entries = self.program.objective.scaling, distance.entries_of(self.program)
        seen, x = self.blocks.overview(scaling, False), packed(self.candidate.x)
        self.quadratic, size, gradient_norm, top, self.resting = distance.compiled_sizes(
            self.entries, x, packed(seen.subgradient_terms), tol
        )
        self.size = size + seen.size
        return Scales(
            extent,
            scaling,
            top,
            2 * self.size / gradient_norm if gradient_norm else math.inf,
            True,
            gradient_norm,
            tol,
        )

    def _dual(self) -> Dual:
        known, held = self.scales, np.zeros(self.program.size)
        x, aty, terms = map(packed, (self.candidate.x, self.sums.aty, self.sums.terms))
        scales = known.gradient_norm, known.top, self.resting, known.reach, known.tol
        relative, cost, credit, rounding = distance.compiled_residuals(
            self.entries, x, aty, terms, held, scales
        )
        return Dual(relative, cost, held, credit, rounding)


class InGeneral(Measure):
    below: Array  # the room to each bound
    above: Array
    residual: Array

    def _scales(self, extent: Array, scaling: Array, tol: float) -> Scales:
        goal, box, x = self.program.objective, self.program.box, self.candidate.x
        self.below, self.above = (math.inf, math.inf) if box is None else (x - box.lower, box.upper - x)
        slack, lengths = np.minimum(self.below, self.above), extent / scaling
        # An entry that rests at its bound takes no part in any size, however large it or its cost may be.
        self.is_free = True if box is None else slack > tol * largest(lengths * (slack > 0)) * scaling
        self.slope, parts, seen = goal.gradient(x), goal.parts(x), self.blocks.overview(scaling, True)
        self.quadratic, self.size = sum(parts), self._size(parts, seen, slack, largest(lengths) * scaling)
        gradient_norm = norm(self._free(np.abs(self.slope) + seen.subgradient_terms) * scaling)
        change = min(self.size, abs(self.quadratic + goal.constant + seen.value))
        reach = 2 * change / gradient_norm if gradient_norm and not self.program.any_point else math.inf
        if (reach := min(reach, SLACKS * seen.slack or math.inf)) == math.inf and box is not None:
            reach = SLACKS * largest(np.where(slack < math.inf, slack / scaling, 0.0)) or math.inf
        return Scales(
            extent,
            scaling,
            largest(self._free(lengths)),
            reach,
            False,
            gradient_norm,
            tol,
        )

    def _free(self, entries: Array) -> Array:
        return entries if self.is_free is True else np.where(self.is_free, entries, 0.0)

    def _size(self, parts: list[float], seen: Overview, slack: Array, top: Array) -> float:
        goal, x = self.program.objective, self.candidate.x
        if goal.linear is None and self.is_free is True:
            return sum(map(abs, parts)) + seen.size
        linear, coupled = (0.0, parts[1:]) if goal.linear is None else (goal.linear, parts[2:])
        size = float(rules.entry_size(x - goal.center, goal.weights, linear, x, slack).sum())
        if coupled or seen.size or goal.linear is None:
            return size + sum(map(abs, coupled)) + seen.size
        # With every cost at a bound there would be no size at all. The cheapest of them is no huge one.
        slopes = np.abs(self.slope)
        return max(
            size,
            min(float((slopes * top).min(initial=math.inf, where=slopes > 0)), float(slopes @ np.abs(x))),
        )

    def _dual(self) -> Dual:
        goal, sums, x, scaling = self.program.objective, self.sums, self.candidate.x, self.scales.scaling
        gradient_terms, magnitude = goal.gradient_terms(x), goal.magnitude(x)
        gradient, multiplier_norm = (
            np.float64(norm(np.asarray(self._free(part) * scaling)))
            for part in (gradient_terms + sums.subgradient_terms + ROUNDING * magnitude, sums.terms)
        )
        credit = float(rules.credit(gradient, multiplier_norm))
        self.terms = magnitude + credit * sums.terms
        self.rounding = rules.residual_rounding(gradient_terms, sums.terms, credit)
        # No solve can keep the rounding of the largest entry of a residual out of the others.
        self.negligible = self.rounding + self._floor(
            largest(self._free(np.maximum(self.rounding, 0.0)) * scaling) / scaling, FAINT
        )
        self.residual = self.slope + sums.aty
        held = self._held()
        return Dual(
            self._relative(self.residual + held),
            self._cost(self.residual),
            held,
            credit,
            self._quadratic_rounding(),
        )

    def _quadratic_rounding(self) -> float:
        goal, extent = self.program.objective, self.scales.extent
        errors = ROUNDING * self._free(extent + np.abs(goal.center))
        total = float((goal.weights * errors) @ errors) / 2
        if goal.factor is not None:
            total += norm(ROUNDING * (goal.factor.absolute.matvec(extent) + np.abs(goal.observed))) ** 2 / 2
        if goal.matrix is not None:  # its terms cancel, so its rounding is of the first order
            total += ROUNDING * float(extent @ goal.matrix.absolute.matvec(extent))
        return total

    def _held(self) -> Array:
        """The whole residual, at a bound that it presses on."""
        if self.program.bounds is None:
            return np.zeros_like(self.residual)
        extent, scaling, top, reach, *_, tol = self.scales
        slack: Array = np.where(self.residual > 0, self.below, self.above)
        is_active = slack <= tol * rules.violation_scale(extent, 0.0, top * scaling, reach * scaling, tol)
        others: Array = 0.0
        if not self.sharp and self.candidate.y:  # an interior point's multipliers are nowhere 0
            given = self.candidate.y[self.program.bounds]
            others = np.where((given * self.residual < 0) & (slack < math.inf), given, 0.0)
        return np.where(is_active, -self.residual, others)

    def _relative(self, residual: Array) -> float:
        """The worst entry of a dual residual, beside the terms that it sums. Multipliers that cancel widen nothing."""
        scaling, tol, objective_terms = (
            self.scales.scaling,
            self.scales.tol,
            np.abs(self.slope) + self.sums.subgradient_terms,
        )
        steepest = largest(self._free(objective_terms) * scaling) / scaling
        dual_terms = (
            objective_terms + np.minimum(self.sums.terms, steepest) + self._floor(FAINT * steepest, tol**-0.5)
        )
        return largest(rules.relative_residual(residual, dual_terms, self.terms, tol))

    def _floor(self, floor: Array, share: float) -> Array:
        """A floor under the entries of a residual, which is no more than a share of any linear cost.

        An entry with no cost may be passing on the multiplier of the least one.
        """
        linear, scaling = self.program.objective.linear, self.scales.scaling
        if linear is None:
            return floor
        costs = np.abs(linear) * scaling
        costs = np.where(costs > 0, costs, costs.min(initial=math.inf, where=costs > 0))
        return np.minimum(floor, share * costs / scaling)

    def _cost(self, residual: Array) -> float:
        """Rule 4 entry by entry, which needs no solve. By rule 5 a negligible entry costs itself times that of x."""
        room: Array = np.where(residual > 0, self.below, self.above)
        room = np.where(np.abs(residual) <= self.negligible, np.minimum(room, self.scales.extent), room)
        return float(rules.residual_cost(residual, self.rounding, self.program.objective.weights, room).sum())

    def _improved(self, dual: Dual, budget: float, accuracy: float) -> tuple[float, float]:
        program, scaling, residual = self.program, self.scales.scaling, self.residual
        self.above = np.minimum(self.above, implied_room(program))
        if (cost := self._cost(residual)) <= budget:
            return self.sums.gap + cost, self.sums.signed + cost
        # An entry can keep its rounding, its bound's multiplier, and what its curvature or its box pays for.
        width = (self.below + self.above) * len(residual) ** 0.5
        most = (
            rules.CANCELLING * max(self.scales.gradient_norm, norm(self._free(residual) * scaling)) / scaling
        )
        ridge = (self.negligible / 4) ** 2  # aimed well inside, since a ridge is no hard limit
        ridge += 2 * budget * program.objective.weights
        ridge += np.minimum(np.abs(dual.held), most) ** 2 + np.where(width > 0, budget / width, most) ** 2
        enough = budget / 2 + min(self._cost(-dual.held), budget / 2)

        def is_enough(aty: Array) -> bool:
            return self._cost(residual - aty) <= enough

        found = correction(program, self.blocks, residual + dual.held, ridge, budget, accuracy, is_enough)
        if (
            found is None
            or not max(found.sums.dual, self._relative(found.sums.stray + 0 * residual)) <= accuracy
        ):
            return math.inf, math.inf
        cost = found.cost + self._cost(self.slope + found.slope + found.sums.aty + found.sums.stray)
        return found.sums.gap + cost, found.sums.signed + cost
