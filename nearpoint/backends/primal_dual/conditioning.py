"""Whether the columns are either clearly independent, or dependent to the last bit.

Between the two, as with the powers of a timestamp, a change in the data as small as their rounding can move the value
a long way. A small backward error then proves nothing, and `verify/digits` must judge.
"""

from __future__ import annotations

import math

from nearpoint.backends.primal_dual import system as kkt
from nearpoint.backends.primal_dual.system import PRIMAL, System
from nearpoint.core.data import Array
from nearpoint.core.jit import formula
from nearpoint.core.row_form import RowForm, fill, is_hard, row_image, top
from nearpoint.verify.digits import LOST, PARALLEL


@formula
def is_clear(form: RowForm, system: System, u: Array) -> bool:
    """Project some u on the null space of A, without the simple bounds, by proximal steps.

    Each step multiplies its part along a singular value σ by 1 / (1 + (σ / PARALLEL)²). So Au soon vanishes, unless
    there is a σ between LOST and PARALLEL. An entry that has a term of its own in the objective needs no such test.
    """
    for j in range(len(u)):
        u[j] = math.sin((j + 1.0) ** 2) * (system.pattern.fixers[j] < 0)
    for i in range(form.cones[0]):
        p, is_term = form.pointers[i], form.lower[i] < form.upper[i] and not is_hard(form, i)
        if is_term and form.pointers[i + 1] - p == 1 and abs(form.entries[p]) > PARALLEL:
            u[form.columns[p]] = 0.0
    if top(u) == 0:
        return True
    fill(system.softness, PARALLEL**2 / PRIMAL)
    for i in range(form.cones[0]):
        if form.lower[i] == form.upper[i] or (is_hard(form, i) and system.pattern.nodes[i] < 0):
            system.softness[i] = math.inf
    fill(system.rx, 0.0)
    for k in range(len(form.cones) - 1):
        kkt.aim(system, form.offsets, form.cones[k], form.cones[k + 1])
    kkt.factorise(form, system)
    size = math.inf
    while True:
        for i in range(len(system.ry)):
            system.ry[i] = -row_image(form, i, u)[0] if system.softness[i] < math.inf else 0.0
        size, before = top(system.ry), size
        if not LOST < size < before / 2:
            return size <= LOST
        kkt.solve(form, system)
        for j in range(len(u)):
            u[j] += system.dx[j]
