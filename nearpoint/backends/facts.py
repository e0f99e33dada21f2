"""Facts about a convex program that several bids rest on. Each is cheap to find."""

from __future__ import annotations

from nearpoint.backends.method import Refusal
from nearpoint.core.forms import Convex, Program
from nearpoint.maps import Gather
from nearpoint.reductions.lift import too_large
from nearpoint.reductions.metric import DENSE_SIDE

UNEVEN = 30  # the ratio of weights past which a set's step in a sweep is too short


def is_one_step(form: Convex) -> bool:
    """Whether one projection or prox gives the answer."""
    program = form.program
    if program.oracles:
        return False
    if program.objective.scaling is None:
        return not program.blocks and bool(program.objective.weights.all()) and program.size <= DENSE_SIDE
    if len(program.blocks) > 2 or unless_proximable(program):
        return False
    blocks = form.projection(True).blocks
    return len(blocks) <= 1 and all(block.map.kind == "identity" for block in blocks)


def suits_sweeps(program: Program) -> bool:
    """Whether it is a distance whose weights leave each set of x nearly its own projection."""
    if program.objective.scaling is None or unless_proximable(program):
        return False
    for k, block in enumerate(program.blocks):
        if not block.piece.by_entry and isinstance(operator := program.scaled_map(k), Gather):
            used = operator.gram[operator.gram > 0]
            if used.size and used.max() > UNEVEN * used.min():
                return False
    return True


def matrix_blocks(program: Program) -> int:
    return sum(bool(block.piece.cone_order) for block in program.blocks)


def unless_proximable(program: Program) -> Refusal | None:
    names = (block.name for block in program.blocks if not block.piece.traits.has_prox)
    return next((Refusal(f"{name} is known only by its gradients, and has no prox") for name in names), None)


def unless_explicit(program: Program) -> Refusal | None:
    """Why the maps cannot be written out, if they cannot."""
    reason = too_large(program)
    return None if reason is None else Refusal(reason)


def unless_polyhedral(program: Program, rounded: bool = False) -> Refusal | None:
    """Why the problem cannot be written as a QP, if it cannot. With `rounded`, terms such as Huber's are taken."""
    for block in program.blocks:
        if not (block.piece.is_quadratic if rounded else block.piece.traits.polyhedral):
            return Refusal(f"{block.name} is not polyhedral")
    return unless_explicit(program)
