"""What the engines share: the units in which they get a model, and a run that can be watched and ended."""

from __future__ import annotations

import copy
import math
import threading
from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import numpy as np

from nearpoint.backends.integer.model import Model
from nearpoint.core import limits
from nearpoint.core.data import EPS, Array, scaled_entries

# Both engines' tolerances are absolute below 1: on rows, on wholeness, and on the difference of two values.
USUAL, STRICT = 1e-6, 1e-9
NEAR_ONE = 1e-2, 1e4  # sizes that are left as they are, which keeps whole coefficients whole
UNIT_PASSES = 3
IN_CONES = 100.0  # the size of their entries, since a point always misses a curved set by the whole tolerance

Status = Literal["solved", "infeasible", "limit", "failed"]


class Request(NamedTuple):
    gain: float  # the objective's factor
    shift: float  # a constant that is left out of it, since the gap is not relative to that
    gap: float
    is_strict: bool = False


def _power_of_two(sizes: Array) -> Array:
    is_far = (sizes > 0) & np.isfinite(sizes) & ((sizes < NEAR_ONE[0]) | (sizes > NEAR_ONE[1]))
    return np.exp2(np.round(np.log2(np.where(is_far, sizes, 1.0))))


def units_of(model: Model, bounds: Array) -> Array:
    """The size of each continuous column: that of its bounds, or else what its rows' other terms suggest."""
    matrix, rows = abs(model.matrix), np.repeat(np.arange(len(model.low)), np.diff(model.matrix.indptr))
    units = np.where(model.whole, 1.0, np.nan_to_num(np.abs(bounds), posinf=math.inf).max(axis=0))
    sides = np.nan_to_num(np.abs([model.low, model.high]), posinf=0.0).max(axis=0, initial=0.0)
    for _ in range(UNIT_PASSES):
        sizes, found = sides.copy(), np.full(model.width, math.inf)
        np.maximum.at(sizes, rows, matrix.data * np.nan_to_num(units, posinf=0.0)[matrix.indices])
        np.minimum.at(found, matrix.indices, np.where(sizes > 0, sizes, math.inf)[rows] / matrix.data)
        units = np.where(np.isfinite(units), units, found)
    units = np.where(np.isfinite(found) & (units < EPS * found), 0.0, units)  # what is left of a bound of 0
    # A large bound may stand for none, so it is no reason to blur the column.
    sizes, units = units, _power_of_two(np.minimum(units, 1.0))
    for _, columns in model.cones:
        known = np.where(sizes[columns] > 0, sizes[columns], math.inf).min(axis=1, keepdims=True)
        units[columns] = np.exp2(np.round(np.log2(np.minimum(known, 1.0) / IN_CONES)))
    return units


def scaled(model: Model, units: Array, request: Request) -> Model:
    """With v = units·v′, and each row's entries about 1."""
    new, matrix = copy.copy(model), scaled_entries(model.matrix, 1.0, units)
    least, most = np.full(len(model.low), math.inf), np.zeros(len(model.low))
    rows = np.repeat(np.arange(len(least)), np.diff(matrix.indptr))
    np.minimum.at(least, rows, np.abs(matrix.data))
    np.maximum.at(most, rows, np.abs(matrix.data))
    factors = 1 / _power_of_two(np.clip(1.0, least, most))
    new.matrix, new.low, new.high = (
        scaled_entries(matrix, factors, 1.0).copy(),
        model.low * factors,
        model.high * factors,
    )
    new.lower, new.upper, new.start = model.lower / units, model.upper / units, model.start / units
    new.cost, new.constant = (
        request.gain * units * model.cost,
        request.gain * (model.constant - request.shift),
    )
    columns, weights, centers = model.squares
    new.squares = model.squares._replace(
        weights=request.gain * weights * units[columns] ** 2, centers=centers / units[columns]
    )
    return new


class Engine(ABC):
    """It branches on a thread of its own. `point` and `bound` are its latest, in the model's units."""

    name: str

    def __init__(self, model: Model, units: Array, request: Request) -> None:
        self._units, self._request, self._done = units, request, threading.Event()
        self.point: Array | None = None
        self.bound, self.nodes, self.is_halted = -math.inf, 0, False
        self.status: Status = "failed"
        self._error = list[BaseException]()
        self.resolution = (
            USUAL * (1 + len(model.squares.columns)) / request.gain
        )  # each square may miss as much
        self._seconds = min(max(limits.seconds_left(), 0.0), 1e9)
        self._load(scaled(model, units, request), request)

    @abstractmethod
    def _load(self, model: Model, request: Request) -> None: ...

    @abstractmethod
    def _run(self) -> Status: ...

    @abstractmethod
    def _interrupt(self) -> None: ...

    def _found(self, v: Array) -> None:
        self.point = np.array(v) * self._units

    def _proved(self, bound: float) -> None:
        if abs(bound) < 1e19:
            self.bound = (bound - USUAL) / self._request.gain + self._request.shift

    def _serve(self) -> None:
        try:
            self.status = self._run()
        except BaseException as error:
            self._error.append(error)
        finally:
            self._done.set()

    def start(self) -> None:
        self._seconds = min(self._seconds, max(limits.seconds_left(), 0.0))
        try:
            threading.Thread(None, self._serve, "nearpoint", daemon=True).start()
        except RuntimeError:  # there are no more threads to be had
            self._serve()

    def wait(self, seconds: float) -> bool:
        """Whether it has ended."""
        if (is_done := self._done.wait(max(min(seconds, limits.seconds_left()), 0.0))) and self._error:
            raise self._error.pop()
        return is_done

    def close(self) -> None:
        """An engine looks up only between its steps. One that is in a long step is left to end after it."""
        self.is_halted = True
        for _ in range(10):
            if not self._done.is_set():
                self._interrupt()
                self._done.wait(limits.GRACE / 10)
