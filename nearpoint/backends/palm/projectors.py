"""One part's subproblem in PALM: minimise σ/2 ‖x − target‖² plus its terms over its sets, inexactly.

The accuracy is Hu and Liu's residual (3.2). Dual methods keep stationarity exactly, which leaves the
violation and the complementarity gap. Both are relative to the part's largest entry, unless `absolute`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import sets
from nearpoint.backends.method import Context, Iterate
from nearpoint.core.data import Array, largest, norm
from nearpoint.core.forms import Block, Candidate, Part
from nearpoint.functions.pieces import Interval, Member
from nearpoint.linalg.box_equations import BoxEquations
from nearpoint.sets.interface import hooks, quadric

FLOOR = 1e-13  # no residual is asked to be smaller: it would be rounding error
FEASIBLE_SHARE = 0.99 / 2  # η/2σ in the test that stops PALM-F's subsolver
WORTH_CHECKING = 3  # a method's own guess at its error is right to about this factor
AT_REST = FLOOR / 10  # a guess after which no step can help
RESTING_RESIDUAL = 1e3 * FLOOR  # what is accepted then, since the residual has rounding errors of its own
LEAD_STEPS = 60  # that the leading method gets under PALM's own test, before the driver takes over
FINEST, COARSEST = 1e-10, 1e-6  # for the whole plan: its checker sees little finer, and coarser saves little
SECULAR_STEPS = 100  # a guard only: an ellipsoid takes under ten
TABLE_ROWS, TABLE_DEPTH = 300, 30  # equations, and their entries in a column, past which BLAS is quicker
SHORTEST_ROW = 1e-150  # keeps a row of zeros from dividing by 0


class Projection(NamedTuple):
    x: Array
    y: list[Array]  # the multipliers of the part's blocks
    iterations: int


class Projector:
    """A compiled convex problem, warm-started from the last call."""

    context: Context
    absolute = False  # the accuracy bounds the residual as the paper writes it, in the user's units

    def __init__(self, part: Part, y: list[Array]) -> None:
        self.part, self.y = part, y

    def __call__(
        self, target: Array, sigma: float, accuracy: float, feasible_from: Array | None
    ) -> Projection:
        """With `feasible_from`, the part's present point, the answer must lie in the set."""
        accuracy = FLOOR if feasible_from is not None else max(accuracy, FLOOR)
        form = self.part.projector(target, sigma)
        subsolver, point, count = self.context.subsolver, Candidate(target, self.y), 0
        lead = subsolver.lead(form)
        for count, step in zip(
            range(1, LEAD_STEPS),
            lead.run(form, point, Context.alone(form, accuracy, subsolver)) if lead else (),
        ):
            assert isinstance(step, Iterate)
            if step.residual <= WORTH_CHECKING * accuracy or self.absolute or count == LEAD_STEPS - 1:
                point = step.candidate()
                allowed = max(accuracy, RESTING_RESIDUAL) if step.residual <= AT_REST else accuracy
                if self.residual(point, sigma) <= allowed:
                    return self._keep(point, count)
            if step.struggling or step.residual <= AT_REST:
                break
        tol = FINEST if self.absolute else min(max(accuracy, FINEST), COARSEST)
        point, more = subsolver.solve(form, point, tol)
        return self._keep(point, count + more)

    def _keep(self, point: Candidate, count: int) -> Projection:
        self.y = list(point.y)
        return Projection(point.x, self.y, count)

    def residual(self, point: Candidate, sigma: float) -> float:
        unit, violation, gap = largest(point.x) or 1.0, 0.0, 0.0
        for block, y in zip(self.part.blocks, point.y):
            piece, image = block.piece, block.map.matvec(point.x)
            if isinstance(piece, Interval):
                miss, stretch = image - piece.clip(image), np.maximum(block.map.row_norms, SHORTEST_ROW)
                shift = np.where(y > 0, piece.upper, np.where(y < 0, piece.lower, image)) - image
            else:
                stretch = block.map.norm or 1.0
                shift = piece.split(image + stretch**2 / sigma * y, stretch**2 / sigma)[0] - image
                miss = shift
            miss = miss if self.absolute else miss / stretch
            violation, gap = max(violation, largest(miss)), gap + float(y @ shift) / sigma
        if self.absolute:
            return violation + max(gap, 0.0)
        # The gap's rounding error grows with the multipliers.
        multiplier_norm = (
            sum(largest(y * block.map.row_norms) for block, y in zip(self.part.blocks, point.y)) / sigma
        )
        return violation / unit + max(gap, 0.0) / (unit * max(unit, multiplier_norm))


class Table(Projector):
    """Bounds and a few equations, by a compiled kernel. What that cannot finish goes the general way."""

    def __init__(self, part: Part, y: list[Array]) -> None:
        super().__init__(part, y)
        self.rows = [k for k in range(len(part.blocks)) if k != part.bounds]
        pieces: list[Any] = [block.piece for block in part.blocks]
        matrix = sp.vstack([part.blocks[k].map.sparse for k in self.rows], format="csr")
        box, side = pieces[part.bounds or 0], np.concatenate([pieces[k].lower for k in self.rows])
        self.region = BoxEquations(box.lower, box.upper, matrix, side)
        self.edges = np.cumsum([0, *(pieces[k].size for k in self.rows)]).tolist()

    @staticmethod
    def fits(part: Part) -> bool:
        rows = [block for k, block in enumerate(part.blocks) if k != part.bounds]
        if part.bounds is None or not 0 < sum(block.piece.size for block in rows) <= TABLE_ROWS:
            return False
        return all(
            isinstance(b.piece, Interval)
            and np.array_equal(b.piece.lower, b.piece.upper)
            and b.map.entries <= TABLE_DEPTH * b.map.shape[1]
            and b.map.row_norms.all()
            for b in rows
        )

    def __call__(
        self, target: Array, sigma: float, accuracy: float, feasible_from: Array | None
    ) -> Projection:
        wanted = FLOOR if feasible_from is not None else max(accuracy, FLOOR)
        start = np.concatenate([self.y[k] for k in self.rows]) / sigma
        found = self.region.project(target, start, wanted, self.absolute)
        if not (found.is_accurate or found.relative <= RESTING_RESIDUAL):
            return super().__call__(target, sigma, accuracy, feasible_from)
        y = [sigma * found.bounds] * len(self.y)
        for k, first, last in zip(self.rows, self.edges, self.edges[1:]):
            y[k] = sigma * found.rows[first:last]
        return self._keep(Candidate(found.x, y), max(found.steps, 1))


class Direct(Projector):
    """No set, or one that x is projected on in one step, convex or not."""

    def __call__(
        self, target: Array, sigma: float, accuracy: float, feasible_from: Array | None
    ) -> Projection:
        if not self.part.blocks:
            return Projection(target, [], 0)
        operator, piece = self.part.blocks[0].map, self.part.blocks[0].piece
        stretch = operator.norm**2
        z, excess = piece.split(operator.matvec(target), stretch / sigma)
        return Projection(
            operator.rmatvec(z) if stretch == 1 else operator.rmatvec(z) / stretch,
            [excess * (sigma / stretch)],
            1,
        )


class Secular(Projector):
    """A bounded ellipsoid, by Newton steps on its multiplier, which approach from outside."""

    def __init__(self, part: Part, y: list[Array], region: sets.Ellipsoid) -> None:
        super().__init__(part, y)
        self.region, self.weight = quadric(region), 0.0

    def __call__(
        self, target: Array, sigma: float, accuracy: float, feasible_from: Array | None
    ) -> Projection:
        region, piece = self.region, self.part.blocks[0].piece
        shifted, multiplier = piece.inside(target), self.weight / sigma
        for count in range(1, SECULAR_STEPS):  # noqa: B007
            image, (multiplier,) = region.secular(shifted[None], steps=1, start=multiplier)
            x = image[0]
            excess, gradient = region.quadratic(x)
            error = (abs(excess) if multiplier else max(excess, 0.0)) / region.depth
            stated = max(excess, 0.0) + max(-multiplier * excess, 0.0)
            if feasible_from is not None:
                x = region.pulled_in(x, excess)
                misfit = norm(x - shifted + multiplier * region.quadratic(x)[1])
                if misfit <= FEASIBLE_SHARE * largest(x - piece.inside(feasible_from)) or error <= FLOOR:
                    break
            elif error <= FLOOR or (stated if self.absolute else error) <= accuracy:
                break
        self.weight = sigma * multiplier
        return Projection(piece.outside(x, x)[0], [self.weight * gradient], count)


def projector_for(part: Part, y: list[Array]) -> Projector:
    blocks: list[Block] = list(part.blocks)
    if len(blocks) == 1 and isinstance(piece := blocks[0].piece, Member) and blocks[0].map.kind == "identity":
        region = piece.set
        if isinstance(region, sets.Ellipsoid) and piece.batch[0] == 1 and hooks(region).radius < math.inf:
            return Secular(part, y, region)
    plain = not blocks or (
        len(blocks) == 1 and blocks[0].piece.traits.has_prox and blocks[0].map.kind == "identity"
    )
    if plain or not part.convex:
        return Direct(part, y)
    return Table(part, y) if Table.fits(part) else Projector(part, y)
