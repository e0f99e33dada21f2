"""How the shards are reached: in this process, or on the workers of a Dask client."""

from __future__ import annotations

import contextlib
import functools
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from nearpoint.backends.distributed.shard import Mail, Shard, crossing_degrees
from nearpoint.backends.distributed.topology import Round
from nearpoint.data import Array
from nearpoint.errors import SolveError
from nearpoint.extras import require
from nearpoint.forms import Convex

Builders = Sequence[Callable[[], Convex]]
LATENCY = 4000  # microseconds of local work that are worth doing between two exchanges across workers
MOST_REPEATS = 4
POLL = 0.25  # seconds between looks at whether the workers are still there
WORKER_WAIT = 30.0  # seconds for which a cluster with no workers is given the chance to get one


class Lost(Exception):
    """A worker has gone, and its nodes with it."""


class InProcess:
    """One shard that holds every node."""

    batch = 1  # rounds between two looks at the progress

    def __init__(self, builders: Builders, shared: int) -> None:
        self.builders, self.shard = builders, Shard(shared)

    def place(self) -> None:
        """Build every node that is not there."""
        self.shard.build(dict(enumerate(self.builders)))

    def call(self, name: str, *arguments: Any) -> list[Any]:
        """Each shard's answer to one of its methods."""
        return [getattr(self.shard, name)(*arguments)]

    def run(self, rounds: Sequence[Round]) -> Array:
        """The rounds' reports, summed over the shards."""
        for orders in rounds:
            self.shard.advance(orders, {}, 1)
        return np.array(self.shard.collect())

    def close(self) -> None:
        pass


# A worker's shards, by solve. They change in place, which Dask's own store does not allow for.
_SHARDS: dict[str, Shard] = {}


def _open(token: str, shared: int, builders: Mapping[int, Callable[[], Convex]]) -> None:
    _SHARDS.setdefault(token, Shard(shared)).build(builders)


def _ask(token: str, name: str, arguments: tuple[Any, ...]) -> Any:
    with np.errstate(all="ignore"):
        return getattr(_SHARDS[token], name)(*arguments)


def _round(token: str, orders: tuple[Any, ...], following: Round | None, *received: Mail) -> Any:
    _ask(token, "advance", (*orders, *received))
    return _ask(token, "collect", ()) if following is None else _ask(token, "mail", (following,))


def _forget(prefix: str) -> None:
    for token in [token for token in _SHARDS if token.startswith(prefix)]:
        del _SHARDS[token]


class OnDask(InProcess):
    """One shard on each worker. A round is one task on each, whose inputs are its neighbours' mail."""

    batch = 20  # a look at the progress waits for every worker, so it is taken seldom

    def __init__(self, builders: Builders, shared: int, client: Any) -> None:
        self.dask = require("distributed", "distributed")
        self.builders, self.shared, self.client = builders, shared, client
        self.prefix, self.serial = f"nearpoint-{uuid.uuid4().hex}", 0
        self.home: dict[int, str] = {}
        self.futures: list[Any] = []

    @property
    def workers(self) -> list[str]:
        return list(dict.fromkeys(self.home.values()))

    def _submit(
        self, worker: str, function: Callable[..., Any], *fixed: Any, after: Sequence[Any] = ()
    ) -> Any:
        self.serial += 1
        # Bound into one callable, the arguments are not searched for keys and futures.
        task = functools.partial(function, f"{self.prefix}-{worker}", *fixed)
        key = f"{self.prefix}-{self.serial}"
        self.futures.append(self.client.submit(task, *after, workers=[worker], key=key, pure=False))
        return self.futures[-1]

    def _gather(self, futures: Sequence[Any]) -> list[Any]:
        try:
            while True:
                with contextlib.suppress(self.dask.TimeoutError):
                    self.dask.wait(futures, timeout=POLL)
                    failed = next((future for future in futures if future.status != "finished"), None)
                    if failed is None:
                        return list(self.client.gather(futures)) if self._all_there() else self._lose()
                    if self._all_there() and not isinstance(failed.exception(), self.dask.KilledWorker):
                        failed.result()
                    self._lose()
                if not self._all_there():
                    self._lose()
        finally:
            while self.futures:  # released now, since an exception's traceback could keep them alive
                self.futures.pop().release()

    def _all_there(self) -> bool:
        return set(self.home.values()) <= set(self.client.nthreads())

    def _lose(self) -> Any:
        self.client.cancel(self.futures, force=True)
        raise Lost

    def place(self) -> None:
        deadline = time.monotonic() + WORKER_WAIT
        while not (alive := sorted(self.client.nthreads())):
            if time.monotonic() > deadline:
                raise SolveError(f"the Dask cluster has had no worker for {WORKER_WAIT:g} s; start one")
            time.sleep(POLL)
        homeless = [k for k in range(len(self.builders)) if self.home.get(k) not in alive]
        # Neighbours are usually numbered together, so runs of nodes keep most edges inside a worker.
        hosts = [worker for worker in alive if worker not in self.home.values()] or alive
        shares = dict(zip(hosts, (share.tolist() for share in np.array_split(homeless, len(hosts)))))
        self.home.update({k: worker for worker, share in shares.items() for k in share})
        opened = [
            self._submit(w, _open, self.shared, {k: self.builders[k] for k in share})
            for w, share in shares.items()
            if share
        ]
        try:
            self._gather(opened)
        except Lost:  # some of them may not have been built
            self.home = {k: worker for k, worker in self.home.items() if k not in homeless}
            raise
        self.repeats = int(np.clip(LATENCY / max(self.call("cost")), 1, MOST_REPEATS))

    def call(self, name: str, *arguments: Any) -> list[Any]:
        return self._gather([self._submit(worker, _ask, name, arguments) for worker in self.workers])

    def run(self, rounds: Sequence[Round]) -> Array:
        home, workers = self.home, self.workers
        mail = {worker: self._submit(worker, _ask, "mail", (rounds[0],)) for worker in workers}
        for orders, following in zip(rounds, [*rounds[1:], None]):
            senders = {worker: {worker} for worker in workers}
            for a, b in orders.edges:
                senders[home[a]].add(home[b])
                senders[home[b]].add(home[a])
            work = (orders, crossing_degrees(orders.edges, home), self.repeats)
            mail = {
                w: self._submit(w, _round, work, following, after=[mail[s] for s in senders[w]])
                for w in workers
            }
        return np.sum(self._gather(list(mail.values())), axis=0)

    def close(self) -> None:
        if self.client.status == "closed":  # it would raise an AttributeError, which hides the first error
            return
        with contextlib.suppress(OSError, RuntimeError):  # the cluster may be gone already
            self.client.run(_forget, self.prefix, on_error="ignore")
