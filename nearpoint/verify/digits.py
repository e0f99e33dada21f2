"""Rule 3: rounding is allowed at the least point with the same images, and not at all once the digits are gone."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from nearpoint.core.data import EPS, Array, SparseArray, largest, norm
from nearpoint.core.equilibration import coupled_groups
from nearpoint.core.forms import Program
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.dense import eigvalsh, lstsq, pivoted_qr_root
from nearpoint.linalg.gram import weighted_gram
from nearpoint.maps import Gather, LinearMap, Matrix, row_norms_in, written_out
from nearpoint.maps.preconditioners import FEW_COLUMNS
from nearpoint.verify.rules import FAINT, FEW_DIGITS, ROUNDING

LOST_DIGITS = "the answer hangs on digits that float64 does not keep; centre and rescale the data"
WILD = 1e5  # a point this many times larger than all the data has rounding errors that matter
MILD = 10  # and so has one this many times larger, where rounding is all that is left of the value
SWAMPED = 1e11  # one this many times larger leaves the data fewer than five digits
TAMED_ENTRIES = 2e7  # of the rows that are written out in the search for a smaller point
DEPENDENT = 2 * EPS  # a singular value below this share of the largest is rounding error
LOST = 1e-13  # a column that leaves no more than this of its length has at most three digits of its own
PARALLEL = 1e-6  # columns that cancel to this share are not clearly independent
SHARE = 1e-3  # of the largest, below which a column takes no real part in explaining another
FAR_ROW = 1e-3  # a row whose slack exceeds its side and this share of its terms does not hold the point


def _holders(program: Program, x: Array) -> Iterator[tuple[LinearMap, Array, Array]]:
    """The maps through which the objective and the constraints see x, their data's size, and the rows that are near."""
    objective, n = program.objective, len(x)
    weighted = np.flatnonzero(objective.weights)
    yield Gather(weighted, n), objective.center[weighted], True
    if objective.linear is not None:
        yield Matrix(objective.linear[None, :]), np.zeros(1), True
    if objective.factor is not None:
        yield objective.factor, objective.observed, True
    if objective.matrix is not None:
        yield objective.matrix, np.zeros(n) if objective.linear is None else objective.linear, True
    for block in program.blocks:
        piece = block.piece
        if isinstance(piece, Interval):
            image = block.map.matvec(x)
            side: Array = np.where(image - piece.lower < piece.upper - image, piece.lower, piece.upper)
            reach = np.maximum(np.abs(side), FAR_ROW * block.map.absolute.matvec(np.abs(x)))
            near = np.isfinite(side) & ((np.abs(image - side) <= reach) | (piece.clip(image) != image))
            yield block.map, np.where(near, side, 0.0), near
        else:
            yield block.map, np.full(piece.size, piece.extent / max(piece.size, 1) ** 0.5), True


def _written_out(program: Program, x: Array, scaling: Array) -> tuple[Callable[[], Array | None], float]:
    """A way to get those rows at unit length, unless they are too many; and the largest datum, as a length in x."""
    holders, scaling = list(_holders(program, x)), scaling + np.zeros_like(x)
    lengths = [row_norms_in(operator, scaling) * seen for operator, _, seen in holders]

    def rows() -> Array | None:
        if sum(map(len, lengths)) * len(x) > TAMED_ENTRIES:
            return None
        return np.vstack(
            [
                (a.dense() * scaling)[length > 0] / length[length > 0, None]
                for (a, *_), length in zip(holders, lengths)
            ]
        )

    return rows, max(
        largest(d / np.where(length > 0, length, np.inf)) for (_, d, _), length in zip(holders, lengths)
    )


def least_extent(program: Program, x: Array, scaling: Array, is_rounding: bool) -> tuple[Array | None, float]:
    """The magnitudes of a far smaller point that is as good as x, if there is one, and its size over the data's.

    The value `is_rounding` if its rounding error exceeds the tolerance.
    """
    written, data = _written_out(program, x, scaling)
    ratio = largest(x / scaling) / (data or math.inf)
    if ratio <= (MILD if is_rounding and len(x) <= FEW_COLUMNS else WILD):
        return None, ratio
    is_seen = np.zeros(len(x), bool)  # by itself, so that every such point has the same entry
    for operator, _, near in _holders(program, x):
        if isinstance(operator, Gather):
            is_seen[operator.positions[(operator.weights != 0) & near]] = True
    if norm((x / scaling)[is_seen]) >= norm(x / scaling) / MILD or (rows := written()) is None:
        return None, ratio
    least = lstsq(rows, rows @ (x / scaling), cond=DEPENDENT)
    if not norm(least) < norm(x / scaling) / MILD:
        return None, ratio
    return np.minimum(np.abs(x), np.maximum(np.abs(least), FAINT * largest(least)) * scaling), largest(
        least
    ) / data


def without_idle_groups(program: Program, x: Array, value: float, tol: float) -> Array | None:
    """x with 0 for each group of coupled entries whose costs cancel, if their rounding blurs the value.

    Such a group has drifted along a ray of a cone that costs nothing. Its rounding must not excuse the other groups.
    """
    goal, box = program.objective, program.box
    if goal.linear is None or ROUNDING * np.abs(goal.linear) @ np.abs(x) <= tol * abs(value - goal.constant):
        return None
    groups, costs = coupled_groups(program), goal.linear * x
    net, terms = np.bincount(groups, costs), np.bincount(groups, np.abs(costs))
    is_held = np.bincount(groups, goal.weights if box is None else goal.weights + (box.clip(0 * x) != 0)) > 0
    is_idle = (np.abs(net) < tol * terms) & ~is_held
    return np.where(is_idle[groups], 0.0, x) if len(net) > 1 and is_idle.any() else None


def _flat_directions(columns: Array | SparseArray) -> int:
    """In how many directions the columns nearly cancel, once they are of unit length."""
    gram = weighted_gram(columns, np.ones(columns.shape[0]))
    lengths = np.sqrt(gram.diagonal())
    used = np.ix_(lengths > 0, lengths > 0)
    return int(np.count_nonzero(eigvalsh((gram / np.outer(lengths, lengths))[used]) < PARALLEL**2))


def _at_unit_length(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=0)
    return rows[:, lengths > 0] / lengths[lengths > 0]


def are_lost(program: Program, x: Array, scaling: Array, ratio: float, value: float, rounding: float) -> bool:
    """Whether the optimum hangs on digits that are gone. The point is `ratio` times as large as the data."""
    if ratio > SWAMPED and rounding >= FEW_DIGITS * abs(value):
        return True
    return rounding < abs(value) and _has_lost_a_column(program, x, scaling)


def _has_lost_a_column(program: Program, x: Array, scaling: Array) -> bool:
    """Whether rounding has made a column dependent, as it does the square of a timestamp.

    The optimum then hangs on digits that are gone. A column that depends on others by design, like a dummy
    too many, is told by those others being clearly independent.
    """
    operators = [program.objective.factor, *(block.map for block in program.blocks)]

    def is_suspect() -> bool:
        tall = (
            a for a in operators if a is not None and not isinstance(a, Gather) and a.shape[0] >= a.shape[1]
        )
        small = (a for a in tall if a.shape[0] * len(x) <= TAMED_ENTRIES)
        return any(_flat_directions(written_out(a)) > 1 for a in small)

    if not 2 < len(x) <= FEW_COLUMNS or not program.memo.get("suspect", operators, is_suspect):
        return False
    if (rows := _written_out(program, x, scaling)[0]()) is None or len(rows) < 2:
        return False
    rows = _at_unit_length(rows)
    root, order = pivoted_qr_root(rows)
    rank = np.count_nonzero(np.abs(root.diagonal()) > LOST)
    shares = np.abs(scipy.linalg.solve_triangular(root[:rank, :rank], root[:rank, rank:], check_finite=False))
    supports = (order[:rank][column > SHARE * column.max()] for column in shares.T)
    return any(_flat_directions(rows[:, support]) for support in supports)
