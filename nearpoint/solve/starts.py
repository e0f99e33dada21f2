"""Seeded starts for nonconvex problems."""

from __future__ import annotations

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.forms import Nonconvex
from nearpoint.core.lagrangian import box_of, is_inside
from nearpoint.functions.pieces import Interval

SCALES = (1.0, 0.1, 10.0, 1e-2, 1e2, 1e-4, 1e4, 1e-7, 1e-10)  # of further draws, when one is outside a domain


class Starts:
    def __init__(self, form: Nonconvex, seed: int) -> None:
        self.form, self.rng = form, np.random.default_rng(seed)

    def _random(self, sizes: Array) -> Array:
        form = self.form
        x = sizes * self.rng.standard_normal(form.size)
        box = None if form.bounds is None else form.blocks[form.bounds].piece
        if isinstance(box, Interval):  # folded inside, since a start on the bounds is often a saddle
            between = box.lower + (box.upper - box.lower) * self.rng.random(form.size)
            folded = np.where(x < box.lower, box.lower + np.abs(x), box.upper - np.abs(x))
            narrow = box.upper - box.lower <= 10 * sizes
            x = box.clip(np.where(narrow, between, np.where(x == box.clip(x), x, folded)))
        return x

    def completed(self, x: Array) -> Array:
        """x, with random entries where it has none."""
        missing = np.isnan(x)
        return self._inside(np.float64(self.form.length), x, missing) if missing.any() else x

    def _inside(self, sizes: Array, given: Array, missing: Array) -> Array:
        """A draw for the missing entries, inside the functions' domains if one of a few tries is."""
        first = np.where(missing, self._random(sizes), given)
        if is_inside(self.form, first):
            return first
        for scale in SCALES:  # most domains hold the positive numbers, or the small ones, or the large ones
            draw = self._random(scale * sizes)
            for trial in (box_of(self.form).clip(np.abs(draw)), draw):
                if is_inside(self.form, x := np.where(missing, trial, given)):
                    return x
        return first

    def drawn(self) -> Array:
        """A new start. Each variable is drawn at the size of its given value, if that has one."""
        sizes = np.full(self.form.size, self.form.length)
        for span in self.form.spans:
            given = self.form.start[span]
            if given.size and np.isfinite(given).all() and given.any():
                sizes[span] = np.sqrt(np.mean(given**2))
        return self._inside(sizes, self.form.start, np.ones(self.form.size, bool))
