"""The rate that theory promises for Dykstra-type sweeps over a problem's sets.

Wang and Pong, "Convergence rate analysis of a Dykstra-type projection algorithm", Theorems 5.1 and 5.3,
and Examples 4.1 and 4.2 for the p-norm sets.
"""

from __future__ import annotations

from nearpoint.core.forms import Program
from nearpoint.functions.pieces import Member, Prox

CONDITIONS = "if the sets' relative interiors meet and strict complementarity holds at the answer"


def _smoothness(piece: Prox) -> float | None:
    """The α for which the piece is C^{1,α}-cone reducible, if that is known."""
    if piece.traits.polyhedral:
        return 1.0
    return piece.traits.reducibility if isinstance(piece, Member) else None


def promised_rate(program: Program) -> str:
    pieces = [block.piece for block in program.blocks]
    orders = [_smoothness(piece) for piece in pieces]
    if not all(piece.is_set for piece in pieces) or None in orders:
        return "none is known for these blocks, though sweeps converge if multipliers exist"
    if all(piece.traits.polyhedral for piece in pieces):
        return "linear, if the polyhedra have a common point"
    alpha = min(order for order in orders if order is not None)
    if alpha == 1:
        return f"linear, {CONDITIONS}"
    # The dual has KL exponent 1/(1 + α).
    cause = f"from a p-norm set with p = {1 + alpha:g}"
    return f"sublinear, O(t^-{alpha / (1 - alpha):.3g}) in the dual value, {cause}, {CONDITIONS}"
