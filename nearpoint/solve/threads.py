"""One BLAS thread during a solve, unless its single operations are long.

A solve alternates short BLAS calls with other work. Threads then gain a quarter at best. When another process
wants a core, or NumPy's and SciPy's pools spin against each other, they cost up to five times the whole solve.
"""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from nearpoint.core import limits
from nearpoint.core.forms import Convex
from nearpoint.core.limits import cores

T = TypeVar("T")
R = TypeVar("R")

SMALL = 5000  # entries, below which BLAS uses one thread by itself
LARGE_ORDER, LARGE_MAP = 1000, 2e7  # a matrix to decompose, or a dense map, on which threads pay

_lock = threading.Lock()
_solves, _limiter = 0, None


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _suits_one_thread(form: Any) -> bool:
    blocks = form.program.blocks if isinstance(form, Convex) else getattr(form, "blocks", ())
    operators = form.program.coupling if isinstance(form, Convex) else [block.map for block in blocks]
    if sum(operator.cost for operator in operators) + sum(block.piece.size for block in blocks) < SMALL:
        return False
    is_large = any(operator.cost > LARGE_MAP and "dense" in operator.kind for operator in operators)
    return not is_large and all(block.piece.cone_order < LARGE_ORDER for block in blocks)


def fitting_threads(form: Any) -> contextlib.AbstractContextManager[None]:
    return _one_thread() if _suits_one_thread(form) else contextlib.nullcontext()


def each_of(work: Callable[[T], R], items: Sequence[T], threaded: bool) -> list[R]:
    """The work on each item: on this thread, or on all cores with one BLAS thread each."""
    if not threaded or min(len(items), cores()) < 2:
        return list(map(work, items))
    with _one_thread():
        return limits.in_threads(work, items, cores())


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """The setting is the process's, so the first of overlapping solves makes it and the last takes it back."""
    global _solves, _limiter
    with _lock:
        _limiter, _solves = _limiter or _controller().limit(limits=1), _solves + 1
    try:
        yield
    finally:
        with _lock:
            _solves = max(_solves - 1, 0)
            if not _solves and _limiter is not None:
                _limiter.restore_original_limits()
                _limiter = None


def _after_fork() -> None:
    """The solves of other threads do not go on in the child."""
    global _solves, _limiter
    if _limiter is not None:
        _limiter.restore_original_limits()
    _solves, _limiter = 0, None
    _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_after_fork)
