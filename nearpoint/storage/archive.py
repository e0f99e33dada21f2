"""The container: a ZIP archive of a JSON manifest and two flat NumPy arrays."""

from __future__ import annotations

import json
import os
import re
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from nearpoint.core.data import Array

FORMAT, VERSION = "nearpoint", 3
MANIFEST = "manifest.json"
ARRAYS = {"floats.npy": "<f8", "integers.npy": "<i8"}

MAX_MANIFEST = 2**28  # bytes: a few million nodes
MAX_UNPACKED = 2**34  # bytes in one member: the largest array that a model may hold
# We never compress, but a file that was repacked by hand should open. A ZIP bomb grows a thousandfold.
FREE_GROWTH, MAX_GROWTH = 2**24, 20

_NPY_MAGIC = b"\x93NUMPY\x01\x00"
_NPY_HEADER = re.compile(rb"\{'descr': '(<[fi]8)', 'fortran_order': False, 'shape': \((\d{1,18}),\), \} *\n")


class Contents(NamedTuple):
    """A manifest, and the arrays that it points into."""

    manifest: dict[str, Any]
    floats: Array
    integers: Array


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    """Write beside the target and then rename, so that no reader sees part of a file."""
    manifest = {"format": FORMAT, "version": VERSION, **contents.manifest}
    text = json.dumps(manifest, allow_nan=False, separators=(",", ":")).encode()
    _require_size(MANIFEST, len(text), MAX_MANIFEST)
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError("it is a folder or a device; give the path of a file")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                # A bare ZipInfo has a fixed date, so the same model gives the same bytes.
                archive.writestr(zipfile.ZipInfo(MANIFEST), text)
                for (name, dtype), array in zip(ARRAYS.items(), (contents.floats, contents.integers)):
                    with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                        np.save(member, array.astype(dtype, copy=False), allow_pickle=False)
                    _require_size(name, archive.getinfo(name).file_size, MAX_UNPACKED)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode & 0o777)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def read(file: BinaryIO) -> Contents:
    """The contents of an open file. No member is unpacked before its size has been checked."""
    room = FREE_GROWTH + MAX_GROWTH * os.fstat(file.fileno()).st_size
    try:
        with zipfile.ZipFile(file) as archive:
            manifest = _manifest(_member(archive, MANIFEST, min(room, MAX_MANIFEST)))
            floats, integers = (
                _array(name, _member(archive, name, min(room, MAX_UNPACKED))) for name in ARRAYS
            )
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OSError) as error:
        raise ValueError(f"it is cut short, corrupt, or not a nearpoint file ({error})") from None
    return Contents(manifest, floats, integers)


def _require_size(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"{name} is too large: {size:,} bytes, past the limit of {limit:,}")


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    if name not in archive.namelist():
        raise ValueError(f"it holds no {name}, so it is corrupt or not a nearpoint file")
    info = archive.getinfo(name)
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or info.flag_bits & 1:
        raise ValueError(f"{name} is encrypted, or compressed by a method other than deflate")
    _require_size(name, max(info.file_size, info.compress_size), limit)
    with archive.open(info) as member:
        return member.read(info.file_size)  # with no count, a false size would not bound the unpacking


def _manifest(text: bytes) -> dict[str, Any]:
    try:
        manifest = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{MANIFEST} is not valid JSON ({error})") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ValueError(f"{MANIFEST} does not describe a nearpoint model")
    version = manifest.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"its format version is {version!r:.40}, which is not a positive whole number")
    if version > VERSION:
        raise ValueError(
            f"it has the newer format version {version}, and this release reads up to {VERSION}; "
            "upgrade nearpoint"
        )
    return manifest


def _array(name: str, data: bytes) -> Array:
    """Only the one header that we write is accepted, so no text is evaluated and no object is built."""
    start = 10 + int.from_bytes(data[8:10], "little")
    header = _NPY_HEADER.fullmatch(data[10:start])
    if not data.startswith(_NPY_MAGIC) or header is None or header[1].decode() != ARRAYS[name]:
        raise ValueError(f"{name} is not a flat NumPy array of type {ARRAYS[name]}")
    if 8 * int(header[2]) != len(data) - start:
        raise ValueError(f"{name} declares {int(header[2]):,} entries, but holds {len(data) - start:,} bytes")
    return np.frombuffer(data, ARRAYS[name], offset=start)
