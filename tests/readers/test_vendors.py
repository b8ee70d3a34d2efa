"""The vendors' formats, against the samples that were put into them."""

import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ecogscale as es
from ecogscale.errors import InputError, MissingExtraError
from ecogscale.readers.formats.plain_arrays import Stated
from ecogscale.readers.registry import is_recording_folder, member_files, open_signal_file
from tests.readers import vendor_files as make

rawio = pytest.importorskip("neo.rawio")

COUNTS = np.random.default_rng(0).integers(-400, 400, (3, 2048))
VOLTS = (COUNTS * 1e-7).astype("f4")
NSX = COUNTS * [[0.25], [0.25], [1]] + [[0], [0], [100]]
STEP = 6400 / 65536
T0 = 1_600_000_000_000_000


def opened(path, **stated):
    return open_signal_file(path, lambda labels: np.ones(len(labels), bool), Stated(**stated))


def check(file, expected):
    """After pickling, whole and in pieces."""
    signal = pickle.loads(sent := pickle.dumps(file.signal))
    assert signal.shape == expected.shape
    assert_allclose(signal.read(0, signal.shape[1]), expected, rtol=1e-6)
    pieces = [
        signal.read(start, min(start + 333, signal.shape[1])) for start in range(0, signal.shape[1], 333)
    ]
    assert_allclose(np.hstack(pieces), expected, rtol=1e-6)
    assert make.NAME.encode() not in sent


def check_events(file, samples, texts):
    events = file.annotations.sort_values("onset")
    assert events["trial_type"].tolist() == texts
    assert_allclose(events["onset"] * file.sfreq, samples, atol=0.01)


def paused(values, at, length):
    return np.insert(values.astype(float), [at] * length, np.nan, axis=1)


def says(file, words):
    return any(words in note for note in file.notes)


def cut(path, count):
    path.write_bytes(path.read_bytes()[:-count])


def by_neo(reader):
    reader.parse_header()
    return reader.rescale_signal_raw_to_float(reader.get_analogsignal_chunk(stream_index=0), stream_index=0).T


def ncs_records(row, step=256_000, start=T0):
    return [(start + i * step, row[i * 512 : (i + 1) * 512]) for i in range(len(row) // 512)]


def blackrock(folder):
    make.nev(folder / "a.nev", [(900, 7), (950, None), (90_900, "grüß")])
    return make.nsx(folder / "a.ns2", [(600, COUNTS[:, :1000]), (90_600, COUNTS[:, 1000:])])


def micromed(folder):
    marks = {"triggers": [(10, 5), (1010, 6)], "notes": [(1500, b"seizure\0junk")]}
    return make.trc(folder / "a.TRC", COUNTS, pieces=[(5000, 0), (6500, 1000)], units=(0, 0, 0), **marks)


def neuralynx(folder):
    for name, row in zip("zyx", range(3), strict=True):
        packets = ncs_records(COUNTS[row, :1024]) + ncs_records(COUNTS[row, 1024:], start=T0 + 1_000_000)
        make.ncs(folder / f"{name}.ncs", row + 1, packets)
    make.neuralynx_events(
        folder / "Events.nev", [(T0 + 500, 0, b"go"), (T0 + 1_005_000, 40_000, b"TTL Input on 0")]
    )
    return folder


def tdt(folder):
    stores = {"Wav1": (make.TDT_RATE, VOLTS), "Mic1": (2 * make.TDT_RATE, VOLTS[:1])}
    return make.tdt(folder / "block", stores, events=[(300 / make.TDT_RATE, 3.0)], pause=100 / make.TDT_RATE)


def nicolet(folder):
    pytest.importorskip("eeg2edf")
    return make.nicolet(folder / "a.e", COUNTS, [(0, 3), (5, 5)], [(6, "seizure")])


def nicolet_pair(folder):
    return make.nicolet_pair(folder / "a.data", COUNTS)


# The signal in the file's units, the first channel's volts per unit, and the events' samples and texts.
KNOWN = {
    blackrock: (paused(NSX, 1000, 2000), 1e-6, [10, 3010], ["7", "grüß"]),
    micromed: (paused(COUNTS * STEP, 1000, 500), 1e-6, [10, 1510, 2000], ["5", "6", "seizure"]),
    neuralynx: (paused(COUNTS * -0.5, 1024, 976), 1e-6, [1, 2010], ["go", "40000"]),
    tdt: (paused(VOLTS, 128, 100), 1, [300], ["Trig 3"]),
    nicolet: (paused(COUNTS * 0.25, 768, 512), 1e-6, [1536], ["seizure"]),
    nicolet_pair: (COUNTS * 0.165, 1e-6, [], []),
}


@pytest.mark.parametrize("write", KNOWN)
def test_samples_pauses_and_events_reach_the_cohort(write, tmp_path):
    (tmp_path / "in").mkdir()
    path, (expected, unit, samples, texts) = write(tmp_path / "in"), KNOWN[write]
    check(file := opened(path), expected)
    if texts:
        check_events(file, samples, texts)
    assert set(member_files(path)) == {f for f in (tmp_path / "in").rglob("*") if f.is_file()}
    table = es.ingest(path, tmp_path / "c.zarr", patient="01")
    assert "failed" not in table["status"].tolist(), table["notes"][0]
    stored = es.to_mne(es.Cohort.open(tmp_path / "c.zarr").recording("01")).get_data()[0]
    there = ~np.isnan(expected[0])
    assert_allclose(stored[there], expected[0, there] * unit, rtol=1e-4, atol=1e-9)
    assert not any(
        make.NAME.encode() in f.read_bytes() for f in (tmp_path / "c.zarr").rglob("*") if f.is_file()
    )


@pytest.mark.parametrize("write", KNOWN)
def test_a_cut_file_gives_true_samples_and_a_note_or_is_refused(write, tmp_path):
    path, expected = write(tmp_path), KNOWN[write][0]
    for member in member_files(path):
        whole = member.read_bytes()
        for size in (0, 11, len(whole) // 3 | 1, len(whole) - 1001):
            member.write_bytes(whole[: max(size, 0)])
            try:
                file = opened(path)
            except InputError:
                continue
            values = file.signal.read(0, file.signal.shape[1])
            assert says(file, "cut short")
            assert_allclose(
                values, np.where(np.isnan(values), np.nan, expected[:, : values.shape[1]]), rtol=1e-6
            )
        member.write_bytes(whole)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("write", KNOWN)
def test_damage_is_read_or_clearly_refused(write, tmp_path):
    path, rng, refused = write(tmp_path), np.random.default_rng(1), 0
    for member in member_files(path):
        whole = np.fromfile(member, "u1")
        for _ in range(30):
            damaged = whole.copy()
            start = 2**14 * rng.integers(2) if write is neuralynx else 0
            damaged[start + rng.integers(0, min(len(whole) - start, 600), 6)] = rng.integers(0, 256, 6)
            damaged.tofile(member)
            try:
                signal = opened(path).signal
                signal.read(0, min(signal.shape[1], 4000))
            except InputError:
                refused += 1
        whole.tofile(member)
    assert refused


def test_neo_reads_the_same_from_these_files(tmp_path):
    path = make.nsx(tmp_path / "a.ns2", [(0, COUNTS)])
    check(opened(path), by_neo(rawio.BlackrockRawIO(str(path))))
    for row in range(3):
        make.ncs(tmp_path / f"{row}.ncs", row + 1, ncs_records(COUNTS[row]), inverted=row > 0)
    check(opened(tmp_path), by_neo(rawio.NeuralynxRawIO(str(tmp_path))))


def test_blackrock_streams_and_labels(tmp_path):
    path = blackrock(tmp_path)
    file = opened(tmp_path / "a.nev")
    assert (file.labels, file.units, file.sfreq) == (["A1", "A2", "A3"], ["uV", "uV", "mV"], 1000)
    make.nsx(tmp_path / "a.ns5", [(0, COUNTS)], period=1)
    assert says(opened(path), "the streams in .ns5 were not")
    with pytest.raises(InputError, match=r"a\.ns2, a\.ns5"):
        opened(tmp_path / "a.nev")


def test_ripple_floats_are_not_scaled(tmp_path):
    file = opened(make.nsx(tmp_path / "a.nf3", [(0, COUNTS / 8)], period=15))
    check(file, COUNTS / 8)
    assert file.sfreq == 2000


def test_blackrock_with_a_stamp_for_each_sample(tmp_path):
    stamps = T0 * 1000 + (np.arange(2048) + 50 * (np.arange(2048) >= 700)) * 1_000_001
    make.nev(tmp_path / "a.nev", [(stamps[2000], 9)], major=3, ticks=10**9)
    packets = [(stamp, COUNTS[:, [i]]) for i, stamp in enumerate(stamps)]
    check(file := opened(make.nsx(tmp_path / "a.ns2", packets, major=3, ticks=10**9)), paused(NSX, 700, 50))
    check_events(file, [2050], ["9"])


def test_blackrock_clock_set_back_and_stray_sample(tmp_path):
    make.nev(tmp_path / "a.nev", [(60_030, 1), (300, 2)])
    packets = [(60_000, COUNTS[:, :48]), (0, COUNTS[:, :1]), (0, COUNTS[:, 48:])]
    check(file := opened(make.nsx(tmp_path / "a.ns2", packets)), NSX)
    check_events(file, [58], ["2"])
    assert file.breaks == [48]


def test_blackrock_that_was_never_closed(tmp_path):
    path = make.nsx(tmp_path / "a.ns2", [(0, COUNTS[:, :0])])
    path.write_bytes(path.read_bytes() + COUNTS.T.astype("<i2").tobytes())
    check(opened(path), NSX)


def test_micromed_units_pairs_and_wide_samples(tmp_path):
    path = make.trc(tmp_path / "a.trc", COUNTS, units=(1, 2, 77), grounds=("A2", "A3", "G2"), width=4)
    check(file := opened(path), COUNTS * STEP)
    assert (file.labels, file.units) == (["A1-A2", "A2-A3", "A3"], ["mV", "V", ""])
    cut(path, 13)
    check(opened(path), COUNTS[:, :-2] * STEP)


def test_micromed_with_its_date_erased(tmp_path):
    content = (path := micromed(tmp_path)).read_bytes()
    path.write_bytes(content[:64] + bytes(70) + content[134:])
    check(file := opened(path), KNOWN[micromed][0])
    check_events(file, *KNOWN[micromed][2:])


def test_neuralynx_records_that_overlap_slightly_are_a_break(tmp_path):
    packets = ncs_records(COUNTS[0, :1024]) + ncs_records(COUNTS[0, 1024:], start=T0 + 511_000)
    make.ncs(tmp_path / "a.ncs", 1, packets)
    make.neuralynx_events(tmp_path / "a.nev", [(T0 + 500, 1, b""), (T0 + 512_000, 2, b"")])
    check(file := opened(tmp_path), COUNTS[:1] * -0.5)
    check_events(file, [1, 1026], ["1", "2"])
    assert file.breaks == [1024]


def test_neuralynx_channels_are_matched_by_time(tmp_path):
    first, second = ncs_records(COUNTS[0]), ncs_records(COUNTS[1])
    make.ncs(tmp_path / "a.ncs", 1, [first[0], (first[1][0], first[1][1][:500])])
    make.ncs(tmp_path / "a_0001.ncs", 1, first[2:])
    make.ncs(tmp_path / "b.ncs", 2, second[1:], inverted=False)
    make.ncs(tmp_path / "c.ncs", 3, ncs_records(COUNTS[2, :1024], 512_000), sfreq=1000)
    make.ncs(tmp_path / "d.ncs", 4, [])
    lagging = ["-DspDelayCompensation Disabled", "-DspFilterDelay_µs 2000"]
    make.ncs(tmp_path / "e.ncs", 5, ncs_records(COUNTS[0], start=T0 + 2000), extra=lagging)
    expected = np.array([-COUNTS[0], COUNTS[1], -COUNTS[2, :1024].repeat(2), -COUNTS[0]]) / 2
    expected[:, 1012:1024] = expected[1, :512] = np.nan
    check(file := opened(tmp_path), expected)
    assert (file.labels, file.inexact) == (["A1", "A2", "A3", "A5"], [2])
    assert says(file, "left out: A4")
    make.ncs(tmp_path / "copy.ncs", 2, second)
    with pytest.raises(InputError, match="overlap"):
        opened(tmp_path)


def test_neuralynx_rate_comes_from_the_stamps(tmp_path):
    make.ncs(tmp_path / "a.ncs", 1, ncs_records(COUNTS[0], 512 * 35), sfreq=27_789 + 500)
    check(file := opened(tmp_path), COUNTS[:1] * -0.5)
    assert file.sfreq == pytest.approx(1e6 / 35)


def test_tdt_stores(tmp_path):
    path = tdt(tmp_path)
    assert says(opened(path / "block.tsq"), "left out: Mic1")
    assert opened(path, series="Mic1").labels == ["Mic1 1"]
    with pytest.raises(InputError, match="Mic1, Wav1"):
        opened(path, series="LFP1")
    file = opened(make.tdt(tmp_path / "counts", {"Wav1": (make.TDT_RATE, COUNTS.astype("i2"))}))
    check(file, COUNTS)
    assert file.units == [""] * 3


def test_tdt_files_for_each_channel_and_hour(tmp_path):
    for row, number in enumerate((1, 2, 10)):
        make.sev(tmp_path / f"t_b_RSn1_ch{number}.sev", VOLTS[row, :1000])
        make.sev(tmp_path / f"t_b_RSn1_ch{number}-1h.sev", VOLTS[row, 1000:])
    check(file := opened(tmp_path), VOLTS)
    assert file.sfreq == make.TDT_RATE
    cut(tmp_path / "t_b_RSn1_ch2.sev", 40)
    with pytest.raises(InputError, match="cut short"):
        opened(tmp_path)


def test_natus_is_refused_with_the_way_out(tmp_path):
    (tmp_path / "in").mkdir()
    for suffix in ("eeg", "erd", "stc"):
        (tmp_path / "in" / f"study.{suffix}").write_bytes(bytes(400))
    for path in (tmp_path / "in", tmp_path / "in/study.eeg"):
        assert "as EDF+" in str(es.ingest(path, tmp_path / "c.zarr", patient="01")["notes"][0])


def test_a_bids_root_with_a_stray_file_is_no_recording(tmp_path):
    assert is_recording_folder(neuralynx(tmp_path))
    (tmp_path / "sub-01").mkdir()
    assert not is_recording_folder(tmp_path)


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "neo", None)
    with pytest.raises(MissingExtraError, match=r'extra vendors.*pip install "eeg2edf[^"]*" "neo'):
        opened(neuralynx(tmp_path))
