"""A candidate's multipliers in the model's own terms: on its constraints, and on the operands of its atoms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from nearpoint.compile.convexity import Edge, Use, by_use
from nearpoint.compile.merge import Merged
from nearpoint.compile.objective import Split
from nearpoint.compile.recognise import Lowered, Share
from nearpoint.core.data import EPS, Array
from nearpoint.core.forms import Candidate
from nearpoint.maps import Gather
from nearpoint.model.expression import Expression


class Multipliers:
    """`lowered` has the constraints, and then those that lifted atoms and domains have brought."""

    def __init__(
        self,
        merged: Merged,
        lowered: Sequence[Lowered],
        split: Split,
        edges: Sequence[Edge],
        candidate: Candidate,
    ) -> None:
        self._merged, self._lowered, self._split, self._edges = merged, lowered, split, edges
        self._candidate, self.squared_norm = candidate, split.squared_norm

    @cached_property
    def _shares(self) -> tuple[list[Share], list[int]]:
        ends = np.cumsum([0, *(len(one.parts) for one in self._lowered)]).tolist()
        return self._merged.shares(self._candidate), ends

    def shares(self, k: int) -> Sequence[Share]:
        """What the solve found for each part of constraint k."""
        shares, ends = self._shares
        return shares[ends[k] : ends[k + 1]]

    def multiplier(self, k: int) -> Array:
        """Of constraint k, under the objective as it was solved."""
        with np.errstate(all="ignore"):
            return np.asarray(self._lowered[k].dual(self.shares(k)))

    def dual(self, k: int) -> Array:
        """The same under the objective as it was stated. ½f² has the gradient of f, times f."""
        return self.multiplier(k) / self.length

    @cached_property
    def length(self) -> float:
        """The value of a norm that was squared, and else 1."""
        if not self.squared_norm:
            return 1.0
        quadratic = self._split.quadratic
        return float(2 * (sum(quadratic.parts(self._candidate.x)) + quadratic.constant)) ** 0.5 or 1.0

    def slopes(self) -> dict[Expression, Array]:
        """The multiplier on each atom's operand, with a run in each row. That of a quadratic may be incomplete."""
        found: dict[Expression, Array] = {}
        for use, y in self._by_use():
            if use.atom is not None:
                total = found.setdefault(use.atom, np.zeros((use.atom.size, use.run)))
                np.add.at(
                    total, np.arange(len(total)) if use.runs is None else use.runs, y.reshape(-1, use.run)
                )
        return found

    def _by_use(self) -> Iterator[tuple[Use, Array]]:
        for k, one in enumerate(self._lowered):
            yield from one.slopes(self.shares(k))
        for group, y in zip(self._split.groups, self._candidate.y[len(self._merged.blocks) :]):
            yield from by_use(group, y)
        left = self._merged.unclaimed(self._candidate) if self._edges else None
        for (gather, lower, upper), use, entries in self._edges:
            assert isinstance(gather, Gather) and left is not None
            multiplier, image = left[gather.index] / gather.weights, gather.matvec(self._candidate.x)
            slack = np.where(multiplier < 0, image - lower, upper - image)
            # Without a weight, the function has no slope of its own that could stand for the edge's.
            holds = np.isfinite(multiplier) & (
                (slack <= EPS**0.5 * np.abs(image).max()) | (not use.weights.any())
            )
            counts = gather.scatter(1.0 * holds)[gather.index]
            y = np.zeros(len(use.operand.offset))
            y[entries] = np.where(holds, multiplier / counts, 0.0)
            left[gather.positions[holds]] = 0.0
            yield use, y
