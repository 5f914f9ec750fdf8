"""A directory of finished members, from which a killed batch resumes.

`manifest.json` says which batch it belongs to. Each `part-*.json` holds some members' records and
never changes. A file appears whole or not at all, so any number of hosts can share a directory.
"""

import os
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from carmajax.batch.records import decode, encode
from carmajax.core.types import FilePath, Record
from carmajax.core.writing import replacing

FORMAT, VERSION = "carmajax-checkpoint", 1


class Checkpoint:
    """`identity` holds a fingerprint of each thing that the records depend on."""

    def __init__(self, path: FilePath, identity: dict[str, str]) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(f"checkpoint must be the path of a directory, got {path!r}")
        self.path, self.identity = Path(path).expanduser().absolute(), identity
        self._unsaved: list[tuple[int, Record]] = []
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
        header = {"format": FORMAT, "version": VERSION, "identity": self.identity}
        with replacing(self.path / name) as file:
            file.write(f"{encode(header | content)}\n".encode())

    def _read(self, file: Path) -> list[tuple[int, Record]]:
        try:
            content = decode(file.read_text(encoding="utf-8"))
            kind, version = content["format"], content["version"]
            if (kind, version) == (FORMAT, VERSION):
                identity = dict(content["identity"])
                members = [] if file.name == "manifest.json" else content["members"]
                members = [(int(index), dict(record)) for index, record in members]
        except (ValueError, KeyError, TypeError) as error:
            remedy = "use a new path" if file.name == "manifest.json" else "delete it to redo it"
            raise ValueError(f"checkpoint file {file} is damaged ({error}); {remedy}") from error
        if (kind, version) != (FORMAT, VERSION):
            raise ValueError(
                f"checkpoint file {file} is in format {kind!r}, version {version}, but this "
                f"carmajax reads {FORMAT!r}, version {VERSION}; upgrade it, or use a new path"
            )
        names = identity | self.identity
        changed = [name for name in names if identity.get(name) != self.identity.get(name)]
        if changed:
            raise ValueError(
                f"checkpoint {self.path} belongs to another study or batch, which differs in its "
                f"{', '.join(changed)}; use a new path, or delete that one"
            )
        return members

    def members(self) -> Iterator[tuple[int, Record]]:
        """The saved records with their numbers. A member may occur more than once."""
        for file in sorted(self.path.glob("part-*.json")):
            yield from self._read(file)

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
