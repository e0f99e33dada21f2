"""Describing a compiled problem."""

from __future__ import annotations

from nearpoint.compile.choose import Choice
from nearpoint.compile.convex import Compilation
from nearpoint.maps import Gather


def form_name(compilation: Compilation) -> str:
    blocks = compilation.form.projection(True).blocks
    return "BAP" if all(b.piece.is_set and isinstance(b.map, Gather) for b in blocks) else "BA-MSF"


def explain(compilation: Compilation, choice: Choice) -> str:
    projection = compilation.form.projection(True)
    lines = [f"Form: {form_name(compilation)}", "Blocks:"]
    lines += [
        f"  {b.name}: {b.piece.label} under a {b.map.kind} map {b.map.shape}" for b in projection.blocks
    ]
    lines += ["Rewrites:", *(f"  {note}" for note in (*compilation.rewrites(), *projection.rewrites))]
    return "\n".join([*lines, f"Method: {choice.plan[0].method}, because {choice.reason}"])
