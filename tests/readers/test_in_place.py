"""Cohorts that read their samples from the source, and what ingesting writes or leaves."""

import json
import shutil
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

import ecogscale as es
from ecogscale.errors import DamagedError, InputError
from ecogscale.readers.recipes import recipe_of, signal_from
from ecogscale.store import signal as signals
from ecogscale.store.cohort import sessions_of
from ecogscale.store.location import Location
from tests.builders import files_in, flip_bit, names, noise, write_bids, write_brainvision, write_edf
from tests.readers import layouts, test_fuzzing, test_mef_damage, test_vendors
from tests.readers.test_hdf5_files import originals  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::ecogscale.EcogscaleWarning")
EDF = "sub-01/ieeg/sub-01_task-rest_ieeg.edf"


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signals, "CHUNK_BYTES", 4096)  # Even these recordings then have several shards.
    monkeypatch.setattr(signals, "SHARD_BYTES", 8192)


def ingest(source="bids", cohort="c", **options):
    table = es.ingest(source, cohort, **options)
    return [f"failed: {row.notes}" if row.status == "failed" else row.status for row in table.itertuples()]


def samples(cohort="c"):
    return es.Cohort.open(cohort).recording("01")["signal"].values


def write_id(cohort="c"):
    session = sessions_of(es.Cohort.open(cohort))[0]
    return session.signal.array.metadata["attributes"]["write_id"]


def holds_samples(cohort="c"):
    return any(Path(cohort).rglob("signal"))


def mixed_rates(folder):
    rows = [*noise(3), noise(1, 500)[0]]
    return write_edf(folder / "a.edf", rows, [250, 250, 250, 125], names())


def fif(folder):
    raw = mne.io.RawArray(noise(), mne.create_info(names(), 250, "seeg"), verbose=False)
    raw.set_annotations(mne.Annotations([1], [0.5], ["BAD_pop"], ch_names=[["A2"]]))
    raw.save(folder / "a_raw.fif", verbose=False)
    return folder / "a_raw.fif"


def matlab(folder):
    savemat(folder / "a.mat", {"data": noise().T * 1e6})
    return folder / "a.mat"


def numpy(folder):
    np.save(folder / "a.npy", noise() * 1e6)
    return folder / "a.npy"


UNITLESS = ("bdf", "mef3", "matlab", "numpy")
FORMATS = {
    **{name: case[0] for name, case in test_fuzzing.CASES.items() if name != "nihon companions"},
    **{write.__name__: write for write in (*test_vendors.KNOWN, mixed_rates, fif, matlab, numpy)},
    "brainvision by pybv": lambda folder: write_brainvision(folder / "a.vhdr", noise(), 250, names()),
    "eeglab": layouts.eeglab,
    "eeglab with fdt": lambda folder: layouts.eeglab(folder, beside=True),
    "mef3": lambda folder: test_mef_damage.write(folder / "a.mefd"),
    "a.nwb": None,
    "a.bo": None,
}


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.slow
def test_every_format_gives_the_same_samples_by_every_way(name, tmp_path, archive, request):
    (folder := tmp_path / "in").mkdir()
    if FORMATS[name]:
        path = FORMATS[name](folder)
    else:
        path = Path(shutil.copy(request.getfixturevalue("originals") / name, folder))
    options = {"patient": "01", "sfreq": 250, "units": "uV" if name in UNITLESS else None}
    url = f"{archive.upload(folder, 'in')}/{path.relative_to(folder)}".removesuffix("/.")
    assert ingest(path, "copy", **options) == ["written"]
    expected = es.Cohort.open("copy")
    for cohort, source, copy in (("a", path, False), ("b", url, False), ("c", url, True)):
        assert ingest(source, cohort, copy=copy, **options) == ["written"]
        assert holds_samples(cohort) == copy
        assert_array_equal(samples(cohort), samples("copy"))
        assert es.Cohort.open(cohort).events("01").equals(expected.events("01"))
        archive.take_requests()
        assert ingest(source, cohort, copy=copy, **options) == ["unchanged"]
        assert not [key for _, key in archive.take_requests() if key and key != url.split("/", 3)[3]]


def test_all_that_takes_a_cohort_takes_one_without_a_copy(cli):
    for seed, patient in enumerate(("01", "02")):
        write_bids(Path("bids"), patient, noise(samples=5000, seed=seed))
    cli("ingest", "bids", "c", "--no-copy")
    ingest(cohort="copy")
    assert not holds_samples()
    assert es.verify("c").empty
    for name in ("c", "copy"):
        cli("preprocess", name, f"{name}-clean", "--sfreq", 125)
    assert_array_equal(samples("c-clean"), samples("copy-clean"))
    places = [[20, -10, 10], [30, 0, 0]]
    linked, copied = (es.supereeg.fit(es.Cohort.open(name)).correlation(places) for name in ("c", "copy"))
    np.testing.assert_allclose(linked, copied, rtol=1e-12)
    es.Cohort.open("c").save("saved")
    shutil.rmtree("bids")
    assert_array_equal(samples("saved"), samples("copy"))
    assert not any(b"_ieeg.edf" in content for content in files_in(Path("saved")).values())
    assert len(es.verify("c")) == 2


@pytest.mark.parametrize("in_bucket", [False, True])
def test_a_study_without_a_copy(in_bucket, archive, cli):
    for seed, patient in enumerate(("01", "02")):
        write_bids(Path("bids"), patient, noise(samples=5000, seed=seed))
    source = archive.upload("bids") if in_bucket else "bids"
    Path("study.toml").write_text(
        f'output = "out"\nreport = false\n[ingest]\nsource = "{source}"\ncopy = false\n'
        "[preprocess]\nsfreq = 125\n[supereeg]\n"
    )
    cli("run", "study.toml")
    [cohort] = {path.parents[2] for path in Path("out").rglob("checksums")}
    assert not holds_samples(cohort)
    np.testing.assert_allclose(samples(cohort), noise(samples=5000), atol=1e-8)
    before = {path: content for path, content in files_in(Path("out")).items() if "sub-" in str(path)}
    cli("run", "study.toml")
    assert before.items() <= files_in(Path("out")).items()
    identity = write_id(cohort)
    moved = archive.upload("bids", "moved")
    shutil.rmtree("bids")
    for key in archive.client.list_objects_v2(Bucket=archive.name, Prefix="bids/").get("Contents", ()):
        archive.client.delete_object(Bucket=archive.name, Key=key["Key"])
    Path("study.toml").write_text(Path("study.toml").read_text().replace(f'"{source}"', f'"{moved}"'))
    cli("run", "study.toml", "--verify")
    assert write_id(cohort) == identity
    np.testing.assert_allclose(samples(cohort), noise(samples=5000), atol=1e-8)


@pytest.mark.parametrize("mishap", ["altered", "cut", "gone", "a folder"])
def test_a_source_that_is_not_as_it_was_is_an_error(mishap, cli):
    write_bids(Path("bids"))
    ingest(copy=False)
    before, file = samples(), Path("bids", EDF)
    whole = file.read_bytes()
    if mishap == "altered":
        flip_bit(file)
    elif mishap == "cut":
        file.write_bytes(whole[:-500])
    else:
        file.unlink()
    if mishap == "a folder":
        file.mkdir()
    with pytest.raises(InputError, match=rf"{EDF}, but .*(changed|gone).* Restore that file"):
        samples()
    assert EDF in es.verify("c")["problem"][0]
    assert EDF in cli("preprocess", "c", "clean", status=1).err
    if mishap == "a folder":
        file.rmdir()
    file.write_bytes(whole)
    assert_array_equal(samples(), before)


@pytest.mark.parametrize("write", [numpy, mixed_rates])
def test_an_object_that_is_replaced_or_deleted_is_an_error(write, archive):
    Path("in").mkdir()
    path, options = write(Path("in")), {"patient": "01", "sfreq": 250, "units": "uV", "copy": False}
    url = f"{archive.upload('in', 'in')}/{path.name}"
    ingest(url, **options)
    before, identity = samples(), write_id()
    path.write_bytes(path.read_bytes()[:2000] + bytes(8) + path.read_bytes()[2008:])
    archive.upload("in", "in")
    with pytest.raises(InputError, match=f"{url}, but its samples have changed"):
        samples()
    assert ingest(url, **options) == ["written"]
    assert write_id() != identity
    assert not np.array_equal(samples(), before)
    archive.client.delete_object(Bucket=archive.name, Key=f"in/{path.name}")
    with pytest.raises(InputError, match=f"{url}, but it is gone"):
        samples()


def test_a_moved_source_is_relinked_under_the_same_identity(archive):
    write_bids(Path("bids"))
    ingest(copy=False)
    before, identity = samples(), write_id()
    Path("bids").rename("moved")
    assert ingest("moved", copy=False) == ["unchanged"]
    assert_array_equal(samples(), before)
    url = archive.upload("moved")
    shutil.rmtree("moved")
    assert ingest(url, copy=False) == ["unchanged"]
    assert_array_equal(samples(), before)
    assert write_id() == identity
    write_bids(Path("other"), volts=noise(seed=1))
    assert "from a file other than" in ingest("other", copy=False)[0]
    assert_array_equal(samples(), before)


def test_a_copy_is_made_when_asked_for_and_dropped_only_by_overwrite():
    write_bids(Path("bids"))
    ingest(copy=False)
    before = samples()
    assert (ingest(), holds_samples()) == (["written"], True)
    assert (ingest(copy=False), holds_samples()) == (["unchanged"], True)
    assert (ingest(copy=False, overwrite=True), holds_samples()) == (["written"], False)
    assert_array_equal(samples(), before)


@pytest.mark.parametrize("copy", [True, False])
def test_only_an_event_that_changes_samples_rewrites_the_signal(copy):
    events = Path(f"{write_bids(Path('bids'))}_events.tsv")
    events.write_text("onset\tduration\ttrial_type\n1\t0\tWORD\n")
    ingest(copy=copy)
    identity = write_id()
    Path("bids").rename("moved")
    assert ingest("moved", copy=copy) == ["unchanged"]
    events = Path("moved", *events.parts[1:])
    events.write_text(f"{events.read_text()}2\t0\tWORD\n")
    assert (ingest("moved", copy=copy), ingest("moved", copy=copy)) == (["written"], ["unchanged"])
    assert write_id() == identity
    assert es.Cohort.open("c").events("01")["onset"].tolist() == [1, 2]
    events.write_text(f"{events.read_text()}3\t0.2\tBAD_move\n")
    assert ingest("moved", copy=copy) == ["written"]
    assert write_id() != identity
    assert np.flatnonzero(np.isnan(samples()[0])).tolist() == list(range(750, 800))


def test_a_dry_run_gives_the_bytes_and_a_real_one_refuses_what_cannot_fit(monkeypatch, cli):
    write_bids(Path("bids"), "01", noise(samples=50_000))
    write_bids(Path("bids"), "02")
    assert es.ingest("bids", "c", dry_run=True)["bytes"].tolist() == [640_000, 12_800]
    assert es.ingest("bids", "c", dry_run=True, copy=False)["bytes"].tolist() == [0, 0]
    assert "about 653 kB would be written" in cli("ingest", "bids", "c", "--dry-run").out
    assert not Path("c").exists()
    monkeypatch.setattr(Location, "free_bytes", lambda _: 100_000)
    large, small = ingest()
    assert "about 640 kB, but only 100 kB is left" in large
    assert "--no-copy" in large
    assert small == "written"
    assert ingest(copy=False) == ["written", "unchanged"]


def released_recipe():
    """As the first release with recipes wrote them. Later ones must read this."""
    Path("a.bin").write_bytes(np.arange(12, dtype="<i2").tobytes())
    gain = {"dtype": "float32", "values": [1.0, 2.0]}
    file = {"path": str(Path("a.bin").absolute()), "anonymous": False}
    binary = {"kind": "binary", "file": file, "dtype": "<i2", "shape": [2, 2], "gain": gain}
    binary |= {"interleaved": True, "offset": 0, "padding": 0, "zero": 0}
    edf = {"kind": "edf", "file": file, "header_bytes": 8, "sample_bytes": 2, "counts": [2, 2], "records": 1}
    edf |= {"channels": [0, 1], "gain": gain, "zero": gain, "per_record": 2}
    joined = {"kind": "joined", "parts": [binary, edf]}
    spread = {"kind": "spread", "source": joined, "firsts": [0, 2, 4], "places": [0, 3]}
    scaled = {"kind": "calibrated", "source": spread, "scales": gain, "watched": [0], "sfreq": 100.0}
    parts = [{"rows": [1], "spans": [[0, 1]]}]
    return {"kind": "blanked", "source": scaled | {"breaks": []}, "parts": parts}


def test_released_recipes_stay_readable(originals):  # noqa: F811
    signal = signal_from(recipe := released_recipe())
    assert_array_equal(signal.read(0, 5), [[0, 2, np.nan, 3, 4], [np.nan, 12, np.nan, 16, 20]])
    assert json.loads(json.dumps(recipe_of(signal))) == recipe
    file = {"path": str(numpy(Path.cwd())), "anonymous": False}
    reopened = {"kind": "reopened", "file": file, "shape": [4, 1000], "sfreq": 250.0, "series": None}
    assert_array_equal(signal_from(reopened | {"names": [], "intracranial": []}).read(0, 1000), noise() * 1e6)
    hdf5 = {"kind": "hdf5", "file": file | {"path": str(originals / "a.bo")}, "dataset": "/data", "offset": 0}
    hdf5 |= {"shape": [4, 1000], "gain": {"dtype": "float64", "values": [1.0]}}
    assert_array_equal(signal_from(hdf5).read(0, 1000), noise() * 1e6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"kind": "json:loads"}, "kind 'json:loads' is unknown"),
        ({"parts": 3}, "parts"),
        ({"source": {}}, "kind"),
    ],
)
def test_a_recipe_names_no_code_and_its_damage_is_said(change, cause):
    with pytest.raises(DamagedError, match=f"{cause}.* Ingest the recording again"):
        signal_from(released_recipe() | change)
