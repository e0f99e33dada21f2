"""Numba kernels that are imported and compiled on first use, and cached on disk."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
CLAIMED = 600  # seconds, after which a process that has claimed a compilation is taken to have failed


def prefetch(array: Any, index: Any) -> None:
    """In a kernel, ask the processor to bring array[index] into its cache. It changes no result."""


def by_reference(fields: T) -> T:
    """In a lean kernel, a named tuple as an address. Otherwise each call copies seven words for each array in it."""
    return fields


@functools.cache
def _teach() -> None:
    from numba import extending

    from nearpoint.core import intrinsics

    extending.overload(prefetch, strict=False)(
        lambda array, index: lambda array, index: intrinsics.prefetch(array, index)
    )
    extending.overload(by_reference, strict=False, inline="always")(
        lambda fields: lambda fields: intrinsics.by_reference(fields)
    )


_formulas: list[Callable[..., Any]] = []
_homes: set[str] = set()  # the modules that have formulas
_lock = threading.Lock()


def formula(function: F) -> F:
    """A function that NumPy applies to arrays, and that a kernel may call on numbers."""
    _formulas.append(function)
    _homes.add(function.__module__)
    return function


def _stamps(home: str) -> list[tuple[float, int]]:
    """Of a module, and of all whose formulas it can reach. Numba would keep a kernel when only those have changed."""
    found = [home]
    for name in found:
        for thing in vars(sys.modules[name]).values():
            other = getattr(thing, "__module__", None) or getattr(thing, "__name__", None)
            if isinstance(other, str) and other in _homes and other not in found:
                found.append(other)
    files = (os.stat(str(sys.modules[name].__file__)) for name in found)
    return [(file.st_mtime, file.st_size) for file in files]


def _on_first_use(function: F, allocates: bool, entry: Callable[[Any, tuple[Any, ...]], Any]) -> F:
    """`entry` gives what to call from then on, from Numba's dispatcher and the first arguments."""
    compiled = None

    def dispatcher(cache: bool) -> Any:
        import numba

        from nearpoint.core import intrinsics

        _teach()
        while _formulas:
            intrinsics.teach(_formulas.pop())
        options = {"error_model": "numpy", "fastmath": intrinsics.FASTMATH, "_nrt": allocates}
        found: Any = numba.njit(cache=cache, nogil=True, no_cfunc_wrapper=True, **options)(function)
        with contextlib.suppress(AttributeError):  # no cache, or a Numba that keeps it otherwise
            found._cache._cache_file._source_stamp = _stamps(function.__module__)
        return found

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        nonlocal compiled
        try:
            if compiled is None:
                with _lock:
                    compiled = compiled or entry(dispatcher(True), args)
            return compiled(*args)
        except Exception:  # the cache is damaged or cannot be written; any other fault will come again
            with contextlib.suppress(Exception):
                dispatcher(True).recompile()  # which clears a damaged index for the next process
        compiled = entry(dispatcher(False), args)
        return compiled(*args)

    def is_at_hand() -> bool:
        if compiled is None:
            with _lock, contextlib.suppress(Exception):
                return bool(dispatcher(True)._cache._cache_file._load_index())
        return compiled is not None

    vars(call).update(is_at_hand=is_at_hand, folder=lambda: dispatcher(True).stats.cache_path)
    return cast(F, call)


def is_compiled(function: Callable[..., Any]) -> bool:
    """Whether a kernel is in memory or on disk."""
    return bool(vars(function)["is_at_hand"]())


def claim_compiling(function: Callable[..., Any]) -> bool:
    """Whether a kernel can be kept on disk, and no process has lately claimed the work of putting it there."""
    with contextlib.suppress(Exception):
        claim = Path(vars(function)["folder"](), f"{function.__name__}.claim")
        if claim.exists() and abs(time.time() - claim.stat().st_mtime) > CLAIMED:
            claim.unlink()
        claim.touch(exist_ok=False)
        return True
    return False


def kernel(function: F) -> F:
    """Compile `function` at its first call. A kernel releases the GIL and can call only formulas."""
    return _on_first_use(function, True, lambda dispatcher, _: dispatcher)


def lean_kernel(function: F) -> F:
    """A kernel that makes no array, and whose arguments have the same types and layouts at every call.

    It counts no references and looks at no types: with dozens of arrays, that is most of a short call.
    """

    def entry(dispatcher: Any, args: tuple[Any, ...]) -> Any:
        return dispatcher.compile(tuple(map(dispatcher.typeof_pyval, args)))

    return _on_first_use(function, False, entry)
