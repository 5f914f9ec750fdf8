"""The container of saved results: a zip of one JSON header and plain NumPy arrays."""

import json
import os
import zipfile
import zlib
from pathlib import Path

import numpy as np

from carmajax.core.types import FilePath, Record
from carmajax.core.version import __version__
from carmajax.core.writing import replacing

FORMAT, VERSION = "carmajax-fit", 2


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


def read_archive(path: FilePath) -> Record:
    """What `write_archive` wrote. The zip's checksums reveal damage."""
    with open(path, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise damaged(path, "it is no complete zip archive")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as arrays:
                header = json.loads(
                    arrays["header"].tobytes(),
                    object_hook=lambda x: arrays[x["@array"]] if set(x) == {"@array"} else x,
                )
            kind, newer = header["format"], header["version"] > VERSION
        except (
            zipfile.BadZipFile,
            zlib.error,
            LookupError,
            ValueError,
            TypeError,
            EOFError,
            OSError,
            RuntimeError,
        ) as error:
            raise damaged(path, error) from error
    if kind != FORMAT:
        raise damaged(path, f"its format is {kind!r}")
    if newer:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than the version {VERSION} "
            f"that carmajax {__version__} reads; upgrade carmajax"
        )
    return header


def attributes(source: object, names: tuple[str, ...]) -> Record:
    return {name: getattr(source, name) for name in names}
