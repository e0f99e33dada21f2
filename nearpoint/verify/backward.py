"""The certificate of a row form, inside a kernel.

A point passes if it is the exact answer to a problem whose every datum is within rounding of the given one: the
componentwise backward error of the KKT conditions, after Oettli and Prager, "Compatibility of approximate solution of
linear equations with given error bounds for coefficients and right-hand sides". The rounding must then not matter to
the value. That asks more than the general certificate does, and so it needs none of its allowances. Whatever fails
here is solved again, and judged there.
"""

from __future__ import annotations

import math

import numpy as np

from nearpoint.core.data import TINY, Array
from nearpoint.core.jit import formula
from nearpoint.core.row_form import RowForm, adjoint, images, is_hard, tail_product
from nearpoint.verify.rules import FAINT, HUGE, ROUNDING, violation_scale

DATA_ROUNDINGS = 16  # of the objective's own data, which is as near as a value of 0 can be told
CLEAR = 10  # times `tol`, by which a ray must clear the sides, or some point might pass as feasible


@formula
def certify(form: RowForm, x: Array, y: Array, rows: Array, columns: Array, tol: float, out: Array) -> bool:
    """Whether x is optimal. `out` gets the primal and dual residuals, the relative gap, the value and a bound.

    `rows` and `columns` are space for two vectors each.
    """
    z, terms, residual, column_terms = rows[0], rows[1], columns[0], columns[1]
    images(form, x, z, terms)
    holds, primal, doubt, data = True, 0.0, 0.0, 0.0
    for i in range(form.cones[0]):
        e, lower, upper = form.softness[i], form.lower[i], form.upper[i]
        miss = z[i] - e * y[i]
        if (y[i] == lower and miss < 0) or (y[i] == upper and miss > 0):
            miss = 0.0
        holds = holds and lower <= y[i] <= upper and abs(miss) <= ROUNDING * terms[i]
        doubt += abs(y[i]) * terms[i]
        if is_hard(form, i):
            primal = max(primal, abs(miss) / violation_scale(terms[i], abs(form.offsets[i]), 0.0, HUGE, tol))
            z[i] = 0.0
        else:
            slope = min(max(z[i] / e, lower), upper) if e > 0 else (upper if z[i] > 0 else lower)
            z[i] = slope * (z[i] - e * slope / 2)  # the row's part of the value
            # This is an error and no mere bound on one, so it may take just one of the data's roundings.
            doubt += abs(slope - y[i]) * abs(miss) * (1 + DATA_ROUNDINGS) / ROUNDING
            data += max(abs(y[i]), abs(slope)) * abs(form.offsets[i])
    for k in range(len(form.cones) - 1):
        first, last = form.cones[k], form.cones[k + 1]
        size = terms[first] + math.sqrt(tail_product(terms, terms, first, last))
        depth = -z[first] - math.sqrt(tail_product(z, z, first, last))
        excess = max(-depth, 0.0)
        holds = holds and not _is_lopsided(form, z, first, last, (ROUNDING * size - depth) / tol)
        jordan = (y[first] * z[first] + tail_product(y, z, first, last)) ** 2  # ‖y∘z‖²
        for i in range(first + 1, last):
            jordan += (y[first] * z[i] + z[first] * y[i]) ** 2
        holds = holds and _is_in_cone(y, first, last) and excess <= ROUNDING * size
        holds = holds and math.sqrt(jordan) <= 2 * ROUNDING * y[first] * size
        primal = max(primal, excess / violation_scale(size, abs(form.offsets[first]), 0.0, HUGE, tol))
        doubt += 2 * y[first] * size
    for j in range(len(x)):
        residual[j] = form.cost[j] * x[j]
        doubt += abs(residual[j])
    value = _pairwise_sum(z[: form.cones[0]]) + _pairwise_sum(residual)
    adjoint(form, 1.0, y, residual, column_terms)
    for j in range(len(x)):
        holds = holds and abs(residual[j]) <= ROUNDING * column_terms[j]
        # Multipliers that cancel could hide the whole gradient in their rounding, so that counts as a residual.
        residual[j] = abs(residual[j]) + ROUNDING * column_terms[j]
    dual = _over_gradient(form, x, y, residual, column_terms)
    whole = value + form.constant[0]
    scale = min(abs(whole), abs(value)) + DATA_ROUNDINGS * ROUNDING * data / tol + TINY
    out[0], out[1], out[2] = primal, dual, ROUNDING * doubt / scale
    out[3], out[4] = whole, whole - ROUNDING * (2 * doubt + abs(whole))
    return bool(holds and out[0] <= tol and out[1] <= tol and out[2] <= tol and math.isfinite(out[4]))


@formula
def _over_gradient(form: RowForm, x: Array, y: Array, residual: Array, sizes: Array) -> float:
    """The largest residual, relative to the objective's gradient. An entry at its bound excuses only its own."""
    least, worst = math.inf, 0.0
    for j in range(len(x)):
        sizes[j] = abs(form.cost[j])
    for i in range(form.cones[0]):
        if not is_hard(form, i):
            for p in range(form.pointers[i], form.pointers[i + 1]):
                sizes[form.columns[p]] += abs(y[i] * form.entries[p])
    for i in range(form.cones[0]):
        p, side = form.pointers[i], form.offsets[i]
        if form.pointers[i + 1] - p == 1 and is_hard(form, i):
            j = form.columns[p]
            if abs(form.entries[p] * x[j] + side) <= 2 * ROUNDING * abs(side):
                sizes[j] = -abs(sizes[j])
    common = 0.0
    for j in range(len(x)):
        common, least = max(common, sizes[j]), min(least, abs(sizes[j])) if sizes[j] else least
    common = max(common, least if least < math.inf else TINY)
    for j in range(len(x)):
        worst = max(worst, residual[j] / max(common, abs(sizes[j])))
    return worst


@formula
def _pairwise_sum(parts: Array) -> float:
    """In place. A running sum would lose half a bit for each small part that follows a huge one."""
    count = len(parts)
    while count > 1:
        for k in range(count // 2):
            parts[k] += parts[count - 1 - k]
        count -= count // 2
    return float(parts[0]) if count else 0.0


@formula
def _is_in_cone(y: Array, first: int, last: int) -> bool:
    return bool(math.sqrt(tail_product(y, y, first, last)) <= (1 + ROUNDING / 2) * y[first])


@formula
def _is_lopsided(form: RowForm, v: Array, first: int, last: int, least: float) -> bool:
    """Whether a cone may be a product, ‖(2u, a − b)‖ ≤ a + b, whose smaller factor in v is below `least`.

    Both sums have then lost that factor's digits. The general way rotates such a cone, and so keeps them.
    """
    for i in range(first + 1, last):
        if v[i] != 0 and abs(v[first]) - abs(v[i]) < least:
            q, end = np.intp(form.pointers[first]), form.pointers[first + 1]
            for p in range(form.pointers[i], form.pointers[i + 1]):
                while q < end and form.columns[q] < form.columns[p]:
                    q += 1
                size = abs(form.entries[p])
                if (
                    q < end
                    and form.columns[q] == form.columns[p]
                    and abs(abs(form.entries[q]) - size) < ROUNDING * size
                ):
                    return True
    return False


@formula
def refutes(form: RowForm, y: Array, columns: Array, tol: float) -> bool:
    """Whether y is a Farkas ray: with the signs of the constraints' multipliers, Aᵀy = 0 and bᵀy > 0.

    A clash between sides that are lost in the rounding of the largest datum is left for the general rules to judge.
    """
    holds, margin, terms, largest = True, 0.0, 0.0, 0.0
    for i in range(len(y)):  # a side that 0 keeps to may be as far off as it likes
        largest = max(
            largest, form.offsets[i] if form.lower[i] == 0 < form.upper[i] else abs(form.offsets[i])
        )
    for i in range(len(y)):
        holds = holds and (y[i] == 0 or (is_hard(form, i) and y[i] >= form.lower[i]))
        margin, terms = (
            margin + y[i] * form.offsets[i],
            terms + abs(y[i]) * (abs(form.offsets[i]) + FAINT * largest),
        )
    for k in range(len(form.cones) - 1):
        first, last = form.cones[k], form.cones[k + 1]
        holds = holds and _is_in_cone(y, first, last)
        holds = holds and not _is_lopsided(form, y, first, last, ROUNDING * y[first] / tol)
    if not (holds and margin > max(CLEAR * tol, math.sqrt(ROUNDING)) * terms):
        return False
    adjoint(form, 0.0, y, columns[0], columns[1])
    for j in range(columns.shape[1]):
        holds = holds and abs(columns[0, j]) <= ROUNDING * columns[1, j]
    return bool(holds)
