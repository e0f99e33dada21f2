"""Dykstra's method on a graph: each node steps on its own blocks, and neighbours average their points.

Pang, "Convergence rate of distributed Dykstra's algorithm with sets defined as level sets of convex
functions", Algorithms 3.4 and 3.5. It needs many more iterations than a solve in one place, so it pays
only when the nodes' steps are heavy or their data cannot be moved.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from typing import Any

import numpy as np

from nearpoint import maps
from nearpoint.backends.distributed.coordinator import Coordinator
from nearpoint.backends.distributed.node import Stepping
from nearpoint.backends.distributed.topology import Round, Topology
from nearpoint.backends.distributed.transports import Overdue
from nearpoint.backends.method import Bid, Context, Iterate, Iterates, Method, one_of
from nearpoint.backends.sweeps.dual import ANCHOR_ACCURACY, FLOOR, VALUE_NOISE
from nearpoint.core.data import TINY, Array, as_count
from nearpoint.core.forms import Block, Candidate, Convex, Program
from nearpoint.errors import ModelError
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.momentum import Momentum

NODES = 4  # of a problem that is split in one process: the fewest on a ring that are not all neighbours
ANCHOR_ROUNDS = 10  # between two looks at whether a sequence of projections can move on
LEAST_AGE = 4  # times √(rounds in a batch): momentum is not curbed below this, or rings would crawl


class Distributed:
    """`schedule="pairwise"` takes the edges in random order, each followed by a step of its two nodes.
    `coordinates` is how many entries an exchange carries. `accelerate=False` gives the paper's iterates.
    `cuts=True` steps on level sets and terms by their subgradients, even where a prox is known;
    with `accelerate=False` too, that step is Algorithm 3.5 and keeps no bundle.
    `nodes` and `edges` say how an ordinary problem is split; a `Network` brings its own."""

    def __init__(
        self,
        form: Convex | Coordinator,
        start: Candidate,
        context: Context,
        *,
        client: Any = None,
        nodes: int | None = None,
        edges: Any = None,
        schedule: str = "synchronous",
        coordinates: int | None = None,
        accelerate: bool = True,
        seed: int = 0,
        cuts: bool = False,
    ) -> None:
        self.pairwise = one_of(schedule, "schedule", "synchronous", "pairwise") == "pairwise"
        self.rng, self.split = np.random.default_rng(as_count(seed, "seed")), None
        if isinstance(form, Convex):
            workers = len(client.nthreads()) if hasattr(client, "nthreads") else NODES
            count = max(workers, 1) if nodes is None else as_count(nodes, "nodes", least=1)
            topology = Topology(
                [(k, (k + 1) % count) for k in range(count)] if edges is None else edges, count
            )
            self.split = _Split(form, count)
            form = Coordinator(self.split.builders, form.program.size, topology, client)
        elif nodes is not None or edges is not None:
            raise ModelError("a Network has its own nodes and edges; give them to Network(...)")
        form.step_by(Stepping(bool(accelerate), bool(cuts)))
        self.network, self.edges = form, form.topology.rounds()
        width = form.shared
        self.width = (
            width if coordinates is None else min(as_count(coordinates, "coordinates", least=1), width)
        )
        self.firsts = itertools.count(0, self.width)
        # Inertia needs every round to be the same map.
        self.steady = (
            accelerate and not self.pairwise and self.width == width and form.topology.fixed is not None
        )
        self.tol = context.tol
        self.momentum, self.epoch, self.count, self.value, self.drift = Momentum(), 0, 0, -math.inf, 0.0

    def _orders(self) -> Round:
        edges, network = next(self.edges), self.network
        if self.pairwise:
            edges = [edges[k] for k in self.rng.permutation(len(edges))]
        # With changing edges, a regular turn could leave some entries never exchanged along some edge.
        first = (
            next(self.firsts)
            if network.topology.fixed is not None
            else int(self.rng.integers(network.shared))
        )
        leaning = bool(self.steady and network.takes_inertia)
        inertia = self.momentum.weight * leaning
        self.momentum.advance()
        return Round(edges, (first % network.shared, self.width), self.pairwise, inertia, leaning)

    def _batch(self) -> Array:
        network = self.network
        if self.epoch != network.epoch:  # the nodes were rebuilt, or the target has moved
            self.epoch, self.value = network.epoch, -math.inf
            self.momentum.restart()
        reports = network.run([self._orders() for _ in range(network.transport.batch())])
        _, _, moved, size, value, turn = reports[-1]
        if value < self.value - VALUE_NOISE * (moved + size):
            self.momentum.curb(LEAST_AGE * len(reports) ** 0.5)
        elif turn > 0:
            self.momentum.restart()
        self.value, self.count = value, self.count + len(reports)
        if network.proximal_share.any() and self.count % ANCHOR_ROUNDS < len(reports):
            self.drift = network.move_anchor(reports[-1][0] ** 0.5, ANCHOR_ACCURACY)
        return reports

    def __iter__(self) -> Iterates:
        """The rounds of a batch are reported once it has ended, so only its last has a point to check."""
        network = self.network
        try:
            while True:
                reports = network.surely(self._batch)
                for left, (change, sent, moved, size, value, _) in zip(range(len(reports), 0, -1), reports):
                    residual = self._residual(change, moved, size)
                    is_due = True if len(reports) > 1 and residual <= self.tol else None
                    bound = None if network.least is None else float(network.least + value)
                    yield Iterate(residual, self.candidate, left == 1 and is_due, sent=int(sent), bound=bound)
        except Overdue:
            return "a worker did not answer in time, so the point is unchecked"

    def _residual(self, change: float, moved: float, size: float) -> float:
        if self.network.proximal_share.any():
            return float(
                max(change**0.5, self.drift if self.count >= ANCHOR_ROUNDS else size**0.5)
                / (size**0.5 + TINY)
            )
        return (
            float((change / (max(min(moved, size), FLOOR**2 * moved) + TINY)) ** 0.5)
            if moved
            else float(change > 0)
        )

    def candidate(self) -> Candidate:
        network = self.network
        try:
            x = network.surely(lambda: network.gathered())
            return Candidate(x, []) if self.split is None else self.split.joined(x, network.candidates())
        except Overdue:
            return Candidate(network.latest, [] if self.split is None else self.split.program.cold_start().y)

    def close(self) -> None:
        if self.split is not None:
            self.network.transport.close()


class _Split:
    """An ordinary problem dealt out to nodes. Each gets the bounds, and a share of every block of rows."""

    def __init__(self, form: Convex, count: int) -> None:
        program = self.program = form.program
        self.shares: list[list[tuple[int, slice]]] = [[] for _ in range(count)]
        blocks, loads = [list[Block]() for _ in range(count)], np.zeros(count)
        for k, block in sorted(
            enumerate(program.blocks), key=lambda item: (item[0] != program.bounds, -item[1].map.cost)
        ):
            rows = block.piece
            if k == program.bounds:
                dealt = [(node, slice(None), block) for node in range(count)]
            elif isinstance(rows, Interval) and block.map.explicit and rows.size >= count:
                cuts = np.linspace(0, rows.size, count + 1).astype(int).tolist()
                spans = itertools.starmap(slice, itertools.pairwise(cuts))
                dealt = [
                    (
                        node,
                        s,
                        Block(
                            maps.Matrix(block.map.sparse[s]),
                            Interval(rows.lower[s], rows.upper[s]),
                            name=block.name,
                        ),
                    )
                    for node, s in enumerate(spans)
                ]
            else:
                dealt = [(int(loads.argmin()), slice(None), block)]
            for node, span, part in dealt:
                self.shares[node].append((k, span))
                blocks[node].append(part)
                loads[node] += part.map.cost + 1
        bounds = None if program.bounds is None else 0
        self.builders = [
            functools.partial(
                dataclasses.replace,
                Convex(
                    Program(program.objective, dealt, bounds, program.any_point or node > 0), form.rewrite
                ),
            )
            for node, dealt in enumerate(blocks)
        ]

    def joined(self, x: Array, found: dict[int, Candidate]) -> Candidate:
        y, cuts = [np.zeros(block.piece.size) for block in self.program.blocks], {}
        for node, shares in enumerate(self.shares):
            for position, (k, span) in enumerate(shares):
                y[k][span] += found[node].y[position]
                if position in found[node].cuts:
                    cuts[k] = found[node].cuts[position]
        return Candidate(x, y, cuts)


DISTRIBUTED = Method(
    "distributed",
    lambda form: Bid("named", "one machine holds the whole problem", max_iter=100_000),
    Distributed,
)
