"""The sine and the cosine. They are not convex, so values and gradients are all that they need."""

from __future__ import annotations

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.traits import Traits
from nearpoint.functions.base import Entrywise


class Sin(Entrywise):
    """sin u."""

    traits = Traits(entrywise=True, convex=False, smooth=True)
    value, gradients = staticmethod(np.sin), staticmethod(np.cos)  # type: ignore[assignment]


class Cos(Entrywise):
    """cos u."""

    traits = Traits(entrywise=True, convex=False, smooth=True)
    value = staticmethod(np.cos)  # type: ignore[assignment]

    def gradients(self, rows: Array) -> Array:
        return -np.sin(rows)
