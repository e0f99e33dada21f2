"""A reduction takes a convex form, and gives another with the maps between their candidates. They chain."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.forms import Candidate, Convex


def _same(candidate: Candidate) -> Candidate:
    return candidate


class Reduced(NamedTuple):
    """Its optimum is no higher than that of the form it came from, and its blocks keep their `owners`.

    So bounds and conflicts need no map. Nor do derivatives, which start from the candidate that `outward` gives.
    """

    form: Any
    inward: Callable[[Candidate], Candidate] = _same  # for a start
    outward: Callable[[Candidate], Candidate] = _same  # affine in the multipliers
    notes: tuple[str, ...] = ()  # for `explain`
    otherwise: Callable[[], Reduced | None] = lambda: None  # to try if its answer is none of the old form

    def then(self, reduction: Reduction) -> Reduced:
        """The chain with one more link, if that applies."""
        link = reduction(self.form)
        return self if link is None else self._joined(link)

    def _joined(self, link: Reduced) -> Reduced:
        return Reduced(
            link.form,
            lambda candidate: link.inward(self.inward(candidate)),
            lambda candidate: self.outward(link.outward(candidate)),
            self.notes + link.notes,
            lambda: self._joined(other) if (other := link.otherwise()) else self if self.notes else None,
        )

    def direction(self, multipliers: list[Array]) -> list[Array]:
        """A Farkas certificate of this form, as one of the old."""
        x = np.zeros(self.form.program.size)
        far, near = (self.outward(Candidate(x, [share * y for y in multipliers])).y for share in (1.0, 0.0))
        return [a - b for a, b in zip(far, near)]


Reduction: TypeAlias = Callable[[Convex], Reduced | None]
