"""Where each variable's entries stand in the one flat vector that methods work on."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.labels import entry_text
from nearpoint.maps import Gather
from nearpoint.model import tree
from nearpoint.model.leaves import Variable


class Layout:
    """Variables one after another. A symmetric one keeps only its upper triangle, as do the `mirrored` ones."""

    def __init__(self, variables: Iterable[Variable], mirrored: Collection[Variable] = ()) -> None:
        self.spans: dict[Variable, slice] = {}
        self._columns: dict[Variable, Array] = {}
        self.width = 0
        for variable in variables:
            size = variable.size
            if tree.is_symmetric(variable) or variable in mirrored:
                size, self._columns[variable] = _packed(variable, self.width)
            self.spans[variable] = slice(self.width, self.width + size)
            self.width += size
        self._maps = {v: Gather(self._columns.get(v, span), self.width) for v, span in self.spans.items()}

    def map(self, variable: Variable) -> Gather:
        """The map from the flat vector to a variable's entries."""
        return self._maps[variable]

    def column(self, variable: Variable, position: int) -> int:
        if variable in self._columns:
            return int(self._columns[variable][position])
        return int(self.spans[variable].start + position)

    def entry(self, column: int) -> str:
        """For an error."""
        variable = next(v for v, span in self.spans.items() if span.start <= column < span.stop)
        position = int((self._maps[variable].positions == column).argmax())
        where = entry_text(position, variable.shape, tree.declared_labels(variable))
        return f"{variable}{where}{',' * ('labelled' in where)}"

    def value(self, variable: Variable, x: Array) -> Array:
        """A variable's part of the flat vector, as a new array."""
        part = self._maps[variable].matvec(x)
        return (part if variable in self._columns else part.copy()).reshape(variable.shape)

    def start(self, fill: Array | None = None) -> Array:
        """The flat vector of the variables' values, with `fill`, or 0, for those that have none."""
        x = np.zeros(self.width) if fill is None else fill.copy()
        for variable, span in self.spans.items():
            if tree.held(variable) is not None:
                value = tree.held(variable)
                if variable in self._columns:
                    x[self._columns[variable]] = (value + value.swapaxes(-1, -2)).ravel() / 2
                else:
                    x[span] = value.ravel()
        return x


def _packed(variable: Variable, first: int) -> tuple[int, Array]:
    n = variable.shape[-1]
    triangle, count, side = n * (n + 1) // 2, math.prod(variable.shape[:-2]), np.arange(n)
    upper = (side * (2 * n - side - 1) // 2)[:, None] + side
    square = np.where(side[:, None] <= side, upper, upper.T).ravel()
    return count * triangle, (square + (first + triangle * np.arange(count))[:, None]).ravel()
