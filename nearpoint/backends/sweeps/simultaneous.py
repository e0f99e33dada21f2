"""The simultaneous Dykstra method: every block steps from the same point, and the results are averaged.

With weights λᵢ that sum to 1, xᵢ = P_Cᵢ(x + yᵢ/λᵢ), yᵢ⁺ = yᵢ + λᵢ(x − xᵢ) and x⁺ = Σ λᵢxᵢ. See Pang, "The
supporting halfspace-quadratic programming strategy for the dual of the best approximation problem",
Algorithms 5.1 and 5.5. It takes more sweeps than `dykstra`, so it pays only when projections are dear.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint.backends.method import Bid, Context, Method
from nearpoint.backends.sweeps.dual import DualMethod
from nearpoint.backends.sweeps.stated import as_stated
from nearpoint.backends.sweeps.steps import Move
from nearpoint.backends.sweeps.supports import Supports
from nearpoint.core import limits
from nearpoint.core.data import Array, as_array, as_count
from nearpoint.core.forms import OBJECTIVE, Candidate, Convex
from nearpoint.errors import ModelError


class Branch(NamedTuple):
    """An inner node. Blocks are the nodes 0 to m − 1, and branches follow, each after its children."""

    children: list[int]
    blocks: list[int]


class Simultaneous(DualMethod):
    """`weights` has one positive number for each constraint, and `threads` steps run at a time.

    `tree` is nested lists of the constraints' positions, such as [[0, 1], [2, [3, 4]]], and gives the order
    of averaging. With `shqp`, each list then takes a QP step on its own halfspaces (Algorithm 4.8).

    Given either, each constraint is a set of its own, as in the paper; otherwise rows and bounds are merged.
    A term of the objective has the mean weight, at the root.
    """

    def __init__(
        self,
        form: Convex,
        start: Candidate,
        context: Context,
        *,
        weights: Sequence[float] | None = None,
        threads: int = 1,
        tree: Sequence[Any] | None = None,
        shqp: bool = False,
    ) -> None:
        threads = as_count(threads, "threads", least=1)
        merge = weights is None and tree is None
        super().__init__(form.projection(True) if merge else as_stated(form, "constraint"), start)
        owners = [set(np.unique(block.owners).tolist()) - {OBJECTIVE} for block in self.problem.blocks]
        count = math.inf if form.constraint_count is None else form.constraint_count
        self.shares = _shares(weights, owners, count)
        self.branches = _branches(tree, owners, count)
        self.supports = [Supports(self.steps, branch.blocks) for branch in self.branches] if shqp else []
        self.threads = threads

    def _move(self, k: int) -> Move:
        return self.steps[k](self.x, self.y[k], self.shares[k])

    def sweep(self) -> float:
        each = range(len(self.steps))
        moves = (
            limits.in_threads(self._move, each, self.threads)
            if self.threads > 1
            else list(map(self._move, each))
        )
        y, support = [move.y for move in moves], [move.support for move in moves]
        change = sum(move.change for move in moves)
        shifts = {k: move.x - self.x for k, move in enumerate(moves)}  # a node's weight times its move
        for position, branch in enumerate(self.branches):
            shift = sum(shifts.pop(child) for child in branch.children)
            if self.supports:
                share = sum(self.shares[k] for k in branch.blocks)
                average = self.x + shift / share
                jump = share * (self.supports[position].improve(average, y, support, share=share) - average)
                shift, change = shift + jump, change + float(jump @ jump) / share
            shifts[len(moves) + position] = shift
        self.x, self.y = self.x + sum(shifts.values()), y
        self.dual_value = self.value_at(self.x, sum(support))
        return change


def _shares(weights: Sequence[float] | None, owners: Sequence[set[int]], most: float) -> list[float]:
    """The blocks' weights, which sum to 1."""
    if weights is None:
        return [1 / len(owners) for _ in owners]
    given: Array = as_array(weights, "weights")
    needed = max(set().union(*owners), default=-1) + 1
    if given.ndim != 1 or not max(needed, 1) <= len(given) <= most:
        needed = needed if most == math.inf else int(most)
        raise ModelError(f"weights has shape {given.shape}; give one number for each of {needed} constraints")
    if not (given > 0).all():
        position = int(np.argmin(given))
        raise ModelError(f"weights is {given[position]:g} at index {position}; every weight must be positive")
    given /= given.max()
    sums = [
        float(given[sorted(constraints)].sum() if constraints else given.mean()) for constraints in owners
    ]
    return [part / sum(sums) for part in sums]


def _branches(tree: Sequence[Any] | None, owners: Sequence[set[int]], most: float) -> list[Branch]:
    """The tree's inner nodes, with the root last. A list with one child is that child."""
    count = len(owners)
    if tree is None:
        return [Branch(list(range(count)), list(range(count)))] if count else []
    if not isinstance(tree, list | tuple | range):
        raise ModelError(f"tree is {tree!r:.80}; give nested lists of positions, such as [[0, 1], [2, 3]]")
    blocks_of: dict[int, list[int]] = {}
    for k, constraints in enumerate(owners):
        for position in constraints:
            blocks_of.setdefault(position, []).append(k)
    branches: list[Branch] = []
    named: set[int] = set()
    unplaced, path, end = set(range(count)), {id(tree)}, object()
    stack: list[tuple[int, Any, list[int]]] = [(id(tree), iter(tree), [])]
    while stack:
        identity, entries, children = stack[-1]
        entry = next(entries, end)
        if entry is end:
            stack.pop()
            path.remove(identity)
            if not stack:
                children += sorted(unplaced)
            if len(children) > 1 or (children and not stack and not branches):
                below = [[c] if c < count else branches[c - count].blocks for c in children]
                branches.append(Branch(children, [k for blocks in below for k in blocks]))
                children = [count + len(branches) - 1]
            if stack:
                stack[-1][2].extend(children)
        elif isinstance(entry, list | tuple | range):
            if id(entry) in path:
                raise ModelError("tree contains itself; give nested lists that end in positions")
            path.add(id(entry))
            stack.append((id(entry), iter(entry), []))
        else:
            if not isinstance(entry, int | np.integer) or entry < 0:
                raise ModelError(f"tree holds {entry!r:.80}; a leaf is a constraint's position, from 0 up")
            if entry >= most:
                raise ModelError(f"tree names constraint {entry}, but there are only {most}, numbered from 0")
            if entry in named:
                raise ModelError(f"tree names constraint {entry} twice; name each constraint once")
            named.add(int(entry))
            children += [k for k in blocks_of.get(int(entry), []) if k in unplaced]
            unplaced.difference_update(children)
    if missing := sorted(blocks_of.keys() - named):
        raise ModelError(f"tree leaves out the constraints at {missing!r:.80}; name each constraint once")
    return branches


SIMULTANEOUS = Method(
    "simultaneous", lambda form: Bid("named", "it needs more passes than dykstra does"), Simultaneous
)
