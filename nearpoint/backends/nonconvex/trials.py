"""Trial points for Newton steps: inside the bounds, and short of the domains' edges that have been met."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearpoint.backends.nonconvex.local_model import Rows
from nearpoint.core.data import EPS, Array
from nearpoint.core.forms import Nonconvex
from nearpoint.core.lagrangian import box_of, is_inside

TO_EDGE = 0.99  # share of the way to a domain's edge that one step may go


class Trial(NamedTuple):
    x: Array
    value: float
    images: list[Array]
    misses: list[Array]  # each row's distance from its sides, or each entry's from its set


class Trials:
    def __init__(self, form: Nonconvex) -> None:
        self.form, self.box = form, box_of(form)
        self.edges = np.full((2, form.size), math.nan)  # below and above each entry

    def at(self, x: Array) -> Trial | None:
        """None outside a domain."""
        form = self.form
        if not is_inside(form, x):
            return None
        value = 0.0 if form.objective is None else float(form.objective.values(x)[0])
        images = [b.map.matvec(x) for b in form.blocks] + [c.function.values(x) for c in form.nonlinear]
        pieces = [b.piece for b in form.blocks] + [c.rows for c in form.nonlinear]
        value += sum(piece.value(image) for piece, image in zip(pieces, images))
        misses = [np.abs(p.split(u, 1.0)[1]) if p.is_set else 0 * u for p, u in zip(pieces, images)]
        return Trial(x, value, images, misses) if math.isfinite(value) else None

    def moved(self, x: Array, d: Array, y: Sequence[Array]) -> Array:
        """x + d, exactly on the bounds that hold it."""
        x = self.box.clip(x + d)
        if self.form.bounds is not None:
            held = y[self.form.bounds]
            for side, edge, sign in zip((self.box.lower, self.box.upper), self.edges, (-1, 1)):
                x = np.where((sign * held > 0) & np.isnan(edge), side, x)
        return x

    def find_edges(self, inside: Array, outside: Array) -> bool:
        """Whether a step left a domain at a bound that it reached, or at a zero that it crossed."""
        found, crossed = False, (np.sign(outside) != np.sign(inside)) & (inside != 0)
        for edges, side, sign in zip(self.edges, (self.box.lower, self.box.upper), (-1, 1)):
            suspects = (sign * (outside - inside) > 0) & np.isnan(edges) & ((outside == side) | crossed)
            for i in np.flatnonzero(suspects):
                probe = inside.copy()
                for edge in dict.fromkeys([0.0] * int(crossed[i]) + [side[i]] * int(outside[i] == side[i])):
                    probe[i] = edge
                    if not is_inside(self.form, probe):
                        edges[i], found = edge, True
                        break
        return found

    def sides(self, rows: Rows, share: float = 1.0) -> Array:
        """The rows' sides, asking for only a share of each violation, and keeping off the edges."""
        sides = np.array([rows.lower, rows.upper]) - (1 - share) * np.clip(0.0, rows.lower, rows.upper)
        gaps, bounds = self.edges - rows.at.x, sides[:, rows.box]
        # Near an edge that is not 0, the rest of the way must be more than rounding.
        room = np.sign(gaps) * np.clip(
            np.abs(gaps) - 16 * EPS * np.abs(self.edges), 0.0, TO_EDGE * np.abs(gaps)
        )
        sides[:, rows.box] = np.fmax(bounds[0], room[0]), np.fmin(bounds[1], room[1])
        return sides
