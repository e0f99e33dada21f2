"""The points of least violation, stated by the model's own rows with other sides.

By complementary slackness, a side that has a price in the first stage binds at all those points, and they are the
points at which all such sides do. So the second stage needs no slack variable and no bound on the total, which would
cost a table its method and any problem its interior.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nearpoint.core.data import Array
from nearpoint.model import functions, rows, tree
from nearpoint.model.constraints import Comparison, Constraint
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Variable
from nearpoint.solve.elastic import Flat, Soft, total

NO_PRICE = 1e-7  # of the usual one: what an interior point leaves on a side that is slack


class Sided(NamedTuple):
    """A constraint, with the price of each side: the rise of the total violation for each unit past it."""

    constraint: Constraint
    prices: tuple[Array, Array] = (math.inf, math.inf)

    def penalty(self) -> float:
        """After a solve: the weight on the violation that makes up for the multipliers of those sides."""
        y = self.constraint.dual_value
        return (
            float(np.max(np.abs(y) / np.where(y < 0, *self.prices), initial=0.0))
            if y is not None
            else math.inf
        )


def between(vector: Expression, sides: Iterable[Array], prices: Iterable[Array]) -> Iterator[Sided]:
    """lower ≤ vector ≤ upper. `prices` are those of the two sides."""
    (lower, upper), (below, above) = (
        np.broadcast_arrays(*pair, np.zeros(vector.shape))[:2] for pair in (sides, prices)
    )

    def some(kept: Array) -> Expression:
        return vector if kept.all() else vector[kept]

    if (kept := lower == upper).any():
        yield Sided(some(kept) == upper[kept], (below[kept], above[kept]))
    if (kept := (lower < upper) & (upper < math.inf)).any():
        yield Sided(some(kept) <= upper[kept], (math.inf, above[kept]))
    if (kept := (lower < upper) & (lower > -math.inf)).any():
        yield Sided(some(kept) >= lower[kept], (math.inf, below[kept]))


class Face:
    """The variables hold the first stage's answer, which is put exactly on the bounds that bind.

    `multipliers` are those of the soft constraints, and then those of `flat.others`.
    """

    def __init__(self, flat: Flat, soft: Sequence[Soft], multipliers: Sequence[Array], order: float) -> None:
        self.flat, self.soft, self.order = flat, soft, order
        self._of_soft, self._of_hard = multipliers[: len(soft)], multipliers[len(soft) :]
        self._unit = max(float(np.abs(y).max(initial=0.0)) for y in self._of_soft) or 1.0
        self._least = total(soft, [one.amounts() for one in soft], order)
        x, self._prices = flat.layout.start(), flat.prices()
        self._resting = self._binds(self._prices, np.abs(x - flat.sides), self._unit)
        self._x = np.where(self._resting[0], flat.sides[0], np.where(self._resting[1], flat.sides[1], x))
        for variable, value in flat.values(self._x).items():
            tree.hold(variable, value)

    def _binds(self, prices: Array, slacks: Array, unit: Array) -> Array:
        """Of a price and its slack, one is about 0. The greater, each in its own unit, is the real one."""
        return prices / unit > np.maximum(NO_PRICE, slacks * unit / self._least)

    @property
    def is_flat(self) -> bool:
        """Whether only linear rows have a price."""
        linear = [*(one.is_linear for one in self.soft), *map(rows.is_linear, self.flat.others)]
        prices = (y for y, is_linear in zip([*self._of_soft, *self._of_hard], linear) if not is_linear)
        return not any((np.abs(y) > NO_PRICE * self._unit).any() for y in prices)

    def constraints(self) -> Iterator[Sided]:
        flat, largest = self.flat, total(self.soft, [one.amounts() for one in self.soft], math.inf)
        yield from map(Sided, flat.bounds)
        for vector, columns in flat.entries(np.flatnonzero(self._resting.any(axis=0))):
            prices = np.where(self._resting[::-1], self._prices[::-1], math.inf)[:, columns]
            yield from between(vector, (self._x[columns],) * 2, prices)
        for constraint, y in zip(flat.others, self._of_hard):
            if (
                rows.is_linear(constraint)
                and isinstance(constraint, Comparison)
                and constraint.relation != "=="
            ):
                vector, y = tree.expression(constraint).reshape(-1), np.ravel(y)
                if (binds := self._binds(y, -tree.data(vector), self._unit)).any():
                    upper = np.where(tree.data(vector) > -math.inf, 0.0, math.inf)
                    yield from between(vector, (np.where(binds, 0.0, -math.inf), upper), (y, math.inf))
                    continue
            yield Sided(constraint)
        for one, y in zip(self.soft, self._of_soft):
            if one.is_linear:
                yield from (
                    between(one.operand, *self._sides(one, y, largest)) if one.operand.has_variables else ()
                )
            elif self.order < math.inf:
                yield Sided(one.moved(one.slack() if self.order == 2 else None))
            elif one.region is None:
                yield Sided(one.moved(largest / one.weights))
            else:
                slack = Variable(one.operand.shape, name="violation")
                yield Sided(one.moved(slack))
                yield Sided(
                    functions.norm(slack.reshape(len(one.weights), -1), 2, axis=1) <= largest / one.weights
                )

    def _sides(self, one: Soft, y: Array, largest: float) -> tuple[Sequence[Array], Sequence[Array]]:
        """With the prices of those that are only inferred."""
        excess, w = tree.data(one.operand), one.weights
        if self.order == 1:  # a row whose multiplier has reached its weight may give any amount, on that side
            below, above = y + w * one.is_equation, w - y
            lower = np.where(self._binds(below, -excess, w), 0.0, -math.inf)
            return (lower, np.where(self._binds(above, excess, w), 0.0, math.inf)), (below, above)
        if self.order == 2 and one.is_equation:  # the violations are the same at all the points
            return (excess, excess), (math.inf, math.inf)
        most = np.maximum(excess, 0.0) if self.order == 2 else largest / w
        binds = self._binds(np.abs(y), most - np.sign(y) * excess, self._unit)
        lower = np.where(binds, excess, -most if one.is_equation else -math.inf)
        prices = [np.where(binds & (sign * y > 0), np.abs(y), math.inf) for sign in (1, -1)]
        return (lower, np.where(binds, excess, most)), prices
