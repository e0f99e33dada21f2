"""A program with whole entries, restated for an engine with all that is known of it so far."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from nearpoint.backends.integer import costs, tighten
from nearpoint.backends.integer.choices import Farthest, add_choices
from nearpoint.backends.integer.model import Model, Squares
from nearpoint.core.data import Array, SparseArray
from nearpoint.core.forms import Block, Candidate, Mixed
from nearpoint.functions.pieces import Interval
from nearpoint.functions.term import Term
from nearpoint.linalg.dense import semidefinite_root
from nearpoint.reductions.lift import lift
from nearpoint.reductions.reduction import Reduced
from nearpoint.sets.interface import Cuts

MARGIN = 1e-3  # by which the best value, and the reach that it gives, are raised before they bound anything


@dataclass
class Known:
    """What the rounds have found. `relaxed()` solves the continuous problem."""

    relaxed: Callable[[], tuple[Array, float, float]]  # the point, its value and a bound
    farthest: Farthest
    point: Array | None = None  # the best whole one
    value: float = math.inf
    exact: Array = field(
        default_factory=lambda: np.zeros((2, 0))
    )  # columns and points that need their secants
    cuts: list[Cuts] = field(default_factory=list)  # on x, of the sets that the engines cannot take


def is_lazy(block: Block) -> bool:
    """Whether a convex set is given to the engine by the cuts that its points violate."""
    piece = block.piece
    return (
        piece.is_set
        and piece.traits.convex
        and (bool(piece.cone_order) or piece.traits.has_oracle or not piece.has_conic_form)
    )


class Statement:
    """`model` lacks the `steps`, which `costs` adds in either of two ways."""

    def __init__(self, form: Mixed, known: Known) -> None:
        # Running sums get columns of their own, on which the engines know the cuts of a flow.
        self._wide = wide = Reduced(form).then(lambda stated: lift(stated, few=0))
        program, box, model = wide.form.program, wide.form.program.box, Model()
        self.model, self._known, self._size = model, known, program.size
        self._zeros = form.program.cold_start().y
        sides = (-math.inf, math.inf) if box is None else (box.lower, box.upper)
        whole = np.r_[form.whole, np.zeros(program.size - len(form.whole), bool)]
        model.add_columns(
            program.size,
            sides[0],
            sides[1],
            whole,
            math.nan if known.point is None else self._widened(known.point),
        )
        if not form.any_point:  # first, so that these columns keep their places from round to round
            costs.add_quadratic(model, program.objective, lambda: self._widened(known.relaxed()[0]))
        blocks = [
            block for k, block in enumerate(program.blocks) if k != program.bounds and not is_lazy(block)
        ]
        terms = {block: term for block in blocks if (term := costs.entrywise_of(model, block))}
        self._defined, self._definitions = model.width, model.matrix
        self._squares = model.squares
        for block in blocks:
            piece = block.piece.domain() if isinstance(block.piece, Term) and block in terms else block.piece
            if isinstance(piece, Interval):
                model.add_rows(block.map.sparse, piece.lower, piece.upper)
            elif piece is not None and piece.traits.convex and piece.is_quadratic:
                self._add_rows(block)
            elif piece is not None and piece.traits.convex:
                self._add_cones(block)
        for cuts in known.cuts:
            model.add_rows(cuts.matrix, -math.inf, cuts.sides)
        self.lattice = costs.Lattice(model, list(terms.values()))
        if chosen := [block for block in blocks if not block.piece.traits.convex]:
            bounds = self._bounds(False)
            for block in chosen:
                add_choices(model, block, bounds, known.farthest)
        tighten.round_sides(model)
        bounds = self._bounds(by_value := known.point is not None and not form.any_point)
        self.bounds = bounds = self._bounds(by_value) if tighten.count_sums(model, bounds) else bounds
        tighten.tighten_constants(model, bounds)
        model.lower, model.upper = np.where(model.whole, bounds, [model.lower, model.upper])
        self.lattice.keep_to_domains()
        self.is_empty = bool((model.lower > model.upper).any() or (model.low > model.high).any())
        self.steps = self.lattice.linearise(self._guess, known.exact)

    def _widened(self, x: Array) -> Array:
        return self._wide.inward(Candidate(x, self._zeros)).x

    def _guess(self) -> Array:
        """The continuous answer, on the columns of x and of the objective's rows."""
        x = self._widened(self._known.relaxed()[0])
        return np.r_[x, -self._definitions[:, : self._size] @ x]

    def _add_rows(self, block: Block) -> None:
        model, rows = self.model, block.piece.lifted(by_parts=True)
        own, bends = (
            model.add_columns(len(rows.cost), rows.least),
            np.broadcast_to(rows.curvature, len(rows.cost)),
        )
        model.cost[own] = rows.cost
        model.squares = model.squares.joined(Squares(own, bends, 0 * bends).only(bends > 0))
        matrix = model.widened(rows.on_operand @ block.map.sparse) + rows.auxiliary @ model.picking(own)
        model.add_rows(matrix, rows.lower, rows.upper)

    def _add_cones(self, block: Block) -> None:
        model, conic = self.model, block.piece.conic_form()
        own = model.add_columns(len(conic.linear) - block.piece.size)
        spread: SparseArray = sp.vstack([model.widened(block.map.sparse), model.picking(own)], format="csr")
        model.cost += spread.T @ conic.linear
        model.constant += conic.constant
        if conic.quadratic.nnz:
            used = np.unique(sp.csr_array(conic.quadratic).indices)
            part = sp.csr_array(conic.quadratic)[used][:, used]
            root = part.sqrt() if part.nnz == len(used) else sp.csr_array(semidefinite_root(part.toarray()))
            costs.add_squares(model, root @ spread[used], np.zeros(len(used)))
        matrix, first = sp.csr_array(conic.matrix @ spread), 0
        for cones in conic.cones:
            span, first = slice(first, first + cones.size * cones.number), first + cones.size * cones.number
            if cones.kind in ("zero", "nonnegative"):
                model.add_rows(
                    matrix[span], conic.side[span] if cones.kind == "zero" else -math.inf, conic.side[span]
                )
                continue
            columns = model.add_image(-matrix[span], conic.side[span]).reshape(cones.number, cones.size)
            model.lower[
                columns[:, {"second_order": [0], "exponential": [1, 2], "power": [0, 1]}[cones.kind]]
            ] = 0.0
            model.cones.append((cones, columns))

    def _bounds(self, by_value: bool) -> Array:
        """Those that the rows imply; `by_value`, for the points that are no worse than the best."""
        model, known = self.model, self._known
        matrix, low, high, lower, upper = (
            model.matrix,
            model.low,
            model.high,
            model.lower.copy(),
            model.upper.copy(),
        )
        if by_value and len((squares := self._squares).columns):
            # A convex objective rises from its least by at least each of its squares about that point.
            _, value, bound = known.relaxed()
            rise = (1 + MARGIN) * (
                math.sqrt(max(known.value - bound, 0.0)) + math.sqrt(max(value - bound, 0.0))
            )
            weights = np.bincount(squares.columns, squares.weights, self._defined)
            reach, center = (
                rise * np.sqrt(2 / weights) + tighten.SAFETY * np.abs(self._guess()),
                self._guess(),
            )
            lower[: self._defined] = np.fmax(lower[: self._defined], center - reach)
            upper[: self._defined] = np.fmin(upper[: self._defined], center + reach)
        if (
            by_value
            and model.cost.any()
            and all(term.function.traits.infimum >= 0 for term in self.lattice.terms)
        ):
            most = known.value - model.constant + MARGIN * abs(known.value)
            matrix = sp.vstack([matrix, sp.csr_array(model.cost[None])], format="csr")
            low, high = np.r_[low, -math.inf], np.r_[high, most]
        return tighten.implied_bounds(matrix, low, high, lower, upper, model.whole)
