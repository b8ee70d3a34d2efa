"""MATLAB's and NumPy's arrays, FieldTrip's structures, and folders of one file a channel."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.stats

import ecogscale as es
from ecogscale.readers.formats.matlab import read_matlab
from ecogscale.readers.formats.plain_arrays import Stated, read_numpy

VALUES = np.random.default_rng(0).normal(0, 40, (3, 3000)).round()
LABELS = ["A1", "A2", "B10"]


def cell(*parts):
    out = np.empty((1, len(parts)), object)
    for i, part in enumerate(parts):
        out[0, i] = part
    return out


def save_7_3(path, variables):
    """As MATLAB lays them out: transposed, with text as UTF-16 numbers and cells as references."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, part in value.items():
                put(node, field, part)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])), "char"
        elif np.asarray(value).dtype == object:
            refs = file.require_group("#refs#")
            parts = [[put(refs, str(len(refs)), part).ref] for part in value.ravel()]
            node, kind = group.create_dataset(name, data=parts, dtype=h5py.ref_dtype), "cell"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip"), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=["5", "7", "7.3"])
def save(request, tmp_path):
    def saved(name="a.mat", **variables):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        if request.param == "7.3":
            save_7_3(path, variables)
        else:
            scipy.io.savemat(path, variables, do_compression=request.param == "7")
        return path

    return saved


def ingested(path, **options):
    store = path.parent / "c.zarr"
    [outcome] = es.ingest(path, store, patient="01", overwrite=True, **options).itertuples()
    if outcome.status == "failed":
        raise ValueError(outcome.notes)
    return es.Cohort.open(store)


def microvolts(cohort):
    return 1e6 * cohort.recording("01")["signal"].values


@pytest.mark.parametrize("values", [VALUES, VALUES.T.astype("i2")], ids=["rows", "columns"])
def test_a_plain_array_with_what_lies_beside_it(save, values):
    path = save(
        data=values, time=np.arange(3000) / 500, info={"Fs": 500.0, "units": "uV"}, chan_names=cell(*LABELS)
    )
    cohort = ingested(path)
    np.testing.assert_allclose(microvolts(cohort), VALUES, atol=1e-3)
    assert (cohort.sessions["sfreq"][0], cohort.channels["channel"].tolist()) == (500, LABELS)
    travelled = pickle.loads(pickle.dumps(read_matlab(path, Stated()).signal))
    np.testing.assert_array_equal(travelled.read(1234, 1300), VALUES[:, 1234:1300])


def test_what_a_file_does_not_say_must_be_stated(save, tmp_path):
    path = save(raw=VALUES, filtered=VALUES / 2)
    options = {}
    for name, value in (("series", "raw"), ("sfreq", 200), ("units", "uV")):
        with pytest.raises(ValueError, match=f"--{name}"):
            ingested(path, **options)
        options[name] = value
    np.testing.assert_allclose(microvolts(ingested(path, **options)), VALUES, atol=1e-3)


@pytest.mark.parametrize(
    ("rows", "expected"), [(LABELS, LABELS), (["3", "1", "2"], ["1", "2", "3"]), (LABELS[:2], None)]
)
def test_channels_without_names_follow_the_table(tmp_path, rows, expected):
    np.save(tmp_path / "a.npy", np.asfortranarray(VALUES.T.astype(">f4")))
    (tmp_path / "t.csv").write_text(
        "name,x,y,z\n" + "".join(f"{r},{30 + i},0,0\n" for i, r in enumerate(rows))
    )
    options = {"sfreq": 200, "units": "uV", "electrodes": tmp_path / "t.csv"}
    if expected is None:
        with pytest.raises(ValueError, match="3 channels without names, and the table has 2 rows"):
            ingested(tmp_path / "a.npy", **options)
        return
    cohort = ingested(tmp_path / "a.npy", **options)
    np.testing.assert_allclose(microvolts(cohort), VALUES, atol=1e-3)
    assert cohort.channels["channel"].tolist() == expected
    assert cohort.channels["x"].tolist() == [30 + rows.index(name) for name in expected]


def test_fieldtrips_trials_are_parted_unless_they_were_consecutive(save):
    data = {
        "label": cell(*LABELS).T,
        "trial": cell(VALUES[:, :1500], VALUES[:, 1500:2000], VALUES[:, 2000:]),
        "time": cell(*(np.arange(n)[None] / 500 - 0.5 for n in (1500, 500, 1000))),
        "fsample": 1000.0,
        "sampleinfo": np.array([[1, 1500], [1501, 2000], [5001, 6000]]),
        "trialinfo": np.array([[7], [8], [7]]),
        "hdr": {"label": cell(*LABELS[::-1]), "chanunit": cell("mV", "uV", "uV")},
        "elec": {"label": cell(*LABELS), "chanpos": np.eye(3) * 3, "unit": "cm", "coordsys": "mni"},
    }
    cohort = ingested(save(data=data))
    expected = np.insert(VALUES * [[1], [1], [1000]], 2000, np.nan, axis=1)
    np.testing.assert_allclose(microvolts(cohort), expected, rtol=1e-5)
    np.testing.assert_allclose(
        cohort.events("01")[["onset", "trialinfo_1"]], [[0.5, 7], [3.5, 8], [4.502, 7]]
    )
    np.testing.assert_array_equal(cohort.channels[["x", "y", "z"]], np.eye(3) * 30)


@pytest.mark.parametrize(
    ("stems", "expected"),
    [
        (["s1_ch10", "s1_ch02", "s1_ch9"], ["2", "9", "10"]),
        (["p_LA10_raw", "p_LA2_raw", "p_LA9_raw"], ["LA2", "LA9", "LA10"]),
    ],
)
def test_one_file_for_each_channel(save, stems, expected):
    for stem, row in zip(stems, VALUES, strict=True):
        folder = save(f"block/{stem}.mat", trace=np.tile(row, 2), rate={"SampleRate": 500.0}).parent
    cohort = ingested(folder, units="uV")
    np.testing.assert_allclose(microvolts(cohort), np.tile(VALUES[[1, 2, 0]], 2), atol=1e-3)
    assert cohort.channels["channel"].tolist() == expected
    save(f"block/{stems[0]}.mat", trace=VALUES[0], rate={"SampleRate": 500.0})
    with pytest.raises(ValueError, match=f"6000 samples at 500 Hz, but not {stems[0]}.mat"):
        ingested(folder, units="uV")


def test_a_pickle_is_refused_and_never_run(tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.save(tmp_path / "a.npy", np.array([Touch()] * 200), allow_pickle=True)
    with pytest.raises(ValueError, match="not a whole array of numbers"):
        read_numpy(tmp_path / "a.npy", Stated(sfreq=100))
    assert not (tmp_path / "ran").exists()


def test_a_file_that_is_cut_anywhere_is_refused(save, tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    for path, read in ((save(data=VALUES), read_matlab), (tmp_path / "a.npy", read_numpy)):
        whole = path.read_bytes()
        for length in np.geomspace(1, len(whole) - 9, 12).astype(int):
            path.write_bytes(whole[:length])
            with pytest.raises(es.EcogscaleError, match=path.name):
                read(path, Stated(sfreq=100)).signal.read(0, 3000)


def test_the_real_auditory_recording_gives_its_right_answers(data, tmp_path):
    folder = data / "auditory"
    tables = {"electrodes": folder / "electrodes.csv", "events": folder / "epoch_Auditory.csv"}
    es.ingest(folder, tmp_path / "c", patient="01", **tables)
    cohort = es.Cohort.open(tmp_path / "c")
    events, signal = cohort.events("01"), cohort.recording("01")["signal"].values
    assert cohort.channels["channel"].tolist() == ["14", "15", "35", "38", "53", "63"]
    starts, silent = (2000 * events["onset"]).round().astype(int), events["trial_type"].str.endswith("_v")

    def power(offset):
        epochs = np.array([signal[:, s + offset : s + offset + 2000] for s in starts])
        freqs, density = scipy.signal.welch(epochs, 2000, nperseg=500)
        return np.log(density[..., (freqs >= 70) & (freqs <= 150)].mean(axis=-1))

    change = power(0) - power(-2000)
    t = scipy.stats.ttest_ind(change[~silent], change[silent], equal_var=False).statistic
    np.testing.assert_allclose(t, [4.5, 5.9, -1.3, -0.3, -6.3, -3.2], atol=0.8)


def test_raves_epochs_are_events_if_they_are_of_one_block(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    table, options = tmp_path / "e.csv", {"sfreq": 200, "units": "uV", "events": tmp_path / "e.csv"}
    table.write_text("Block,Time,Trial,Condition\n008,1.5,1,word\n008,3.25,2,noise\n")
    events = ingested(tmp_path / "a.npy", **options).events("01")
    assert events[["onset", "trial_type"]].to_numpy().tolist() == [[1.5, "word"], [3.25, "noise"]]
    table.write_text(table.read_text() + "010,1.5,3,word\n")
    with pytest.raises(ValueError, match="blocks 008, 010"):
        ingested(tmp_path / "a.npy", **options)
