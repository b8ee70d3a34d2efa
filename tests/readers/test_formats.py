import datetime

import edfio
import h5py
import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ecogscale as es
from ecogscale.readers.channels.units import volts_per
from ecogscale.readers.registry import open_signal_file
from tests.builders import names, noise, positions, recording, write_brainvision, write_edf, write_electrodes


@pytest.fixture
def read(tmp_path):
    """Ingest one file, and give its recording, its events and its notes."""

    def ingest(path, electrodes=True, **options):
        table = write_electrodes(tmp_path / "e.tsv") if electrodes is True else electrodes
        outcome = es.ingest(
            path, tmp_path / "c", patient="01", electrodes=table, overwrite=True, **options
        ).iloc[0]
        if outcome["status"] == "failed":
            raise ValueError(outcome["notes"])
        cohort = es.Cohort.open(tmp_path / "c")
        return cohort.recording("01").compute(), cohort.events("01"), outcome["notes"]

    return ingest


def as_raw():
    raw = mne.io.RawArray(noise(), mne.create_info(names(), 250, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations([1.0], [0.0], ["WORD"]))


def write_bdf(path):
    signals = [
        edfio.BdfSignal(row * 1e6, 250, label=name, physical_dimension="uV")
        for row, name in zip(noise().astype(float), names(), strict=True)
    ]
    edfio.Bdf(signals, annotations=[edfio.EdfAnnotation(1.0, None, "WORD")]).write(path)


def write_persyst(path):
    (noise().T / 0.01e-6).round().astype("<i2").tofile(path.with_suffix(".dat"))
    channels = "".join(f"{name}-Ref={i + 1}\n" for i, name in enumerate(names()))
    patient = "First=Jo\nLast=Doe\nSex=f\nHand=r\nID=1\nBirthDate=01/02/70\nTestDate=01/02/2020\nTestTime=10:00:00\n"
    path.write_text(
        f"[FileInfo]\nFile={path.stem}.dat\nFileType=Interleaved\nSamplingRate=250\nHeaderLength=0\nCalibration=0.01\n"
        f"WaveformCount=4\nDataType=0\n[Patient]\n{patient}[ChannelMap]\n{channels}[Comments]\n1.0,0.0,0,1,WORD\n"
    )


def write_nwb(path, timestamps=None):
    import pynwb

    file = pynwb.NWBFile("a session", "id", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    group = file.create_electrode_group("A", "a shaft", "MTL", file.create_device("amplifier"))
    for _ in range(4):
        file.add_electrode(group=group, location="CA1")
    timing = {"starting_time": 10.0, "rate": 250.0} if timestamps is None else {"timestamps": timestamps}
    data = (noise().T / 1e-8).round().astype("i2")
    region = file.create_electrode_table_region([0, 1, 2, 3], "all")
    file.add_acquisition(
        pynwb.ecephys.ElectricalSeries(name="ieeg", data=data, electrodes=region, conversion=1e-8, **timing)
    )
    file.add_trial_column("trial_type", "what was shown")
    file.add_trial(11.0, 11.5, trial_type="WORD")
    with pynwb.NWBHDF5IO(path, "w") as writer:
        writer.write(file)


WRITERS = {
    "a.bdf": write_bdf,
    "a_raw.fif": lambda path: as_raw().save(path, verbose="error"),
    "a.set": lambda path: as_raw().export(path, verbose="error"),
    "a.lay": write_persyst,
    "a.nwb": write_nwb,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_recording(tmp_path, read, name):
    WRITERS[name](tmp_path / name)
    stored, events, _ = read(tmp_path / name)
    np.testing.assert_allclose(stored["signal"], noise(), atol=1e-8)
    np.testing.assert_array_equal(stored["x"], positions()[:, 0])
    assert (stored.sfreq, stored["channel"].values.tolist(), stored["good"].all()) == (250, names(), True)
    assert events[["onset", "trial_type"]].values.tolist() == [[1.0, "WORD"]]


def test_nwb_time_stamps_make_gaps(tmp_path, read):
    write_nwb(tmp_path / "a.nwb", 10 + (np.arange(1000) + 100 * (np.arange(1000) >= 600)) / 250)
    stored = read(tmp_path / "a.nwb")[0]
    np.testing.assert_allclose(stored["signal"], np.insert(noise(), [600] * 100, np.nan, axis=1), atol=1e-8)


def test_mef3_with_a_gap(tmp_path, read):
    from pymef.mef_session import MefSession

    session, began = MefSession(str(tmp_path / "a.mefd"), "", False, True), 946684800_000000
    digital = (noise() / 1e-8).round().astype("i4")
    for number, (name, row) in enumerate(zip(names(), digital, strict=True)):
        for segment, (part, start) in enumerate(((row[:500], began), (row[500:], began + 3_000000))):
            described = {
                "sampling_frequency": 250,
                "units_conversion_factor": 0.01,
                "units_description": "uV",
            }
            described |= {"start_sample": 500 * segment, "acquisition_channel_number": number}
            session.write_mef_ts_segment_metadata(
                name, segment, "", "", start, start + 2_000000, described, {}
            )
            session.write_mef_ts_segment_data(name, segment, "", "", 250, part)
    stored = read(tmp_path / "a.mefd")[0]
    np.testing.assert_allclose(stored["signal"], np.insert(noise(), [500] * 250, np.nan, axis=1), atol=1e-8)


def test_a_brain_object_is_never_unpickled(tmp_path, read):
    with h5py.File(tmp_path / "a.bo", "w") as file:
        file["data"] = noise().T * 1e6
        file["locs"] = positions()
        file["sessions/values"] = np.arange(1000) // 600
        file.create_group("sample_rate").attrs["i0"] = 250.0
        file.attrs["meta"] = np.void(f"cos\nmkdir\n(V{tmp_path / 'unpickled'}\ntR.".encode())
    stored, _, notes = read(tmp_path / "a.bo", None)
    assert not (tmp_path / "unpickled").exists()
    np.testing.assert_allclose(stored["signal"], np.where(np.arange(1000) == 600, np.nan, noise()), rtol=1e-6)
    assert (stored["z"].values.tolist(), "microvolts were assumed" in notes) == (
        positions()[:, 2].tolist(),
        True,
    )


def test_edf_d_keeps_its_gaps_its_events_and_latin_1(tmp_path, read):
    path = write_edf(
        tmp_path / "a.edf", noise(), 250, names(), annotations=[edfio.EdfAnnotation(3.5, None, "Xber")]
    )
    data = path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"Xber", "über".encode("latin-1"))
    path.write_bytes(
        data.replace(b"+2\x14\x14", b"+7\x14\x14")
        .replace(b"+3\x14\x14", b"+8\x14\x14")
        .replace(b"+3.5\x14", b"+8.5\x14")
    )
    stored, events, _ = read(path)
    np.testing.assert_allclose(stored["signal"], np.insert(noise(), [500] * 1250, np.nan, axis=1), atol=1e-8)
    assert events[["onset", "trial_type"]].values.tolist() == [[8.5, "über"]]


@pytest.mark.parametrize("read_bytes", [1 << 23, 100])
def test_mixed_rates_leave_the_intracranial_channels_exact(tmp_path, read, monkeypatch, read_bytes):
    monkeypatch.setattr("ecogscale.readers.formats.edf._READ_BYTES", read_bytes)
    others = [noise(1, 4000)[0]] * 5 + [np.arange(40) * 1e-6]
    labels = [*names(), *(f"DC0{i}" for i in range(4)), "ECG", "TRIG"]
    stored = read(write_edf(tmp_path / "a.edf", [*noise(), *others], [250] * 4 + [1000] * 5 + [10], labels))[
        0
    ]
    np.testing.assert_allclose(stored["signal"][:4], noise(), atol=1e-8)
    np.testing.assert_allclose(stored["signal"].sel(channel="TRIG"), np.arange(1000) // 25 * 1e-6, atol=1e-9)
    assert stored["type"].values.tolist()[3:] == ["IEEG", *["MISC"] * 4, "ECG", "TRIG"]
    assert stored["good"].values.tolist() == [True] * 4 + [False] * 6


@pytest.mark.parametrize("unit", ["uV", "µV", "μV", "UV", "microvolts", "ÂµV", "[uV]", "\x83ÊV"])
def test_microvolts_in_any_spelling(unit):
    assert volts_per(unit) == 1e-6


def test_odd_units_are_never_taken_silently(tmp_path, read):
    blank = write_edf(tmp_path / "a.edf", noise(), 250, names(), unit="")
    with pytest.raises(ValueError, match="--units"):
        read(blank)
    np.testing.assert_allclose(read(blank, units="uV")[0]["signal"], noise(), atol=1e-8)
    assert "implausible" in read(write_edf(tmp_path / "b.edf", noise(), 250, names(), unit="V"))[2]


def test_labels_find_their_contacts(tmp_path, read):
    labels = [
        "POL A1",
        "EEG A2-Ref",
        "A 03",
        "a4",
        "A’1".replace("’", "'"),
        "B1",
        "POL B1-Ref",
        "-",
        "-",
        "A1-A2",
        "A3-4",
    ]
    table = write_electrodes(tmp_path / "t.tsv", [*names(), "A'1", "B01"])
    stored, _, notes = read(write_edf(tmp_path / "a.edf", noise(11), 250, labels), table)
    assert stored["channel"].values.tolist() == [
        *names(),
        "A'1",
        "B01#1",
        "B01#2",
        "-#1",
        "-#2",
        "A1-A2",
        "A3-A4",
    ]
    assert stored["good"].values.tolist() == [True] * 5 + [False] * 4 + [True] * 2
    x = positions(6)[:, 0]
    np.testing.assert_allclose(stored["x"][[0, 4, 10]], [x[0], x[4], (x[2] + x[3]) / 2])
    assert "'B1', 'POL B1-Ref' all match B01" in notes


@pytest.mark.parametrize("name", ["a.edf", "a.vhdr", "a_raw.fif"])
def test_a_file_cut_short_gives_what_is_there(tmp_path, read, name):
    path = tmp_path / name
    WRITERS[name](path) if name in WRITERS else (write_edf if name == "a.edf" else write_brainvision)(
        path, noise(), 250, names()
    )
    data = path.with_suffix(".eeg") if name == "a.vhdr" else path
    data.write_bytes(data.read_bytes()[: -1001 if name == "a.edf" else -3999])
    stored, _, notes = read(path)
    np.testing.assert_allclose(stored["signal"], noise()[:, :750], atol=1e-8)
    assert "cut short" in notes


def test_flat_clipped_and_missing_channels_are_marked(tmp_path, read):
    values = noise()
    values[0], values[1], values[2] = 0, np.repeat(values[1, ::10], 10).clip(-3e-5, 3e-5), np.nan
    path = write_brainvision(tmp_path / "a.vhdr", np.nan_to_num(values), 250, names(), resolution=1.0)
    (values.T * 1e6).astype("<f4").tofile(path.with_suffix(".eeg"))
    assert read(path)[0]["reason"].values.tolist() == ["flat", "clipped", "mostly missing", ""]


@pytest.mark.parametrize(
    ("at", "text"), [(252, b"9999"), (236, b"99999999"), (256 + 4 * 216, b"99999999"), (244, b"0       ")]
)
def test_a_header_that_promises_too_much_is_dealt_with_at_once(tmp_path, read, at, text):
    data = bytearray(write_edf(tmp_path / "a.edf", noise(), 250, names()).read_bytes())
    data[at : at + len(text)] = text
    (tmp_path / "a.edf").write_bytes(data)
    if at == 236:
        assert "4 of the 99999999 records" in read(tmp_path / "a.edf")[2]
    else:
        with pytest.raises(ValueError, match=r"a\.edf.*again"):
            read(tmp_path / "a.edf")


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder, marks = tmp_path_factory.mktemp("fuzz"), [edfio.EdfAnnotation(1, 1, "a")]
    paths = (
        write_edf(folder / "a.edf", noise(), 250, names(), annotations=marks),
        write_brainvision(folder / "b.vhdr", noise(), 250, names()),
    )
    return {path: path.read_bytes().replace(b"EDF+C", b"EDF+D") for path in paths}


@given(
    st.integers(0, 1),
    st.lists(st.tuples(st.integers(0, 1535), st.sampled_from(b"0199-. e\0\xff,=\n")), max_size=12),
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_damaged_header_is_read_or_explained(originals, which, damage):
    path, data = list(originals.items())[which]
    damaged = bytearray(data)
    for at, byte in damage:
        damaged[at % len(data)] = byte
    path.write_bytes(damaged)
    try:
        file = open_signal_file(path, lambda labels: np.ones(len(labels), bool))
        outcome = file.signal.read(0, min(file.signal.shape[1], 2000)).shape[0] == len(file.labels)
    except es.EcogscaleError as error:
        outcome = str(path.parent) in str(error)
    assert outcome


@given(st.integers(0, 1), st.integers(0, 999), st.integers(1, 1000))
def test_any_span_of_a_file_is_that_span_of_the_whole(originals, which, start, length):
    path, data = list(originals.items())[which]
    path.write_bytes(data)
    signal, stop = open_signal_file(path, lambda labels: np.ones(4, bool)).signal, min(1000, start + length)
    np.testing.assert_allclose(signal.read(start, stop), noise()[:, start:stop] * 1e6, atol=0.01)


def test_export_to_mne_and_back():
    values = noise()
    values[:, 500:600] = np.nan
    made = recording(values, good=[True, False, True, True], types=["SEEG", "SEEG", "ECOG", "ECG"])
    raw = es.to_mne(made.sel(time=slice(1, None)), pd.DataFrame({"onset": [1.5], "trial_type": ["WORD"]}))
    assert (raw.get_channel_types(), raw.info["bads"]) == (["seeg", "seeg", "ecog", "ecg"], ["A2"])
    assert raw.annotations.onset.tolist() == [0.5, 1.0]
    back = es.make_recording(raw, space="MNI305")
    np.testing.assert_array_equal(back["signal"], values[:, 250:])
    np.testing.assert_allclose(back["x"][:3], made["x"][:3], atol=1e-4)
