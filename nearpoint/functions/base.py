"""What a function declares. Each acts on the rows of a (k, d) array, and a row is called a run.

The prox of f with step t sends u to the minimiser of t·f(z) + ½‖z − u‖². Each row has its own step.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np

from nearpoint.core.cones import AffineArray, Builder
from nearpoint.core.data import TINY, Array
from nearpoint.core.traits import Traits
from nearpoint.sets.interface import Derivative, Implicit, LowRank

NEWTON_STEPS = 100  # in a prox; a guard only, since the steps are monotone and converge quadratically


class Function:
    """A function from each row of an array to a number. Its data, such as an exponent, are numbers."""

    traits = Traits()  # its constructor may sharpen them by its data
    data_count = 0  # the constructor's arguments
    parametric = False  # a datum may be a parameter
    data_by_run = False  # a datum is a vector with an entry for each run
    data_by_entry = False  # or with one for each place in a run; `suits` then gets those entries

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        """Whether runs of this length, and these data, make sense. A file's are not believed."""
        return run > 0 or not cls.traits.needs_entries

    @property
    def key(self) -> Hashable:
        """Equal for functions that can share one array of rows."""
        return (id(type(self)), *vars(self).values())

    def of_runs(self, index: Array) -> Self:
        """The function for some of its runs."""
        return self

    def joined(self, others: Sequence[Any]) -> Self:
        """The function for its own runs, and then for those of others with its key."""
        return self

    def limits(self, run: int) -> tuple[Array, Array] | None:
        """The least box around its domain, as sides that broadcast to the rows. None for the whole space."""
        return (0.0, math.inf) if self.traits.domain else None

    def values(self, rows: Array) -> Array:
        raise NotImplementedError

    def magnitudes(self, rows: Array) -> Array | None:
        """The size of the terms behind each value, if those can cancel."""
        return None

    def conjugate(self, slopes: Array) -> tuple[Array, Array] | None:
        """The nearest slopes at which f* is finite, and f* there. None if there is no formula.

        That of a homogeneous function is 0 on its subgradients at 0, and Moreau's identity finds the nearest.
        """
        return (
            (self.shrinkage(slopes, np.ones(len(slopes))), np.zeros(len(slopes)))
            if self.traits.homogeneous
            else None
        )

    def dual_radius(self, rows: Array, slopes: Array, budget: Array) -> Array:
        """About how far each slope can change for this much more Fenchel–Young gap. It only guides a search.

        Between two facets a slope has room, at the cost of its change times the distance from the kink.
        """
        if len(self.traits.facets) != 2 or self.traits.shared_bound:
            return 0.0
        return within_kink(
            np.minimum(max(self.traits.facets) - slopes, slopes - min(self.traits.facets)),
            np.abs(rows),
            budget,
        )

    def hessian(self, rows: Array) -> Derivative:
        """The second derivative of one that `is_curved`. A `LowRank` one has a vector for each row, or none."""
        raise NotImplementedError

    def gradients(self, rows: Array) -> Array:
        """A subgradient for each row."""
        raise NotImplementedError

    def prox(self, rows: Array, steps: Array) -> Array:
        raise NotImplementedError

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        """The prox and its derivative."""
        raise NotImplementedError

    def in_datum(self, u: Array, slopes: Array, steps: Array) -> tuple[Array, Array]:
        """For a `parametric` one, which is entrywise: the derivatives in its datum of the value and of the prox.

        The prox has given u, where the function has these slopes.
        """
        raise NotImplementedError

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        """What the prox takes away. The plain difference loses its digits under a short step."""
        return rows - self.prox(rows, steps)

    @property
    def has_conic_form(self) -> bool:
        return bool(self.traits.facets) or type(self).epigraph is not Function.epigraph

    def cone_order(self, run: int) -> int:
        """The order of the semidefinite cone that a run takes, if it takes one."""
        return 0

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        """For each row, a bound that the cones keep at or above the value, and that can reach it."""
        assert self.traits.facets, "ask has_conic_form first"
        bounds = cones.variables(len(rows), 1 if self.traits.shared_bound else rows.shape[1])
        for sign in self.traits.facets:
            cones.nonnegative(bounds - sign * rows if sign else bounds)
        return bounds.sum()

    def minimise(self, cones: Builder, rows: AffineArray, weights: Array) -> None:
        """Add the weighted values to the objective. A quadratic does better than its epigraph."""
        cones.minimise(weights * self.epigraph(cones, rows))

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        """CVXPY's expression for the values, or None if it has none. `out` is a `cvxpy.export.Writer`.

        The operand has one run in each row, unless the function is entrywise. If its `last_falls`, the last
        entries come apart from the operand, as the only datum.
        """
        return None


class Entrywise(Function):
    """A function of one number, given by its value, slope and curvature."""

    traits = Traits(entrywise=True, smooth=True)

    def value(self, u: Array) -> Array:
        raise NotImplementedError

    def curvature(self, u: Array) -> Array:
        raise NotImplementedError

    def values(self, rows: Array) -> Array:
        return self.value(rows[:, 0])

    def dual_radius(self, rows: Array, slopes: Array, budget: Array) -> Array:
        """A change δ costs δ²/2f″, as long as it is small beside the slope."""
        if not self.traits.smooth:
            return super().dual_radius(rows, slopes, budget)
        bend = np.nan_to_num(self.curvature(rows[:, 0]), posinf=0.0)[:, None]
        return np.minimum(np.sqrt(2 * budget * bend), np.maximum(np.abs(slopes), 1.0) / 10)

    def hessian(self, rows: Array) -> Derivative:
        return LowRank(np.nan_to_num(self.curvature(rows[:, 0]), posinf=0.0))

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        image = self.prox(rows, steps)
        slopes = 1 / (1 + steps * self.curvature(image[:, 0]))
        # With no step the prox is the projection on the domain, at whose edge the curvature may be infinite.
        return image, LowRank(np.where(np.isnan(slopes), image[:, 0] == rows[:, 0], slopes))


def within_kink(room: Array, distance: Array, budget: Array) -> Array:
    """The dual radius of subgradients that have this much room, at this distance from their kinks."""
    return np.minimum(room / 2, budget / room.size**0.5 / (distance + TINY))


def complement(derivative: Derivative) -> Derivative:
    """I − J."""
    if isinstance(derivative, LowRank):
        weights = None if derivative.weights is None else -derivative.weights
        return LowRank(1 - derivative.diagonal, derivative.vectors, weights)
    return Implicit(lambda direction: direction - derivative.apply(direction))
