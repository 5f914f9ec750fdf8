"""The container of saved results: a zip of one JSON header and plain NumPy arrays."""

import contextlib
import io
import json
import math
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from carmajax.core.types import FilePath, Record
from carmajax.core.version import __version__
from carmajax.core.writing import replacing

FORMAT, VERSION = "carmajax-fit", 5
# A file may unpack to so many bytes, or to so many times its size.
_ALWAYS, _INFLATION = 2**28, 100
_MOST_DEFLATED = 1040  # what the compression can do at best


def write_archive(path: FilePath, content: Record) -> None:
    """Write nested lists, dicts, numbers, text and arrays. A failure leaves any old file whole."""
    arrays: Record = {}

    def stash(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"cannot save a value of type {type(value).__name__}")
        name = f"array{len(arrays)}"
        arrays[name] = array
        return {"@array": name}

    header = {"format": FORMAT, "version": VERSION, "writer": __version__, **content}
    text = json.dumps(header, default=stash).encode()
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: the folder {target.parent} does not exist")
    with replacing(target) as file:
        np.savez_compressed(file, header=np.frombuffer(text, dtype=np.uint8), **arrays)


def damaged(path: FilePath, cause: object) -> ValueError:
    return ValueError(f"{path} is damaged, or is not a saved carmajax fit ({cause})")


@contextlib.contextmanager
def reading(path: FilePath, *passed: type[Exception]) -> Iterator[None]:
    """What is wrong in a file can raise any kind of error."""
    try:
        yield
    except passed:
        raise
    except Exception as error:
        raise damaged(path, str(error)[:200] or type(error).__name__) from error


def _array(raw: bytes) -> np.ndarray:
    file = io.BytesIO(raw)
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, fortran, kind = read(file)
    if kind.kind not in "biufc":
        raise ValueError(f"it holds an array of type {kind}")
    flat = np.frombuffer(raw, kind, offset=file.tell())
    return flat.reshape(shape, order="F" if fortran else "C").copy(order="K")


def _members(file: IO[bytes], path: FilePath, limit: int) -> dict[str, np.ndarray]:
    def check(size: int) -> None:
        if size > limit:
            raise ValueError(
                f"{path} unpacks to {size >> 20} MB, over the limit of {limit >> 20} MB for a file "
                f"of its size; if you trust it, use cj.load(path, max_bytes={size})"
            )

    arrays = {}
    with reading(path):
        archive = zipfile.ZipFile(file)
        if any(x.file_size > _MOST_DEFLATED * (x.compress_size + 1) for x in archive.infolist()):
            raise ValueError("the size of a member is impossible")
    check(sum(x.file_size for x in archive.infolist()))
    with reading(path):
        for member in archive.infolist():
            # With a length, no more is inflated than the member declares.
            with archive.open(member) as stream:
                raw = stream.read(member.file_size + 1)
            arrays[member.filename.removesuffix(".npy")] = _array(raw)
    # Whatever its type and width, each row may become a float.
    shapes = (x.shape for name, x in arrays.items() if name != "header")
    check(8 * sum(math.prod(max(n, 1) for n in shape) for shape in shapes))
    return arrays


def read_archive(path: FilePath, limit: int | None = None) -> Record:
    """What `write_archive` wrote. Sizes and checksums are checked before anything is parsed."""
    with open(path, "rb") as file:
        limit = limit or max(_ALWAYS, _INFLATION * os.fstat(file.fileno()).st_size)
        arrays = _members(file, path, limit)
    with reading(path):
        header = json.loads(
            arrays["header"].tobytes(),
            object_hook=lambda x: arrays[x["@array"]] if set(x) == {"@array"} else x,
        )
        kind, newer = str(header["format"]), int(header["version"]) > VERSION
    if kind != FORMAT:
        raise damaged(path, f"its format is {kind!r}")
    if newer:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than the version {VERSION} "
            f"that carmajax {__version__} reads; upgrade carmajax"
        )
    return header


def require_shapes(record: Record, **shapes: tuple[int, ...]) -> None:
    for name, shape in shapes.items():
        if np.shape(record[name]) != shape or np.asarray(record[name]).dtype.kind not in "biuf":
            raise ValueError(f"its {name} are not numbers of shape {shape}")


def attributes(source: object, names: tuple[str, ...]) -> Record:
    return {name: getattr(source, name) for name in names}
