"""A saved fit is believed only if it is whole."""

import io
import os
import random
import zipfile
from pathlib import Path

import numpy as np
import pytest

import carmajax as cj
from carmajax.batch.records import encode
from carmajax.files.archive import read_archive, write_archive

SAMPLES = sorted(Path(__file__).parents[1].glob("*/samples/*.npz"))
EFFORT = int(os.environ.get("CARMAJAX_FUZZ", "1"))


@pytest.mark.parametrize(
    ("sample", "stride"),
    [
        *((x, 97) for x in SAMPLES if x.stem in ("fit-v1", "driver-v5")),
        *(pytest.param(x, 1, marks=pytest.mark.slow) for x in SAMPLES),
    ],
    ids=lambda x: getattr(x, "name", x),
)
def test_no_flipped_bit_or_cut_changes_a_fit(tmp_path, sample, stride):
    raw, whole, path = sample.read_bytes(), encode(read_archive(sample)), tmp_path / "fit"
    for place in range(0, 8 * len(raw), stride):
        i, bit = divmod(place, 8)
        for content in [raw[:i] + bytes([raw[i] ^ 1 << bit]) + raw[i + 1 :]] + [raw[:i]] * (
            not bit
        ):
            path.write_bytes(content)
            try:
                assert encode(read_archive(path)) == whole
            except ValueError as error:
                assert "is damaged" in str(error)


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for name, x in value.items() if isinstance(value, dict) else enumerate(value[:2]):
            yield from places(x, (*path, name))


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda x: x.name)
def test_a_file_with_valid_checksums_and_wrong_content(tmp_path, sample):
    """It is refused, or else it can be shown."""
    odd = [None, -1, 10**12, "x", [], {}, np.zeros(0), np.ones((3, 2)), np.ones(7, dtype=bool)]
    for seed in range(40 * EFFORT):
        pick, record = random.Random(seed), read_archive(sample)
        *above, last = pick.choice(list(places(record))[1:])
        part = record
        for name in above:
            part = part[name]
        part[last] = pick.choice(odd)
        write_archive(tmp_path / "fit", record)
        try:
            fit = cj.load(tmp_path / "fit")
        except ValueError as error:
            assert str(tmp_path) in str(error) or "build=" in str(error), seed
        else:
            assert len(fit.conf_int()) == len(fit.param_names) and repr(fit), (above, last)


@pytest.mark.parametrize("shape", [(2**26,), (2**40, 0)])
def test_a_small_file_cannot_claim_much_memory(tmp_path, shape):
    record = read_archive(SAMPLES[0])
    write_archive(tmp_path / "fit", record | {"more": np.zeros(shape, dtype=bool)})
    with pytest.raises(ValueError, match="over the limit of 256 MB.*max_bytes="):
        cj.load(tmp_path / "fit")
    assert cj.load(tmp_path / "fit", max_bytes=2**44).loglik == record["estimate"]["loglik"]


def test_no_object_is_unpickled(tmp_path):
    np.save(file := io.BytesIO(), np.array(["text"], dtype=object))
    with zipfile.ZipFile(tmp_path / "fit", "w") as archive:
        archive.writestr("header.npy", file.getvalue())
    with pytest.raises(ValueError, match="type object"):
        cj.load(tmp_path / "fit")


def test_saving_over_a_private_file_keeps_it_private(tmp_path):
    (tmp_path / "fit").touch(mode=0o600)
    cj.load(SAMPLES[0]).save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_mode & 0o777 == 0o600
