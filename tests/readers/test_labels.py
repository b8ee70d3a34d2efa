"""Montages, labels, marks of bad channels, and copies."""

import mne
import numpy as np
import pytest
from scipy.io import savemat

import ecogscale as es
from ecogscale.anatomy.marks import is_epileptic
from ecogscale.readers.channels.labels import types_from_labels
from ecogscale.readers.channels.montage import declared_reference, read_leads
from tests.builders import (
    SPACE,
    names,
    noise,
    positions,
    write_bids,
    write_brainvision,
    write_edf,
    write_electrodes,
)

PAIRS = ["A1-A2", "A2-A3", "A3-A4"]


def stored(tmp_path, source="bids", **options):
    outcome = es.ingest(tmp_path / source, tmp_path / "c", **options).iloc[0]
    assert outcome["status"] == "written", outcome["notes"]
    return es.Cohort.open(tmp_path / "c").recording("01"), outcome["notes"]


def from_edf(tmp_path, labels, **options):
    write_edf(tmp_path / "a.edf", noise(len(labels)), 250, labels)
    return stored(tmp_path, "a.edf", patient="01", **options)


def relabelled(tmp_path, labels, **described):
    """A data set whose tables have A1 to A4, and whose recording has `labels`."""
    stem = write_bids(tmp_path / "bids", channels=described)
    write_edf(f"{stem}_ieeg.edf", noise(len(labels)), 250, labels)
    return stem


@pytest.mark.parametrize("form", ["EEG {}-G2", "{}-Cz", "{}-REF10", "G2-{}"])
def test_channels_with_a_common_reference_lie_at_their_own_contacts(tmp_path, form):
    table = write_electrodes(tmp_path / "e.tsv", [*names(), "G2"])
    recording, notes = from_edf(
        tmp_path, [form.format(name) for name in [*names(), "EKG1"]], electrodes=table
    )
    assert (recording.reference, "share the reference" in notes) == ("referential", True)
    assert recording["channel"].values[recording["good"].values].tolist() == names()
    np.testing.assert_array_equal(recording["x"][:4], positions(5)[:4, 0])


@pytest.mark.parametrize(
    ("labels", "cathodes"),
    [
        ("A1-A2 A2-A3 ECG", "A2 A3"),
        ("A1-2 A2-3", "A2 A3"),
        ("LA-1-LA-2 LA-2-LA-3", "LA-2 LA-3"),
        ("G1-G2 G3-G4 G1-G3 G2-G4", "G2 G4 G3 G4"),
        ("A1_A2 A2_A3", "A2 A3"),
        ("LHIPPO09-LHIPPO1 LHIPPO10-LHIPPO1", "LHIPPO10 LHIPPO11"),
        ("A1-1 A1-2 A1-3", ""),
        ("LA-1 LA-2", ""),
        ("A1-A4 A2-A4 A3-A4 B1-B4 B2-B4 B3-B4", ""),
        ("G1-L G2-L G1-R G2-R", ""),
    ],
)
def test_pairs_are_told_from_all_the_labels(labels, cathodes):
    leads = read_leads(labels.split())
    assert [lead.cathode for lead in leads if lead.cathode] == cathodes.split()
    assert len(set(leads)) == len(leads)


def test_pairs_are_bipolar_without_a_table(tmp_path):
    recording, notes = from_edf(tmp_path, [*PAIRS, "ECG1-ECG2", "Fz-Cz"])
    assert (recording.reference, "taken as bipolar" in notes) == ("bipolar", True)
    assert recording["good"].values.tolist() == [True] * 3 + [False] * 2
    assert recording["cathode"].values[:3].tolist() == names()[1:]


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("Bipolar, adjacent", "bipolar"),
        ("recorded against a mastoid, re-referenced to bipolar", "bipolar"),
        ("monopolar (not bipolar)", "referential"),
        ("common reference; a bipolar montage was used for review", "referential"),
        ("average of two white matter contacts", "referential"),
        ("common average", "average"),
        ("average of all channels", "average"),
        ("intracranial electrode not included with data", ""),
    ],
)
def test_a_sidecars_reference_is_read_as_a_whole(text, kind):
    assert declared_reference(text) == kind


@pytest.mark.parametrize("end", ["G2", "Ref"])
def test_a_conflict_is_named_and_the_user_settles_it(tmp_path, end):
    write_bids(tmp_path / "bids", channels={"name": [f"{n}-{end}" for n in names()]}, iEEGReference="bipolar")
    recording, notes = stored(tmp_path)
    assert (recording.reference, "conflict with bipolar by the sidecar" in notes) == ("referential", True)
    assert stored(tmp_path, reference="bipolar", overwrite=True)[0].reference == "bipolar"


def test_the_reference_column_can_name_the_second_contacts(tmp_path):
    stem = write_bids(
        tmp_path / "bids", volts=noise(3), channels={"reference": names()[1:]}, iEEGReference="n/a"
    )
    write_electrodes(stem.parent / f"sub-01_space-{SPACE}_electrodes.tsv")
    recording, _ = stored(tmp_path)
    assert (recording.reference, recording["channel"].values.tolist()) == ("bipolar", names(3))
    np.testing.assert_allclose(recording["x"], (positions()[:3, 0] + positions()[1:, 0]) / 2)


@pytest.mark.parametrize(
    ("intracranial", "others"),
    [
        ("FP1 FP2 FP3 FP4 O1 O2", ""),
        ("FP1 FP2 FP3 C1 C2 C3 C4", "Fp1 Fp2 Cz F3 F4 F9 FT9 FT10"),
        ("LA1 LA2", "FP1 FP2 EKG1 LOC"),
        ("LOC1 LOC2 STI1 STI2 STI3 STI4", "C3 C4 P3 P4 O1 O2"),
    ],
)
def test_a_label_is_judged_by_its_neighbours(intracranial, others):
    labels = [*intracranial.split(), *others.split()]
    types = types_from_labels(labels)
    assert [label for label, kind in zip(labels, types, strict=True) if not kind] == intracranial.split()


@pytest.mark.parametrize(
    ("labels", "good"),
    [
        (["E001", "E002", "E003", "E004"], [True, False, True, True]),
        (["A1", "X", "A3", "A4"], [True, False, True, True]),
        (["A4-G2", "A2-G2", "A1-G2"], [True, False, True]),
        (PAIRS, [False, False, True]),
    ],
)
def test_a_bad_status_survives_other_labels(tmp_path, labels, good):
    relabelled(tmp_path, labels, status=["good", "bad", "good", "good"])
    recording, _ = stored(tmp_path)
    assert recording["good"].values.tolist() == good
    assert np.isfinite(recording["x"]).all()


def test_names_that_cannot_be_matched_are_refused_as_such(tmp_path):
    relabelled(tmp_path, ["E1", "E2", "E3"], status=["good", "bad", "good", "good"])
    outcome = es.ingest(tmp_path / "bids", tmp_path / "c").iloc[0]
    assert (outcome["status"], "names in channels.tsv do not match" in outcome["notes"]) == ("failed", True)


@pytest.mark.parametrize(
    "column",
    [{"status": ["good", "Bad", "good", "good"]}, {"good": [1, 0, 1, 1]}, {"Bad Channel": ["", "x", "", ""]}],
)
def test_a_pair_is_bad_if_the_electrode_table_says_so_of_either_contact(tmp_path, column):
    table = write_electrodes(tmp_path / "e.tsv", **column)
    recording, _ = from_edf(tmp_path, [*PAIRS, "A4-A5"], electrodes=table)
    assert recording["good"].values.tolist() == [False, False, True, True]
    assert np.isnan(recording["x"]).values.tolist() == [False, False, False, True]


def test_an_electrode_tables_columns_keep_their_names_unless_the_cohort_needs_them(tmp_path):
    kept = ["task", "time", "signal", "reference", "sfreq", "space", "line_freq"]
    taken, values = ["patient", "session", "channel"], list("wxyz")
    table = write_electrodes(tmp_path / "e.tsv", **dict.fromkeys(kept + taken, values))
    write_edf(tmp_path / "a.edf", noise(), 250, names(4))
    es.ingest(tmp_path / "a.edf", tmp_path / "raw", patient="01", electrodes=table)
    es.preprocess.clean(es.Cohort.open(tmp_path / "raw"), tmp_path / "clean")
    for cohort in map(es.Cohort.open, (tmp_path / "raw", tmp_path / "clean")):
        for column in (*kept, *(f"electrode_{name}" for name in taken)):
            assert cohort.channels[column].tolist() == values
        recording = cohort.recording("01")
        assert (recording.attrs["sfreq"], recording.attrs["reference"]) == (250, "referential")
        assert (recording["time"][250].values, recording["signal"].ndim) == (1, 2)


def test_a_fifs_bad_channel_outranks_a_good_status(tmp_path):
    stem = write_bids(tmp_path / "bids", channels={"status": "good", "is_bad": [0, 0, 0, 1]})
    stem.with_name(f"{stem.name}_ieeg.edf").unlink()
    raw = mne.io.RawArray(noise(), mne.create_info(["w", "x", "y", "z"], 250, "seeg"), verbose="error")
    raw.info["bads"] = ["x"]
    raw.save(f"{stem}_ieeg.fif", verbose="error")
    assert stored(tmp_path)[0]["good"].values.tolist() == [True, False, True, False]


def test_further_columns_are_kept_and_reach_pairs(tmp_path):
    columns = {"soz": ["no", "no", "no", "yes"], "resected": [0, 1, 0, 0], "time": 3, "in/out": "in"}
    relabelled(tmp_path, PAIRS, **columns)
    stored(tmp_path)
    table = es.Cohort.open(tmp_path / "c").channels
    assert table["soz"].tolist() == is_epileptic(table).tolist() == [False, False, True]
    assert (table["resected"].tolist(), table["channel_time"].tolist()) == ([1, 1, 0], [3] * 3)
    assert table["in/out"].tolist() == ["in"] * 3


@pytest.mark.parametrize(
    ("acquisitions", "volts", "labels", "count"),
    [
        (("clinical", "derived"), -np.diff(noise(), axis=0), PAIRS, 1),
        (("day1", "day2"), noise(3, seed=1), PAIRS, 2),
        (("monopolar", "bipolar"), noise(3, 2000), PAIRS, 2),
        (("monopolar", "bipolar"), noise(2), ["B1-B2", "B2-B3"], 2),
    ],
)
def test_a_copy_is_shown_to_be_one(tmp_path, acquisitions, volts, labels, count):
    first, second = (f"task-a_acq-{name}" for name in acquisitions)
    write_bids(tmp_path / "bids", entities=first)
    write_bids(
        tmp_path / "bids", volts=volts, entities=second, channels={"name": labels}, iEEGReference="bipolar"
    )
    assert es.ingest(tmp_path / "bids", tmp_path / "c")["status"].tolist() == ["written"] * count


def test_a_bipolar_copy_keeps_the_bad_contacts_of_the_one_left_out(tmp_path):
    status = {"status": ["bad", "good", "good", "good"]}
    write_bids(tmp_path / "bids", entities="task-a_acq-monopolar", channels=status)
    write_bids(
        tmp_path / "bids",
        volts=-np.diff(noise(), axis=0),
        entities="task-a_acq-bipolar",
        channels={"name": PAIRS},
    )
    assert stored(tmp_path, prefer="bipolar")[0]["good"].values.tolist() == [False, True, True]


def test_a_contact_that_is_listed_twice_keeps_its_bad_mark(tmp_path):
    status = ["good"] * 4 + ["bad"]
    table = write_electrodes(
        tmp_path / "e.tsv", [*names(), "A2"], positions()[[0, 1, 2, 3, 1]], status=status
    )
    assert from_edf(tmp_path, names(), electrodes=table)[0]["good"].values.tolist() == [
        True,
        False,
        True,
        True,
    ]


def test_eeglabs_mark_of_a_bad_channel_is_kept(tmp_path):
    chanlocs = np.array(list(zip(names(), [0, 0, 1, 0], strict=True)), [("labels", "O"), ("badchan", "O")])
    fields = {"nbchan": 4, "pnts": 1000, "srate": 250.0, "data": noise() * 1e6, "chanlocs": chanlocs}
    savemat(tmp_path / "a.set", fields, appendmat=False)
    assert stored(tmp_path, "a.set", patient="01")[0]["good"].values.tolist() == [True, True, False, True]


@pytest.mark.parametrize(
    ("against", "montage"), [(["A2", "A3", "A4"], "bipolar"), (["A4"] * 3, "referential")]
)
def test_a_brainvision_header_can_name_the_second_contacts(tmp_path, against, montage):
    header = write_brainvision(tmp_path / "a.vhdr", noise(3), 250, names(3))
    text = header.read_text("utf-8")
    for name, reference in zip(names(3), against, strict=True):
        text = text.replace(f"={name},,", f"={name},{reference},")
    header.write_text(text, "utf-8")
    assert stored(tmp_path, "a.vhdr", patient="01")[0].reference == montage
