"""The derivative of a row form's answer, by the implicit function theorem on its active set.

With K the KKT matrix there and K(u, w) = (g, 0), the gradient of gᵀx is −u in c, −w in b, −(y uᵀ + w xᵀ) in A, wy in e,
and −Au in the bound at which a multiplier rests. A row that just touches counts as active.
"""

from __future__ import annotations

import math

from nearpoint.backends.primal_dual import system as kkt
from nearpoint.backends.primal_dual.course import Workspace
from nearpoint.backends.primal_dual.newton import linearise
from nearpoint.core.data import Array
from nearpoint.core.jit import formula
from nearpoint.core.recipe import SIDE_VARIES, WEIGHT_VARIES
from nearpoint.core.row_form import RowForm, adjoint, fill, row_image, top
from nearpoint.verify.rules import ROUNDING

MOST_STEPS, CONVERGED = 8, 1e-9  # of the refinement; and its last step, as a share of the solution


@formula
def _refine(form: RowForm, space: Workspace, g: Array, h: Array) -> bool:
    """Whether K(u, w) = (g, h) is solved. The interior point's x and y are lent to u and w."""
    system, u, w = space.system, space.interior.x, space.interior.y
    fill(u, 0.0)
    fill(w, 0.0)
    for _ in range(MOST_STEPS):
        adjoint(form, 0.0, w, system.rx, space.columns[1])
        for j in range(len(u)):
            system.rx[j] = g[j] - system.rx[j]
        for i in range(len(w)):
            is_live = system.softness[i] < math.inf
            system.ry[i] = h[i] - row_image(form, i, u)[0] + system.softness[i] * w[i] if is_live else 0.0
        for k in range(len(form.cones) - 1):  # D is 0 along v₊, and w has no part along v₋ unless D = 0
            first, last = form.cones[k], form.cones[k + 1]
            if 0 < system.softness[last - 1] < math.inf:
                along = system.softness[last - 1] * w[first]
                for i in range(first + 1, last):
                    system.ry[i] -= along * system.axes[i]
        kkt.solve(form, system)
        for j in range(len(u)):
            u[j] += system.dx[j]
        for i in range(len(w)):
            w[i] += system.dy[i]
        if max(top(system.dx), top(system.dy)) <= CONVERGED * max(top(u), top(w)):
            return True
    return False


@formula
def pull_back(
    form: RowForm, space: Workspace, varies: Array, unknowns: int, seed: Array, out: RowForm
) -> bool:
    """Write the gradient in the unscaled numbers, from that in x at the present point. False if it is not sure.

    It is unique if K can be solved for any force on the model's `unknowns`, and any move of the rows that vary.
    """
    scaling, point, g, h = space.scaling, space.point, space.columns[0], space.rows[0]
    linearise(form, space.system, point, ROUNDING)
    kkt.factorise(form, space.system)
    for j in range(len(g)):
        g[j] = math.sin((j + 1.0) ** 2) * (j < unknowns)
    for i in range(len(h)):
        h[i] = math.cos((i + 1.0) ** 2) * (varies[i] & SIDE_VARIES)
        if varies[i] & WEIGHT_VARIES and form.lower[i] == form.upper[i]:
            return False
    if not _refine(form, space, g, h):
        return False
    for j in range(len(g)):
        g[j] = seed[j] * scaling.columns[j]
    fill(h, 0.0)
    if not _refine(form, space, g, h):
        return False
    u, w, x, y, gain = space.interior.x, space.interior.y, point.x, point.y, scaling.gain[0]
    for j in range(len(u)):
        out.cost[j] = -u[j] * gain * scaling.columns[j]
    for i in range(len(w)):
        unit = scaling.rows[i]
        for p in range(form.pointers[i], form.pointers[i + 1]):
            j = form.columns[p]
            out.entries[p] = -(y[i] * u[j] + w[i] * x[j]) * unit * scaling.columns[j]
        out.offsets[i], out.softness[i] = -w[i] * unit, -w[i] * y[i] * gain * (form.softness[i] / unit) ** 2
        if varies[i] & WEIGHT_VARIES and space.system.softness[i] == math.inf:
            bounds = out.lower if y[i] == form.lower[i] else out.upper
            bounds[i] = -row_image(form, i, u)[0] * gain / unit
    return True
