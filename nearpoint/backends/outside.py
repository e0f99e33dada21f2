"""A backend from outside the package: a generator function, run as one more method.

It gets copies, and what it yields is copied and judged like any other candidate, so it can harm nothing.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nearpoint.backends import facts
from nearpoint.backends.method import Bid, Context, Iterate, Iterates, Method, Refusal
from nearpoint.core.compiled_block import CompiledBlock, viewed
from nearpoint.core.data import EPS, TINY, Array, Shape, norm
from nearpoint.core.forms import Candidate, Convex, Nonconvex
from nearpoint.errors import ModelError, OptionError

Backend = Callable[..., Iterable[Any]]
AT_REST = 4 * EPS  # the least residual: a backend may have state of its own, so standing still is no stall


@dataclass(frozen=True)
class Form:
    """Minimise ½‖x − target‖² + Σ hᵢ(Aᵢx). For a nonconvex problem, `target` is the start."""

    target: Array
    blocks: tuple[CompiledBlock, ...]
    multipliers: tuple[Array, ...]  # zeros, or the warm start


def method_of(backend: Backend, name: str | None = None) -> Method:
    """The method that runs a generator function."""
    title = name or str(getattr(getattr(backend, "func", backend), "__name__", type(backend).__name__))

    def run(form: Convex | Nonconvex, start: Candidate, context: Context, /, **options: Any) -> Outside:
        return Outside(backend, title, form, start, options)

    run.__wrapped__ = backend  # type: ignore[attr-defined]  # so that its options are the backend's
    return Method(title, _bid, run, None, is_ours=False)


def _bid(form: Convex | Nonconvex) -> Bid | Refusal:
    if isinstance(form, Nonconvex):
        if form.nonlinear:
            return Refusal(
                f"the constraint {form.nonlinear[0].name} is nonlinear, and no set with a projection"
            )
    elif refusal := facts.unless_proximable(form.program):
        return refusal
    elif form.projection(False).retarget is not None:
        return Refusal("its objective is not strongly convex, so it is no single projection")
    return Bid("named", "it is not part of the package")


class Outside:
    def __init__(
        self, backend: Backend, name: str, form: Convex | Nonconvex, start: Candidate, options: dict[str, Any]
    ) -> None:
        self.name = name
        self.form, self.problem = form, form.projection(False) if isinstance(form, Convex) else None
        if self.problem is None:
            assert isinstance(form, Nonconvex)
            self.blocks, self.target, gain, self.y = form.blocks, start.x, 1.0, list(start.y)
        else:
            self.blocks, self.target, gain = self.problem.blocks, self.problem.target, self.problem.gain
            self.y = self.problem.restate(start)
        self.x = self.target
        blocks = tuple(viewed(block, gain) for block in self.blocks)
        offered = Form(np.array(self.target), blocks, tuple(map(np.array, self.y)))
        try:
            inspect.signature(backend).bind(offered, **options)
        except TypeError as error:
            raise OptionError(f"cannot call {self.name}(form, …) with these options: {error}") from None
        iterates = backend(offered, **options)
        if not inspect.isgenerator(iterates) and not hasattr(iterates, "__next__"):
            raise ModelError(f"{self.name} must be a generator function; write `yield x, y` in its loop")
        self.iterates: Any = iterates

    def __iter__(self) -> Iterates:
        for yielded in self.iterates:
            yield Iterate(self._residual(yielded), self.candidate)
        return None

    def _residual(self, yielded: Any) -> float:
        x, y = self._read(yielded)
        changes = (block.map.norm * norm(new - old) for block, new, old in zip(self.blocks, y, self.y))
        length, self.x, self.y = math.hypot(norm(x - self.x), *changes), x, y
        size = norm(x)
        if self.problem is not None and (moved := norm(x - self.target)):
            size = min(size, moved) or moved
        return length if math.isnan(length) else max(length / (size + TINY), AT_REST)

    def _read(self, yielded: Any) -> tuple[Array, list[Array]]:
        if not isinstance(yielded, tuple | list) or len(yielded) != 2:
            raise ModelError(f"{self.name} must yield x and the multipliers, but yielded {yielded!r:.60}")
        x, y = self._array(yielded[0], self.target.shape, "x"), yielded[1]
        if y is None and self.problem is None:
            return x, [np.zeros(block.piece.size) for block in self.blocks]
        listed = isinstance(y, Sequence) or (isinstance(y, np.ndarray) and y.ndim > 0)
        if not listed or len(y) != len(self.blocks):
            given = len(y) if listed else f"{y!r:.40}"
            raise ModelError(
                f"{self.name} must yield one multiplier for each of the {len(self.blocks)} blocks, not {given}"
            )
        each = enumerate(zip(y, self.blocks))
        return x, [
            self._array(multiplier, (b.piece.size,), f"multiplier {k} ({b.name})")
            for k, (multiplier, b) in each
        ]

    def _array(self, value: Any, shape: Shape, what: str) -> Array:
        array = np.asarray(value)
        if array.shape != shape or array.dtype.kind not in "biuf":
            raise ModelError(
                f"{self.name} yielded {what} of shape {array.shape} and type {array.dtype}; "
                f"it must be a real array of shape {shape}"
            )
        return array.astype(float)

    def candidate(self) -> Candidate:
        if self.problem is not None:
            return Candidate(self.problem.to_user.matvec(self.x), self.problem.recover(self.x, self.y))
        return Candidate(self.x, [self._weight() * y for y in self.y])

    def _weight(self) -> float:
        """What turns multipliers for ½‖x − target‖² into the best ones for a nonconvex problem's objective."""
        assert isinstance(self.form, Nonconvex)
        aty = sum((b.map.rmatvec(y) for b, y in zip(self.blocks, self.y)), np.zeros_like(self.x))
        if self.form.objective is None or not 0 < norm(aty) + norm(self.x) < math.inf or not aty.any():
            return 1.0
        return max(-float(self.form.objective.pullback(self.x, np.ones(1)) @ aty) / norm(aty) ** 2, 0.0)

    def close(self) -> None:
        getattr(self.iterates, "close", lambda: None)()
