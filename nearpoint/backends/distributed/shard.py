"""The nodes that one process holds. Every transport runs this same code.

Whatever a shard returns is summed over its nodes, and is of the size of x, never of the nodes' data.
"""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nearpoint.backends.distributed.infeasibility import Miss
from nearpoint.backends.distributed.node import Node, Stepping, Summary
from nearpoint.backends.distributed.topology import Edge, Round
from nearpoint.core.data import Array
from nearpoint.core.forms import Candidate, Convex, Quadratic
from nearpoint.errors import ModelError
from nearpoint.verify.blocks import added
from nearpoint.verify.farkas import NO_NORMALS, Sums

NODE_TIME, BLOCK_TIME = 40, 20  # microseconds that Python spends on each in a round, however small it is
PRODUCT_RATE = 500  # a map's multiplications for each microsecond of its block's step
Mail = dict[int, Array]  # the exchanged entries of the nodes that have an edge to another shard


@contextlib.contextmanager
def _blamed(index: int) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        cause = error if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
        raise ModelError(f"node {index} failed: {cause}") from error


def _each_vector(thing: Any, change: Callable[[Array], Array]) -> Any:
    """A copy of nested tuples, with each vector changed."""
    if isinstance(thing, tuple):
        return getattr(thing, "_make", tuple)(_each_vector(part, change) for part in thing)
    return change(thing) if np.ndim(thing) else thing


class Shard:
    def __init__(self, shared: int) -> None:
        self.shared, self.nodes = shared, dict[int, Node]()
        self.columns: dict[int, Array] = {}  # where each node's entries stand in the network's vector
        self.reports: list[Array] = []

    def _each(self, action: Callable[[int, Node], Any]) -> list[Any]:
        answers = []
        for index, node in self.nodes.items():
            with _blamed(index):
                answers.append(action(index, node))
        return answers

    def _spread(self, size: int, action: Callable[[Node], Array]) -> Array:
        total = np.zeros(size)
        for index, part in zip(self.nodes, self._each(lambda _, node: action(node))):
            total[self.columns[index]] += part
        return total

    def build(self, builders: Mapping[int, Callable[[], Convex]]) -> None:
        for index, builder in builders.items():
            with _blamed(index):
                self.nodes[index] = Node(builder(), self.shared)

    def summary(self) -> tuple[Summary, dict[int, Summary], bool, bool]:
        """The shared entries' summary, each node's private one, whether any node has an objective, and
        whether all can take inertia."""
        each = self._each(lambda _, node: node.summary())
        shared = functools.reduce(Summary.plus, (one.part(slice(self.shared)) for one in each))
        private = {index: one.part(slice(self.shared, None)) for index, one in zip(self.nodes, each)}
        nodes = self.nodes.values()
        exact = all(block.piece.traits.has_prox for node in nodes for block in node.blocks)
        return shared, private, any(node.has_goal for node in nodes), exact

    def configure(
        self,
        spans: Mapping[int, slice],
        goal: Quadratic,
        any_point: bool,
        weights: Array,
        target: Array,
        stepping: Stepping,
    ) -> float:
        def configure(index: int, node: Node) -> float:
            columns = self.columns[index] = np.r_[0 : self.shared, spans[index]]
            scaling = goal.scaling[columns] if isinstance(goal.scaling, np.ndarray) else goal.scaling
            return node.configure(
                Quadratic(goal.weights[columns], goal.center[columns], scaling=scaling),
                any_point,
                weights[columns],
                target[columns],
                stepping,
            )

        return float(sum(self._each(configure)))

    def _crossing(self, edges: Sequence[Edge]) -> list[Edge]:
        return [(a, b) for a, b in edges if (a in self.nodes) != (b in self.nodes)]

    def _entries(self, orders: Round) -> Array | slice:
        first, count = orders.coordinates
        return slice(count) if count == self.shared else (first + np.arange(count)) % self.shared

    def mail(self, orders: Round) -> Mail:
        """What the neighbours in other shards need for this round."""
        ends = {end for edge in self._crossing(orders.edges) for end in edge if end in self.nodes}
        return {end: self.nodes[end].point()[self._entries(orders)] for end in ends}

    def advance(self, orders: Round, degrees: Mapping[int, int], repeats: int, *received: Mail) -> None:
        """One round: the edges to other shards at once, and then this shard's own nodes and edges in turn.

        An edge's weight is ½, an exact average, unless an end has several edges to other shards.
        """
        nodes, entries, mail = (
            self.nodes,
            self._entries(orders),
            {k: v for box in received for k, v in box.items()},
        )
        change, sent = 0.0, 0
        for a, b in self._crossing(orders.edges):
            here, other = (a, b) if a in nodes else (b, a)
            move = (mail[other] - mail[here]) / (1 + max(degrees[a], degrees[b]))
            nodes[here].shift(entries, move)
            change, sent = change + self._length(nodes[here], entries, move), sent + move.nbytes
        for node in nodes.values():
            node.lean(orders.inertia)
        local_edges = [(a, b) for a, b in orders.edges if a in nodes and b in nodes]
        local_edges += local_edges[-2::-1] if orders.mirrored else []
        idle = set(nodes).difference(*local_edges) if orders.pairwise else nodes
        for repeat in range(repeats if local_edges else 1):
            length = sum(self._step(index) for index in idle)
            for a, b in local_edges:
                move = (nodes[b].point()[entries] - nodes[a].point()[entries]) / 2
                nodes[a].shift(entries, move)
                nodes[b].shift(entries, -move)
                length, sent = length + 2 * self._length(nodes[a], entries, move), sent + 2 * move.nbytes
                if orders.pairwise:
                    length += self._step(a) + self._step(b)
            change += length * (repeat == 0)
        self.reports.append(np.r_[change, sent, sum(node.measures() for node in nodes.values())])

    def _step(self, index: int) -> float:
        try:
            return self.nodes[index].step()
        except Exception:
            with _blamed(index):
                raise

    @staticmethod
    def _length(node: Node, entries: Array | slice, move: Array) -> float:
        scaled = move / node.scaling[entries]
        return node.gain * float(scaled @ scaled)

    def collect(self) -> list[Array]:
        """For each round since the last call: the squared step, the bytes sent, and the nodes' measures."""
        reports, self.reports = self.reports, []
        return reports

    def total(self, size: int) -> Array:
        return self._spread(size, Node.point)

    def move(self, vector: Array, home: bool) -> None:
        """Move the projection's target by `vector`; or else move every node's point to `vector`."""
        for index, node in self.nodes.items():
            entries = vector[self.columns[index]]
            node.shift(slice(None), entries if home else entries - node.point(), home)

    def measuring(self, member: str, size: int, *arguments: Any) -> Any:
        """A member of the nodes' `Blocks`, added up. "at" makes them. Vectors are the network's on both ways."""
        if member == "at":
            self.blocks = dict(
                zip(self.nodes, self._each(lambda k, node: node.blocks_at(arguments[0][self.columns[k]])))
            )
            return None

        def asked(index: int, node: Node) -> Any:
            columns = self.columns[index]
            found = getattr(self.blocks[index], member)(
                *_each_vector(arguments, lambda vector: vector[columns])
            )
            found = found[0] if member == "begin" else found  # the maps stay here
            return _each_vector(found, lambda vector: np.bincount(columns, vector, size))

        return added(self._each(asked))

    def candidates(self) -> dict[int, Candidate]:
        """Each node's multipliers."""
        return {index: node.sweeper.candidate() for index, node in self.nodes.items()}

    def resume(self, multipliers: Mapping[int, Sequence[Array]]) -> None:
        """Let the nodes that have taken no step start from these."""
        for index, node in self.nodes.items():
            node.start = multipliers.get(index, ())

    def begin_search(self, among: Collection[int], scaling: Array) -> Array:
        """For a clash among some nodes. Returns their tightest bounds, and the node behind each."""
        self.misses, signs = dict[int, Miss](), np.array([[1.0], [-1.0]])
        sides, owners = -signs * np.full(len(scaling), np.inf), np.zeros((2, len(scaling)))
        for index in self.nodes.keys() & among:
            node, columns = self.nodes[index], self.columns[index]
            self.misses[index] = Miss(node.blocks, node.form.program.bounds, scaling[columns])
            if (box := node.form.program.box) is not None:
                is_tighter = signs * [box.lower, box.upper] > signs * sides[:, columns]
                sides[:, columns] = np.where(is_tighter, [box.lower, box.upper], sides[:, columns])
                owners[:, columns] = np.where(is_tighter, index, owners[:, columns])
        return np.array([sides, owners])

    def _of_misses(self, vector: Array, action: Callable[[Miss, Array], Array], *lead: int) -> Array:
        total = np.zeros((*lead, len(vector)))
        for index, miss in self.misses.items():
            with _blamed(index):
                total[..., self.columns[index]] += action(miss, vector[self.columns[index]])
        return total

    def miss(self, x: Array) -> Array:
        return self._of_misses(x, Miss.gradients, 2)

    def bend(self, move: Array) -> Array:
        return self._of_misses(move, Miss.product)

    def normals(self, move: Array, least: float) -> Sums:
        total = NO_NORMALS
        for index, miss in self.misses.items():
            with _blamed(index):
                sums = miss.normals(move[columns := self.columns[index]], least)
            vectors = [np.bincount(columns, np.broadcast_to(v, len(columns)), len(move)) for v in sums[:2]]
            total = total.plus(
                Sums(
                    vectors[0], vectors[1], sums.support, sums.size, frozenset([index] if sums.owners else [])
                )
            )
        return total

    def cost(self) -> float:
        """About how many microseconds one round takes."""
        return sum(
            NODE_TIME + sum(BLOCK_TIME + block.map.cost / PRODUCT_RATE for block in node.blocks)
            for node in self.nodes.values()
        )


def crossing_degrees(edges: Sequence[Edge], home: Mapping[int, Any]) -> Counter[int]:
    """How many edges to other shards each node has."""
    return Counter(end for edge in edges if home[edge[0]] != home[edge[1]] for end in edge)
