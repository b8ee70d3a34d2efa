"""Every header field that moves or scales samples is honoured, and every length is checked against the file."""

import edfio
import mne
import numpy as np
import pytest

import ecogscale as es
from ecogscale.errors import InputError
from ecogscale.readers.registry import member_files
from tests.builders import write_edf
from tests.readers import layouts
from tests.readers.layouts import LABELS, PLAIN, assert_holds, opened

DIGITAL = (PLAIN * 2).astype("<i2")
BY_TIME, BY_CHANNEL, JUNK = DIGITAL.T.tobytes(), DIGITAL.tobytes(), b"\x7f" * 22
VECTORIZED = {"DataOrientation": "VECTORIZED"}
SEGMENTS = {"SegmentationType": "FIXTIME", "SegmentDataPoints": 200}
NIHON_STEP = 3200 / 32768  # microvolts


@pytest.mark.parametrize(
    ("data", "fields"),
    [
        (JUNK + BY_TIME, {"DataOffset": 22}),
        (b"x" + BY_TIME + JUNK, {"DataOffset": 1, "TrailerSize": 22}),
        (BY_TIME + JUNK, {"DataPoints": 800}),
        (JUNK + BY_CHANNEL + JUNK, {"DataOffset": 22, "DataPoints": 800, **VECTORIZED}),
        (b"".join(JUNK + row.tobytes() for row in DIGITAL), {"ChannelOffset": 22, **VECTORIZED}),
        (
            b"".join(JUNK + part.tobytes() for part in np.split(DIGITAL.T, 4)),
            {"SegmentHeaderSize": 22, **SEGMENTS},
        ),
        (DIGITAL.T.astype(">i4").tobytes(), {"BinaryFormat": "INT_32", "UseBigEndianOrder": "YES"}),
    ],
    ids=range(7),
)
def test_binary_brainvision(tmp_path, data, fields):
    file = opened(layouts.brainvision(tmp_path, data, **fields))
    assert_holds(file, PLAIN)
    assert file.breaks == ([200, 400, 600] if "SegmentDataPoints" in fields else [])
    assert any("left out" in note for note in file.notes) == ("DataPoints" in fields)


@pytest.mark.parametrize("orientation", ["MULTIPLEXED", "VECTORIZED"])
@pytest.mark.parametrize(("decimal", "between", "end", "skip"), [(".", " ", "\n", 0), (",", "\t", "\r\n", 1)])
def test_brainvision_as_text(tmp_path, monkeypatch, orientation, decimal, between, end, skip):
    monkeypatch.setattr("ecogscale.readers.formats.text_samples._PIECE_BYTES", 97)
    labels, values = ["A1", "EEG A 2", "A3", "A4"], DIGITAL + 0.25
    rows = zip(labels, values, strict=True) if orientation == "VECTORIZED" else enumerate(values.T)
    lines = [
        between.join([str(name)] * skip + [str(v).replace(".", decimal) for v in row]) for name, row in rows
    ]
    fields = {
        "DataOrientation": orientation,
        "DecimalSymbol": decimal,
        "SkipLines": 2 * skip,
        "SkipColumns": skip,
    }
    text = end.join(["names 1 2", ""] * skip + lines) + end * 2 * skip
    assert_holds(
        opened(layouts.brainvision(tmp_path, text.encode(), labels, DataFormat="ASCII", **fields)), values / 2
    )


@pytest.mark.parametrize(
    ("data", "fields", "cause"),
    [
        (b"1 2 3 4\n1 2 3\n1 2 3 4\n", {"DataFormat": "ASCII"}, "3 columns at sample 2"),
        (b"A1 A2 A3 A4\n1 2 3 4\n", {"DataFormat": "ASCII"}, "SkipLines"),
        (b"1,5 2,5\n" * 4, {"DataFormat": "ASCII", **VECTORIZED}, "DecimalSymbol"),
        (b"1 2\n1 2\n1 2\n1\n", {"DataFormat": "ASCII", **VECTORIZED}, "different lengths"),
        (BY_CHANNEL, {"DataPoints": 801, **VECTORIZED}, "cut short"),
        (BY_TIME, {"DataOffset": 9999}, "before its first sample"),
        (BY_TIME, {"NumberOfChannels": 2}, "more are listed"),
    ],
    ids=range(7),
)
def test_brainvision_that_contradicts_its_header_is_refused(tmp_path, data, fields, cause):
    path = layouts.brainvision(tmp_path, data, **fields)
    with pytest.raises(InputError, match=cause):
        opened(path).signal.read(0, 1)


def test_a_missing_marker_file_is_mentioned(tmp_path):
    path = layouts.brainvision(tmp_path, BY_TIME)
    assert opened(path).notes == []
    (tmp_path / "a.vmrk").unlink()
    assert "a.vmrk is missing" in opened(path).notes[0]


@pytest.mark.parametrize(("skip", "wide"), [(0, False), (13, True)])
def test_persyst_follows_its_map_and_needs_no_patient(tmp_path, skip, wide):
    path = layouts.persyst(
        tmp_path, channels="A3-Ref=3\nA1-Ref=1\nA1-Ref=4\nA2-Ref=2\n", skip=skip, wide=wide
    )
    assert_holds(opened(path), PLAIN)
    assert opened(path).labels == ["A1", "A2", "A3", "A1"]
    assert member_files(path) == [path, tmp_path / "a.dat"]
    with pytest.raises(InputError, match="ChannelMap"):
        opened(layouts.persyst(tmp_path, channels="A1=1\nA2=1\nA3=3\nA4=4\n"))


def test_persyst_pauses_keep_their_length_and_comments_their_samples(tmp_path):
    times = (
        "[SampleTimes]\n0=86397\n200=86398.002\n400=2.002\n600=1\n9000=99\n"  # past midnight, then set back
    )
    file = opened(layouts.persyst(tmp_path, times + "[Comments]\n2.5,0,0,1,late, a=b\n1.0,0.5,0,1,early\n"))
    assert_holds(file, np.insert(PLAIN, [400] * 600, np.nan, axis=1))
    assert file.annotations.values.tolist() == [[1.0, 0.5, "early"], [5.5, 0.0, "late, a=b"]]
    assert file.breaks == [1200]


def test_nihon_kohden_agrees_with_mne_on_a_plain_file(tmp_path):
    path = layouts.nihon_kohden(tmp_path)
    raw, file = mne.io.read_raw_nihon(path, verbose="error"), opened(path)
    assert_holds(file, raw.get_data() * 1e6, atol=1e-3)
    assert file.labels == raw.ch_names
    assert file.annotations["onset"].tolist() == raw.annotations.onset.tolist() == [3.25]


@pytest.mark.parametrize(("extended", "last"), [(False, 200), (True, 300)])
def test_nihon_kohden_gains_follow_the_input_and_not_the_name(tmp_path, extended, last):
    file = opened(
        layouts.nihon_kohden(tmp_path, (0, 42, 100, last), ["A1", "A2", "A2", "A1"], extended=extended)
    )
    assert_holds(file, PLAIN * np.c_[[NIHON_STEP, 0.3663, NIHON_STEP, NIHON_STEP]], rtol=1e-5)
    assert (file.units, file.labels) == (["uV", "mV", "uV", "uV"], ["A1", "A2", "A2", "A1"])
    assert (file.sfreq, file.notes) == (200, [])


def test_nihon_kohden_in_several_blocks_and_cut_short(tmp_path):
    path = layouts.nihon_kohden(tmp_path, controls=((200, 100), (300, 200)))
    assert_holds(opened(path), PLAIN * NIHON_STEP, rtol=1e-5)
    assert opened(path).breaks == [200, 300, 600]
    path.write_bytes(path.read_bytes()[: -(2079 + 995)])
    assert_holds(opened(path), PLAIN[:, :500] * NIHON_STEP, rtol=1e-5)
    assert "3 of its 4 blocks" in opened(path).notes[-1]


def test_nihon_kohden_companions_in_any_case_or_missing(tmp_path):
    path = layouts.nihon_kohden(tmp_path)
    (tmp_path / "a.21E").rename(tmp_path / "a.21e")
    (tmp_path / "a.LOG").unlink()
    assert opened(path).labels == LABELS
    assert "a.LOG is missing" in opened(path).notes[0]


def test_nihon_kohden_of_an_unknown_layout_is_refused(tmp_path):
    with pytest.raises(InputError, match="several blocks"):
        opened(layouts.nihon_kohden(tmp_path, controls=((400, 400),), extended=True))
    path = layouts.nihon_kohden(tmp_path, controls=((200,),))
    path.write_bytes(path.read_bytes() + bytes(100_000))
    with pytest.raises(InputError, match="not understood"):
        opened(path)


@pytest.mark.parametrize("beside", [False, True])
@pytest.mark.parametrize("nested", [False, True])
def test_eeglab_epochs_keep_every_event(tmp_path, beside, nested):
    events = [("WORD", 51.0, 20.0), ("press", 101.0, np.zeros(0)), ("WORD", 651.0, 0.0)]
    path = layouts.eeglab(tmp_path, events, 4, beside, nested)
    file = opened(path)
    assert_holds(file, PLAIN)
    assert (file.breaks, file.labels, len(member_files(path))) == ([200, 400, 600], LABELS, 1 + beside)
    assert file.annotations.values.tolist() == [[0.25, 0.1, "WORD"], [0.5, 0, "press"], [3.25, 0, "WORD"]]


@pytest.mark.parametrize("version", ["v5", "v7.3"])
def test_eeglab_epochs_that_another_program_wrote(tmp_path, version):
    from eeglabio.epochs import export_set

    epochs = np.stack(np.split(PLAIN * 1e-6, 4, axis=1))
    events = np.c_[50 + 200 * np.arange(4), [0] * 4, [1] * 4]
    export_set(
        str(tmp_path / "a.set"),
        epochs,
        200,
        events,
        -0.25,
        0.745,
        LABELS,
        {"WORD": 1},
        np.ones((4, 3)),
        fmt=version,
    )
    es.ingest(tmp_path / "a.set", tmp_path / "c", patient="01")
    cohort = es.Cohort.open(tmp_path / "c")
    expected = np.where(np.isin(np.arange(800), [200, 400, 600]), np.nan, PLAIN * 1e-6)
    np.testing.assert_allclose(cohort.recording("01")["signal"], expected, atol=1e-10)
    np.testing.assert_allclose(cohort.events("01")["onset"], [0.25, 1.25, 2.25, 3.25], atol=0.0051)


@pytest.mark.parametrize("kind", ["boundary", -99.0])
def test_an_eeglab_boundary_is_a_join_and_covers_no_signal(tmp_path, kind):
    file = opened(layouts.eeglab(tmp_path, [(kind, 300.5, 5000.0)]))
    assert (file.breaks, file.annotations["duration"].tolist()) == ([300], [0])


def test_an_fdt_is_checked_against_its_header(tmp_path):
    path, data = layouts.eeglab(tmp_path, epochs=4, beside=True), tmp_path / "a.fdt"
    assert opened(path).annotations["onset"].tolist() == [0.25, 1.25, 2.25, 3.25]
    data.write_bytes(data.read_bytes()[:8003])
    assert_holds(opened(path), PLAIN[:, :500])
    assert "cut short" in opened(path).notes[0]
    data.write_bytes(bytes(4 * 5 * 800))
    with pytest.raises(InputError, match="larger than"):
        opened(path)


def edf_with(path, at, text):
    data = bytearray(write_edf(path, np.r_[PLAIN, PLAIN[:1]] * 1e-6, 200, [*LABELS, "Probe"]).read_bytes())
    data[at : at + 8] = text.ljust(8).encode("latin-1")
    path.write_bytes(data)
    return path


@pytest.mark.parametrize(("unit", "stated"), [("degC", None), ("°C", "uV"), ("", None), ("a.u.", None)])
def test_an_auxiliary_unit_does_not_refuse_the_file(tmp_path, unit, stated):
    path = edf_with(tmp_path / "a.edf", 256 + 5 * 96 + 32, unit)
    notes = es.ingest(path, tmp_path / "c", patient="01", units=stated)["notes"].iloc[0]
    stored = es.Cohort.open(tmp_path / "c").recording("01")
    assert stored["good"].values.tolist() == [True] * 4 + [False]
    np.testing.assert_allclose(stored["signal"][:4], PLAIN * 1e-6, atol=1e-8)
    assert "no voltage are kept out of analyses: Probe" in notes


def test_one_unreadable_range_does_not_refuse_the_file(tmp_path):
    file = opened(edf_with(tmp_path / "a.edf", 256 + 5 * 104 + 32, "n/a"))
    assert_holds(file, np.r_[PLAIN, np.full((1, 800), np.nan)], atol=0.01)


@pytest.mark.parametrize("padding", [0, 512])
def test_the_size_of_an_edf_settles_the_length_of_its_header(tmp_path, padding):
    path = edf_with(tmp_path / "a.edf", 184, "2048")
    data = path.read_bytes()
    path.write_bytes(data[:1536] + bytes(padding) + data[1536:])
    assert_holds(opened(path), np.r_[PLAIN, PLAIN[:1]], atol=0.01)


def test_a_pause_in_an_edf_that_claims_to_be_continuous(tmp_path):
    path = write_edf(
        tmp_path / "a.edf", PLAIN * 1e-6, 200, LABELS, annotations=[edfio.EdfAnnotation(1, 1, "a")]
    )
    assert opened(path).notes == []
    path.write_bytes(path.read_bytes().replace(b"+3\x14\x14", b"+8\x14\x14"))
    assert_holds(opened(path), np.insert(PLAIN, [600] * 1000, np.nan, axis=1), atol=0.01)
