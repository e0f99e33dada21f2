"""Proof that a convex objective has no lower bound: a feasible point, and a ray that falls for ever."""

from __future__ import annotations

import numpy as np

from nearpoint.core.data import Array, norm
from nearpoint.core.forms import Block, Program
from nearpoint.functions.pieces import Interval
from nearpoint.functions.term import Term
from nearpoint.maps import Gather
from nearpoint.sets.interface import Cuts
from nearpoint.verify.rules import ROUNDING, violation_scale

EXACT = 1e-13  # how nearly the ray must keep to a row, relative to the row's terms
VISIBLE = 100 * EXACT  # a term below this share of its row may be what the row's test has excused
CURVED = 1e-9  # the same for a set that is asked by projection
STEEP = 1e-6  # the least fall along the ray, relative to the terms of the slope
FAR = 1e20  # times the size of a block's data: where a ray has shown its true course


def may_fall(program: Program) -> bool:
    """Whether anything in the objective could fall without end."""
    objective, box = program.objective, program.box
    if box is not None and np.isfinite(box.lower).all() and np.isfinite(box.upper).all():
        return False
    sinking = any(isinstance(b.piece, Term) and b.piece.traits.infimum < 0 for b in program.blocks)
    return (objective.linear is not None or sinking) and not objective.weights.all()


def is_ray(program: Program, x: Array, direction: Array) -> bool:
    """Whether x + t·direction stays feasible for all t ≥ 0 while the objective falls in proportion to t."""
    direction = _without_hidden(program, direction)
    objective, size = program.objective, np.abs(direction)
    if not size.any() or not np.isfinite(size).all() or (objective.weights * direction).any():
        return False
    for operator in (objective.factor, objective.matrix):
        if (
            operator is not None
            and (np.abs(operator.matvec(direction)) > EXACT * operator.absolute.matvec(size)).any()
        ):
            return False
    slopes = [] if objective.linear is None else list(objective.linear * direction)
    slopes += [_slope(block, x, direction) for block in program.blocks]
    return bool(sum(slopes) < -STEEP * sum(map(abs, slopes)))


def _without_hidden(program: Program, direction: Array) -> Array:
    """The direction without the entries that are lost in the rounding of a row which it leaves alone.

    Beside a long move that changes nothing, any short one would seem to keep to such a row.
    """
    objective = program.objective
    operators = [
        *(block.map for block in program.blocks),
        *filter(None, [objective.factor, objective.matrix]),
    ]
    matrices = [
        operator.sparse for operator in operators if operator.explicit and not isinstance(operator, Gather)
    ]
    direction, count = np.array(direction), -1
    while count != np.count_nonzero(direction):
        count = int(np.count_nonzero(direction))
        for matrix in matrices:
            terms = (matrix * direction).tocoo()
            sizes, course = abs(terms).sum(axis=1)[terms.row], terms.sum(axis=1)[terms.row]
            hidden = (np.abs(course) <= EXACT * sizes) & (np.abs(terms.data) < VISIBLE * sizes)
            direction[terms.col[hidden & (terms.data != 0)]] = 0.0
    return direction


def _slope(block: Block, x: Array, direction: Array) -> float:
    """A block's slope far along the ray: infinite if the ray leaves its set."""
    piece, course = block.piece, block.map.matvec(direction)
    course = np.where(np.abs(course) > EXACT * block.map.absolute.matvec(np.abs(direction)), course, 0.0)
    if isinstance(piece, Interval):
        return (
            np.inf if np.isfinite(np.where(course > 0, piece.upper, piece.lower)[course != 0]).any() else 0.0
        )
    if not course.any():
        return 0.0
    image = block.map.matvec(x)
    data = norm(image) + piece.extent + (piece.radius if piece.radius < np.inf else 0.0)
    # A logarithm falls steeply near 0, so tiny data must not make a short way seem far. Every entry that moves
    # must get far, however slowly it does.
    t = (
        FAR
        * max(data, FAR if piece.traits.has_prox and not piece.is_set else 1.0)
        / np.abs(course[course != 0]).min()
    )
    far = image + t * course
    if piece.traits.has_oracle:
        return (
            np.inf
            if (piece.cuts_at(far, Cuts.none(piece.size)).excess(piece.inside(far), 0.0) > CURVED).any()
            else 0.0
        )
    if isinstance(piece, Term):
        return _chord(piece, image + t / 2 * course, far) * 2 / float(t)
    terms = np.abs(far) + np.abs(piece.inside(np.zeros(1))) + block.map.absolute.matvec(np.abs(x))
    outside = piece.violation(far, np.zeros_like(far), terms, np.zeros_like(far), ROUNDING / CURVED * terms)
    assert outside is not None
    allowed = CURVED * violation_scale(outside.terms, outside.side, 0.0, np.inf, CURVED)
    return 0.0 if (outside.excess <= allowed).all() else np.inf


def _chord(term: Term, half: Array, far: Array) -> float:
    """The rise over the far half of the way: a function that levels off below zero must not seem to fall.

    Nor must one that has a floor, as 1/x has, or one whose fall is only the rounding of terms that cancel.
    """
    rise, function, rows = term.value(far) - term.value(half), term.function, term.rows(term.inside(far))
    if not -np.inf < rise < 0:
        return rise if np.isfinite(rise) else np.inf
    is_joint = (
        term.run > 1 and function.traits.has_prox and not (function.traits.definite or function.traits.facets)
    )
    terms = np.linalg.norm(rows, axis=1) if is_joint else np.abs(function.values(rows))
    return (
        rise if function.traits.infimum == -np.inf and -rise > CURVED * float(term.weights @ terms) else 0.0
    )
