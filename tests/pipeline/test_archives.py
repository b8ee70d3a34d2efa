"""What a small change to a large study costs."""

import numpy as np
import pytest

import ecogscale as es
from ecogscale.pipeline import rotation
from ecogscale.store import verification
from ecogscale.store.cohort import sessions_of
from ecogscale.store.summaries import identity
from tests.builders import noise, recording, write_edf

pytestmark = pytest.mark.slow


def signals(study):
    """The identity of each stored signal."""
    cohorts = [study.output / "cohort.zarr", *study.output.glob("preprocessed/*.zarr")]
    return {
        (path.parent.name, *session.label): identity([session], with_events=False)[0]
        for path in cohorts
        for session in sessions_of(es.Cohort.open(path))
    }


def assert_as_a_clean_run(study):
    numbers = study.numbers()
    study.configure(output="clean")
    study.run()
    np.testing.assert_array_equal(numbers, study.numbers(study.folder / "clean"))


def test_one_more_event_redoes_only_what_reads_events(study):
    study.run()
    before, table = signals(study), next(study.folder.glob("bids/sub-2/ieeg/*_events.tsv"))
    table.write_text(table.read_text() + "75.0\tWORD\t1\n")
    steps = study.run()
    assert signals(study) == before
    assert not {"preprocess", "supereeg", "supereeg correlations"} & set(steps)
    assert [step["patient"] for step in study.summary["steps"] if step["why"] == "computed"] == ["2"]
    assert (study.run(), es.verify(study.output).empty) == ({}, True)
    assert_as_a_clean_run(study)


@pytest.mark.parametrize("has_spike", [False, True])
def test_one_more_file_is_preprocessed_alone_unless_screening_changes(study, has_spike):
    def add(run, volts):
        write_edf(
            study.folder / f"bids/sub-1/ieeg/sub-1_task-more_run-{run}_ieeg.edf", volts, 250, list(labels)
        )

    study.run()
    labels = es.Cohort.open(study.output / "cohort.zarr").recording("1")["channel"].values
    add(1, noise(4, 5000, 7))
    add(2, noise(4, 5000, 8))
    study.run()
    before, volts = signals(study), noise(4, 5000, 9)
    volts[3, 2500:2504] += 60 * volts[3].std() * has_spike
    add(3, volts)
    study.run()
    after = signals(study)
    redone = {
        (store, patient)
        for (store, patient, session), key in before.items()
        if after[store, patient, session] != key
    }
    assert (len(after), redone) == (len(before) + 2, {("preprocessed", "1")} if has_spike else set())
    [cleaned] = study.output.glob("preprocessed/*.zarr")
    channels = es.Cohort.open(cleaned).channels.query("patient == '1'")
    assert channels["good"].tolist() == [True, True, True, not has_spike] * 4
    assert study.run() == {}
    assert_as_a_clean_run(study)


def test_the_nightly_check_keeps_to_its_budget_and_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr("ecogscale.store.signal.SHARD_BYTES", 1 << 14)
    monkeypatch.setattr("ecogscale.store.signal.CHUNK_BYTES", 1 << 14)
    cohort = es.Cohort.create(tmp_path / "cohort.zarr")
    cohort.add(recording(noise(4, 12 * 1024)), patient="1")
    shards = {str(path): path.stat().st_size for path in tmp_path.glob("cohort.zarr/*/*/signal/c/0/*")}
    budget = 3 * max(shards.values())
    monkeypatch.setattr(rotation, "ROUTINE_BYTES", budget)
    (tmp_path / "study.toml").write_text('output = "out"\ncohort = "cohort.zarr"\nreport = false')
    es.pipeline.run(tmp_path / "study.toml")
    nights = []
    monkeypatch.setattr(verification, "check_shard", lambda read, _: nights[-1].append(read.__self__.url))
    for _ in range(4):
        nights.append([])
        es.pipeline.run(tmp_path / "study.toml")
    read = [[file for file in night if file in shards] for night in nights]
    assert len(shards) == 12
    assert all(0 < len(night) <= 4 for night in read)
    assert {file for night in read for file in night} == set(shards)
