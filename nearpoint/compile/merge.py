"""Merging the parts of all constraints into a few blocks, and sharing their multipliers out again."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from nearpoint import maps
from nearpoint.compile.recognise import Lowered, Share, View, side_of
from nearpoint.core.data import EPS, Array, compact, is_uniform
from nearpoint.core.forms import OBJECTIVE, Block, Candidate
from nearpoint.core.memo import Memo
from nearpoint.functions.pieces import Interval
from nearpoint.maps import Gather, LinearMap, Matrix, Row
from nearpoint.maps.base import SMALL
from nearpoint.sets.interface import Rows

Owned = tuple[int, Rows | Block]  # a part, and the position of its constraint
Restated = tuple[int, Array, View | None]  # a constraint's position, its compiled value, and the view of it


def _side(bounds: Sequence[Array], sizes: Sequence[int]) -> Array:
    """One side of several parts' bounds, each of which may be a single number."""
    if len(bounds) == 1:
        return np.broadcast_to(bounds[0], sizes[0])
    if all(type(bound) is float for bound in bounds):
        return np.repeat(np.array(bounds), sizes)
    return np.concatenate([np.broadcast_to(bound, size) for bound, size in zip(bounds, sizes)])


class _Bounds:
    """Rows of one entry, as the tightest bound on each entry of x."""

    def __init__(self, width: int) -> None:
        self.limits = [np.full(width, -math.inf), np.full(width, math.inf)]
        self.owners = np.full((2, width), OBJECTIVE, dtype=np.int32)
        self.parts: list[tuple[Gather, Array, Array]] = []
        self.rows: list[Rows] = []  # the same, as they were given

    def add(self, gather: Gather, rows: Rows, owner: int) -> bool:
        """Take the rows, unless one of them can never hold."""
        weight = gather.weight
        low, high = rows.lower / weight, rows.upper / weight
        if not gather.uniform or not weight:
            if ((gather.weights == 0) & ((rows.lower > 0) | (rows.upper < 0))).any():
                return False
            low, high = np.where(weight == 0, -math.inf, low), np.where(weight == 0, math.inf, high)
            low, high = np.where(weight < 0, high, low), np.where(weight < 0, low, high)
        elif weight < 0:
            low, high = high, low
        if np.max(low) == math.inf or np.min(high) == -math.inf:
            return False
        self.parts.append((gather, low, high))
        self.rows.append(rows)
        for side, (bound, tighter) in enumerate(((low, np.maximum), (high, np.minimum))):
            if np.ndim(bound) or math.isfinite(bound):
                limits, owners = self.limits[side], self.owners[side]
                before = limits[gather.index]
                if gather.contiguous:
                    owners[gather.index][tighter(before, bound) != before] = owner
                    tighter(before, bound, out=before)
                else:
                    tighter.at(limits, gather.index, bound)
                    owners[gather.index[limits[gather.index] != before]] = owner
        return True

    def clashes(self) -> list[Owned]:
        """Release bounds that cross, as ordinary rows: a method will then certify the conflict."""
        lower, upper = self.limits
        crossed, rows = np.flatnonzero(lower > upper), list[Owned]()
        for j in crossed.tolist():
            if lower[j] - upper[j] <= 8 * EPS * abs(lower[j]):
                lower[j] = upper[j]
                continue
            row = Row({j: 1.0}, len(lower))
            rows.append((int(self.owners[0, j]), Rows(row, float(lower[j]), math.inf)))
            rows.append((int(self.owners[1, j]), Rows(row, -math.inf, float(upper[j]))))
            lower[j], upper[j] = -math.inf, math.inf
        return rows

    def closed(self) -> Interval:
        """The box, to which nothing can be added any more."""
        self.limits = list(map(compact, self.limits))
        if all(map(is_uniform, self.owners)):
            self.owners = np.broadcast_to(self.owners[:, :1].copy(), self.owners.shape)
        return Interval(self.limits[0], self.limits[1], "Box")

    def shares(self, y: Array) -> list[Array]:
        """The multiplier of each part. Rows that give the same bound share it equally."""
        if not self.parts:
            return []
        tight = [
            np.where(y[g.index] < 0, low == self.limits[0][g.index], high == self.limits[1][g.index])
            for g, low, high in self.parts
        ]
        columns = np.concatenate([g.positions[mask] for (g, _, _), mask in zip(self.parts, tight)])
        each = y / np.maximum(np.bincount(columns, minlength=len(y)), 1)
        return [
            np.where(mask, each[g.index] / np.where(g.weights == 0, math.inf, g.weights), 0.0)
            for (g, _, _), mask in zip(self.parts, tight)
        ]


def _family(operator: LinearMap) -> object:
    """Rows of one family are stacked. Structured and matrix-free maps stay as they are."""
    if isinstance(operator, (Matrix, Gather)):
        return "dense" if operator.kind == "dense" else "sparse"
    return "sparse" if operator.entries <= SMALL else id(operator)


class Merged:
    """The blocks of a list of parts, in order of first appearance."""

    def __init__(
        self,
        parts: Sequence[Owned],
        width: int,
        memo: Memo,
        name: Callable[[int], str],
        homes: Mapping[int, int] | None = None,
        edges: Sequence[tuple[int, Rows]] = (),
    ) -> None:
        """Rows of constraints with different `homes` are not merged.

        `edges` are simple bounds that the model implies. They take no share of a stated bound's multiplier.
        """
        self._bounds: _Bounds | None = None
        self._places: list[tuple[int, int, int]] = []  # each part's block and rows; -1 for no block
        families: dict[object, int] = {}
        members: list[list[Owned]] = []
        sizes: list[int] = []

        def place(family: object, owned: Owned, size: int) -> tuple[int, int, int]:
            k = families.setdefault(family, len(members))
            if k == len(members):
                members.append([])
                sizes.append(0)
            members[k].append(owned)
            sizes[k] += size
            return k, sizes[k] - size, sizes[k]

        for position, owned in enumerate(parts):
            part = owned[1]
            size = part.map.shape[0]
            if not size:
                self._places.append((-1, 0, 0))
            elif isinstance(part, Block):
                self._places.append(place(position, owned, size))
            elif self._take_bound(part, owned[0], width):
                self._places.append(place("bounds", owned, 1))
            else:
                self._places.append(
                    place((_family(part.map), homes.get(owned[0]) if homes else None), owned, size)
                )
        for owner, rows in edges:
            if self._take_bound(rows, owner, width) and self._bounds:
                del self._bounds.parts[-1], self._bounds.rows[-1]
                place("bounds", (owner, rows), 1)
        for owned in self._bounds.clashes() if self._bounds else ():
            place(("sparse", id(owned) if homes else None), owned, 1)

        self.bounds = families.get("bounds")
        self.blocks: list[Block] = []
        self.merged_rows = [
            len(group) for k, group in enumerate(members) if k != self.bounds and len(group) > 1
        ]
        for k, group in enumerate(members):
            owner, first = group[0]
            others = len({owned[0] for owned in group}) - 1
            label = name(owner) + (f" and {others} more" if others else "")
            if self._bounds and k == self.bounds:
                box = self._bounds.closed()
                identity = memo.get("identity", (), lambda: maps.diagonal(width))
                self.blocks.append(Block(identity, box, self._bounds.owners, label))
            elif isinstance(first, Block):
                self.blocks.append(dataclasses.replace(first, owners=owner, name=label))
            else:
                self.blocks.append(_stacked(group, k, memo, label))

    def _take_bound(self, rows: Rows, owner: int, width: int) -> bool:
        gather = maps.as_gather(rows.map)
        if gather is None:
            return False
        bounds = self._bounds or _Bounds(width)
        if not bounds.add(
            gather, rows._replace(lower=np.float64(0) + rows.lower, upper=np.float64(0) + rows.upper), owner
        ):
            return False
        self._bounds = bounds
        return True

    def restated(self, x: Array, lowered: Iterable[tuple[int, Lowered]]) -> list[Restated]:
        """What the blocks make of each constraint at x. `lowered` lists them in the order of their parts.

        A row's reading is its distance from its side, and a set's is the point that must lie in it.
        """
        bounds, whole = self._bounds, list[Array]()
        for k, block in enumerate(self.blocks):
            image, piece = block.map.matvec(x), block.piece
            if isinstance(piece, Interval) and k != self.bounds:
                image = image - side_of(piece.lower, piece.upper)
            whole.append(piece.inside(image))
        if bounds and self.bounds is not None:
            each = zip(bounds.parts, bounds.rows)
            slacks = [g.matvec(whole[self.bounds]) - side_of(r.lower, r.upper) for (g, _, _), r in each]
        readings = [
            x[:0] if k < 0 else slacks[start] if k == self.bounds else whole[k][start:stop]
            for k, start, stop in self._places
        ]
        found, first = [], 0
        for owner, one in lowered:
            last = first + len(one.parts)
            if one.restated is not None:
                found.append((owner, one.restated(readings[first:last]), one.view))
            first = last
        return found

    def unclaimed(self, candidate: Candidate) -> Array:
        """The multipliers of the simple bounds that no constraint states, which are the edges'."""
        if self._bounds is None or self.bounds is None:
            return np.zeros(len(candidate.x))
        left = np.array(y := candidate.y[self.bounds])
        for (gather, _, _), share in zip(self._bounds.parts, self._bounds.shares(y)):
            left[gather.positions[share != 0]] = 0.0
        return left

    def shares(self, candidate: Candidate) -> list[Share]:
        """What a solve found for each part."""
        x, y = candidate.x, candidate.y
        bounds = self._bounds.shares(y[self.bounds]) if self._bounds and self.bounds is not None else []
        return [
            Share(
                np.zeros(0) if k < 0 else bounds[start] if k == self.bounds else y[k][start:stop],
                x,
                candidate.cuts.get(k),
            )
            for k, start, stop in self._places
        ]


def _stacked(group: Sequence[Owned], k: int, memo: Memo, name: str) -> Block:
    parts = [part for _, part in group if isinstance(part, Rows)]
    inputs = [part.map for part in parts]
    sizes = [operator.shape[0] for operator in inputs]

    def stack() -> LinearMap:
        stacked = maps.stack(inputs)
        return (
            Matrix(stacked.sparse)
            if _family(stacked) == "sparse" and type(stacked) is not Matrix
            else stacked
        )

    operator = memo.get(("rows", k), inputs, stack)
    lower, upper = _side([p.lower for p in parts], sizes), _side([p.upper for p in parts], sizes)
    hopeless = (lower == math.inf) | (upper == -math.inf)
    if hopeless.any():  # such a row reads 0 ≤ −1
        operator = maps.compose(maps.diagonal(len(lower), 1.0 - hopeless), operator)
        lower, upper = np.where(hopeless, -math.inf, lower), np.where(hopeless, -1.0, upper)
    return Block(operator, Interval(lower, upper), np.repeat([owner for owner, _ in group], sizes), name)
