"""Farkas certificates: proof that convex sets have no common point.

Multipliers with Σ Aᵢᵀyᵢ = 0 and Σ σᵢ(yᵢ) < 0, for the support functions σᵢ, are such a proof. The sum must vanish
entry by entry, since constraints that are merely close to parallel do meet, far away.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nearpoint.core.data import Array, norm
from nearpoint.core.forms import Block, Program
from nearpoint.functions.pieces import Interval
from nearpoint.maps import LinearMap

# How nearly the sum must vanish, relative to its terms. A search solves linear equations for the multipliers of rows,
# and gets those of other sets from projections, which cost two more digits.
EXACT, CURVED = 1e-12, 1e-10
# What is left of the sum could make up for Σσ at a point that is far enough. It must not, at this many times the
# point that comes nearest to the sets.
CLEARANCE = 1e3


class Conflict(frozenset[int]):
    """The positions of constraints that clash. `normals` has the certificate, under each block's map, as found at x."""

    normals: Mapping[LinearMap, Array] = {}
    x: Array | None = None


class Sums(NamedTuple):
    """What normals add up to. Sums add up too, so each part of a problem can give its own."""

    total: Array  # Σ Aᵀy
    allowed: Array  # what rounding may leave of that
    support: float  # Σ σ(y)
    size: float  # of its terms
    owners: frozenset[int]

    def plus(self, other: Sums) -> Sums:
        return Sums._make((*(a + b for a, b in zip(self[:4], other[:4])), self.owners | other.owners))


NO_NORMALS = Sums(0.0, 0.0, 0.0, 0.0, frozenset())


def verify(program: Program, x: Array, multipliers: list[Array]) -> Conflict | None:
    """The constraints that these multipliers prove to clash, if they do. x only says where to look."""
    each = (
        sums_of(b, x, y) for k, (b, y) in enumerate(zip(program.blocks, multipliers)) if k != program.bounds
    )
    box = None if program.bounds is None else program.blocks[program.bounds]
    if not (owners := proved(sums := functools.reduce(Sums.plus, each, NO_NORMALS), box, x)):
        return None
    conflict = Conflict(owners)
    conflict.x = x
    conflict.normals = {
        b.map: _on_bounds(sums, x) if b is box else y for b, y in zip(program.blocks, multipliers)
    }
    return conflict


def _on_bounds(sums: Sums, x: Array) -> Array:
    return np.where(np.abs(sums.total) > sums.allowed, -sums.total, np.zeros(len(x)))


def sums_of(block: Block, x: Array, y: Array) -> Sums:
    """At the multiplier near y that the piece gives its gap for. At any u, σ(y) is that gap plus ⟨y, u⟩."""
    piece, image = block.piece, block.map.matvec(x)
    if not 0 < norm(y) < np.inf:
        return NO_NORMALS
    image = piece.split(image, 1.0)[0] if piece.traits.has_prox else image
    found = piece.exact_gap(image, y, (norm(image) + piece.extent or norm(y)) / norm(y))
    y, sizes = found.y, np.abs(found.y)
    if is_rows := isinstance(piece, Interval):
        owners = np.broadcast_to(block.owners, (2, piece.size))[(y > 0).astype(int), np.arange(piece.size)][
            y != 0
        ]
    else:
        owners = np.full(int(y.any()), block.owners)
    spread = (EXACT if is_rows else CURVED) * (sizes if found.envelope is None else found.envelope)
    terms = float(sizes @ np.abs(image)) + abs(found.gap) + found.terms
    aty, allowed = block.map.rmatvec(y), block.map.absolute.rmatvec(spread)
    return Sums(aty, allowed, found.gap + float(y @ image), terms, frozenset(owners.tolist()))


def proved(sums: Sums, box: Block | None, x: Array) -> set[int] | None:
    """The owners of normals that are a proof, once the bounds have cancelled whatever they can."""
    if box is not None:
        sums = sums.plus(sums_of(box, x, _on_bounds(sums, x)))
    doubt = 10 * EXACT * sums.size  # a digit more than the multipliers' own error, which Σσ inherits
    margin = -sums.support - doubt - CLEARANCE * float(np.sum(np.abs(sums.total) * np.abs(x)))
    return set(sums.owners) if margin > 0 and np.all(np.abs(sums.total) <= sums.allowed) else None
