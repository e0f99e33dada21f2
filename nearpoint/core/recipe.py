"""The numbers of a row form as a straight-line program in the parameters, run forwards or in reverse."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.jit import formula
from nearpoint.core.row_form import RowForm, copy, is_ordinary

# Flags for what the parameters do to a row: to A and b, and to its function.
SIDE_VARIES, WEIGHT_VARIES = 1, 2


class Recipe(NamedTuple):
    """On a vector v of slots, whose first holds 1 and whose last are the form's numbers:

    v = base;  v[inputs] = the data;  then v[out] += weight · v[left] · v[right] for each step in turn.
    """

    base: Array
    inputs: Array
    steps: Array  # a row of out, left and right for each
    weights: Array
    signs: tuple[int, int]  # the range of slots that must not be negative for the model to be convex
    squares: Array  # whether each row is one. At a weight of 0 it is switched off, as an infinite side is.


def form_on(slots: Array, pointers: Array, columns: Array, cones: Array, width: int) -> RowForm:
    """The form whose numbers are views of the last slots."""
    height, views, end = len(pointers) - 1, [], len(slots)
    for size in (height, height, height, 1, width, height, len(columns)):
        views.append(slots[end - size : end])
        end -= size
    return RowForm(pointers, columns, cones, *views[::-1])


def written(recipe: Recipe) -> Array:
    """Whether each slot gets a step."""
    found = np.zeros(len(recipe.base), bool)
    found[recipe.steps[:, 0]] = True
    return found


def equations_of(recipe: Recipe, base: RowForm) -> Array:
    """Whether each row has free multipliers and no softness, whatever the data. The form lies on the recipe's base."""
    return (base.lower == -math.inf) & ~recipe.squares


@formula
def run(recipe: Recipe, data: Array, slots: Array, form: RowForm) -> bool:
    """Write the form, which lies on these slots. False if the data make it nonconvex, or are not ordinary numbers."""
    copy(recipe.base, slots)
    for k in range(len(data)):
        slots[recipe.inputs[k]] = data[k]
    for k in range(len(recipe.weights)):
        slots[recipe.steps[k, 0]] += recipe.weights[k] * slots[recipe.steps[k, 1]] * slots[recipe.steps[k, 2]]
    fits = is_ordinary(form.softness)
    for k in range(recipe.signs[0], recipe.signs[1]):
        fits = fits and 0 <= slots[k] < math.inf
    for i in range(len(form.offsets)):
        if form.softness[i] > 0:  # the steps give a square's curvature, which is linear in its weight
            form.softness[i] = 1 / form.softness[i]
        elif recipe.squares[i]:
            form.lower[i] = form.upper[i] = 0.0
        elif form.offsets[i] == -math.inf and form.lower[i] == 0 and form.upper[i] == math.inf:
            form.offsets[i] = form.upper[i] = 0.0
    return fits and is_ordinary(form.entries) and is_ordinary(form.offsets) and is_ordinary(form.cost)


@formula
def reverse(recipe: Recipe, slots: Array, cotangents: Array, data: Array) -> None:
    """From the cotangents of the slots to those of the data."""
    for k in range(len(recipe.weights) - 1, -1, -1):
        flow, left, right = cotangents[recipe.steps[k, 0]], recipe.steps[k, 1], recipe.steps[k, 2]
        if flow != 0:
            cotangents[left] += recipe.weights[k] * flow * slots[right]
            cotangents[right] += recipe.weights[k] * flow * slots[left]
    for k in range(len(data)):
        data[k] = cotangents[recipe.inputs[k]]
