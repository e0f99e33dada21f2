"""Numba kernels that are imported and compiled on first use, and cached on disk."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile `function` at its first call. A kernel releases the GIL and cannot call another."""

    @functools.cache
    def compiled() -> Any:
        import numba

        # Reassociation lets sums vectorise; infinities and NaN keep their meaning.
        settings = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
        try:
            return numba.njit(cache=True, **settings)(function)
        except RuntimeError:  # no cache folder is writable
            return numba.njit(**settings)(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return compiled()(*args)

    return cast(F, call)
