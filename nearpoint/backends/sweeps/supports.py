"""Supporting halfspaces of a group of blocks, and the dual step on them.

A multiplier y of a set with support value σ gives the halfspace ⟨Aᵀy, x⟩ ≤ σ. The step replaces each
block's multiplier by the best nonnegative combination of its halfspaces. The present multiplier is one
such combination, so the dual value cannot rise. See Pang, "The supporting halfspace-quadratic programming
strategy for the dual of the best approximation problem", Algorithm 4.8.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearpoint.backends.engines.halfspaces import nearest_point
from nearpoint.backends.sweeps.steps import ProxStep
from nearpoint.core.data import EPS, Array, norm
from nearpoint.functions.pieces import Interval

MEMORY = 16  # past halfspaces kept; more of them make the QP dearer and seldom save a sweep
MOST_BLOCKS = 48  # in one QP, which is dense; those with the largest multipliers are taken
MOST_ROWS = 96  # of polyhedra, taken one by one in one QP; a block's other rows enter as their sum
ROW_ENTRIES = 4_000_000  # of those rows, written out
PUSH = 0.02  # a probe starts this share of the set's size outside it, so that its normal is accurate
FAINT = 1e-7  # a correction below this share of the point has a direction that is mostly rounding error
PARALLEL = 1e-6  # the angle below which only rounding may tell two tangent halfspaces apart
SAME = 1e-12  # the angle below which they are the same halfspace
TIE = 8  # roundings within which the slacks of two such halfspaces count as equal


class Halfspace(NamedTuple):
    """normal·x ≤ offset, where normal = Aᵀy for the multiplier y of one block that is `values` at `rows`."""

    block: int
    rows: slice | int
    values: Array
    normal: Array
    offset: float
    held: float = 0.0  # its coefficient in the block's present multiplier
    equal: bool = False


def halfspace_of(steps: Sequence[ProxStep], k: int, y: Array, support: float, held: float = 0.0) -> Halfspace:
    """The halfspace that a multiplier of block k gives."""
    return Halfspace(k, slice(None), y, steps[k].map.rmatvec(y), support, held)


def _measured(spaces: Sequence[Halfspace], point: Array) -> tuple[Array, Array]:
    """The unit normals, and how far inside each halfspace the point is."""
    lengths = np.array([norm(space.normal) or 1.0 for space in spaces])
    scaling = np.array([space.normal for space in spaces]) / lengths[:, None]
    return scaling, np.array([space.offset for space in spaces]) / lengths - scaling @ point


def _distinct(spaces: list[Halfspace], near: Array, noise: float) -> list[Halfspace]:
    """Without the halfspaces that are parallel to an earlier one and no tighter than it."""
    if not spaces:
        return []
    scaling, slack = _measured(spaces, near)
    repeats = (scaling @ scaling.T > 1 - PARALLEL**2 / 2) & (slack <= slack[:, None] + noise)
    return [space for space, repeat in zip(spaces, np.tril(repeats, -1).any(axis=1)) if not repeat]


class Supports:
    """The QP step of the blocks `members`. Terms of the objective keep their multipliers."""

    def __init__(self, steps: Sequence[ProxStep], members: Sequence[int], memory: int = MEMORY) -> None:
        self.steps, self.memory = steps, memory
        self.members = [k for k in members if steps[k].piece.is_set]
        self.past: list[Halfspace] = []
        self.answer: Array | None = None  # of the last QP
        self.tie_angles: dict[int, float] = {}  # each block's last; 0 once they have stopped shrinking

    def improve(
        self,
        x: Array,
        y: list[Array],
        support: list[float],
        *,
        share: float = 1.0,
        whole: Sequence[Array] | None = None,
    ) -> Array:
        """The next point. Entries of the lists `y` and `support` are replaced, unless the QP fails.

        The point moves by −Σ AᵀΔy / `share`. Where `y` is only a part of the multipliers, `whole` is all.
        """
        whole = y if whole is None else whole
        chosen = [k for k in self.members if whole[k].any()]
        chosen = sorted(chosen, key=lambda k: -norm(whole[k]) * self.steps[k].gamma ** 0.5)[:MOST_BLOCKS]
        polyhedra = [k for k in chosen if isinstance(self.steps[k].piece, Interval)]
        most_rows = min(MOST_ROWS, ROW_ENTRIES // len(x)) // max(len(polyhedra), 1)
        near, self.answer = x if self.answer is None else self.answer, None
        spaces: list[Halfspace] = []
        for k in chosen:
            if k in polyhedra:
                spaces += self._rows(k, x, y[k], most_rows)
            else:
                spaces += self._tangents(k, x, near, y[k], support[k], whole[k])
        if not spaces:
            return x
        found = nearest_point(
            x,
            np.array([space.normal for space in spaces]),
            np.array([space.offset for space in spaces]),
            np.array([space.equal for space in spaces]),
            np.array([space.held for space in spaces]) / share,
        )
        if found is None:
            return x
        weights = (share * found[1]).tolist()
        for k in {space.block for space in spaces}:
            y[k], support[k] = np.zeros_like(y[k]), 0.0
        for space, weight in zip(spaces, weights):
            y[space.block][space.rows] += weight * space.values
            support[space.block] += weight * space.offset
            step = self.steps[space.block]
            if step.cut is not None:  # such a block has just this halfspace
                step.cut = step.cut.times(weight)
        ranked = [space for space, _ in sorted(zip(spaces, weights), key=lambda pair: not pair[1])]
        worth = [s for s in ranked if not s.held and s.block not in polyhedra]
        self.past, self.answer = worth[: self.memory], found[0]
        return found[0]

    def _tangents(
        self, k: int, x: Array, near: Array, y: Array, support: float, whole: Array
    ) -> list[Halfspace]:
        """The multiplier's own halfspace, one that touches the set by `near`, and those remembered."""
        step = self.steps[k]
        image = step.map.matvec(near)
        size = norm(image) + step.piece.extent
        if 0 < step.gamma * norm(y) <= FAINT * size:
            return []
        supporting = [halfspace_of(self.steps, k, y, support, held=1.0)] if y.any() else []
        if not step.linear:
            return supporting
        fresh = self._probe(k, image, size, whole)
        spaces = [*supporting, *fresh, *(space for space in self.past if space.block == k)]
        noise = EPS * size / step.gamma**0.5
        if (
            supporting
            and fresh
            and np.array_equal(y, whole)
            and self._breaks_tie(supporting[0], fresh[0], near, noise)
        ):
            # Loosened by a rounding error, the old halfspace makes the QP take the fresh one.
            loosened = supporting[0]._replace(offset=support + 2 * TIE * noise * norm(supporting[0].normal))
            return [loosened, *_distinct(spaces[1:], near, TIE * noise)]
        return _distinct(spaces, near, noise)

    def _probe(self, k: int, image: Array, size: float, direction: Array) -> list[Halfspace]:
        """The halfspace that touches the set by `image`, unless its normal would be mostly rounding error.

        A large multiplier turns slowly, so a sweep and its halfspaces lag far behind the QP's answer.
        """
        piece = self.steps[k].piece
        push = PUSH * min(size, piece.radius) / norm(direction)
        touch, normal = piece.split(image + push * direction, 1.0)
        return (
            [halfspace_of(self.steps, k, normal, float(normal @ touch))]
            if norm(normal) > FAINT * size
            else []
        )

    def _breaks_tie(self, old: Halfspace, fresh: Halfspace, near: Array, noise: float) -> bool:
        """Whether to prefer a fresh halfspace that the QP, blind to angles below √eps, cannot tell from the old.

        That is a Newton step without curvature, which is trusted only while the angles keep halving.
        """
        scaling, slack = _measured([old, fresh], near)
        angle = norm(scaling[0] - scaling[1])
        if not (abs(slack[0] - slack[1]) <= TIE * noise and SAME < angle < PARALLEL):
            return False
        contracts = angle < self.tie_angles.get(old.block, np.inf) / 2
        self.tie_angles[old.block] = angle if contracts else 0.0
        return contracts

    def _rows(self, k: int, x: Array, y: Array, most: int) -> list[Halfspace]:
        """The rows that matter most, each as itself, and the sum of the others."""
        operator, rows = self.steps[k].map, self.steps[k].piece
        assert isinstance(rows, Interval)
        image = operator.matvec(x)
        above = np.where(y != 0, y > 0, image - rows.upper >= rows.lower - image)
        bound, sign = np.where(above, rows.upper, rows.lower), np.where(above, 1.0, -1.0)
        excess = sign * (image - bound)
        urgency = np.where(y != 0, np.abs(excess), excess)
        picked = np.argsort(-urgency, kind="stable")[: most if operator.explicit else 0]
        picked = picked[np.isfinite(bound[picked])]
        rest = np.array(y)
        rest[picked] = 0.0
        used = np.flatnonzero(rest)
        spaces = (
            [halfspace_of(self.steps, k, rest, float(rest[used] @ bound[used]), 1.0)] if used.size else []
        )
        normals = operator.sparse[picked].toarray() if picked.size else ()
        for i, normal in zip(picked.tolist(), normals):
            equal = bool(rows.lower[i] == rows.upper[i])
            spaces.append(Halfspace(k, i, sign[i], sign[i] * normal, sign[i] * bound[i], abs(y[i]), equal))
        return spaces
