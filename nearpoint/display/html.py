"""Notebook views. Every piece of text is escaped, and colours are left to the notebook's theme."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from nearpoint.display import text

CELL = "text-align:left;vertical-align:top;padding:2px 14px 2px 0"


def _cell(content: str, tag: str = "td") -> str:
    return f'<{tag} style="{CELL}">{content}</{tag}>'


def _fields(items: Iterable[tuple[str, Sequence[str]]]) -> str:
    rows = (
        _cell(escape(label), "th") + _cell("<br>".join(map(escape, lines))) for label, lines in items if lines
    )
    return "".join(f"<tr>{row}</tr>" for row in rows)


def _card(title: str, rows: str) -> str:
    # The classes keep MathJax from reading dollar signs in names as mathematics.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f'{opening}<strong>{escape(title)}</strong><table style="border-collapse:collapse">{rows}</table></div>'


def card(title: str, items: Iterable[tuple[str, Sequence[str]]]) -> str:
    """A titled table of labelled lines."""
    return _card(title, _fields(items))


def table(cells: Sequence[Sequence[str]], note: str) -> str:
    """With the headings in the first row."""
    rows = ("".join(_cell(escape(cell), "td" if k else "th") for cell in row) for k, row in enumerate(cells))
    return _card("", "".join(f"<tr>{row}</tr>" for row in rows)) + escape(note)


def compiled(facts: dict[str, Any]) -> str:
    above, below = text.sections(facts)
    shown, rest = text.few(facts["blocks"], "blocks")
    head = "".join(_cell(f"<em>{heading}</em>") for heading in text.HEADINGS)
    rows = ["".join(_cell(escape(text.cut(cell, 60))) for cell in text.cells(block)) for block in shown]
    table = "".join(f"<tr>{row}</tr>" for row in (head, *rows))
    blocks = f'<table style="border-collapse:collapse">{table}</table>{escape(rest)}' if shown else "none"
    return _card(
        "Compiled problem", f"{_fields(above)}<tr>{_cell('Blocks', 'th')}{_cell(blocks)}</tr>{_fields(below)}"
    )
