"""The form of small models, and of those that are solved again and again: a few flat arrays that kernels can read.

    minimise  c₀ + cᵀx + Σ hᵢ(zᵢ),  z = Ax + b,  hᵢ(z) = sup { yz − ½eᵢy² : lowerᵢ ≤ y ≤ upperᵢ }

so that a row's multiplier y has bounds, and the row has a softness e:

    z = 0   (−∞, ∞, 0)      w·|z|       (−w, w, 0)      w·z²           (−∞, ∞, 1/2w)
    z ≤ 0   (0, ∞, 0)       w·max(z, 0)  (0, w, 0)      w·huber(z, M)  (−2Mw, 2Mw, 1/2w)

The last rows come in groups, each with −z and y in a second-order cone {(t, u) : ‖u‖ ≤ t}.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from nearpoint.core.data import Array
from nearpoint.core.jit import formula

# A number outside these, unless it is 0, could underflow or overflow in a product.
NEAREST, FARTHEST = 1e-60, 1e60


class RowForm(NamedTuple):
    """A is in compressed rows with sorted columns. Only the arrays after `cones` change with the parameters."""

    pointers: Array
    columns: Array
    cones: Array  # the first row of each, and then the number of rows
    entries: Array
    offsets: Array
    cost: Array
    constant: Array  # of one entry
    lower: Array
    upper: Array
    softness: Array


class Scaling(NamedTuple):
    """Powers of two, which change no digit: x = columns · x′, z′ = rows · z, and the objective is times `gain[0]`."""

    rows: Array
    columns: Array
    gain: Array


@formula
def is_hard(form: RowForm, i: int) -> bool:
    """Whether a row is a constraint, and no term of the objective."""
    return bool(form.softness[i] == 0 and form.upper[i] == math.inf)


@formula
def row_image(form: RowForm, i: int, x: Array) -> tuple[float, float]:
    """aᵢᵀx, and the sum of its terms' magnitudes."""
    first, last = form.pointers[i], form.pointers[i + 1]
    image, terms = 0.0, 0.0
    if last - first > 8 and form.columns[last - 1] - form.columns[first] == last - first - 1:
        row, part = form.entries[first:last], x[form.columns[first] :]  # a run of columns vectorises
        for k in range(len(row)):
            image, terms = image + row[k] * part[k], terms + abs(row[k] * part[k])
    else:
        for p in range(first, last):
            term = form.entries[p] * x[form.columns[p]]
            image, terms = image + term, terms + abs(term)
    return image, terms


@formula
def images(form: RowForm, x: Array, z: Array, terms: Array) -> None:
    """z = Ax + b, with the terms of each row."""
    for i in range(len(form.offsets)):
        image, size = row_image(form, i, x)
        z[i], terms[i] = image + form.offsets[i], size + abs(form.offsets[i])


@formula
def adjoint(form: RowForm, share: float, y: Array, total: Array, terms: Array) -> None:
    """total = share·c + Aᵀy, with the terms of each column."""
    for j in range(len(total)):
        total[j], terms[j] = share * form.cost[j], abs(share * form.cost[j])
    for i in range(len(form.offsets)):
        first, last, weight = form.pointers[i], form.pointers[i + 1], y[i]
        if weight == 0:
            continue
        if last - first > 8 and form.columns[last - 1] - form.columns[first] == last - first - 1:
            start = form.columns[first]
            row, part, sizes = form.entries[first:last], total[start:], terms[start:]
            for k in range(len(row)):
                part[k] += weight * row[k]
                sizes[k] += abs(weight * row[k])
        else:
            for p in range(first, last):
                total[form.columns[p]] += weight * form.entries[p]
                terms[form.columns[p]] += abs(weight * form.entries[p])


@formula
def tail_product(u: Array, v: Array, first: int, last: int) -> float:
    """The inner product over a cone's rows but its first."""
    total = 0.0
    for i in range(first + 1, last):
        total += u[i] * v[i]
    return total


@formula
def fill(array: Array, value: float) -> None:
    """As `array[:] = value`, which takes far longer to compile."""
    for k in range(len(array)):
        array[k] = value


@formula
def copy(source: Array, target: Array) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@formula
def top(array: Array) -> float:
    """The largest magnitude."""
    found = 0.0
    for k in range(len(array)):
        found = max(found, abs(array[k]))
    return found


@formula
def is_ordinary(array: Array) -> bool:
    """Whether every entry is 0, or a number of an ordinary size."""
    faults = 0
    for k in range(len(array)):
        faults += not ((abs(array[k]) <= FARTHEST) & ((abs(array[k]) >= NEAREST) | (array[k] == 0)))
    return faults == 0
