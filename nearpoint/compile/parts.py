"""Finding the parts of the block form: the groups of entries that no constraint ties together."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.compile.layout import Layout
from nearpoint.core.data import Array
from nearpoint.core.forms import Block, Convex, Nonconvex, Part, Program, Quadratic
from nearpoint.core.memo import Memo
from nearpoint.functions.pieces import Interval
from nearpoint.maps import Gather, LinearMap, Matrix, Product, Row, Sum
from nearpoint.reductions.projection import as_projection

MOST_SLICES = 32  # each part costs a gradient, so a variable in more slices than this stays whole


def support(operator: LinearMap) -> Array:
    """The columns that a map may use."""
    if isinstance(operator, Row):
        return np.array(list(operator.coefficients), dtype=np.intp)
    if isinstance(operator, Gather):
        return operator.positions
    if isinstance(operator, Product) and isinstance(last := operator.factors[-1], Gather):
        return last.positions
    if isinstance(operator, Sum):
        return np.concatenate([support(term) for term in operator.terms])
    return np.flatnonzero(operator.absolute.rmatvec(np.ones(operator.shape[0])))


def labels(layout: Layout, ties: Sequence[Array]) -> Array:
    """A part's number for each entry of x. Each tie lists entries that must share a part."""
    from scipy.sparse.csgraph import connected_components

    def components(groups: Sequence[Array]) -> Array:
        rows = np.concatenate([[0], *groups]).astype(np.intp)
        heads = np.concatenate([[0], *(np.full(len(g), g[0]) for g in groups if len(g))]).astype(np.intp)
        graph = sp.coo_array((np.ones(len(rows)), (rows, heads)), shape=(layout.width, layout.width))
        return connected_components(graph, directed=False)[1]

    tied = np.zeros(layout.width, dtype=bool)
    for tie in ties:
        tied[tie] = True
    spans = [np.arange(span.start, span.stop) for span in layout.spans.values()]
    ties = [*ties, *(entries[~tied[entries]] for entries in spans)]
    found = components(ties)
    crowded = [entries for entries in spans if len(np.unique(found[entries])) > MOST_SLICES]
    return components([*ties, *crowded]) if crowded else found


def _restricted(operator: LinearMap, columns: Array, place: Array) -> LinearMap:
    """The map on the given columns alone. `place` is each column's position among them."""
    width = len(columns)
    if width == operator.shape[1]:
        return operator
    if isinstance(operator, Gather):
        index = place[operator.positions]
        return Gather(
            slice(0, width) if np.array_equal(index, np.arange(width)) else index, width, operator.weight
        )
    if isinstance(operator, Matrix):
        return Matrix(operator.matrix[:, columns])
    if isinstance(operator, Product):
        factors = [*operator.factors[:-1], _restricted(operator.factors[-1], columns, place)]
        return maps.compose(functools.reduce(Product, factors[:-1]), factors[-1])
    if isinstance(operator, Sum):
        return maps.add([_restricted(term, columns, place) for term in operator.terms])
    return maps.compose(operator, Gather(columns, operator.shape[1]).T)


def _name(layout: Layout, columns: Array) -> str:
    names = []
    for variable, span in layout.spans.items():
        entries = columns[(span.start <= columns) & (columns < span.stop)] - span.start
        if len(entries) == span.stop - span.start:
            names += [variable.name] * bool(len(entries))
        elif len(entries):
            is_run = variable.ndim == 1 and entries[-1] - entries[0] + 1 == len(entries)
            names.append(
                f"{variable.name}[{entries[0]}:{entries[-1] + 1}]"
                if is_run
                else f"{len(entries)} entries of {variable.name}"
            )
    return ", ".join(names)


def _projector(
    blocks: Sequence[Block], bounds: int | None, memo: Memo, target: Array, sigma: float
) -> Convex:
    """Minimise σ/2 ‖x − target‖² plus the terms, over the sets."""
    distance = Quadratic(np.broadcast_to(sigma, target.shape), target, scaling=sigma**-0.5)
    program = Program(distance, blocks, bounds, memo=memo)
    return Convex(program, as_projection)


def _is_rearrangement(operator: LinearMap) -> bool:
    """Whether the map only reorders the entries and scales them all alike."""
    return (
        isinstance(operator, Gather)
        and operator.shape[0] == operator.shape[1]
        and bool(np.ptp(operator.gram) == 0)
    )


def partition(form: Nonconvex, layout: Layout, label: Array) -> list[Part] | str:
    """The form's parts, or why it has no block form."""
    if form.nonlinear:
        return f"the constraint {form.nonlinear[0].name} is nonlinear, and no set with a projection"
    homes = [
        None if k == form.bounds else label[used[0]] if len(used := support(b.map)) else label[0]
        for k, b in enumerate(form.blocks)
    ]
    parts = []
    for number in range(label.max(initial=-1) + 1):
        columns, place = np.flatnonzero(label == number), np.cumsum(label == number) - 1
        members, blocks, bounds = list[int](), list[Block](), None
        for k, block in enumerate(form.blocks):
            if isinstance(box := block.piece, Interval) and k == form.bounds:
                sides = Interval(box.lower[columns], box.upper[columns], box.label)
                if np.isfinite(sides.lower).any() or np.isfinite(sides.upper).any():
                    members, bounds = [*members, k], len(blocks)
                    blocks.append(
                        Block(
                            maps.diagonal(len(columns)),
                            sides,
                            np.asarray(block.owners)[:, columns],
                            block.name,
                        )
                    )
            elif homes[k] == number:
                members.append(k)
                blocks.append(dataclasses.replace(block, map=_restricted(block.map, columns, place)))
        name = _name(layout, columns)
        projector = functools.partial(_projector, blocks, bounds, Memo())
        convex = all(block.piece.traits.convex for block in blocks)
        if not convex and not (len(blocks) == 1 and _is_rearrangement(blocks[0].map)):
            return f"the block {name} has a nonconvex set under a map or beside other constraints"
        is_run = columns[-1] - columns[0] + 1 == len(columns)
        index = slice(int(columns[0]), int(columns[-1]) + 1) if is_run else columns
        parts.append(Part(name, index, members, blocks, bounds, projector, convex))
    return parts
