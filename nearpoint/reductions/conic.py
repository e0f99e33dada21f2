"""A program written out as one scaled conic form."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nearpoint.core.cones import Cones, ConicForm
from nearpoint.core.data import Array, SparseArray, block_diagonal, largest, scaled_entries
from nearpoint.core.forms import Block, Candidate, Program
from nearpoint.functions.pieces import Interval
from nearpoint.functions.term import Term
from nearpoint.maps import Gather
from nearpoint.reductions import rebalance
from nearpoint.reductions.flat import FAR, fills_in
from nearpoint.verify.rules import ROUNDING

INFINITE = 1e19  # Clarabel drops a side from 1e20 on, and then panics if it has split a sparse matrix cone


class InCones:
    """A program as one conic form. Its variables are (x − center) / units, and then each block's own."""

    def __init__(self, program: Program, scaling: Array, gain: float, balanced: bool) -> None:
        self.program, self.gain, goal, n = program, gain, program.objective, program.size
        self.center = np.where(goal.weights > 0, goal.center, 0.0)
        blocks, slope = _without_edges(program), goal.gradient(self.center)
        apart = fills_in(goal)
        if apart and goal.factor is not None:  # the misfit becomes a variable
            slope = slope - goal.factor.rmatvec(goal.factor.matvec(self.center) - goal.observed)
        self.parts = [block.piece.conic_form() for block in blocks]
        if apart:
            blocks.append(goal.coupled_terms()[0])
            self.parts.append(_misfit(-goal.observed))
        # The blocks' conic forms stand side by side, on the vector w = spread @ v + origin.
        spread, origins, first = [], [], n
        width = n + sum(len(part.linear) - block.piece.size for block, part in zip(blocks, self.parts))
        for block, part in zip(blocks, self.parts):
            rows, count = scaled_entries(block.map.sparse, 1.0, scaling), len(part.linear) - block.piece.size
            rows = sp.csr_array((rows.data, rows.indices, rows.indptr), shape=(rows.shape[0], width))
            size = math.sqrt(rows.data @ rows.data / max(rows.shape[0], 1)) if balanced else 1.0
            auxiliary = (np.full(count, size or 1.0), first + np.arange(count), np.arange(count + 1))
            spread += [rows, sp.csr_array(auxiliary, shape=(count, width))] if count else [rows]
            origins += [block.map.matvec(self.center), np.zeros(count)]
            first += count
        self.scaling, self.spread = scaling, sp.vstack([sp.csr_array((0, width)), *spread], format="csr")
        self.origin = np.concatenate([[], *origins])
        self.whole = whole = _side_by_side(self.parts)
        quadratic = scaled_entries(sp.csr_array(goal.hessian(with_factor=not apart)), scaling, scaling).copy()
        quadratic.resize(width, width)
        linear = self.spread.T @ (whole.linear + whole.quadratic @ self.origin)
        linear[:n] += scaling * slope
        if whole.quadratic.nnz:
            quadratic = quadratic + self.spread.T @ whole.quadratic @ self.spread
        matrix, side = sp.csr_array(whole.matrix @ self.spread), whole.side - whole.matrix @ self.origin
        lengths, absolute = _lengths(matrix), abs(whole.matrix)
        # Such rows say that a matrix is symmetric which already is, up to rounding.
        is_void = lengths <= ROUNDING * (absolute @ _lengths(self.spread))
        is_void &= np.abs(side) <= ROUNDING * (np.abs(whole.side) + absolute @ np.abs(self.origin))
        self.scale, self.kept, cones = _rows(lengths, side, is_void, whole.cones, balanced)
        matrix = scaled_entries(matrix, self.scale, 1.0)
        self.form = ConicForm(
            quadratic / gain, linear / gain, 0.0, matrix[self.kept], (self.scale * side)[self.kept], cones
        )

    def rebalanced(self, v: Array, z: Array, status: str, scale: float) -> InCones | None:
        """The same about an answer to it, in units that suit that answer. None if these do.

        `scale` is what the error in its value is relative to. A ray or a Farkas certificate only has a direction.
        """
        form, is_point = self.form, "Infeasible" not in status
        if not (np.isfinite(v).all() and np.isfinite(z).all() and len(z)):
            return None
        size = scale / self.gain if is_point and 0 < scale < math.inf else math.nan
        factors, spread = rebalance.automorphism(form, v, z, "Primal" in status, size)
        if not any(max(f, 1 / f) > rebalance.UNEVEN for f in (spread, size)):
            return None
        new, rows = copy.copy(self), Gather(self.kept, len(self.scale), self.scale[self.kept]).sparse

        def mapped(thing: Array) -> Array:
            return functools.reduce(lambda so_far, factor: factor @ so_far, factors, thing)

        form, v = form._replace(matrix=mapped(form.matrix), side=mapped(form.side)), v * is_point
        scaling = rebalance.column_scales(form, v, size)
        matrix, side = scaled_entries(sp.csr_array(form.matrix), 1.0, scaling), form.side - form.matrix @ v
        new.scale, new.kept, cones = _rows(_lengths(matrix), side, np.zeros(len(z), bool), form.cones, True)
        quadratic = scaled_entries(sp.csr_array(form.quadratic), scaling, scaling)
        linear, n = (form.linear + form.quadratic @ v) * scaling, self.program.size
        gain = size if size > 0 else max(largest(linear), largest(quadratic.diagonal())) or 1.0
        new.whole = self.whole._replace(matrix=mapped(rows @ self.whole.matrix))
        new.center, new.origin = self.center + self.scaling * v[:n], self.origin + self.spread @ v
        new.spread, new.scaling, new.gain = (
            self.spread @ sp.diags_array(scaling),
            self.scaling * scaling[:n],
            self.gain * gain,
        )
        matrix, side = scaled_entries(matrix, new.scale, 1.0)[new.kept], (new.scale * side)[new.kept]
        new.form = ConicForm(quadratic / gain, linear / gain, 0.0, matrix, side, cones)
        return new

    def candidate(self, v: Array, z: Array) -> Candidate:
        whole, full, n = self.whole, np.zeros(len(self.scale)), self.program.size
        full[self.kept] = self.gain * z
        w = self.spread @ v + self.origin
        multipliers = whole.quadratic @ w + whole.linear + whole.matrix.T @ (self.scale * full)
        firsts = np.cumsum([0, *(len(part.linear) for part in self.parts)])
        y = [
            multipliers[first : first + block.piece.size] for first, block in zip(firsts, self.program.blocks)
        ]
        return Candidate(self.center + self.scaling * v[:n], y)


def _without_edges(program: Program) -> list[Block]:
    """The blocks, without the bounds that an entropy's cone implies. Stated twice, they double the iterations."""
    blocks, box = list(program.blocks), program.box
    for block in program.blocks:
        term, operator = block.piece, block.map
        if (
            box is None
            or program.bounds is None
            or not (isinstance(term, Term) and isinstance(operator, Gather))
        ):
            continue
        if term.traits.is_curved and term.traits.domain == "closed":
            edges = -term.inside(np.zeros(term.size)) / operator.weight
            lower, upper = box.lower.copy(), box.upper.copy()
            lower[operator.positions[(operator.weights > 0) & (lower[operator.index] == edges)]] = -np.inf
            upper[operator.positions[(operator.weights < 0) & (upper[operator.index] == edges)]] = np.inf
            blocks[program.bounds] = Block(blocks[program.bounds].map, box := Interval(lower, upper))
    return blocks


def _misfit(offset: Array) -> ConicForm:
    """½‖r‖² with r = point + offset."""
    eye = sp.eye_array(m := len(offset), format="csr")
    quadratic = sp.diags_array(np.repeat([0.0, 1.0], m), format="csr")
    return ConicForm(quadratic, np.zeros(2 * m), 0.0, sp.hstack([eye, -eye]), -offset, [Cones("zero", m)])


def _side_by_side(parts: Sequence[ConicForm]) -> ConicForm:
    linear, side = (np.concatenate([[], *(getattr(p, name) for p in parts)]) for name in ("linear", "side"))
    curved = any(part.quadratic.nnz for part in parts)
    quadratic = block_diagonal([p.quadratic for p in parts]) if curved else sp.csr_array((len(linear),) * 2)
    cones = [cone for part in parts for cone in part.cones]
    return ConicForm(quadratic, linear, 0.0, block_diagonal([part.matrix for part in parts]), side, cones)


def _lengths(matrix: SparseArray) -> Array:
    return np.sqrt(matrix.power(2) @ np.ones(matrix.shape[1]))


def _congruent(lengths: Array, side: Array) -> Array:
    """Sizes dᵢdⱼ for the entries of semidefinite matrices, one to a row, that even their diagonals out."""
    j, i = np.tril_indices(math.isqrt(2 * lengths.shape[1]))
    diagonal = np.hypot(lengths, side)[:, i == j]
    roots = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max(axis=1, keepdims=True)))
    return (roots[:, i] * roots[:, j]).ravel()


def _rows(
    lengths: Array, side: Array, is_void: Array, cones: Sequence[Cones], balanced: bool
) -> tuple[Array, Array, list[Cones]]:
    """A factor for each row that keeps its cone, the rows that say something, and their cones."""
    first = 0
    scale, kept, left = np.ones(len(side)), np.ones(len(side), bool), []
    for cone in cones:
        span, first = slice(first, first + cone.size * cone.number), first + cone.size * cone.number
        sizes = lengths[span]
        if cone.kind == "zero":
            kept[span] = ~is_void[span]
        elif cone.kind == "nonnegative":
            kept[span] = side[span] < (FAR * sizes if balanced else np.where(sizes > 0, INFINITE, 0.0))
        elif cone.kind == "semidefinite":
            sizes = _congruent(sizes.reshape(cone.number, -1), side[span].reshape(cone.number, -1))
        else:
            sizes = np.repeat(sizes.reshape(cone.number, cone.size).max(axis=1), cone.size)
        scale[span] = 1 / np.where((sizes > 0) & balanced, sizes, 1.0)
        if count := int(kept[span].sum()):
            left.append(Cones(cone.kind, count) if cone.kind in ("zero", "nonnegative") else cone)
    return scale, np.flatnonzero(kept), left
