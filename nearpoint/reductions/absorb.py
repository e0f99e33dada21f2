"""Moving the sides of rows, so that a clash within the tolerance or the data's rounding goes."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array
from nearpoint.core.forms import Block, Convex, Program
from nearpoint.core.memo import Memo
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.dense import eigh, lstsq
from nearpoint.linalg.gram import weighted_gram

MOST_EQUATIONS = 2000  # whose dependences are found at once; more are left to the search for a clash
DEPENDENT = 1e-13  # an eigenvalue of their Gram matrix below this share of the largest is rounding error


def absorbed(form: Convex, point: Array) -> Convex:
    """The form with each row's sides moved just far enough to admit a point that nearly meets them all."""
    images = ((k, block.map.matvec(point), rows) for k, block, rows in _rows(form.program))
    return _shifted(form, {k: image - rows.clip(image) for k, image, rows in images})


def consistent(form: Convex, rounding: float) -> Convex:
    """The form with dependent equations made to agree, if that moves no side by more than this share of itself.

    Margins in float32 never agree, and a layer cannot wait at every step for a method to fail on them. With a basis N
    of the dependences, the sides b move by −WN(NᵀWN)⁺Nᵀb, where W = diag |b|.
    """
    program = form.program
    parts = [(k, b.map, rows, np.flatnonzero(rows.lower == rows.upper)) for k, b, rows in _rows(program)]
    parts = [part for part in parts if len(part[3]) and part[1].explicit]
    if not 1 < sum(len(index) for *_, index in parts) <= MOST_EQUATIONS:
        return form

    def dependences() -> Array:
        matrix = sp.vstack([operator.sparse[index] for _, operator, _, index in parts], format="csr")
        gram = weighted_gram(matrix.T, np.ones(program.size))
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))[:, None]
        values, vectors = eigh(gram / lengths / lengths.T)
        return vectors[:, values <= DEPENDENT * values[-1]] / lengths

    places = [index.tobytes() for *_, index in parts]
    basis = program.memo.get("dependences", [part[1] for part in parts], dependences, places)
    sides = np.concatenate([rows.lower[index] for _, _, rows, index in parts])
    if not basis.size or not np.isfinite(sides).all():
        return form
    weighted = np.abs(sides)[:, None] * basis
    moves = -weighted @ lstsq(basis.T @ weighted, sides @ basis)
    if not (np.abs(moves) <= rounding * np.abs(sides)).all():
        return form
    by_block = np.split(moves, np.cumsum([len(index) for *_, index in parts]))
    return _shifted(
        form, {k: np.bincount(index, move, rows.size) for (k, _, rows, index), move in zip(parts, by_block)}
    )


def _rows(program: Program) -> list[tuple[int, Block, Interval]]:
    each = enumerate(program.blocks)
    return [(k, b, b.piece) for k, b in each if isinstance(b.piece, Interval) and k != program.bounds]


def _shifted(form: Convex, shifts: Mapping[int, Array]) -> Convex:
    blocks = list(form.program.blocks)
    for k, block, rows in _rows(form.program):
        if k in shifts:
            moved = Interval(rows.lower + shifts[k], rows.upper + shifts[k], rows.label)
            blocks[k] = dataclasses.replace(block, piece=moved)
    return form.with_program(dataclasses.replace(form.program, blocks=blocks, memo=Memo()))
