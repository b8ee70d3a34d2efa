"""Clocks, joins, bad spans and triggers."""

import warnings

import edfio
import mne
import numpy as np
import pandas as pd
import pytest

import ecogscale as es
from ecogscale.errors import InputError
from ecogscale.features.planning import TrialPlan
from ecogscale.kernels.gaps import runs
from ecogscale.readers.formats.signal_file import SignalFile
from ecogscale.readers.tables.events import read_events
from ecogscale.readers.timing.clocks import Timing
from ecogscale.readers.timing.joins import marked_joins, tiled_joins
from ecogscale.readers.timing.marks import bad_spans, without_bad_spans
from ecogscale.readers.timing.triggers import trigger_events
from ecogscale.store.cohort import session_of
from ecogscale.store.signal import ArraySignal
from tests.builders import names, noise, write_bids, write_brainvision, write_edf

pytestmark = pytest.mark.filterwarnings("ignore::ecogscale.EcogscaleWarning")


def ingested(source, **options):
    """The one recording of a file or a data set, and its status."""
    cohort = source.parent / "cohort"
    table = es.ingest(source, cohort, **({"patient": "01"} | options))
    assert table["status"].tolist() == ["written"], table["notes"].tolist()
    return session_of(es.Cohort.open(cohort), "01", "1")


def gaps(session, row=0):
    return runs(np.isnan(session.signal.read(0, session.signal.shape[1])[row])).tolist()


def with_events(tmp_path, events, volts=None, **sidecar):
    stem = write_bids(tmp_path / "bids", volts=volts, **sidecar)
    pd.DataFrame(events).to_csv(f"{stem}_events.tsv", sep="\t", index=False, na_rep="n/a")
    return tmp_path / "bids"


def raw_of(volts, annotations=None):
    info = mne.create_info(names(len(volts)), 250, "seeg")
    return mne.io.RawArray(volts, info, verbose="error").set_annotations(annotations)


def onsets(tmp_path, onset, sample, length, **options):
    pd.DataFrame({"onset": onset, "sample": sample}).to_csv(tmp_path / "e.tsv", sep="\t", na_rep="n/a")
    return read_events(tmp_path / "e.tsv", Timing(200, length), **options)[0]["onset"].tolist()


@pytest.mark.parametrize(
    ("onset", "sample", "length", "right"),
    [
        ([1, 2, 3], [1000, 2000, 3000], 4, [1, 2, 3]),  # downsampled
        ([1, 2, 3], [1001, 2001, 3001], 400, [1, 2, 3]),  # and the length does not tell
        ([1, None, 3], [100, 200, 300], 4, [1, 2, 3]),  # upsampled
        ([1, 2, 3], [2200, 2400, 2600], 4, [1, 2, 3]),  # cropped
        ([0, 1, 2], [2000, 2200, 2400], 4, [0, 1, 2]),  # cropped at the first event
        ([1, 2, 3], [0, 0, 0], 4, [1, 2, 3]),
        ([0, 1, 2], [200, 400, 600], 4, [1, 2, 3]),
        ([1000, 2000, 3000], [200, 400, 600], 4000, [1, 2, 3]),  # onsets in milliseconds
        ([9001, 9002, 9003], [200, None, 600], 4, [1, 2, 3]),  # onsets by the time of day
    ],
)
def test_the_evidence_chooses_the_clock(tmp_path, onset, sample, length, right):
    assert onsets(tmp_path, onset, sample, length) == pytest.approx(right)


def test_without_evidence_the_option_chooses_the_clock(tmp_path):
    times = tmp_path, [1, 2, 3], [700, 100, 400], 4
    with pytest.raises(InputError, match="--clock onset or --clock sample"):
        onsets(*times)
    assert onsets(*times, clock="onset") == [1, 2, 3]
    assert onsets(*times, clock="sample") == [3.5, 0.5, 2]


def test_what_proves_no_clock_is_refused(tmp_path):
    for onset, sample, length in (([2], [2000], 400), ([0, 1, 2], [1000, 2000, 3000], 4)):
        with pytest.raises(InputError, match="--clock"):
            onsets(tmp_path, onset, sample, length)
    # The sidecar's old rate settles the second.
    assert read_events(tmp_path / "e.tsv", Timing(200, 4, 1000))[0]["onset"].tolist() == [1, 2, 3]


def test_another_clock_reads_the_file_again(tmp_path):
    root = with_events(tmp_path, {"onset": [0.1, 0.2], "sample": [100, 200]})
    assert ingested(root).events()["onset"].tolist() == [0.1, 0.2]
    assert ingested(root, clock="sample").events()["onset"].tolist() == [0.4, 0.8]


@pytest.mark.parametrize(
    ("sidecar", "events", "joins"),
    [
        ({"RecordingType": "epoched", "EpochLength": 1}, {}, [250, 500, 750]),
        ({"RecordingType": "epoched", "EpochLength": 1.996}, {}, [500]),
        ({"RecordingType": "continuous", "EpochLength": 1}, {}, []),
        ({"RecordingType": "discontinuous"}, {"onset": [0, 1.2], "duration": [1.2, 2.8]}, [300]),
        ({}, {"onset": [1.198], "duration": [2], "value": ["boundary"]}, [300]),
        ({}, {"onset": [0, 2], "trial_type": ["New Segment/", "BAD boundary"]}, [500]),
        ({}, {"onset": [1, 2], "trial_type": ["boundary", "no_boundary"]}, []),
    ],
)
def test_joins_become_gaps(tmp_path, sidecar, events, joins):
    root = with_events(tmp_path, events or {"onset": [1]}, **sidecar)
    assert gaps(ingested(root)) == [[join, join + 1] for join in joins]


def test_joins_that_nothing_locates_are_named(tmp_path):
    write_bids(tmp_path / "bids", RecordingType="epoched")
    assert "--epoch-length" in str(es.ingest(tmp_path / "bids", tmp_path / "cohort")["notes"][0])
    assert gaps(ingested(tmp_path / "bids", epoch_length=2)) == [[500, 501]]
    write_bids(tmp_path / "bids", RecordingType="discontinuous")
    assert "no join is marked" in str(ingested(tmp_path / "bids").notes)


@pytest.mark.parametrize(
    ("label", "is_bad"),
    [
        (word, True)
        for word in ("BAD_", "bad blink", "Comment/BAD_x", "Bad Interval/", "EMG Artifact", "BadSeg")
    ]
    + [
        (word, False) for word in ("BADGE", "Sinbad", "no artefact", "artifact-free", "start", "BAD boundary")
    ],
)
def test_which_labels_mark_a_bad_span(label, is_bad):
    assert len(bad_spans(pd.DataFrame({"onset": [1.0], "duration": 1, "trial_type": label}))) == is_bad


def test_conditions_and_paired_marks():
    kinds = ["bad_outcome", "good_outcome", "Artifact start", "WORD", "Artifact end"]
    events = pd.DataFrame({"onset": [0.0, 1, 2, 3, 4], "duration": 0, "trial_type": kinds, "value": "BAD"})
    assert bad_spans(events)[["start", "stop"]].values.tolist() == [[2, 4]]


@pytest.mark.parametrize("name", ["a.edf", "a.vhdr", "a_raw.fif"])
def test_a_bad_annotation_is_a_gap_unless_it_is_kept(tmp_path, name):
    path = tmp_path / name
    if name == "a.edf":
        write_edf(path, noise(), 250, names(), annotations=[edfio.EdfAnnotation(1, 1, "BAD_move")])
    elif name == "a.vhdr":
        mark = {"onset": 250, "duration": 250, "description": "BAD_move", "type": "Comment"}
        write_brainvision(path, noise(), 250, names(), events=[mark])
    else:
        raw_of(noise(), mne.Annotations(1, 1, "BAD_move")).save(path, verbose="error")
    (tmp_path / "e.tsv").write_text("onset\n3\n")
    assert gaps(ingested(path, events=tmp_path / "e.tsv")) == [[250, 500]]
    assert gaps(ingested(path, events=tmp_path / "e.tsv", keep_bad_spans=True)) == []


@pytest.mark.parametrize("column", ["channel", "electrodes_involved_onset"])
def test_a_bad_span_of_some_channels(tmp_path, column):
    events = {"onset": [1, 3], "duration": 0.2, "trial_type": "artefact", column: ["A2,a 03", "all"]}
    session = ingested(with_events(tmp_path, events))
    assert [len(gaps(session, row)) for row in range(4)] == [1, 2, 2, 1]


def test_a_brainvision_marker_of_one_channel(tmp_path):
    path = write_brainvision(tmp_path / "a.vhdr", noise(), 250, names())
    with path.with_suffix(".vmrk").open("a") as markers:
        markers.write("Mk7=Bad Interval,Userdefined,251,50,2\n")
    session = ingested(path)
    assert [gaps(session, row) for row in range(3)] == [[], [[250, 300]], []]


def test_a_raws_marks_and_joins_are_gaps():
    raw = raw_of(noise(), mne.Annotations([2], [1], ["BAD_pop"], ch_names=[["A2"]])).crop(1)
    raw = mne.concatenate_raws([raw, raw_of(noise())], verbose="error")
    with pytest.warns(es.EcogscaleWarning, match="keep_bad_spans=True"):
        missing = np.isnan(es.make_recording(raw)["signal"].values)
    assert [runs(row).tolist() for row in missing[:2]] == [[[750, 751]], [[250, 500], [750, 751]]]
    assert np.isnan(es.make_recording(raw, keep_bad_spans=True)["signal"].values).sum() == 4


def test_trains_that_are_called_artefact_keep_their_signal(tmp_path):
    events = {
        "onset": [1, 0.9, 2, 1.8, 3],
        "duration": [0.2, 0.5, 0.2, 0.9, 0.2],
        "trial_type": ["stimulation", "artefact", "stimulation_artifact", "BAD_stim", "artefact"],
        "electrical_stimulation_site": ["A1-A2", None, "A1-A2", None, None],
    }
    assert gaps(ingested(with_events(tmp_path, events))) == [[750, 800]]


def test_no_filter_or_trial_crosses_a_join_or_a_bad_span(tmp_path):
    """Whatever lies in the bad span, or beyond the join, leaves the rest as it is."""
    volts, cleaned = noise(4, 7500), []
    for scale in (1, 3):
        folder, changed = tmp_path / str(scale), volts.copy()
        changed[:, 2500:2750] *= scale
        changed[:, 5000:] *= -1 if scale > 1 else 1
        events = {"onset": [10, 20], "duration": [1, 0], "trial_type": ["BAD_x", "boundary"]}
        ingested(with_events(folder, events, changed, suffix=".vhdr", PowerLineFrequency=50))
        es.preprocess.clean(es.Cohort.open(folder / "cohort"), folder / "clean")
        cleaned.append(session_of(es.Cohort.open(folder / "clean"), "01", "1"))
    np.testing.assert_allclose(*(session.signal.read(0, 5000) for session in cleaned), atol=1e-10)
    assert gaps(cleaned[0]) == [[2500, 2750], [5000, 5001]]
    plan = TrialPlan({cleaned[0]: pd.DataFrame({"start": [2400, 3000, 4900]})})
    plan.keep_whole(cleaned[0], np.array([2400, 3000, 4900]), 250)
    assert plan.events[cleaned[0]]["start"].tolist() == [3000]


def test_a_split_fif_is_one_recording(tmp_path):
    folder = tmp_path / "bids/sub-01/ieeg"
    folder.mkdir(parents=True)
    name = folder / "sub-01_task-rest_ieeg.fif"
    raw_of(noise(4, 20_000)).save(name, split_size=1_250_000, split_naming="bids", verbose="error")
    assert len(list(folder.iterdir())) > 1
    assert ingested(tmp_path / "bids").signal.shape == (4, 20_000)


def line(levels, rest=0.0):
    values = np.full(1000, rest, float)
    for start, level in zip((100, 400, 700), levels, strict=True):
        values[start : start + 20] = level
    return values


@pytest.mark.parametrize(
    ("name", "values", "kinds"),
    [
        ("a.edf", line([1, 255, 3]) + 0.002, ["1", "255", "3"]),
        ("a.bdf", line([1, 2, 3]) - 2**20 * (np.arange(1000) > 500), ["1", "2", "3"]),
        ("a.edf", line([0, 0, 0], rest=5), ["1"] * 3),
        ("a.edf", line([3, 3, 3], rest=0.4) + np.random.default_rng(0).normal(0, 0.1, 1000), ["Status"] * 3),
        ("a.edf", line([0, 0, 0], rest=5) + np.random.default_rng(0).normal(0, 0.1, 1000), ["Status"] * 3),
        ("a.edf", np.random.default_rng(0).normal(0, 1, 1000), []),
        ("a.edf", np.zeros(1000), []),
    ],
)
@pytest.mark.parametrize("block", [1000, 10])
def test_codes_and_pulses(tmp_path, monkeypatch, name, values, kinds, block):
    pieces = [slice(start, start + block) for start in range(0, 1000, block)]
    monkeypatch.setattr("ecogscale.readers.timing.triggers.blocks", lambda _: pieces)
    file = SignalFile(["Status"], [""], 100, ArraySignal(values[None]))
    events = trigger_events(tmp_path / name, file, 0, 100, [])
    assert events["trial_type"].tolist() == kinds
    assert events[["onset", "duration"]].values.tolist() == [[1, 0.2], [4, 0.2], [7, 0.2]][: len(kinds)]


@pytest.mark.parametrize("write", [write_edf, write_brainvision])
def test_a_trigger_channel_gives_events_on_request(tmp_path, write):
    path = tmp_path / ("a.edf" if write is write_edf else "a.vhdr")
    write(path, np.vstack([noise(), line([1, 2, 7]) * 1e-6]), 250, [*names(), "X9"])
    assert not len(ingested(path).events())
    session = ingested(path, trigger="X9")
    assert session.events()[["onset", "trial_type"]].values.tolist() == [[0.4, "1"], [1.6, "2"], [2.8, "7"]]
    assert session.good.tolist() == [True] * 4 + [False]


def test_any_event_table_is_read_or_refused(tmp_path):
    rng, read = np.random.default_rng(0), 0
    numbers = ["0", "1", "2.5", "250", "-1", "1e308", "-1e308", "1e-320", "n/a", "", "1e14"]
    words = ["BAD_", "artefact end", "boundary", "stim", "A1-A2", "all", "[", "@@", "BAD@@A1", "", "7"]
    pools = dict.fromkeys(["onset", "sample", "duration", "offset"], numbers)
    pools |= dict.fromkeys(["trial_type", "value", "channel", "tags", "stimulation_site"], words)
    for _ in range(80):
        n = rng.integers(0, 6)
        cells = {name: rng.choice(pool, n) for name, pool in pools.items() if rng.random() < 0.75}
        pd.DataFrame(cells).to_csv(tmp_path / "e.tsv", sep="\t", index=False)
        with warnings.catch_warnings(action="error"):
            try:
                events, _ = read_events(tmp_path / "e.tsv", Timing(250, 4))
            except InputError:
                continue
            marked_joins([events], 250), tiled_joins([events], 250, 1000)
            channels = pd.DataFrame({"name": names()})
            signal = without_bad_spans(ArraySignal(noise()), 250, channels, [events], keep=False, notes=[])
        assert np.isfinite(events["onset"]).all()
        read += signal.read(0, 1000).shape == (4, 1000)
    assert read > 30
