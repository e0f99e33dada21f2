"""What a solve reports."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from nearpoint.core.data import Array
from nearpoint.core.forms import Step
from nearpoint.display import html, text
from nearpoint.errors import ModelError, SolveError
from nearpoint.model import tree
from nearpoint.model.leaves import Parameter, Variable
from nearpoint.rows import Row, Rows

if TYPE_CHECKING:
    from nearpoint.derivatives.sensitivity import Sensitivity

RESIDUALS = ("feasibility", "stationarity", "gap")  # the primal residual, the dual residual and the gap


class Clash(Protocol):
    @property
    def rows(self) -> Rows: ...


class Residuals(dict[str, float]):
    """The checker's relative residuals by name. Read-only."""

    def __missing__(self, name: str) -> float:
        if self and name == "gap":  # a nonconvex problem has none
            return math.nan
        raise KeyError(name)

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("a result's residuals are read-only")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return Residuals, (dict(self),)


def _look_up(values: Mapping[Variable, Array | None], key: Variable | str) -> Array | None:
    key = tree.store(key) if isinstance(key, Variable) else key
    matches = [v for v in values if v.name == key] if isinstance(key, str) else [key] if key in values else []
    if len(matches) != 1:
        cause = "names several variables" if matches else "is not a variable of this problem"
        raise KeyError(f"{key!r} {cause}; the variables are {[v.name for v in values][:10]}")
    value = tree.unpacked(matches[0], values[matches[0]])
    return None if value is None else value[()]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. `result[variable]` or `result["name"]` is a variable's value, read-only.

    `residuals` holds the checker's relative errors, `history` one record for each iteration
    (`iteration`, `method`, `residual`, `elapsed`, `inner`), and `conflict` the names of the constraints that clash.
    `bound` is a proved bound on the optimum, from below for `Minimize`; None where none is known.
    `changes` has the rows that `relax` had to loosen.
    """

    status: str
    value: float | None
    method: str
    iterations: int
    solve_time: float
    residuals: Mapping[str, float]
    history: tuple[Step, ...]
    conflict: tuple[str, ...]
    _values: Mapping[Variable, Array | None]
    _sensitivity: Sensitivity | bool = False  # True if it was asked for, and the solve has promised nothing
    bound: float | None = None
    changes: tuple[Row, ...] = Rows()
    _clash: Clash | None = None

    def __getitem__(self, key: Variable | str) -> Array | None:
        return _look_up(self._values, key)

    @property
    def conflict_rows(self) -> tuple[Row, ...]:
        """Rows that clash, of which none can be dropped. They are found when first read, for the data of that solve."""
        return Rows() if self._clash is None else self._clash.rows

    def vjp(self, cotangents: Mapping[Any, Any]) -> dict[Parameter, Any]:
        """For arrays g of some variables x, the gradient of Σ⟨g, x⟩ in every parameter."""
        from nearpoint.derivatives import arguments

        return arguments.vjp(self._differentiable("vjp"), cotangents)

    def jvp(self, changes: Mapping[Any, Any]) -> dict[Variable, Array]:
        """The rate at which every variable changes, as some parameters move in the given directions."""
        from nearpoint.derivatives import arguments

        return arguments.jvp(self._differentiable("jvp"), changes)

    def _differentiable(self, call: str) -> Sensitivity:
        if self._sensitivity is False:
            raise ModelError(f"{call} needs a result of solve(requires_grad=True)")
        if self._sensitivity is True:
            raise SolveError(
                f"the solve ended with status {self.status!r}, so it has no answer to differentiate", self
            )
        return self._sensitivity

    def plot(self, ax: Any = None) -> Any:
        """Draw the residual of each iteration, with a dashed line at each change of method. Returns the axes."""
        from nearpoint.display.residuals import plot_history

        return plot_history(self.history, f"{self.status} after {self.iterations} iterations", ax)

    def _repr_html_(self) -> str:
        residuals = ", ".join(f"{name} {size:.1e}" for name, size in self.residuals.items())
        conflict, rest = text.few(self.conflict, "constraints")
        fields = [
            ("Value", [] if self.value is None else [f"{self.value:.10g}"]),
            ("Bound", [] if self.bound is None else [f"{self.bound:.10g}"]),
            ("Conflict", [*conflict, *filter(None, [rest])]),
            ("Method", [f"{self.method}, {self.iterations} iterations, {self.solve_time:.3g} s"]),
            ("Residuals", [residuals] if residuals else []),
        ]
        changes = self.changes._repr_html_() if isinstance(self.changes, Rows) and self.changes else ""
        return html.card(f"Result: {self.status}", fields) + changes

    def __float__(self) -> float:
        if self.value is None:
            raise SolveError(f"the solve ended with status {self.status!r}, so it has no value", self)
        return float(self.value)

    def __round__(self, digits: int | None = None) -> float:
        return round(float(self), digits)

    def __format__(self, spec: str) -> str:
        """With a format, as in f"{result:.3f}", its value; or its status, if it has none."""
        return repr(self) if not spec else self.status if self.value is None else format(self.value, spec)

    def __repr__(self) -> str:
        value = "" if self.value is None else f", value {self.value:.8g}"
        conflict = f", conflict {list(self.conflict[:6])}" if self.conflict else ""
        effort = f"{self.method}, {self.iterations} iterations, {self.solve_time:.3g} s"
        changes = (
            f", {len(self.changes):,} row{'s' * (len(self.changes) > 1)} changed" if self.changes else ""
        )
        return f"<Result {self.status}{value}{conflict}{changes}: {effort}>"


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback is told. While it runs, `progress[variable]` is the present iterate."""

    iteration: int
    method: str
    residual: float
    elapsed: float
    _values: Callable[[], Mapping[Variable, Array | None]] = field(repr=False)

    def __getitem__(self, key: Variable | str) -> Array | None:
        return _look_up(self._values(), key)
