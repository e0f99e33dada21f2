"""A block of a compiled problem, as users and their backends see it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nearpoint.core.data import Array, as_array, as_scalar
from nearpoint.core.forms import Block
from nearpoint.errors import ModelError
from nearpoint.functions.pieces import Interval, Prox
from nearpoint.maps import LinearMap


@dataclass(frozen=True, eq=False, repr=False)
class CompiledBlock:
    """One block of a compiled problem: `map @ x` lies in `set`, or enters the objective through it.

    `kind` is "set", "term" or "curve". A curve is a nonlinear constraint, and has no map.
    """

    name: str
    kind: str
    set: str
    shape: tuple[int, int]
    _map: LinearMap | None = field(repr=False)
    _piece: Prox = field(repr=False)
    _gain: float = 1.0

    @property
    def map(self) -> Any:
        """The map, as a `scipy.sparse.linalg.LinearOperator`."""
        return self._operator

    @cached_property
    def _operator(self) -> Any:
        return None if self._map is None else self._map.operator()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_operator"}

    @property
    def nonzeros(self) -> int | None:
        """How many entries the map would have if written out; None if it is matrix-free."""
        if self._map is None or self._map.entries == math.inf:
            return None
        is_small = self._map.entries <= 1e6
        return int(self._map.sparse.count_nonzero() if is_small else self._map.entries)

    @property
    def norm(self) -> float | None:
        """The map's spectral norm; for a large map an estimate, about 1% high."""
        return None if self._map is None else float(self._map.norm)

    def project(self, point: Any) -> Array:
        """The projection of a flat vector on the set; for a term, its prox with step 1."""
        return self._prox(as_array(point, "the point to project").ravel(), 1.0)

    def prox(self, point: Any, step: float) -> Array:
        """The z that minimises step·h(z) + ½‖z − point‖², where h is the term or the set's indicator.

        A point that is not finite gives NaN, so that a loop which diverges ends with a status.
        """
        flat = np.asarray(point)
        if flat.dtype.kind == "f" and flat.size == self.shape[0] and not np.isfinite(flat).all():
            return np.full(flat.size, np.nan)
        return self._prox(as_array(flat, "the point of prox").ravel(), as_scalar(step, "step", least=0))

    def _prox(self, flat: Array, step: float) -> Array:
        if flat.size != self.shape[0] or not self._piece.traits.has_prox:
            cause = (
                f"has {self.shape[0]} rows, not {flat.size}"
                if self._piece.traits.has_prox
                else "is known only by cuts"
            )
            raise ModelError(f"cannot project on the block {self.name}: it {cause}")
        with np.errstate(all="ignore"):
            return np.array(self._piece.split(flat, step / self._gain)[0])

    def __repr__(self) -> str:
        return f"<CompiledBlock {self.name}: {self.set}, {self.shape[0]}×{self.shape[1]}>"


def label_of(piece: Prox) -> str:
    if not isinstance(piece, Interval) or piece.label != "rows":
        return piece.label
    equal = int(np.count_nonzero(piece.lower == piece.upper))
    counts = ((equal, "hyperplane"), (piece.size - equal, "halfspace"))
    return ", ".join(f"{count:,} {name}{'s' * (count > 1)}" for count, name in counts if count)


def latex_of(block: CompiledBlock) -> str | None:
    return block._piece.latex


def viewed(block: Block, gain: float = 1.0) -> CompiledBlock:
    """A block of a form whose objective is the user's over `gain`."""
    kind = "set" if block.piece.is_set else "term"
    return CompiledBlock(
        block.name, kind, label_of(block.piece), block.map.shape, block.map, block.piece, gain
    )
