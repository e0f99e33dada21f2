"""Who talks to whom in each round."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import as_count
from nearpoint.errors import ModelError

Edge = tuple[int, int]
WINDOW = 20  # rounds for each node, within which changing edges must have joined all the nodes


class Round(NamedTuple):
    """One round's orders, the same for every shard."""

    edges: list[Edge]
    coordinates: tuple[int, int]  # the first entry to exchange and how many, wrapping round the end
    pairwise: bool  # each edge is followed by a step of its two nodes, rather than all nodes stepping once
    inertia: float
    mirrored: bool  # the edges are taken forwards and then backwards, which inertia needs to be stable


def _pairs(edges: Any, count: int) -> list[Edge]:
    if hasattr(edges, "edges") and hasattr(edges, "nodes"):  # a NetworkX graph
        labels = list(edges.nodes)
        numbered = all(isinstance(label, int | np.integer) and 0 <= label < count for label in labels)
        if not numbered and len(labels) != count:
            raise ModelError(
                f"the graph has {len(labels)} nodes, but the network has {count}; make them equal"
            )
        place = {label: label if numbered else k for k, label in enumerate(labels)}
        edges = [(place[a], place[b]) for a, b in edges.edges()]
    try:
        pairs = [(as_count(a, "an edge's end"), as_count(b, "an edge's end")) for a, b in edges]
    except (TypeError, ValueError) as error:
        raise ModelError(f"edges must be pairs of node numbers, or a NetworkX graph ({error})") from None
    for pair in pairs:
        if max(pair) >= count:
            raise ModelError(
                f"the edge {pair} names a node that is not there; number the nodes 0 to {count - 1}"
            )
    return list(dict.fromkeys((min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]))


def _stranded(edges: set[Edge] | list[Edge], count: int) -> list[int]:
    """The nodes that no path joins to node 0."""
    from scipy.sparse.csgraph import connected_components

    ends = np.array(list(edges), dtype=np.intp).reshape(-1, 2).T
    labels = connected_components(
        sp.coo_array((np.ones(len(edges)), tuple(ends)), (count, count)), directed=False
    )[1]
    return [int(k) for k in np.flatnonzero(labels != labels[0])]


class Topology:
    """Fixed edges, or a function from the round's number to that round's edges."""

    def __init__(self, edges: Any, count: int) -> None:
        self.count, self.source = count, edges if callable(edges) and not hasattr(edges, "nodes") else None
        self.fixed = None if self.source else _pairs(edges, count)
        if self.fixed is not None:
            self._require_connected(self.fixed, "")

    def _require_connected(self, edges: set[Edge] | list[Edge], when: str) -> None:
        if stranded := _stranded(edges, self.count):
            raise ModelError(
                f"the graph is disconnected{when}: no path joins node 0 to the nodes {stranded[:8]}; add edges"
            )

    def rounds(self) -> Iterator[list[Edge]]:
        seen: set[Edge] = set()
        number, window = 0, WINDOW * self.count
        while self.source is not None:
            edges = _pairs(self.source(number), self.count)
            seen.update(edges)
            number += 1
            if number % window == 0:
                self._require_connected(seen, f" over the rounds {number - window} to {number - 1}")
                seen.clear()
            yield edges
        while self.fixed is not None:
            yield self.fixed
