"""Describing a compiled problem."""

from __future__ import annotations

from nearpoint.compile.choose import Choice
from nearpoint.compile.convex import Compilation
from nearpoint.compile.rates import promised_rate
from nearpoint.forms import Nonconvex
from nearpoint.maps import Gather


def form_name(compilation: Compilation) -> str:
    if isinstance(compilation.form, Nonconvex):
        return "SIP" if isinstance(compilation.form.parts, str) else "block"
    blocks = compilation.form.projection(True).blocks
    return "BAP" if all(b.piece.is_set and isinstance(b.map, Gather) for b in blocks) else "BA-MSF"


def explain(compilation: Compilation, choice: Choice) -> str:
    form = compilation.form
    projection = form if isinstance(form, Nonconvex) else form.projection(True)
    lines = [f"Form: {form_name(compilation)}", "Blocks:"]
    lines += [f"  {b.name}: {b.piece.label}; map: {b.map.kind} {b.map.shape}" for b in projection.blocks]
    if isinstance(form, Nonconvex) and not isinstance(form.parts, str):
        lines += [f"  block {part.name}" for part in form.parts]
    lines += [
        "Rewrites:",
        *(f"  {note}" for note in (*compilation.rewrites(), *getattr(projection, "rewrites", ()))),
    ]
    lines.append(f"Method: {choice.plan[0].method}, because {choice.reason}")
    if not isinstance(form, Nonconvex):
        lines.append(f"Rate of sweeps: {promised_rate(form.program)}")
    return "\n".join(lines)
