"""A directory of finished members, from which a killed batch resumes.

`manifest.json` says which batch it belongs to. Each `part-*.json` holds some members' records and
never changes. A file appears whole or not at all, so any number of hosts can share a directory.
"""

import hashlib
import os
import time
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path

from carmajax.batch.records import decode, encode
from carmajax.core import version
from carmajax.core.runtime import caller_level
from carmajax.core.tasks import holds_passing_fault
from carmajax.core.types import FilePath, Record
from carmajax.core.writing import replacing

FORMAT, VERSION = "carmajax-checkpoint", 2
_SEAL = b', "checksum": "'


def _sealed(content: Record) -> bytes:
    """JSON whose last field is the SHA-256 of all bytes before that field."""
    body = encode(content).encode()[:-1]
    return body + _SEAL + hashlib.sha256(body).hexdigest().encode() + b'"}\n'


def _opened(raw: bytes) -> Record:
    content = decode(raw.decode())
    if "checksum" in content or content["version"] == VERSION:
        body = raw.rpartition(_SEAL)[0]
        if content["checksum"] != hashlib.sha256(body).hexdigest():
            raise ValueError("its checksum does not match")
    return content


class Checkpoint:
    """`identity` holds a fingerprint of each thing that the records depend on."""

    def __init__(self, path: FilePath, identity: dict[str, str]) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(f"checkpoint must be the path of a directory, got {path!r}")
        self.path, self.identity = Path(path).expanduser().absolute(), identity
        self._unsaved: list[tuple[int, Record]] = []
        self._writers: set[str] = set()
        self._began = self._due = time.monotonic()
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"checkpoint {self.path} is a file; give a directory, or a new path")
        self.path.mkdir(parents=True, exist_ok=True)
        present = [x.name for x in self.path.iterdir() if not x.name.startswith(".")]
        if not present:
            self._write("manifest.json", {})
        elif "manifest.json" not in present:
            raise ValueError(
                f"checkpoint {self.path} holds other files and no manifest.json; give an empty "
                "directory or a new path"
            )
        self._read(self.path / "manifest.json")

    def _write(self, name: str, content: Record) -> None:
        header = {"format": FORMAT, "version": VERSION, "writer": version.__version__}
        with replacing(self.path / name) as file:
            file.write(_sealed(header | {"identity": self.identity} | content))

    def _read(self, file: Path) -> list[tuple[int, Record]]:
        try:
            content = _opened(file.read_bytes())
            kind, number = content["format"], content["version"]
            if known := kind == FORMAT and number in range(1, VERSION + 1):
                identity = dict(content["identity"])
                members = [] if file.name == "manifest.json" else content["members"]
                members = [(int(index), dict(record)) for index, record in members]
                members = [x for x in members if not holds_passing_fault(x[1])]
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            remedy = "use a new path" if file.name == "manifest.json" else "delete it to redo it"
            raise ValueError(f"checkpoint file {file} is damaged ({error}); {remedy}") from error
        if not known:
            raise ValueError(
                f"checkpoint file {file} is in format {kind!r}, version {number}, but this "
                f"carmajax reads {FORMAT!r}, version {VERSION}; upgrade it, or use a new path"
            )
        names = identity | self.identity
        changed = [name for name in names if identity.get(name) != self.identity.get(name)]
        if changed:
            raise ValueError(
                f"checkpoint {self.path} belongs to another study or batch, which differs in its "
                f"{', '.join(changed)}; use a new path, or delete that one"
            )
        if members:
            self._writers.add(str(content.get("writer", "of an earlier release")))
        return members

    def members(self) -> Iterator[tuple[int, Record]]:
        """The saved records with their numbers. A member may occur more than once."""
        for file in sorted(self.path.glob("part-*.json")):
            yield from self._read(file)
        if others := sorted(self._writers - {version.__version__}):
            warnings.warn(
                f"checkpoint {self.path} holds members from carmajax {' and '.join(others)}, and "
                f"this is version {version.__version__}; they are kept, although a new fit of "
                "them might differ",
                stacklevel=caller_level(),
            )

    def add(self, index: int, record: Record) -> None:
        self._unsaved.append((index, record))
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self._unsaved:
            name = f"part-{self._unsaved[0][0]:08d}-{uuid.uuid4().hex[:8]}.json"
            self._write(name, {"members": self._unsaved})
        # A kill loses at most about 2% of a long run, which leaves few files.
        now = time.monotonic()
        self._unsaved, self._due = [], now + min(max(1.0, (now - self._began) / 50), 60.0)
