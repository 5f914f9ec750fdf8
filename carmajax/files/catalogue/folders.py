"""The files of a catalogue's folder, with Hive's partitions and the layout of HATS."""

import re
from collections.abc import Iterator
from pathlib import Path

# HATS places rows on the sky by these, which are no data.
_PIXELS = ("Norder", "Dir", "Npix")
# Its catalogues of these kinds repeat another one's rows, or only point to them.
_AUXILIARY = ("margin", "index", "association", "map")


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix in (".parquet", ".pq") or file.read(4) == b"PAR1"


def partitions(path: Path) -> dict[str, str | None]:
    """Return the columns that folders like band=g give a file. They are text, so 007 stays so."""
    import pyarrow as pa
    from pyarrow import dataset

    parts = [x for x in path.parts[:-1] if re.fullmatch(r"[^=]+=.*", x)]
    parts = list({x.partition("=")[0]: x for x in parts}.values())
    keys = [x.partition("=")[0] for x in parts]
    if not set(keys) - set(_PIXELS):
        return {}
    scheme = dataset.partitioning(pa.schema([(x, pa.string()) for x in keys]), flavor="hive")
    values = dataset.get_partition_keys(scheme.parse("/".join(["", *parts, path.name])))
    return {key: values.get(key) for key in keys if key not in _PIXELS}


def _property(folder: Path, files: tuple[str, ...], key: str) -> str | None:
    for path in (folder / name for name in files):
        text = path.read_text("utf-8", "replace") if path.is_file() else ""
        if match := re.search(rf"(?m)^\s*{key}\s*[=:]\s*(.*\S)", text):
            return match[1].replace("\\", "")
    return None


def _entries(folder: Path, is_named: bool) -> list[Path]:
    """Return what may hold rows. Of a HATS collection, that is only its primary catalogue."""
    if primary := _property(folder, ("collection.properties",), "hats_primary_table_url"):
        if not (catalogue := folder / Path(primary).name).is_dir():
            raise ValueError(f"the HATS collection {folder} lacks its primary catalogue {primary}")
        return [catalogue]
    if kind := _property(folder, ("hats.properties", "properties"), "dataproduct_type"):
        pixels = [*folder.glob("dataset/Norder=*"), *folder.glob("Norder=*")]
        return sorted(pixels) if is_named or kind not in _AUXILIARY else []
    # Writers keep their notes and unfinished files under such names.
    entries = [x for x in sorted(folder.iterdir()) if x.name[0] not in "._" or "=" in x.name]
    return [x for x in entries if x.name != "data_thumbnail.parquet"]


def parquet_files(folder: Path, spared: list[Path], above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield those at any depth, through links too, but none of the results, which are `spared`."""
    above = (*above, folder.resolve())
    for path in _entries(folder, len(above) == 1):
        if not path.exists():
            raise ValueError(f"the link {path} leads nowhere; mend it or remove it")
        if path.resolve() in (*spared, *above):
            continue
        if path.is_dir():
            yield from parquet_files(path, spared, above)
        elif path.is_file() and is_parquet(path):
            yield path
