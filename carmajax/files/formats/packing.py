"""The compression around a file."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from carmajax.files.formats.base import chosen, require_size, whole

_STREAMS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh\d(1AY&SY|\x17rE8P)": ("bz2", bz2.open),
    rb"\xfd7zXZ\x00": ("xz", lzma.open),
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OverflowError)
_DEEPEST = 3


def head(file: IO[bytes], size: int = 4096) -> bytes:
    start = file.read(size)
    file.seek(0)
    return start


def _member(archive: zipfile.ZipFile, wanted: str | int | None, notes: list[str]) -> IO[bytes]:
    files = [x for x in archive.infolist() if not re.search(r"(^|/)(\.|__MACOSX|$)", x.filename)]
    names = [x.filename for x in files]
    if "header.npy" in names:
        raise ValueError("the file is a saved fit, not a table; open it with forecast or cj.load")
    if "mimetype" in names:
        raise ValueError("the file is an OpenDocument file; save it as xlsx or CSV")
    data = [i for i, x in enumerate(names) if not re.search(r"meta|read.?me|licen[sc]e", x, re.I)]
    if not files:
        raise ValueError("the zip archive is empty")
    if wanted is None and len(data) != 1 and len(files) > 1:
        raise ValueError(f"choose a file of the zip archive with --member; it has {names[:20]}")
    place = (data or [0])[0] if wanted is None else chosen(names, wanted, "--member")
    if len(files) > 1:
        notes.append(f"of the archive's {len(files)} files, {names[place]!r} is read (--member)")
    require_size(files[place].file_size)
    try:
        return archive.open(files[place])
    except (RuntimeError, ValueError) as error:  # a password, or a method that Python lacks
        raise ValueError(f"the zip archive cannot be opened ({error}); unpack it first") from error


@contextlib.contextmanager
def unpacked(
    path: Path, member: str | int | None, notes: list[str]
) -> Iterator[tuple[IO[bytes], list[str]]]:
    """A stream that can be rewound, and the kinds of compression that it passes through."""
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        require_size(path.stat().st_size)
        file = file if file.seekable() else io.BytesIO(whole(file))
        layers: list[str] = []
        try:
            while len(layers) < _DEEPEST:
                start = head(file)
                if stream := next((x for k, x in _STREAMS.items() if re.match(k, start)), None):
                    layers.append(stream[0])
                    file = stack.enter_context(stream[1](file))
                    continue
                if not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                    break
                layers.append("zip")
                # A zip is read from its end, to which a compressed stream may be endlessly far.
                file = io.BytesIO(whole(file)) if len(layers) > 1 else file
                try:
                    archive = stack.enter_context(zipfile.ZipFile(file))
                except (NotImplementedError, ValueError) as error:
                    raise zipfile.BadZipFile(error) from error
                if "[Content_Types].xml" in archive.namelist():
                    layers.pop()
                    file.seek(0)
                    break
                file = stack.enter_context(_member(archive, member, notes))
            if member is not None and "zip" not in layers:
                raise ValueError("--member is only for zip archives")
            yield file, layers
        except _DAMAGE as error:
            if not layers:
                raise
            kind = "zip archive or xlsx workbook" if layers[-1] == "zip" else f"{layers[-1]} stream"
            raise ValueError(
                f"the file's {kind} is damaged or cut short ({error}); download it again"
            ) from error
