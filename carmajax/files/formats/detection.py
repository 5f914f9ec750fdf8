"""A file's format, told by its content."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

from carmajax.files.formats import astronomy, frames, r_objects, text, workbook
from carmajax.files.formats.base import Cells, Choices, Fields
from carmajax.files.formats.packing import head, unpacked

_MARK = rb"(?:\xef\xbb\xbf)?\s*"


class Format(NamedTuple):
    name: str
    start: bytes  # a pattern for the first bytes
    read: Callable[[IO[bytes], Choices], Cells | Fields]
    options: tuple[str, ...] = ()


_TEXT = ("separator", "encoding", "table")
# The first that matches is used.
FORMATS = (
    Format("xlsx", rb"PK\x03\x04", workbook.read, ("sheet", "table")),
    Format("FITS", rb"SIMPLE  =", astronomy.read_fits, ("table",)),
    Format("VOTable", _MARK + rb"<(?s:.*)(?<=[<:])VOTABLE", astronomy.read_votable, ("table",)),
    Format("ECSV", _MARK + rb"# %ECSV", astronomy.read_ecsv, _TEXT),
    Format("IPAC", rb"(?:\\.*\n|\r?\n)*(?:\|.*\n){2,4}[^|\r\n]", astronomy.read_ipac, _TEXT),
    Format("Parquet", rb"PAR1\x15", frames.read_parquet),
    Format("Feather", rb"ARROW1\0|FEA1", frames.read_feather),
    Format("Stata", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", frames.read_stata),
    Format("SPSS", rb"\$FL[23]@", frames.read_spss),
    Format("R", rb"RD[XA][23]\n|X\n\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n", r_objects.read, ("table",)),
    Format("text", rb"", text.read, _TEXT),
)
_EXPORT = "export its table as CSV or Parquet"
_OTHERS = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as xlsx or CSV",
    _MARK + rb"(?i:<!doctype html|<html)": "a web page; the download may have failed",
    _MARK + rb"<\?xml": f"XML, but no VOTable; {_EXPORT}",
    _MARK + rb'(?:\[\s*)?\{\s*"': f"JSON; {_EXPORT}",
    rb"\x89HDF|CDF[\x01\x02\x05]": "HDF5 or NetCDF; open it with xarray, whose arrays fit takes",
    rb"\x93NUMPY": "a NumPy array; open it with numpy.load, and pass the array",
    rb"(?s:.{12})\xc2\xea\x81\x60|HEADER RECORD\*{7}": f"SAS data; {_EXPORT}",
    rb"%PDF-": "a PDF document, not a table",
    rb"version https://git-lfs": "a Git LFS pointer; run git lfs pull to fetch the data",
    rb"(?s:.{257})ustar[\0 ]": "a tar archive; unpack it first",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|\x1f\x9d": "a zstd, 7z, rar or Z archive; unpack it",
}


def read_source(path: Path, member: str | int | None, choices: Choices) -> Cells | Fields:
    notes: list[str] = []
    with unpacked(path, member, notes) as (file, layers):
        start = head(file, 2**16)
        detected = next(x for x in FORMATS if re.match(x.start, start))
        for pattern, what in _OTHERS.items() if detected.name == "text" else ():
            if re.match(pattern, start):
                raise ValueError(f"the file is {what}")
        for option in ("sheet", *_TEXT):
            if getattr(choices, option) is not None and option not in detected.options:
                kinds = ", ".join(x.name for x in FORMATS if option in x.options)
                raise ValueError(f"--{option} is only for {kinds}, and the file is {detected.name}")
        source = detected.read(file, choices)
    source.format = " in ".join([source.format, *layers[::-1]])
    source.notes[:0] = notes
    return source
