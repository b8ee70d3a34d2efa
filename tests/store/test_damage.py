"""Damage is an error when a store is read, and `verify` names it."""

import json
import shutil
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import ecogscale as es
from ecogscale.framework.patients import summarise_each
from ecogscale.store import folders, publish
from ecogscale.store.contents import strays
from ecogscale.store.location import Location
from ecogscale.store.summaries import Summaries, digest
from ecogscale.store.verification import check_group
from tests.builders import recording


def result():
    values = da.from_array(np.random.default_rng(0).normal(size=(2, 40)), (2, 20))
    return xr.Dataset({"z": (("region", "time"), values)}, {"region": ["a", "b"]}, {"seed": 3})


def summarise(root, patients="ab"):
    store = Summaries(Location.of(root))
    found = summarise_each("step", dict.fromkeys(patients, result), store, digest)
    assert list(found) == list(patients)
    return [patient for _, patient in store.computed]


@pytest.fixture
def stores(tmp_path):
    events = pd.DataFrame({"onset": [1.25], "trial_type": ["go"]})
    es.Cohort.create(tmp_path / "cohort").add(recording(), patient="a", events=events)
    es.save_result(result(), tmp_path / "result")
    with folders.writing(tmp_path / "folder", "networks", overwrite=False) as folder:
        folder.save("contrast", result())
        folder.save_table("edges", pd.DataFrame({"t": [1.5]}))
    summarise(tmp_path / "summaries", "a")
    return tmp_path


def flip(file, at, bit=0):
    data = bytearray(file.read_bytes())
    data[at] ^= 1 << bit
    file.write_bytes(data)


def flip_somewhere(file):
    data = file.read_bytes()
    at = int(np.random.default_rng(len(data)).integers(len(data)))
    flip(file, at)


HARMS = {
    "lost": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-3]),
    "flipped": flip_somewhere,
}


def test_forty_flipped_bits_are_forty_errors(stores):
    file, rng = stores / "cohort/sub-a/ses-1/signal/c/0/0", np.random.default_rng(0)
    signal = es.Cohort.open(stores / "cohort").recording("a")["signal"]
    for at, bit in zip(rng.integers(file.stat().st_size, size=40), rng.integers(8, size=40), strict=True):
        flip(file, at, bit)
        with pytest.raises(es.EcogscaleError, match=r"signal/c/0/0 is damaged: .*checksum"):
            signal.compute()
        flip(file, at, bit)


def test_every_array_has_zarrs_checksum(stores):
    arrays = [json.loads(file.read_text()) for file in stores.rglob("zarr.json")]
    chains = [array["codecs"] for array in arrays if array["node_type"] == "array"]
    assert len(chains) == 13
    for codecs in chains:
        assert codecs[0].get("configuration", {}).get("codecs", codecs)[-1] == {"name": "crc32c"}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("store", ["cohort", "result", "folder", "summaries"])
def test_verify_names_whichever_file_is_harmed_and_no_other(stores, store, harm):
    assert es.verify(stores / store).empty
    for file in sorted(path for path in (stores / store).rglob("*") if path.is_file()):
        whole = file.read_bytes()
        HARMS[harm](file)
        [(path, problem)] = es.verify(stores / store).values
        assert file.match(path)  # A list that is lost has no known name.
        assert harm not in ("lost", "empty") or problem.partition(";")[0] == f"it is {harm}"
        file.write_bytes(whole)


@pytest.mark.parametrize("harm", HARMS)
def test_a_quick_check_finds_what_is_lost_or_empty_and_a_thorough_one_all(stores, harm):
    files = [stores / "folder/contrast.zarr/z/c/0/1", stores / "folder/edges.tsv"]
    for file in files:
        HARMS[harm](file)
    quick, thorough = (
        [damage.place.url for damage in check_group(Location.of(stores / "folder"), thorough=thorough)]
        for thorough in (False, True)
    )
    assert thorough == list(map(str, files))
    assert quick == (thorough if harm in ("lost", "empty") else [])


@pytest.mark.parametrize("part", ["zarr.json", "z/zarr.json"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "has lost"), (b"", "is empty"), (b'{"zarr', "not valid JSON"), (b"[]", "not the JSON object")],
)
def test_unusable_metadata_name_their_cause(stores, part, content, cause):
    file = stores / "result" / part
    file.unlink() if content is None else file.write_bytes(content)
    with pytest.raises(es.EcogscaleError, match=cause) as caught:
        es.open_result(stores / "result").compute()
    assert caught.typename == "DamagedError"
    assert str(file) in str(caught.value)


def test_every_flipped_bit_of_a_document_is_found(tmp_path):
    place = Location.of(tmp_path)
    publish.write_group(place, {"onset": 1.25})
    for at in range((tmp_path / "zarr.json").stat().st_size):
        for bit in range(8):
            flip(tmp_path / "zarr.json", at, bit)
            with pytest.raises(es.EcogscaleError, match="is damaged"):
                publish.find(place)
            flip(tmp_path / "zarr.json", at, bit)


@pytest.mark.parametrize(("part", "number"), [("zarr.json", b"250.0"), ("events/zarr.json", b"1.25")])
def test_an_altered_rate_or_onset_is_not_read(stores, part, number):
    file = stores / "cohort/sub-a/ses-1" / part
    flip(file, file.read_bytes().index(number))
    with pytest.raises(es.EcogscaleError, match="does not match its checksum"):
        es.Cohort.open(stores / "cohort").events("a")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_what_zarr_rewrote_opens_unchecked_until_it_is_upgraded(stores):
    path = stores / "result"
    xr.Dataset({"extra": ("region", [1.0, 2.0])}).to_zarr(path, mode="a")
    zarr.open_group(path).attrs.update(ecogscale="result", format_version=2, note="mine")
    with pytest.warns(es.EcogscaleWarning, match="rewritten by another program"):
        assert es.verify(path).empty
    before = es.open_result(path).compute()
    assert (before.attrs["note"], before["extra"].values.tolist()) == ("mine", [1, 2])
    assert es.upgrade(path) == [str(path)]
    xr.testing.assert_identical(es.open_result(path).compute(), before)
    flip(path / "zarr.json", (path / "zarr.json").read_bytes().index(b"mine"))
    assert es.verify(path)["path"].tolist() == [str(path / "zarr.json")]


def test_drafts_and_a_version_moved_aside_are_no_damage(stores):
    patient = stores / "cohort/sub-a"
    (patient / ".ses-2.0123456789ab.partial").mkdir()
    (patient / ".ses-2.0123456789ab.partial/zarr.json").write_bytes(b"")
    (patient / "ses-1").rename(patient / ".ses-1.previous")
    with warnings.catch_warnings(action="error"):
        assert es.verify(stores / "cohort").empty
    assert not publish.has_lost_marker(Location.of(patient / "ses-1"))


def test_a_damaged_group_can_be_withdrawn(stores):
    for name, harm in (("result", "lost"), ("folder", "empty")):
        HARMS[harm](stores / name / "zarr.json")
        assert publish.has_lost_marker(Location.of(stores / name)) == (harm == "lost")
        publish.withdraw(Location.of(stores / name))
    assert sorted(path.name for path in stores.iterdir()) == ["cohort", "summaries"]


def test_a_folder_knows_its_members(stores):
    path = stores / "folder"
    for name in ("notes.tsv", "hubs.tsv", ".DS_Store"):
        (path / name).write_text("mine")
    assert strays(Location.of(path)) == ["hubs.tsv", "notes.tsv"]
    folder = folders.Folder.open(path, "networks")
    assert "contents" not in folder.attrs
    assert folder.result("contrast").attrs == {"seed": 3}
    flip(path / "edges.tsv", -2)
    with pytest.raises(es.EcogscaleError, match=r"edges\.tsv is damaged"):
        folder.table("edges")
    shutil.rmtree(path / "contrast.zarr")
    assert es.verify(path)["path"].tolist() == [str(path / "contrast.zarr"), str(path / "edges.tsv")]
    (path / "zarr.json").unlink()
    assert strays(Location.of(path)) == ["hubs.tsv", "notes.tsv"]
    (path / ".contents.json").unlink()  # as in a folder of an earlier release
    assert strays(Location.of(path)) == ["notes.tsv"]


@pytest.mark.parametrize("harm", ["lost", "empty"])
def test_summaries_mend_themselves(tmp_path, harm):
    assert summarise(tmp_path, "abc") == ["a", "b", "c"]
    for pattern in ("zarr.json", "sub-a/*/zarr.json", "sub-c/*/z/c/0/1"):
        HARMS[harm](next(tmp_path.glob(pattern)))
    assert summarise(tmp_path, "abc") == ["a", "c"]
    assert es.verify(tmp_path).empty


def test_a_cohort_without_its_marker_is_not_taken_for_summaries(stores):
    (stores / "cohort/zarr.json").unlink()
    with pytest.raises(es.EcogscaleError):
        summarise(stores / "cohort")
    assert not (stores / "cohort/zarr.json").exists()


def test_the_command(stores, cli):
    assert "no damage found" in cli("verify", stores / "cohort").out
    (stores / "cohort/zarr.json").unlink()
    (stores / "cohort/sub-a/ses-1/x/c/0").write_bytes(b"")
    assert cli("verify", stores / "cohort", status=1).out.splitlines() == [
        f"{stores}/cohort/sub-a/ses-1/x/c/0: it is empty",
        f"{stores}/cohort/zarr.json: it is lost",
    ]
    assert "does not exist" in cli("verify", stores / "nothing", status=1).err
    assert "not an ecogscale store" in cli("verify", stores, status=1).err
