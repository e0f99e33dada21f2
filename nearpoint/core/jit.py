"""Numba kernels that are imported and compiled on first use, and cached on disk."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def prefetch(array: Any, index: Any) -> None:
    """In a kernel, ask the processor to bring array[index] into its cache. It changes no result."""


@functools.cache
def _teach_prefetch() -> None:
    from llvmlite import ir
    from numba import extending, types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        place = builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])
        address, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address, number, number, number])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address], kind)
        builder.call(
            hint, [builder.bitcast(place, address), number(0), number(3), number(1)]
        )  # read, keep, data

    fetch = extending.intrinsic(lambda context, array, index: (types.void(array, index), generate))
    extending.overload(prefetch, strict=False)(lambda array, index: lambda array, index: fetch(array, index))


_formulas: list[Callable[..., Any]] = []


def formula(function: F) -> F:
    """A function that NumPy applies to arrays, and that a kernel may call on numbers."""
    _formulas.append(function)
    return function


def kernel(function: F) -> F:
    """Compile `function` at its first call. A kernel releases the GIL and can call only formulas."""

    @functools.cache
    def compiled(cache: bool) -> Any:
        import numba.extending

        _teach_prefetch()
        while _formulas:
            numba.extending.register_jitable(error_model="numpy")(_formulas.pop())
        # Reassociation lets sums vectorise; infinities and NaN keep their meaning.
        return numba.njit(cache=cache, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})(
            function
        )

    uses_cache = True

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        nonlocal uses_cache
        try:
            return compiled(uses_cache)(*args)
        except Exception:  # the cache is damaged or cannot be written; any other fault will come again
            uses_cache = False
        with contextlib.suppress(Exception):
            compiled(True).recompile()  # which clears a damaged index for the next process
        return compiled(False)(*args)

    return cast(F, call)
