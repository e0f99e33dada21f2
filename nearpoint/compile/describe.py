"""What a compiled problem consists of, as data that can be shown in any format."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nearpoint.compile.choose import Choice, passed_over
from nearpoint.compile.convex import Compilation
from nearpoint.compile.rates import promised_rate
from nearpoint.compile.survey import Survey
from nearpoint.data import Array, as_array
from nearpoint.errors import ModelError
from nearpoint.forms import Block, Curve, Nonconvex
from nearpoint.maps import Gather, LinearMap
from nearpoint.prox.pieces import Interval, Piece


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
    _piece: Piece = field(repr=False)

    @property
    def map(self) -> Any:
        """The map, as a `scipy.sparse.linalg.LinearOperator`."""
        return None if self._map is None else self._map.operator()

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
        flat = as_array(point, "the point to project").ravel()
        if flat.size != self.shape[0] or not self._piece.has_prox:
            cause = (
                f"has {self.shape[0]} rows, not {flat.size}"
                if self._piece.has_prox
                else "is known only by cuts"
            )
            raise ModelError(f"cannot project on the block {self.name}: it {cause}")
        with np.errstate(all="ignore"):
            return np.array(self._piece.split(flat, 1.0)[0])

    def _facts(self) -> dict[str, Any]:
        inner = self._map
        facts = {
            "kind": inner and inner.kind,
            "shape": list(self.shape),
            "nonzeros": self.nonzeros,
            "norm": _finite(self.norm),
        }
        return {"name": self.name, "kind": self.kind, "set": self.set, "map": inner and facts}

    def __repr__(self) -> str:
        return f"<CompiledBlock {self.name}: {self.set}, {self.shape[0]}×{self.shape[1]}>"


def _finite(number: float | None) -> float | None:
    return number if number is not None and math.isfinite(number) else None


def _label(piece: Piece) -> str:
    if not isinstance(piece, Interval) or piece.label != "rows":
        return piece.label
    equal = int(np.count_nonzero(piece.lower == piece.upper))
    counts = ((equal, "hyperplane"), (piece.size - equal, "halfspace"))
    return ", ".join(f"{count:,} {name}{'s' * (count > 1)}" for count, name in counts if count)


def _inner_blocks(form: Any) -> Sequence[Block]:
    if isinstance(form, Nonconvex):
        return form.blocks
    blocks: Sequence[Block] = form.projection(True).blocks
    is_one_list = len(blocks) == 1 and isinstance(blocks[0].piece, Interval)
    return form.projection(False).blocks if is_one_list else blocks  # its parts say more than the list does


def blocks_of(form: Any) -> tuple[CompiledBlock, ...]:
    curves: Sequence[Curve] = form.curves if isinstance(form, Nonconvex) else ()
    return (
        *(
            CompiledBlock(
                b.name, "set" if b.piece.is_set else "term", _label(b.piece), b.map.shape, b.map, b.piece
            )
            for b in _inner_blocks(form)
        ),
        *(
            CompiledBlock(c.name, "curve", "nonlinear", (c.rows.size, form.size), None, c.rows)
            for c in curves
        ),
    )


def _holds_x_itself(block: Block) -> bool:
    """Whether the block is a set of x with an exact projection, whatever map stands for it."""
    if not block.piece.is_set or (isinstance(block.piece, Interval) and block.piece.size == 1):
        return block.piece.is_set
    used = block.map.gram[block.map.gram > 0] if isinstance(block.map, Gather) else np.zeros(0)
    return bool(used.size) and bool(np.allclose(used, used[0], rtol=1e-12, atol=0))


def form_name(form: Any) -> str:
    if isinstance(form, Nonconvex):
        return "SIP" if isinstance(form.parts, str) else "block"
    return "BAP" if all(map(_holds_x_itself, _inner_blocks(form))) else "BA-MSF"


def describe(survey: Survey, compilation: Compilation, choice: Choice) -> dict[str, Any]:
    """Strict JSON: no NaN, no infinity, and only Python's own types."""
    form = compilation.form
    local = isinstance(form, Nonconvex)
    parts = form.parts if local and not isinstance(form.parts, str) else ()
    return {
        "form": form_name(form),
        "objective": None if survey.objective is None else repr(survey.objective),
        "size": compilation.layout.width,
        "variables": _shapes(survey.variables),
        "parameters": _shapes(survey.parameters),
        "constraints": len(survey.constraints),
        "blocks": [block._facts() for block in blocks_of(form)],
        "variable_blocks": [
            {"name": p.name, "sets": [_label(b.piece) for b in p.blocks], "solver": _subsolver(p)}
            for p in parts
        ],
        "rewrites": [*compilation.rewrites(), *(() if local else form.projection(True).rewrites)],
        "method": choice.plan[0].method,
        "reason": choice.reason,
        "fallbacks": [stage.method for stage in choice.plan[1:]],
        "rejected": passed_over(form, choice),
        "rate": None if local else promised_rate(form.program),
    }


def _shapes(leaves: Sequence[Any]) -> list[dict[str, Any]]:
    return [{"name": leaf.name, "shape": list(leaf.shape)} for leaf in leaves]


def _subsolver(part: Any) -> str:
    direct = not part.plan or (len(part.blocks) <= 1 and all(b.map.kind == "identity" for b in part.blocks))
    return "its own projection" if direct else str(part.plan[0].method)
