"""The clock of a solve, and the one runner for work that cannot look at it.

Work keeps to a time limit, and to Ctrl-C, in one of four ways:

- A loop that has a useful point at any step ends once `is_over()`.
- A pass over data calls `look`, which raises `Expired`. The routines that all stages share do so: norms,
  products with a map, the making of a sparse matrix, and the nodes of an expression.
- A library call goes through `stoppable` with its cost. If it may be long, a child process does it.
- A long kernel of ours is `watched`, and ends after its step once it is told to.

The driver catches `Expired`, and reports the best point so far.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from nearpoint.errors import SolveError

if TYPE_CHECKING:
    from nearpoint.core.processes import Child

T = TypeVar("T")
R = TypeVar("R")

GRACE = 0.7  # seconds past the limit, in which a step may still end and its point be checked
# Costs are multiplications of a sparse product, which take about a nanosecond.
SECOND = 1e9
BRIEF = 2e7  # such work is always done here
LONG = 1.5e9  # and such work is worth the half second in which a process starts, since Ctrl-C must end it
ALONE = 3  # outside a solve no later call shares that process, so the work must be this much longer
LARGE = 50_000  # entries between two readings of the clock
LIGHT = 100  # entries that a call itself counts for
LATE = 8  # such readings that small passes get, so that a small problem has a checked point under any limit


class Expired(BaseException):
    """The time is up. Like an interrupt, it passes through any code that handles errors."""

    status = "time_limit"


class Lost(Expired):
    """The process that did a long piece of work was ended from outside, and so was the next."""

    status = "stalled"


class _Thread(threading.local):
    depth = 0  # of the solves that it is in
    late = 0  # readings of the clock past the grace
    child: Child | None = None


_deadline = contextvars.ContextVar("deadline", default=math.inf)
_cancels = contextvars.ContextVar[tuple[threading.Event, ...]]("cancels", default=())
_thread, _is_child = _Thread(), False
_unseen: float = 0
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_thread, "child", None))


@contextlib.contextmanager
def until(deadline: float) -> Iterator[None]:
    """Give the work in this block a deadline on `time.perf_counter`. No process outlives the outermost block.

    It replaces any other: a solve that the user's own code starts within a solve must not fail for the outer limit.
    """
    token = _deadline.set(deadline)
    _thread.depth, _thread.late = _thread.depth + 1, 0
    try:
        yield
    finally:
        _thread.depth -= 1
        _deadline.reset(token)
        if not _thread.depth:
            _dismiss()


def closing() -> contextlib.AbstractContextManager[None]:
    """For the handing in of a point, which gets a `GRACE` of its own however late it is."""
    return until(max(deadline(), time.perf_counter()))


def deadline() -> float:
    return _deadline.get()


def seconds_left() -> float:
    """Negative past the deadline, and −∞ once the thread that waits for this work has been interrupted."""
    if (cancels := _cancels.get()) and any(event.is_set() for event in cancels):
        return -math.inf
    return _deadline.get() - time.perf_counter()


def is_over() -> bool:
    return seconds_left() <= 0


def look(entries: float = 0) -> None:
    """Before a pass over so many entries. The clock is read once such passes add up, however small each is.

    A child need not look, since its parent ends it.
    """
    global _unseen
    _unseen += entries + LIGHT
    if _unseen > LARGE:
        _unseen = 0
        if seconds_left() <= -GRACE and not _is_child:
            _thread.late += 1
            if entries > LARGE or _thread.late > LATE:
                raise Expired


def is_apart() -> bool:
    """Whether this is the child, which no fork has copied and no user's code shares."""
    return _is_child


def stoppable(cost: float, work: Callable[..., R], *arguments: Any, doubt: float = 2.0) -> R:
    """`work(*arguments)`, which may take `doubt` times its cost. All of them and the result must pickle.

    It is done here if it surely ends in time, or if no process can be started.
    """
    if cost <= BRIEF or _is_child:
        look(cost / 10)
        return work(*arguments)
    left = seconds_left()
    if cost <= LONG * (1 if _thread.depth else ALONE) and doubt * cost <= (left + GRACE) * SECOND:
        return work(*arguments)
    from nearpoint.core.processes import Child, Died, Unavailable

    request = functools.partial(_in_child, deadline(), work, *arguments)
    for _ in range(2):
        if is_over():
            raise Expired
        is_sound = False
        try:
            _thread.child = _thread.child or Child()
            returned, answer = _thread.child.call(request, is_over)
            is_sound = True
        except Died:
            continue
        except TimeoutError:
            raise Expired from None
        except Unavailable:
            break
        finally:
            if not (is_sound and _thread.depth):
                _dismiss()
        if returned:
            return answer  # type: ignore[no-any-return]
        raise answer
    else:
        kind = Lost if _thread.depth else SolveError
        raise kind("the process that did a long step was ended from outside, perhaps for lack of memory")
    return work(*arguments)


def _in_child(deadline: float, work: Callable[..., R], *arguments: Any) -> R:
    """All processes share `time.perf_counter`, so the imports that the work needs count as well."""
    global _is_child
    _is_child = True
    with until(deadline), np.errstate(all="ignore"):
        return work(*arguments)


def _dismiss() -> None:
    child, _thread.child = _thread.child, None
    if child is not None:
        child.close()


def watched(work: Callable[[], R], halt: Callable[[], None]) -> R:
    """For a kernel that cannot read the clock, but ends soon after `halt()`. It runs on another thread."""
    from concurrent.futures import Future, wait

    future = Future[R]()

    def serve() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(None, serve, "nearpoint").start()
    except RuntimeError:  # there are no more threads to be had
        return work()
    try:
        while not (wait([future], GRACE / 10).done or is_over()):
            pass
    finally:
        while not future.done():
            halt()
            wait([future], GRACE / 10)
    return future.result()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def array_threads() -> int:
    """For one pass over a large array. Like BLAS, it keeps to OMP_NUM_THREADS."""
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(cores(), int(allowed)), 1) if allowed.isdecimal() else cores()


def in_threads(work: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """The work on each item, under this thread's limits. An interrupt or an error ends it for all.

    `concurrent.futures` would refuse work once the main thread has ended.
    """
    if threads < 2:
        return list(map(work, items))
    cancel, pending, answers, errors = threading.Event(), enumerate(items), dict[int, R](), list[Any]()

    def serve(done: threading.Event) -> None:
        try:
            _cancels.set((*_cancels.get(), cancel))
            with until(deadline()):
                for k, item in pending:
                    if not cancel.is_set():
                        answers[k] = work(item)
        except BaseException as error:
            errors.append(error)
            cancel.set()
        finally:
            done.set()

    crew: list[tuple[threading.Thread, threading.Event]] = []
    try:
        for _ in range(min(threads, len(items))):
            done, context = threading.Event(), contextvars.copy_context()
            crew.append((threading.Thread(None, context.run, "nearpoint", (serve, done)), done))
            try:
                crew[-1][0].start()
            except RuntimeError:  # there are no more threads to be had
                context.run(serve, done)
        for _, done in crew:
            done.wait()  # an interrupted `join` would take its thread for ended
    finally:
        cancel.set()
        for thread, _ in crew:
            if thread.ident is not None:
                thread.join()
    if errors:
        raise errors[0]
    return [answers[k] for k in range(len(items))]
