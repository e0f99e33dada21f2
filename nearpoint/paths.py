"""The picture of a solve in the plane: the sets, and the iterates' path."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.forms import Convex
from nearpoint.display.residuals import new_axes
from nearpoint.display.text import cut
from nearpoint.errors import ModelError
from nearpoint.model import tree
from nearpoint.model.constraints import Comparison, Constraint
from nearpoint.problem import Compiled, Problem

GRID = 101
NAMED = 8  # constraints in the legend


def plot_path(
    problem: Problem | Compiled, method: str | None = None, *, ax: Any = None, **options: Any
) -> Any:
    """Solve a problem in two unknowns, and draw its sets and iterates. Returns the Matplotlib axes.

    Options are those of `solve`. The solve starts cold unless `warm_start=True` is given.
    """
    compiled = problem if isinstance(problem, Compiled) else problem.compile(method or "auto")
    variables = compiled.problem.variables()
    if sum(v.size for v in variables) != 2 or any(map(tree.is_complex, variables)):
        raise ModelError(
            f"plot_path needs a problem in two unknowns, both real, but its variables are {variables[:4]}"
        )
    ax = new_axes(ax, (6.4, 4.8))
    form = compiled._compilation().form
    first = form.cold_start().x[:2]
    path, callback = [first] if np.isfinite(first).all() else [], options.pop("callback", None)

    def follow(progress: Any) -> Any:
        path.append(np.concatenate([np.ravel(progress[v]) for v in variables]))
        return callback and callback(progress)

    result = compiled.solve(method, **{"warm_start": False, **options}, callback=follow)
    answer = [tree.held(v) for v in variables]
    if answer[0] is not None:
        path.append(np.concatenate([np.ravel(value) for value in answer]))
    points = np.array([point for point in path if np.isfinite(point).all()] or [np.zeros(2)])
    middle, half = (points.max(0) + points.min(0)) / 2, float(np.ptp(points, axis=0).max()) or 1.0
    xs, ys = (np.linspace(centre - half, centre + half, GRID) for centre in middle)

    def on_grid(measure: Callable[[], Any]) -> Array:
        def at(*point: float) -> float:
            for variable, part in zip(variables, np.split(np.array(point), [variables[0].size])):
                tree.hold(variable, part.reshape(variable.shape))
            return float(measure())

        return np.array([[at(x, y) for x in xs] for y in ys])

    try:
        for k, constraint in enumerate(compiled.problem._compiler.survey.constraints):
            _draw(ax, xs, ys, constraint, on_grid, f"C{k % 10}")
            if k < NAMED:
                ax.plot([], [], color=f"C{k % 10}", label=_plain(constraint.name))
    finally:
        for variable, value in zip(variables, answer):
            tree.hold(variable, value)
    ax.plot(
        *points.T,
        "k.-",
        linewidth=0.9,
        markersize=4,
        label=f"{result.method}, {result.iterations} iterations",
    )
    is_target = isinstance(form, Convex) and not form.program.any_point
    ax.plot(*points[0], "ko", markerfacecolor="white", label="target" if is_target else "start")
    if answer[0] is not None:
        ax.plot(*points[-1], "k*", markersize=12, label=result.status)
    names = [_plain(v.name + (f"[{k}]" if v.size > 1 else "")) for v in variables for k in range(v.size)]
    ax.set(xlim=xs[[0, -1]], ylim=ys[[0, -1]], aspect="equal", xlabel=names[0], ylabel=names[1])
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), fontsize="small", frameon=False)
    return ax


def _plain(name: str) -> str:
    return cut(name, 28).replace("$", r"\$")


def _draw(
    ax: Any, xs: Array, ys: Array, constraint: Constraint, on_grid: Callable[..., Array], colour: str
) -> None:
    is_equation = isinstance(constraint, Comparison) and constraint.relation == "=="
    if is_equation:
        entries = range(tree.expression(constraint).size)
        fields = [on_grid(lambda k=k: tree.data(tree.expression(constraint)).flat[k]) for k in entries]
    elif isinstance(constraint, Comparison):
        fields = [on_grid(lambda: np.max(tree.data(tree.expression(constraint)), initial=-np.inf))]
    else:  # a set with no interior shows as a band about one cell wide
        fields = [on_grid(constraint.violation) - 0.7 * (xs[1] - xs[0])]
    for values in map(np.ma.masked_invalid, fields):
        if values.count() and values.min() < 0:
            if not is_equation:
                ax.contourf(xs, ys, values, [values.min(), 0], colors=[colour], alpha=0.18)
            if values.max() > 0:
                ax.contour(xs, ys, values, [0], colors=[colour], linewidths=1.3)
