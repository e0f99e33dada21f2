"""Sizes and costs for the methods that factorise the user's problem rather than sweep over it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nearpoint.data import Array, norm
from nearpoint.forms import Program
from nearpoint.maps import LinearMap, compose, diagonal
from nearpoint.prox.pieces import Interval, Term


def row_lengths(inner: LinearMap, units: Array) -> Array:
    """The length of each row in these units. An empty row gets 1."""
    lengths = compose(inner, diagonal(len(units), units)).row_norms
    return np.where(lengths > 0, lengths, 1.0)


def typical_sizes(program: Program, x: Array, units: Array) -> tuple[float, float]:
    """A length and a force for the problem near x, in these units: how far x may move, and the slope."""
    objective = program.objective
    force, squares, data = norm(units * objective.gradient(x)), 0.0, [0.0]
    for k, block in enumerate(program.blocks):
        piece, image = block.piece, block.map.matvec(x)
        lengths = 1.0 * units if k == program.bounds else row_lengths(block.map, units)
        if isinstance(piece, Interval):
            squares += norm((image - piece.clip(image)) / lengths) ** 2
            sides = np.abs([piece.lower, piece.upper]) / lengths
            sides = sides[np.isfinite(sides) & (sides > 0)]
            data += [float(np.quantile(sides, 0.25, method="lower"))] if sides.size else []
            continue
        data.append(piece.extent / lengths.max())
        if isinstance(piece, Term):
            defined = piece.has_prox and np.isfinite(piece.value(image))
            slope = np.nan_to_num(piece.gradient(image), posinf=0.0, neginf=0.0) if defined else 0 * image
            force += lengths.max() * (norm(slope) or norm(piece.weights))
        elif piece.has_prox:
            squares += (norm(piece.split(image, 1.0)[1]) / lengths.max()) ** 2
            data.append(piece.radius / lengths.max() if piece.radius < np.inf else 0.0)
    positive = [size for size in data if size > 0]
    return max(squares**0.5, norm(x / units)) or min(positive, default=1.0), force


def factor_work(program: Program) -> float:
    """About how many multiplications one factorisation of the optimality conditions takes.

    It is that of the envelope in reverse Cuthill-McKee order, which a good ordering only improves on.
    """
    objective = program.objective
    parts = [block.map for k, block in enumerate(program.blocks) if k != program.bounds]
    parts += [part for part in (objective.factor, objective.matrix) if part is not None]
    if not all(part.explicit for part in parts):
        return np.inf
    return program.memo.get("factor work", parts, lambda: envelope_work(parts, program.size))


def envelope_work(parts: list[LinearMap], n: int) -> float:
    """`factor_work` for explicit maps of n columns."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows = sum(part.shape[0] for part in parts)
    dense = min(n, rows) ** 2 * (max(n, rows) / 4 + min(n, rows) / 3)
    if not parts or sum(part.entries for part in parts) > n * rows / 8:
        return dense
    matrix = sp.vstack([part.sparse for part in parts], format="csr")
    graph = sp.block_array([[sp.eye_array(n), matrix.T], [matrix, sp.eye_array(rows)]], format="csr")
    ordinary = np.flatnonzero(np.diff(graph.indptr) <= 10 * (n + rows) ** 0.5)  # the rest are ordered last
    hubs, graph = n + rows - len(ordinary), graph[ordinary][:, ordinary]
    if not len(ordinary):
        return dense
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = (place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1]) + hubs).astype(float)
    # Eliminating the rows first leaves a dense matrix of side n at worst, and the other way round.
    return min(float(widths @ widths), min(n, rows) ** 3 / 3 + float(graph.nnz))
