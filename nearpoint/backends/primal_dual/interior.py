"""Mehrotra's predictor and corrector, with the Nesterov–Todd scaling on cones.

See Vandenberghe, "The CVXOPT linear and quadratic cone program solvers". Here the barrier is on the multipliers: a
row has a slack for each finite bound of its y, with

    z − ey + s_lower − s_upper = 0,   s_lower·(y − lower) = s_upper·(upper − y) = μ,

so a kink or a Huber term needs no variable of its own. The method only has to come near enough for Newton's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nearpoint.backends.primal_dual import system as kkt
from nearpoint.backends.primal_dual.newton import Point
from nearpoint.backends.primal_dual.system import System
from nearpoint.core.data import Array
from nearpoint.core.jit import formula
from nearpoint.core.row_form import RowForm, adjoint, copy, fill, images, row_image, tail_product, top

TO_BOUNDARY = 0.99  # the share of the longest step that is taken


class Interior(NamedTuple):
    """The arrays of two rows are for the lower and the upper side. A cone uses the first, with s = ey − z."""

    x: Array
    y: Array
    slacks: Array  # 0 for a side that is infinite
    changes: Array  # of the slacks, along the last direction
    nearness: Array  # of y to each bound: the reciprocal of its room, or 0
    second: Array  # the corrector's term: the product of the predictor's changes
    scaled: Array  # λ = Wy = W⁻¹s


def interior_of(form: RowForm) -> Interior:
    n, m = len(form.cost), len(form.offsets)
    return Interior(*(np.zeros(shape) for shape in [(n,), (m,), (2, m), (2, m), (2, m), (2, m), (m,)]))


@formula
def _room(form: RowForm, y: Array, i: int, side: int) -> float:
    return float(form.upper[i] - y[i] if side else y[i] - form.lower[i])


@formula
def start(form: RowForm, state: Interior) -> None:
    """At x = 0, with each product at the square of the largest residual, so that a far side disturbs nothing."""
    b, size = form.offsets, top(form.cost)
    fill(state.x, 0.0)
    for i in range(len(b)):
        if form.lower[i] < form.upper[i]:
            size = max(size, b[i] if form.lower[i] == 0 else abs(b[i]))
            if form.upper[i] < math.inf and form.softness[i] == 0:
                size = max(size, form.upper[i])
    size = size if size > 0 else 1.0
    for i in range(len(b)):
        lower, upper = form.lower[i], form.upper[i]
        state.y[i] = state.slacks[0, i] = state.slacks[1, i] = state.nearness[0, i] = state.nearness[1, i] = (
            0.0
        )
        if lower == 0 and upper > 0:
            state.y[i] = min(size * size / max(-b[i], size), upper / 2)
        for side in range(2):
            if lower < upper and _room(form, state.y, i, side) < math.inf:
                state.slacks[side, i] = size * size / _room(form, state.y, i, side)
    for k in range(len(form.cones) - 1):
        first = form.cones[k]
        state.slacks[0, first] = max(
            -b[first], size + math.sqrt(tail_product(b, b, first, form.cones[k + 1]))
        )
        state.y[first] = size * size / state.slacks[0, first]


@formula
def _determinant(v: Array, first: int, last: int) -> float:
    length = math.sqrt(tail_product(v, v, first, last))
    return float((v[first] - length) * (v[first] + length))


@formula
def _scale(form: RowForm, system: System, state: Interior, k: int, v: Array, power: float) -> None:
    """v ← W^(2·power) v on one cone, whose W² is the system's softness."""
    first, last, softness = form.cones[k], form.cones[k + 1], system.softness
    plus, minus, rest = softness[first], softness[len(state.y) + k], softness[last - 1]
    kkt.stretch(system.axes, v, first, last, plus**power, minus**power, rest**power)


@formula
def _linearise(form: RowForm, system: System, state: Interior) -> None:
    y, s = state.y, state.slacks[0]
    for i in range(form.cones[0]):
        system.softness[i] = form.softness[i] if form.lower[i] < form.upper[i] else math.inf
        for side in range(2):
            if state.slacks[side, i] > 0:
                state.nearness[side, i] = 1 / _room(form, y, i, side)
                system.softness[i] += state.slacks[side, i] * state.nearness[side, i]
    for k in range(len(form.cones) - 1):
        first, last = form.cones[k], form.cones[k + 1]
        of_s, of_y = math.sqrt(_determinant(s, first, last)), math.sqrt(_determinant(y, first, last))
        twice = math.sqrt(2 + 2 * (s[first] * y[first] + tail_product(s, y, first, last)) / (of_s * of_y))
        for i in range(first, last):
            state.scaled[i] = (s[i] / of_s - y[i] / of_y) / twice
        length = kkt.aim(system, state.scaled, first, last)
        skew, rest = (math.sqrt(1 + length * length) + length) ** 2, of_s / of_y
        kkt.soften(form, system, k, rest * skew, rest / skew, rest)
        for i in range(first, last):
            state.scaled[i] = y[i]
        _scale(form, system, state, k, state.scaled, 0.5)


@formula
def _direction(form: RowForm, system: System, state: Interior, point: Point, target: float) -> float:
    """Towards products equal to `target` less the second-order term. Returns the reciprocal of the longest step."""
    y, slacks, second, scaled = state.y, state.slacks, state.second, state.scaled
    ry, dy, nearness = system.ry, system.dy, state.nearness
    for i in range(form.cones[0]):
        pull = (target - second[1, i]) * nearness[1, i] - (target - second[0, i]) * nearness[0, i]
        ry[i] = form.softness[i] * y[i] - point.z[i] + pull
    for k in range(len(form.cones) - 1):  # ry = −z − W·q, where λ∘q = target·e − second
        first, last = form.cones[k], form.cones[k + 1]
        head = scaled[first] * (target - second[0, first]) + tail_product(scaled, second[0], first, last)
        ry[first] = head / _determinant(scaled, first, last)
        for i in range(first + 1, last):
            ry[i] = -(second[0, i] + ry[first] * scaled[i]) / scaled[first]
        _scale(form, system, state, k, ry, 0.5)
        for i in range(first, last):
            ry[i] = -point.z[i] - ry[i]
    kkt.solve(form, system)
    rate = 0.0
    for i in range(form.cones[0]):
        for side in range(2):
            slack, gain = slacks[side, i], (1 - 2 * side) * dy[i]
            change = (target - second[side, i] - slack * gain) * nearness[side, i] - slack
            state.changes[side, i], rate = change, max(rate, -gain * nearness[side, i])
            if -change > rate * slack:
                rate = -change / slack
    for k in range(len(form.cones) - 1):
        first, last = form.cones[k], form.cones[k + 1]
        for i in range(first, last):
            state.changes[0, i] = (
                form.softness[i] * dy[i] - point.z[i] - slacks[0, i] - row_image(form, i, system.dx)[0]
            )
        rate = max(rate, _cone_rate(y, dy, first, last), _cone_rate(slacks[0], state.changes[0], first, last))
    return rate


@formula
def _cone_rate(v: Array, change: Array, first: int, last: int) -> float:
    """The larger root r of det(r·v + change) = 0."""
    whole, mixed = (
        _determinant(v, first, last),
        v[first] * change[first] - tail_product(v, change, first, last),
    )
    return float(
        (math.sqrt(max(mixed * mixed - whole * _determinant(change, first, last), 0.0)) - mixed) / whole
    )


@formula
def _products(form: RowForm, system: System, state: Interior, length: float) -> tuple[float, int]:
    """The duality gap after a step of this length, and its number of terms."""
    gap, count = 0.0, len(form.cones) - 1
    for i in range(len(state.y)):
        for side in range(2):
            s = state.slacks[side, i] + (length * state.changes[side, i] if length else 0.0)
            gain = length * (1 - 2 * side) * system.dy[i] if length else 0.0
            if i >= form.cones[0]:
                gap += s * (state.y[i] + gain) if side == 0 else 0.0
            elif state.slacks[side, i] > 0:
                gap, count = gap + s * (_room(form, state.y, i, side) + gain), count + 1
    return gap, count


@formula
def _second_order(form: RowForm, system: System, state: Interior) -> None:
    ds, dy = state.changes[0], system.dy
    for i in range(form.cones[0]):
        state.second[0, i], state.second[1, i] = ds[i] * dy[i], -state.changes[1, i] * dy[i]
    for k in range(len(form.cones) - 1):
        first, last = form.cones[k], form.cones[k + 1]
        _scale(form, system, state, k, ds, -0.5)
        _scale(form, system, state, k, dy, 0.5)
        state.second[0, first] = ds[first] * dy[first] + tail_product(ds, dy, first, last)
        for i in range(first + 1, last):
            state.second[0, i] = ds[first] * dy[i] + dy[first] * ds[i]


@formula
def step(form: RowForm, system: System, state: Interior, point: Point) -> tuple[float, float, float]:
    """One iteration, with `point` for its sums. Returns its length, the gap after it, and the terms of that gap."""
    images(form, state.x, point.z, point.row_terms)
    for i in range(form.cones[0], len(state.y)):
        point.z[i] -= form.softness[i] * state.y[i]
    adjoint(form, 1.0, state.y, point.residual, point.column_terms)
    for j in range(len(state.x)):
        system.rx[j] = -point.residual[j]
    _linearise(form, system, state)
    kkt.factorise(form, system)
    fill(state.second[0], 0.0)
    fill(state.second[1], 0.0)
    gap, count = _products(form, system, state, 0.0)
    target, length = 0.0, 1.0
    for is_corrector in range(2):
        length = 1 / max(_direction(form, system, state, point, target) / TO_BOUNDARY, 1.0)
        after = _products(form, system, state, length)[0]
        if is_corrector or not count:
            gap = after
            break
        target = (after / gap) ** 3 * gap / count
        _second_order(form, system, state)
    terms = 0.0
    for j in range(len(state.x)):
        state.x[j] += length * system.dx[j]
    for i in range(len(state.y)):
        state.y[i] += length * system.dy[i]
        terms += abs(state.y[i]) * point.row_terms[i]
        for side in range(2):
            if state.slacks[side, i] > 0 or (side == 0 and i >= form.cones[0]):
                state.slacks[side, i] += length * state.changes[side, i]
    return length, gap, terms


@formula
def identify(form: RowForm, system: System, state: Interior, point: Point) -> None:
    """Start Newton's method here, with each row on the side that the last step points to.

    Of a slack and its multiplier's room, the one that falls faster goes to 0, whatever their units. See El-Bakry, Tapia
    and Zhang, "A study of indicators for identifying zero variables in interior-point methods".
    """
    copy(state.x, point.x)
    copy(state.y, point.y)
    for i in range(form.cones[0]):
        for side in range(2):
            slack, room, sign = state.slacks[side, i], _room(form, state.y, i, side), 1 - 2 * side
            if slack > 0 and form.softness[i] == 0:
                if sign * system.dy[i] / room < state.changes[side, i] / slack:
                    point.y[i] = form.upper[i] if side else form.lower[i]
                elif room < 2 * slack:
                    point.y[i] += sign * (2 * slack - room)
