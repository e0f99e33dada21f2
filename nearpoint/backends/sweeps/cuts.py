"""The step of a block that is seen only through values and subgradients.

A subgradient s at z gives the cut h(u) ≥ s·u − c, with c = s·z − h(z). A level set h ≤ 0 is replaced by
the intersection of its cuts' halfspaces, and a term by the maximum of its cuts. See Pang, "Convergence
rate of distributed Dykstra's algorithm with sets defined as level sets of convex functions",
Algorithms 2.1 and 3.5.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nearpoint.backends.engines.halfspaces import USUAL_NOISE, slack_noise
from nearpoint.backends.sweeps.steps import Move, ProxStep
from nearpoint.core.data import EPS, Array, norm
from nearpoint.core.forms import Block, Cut
from nearpoint.errors import ModelError
from nearpoint.functions.pieces import Prox
from nearpoint.functions.sublevel import Sublevel
from nearpoint.functions.term import Term
from nearpoint.linalg.active_set import best_multipliers, compressed

BUNDLE = 64  # cuts kept; a kink where more pieces than this meet is approached only slowly
BUNDLE_ENTRIES = 4_000_000  # of their slopes
ROUNDS = 4  # most new cuts in one step: they are cheap beside a sweep that is taken with a poor model
CUT_ACCURACY = 1e-6  # cuts find a normal to about this, so a smaller change would undo the prox's last steps
ENOUGH = 0.1  # no more cuts are sought once one moves the point by less than this share of the step


def oracle_of(piece: Prox) -> Callable[[Array], tuple[float, Array]] | None:
    """The value and a subgradient of the one function behind a term or a set, if there is one."""
    if (level := piece.level) is not None:
        return lambda point: level(point if piece.offset is None else point + piece.offset)
    is_single = isinstance(piece, Term) or (isinstance(piece, Sublevel) and piece.count == 1)
    return piece.cut if is_single else None


class CutStep(ProxStep):
    """The prox of a bundle of at most `size` cuts.

    For the multiplier y that it last returned, `cut` satisfies weight·h(u) ≥ y·u − intercept.
    """

    linear = False

    def __init__(self, block: Block, gain: float, size: int = BUNDLE) -> None:
        super().__init__(block, gain)
        oracle = oracle_of(block.piece)
        assert oracle is not None
        self.name, self.oracle = block.name or block.piece.label, oracle
        self.size = max(min(size, BUNDLE_ENTRIES // block.piece.size), 2)
        self.slopes: Array = np.zeros((0, block.piece.size))
        self.intercepts: Array = np.zeros(0)
        self.weights: Array = np.zeros(0)  # the multiplier is weights @ slopes
        self.sources: list[list[tuple[float, Array]]] = []  # the tangents that each cut is a mean of

    def multiplier(self, image: Array, y: Array, gamma: float) -> tuple[Array, float]:
        if not len(self.weights):
            self._add(image, *self._cut_at(image))
        self._settle(self.slopes, self._point(image, y, gamma), gamma)
        for _ in range(ROUNDS):
            point = self._point(image, y, gamma)
            slope, intercept = self._cut_at(point)
            if self._is_tight(point, slope, intercept):
                if self._can_sharpen():
                    return super().multiplier(image, y, gamma)
                break
            self._add(point, slope, intercept)
            self._settle(self.slopes, self._point(image, y, gamma), gamma)
            # The new cut has moved the point so little that another would be wasted on this step.
            moved = self._point(image, y, gamma)
            if norm(moved - point) < ENOUGH * norm(moved - image):
                break
        return self._mean()

    def _is_tight(self, point: Array, slope: Array, intercept: float) -> bool:
        """Whether the cut at this point adds only rounding error to the model."""
        model = float((self.slopes @ point - self.intercepts).max())
        excess = slope @ point - intercept - (max(model, 0.0) if self.piece.is_set else model)
        return bool(excess <= slack_noise(point, slope, intercept))

    def _can_sharpen(self) -> bool:
        """Whether a step with a tight model is better taken by the function's own prox.

        The two are then the same step, but cuts find a curved function's normal only to √eps.
        """
        return self.piece.traits.has_prox and not self.piece.traits.polyhedral and bool(self.weights.any())

    def _mean(self) -> tuple[Array, float]:
        """The multiplier and its support value."""
        total = float(self.weights.sum())
        sources = _mixed(self.weights / (total or 1.0), self.sources)
        self.cut = Cut(total, float(self.weights @ self.intercepts), sources)
        return self.weights @ self.slopes, self.cut.intercept

    def _point(self, image: Array, y: Array, gamma: float) -> Array:
        return image + gamma * (y - self.weights @ self.slopes)

    def _cut_at(self, point: Array) -> tuple[Array, float]:
        level, slope = self.oracle(point)
        if not (math.isfinite(level) and np.isfinite(slope).all()):
            part = "gradient" if math.isfinite(level) else "value"
            raise ModelError(
                f"the {part} of {self.name} is not finite at {np.array2string(point, threshold=6)}; "
                "a function that is handled by cuts must be finite everywhere, "
                + (
                    "so solve without cuts=True"
                    if self.piece.traits.has_prox
                    else "so extend it past its domain"
                )
            )
        return slope, float(slope @ point) - level

    def _settle(self, slopes: Array, point: Array, gamma: float) -> None:
        """Move the weights, which now give `point`, to the model's prox. Cuts that clash leave them alone."""
        if not np.isfinite(point).all():
            return
        # Rows are scaled to unit length where the weights' sum is free, so that pivots compare distances.
        scale = np.linalg.norm(slopes, axis=1) if self.piece.is_set else np.ones(len(self.weights))
        scale[scale == 0] = 1.0
        slopes, intercepts = slopes / scale[:, None], self.intercepts / scale
        found = best_multipliers(
            compressed(slopes) * math.sqrt(gamma),
            intercepts - slopes @ point,
            USUAL_NOISE * slack_noise(point, slopes, intercepts),
            self.weights * scale,
            fixed_sum=not self.piece.is_set,
        )
        if found is not None:
            self.weights = found / scale if self.piece.is_set else found / (found.sum() * self.gain)

    def _add(self, point: Array, slope: Array, intercept: float) -> None:
        if len(self.weights) == self.size:
            self._make_room()
        weight = 0.0 if self.piece.is_set or len(self.weights) else 1 / self.gain
        self.slopes = np.concatenate([self.slopes, slope[None]])
        self.intercepts = np.concatenate([self.intercepts, [intercept]])
        self.weights = np.concatenate([self.weights, [weight]])
        self.sources.append(
            [] if self.piece.traits.has_prox else [(1.0, point)]
        )  # the checker prefers a prox

    def _make_room(self) -> None:
        """Drop the oldest idle cut, or else merge the two oldest. The multiplier stays the same."""
        leaving = int(self.weights.argmin())
        if self.weights[leaving] > 0:
            leaving, total = 0, self.weights[:2].sum()
            mix = self.weights[:2] / total
            self.slopes[1], self.intercepts[1] = mix @ self.slopes[:2], mix @ self.intercepts[:2]
            self.weights[1], self.sources[1] = total, _mixed(mix, self.sources[:2])
        self._drop(leaving)

    def _drop(self, leaving: int) -> None:
        kept = np.arange(len(self.weights)) != leaving
        self.slopes, self.intercepts = self.slopes[kept], self.intercepts[kept]
        self.weights = self.weights[kept]
        del self.sources[leaving]


class PlainCutStep(CutStep):
    """Algorithm 3.5: the prox of two cuts. One is new, at the present point, and one gives the last step.

    They are cuts of h(Ax) as a function of x, so the step is not shortened by ‖A‖².
    """

    def __init__(self, block: Block, gain: float) -> None:
        super().__init__(block, gain, size=2)

    def __call__(self, x: Array, y: Array, share: float = 1.0) -> Move:
        while len(self.weights) and not self.weights.any():  # a step that did not move leaves no halfspace
            self._drop(0)
        image = self.map.matvec(x)
        self._add(image, *self._cut_at(image))
        normals = np.array([self.map.rmatvec(slope) for slope in self.slopes])
        self._settle(normals, x + self.map.rmatvec(y - self.weights @ self.slopes) / share, 1 / share)
        new, support = self._mean()
        if self._can_sharpen():
            reached = self.map.matvec(x - self.map.rmatvec(new - y) / share)
            if self._is_tight(reached, *self._cut_at(reached)):
                start = (image, y) if norm(new - y) <= CUT_ACCURACY * norm(y) else (reached, new)
                new, support = ProxStep.multiplier(self, *start, self.gamma / share)
        aty = self.map.rmatvec(new - y)
        return Move(x - aty, new, support, float(aty @ aty) / share)


def _mixed(weights: Array, sources: list[list[tuple[float, Array]]]) -> list[tuple[float, Array]]:
    """The tangents of a mean of cuts, without those whose share has faded below rounding."""
    each = zip(weights.tolist(), sources)
    return [
        (weight * share, at) for weight, shares in each for share, at in shares if weight * share > EPS**2
    ]
