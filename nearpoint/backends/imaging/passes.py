"""The passes of a step, each over a range of tiles.

Their arrays are all single or all double. So are the `numbers` 0, 1, the level and the momentum's weight, since a
Python float would make the whole loop double. `sizes` is space for one tile.
"""

from __future__ import annotations

import math

from nearpoint.core.data import Array
from nearpoint.core.jit import formula, kernel
from nearpoint.maps.stencils import TILE, Tiles


@formula
def _add_runs(runs: Tiles, tile: int, source: Array, target: Array) -> None:
    for k in range(runs.pointers[tile], runs.pointers[tile + 1]):
        into, out_of, weight = target[runs.rows[k] :], source[runs.columns[k] :], runs.weights[k]
        for i in range(runs.lengths[k]):
            into[i] += weight * out_of[i]


@formula
def _clipped(value: float, lower: float, upper: float) -> float:
    """As `min` and `max` would, which do not vectorise."""
    value = value if value > lower else lower
    return value if value < upper else upper


@kernel
def primal(
    first: int, last: int, runs: Tiles, w: Array, base: Array, lower: Array, upper: Array, x: Array
) -> None:
    """x = base + (the runs) w, clipped. Bounds of one tile's length stand for all."""
    for tile in range(first, last):
        start = tile * TILE
        part, given = x[start : start + TILE], base[start:]
        for i in range(len(part)):
            part[i] = given[i]
        _add_runs(runs, tile, w, x)
        low, high = lower[start * (len(lower) > TILE) :], upper[start * (len(upper) > TILE) :]
        for i in range(len(part)):
            part[i] = _clipped(part[i], low[i], high[i])


@formula
def _lengths(v: Array, start: int, height: int, sizes: Array) -> Array:
    """Of one tile's groups, each of which has an entry in every plane."""
    found, part = sizes[: min(TILE, height - start)], v[start:]
    for i in range(len(found)):
        found[i] = abs(part[i])
    for plane in range(height, len(v), height):
        part = v[plane + start :]
        for i in range(len(found)):
            found[i] = math.sqrt(found[i] * found[i] + part[i] * part[i])
    return found


@kernel
def ascend(
    first: int, last: int, runs: Tiles, x: Array, v: Array, height: int, numbers: Array, sizes: Array
) -> tuple[float, float]:
    """v += (the runs) x. Returns how many groups are longer than the level, and by how much in all."""
    zero, one, level = numbers[0], numbers[1], numbers[2]
    count, excess = 0.0, 0.0
    for tile in range(first, last):
        _add_runs(runs, tile, x, v)
        found, more, over = _lengths(v, tile * TILE, height, sizes), zero, zero
        for i in range(len(found)):
            more += one if found[i] > level else zero
            over += found[i] - level if found[i] > level else zero
        count, excess = count + more, excess + over
    return count, excess


@kernel
def advance(first: int, last: int, v: Array, y: Array, height: int, numbers: Array, sizes: Array) -> None:
    """Cut v's groups at the level, to give the next y, and put in v the next point to step from."""
    one, level, weight = numbers[1], numbers[2], numbers[3]
    for tile in range(first, last):
        shares = _lengths(v, tile * TILE, height, sizes)
        for i in range(len(shares)):
            shares[i] = level / shares[i] if shares[i] > level else one
        for start in range(tile * TILE, len(v), height):
            ahead, old = v[start:], y[start:]
            for i in range(len(shares)):
                new = shares[i] * ahead[i]
                old[i], ahead[i] = new, new + weight * (new - old[i])
