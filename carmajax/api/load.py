"""Opening saved fits."""

from collections.abc import Callable
from typing import Any

from carmajax.core.types import FilePath
from carmajax.files.archive import read_archive, reading
from carmajax.models.base import Model
from carmajax.models.families import WrongBuild
from carmajax.results.fit import Fit
from carmajax.results.posterior.result import restore_posterior
from carmajax.results.saving import restore_fit
from carmajax.svarma.results.fit import SVARMAFit
from carmajax.svarma.results.saving import restore_svarma

# What restores each kind of saved result.
_KINDS: dict[str, Callable[..., object]] = {
    "fit": lambda *saved: Fit(restore_fit(*saved)),
    "svarma": lambda *saved: SVARMAFit(restore_svarma(*saved)),
    "posterior": restore_posterior,
}


def load(
    path: FilePath, *, build: Callable[..., Model] | None = None, max_bytes: int | None = None
) -> Any:
    """Read a fit or a posterior that `save` wrote. Nothing in the file is executed.

    Args:
        path: the file.
        build: for a `Parametric` model, its function, which is never stored. Without it the fit
            keeps its estimates and can predict, and its `model` is the one that was built; what
            must vary the parameters, such as a profile, is refused. For an `SVARMA` with densities
            of the user's own, the `shocks` of its model.
        max_bytes: the most that the file may unpack to; by default 256 MB, or 100 times its size.

    Raises:
        ValueError: if the file is damaged, or comes from a newer version.
    """
    if max_bytes is not None and (type(max_bytes) is not int or max_bytes < 1):
        raise ValueError(f"max_bytes must be a positive integer, got {max_bytes!r}")
    record = read_archive(path, max_bytes)
    with reading(path, WrongBuild, MemoryError):
        return _KINDS[record["kind"]](record, build)
