"""Patients' traits, from their table to an analysis."""

import pandas as pd
import pytest
import xarray as xr

import ecogscale as es
from ecogscale.errors import InputError
from tests.builders import files_in


def write_traits(study, ages=(12, 40, 55)):
    rows = "".join(f"sub-{i + 1}\t{age}\t{'FMF'[i]}\n" for i, age in enumerate(ages))
    (study.folder / "bids/participants.tsv").write_text(f"participant_id\tage\tsex\n{rows}")


def test_a_cohort_gains_them_without_its_signal_being_written_again(study, cli):
    place = study.folder / "cohort.zarr"
    cli("ingest", study.folder / "bids", place)
    assert es.Cohort.open(place).participants.shape == (3, 0)
    with pytest.raises(InputError, match="the cohort has none"):
        es.Cohort.open(place).select(query="age > 18")
    signals = {path: path.stat().st_mtime_ns for path in place.glob("*/*/signal/**/*")}
    write_traits(study, (12, "n/a", 55))
    assert "3 unchanged" in cli("ingest", study.folder / "bids", place).out
    assert signals == {path: path.stat().st_mtime_ns for path in place.glob("*/*/signal/**/*")} != {}
    cohort = es.Cohort.open(place)
    assert cohort.participants.fillna(-1).to_dict("list") == {"age": [12, -1, 55], "sex": list("FMF")}
    with pytest.warns(es.EcogscaleWarning, match="left out: 2"):
        assert cohort.select(query="age != 12").patients == ["3"]
    assert "1 patient" in cli("rest", place, study.folder / "rest", "--patient-query", "sex == 'M'").out

    pd.DataFrame({"Subject": [3, 1, 2], "outcome": ["secret", "I", "II"]}).to_csv(
        study.folder / "own.csv", index=False
    )
    cli("ingest", study.folder / "bids", place, "--participants", study.folder / "own.csv")
    cli("preprocess", place, study.folder / "clean.zarr")
    assert es.Cohort.open(study.folder / "clean.zarr").participants["outcome"].tolist() == [
        "I",
        "II",
        "secret",
    ]
    cli("remove", place, "--patient", "3")
    assert list(es.Cohort.open(place).participants.index) == ["1", "2"]
    assert not any(b"secret" in content for content in files_in(place).values())


def test_one_word_among_numbers_is_named(study):
    write_traits(study, (12, "89+", 55))
    with pytest.warns(es.EcogscaleWarning, match=r"line 3: age is '89\+', so the whole column is words"):
        es.ingest(study.folder / "bids", study.folder / "c")


def test_in_a_run_a_changed_trait_redoes_no_summary(study):
    write_traits(study)
    study.configure(more='patient_query = "age >= 18"')
    study.run()
    assert es.open_result(study.output / "networks/contrast.zarr").attrs["patients"] == ["2", "3"]
    write_traits(study, (13, 41, 56))
    assert study.run(dry_run=True) == study.run() == {}
    assert es.Cohort.open(study.output / "cohort.zarr").participants["age"].tolist() == [13, 41, 56]
    write_traits(study, (18, 41, 56))
    assert study.run() == {"networks synchrony": 1, "networks": 1}


def test_a_users_function_that_reads_them_is_not_stale(study):
    def age(patient):
        return xr.Dataset({"age": patient.participants["age"].item()})

    for ages in ((12, 40, 55), (12, 41, 55)):
        write_traits(study, ages)
        es.ingest(study.folder / "bids", study.folder / "c")
        mapped = es.map_patients(age, es.Cohort.open(study.folder / "c"), summaries=study.folder / "kept")
        assert tuple(own["age"].item() for own in mapped.values()) == ages
