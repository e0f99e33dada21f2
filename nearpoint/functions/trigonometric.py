"""The sine and the cosine. They are not convex, so values and gradients are all that they need."""

from __future__ import annotations

import numpy as np

from nearpoint.core.data import Array
from nearpoint.functions.base import Entrywise


class Sin(Entrywise, saved="sin"):
    """sin u."""

    template, convex = "sin({})", False
    value, gradients = staticmethod(np.sin), staticmethod(np.cos)  # type: ignore[assignment]


class Cos(Entrywise, saved="cos"):
    """cos u."""

    template, convex = "cos({})", False
    value = staticmethod(np.cos)  # type: ignore[assignment]

    def gradients(self, rows: Array) -> Array:
        return -np.sin(rows)
