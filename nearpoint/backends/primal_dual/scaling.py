"""Equilibration of a row form, by powers of two.

`core.equilibration` works on blocks and maps, and cannot run in a kernel. Here the squares in the objective give the
units of their columns, as the metric of a projection does. The other rows and columns take theirs from those.
"""

from __future__ import annotations

import math

from nearpoint.core.data import Array
from nearpoint.core.jit import formula
from nearpoint.core.row_form import RowForm, Scaling, fill

PASSES = 4


@formula
def _power_of_two(number: float) -> float:
    return math.ldexp(0.5, math.frexp(math.sqrt(2.0) * number)[1])


@formula
def _largest_by_column(form: RowForm, rows: Array, largest: Array) -> None:
    fill(largest, 0.0)
    for i in range(len(rows)):
        for p in range(form.pointers[i], form.pointers[i + 1]):
            largest[form.columns[p]] = max(largest[form.columns[p]], abs(form.entries[p]) * rows[i])


@formula
def _scale_rows(form: RowForm, scaling: Scaling) -> None:
    """To a largest entry of 1, in each row or cone but the squares. One with no scaled column gets 0."""
    scalars = form.cones[0]
    for k in range(scalars + len(form.cones) - 1):
        first, last = (k, k + 1) if k < scalars else (form.cones[k - scalars], form.cones[k - scalars + 1])
        if form.softness[first] == 0:
            largest = 0.0
            for p in range(form.pointers[first], form.pointers[last]):
                largest = max(largest, abs(form.entries[p]) * scaling.columns[form.columns[p]])
            fill(scaling.rows[first:last], 1 / largest if largest > 0 else 0.0)


@formula
def equilibrate(form: RowForm, scaling: Scaling, curved: Array, largest: Array) -> None:
    """Find the scaling. The last two arguments are space for a number by column."""
    rows, columns = scaling.rows, scaling.columns
    for i in range(len(rows)):
        rows[i] = 1 / math.sqrt(form.softness[i]) if form.softness[i] > 0 else 0.0
    _largest_by_column(form, rows, curved)
    flat = 0
    for j in range(len(columns)):
        columns[j] = 1 / curved[j] if curved[j] > 0 else 0.0
        flat += curved[j] == 0
    for count in range(PASSES if flat else 0):
        _scale_rows(form, scaling)
        _largest_by_column(form, rows, largest)
        for j in range(len(columns)):
            if curved[j] == 0:
                columns[j] = 1 / largest[j] if largest[j] > 0 else min(count, 1.0)
    _scale_rows(form, scaling)
    # The gain makes the typical slope no larger than the typical offset: in the mean of their logarithms.
    slopes, slope_count, offsets, offset_count = 0.0, 0, 0.0, 0
    for j in range(len(columns)):
        columns[j] = _power_of_two(columns[j])
        if form.cost[j] != 0:
            slopes, slope_count = slopes + math.log2(abs(form.cost[j]) * columns[j]), slope_count + 1
    for i in range(len(rows)):
        rows[i] = _power_of_two(rows[i]) if rows[i] > 0 else 1.0
        if form.offsets[i] != 0:
            offsets, offset_count = offsets + math.log2(abs(form.offsets[i]) * rows[i]), offset_count + 1
        if form.softness[i] == 0 and 0 < form.upper[i] < math.inf:
            slopes, slope_count = slopes + math.log2(form.upper[i] / rows[i]), slope_count + 1
    exponent = offsets / max(offset_count, 1) - slopes / slope_count if slope_count else 0.0
    scaling.gain[0] = 2.0 ** math.floor(min(exponent, 0.0) if flat < len(columns) else exponent)


@formula
def rescale(form: RowForm, scaling: Scaling) -> None:
    """Apply it in place."""
    gain = scaling.gain[0]
    for i in range(len(form.offsets)):
        unit = scaling.rows[i]
        for p in range(form.pointers[i], form.pointers[i + 1]):
            form.entries[p] *= unit * scaling.columns[form.columns[p]]
        form.offsets[i] *= unit
        form.lower[i] *= gain / unit
        form.upper[i] *= gain / unit
        form.softness[i] *= unit * unit / gain
    for j in range(len(form.cost)):
        form.cost[j] *= gain * scaling.columns[j]
    form.constant[0] *= gain
