"""Sizes for the methods that factorise the user's problem rather than sweep over it."""

from __future__ import annotations

import numpy as np

from nearpoint.core.data import Array, norm
from nearpoint.core.equilibration import hessian_diagonal
from nearpoint.core.forms import Program
from nearpoint.functions.pieces import Interval
from nearpoint.functions.term import Term
from nearpoint.maps import LinearMap, row_norms_in

STEEPEST = 1e100  # a curvature whose gradients still have finite squares


def row_lengths(operator: LinearMap, scaling: Array) -> Array:
    """The length of each row in the scaled x. An empty row gets 1."""
    lengths = row_norms_in(operator, scaling)
    return np.where(lengths > 0, lengths, 1.0)


def typical_sizes(program: Program, x: Array, scaling: Array) -> tuple[float, float]:
    """How far the scaled x may move from here, and the norm of the scaled gradient."""
    objective = program.objective
    gradient_norm, squares, data = norm(scaling * objective.gradient(x)), 0.0, [0.0]
    for k, block in enumerate(program.blocks):
        piece, image = block.piece, block.map.matvec(x)
        lengths = 1.0 * scaling if k == program.bounds else row_lengths(block.map, scaling)
        if isinstance(piece, Interval):
            squares += norm((image - piece.clip(image)) / lengths) ** 2
            sides = np.abs([piece.lower, piece.upper]) / lengths
            sides = sides[np.isfinite(sides) & (sides > 0)]
            data += [float(np.quantile(sides, 0.25, method="lower"))] if sides.size else []
            continue
        data.append(piece.extent / lengths.max())
        if isinstance(piece, Term):
            defined = piece.traits.has_prox and np.isfinite(piece.value(image))
            slope = np.nan_to_num(piece.gradient(image), posinf=0.0, neginf=0.0) if defined else 0 * image
            gradient_norm += lengths.max() * (norm(slope) or norm(piece.weights))
        elif piece.traits.has_prox:
            squares += (norm(piece.split(image, 1.0)[1]) / lengths.max()) ** 2
            data.append(piece.radius / lengths.max() if piece.radius < np.inf else 0.0)
    positive = [size for size in data if size > 0]
    return max(squares**0.5, norm(x / scaling)) or min(positive, default=1.0), gradient_norm


def typical_curvature(program: Program, x: Array, scaling: Array) -> float:
    """The objective's curvature near x in the scaled x, or else its slope over the way that x may move."""
    (length, gradient_norm), bend = typical_sizes(program, x, scaling), hessian_diagonal(program) * scaling**2
    return float(np.median(bend[bend > 0])) if bend.any() else min(gradient_norm / length, STEEPEST) or 1.0
