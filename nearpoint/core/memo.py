"""Reuse of work between solves of one problem."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from operator import is_
from typing import Any, TypeVar, cast

T = TypeVar("T")


class Memo:
    """Keeps the last result for each key, while `inputs` are the same objects and `settings` are equal."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Sequence[Any], Any, Any]] = {}

    def get(self, key: Hashable, inputs: Sequence[Any], compute: Callable[[], T], settings: Any = None) -> T:
        kept = self._kept.get(key)
        same = kept is not None and len(kept[0]) == len(inputs) and all(map(is_, kept[0], inputs))
        if kept is None or not same or kept[1] != settings:
            kept = self._kept[key] = (inputs, settings, compute())
        return cast(T, kept[2])
