"""The picture of a solve's history."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

from nearpoint.core.extras import require
from nearpoint.core.forms import Step


def new_axes(ax: Any, size: tuple[float, float]) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]


def plot_history(history: Sequence[Step], title: str, ax: Any) -> Any:
    ax = new_axes(ax, (6.4, 3.8))
    for k, (method, run) in enumerate(itertools.groupby(history, lambda step: step.method)):
        steps = list(run)
        iterations = [step.iteration for step in steps]
        residuals = [max(step.residual, 1e-17) for step in steps]  # an exact 0 has no place on this scale
        ax.plot(iterations, residuals, marker="o" if len(steps) <= 40 else None, markersize=3, label=method)
        if k:
            ax.axvline(iterations[0] - 0.5, color="0.5", linestyle="--", linewidth=0.8)
    ax.set(xlabel="iteration", ylabel="relative residual", yscale="log", title=title)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.25)
    if history:
        ax.legend()
    return ax
