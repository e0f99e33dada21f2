"""Sets as records: a name and the constructor's arguments."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint import sets
from nearpoint.model.expression import Expression
from nearpoint.sets.interface import SAVED, hooks, members, saved_name, sparse_arguments
from nearpoint.storage.values import Reader, Writer, earlier, field, named

# Unions that share members can double in size at each level, so members are counted as often as they occur.
MAX_MEMBERS = 1_000_000
MAX_NESTING = 64


class SetWriter:
    """Lists each set once, members before their union."""

    def __init__(self, nodes: dict[Expression, int], out: Writer) -> None:
        self.records: list[dict[str, Any]] = []
        self._nodes, self._out = nodes, out
        self._numbers: dict[int, int] = {}

    def number(self, region: sets.Set) -> int:
        if id(region) not in self._numbers:
            self.records.append(self._record(region))
            self._numbers[id(region)] = len(self.records) - 1
        return self._numbers[id(region)]

    def _record(self, region: sets.Set) -> dict[str, Any]:
        kind, name = type(region), saved_name(region)
        if name is None:
            shown = repr(region) if kind in (sets.FromProjection, sets.FromSeparation) else kind.__name__
            raise ValueError(
                f"the set {shown} is defined by Python code, and a file holds no code; "
                "use the built-in sets of nearpoint.sets"
            )
        if isinstance(region, sets.Union):
            return {"set": name, "members": [self.number(member) for member in members(region)]}
        given = hooks(region).arguments
        arguments = {k: self._argument(v, f"{k} of {kind.__name__}") for k, v in given.items()}
        return {"set": name, "arguments": arguments}

    def _argument(self, value: Any, what: str) -> Any:
        if isinstance(value, Expression):
            return {"node": self._nodes[value]}
        if isinstance(value, bool | np.bool_):
            return bool(value)
        return self._out.value(float(value) if isinstance(value, str) else value, what)  # p="inf"


class SetReader:
    """Rebuilds the sets in order. Their constructors check the arguments."""

    def __init__(self, nodes: list[Expression], source: Reader) -> None:
        self.sets: list[sets.Set] = []
        self._nodes, self._source = nodes, source
        self._extents: list[tuple[int, int]] = []  # of each set: its members in all, and their depth

    def add(self, record: Any) -> None:
        kind, count, depth = named(SAVED, field(record, "set"), "set"), 1, 0
        if kind is sets.Union:
            numbers = field(record, "members", list)
            for k in numbers:
                size, below = earlier(self._extents, k, "set")
                count, depth = count + size, max(depth, below + 1)
            self._source.spend("members of unions", count, MAX_MEMBERS)
            if depth > MAX_NESTING:
                raise ValueError(f"a union is nested too deeply: the limit is {MAX_NESTING} levels")
            self.sets.append(sets.Union(*(self.sets[k] for k in numbers)))
        else:
            given = field(record, "arguments", dict)
            if given and kind.__init__ is object.__init__:
                raise ValueError(f"{kind.__name__} takes no arguments")
            sparse = sparse_arguments(kind)
            self.sets.append(kind(**{k: self._argument(value, k in sparse) for k, value in given.items()}))
        self._extents.append((count, depth))

    def _argument(self, record: Any, stays_sparse: bool) -> Any:
        if isinstance(record, bool):
            return record
        is_node = isinstance(record, dict) and "node" in record
        value = earlier(self._nodes, record["node"], "node") if is_node else self._source.value(record)
        if is_node or (sp.issparse(value) and not stays_sparse):
            self._source.reserve(value.shape)
        return value
