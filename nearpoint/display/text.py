"""A compiled problem on one screen of text."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

WIDTH = 100
MOST_ROWS = 8  # of any one list
STATEMENTS = {
    "BAP": "the nearest point in an intersection of sets",
    "BA-MSF": "the nearest point whose images under linear maps lie in sets",
    "SIP": "a point in sets that need not be convex",
    "block": "a smooth objective over blocks that each have their own sets",
}
HEADINGS = ("from", "set", "map", "shape", "nonzeros", "norm")


def cut(text: str, width: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= width else text[: width - 1] + "…"


def few(items: Sequence[Any], noun: str) -> tuple[Sequence[Any], str]:
    """The items that fit, and a remark on the rest."""
    if len(items) <= MOST_ROWS:
        return items, ""
    return items[: MOST_ROWS - 1], f"… and {len(items) - MOST_ROWS + 1:,} more {noun}"


def aligned(rows: Sequence[Sequence[str]], widths: Sequence[int] = ()) -> list[str]:
    """The lines of a table, whose cells are cut to the widths, if any are given."""
    widths = widths or [max(map(len, column)) for column in zip(*rows)]
    return [
        "  ".join(cut(cell, width).ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows
    ]


def shapes(leaves: Sequence[dict[str, Any]]) -> str:
    shown, rest = few(leaves, "")
    names = [
        cut(leaf["name"], 24) + (f" ({'×'.join(map(str, leaf['shape']))})" if leaf["shape"] else "")
        for leaf in shown
    ]
    return ", ".join([*names, rest.strip()] if rest else names)


def cells(block: dict[str, Any]) -> tuple[str, ...]:
    """One row of the table of blocks."""
    facts = block["map"] or {"kind": "-", "shape": (), "nonzeros": None, "norm": None}
    return (
        block["name"],
        block["set"],
        facts["kind"],
        "×".join(map(str, facts["shape"])) or "-",
        "-" if facts["nonzeros"] is None else f"{facts['nonzeros']:,}",
        "-" if facts["norm"] is None else f"{facts['norm']:.3g}",
    )


def _duration(seconds: float) -> str:
    return f"{seconds:.2g} s" if seconds >= 0.1 else f"{1e3 * seconds:.2g} ms"


def _bid(bid: dict[str, Any]) -> str:
    whole = [f"about {_duration(bid['seconds'])}"] if bid["seconds"] else []
    step = [f"{_duration(bid['step_seconds'])} a step"] if bid["step_seconds"] else []
    return f"{bid['method']}: {', '.join([bid['role'], *whole, *step])}"


def sections(
    facts: dict[str, Any], refusals: bool = False
) -> tuple[list[tuple[str, list[str]]], list[tuple[str, list[str]]]]:
    """The labelled lines that stand above the table of blocks, and those below it."""

    def listed(lines: Sequence[str], noun: str) -> list[str]:
        shown, rest = few(lines, noun)
        return [*shown, rest] if rest else list(shown)

    losers: dict[str, list[str]] = {}
    for method, reason in facts["rejected"].items() if refusals else ():
        losers.setdefault(reason, []).append(method)
    parts = [
        f"{p['name']}: {', '.join(p['sets']) or 'free'}, by {p['solver']}" for p in facts["variable_blocks"]
    ]
    has_costs = any(bid["seconds"] or bid["step_seconds"] for bid in facts["bids"])
    above = [
        ("Form", [f"{facts['form']}: {STATEMENTS[facts['form']]}"]),
        ("Objective", [facts["objective"] or "none: any feasible point"]),
        ("Variables", [f"{shapes(facts['variables']) or 'none'}; {facts['size']:,} unknowns"]),
        ("Parameters", [shapes(facts["parameters"])] if facts["parameters"] else []),
    ]
    below = [
        ("In turn", listed(parts, "blocks")),
        ("Rewrites", listed(facts["rewrites"], "rewrites") or ["none"]),
        ("Method", [f"{facts['method']}, because {facts['reason']}"]),
        ("Runs under", listed(facts["reductions"], "reductions")),
        ("Bids", [_bid(bid) for bid in facts["bids"]] if has_costs else []),
        ("If slow", [", then ".join(facts["fallbacks"])] if facts["fallbacks"] and not has_costs else []),
        ("Not chosen", [f"{', '.join(methods)}: {reason}" for reason, methods in losers.items()]),
        ("Sweep rate", [facts["rate"]] if facts["rate"] else []),
    ]
    return above, below


def explain(facts: dict[str, Any], refusals: bool) -> str:
    above, below = sections(facts, refusals)
    shown, rest = few(facts["blocks"], "blocks")
    rows = [HEADINGS, *map(cells, shown)]
    widths = [max(len(row[k]) for row in rows) for k in range(len(HEADINGS))]
    room = WIDTH - 12 - sum(widths[2:])
    widths[1] = min(widths[1], max(room - widths[0], room // 2))
    widths[0] = min(widths[0], room - widths[1])
    table = ["  " + line for line in aligned(rows, widths)]

    def paragraphs(items: list[tuple[str, list[str]]]) -> list[str]:
        return [
            textwrap.fill(
                line,
                WIDTH,
                initial_indent=(label if k == 0 else "").ljust(12),
                subsequent_indent=" " * 14,
                max_lines=3,
                placeholder=" …",
            )
            for label, lines in items
            for k, line in enumerate(lines)
        ]

    blocks = ["Blocks", *table, *([f"  {rest}"] if rest else [])] if shown else ["Blocks      none"]
    return "\n".join([*paragraphs(above), *blocks, *paragraphs(below)])
