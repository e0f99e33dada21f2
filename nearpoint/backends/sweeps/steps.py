"""One block's step of the Dykstra-type method, for each kind of block.

With γ ≥ ‖A‖², a step sets z = prox(Ax + γy), y⁺ = y + (Ax − z)/γ and x⁺ = x − Aᵀ(y⁺ − y): a proximal
gradient step on the dual. See Wang and Pong, "Convergence rate analysis of a Dykstra-type projection
algorithm", Algorithm 3.1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nearpoint.core.data import Array, read_only
from nearpoint.core.forms import Block, Cut
from nearpoint.core.jit import kernel, prefetch
from nearpoint.functions.pieces import Interval

GUARD = 1.05  # the margin by which γ is raised when a step shows it to be too small
ROUNDING_MARGIN = 1 + 1e-9  # by which rounding may make a step seem to show that
UNDERFLOW = 1e-290  # a squared length below this has lost its digits
CACHED = 200_000  # entries of x past which the rows wait for memory, unless their entries are fetched
AHEAD = 8  # rows ahead
ROW_COST = 6  # of one row's step, beside its entries
REPAID = 1e-3  # active rows are swept again until their squared step is this share of the full sweep's


def overshoots(stretch: float, length: float, gamma: float) -> bool:
    """Whether a step d with ‖d‖² = `length` and ‖Aᵀd‖² = `stretch` shows that γ < ‖A‖²."""
    return stretch > ROUNDING_MARGIN * gamma * length and length >= UNDERFLOW


class Move(NamedTuple):
    """What a step did."""

    x: Array
    y: Array
    support: float  # the block's share of the dual objective: ⟨y, z⟩ − h(z)
    change: float  # γ‖y⁺ − y‖², the squared length of the step in the units of x


class ProxStep:
    """A projection on a set, or the prox of a term."""

    cut: Cut | None = None
    work = 0.0  # spent on repeats, in multiplications
    linear = True  # its multiplier may be extrapolated

    def __init__(self, block: Block, gain: float) -> None:
        self.map, self.piece, self.gain = block.map, block.piece, gain
        self.gamma = block.map.norm**2 or 1.0

    def multiplier(self, image: Array, y: Array, gamma: float) -> tuple[Array, float]:
        """The next multiplier and its support value, for a step of length 1/gamma."""
        point = gamma * y
        point += image
        z, excess = self.piece.split(point, gamma / self.gain)
        y = excess * (1 / gamma)
        return y, float(y @ z) - self.piece.value(z) / self.gain

    def __call__(self, x: Array, y: Array, share: float = 1.0) -> Move:
        """One step. Blocks that step from the same point take shares of it that sum to 1."""
        image = self.map.matvec(x)
        while True:
            new, support = self.multiplier(image, y, self.gamma / share)
            change = new - y
            length = float(change @ change)
            if not (length or change.any()):  # the usual step of a set that is not active
                return Move(x, new, support, 0.0)
            aty = self.map.rmatvec(change)
            stretch = float(aty @ aty)
            # A norm that was estimated from below would let the dual value rise.
            if not overshoots(stretch, length, self.gamma):
                return Move(x - aty, new, support, self.gamma * length / share)
            self.gamma = GUARD * stretch / length


class RowStep(ProxStep):
    """Rows of unit length, each a set of its own, swept in turn by a compiled kernel."""

    def __init__(self, block: Block, relaxation: float = 1.0, repeats: int = 0) -> None:
        assert isinstance(block.piece, Interval)
        matrix = block.map.sparse
        self.map, self.piece, self.gain, self.gamma = block.map, block.piece, 1.0, 1.0
        self.rows = (
            read_only(matrix.indptr, np.int64).view(np.uint64),  # unsigned indexes need no test of their sign
            read_only(matrix.indices, np.int32).view(np.uint32),
            matrix.data,
            np.array(block.piece.lower),
            np.array(block.piece.upper),
        )
        self.relaxation, self.repeats = relaxation, repeats

    def __call__(self, x: Array, y: Array, share: float = 1.0) -> Move:
        swept, y = np.array(x), y / share
        support, change, repeated = _sweep_rows(*self.rows, swept, y, self.relaxation, self.repeats)
        self.work += repeated * (ROW_COST + self.map.cost / max(len(y), 1))
        if share == 1:
            return Move(swept, y, support, change)
        return Move(x + share * (swept - x), share * y, share * support, share * change)


@kernel
def _sweep_rows(
    pointers: Array,
    columns: Array,
    values: Array,
    lower: Array,
    upper: Array,
    x: Array,
    y: Array,
    relaxation: float,
    repeats: int,
) -> tuple[float, float, int]:
    """One sweep over all rows, then sweeps over those with a multiplier while they still make progress."""
    chosen, ends, is_large = np.arange(len(y)).view(np.uint64), pointers[1:], len(x) > CACHED
    count, first, repeated = len(y), 0.0, 0
    for sweep in range(repeats + 1):
        change, kept, repeated = 0.0, 0, repeated + count * (sweep > 0)
        for position in range(count):
            i = chosen[position]
            if is_large and position + 2 * AHEAD < count:
                near, far = chosen[position + AHEAD], chosen[position + 2 * AHEAD]
                for k in range(pointers[near], ends[near]):
                    prefetch(x, columns[k])
                prefetch(columns, pointers[far])
                prefetch(values, pointers[far])
                prefetch(values, ends[far])
            image = 0.0
            for k in range(pointers[i], ends[i]):
                image += values[k] * x[columns[k]]
            # The step is formed apart from y, so that a large multiplier cannot round it away.
            move = min(max(relaxation * (image - upper[i]), -y[i]), relaxation * (image - lower[i]))
            if move != 0.0:
                y[i] += move
                change += move * move
                for k in range(pointers[i], ends[i]):
                    x[columns[k]] -= move * values[k]
            if sweep == 0 and y[i] != 0.0:
                chosen[kept] = i
                kept += 1
        if sweep == 0:
            first, count = change, kept
        elif change <= REPAID * first:  # the other rows have waited long enough
            break
    support = 0.0
    for i in chosen[:count]:
        if y[i] != 0.0:
            support += y[i] * (upper[i] if y[i] > 0 else lower[i])
    return support, first, repeated
