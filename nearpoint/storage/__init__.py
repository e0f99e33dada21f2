"""Models in files. docs/file-format.md defines the format."""

from __future__ import annotations

import os

import numpy as np

from nearpoint.errors import ModelError
from nearpoint.storage import archive
from nearpoint.storage.model import Saved, decode, encode
from nearpoint.storage.values import cause_of

__all__ = ["Saved", "load", "save"]


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    """Write a model. If that fails, a file already at `path` stays as it was."""
    try:
        contents = encode(saved)
        with np.errstate(all="ignore"):
            decode(contents)  # a model past the limits is refused now, while it still exists
        archive.write(path, contents)
    except ValueError as error:
        raise ModelError(f"cannot save {os.fspath(path)}: {error}") from None


def load(path: str | os.PathLike[str]) -> Saved:
    """Read a model. A file that cannot be opened gives an `OSError`, and any other fault a `ValueError`."""
    with open(path, "rb") as file, np.errstate(all="ignore"):
        try:
            return decode(archive.read(file))
        except Exception as error:  # zipfile, zlib, json and SymPy each have their own kinds
            raise ValueError(f"cannot load {os.fspath(path)}: {cause_of(error)}") from error
