"""How the shards are reached: in this process, or on the workers of a Dask client."""

from __future__ import annotations

import contextlib
import functools
import math
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from nearpoint.backends.distributed import worker
from nearpoint.backends.distributed.shard import Shard, crossing_degrees
from nearpoint.backends.distributed.topology import Round
from nearpoint.backends.distributed.worker import Errand, Lost, Ticket
from nearpoint.core import limits
from nearpoint.core.data import Array
from nearpoint.core.extras import require
from nearpoint.core.forms import Convex
from nearpoint.errors import SolveError

Builders = Sequence[Callable[[], Convex]]
LATENCY = 4000  # microseconds of local work that are worth doing between two exchanges across workers
MOST_REPEATS = 4
POLL = 0.25  # seconds between looks at whether the workers are still there
WORKER_WAIT = 30.0  # seconds in which a cluster with no workers may get one, where there is no time limit
GRACE, GRACE_ROUNDS = 1.0, 5  # past the time limit, a call may take so many seconds and so many rounds' time
BATCH = 20  # rounds between two looks at the progress, each of which waits for every worker


class Overdue(Exception):
    """The time is up, and a worker has not answered."""


class InProcess:
    """One shard that holds every node."""

    def __init__(self, builders: Builders, shared: int) -> None:
        self.builders, self.shard = builders, Shard(shared)

    def place(self) -> None:
        """Build every node that is not there."""
        self.shard.build(dict(enumerate(self.builders)))

    def call(self, name: str, *arguments: Any) -> list[Any]:
        """Each shard's answer to one of its methods."""
        return [getattr(self.shard, name)(*arguments)]

    def resume(self, multipliers: Mapping[int, Sequence[Array]]) -> None:
        """Give each node its multipliers from an earlier solve."""
        self.shard.resume(multipliers)

    def batch(self) -> int:
        """The rounds to run before the next look at the progress."""
        return 1

    def run(self, rounds: Sequence[Round], size: int) -> tuple[Array, Array | None]:
        """The rounds' reports, summed over the shards; and the sum of the nodes' points, if it may be lost."""
        for orders in rounds:
            self.shard.advance(orders, {}, 1)
        return np.array(self.shard.collect()), None

    def close(self) -> None:
        pass


class OnDask(InProcess):
    """One shard on each worker."""

    def __init__(self, builders: Builders, shared: int, client: Any) -> None:
        self.dask = require("distributed", "distributed")
        self.builders, self.shared, self.client = builders, shared, client
        self.name, self.serial, self.generation = f"nearpoint-{uuid.uuid4().hex}", 0, 0
        self.home: dict[int, str] = {}
        self.visited: set[str] = set()
        self.rounds, self.round_time, self.is_stuck = 0, 0.0, False

    @property
    def workers(self) -> list[str]:
        return list(dict.fromkeys(self.home.values()))

    def _submit(self, address: str, function: Callable[..., Any], *arguments: Any) -> Any:
        self.serial += 1
        # Bound into one callable, the arguments are not searched for keys and futures.
        task = functools.partial(function, Ticket(self.name, address, self.generation), *arguments)
        return self.client.submit(task, workers=[address], key=f"{self.name}-{self.serial}", pure=False)

    def _on(self, function: Callable[..., Any], arguments: dict[str, tuple[Any, ...]]) -> list[Any]:
        """The function's answer on each of some workers, for its own arguments."""
        if self.is_stuck:
            raise Overdue
        futures = [self._submit(address, function, *given) for address, given in arguments.items()]
        try:
            return self._answers(futures, set(arguments))
        finally:
            while futures:  # released now, since an exception's traceback could keep them alive
                futures.pop().release()

    def _answers(self, futures: Sequence[Any], needed: set[str]) -> list[Any]:
        """`distributed.wait` would look for the default client, and neither it nor `gather` sees a lost worker."""
        started, patience = time.perf_counter(), POLL
        while True:
            with contextlib.suppress(self.dask.TimeoutError):
                if (
                    pending := next((future for future in futures if future.status == "pending"), None)
                ) is not None:
                    pending.exception(timeout=POLL)
                    if pending.status == "finished":
                        continue
                elif all(future.status == "finished" for future in futures):
                    patience *= 2
                    return list(
                        self.client.sync(self.client.gather, list(futures), callback_timeout=patience)
                    )
            if not needed <= set(self._running()):
                raise Lost
            failed = [future for future in futures if future.status not in ("pending", "finished")]
            for future in failed:
                if future.status == "error" and not isinstance(
                    future.exception(), Lost | self.dask.KilledWorker
                ):
                    future.result()
            if failed:
                raise Lost
            if (
                min(time.perf_counter() - started, -limits.seconds_left())
                > GRACE + GRACE_ROUNDS * self.round_time
            ):
                self.is_stuck = True
                raise Overdue

    def _running(self) -> list[str]:
        """A worker that is paused for its memory starts no task, so it counts as lost until it resumes."""
        return sorted(self.client.sync(self.client.scheduler.ncores_running))

    def _alive(self) -> list[str]:
        """The workers, once there is one. An adaptive cluster starts none before it has a task."""
        give_up = time.perf_counter() + WORKER_WAIT if limits.seconds_left() == math.inf else math.inf
        lure = None if self._running() else self.client.submit(int, key=f"{self.name}-lure", pure=False)
        try:
            while not (alive := self._running()):
                if limits.is_over():
                    self.is_stuck = True
                    raise Overdue
                if time.perf_counter() > give_up:
                    raise SolveError(
                        f"the Dask cluster has had no running worker for {WORKER_WAIT:g} s; start one, or wait "
                        "longer by giving a time_limit"
                    )
                time.sleep(POLL)
        finally:
            if lure is not None:
                lure.release()
        return alive

    def place(self) -> None:
        """The workers say which nodes they have, since a restarted one may keep its address."""
        alive, self.generation = self._alive(), self.generation + 1
        self.visited.update(alive)
        held = self._on(worker.report, dict.fromkeys(alive, (self.shared,)))
        found = {k: address for address, nodes in zip(alive, held) for k in nodes}
        homeless = [k for k in range(len(self.builders)) if k not in found]
        # Neighbours are usually numbered together, so runs of nodes keep most edges inside a worker.
        hosts = [address for address in alive if address not in found.values()] or alive
        new = {
            k: host
            for host, share in zip(hosts, np.array_split(homeless, len(hosts)))
            for k in share.tolist()
        }
        self.home = dict(sorted((found | new).items()))
        self._on(
            worker.host,
            {
                w: ({k for k in found if found[k] == w}, {k: self.builders[k] for k in new if new[k] == w})
                for w in self.workers
            },
        )
        cost = max(self.call("cost"))
        self.repeats = int(np.clip(LATENCY / cost, 1, MOST_REPEATS))
        self.round_time = self.round_time or 1e-6 * cost

    def call(self, name: str, *arguments: Any) -> list[Any]:
        return self._on(worker.ask, dict.fromkeys(self.workers, (name, arguments)))

    def resume(self, multipliers: Mapping[int, Sequence[Array]]) -> None:
        by_worker = {w: {k: y for k, y in multipliers.items() if self.home[k] == w} for w in self.workers}
        self._on(worker.ask, {w: ("resume", (part,)) for w, part in by_worker.items()})

    def batch(self) -> int:
        return int(np.clip(limits.seconds_left() / self.round_time, 1, BATCH))

    def run(self, rounds: Sequence[Round], size: int) -> tuple[Array, Array | None]:
        home, started = self.home, time.perf_counter()
        errands: dict[str, list[Errand]] = {address: [] for address in self.workers}
        for orders in rounds:
            self.rounds, degrees = self.rounds + 1, crossing_degrees(orders.edges, home)
            pairs = {(home[a], home[b]) for edge in orders.edges for a, b in (edge, edge[::-1])}
            for address, errand in errands.items():
                peers = [b for a, b in pairs if a == address != b]
                errand.append(Errand(self.rounds, orders, degrees, peers))
        reports, totals = zip(
            *self._on(worker.run, {w: (errand, self.repeats, size) for w, errand in errands.items()})
        )
        self.round_time = (time.perf_counter() - started) / len(rounds)
        return np.sum(reports, axis=0), sum(totals)

    def close(self) -> None:
        """A worker that is stuck forgets its shard when it comes to."""
        if self.client.status == "closed":  # it would raise an AttributeError, which hides the first error
            return
        with contextlib.suppress(OSError, RuntimeError):  # the cluster may be gone already
            futures = [
                self._submit(w, worker.forget) for w in self.visited.intersection(self.client.nthreads())
            ]
            give_up = time.perf_counter() + (POLL if self.is_stuck else GRACE)
            while futures:
                try:
                    futures[-1].exception(timeout=max(give_up - time.perf_counter(), POLL / 10))
                except self.dask.TimeoutError:
                    self.dask.fire_and_forget(futures[-1])
                futures.pop().release()
