"""A polyhedral program written out as one scaled QP."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, SparseArray, scaled_entries
from nearpoint.core.forms import Candidate, Program, Quadratic
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.sparse import product

# Least squares is multiplied out unless that makes it this many times larger: for a dense solver, and for a sparse
# one. Even small cliques can mislead an ordering: on flows of 12 goods that share edges, they cost 50 times the time.
DENSE_FILL, SPARSE_FILL = 10, 2
NARROW = 200  # columns, whose dense Gram matrix costs any solver little
DENSE_SIDE = 3000  # unknowns, up to which an engine may work on dense data
FAR = 1e8  # a slack this large leaves an interior-point method no digits for the duality gap


class Flat(NamedTuple):
    """Minimise ½ vᵀ P v + q·v with lower ≤ A v ≤ upper and low ≤ v ≤ high."""

    P: SparseArray
    q: Array
    A: SparseArray
    lower: Array
    upper: Array
    low: Array
    high: Array


class Answer(NamedTuple):
    v: Array
    rows: Array  # multipliers, positive at an upper bound
    bounds: Array
    solved: bool


def fills_in(objective: Quadratic, densely: bool = False) -> bool:
    """Whether least squares is better left unmultiplied, where the solver may work `densely` or not."""
    if (factor := objective.factor) is None:
        return False
    fill = DENSE_FILL if (densely or factor.shape[1] <= NARROW) and factor.kind == "dense" else SPARSE_FILL
    return objective.gram_entries > fill * (factor.entries + factor.shape[1])


class Flattened:
    """Its variables are x and then the pieces' auxiliary ones. `scaling` and `gain` scale x and the cost.

    The `compact` form has the fewest of those. The other suits PIQP: least squares gets its misfit as a variable
    where its Gram matrix would fill in, and |u| is the sum of u's parts, since on ±u ≤ t it can stall.
    """

    def __init__(
        self, program: Program, scaling: Array, gain: float, unit_rows: bool = True, compact: bool = False
    ) -> None:
        self.program, self.gain, objective, n = program, gain, program.objective, program.size
        self.blocks = [(k, block) for k, block in enumerate(program.blocks) if k != program.bounds]
        self.lifted = lifted = [block.piece.lifted(by_parts=not compact) for _, block in self.blocks]
        on_x = [
            block.map.sparse
            if isinstance(block.piece, Interval)
            else product(part.on_operand, block.map.sparse)
            for (_, block), part in zip(self.blocks, lifted)
        ]
        extra, costs = [part.auxiliary for part in lifted], [part.cost for part in lifted]
        lower, upper = [part.lower for part in lifted], [part.upper for part in lifted]
        factor = objective.factor
        added = sum(part.shape[0] + part.shape[1] for part in extra)  # rows and unknowns
        apart = not compact and fills_in(objective, densely=added <= n <= DENSE_SIDE)
        slope = objective.gradient(np.zeros(n))
        if apart and factor is not None and objective.observed is not None:  # its misfit becomes a variable
            on_x, extra = [*on_x, factor.sparse], [*extra, -sp.eye_array(factor.shape[0])]
            lower, upper = [*lower, objective.observed], [*upper, objective.observed]
            costs, slope = [*costs, np.zeros(factor.shape[0])], slope + factor.rmatvec(objective.observed)
        matrix = sp.vstack([sp.csr_array((0, n)), *on_x], format="csr") if len(on_x) != 1 else on_x[0]
        matrix, hessian = scaled_entries(matrix, 1.0, scaling), objective.hessian(with_factor=not apart)
        count = sum(part.shape[1] for part in extra)
        if count:
            auxiliary = sp.block_diag(extra, format="csr")
            # An auxiliary variable takes the unit of the rows that it bounds.
            lengths, pattern = np.sqrt(matrix.power(2) @ np.ones(n)), (auxiliary != 0).T.astype(float)
            sizes = (pattern @ lengths) / np.maximum(pattern @ (lengths > 0), 1)
            sizes = np.where(sizes > 0, sizes, 1.0)
            matrix, scaling = (
                sp.hstack([matrix, scaled_entries(auxiliary, 1.0, sizes)], format="csr"),
                np.r_[scaling, sizes],
            )
            bends = [np.broadcast_to(part.curvature, len(part.cost)) for part in lifted]
            bends.append(np.ones(extra[-1].shape[1] if apart else 0))
            hessian = sp.block_diag([hessian, sp.diags_array(np.concatenate(bends))], format="csr")
        lengths = np.sqrt(matrix.power(2) @ np.ones(len(scaling)))
        self.scale = 1 / np.where((lengths > 0) & unit_rows, lengths, 1.0)
        self.scaling, box = scaling, program.box
        low, high = np.full(len(scaling), -np.inf), np.full(len(scaling), np.inf)
        least = np.concatenate([[], *(np.broadcast_to(part.least, len(part.cost)) for part in lifted)])
        low[n : n + len(least)] = least
        if box is not None:
            low[:n], high[:n] = box.lower / scaling[:n], box.upper / scaling[:n]
        self.qp = Flat(
            scaled_entries(sp.csr_array(hessian), scaling / gain, scaling),
            np.concatenate([slope, *costs]) * scaling / gain,
            scaled_entries(matrix, self.scale, 1.0),
            np.concatenate([[], *lower]) * self.scale,
            np.concatenate([[], *upper]) * self.scale,
            low,
            high,
        )

    def candidate(self, answer: Answer) -> Candidate:
        n, multipliers, first = self.program.size, self.gain * self.scale * answer.rows, 0
        y = [(self.gain * answer.bounds / self.scaling)[:n]] * len(self.program.blocks)
        for (k, _), part in zip(self.blocks, self.lifted):
            y[k] = part.on_operand.T @ multipliers[first : first + len(part.lower)]
            first += len(part.lower)
        return Candidate((self.scaling * answer.v)[:n], y)
