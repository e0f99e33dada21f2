"""What runs on a Dask worker: its shard, and the mail between workers.

A batch of rounds is one task on each worker. Mail goes straight to the other workers' servers, since a task for
each round would wait some 25 ms for the scheduler.
"""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint.backends.distributed.shard import Mail, Shard
from nearpoint.backends.distributed.topology import Round
from nearpoint.core.forms import Convex

HANDLER = "nearpoint_mail"


class Lost(Exception):
    """A worker has gone, or has been restarted, and its nodes with it."""


class Ticket(NamedTuple):
    """Names a shard. Work from before the last recovery has an older `generation`, and is turned away."""

    solve: str
    worker: str
    generation: int


class Errand(NamedTuple):
    """One round, as one worker sees it."""

    number: int
    orders: Round
    degrees: Mapping[int, int]
    peers: Collection[str]


class _Desk:
    def __init__(self, shared: int) -> None:
        self.shard, self.generation = Shard(shared), -1
        self.busy, self.news = threading.Lock(), threading.Condition()
        self.inbox: dict[tuple[int, str], bytes] = {}

    def turn_to(self, generation: int) -> None:
        """End the work of any other generation. −1 is none."""
        with self.news:
            self.generation, self.inbox = generation, {}
            self.news.notify_all()

    def await_mail(self, generation: int, number: int, sender: str) -> Mail:
        with self.news:
            self.news.wait_for(lambda: self.generation != generation or (number, sender) in self.inbox)
            if self.generation != generation:
                raise Lost
            return pickle.loads(self.inbox.pop((number, sender)))  # type: ignore[no-any-return]


# They change in place, which Dask's own store does not allow for. Workers that are threads share this.
DESKS: dict[tuple[str, str], _Desk] = {}


def _desk(ticket: Ticket) -> _Desk:
    desk = DESKS.get(ticket[:2])
    if desk is None or desk.generation != ticket.generation:
        raise Lost
    return desk


def _receive(solve: str, to: str, generation: int, number: int, sender: str, box: bytes) -> None:
    if (desk := DESKS.get((solve, to))) is not None:
        with desk.news:
            if desk.generation == generation:
                desk.inbox[number, sender] = box
                desk.news.notify_all()


def report(ticket: Ticket, shared: int) -> list[int]:
    """Begin a generation. Returns the nodes that are here."""
    from distributed import get_worker

    get_worker().handlers[HANDLER] = _receive
    desk = DESKS.setdefault(ticket[:2], _Desk(shared))
    desk.turn_to(ticket.generation)
    with desk.busy:
        desk.shard.collect()  # what a broken batch has left
        return list(desk.shard.nodes)


def host(ticket: Ticket, kept: Collection[int], builders: Mapping[int, Callable[[], Convex]]) -> None:
    desk = _desk(ticket)
    with desk.busy:
        desk.shard.nodes = {k: node for k, node in desk.shard.nodes.items() if k in kept}
        desk.shard.build(builders)


def ask(ticket: Ticket, name: str, arguments: tuple[Any, ...]) -> Any:
    desk = _desk(ticket)
    with desk.busy, np.errstate(all="ignore"):
        return getattr(desk.shard, name)(*arguments)


def run(ticket: Ticket, errands: Sequence[Errand], repeats: int, size: int) -> tuple[Any, Any]:
    """The rounds' reports, and the sum of the nodes' points after them."""
    from distributed import get_worker, secede

    desk, server = _desk(ticket), get_worker()

    async def post(peer: str, number: int, box: bytes) -> None:
        try:
            send = getattr(server.rpc(peer), HANDLER)
            await send(
                solve=ticket.solve,
                to=peer,
                generation=ticket.generation,
                number=number,
                sender=ticket.worker,
                box=box,
            )
        except (OSError, RuntimeError):
            if desk.generation == ticket.generation:
                desk.turn_to(-1)

    if any(errand.peers for errand in errands):
        secede()  # it waits for other workers, so it must not keep their tasks from this one's threads
    with desk.busy, np.errstate(all="ignore"):
        for number, orders, degrees, peers in errands:
            outgoing = _desk(ticket).shard.mail(orders)
            for peer in peers:
                server.loop.add_callback(post, peer, number, pickle.dumps(outgoing))
            received = [desk.await_mail(ticket.generation, number, peer) for peer in peers]
            desk.shard.advance(orders, degrees, repeats, outgoing, *received)
        return desk.shard.collect(), desk.shard.total(size)


def forget(ticket: Ticket) -> None:
    if (desk := DESKS.pop(ticket[:2], None)) is not None:
        desk.turn_to(-1)
