"""Rows of constraints, as a conflict and a repair report them."""

from __future__ import annotations

import collections
import pickle
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

from nearpoint.core.labels import label_text
from nearpoint.display import html, text

MOST_SHOWN = 24  # lines of a table


@dataclass(frozen=True, eq=False)
class Row:
    """One entry of a comparison, or one slice of a `within`.

    `constraint` is the object that you passed, or the variable for its own attribute. `index` is () for a scalar or a
    whole set, and `label` is None without labels. `amount` is the violation in `changes`, and in `conflict_rows` the
    weight in the certificate, the largest being 1.
    """

    constraint: Any
    index: tuple[int, ...]
    label: Any
    amount: float
    _name: str = field(default="", repr=False)
    _position: int = field(default=0, repr=False)  # of its constraint in the model

    def _key(self) -> tuple[Any, ...]:
        return id(self.constraint), self.index, self.amount, self._name

    def __eq__(self, other: object) -> bool:  # a variable's own == would make a constraint
        return isinstance(other, Row) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


class Rows(tuple[Row, ...]):
    """A tuple that prints as a small table. `heading` says what the amounts are, and `note` stands below."""

    heading, note = "amount", ""

    @classmethod
    def of(cls, rows: Iterable[Row], heading: str, note: str = "") -> Self:
        table = cls(rows)
        table.heading, table.note = heading, note
        return table

    def _cells(self) -> list[tuple[str, ...]]:
        """Of each constraint, the rows with the largest amounts. Constraints that print alike get their positions."""
        groups: dict[int, list[Row]] = {}
        for row in self:
            groups.setdefault(row._position, []).append(row)
        names = collections.Counter(rows[0]._name for rows in groups.values())
        share = len(self) if len(self) <= MOST_SHOWN else max(MOST_SHOWN // len(groups) - 1, 1)
        cells: list[tuple[str, ...]] = [("constraint", "index", "label", self.heading)]
        for count, (position, rows) in enumerate(groups.items()):
            if len(cells) > MOST_SHOWN:
                cells.append((f"… and {len(groups) - count:,} more constraints", "", "", ""))
                break
            name = text.cut(rows[0]._name, 48) + f" (#{position})" * (names[rows[0]._name] > 1)
            shown = rows if len(rows) <= share + 1 else sorted(rows, key=lambda row: -row.amount)[:share]
            for row in shown:
                label = (
                    ""
                    if row.label is None
                    else row.label
                    if isinstance(row.label, str)
                    else label_text(row.label)
                )
                cells.append((name, ", ".join(map(str, row.index)), text.cut(label, 40), f"{row.amount:.6g}"))
            if len(shown) < len(rows):
                cells.append((f"… and {len(rows) - len(shown):,} more rows of it", "", "", ""))
        return list(zip(*(column for column in zip(*cells) if any(column[1:]))))

    def __repr__(self) -> str:
        return "\n".join(filter(None, [*text.aligned(self._cells()), self.note])) if self else "()"

    def _repr_html_(self) -> str:
        return html.table(self._cells(), self.note) if self else "no rows"

    def __reduce__(self) -> tuple[Any, ...]:
        """A constraint that cannot be pickled, as with a lambda in it, goes as its name."""
        can_go = {
            key: _pickles(held) for key, held in {id(row.constraint): row.constraint for row in self}.items()
        }
        rows = [row if can_go[id(row.constraint)] else replace(row, constraint=row._name) for row in self]
        return Rows.of, (rows, self.heading, self.note)


def _pickles(item: object) -> bool:
    try:
        pickle.dumps(item)
    except Exception:  # each kind of object fails in its own way
        return False
    return True
