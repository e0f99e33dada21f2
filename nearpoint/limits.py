"""Deadlines and interrupts, for work that the driver cannot look in on between two iterations."""

from __future__ import annotations

import contextlib
import contextvars
import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

POLL = 0.05  # seconds between two looks at the limits, while waiting
# The child takes the parent's path first, and keeps its own output apart from what a library prints.
_CHILD = """
import os, pickle, sys
out = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = pickle.load(sys.stdin.buffer)
work, arguments = pickle.load(sys.stdin.buffer)
pickle.dump(work(*arguments), out)
out.close()
os._exit(0)
"""

_deadline = contextvars.ContextVar("deadline", default=math.inf)
_cancels = contextvars.ContextVar[tuple[threading.Event, ...]]("cancels", default=())


@contextlib.contextmanager
def until(deadline: float) -> Iterator[None]:
    """Give the work in this block a deadline on `time.perf_counter`.

    It replaces any other: a solve that the user's own code starts within a solve must not fail for the outer limit.
    """
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def deadline() -> float:
    return _deadline.get()


def seconds_left() -> float:
    """Negative past the deadline, and −∞ once the thread that waits for this work has been interrupted."""
    if (cancels := _cancels.get()) and any(event.is_set() for event in cancels):
        return -math.inf
    return _deadline.get() - time.perf_counter()


def is_over() -> bool:
    return seconds_left() <= 0


def in_threads(work: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """The work on each item, under this thread's limits. An interrupt or an error ends it for all."""
    cancel = threading.Event()

    def limited(item: T) -> R:
        _cancels.set((*_cancels.get(), cancel))
        return work(item)

    pool = ThreadPoolExecutor(threads, "nearpoint")
    try:
        futures = [pool.submit(contextvars.copy_context().run, limited, item) for item in items]
        return [future.result() for future in futures]
    finally:
        cancel.set()
        pool.shutdown(cancel_futures=True)


def in_a_process(work: Callable[..., R], *arguments: Any) -> R | None:
    """For a library call that nothing can stop. None if the limits end it. Starting takes about half a second.

    Where no process can do it, as in a frozen program, it is done here.
    """
    if is_over():
        return None
    if getattr(sys, "frozen", False) or not sys.executable:
        return work(*arguments)
    request = pickle.dumps(sys.path) + pickle.dumps((work, arguments))
    try:
        # In a session of its own, a Ctrl-C at the terminal reaches only the user's handler.
        child = subprocess.Popen(
            [sys.executable, "-P", "-c", _CHILD],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=os.name == "posix",
        )
    except OSError:
        return work(*arguments)
    pool = ThreadPoolExecutor(1, "nearpoint")
    try:
        answer = pool.submit(child.communicate, request)
        while not wait([answer], POLL).done:
            if is_over():
                return None
    finally:
        child.kill()
        child.wait()
        pool.shutdown()
    return work(*arguments) if child.returncode else pickle.loads(answer.result()[0])
