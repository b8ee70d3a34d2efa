import json
import re

import numpy as np
import pytest

import ecogscale as es
from ecogscale.pipeline.config import load_config
from tests.builders import noise, write_bids

POOLING = {"supereeg": 1, "networks": 1}


def patients(n):
    return {"preprocess": n, "supereeg correlations": n, "networks synchrony": n} | POOLING


def test_only_what_is_stale_is_recomputed(study, monkeypatch):
    assert study.run(dry_run=True) == {"ingest": 3, "preprocess": 3} | POOLING
    assert not study.output.exists()
    assert study.run() == {"ingest": 3} | patients(3)
    first = study.numbers()
    assert study.run(dry_run=True) == study.run() == {}

    study.add("4")
    assert study.run(dry_run=True) == {"ingest": 1, "preprocess": 1} | POOLING
    assert study.run() == {"ingest": 1} | patients(1)
    study.add("4", seed=9)
    assert study.run() == {"ingest": 1} | patients(1)

    study.configure(estimator="distance")
    assert study.run() == {"supereeg": 1}
    assert study.summary["steps"][0]["why"] == "parameters changed (estimator)"
    study.configure(estimator="distance", shuffles=30)
    assert study.run() == {"networks": 1, "networks synchrony": 4}
    study.configure(sfreq=100)
    assert study.run() == patients(4)
    study.configure()
    assert study.run() == POOLING  # The earlier work is still there.

    study.withdraw("4")
    assert study.run() == {"withdraw": 1} | POOLING
    assert list(study.output.rglob("sub-4")) == [study.output / "cohort.zarr/sub-4"]
    np.testing.assert_array_equal(study.numbers(), first)

    removed = es.pipeline.prune(study.config)
    assert (len(removed), es.pipeline.prune(study.config), study.run()) == (1 + 3 * 3 + 1, [], {})
    study.configure(top='exclude = ["sub-3"]')
    assert study.run() == {"withdraw": 1} | POOLING
    assert es.open_result(study.output / "networks/contrast.zarr").attrs["patients"] == ["1", "2"]
    monkeypatch.setattr("ecogscale.preprocess.cleaning.METHOD_VERSION", 99)
    assert study.run() == patients(2)


def test_a_failing_patient_is_named_everywhere_and_a_dropped_one_is_not_redone(study, cli):
    next((study.folder / "bids/sub-2").rglob("*.edf")).write_bytes(b"broken")
    write_bids(study.folder / "bids", "5", noise(4, 2000), channels={"status": ["good", "bad", "bad", "bad"]})
    assert "Patients missing: 2." in cli("run", study.config, status=1).err
    result = es.open_result(study.output / "networks/contrast.zarr")
    assert (result.attrs["patients"], list(result.attrs["missing"]), list(result.attrs["inputs"])) == (
        ["1", "3"],
        ["2"],
        ["1", "3"],
    )
    assert (result.attrs["seed"], "numpy" in result.attrs["libraries"]) == (0, True)
    [summary], [log] = study.output.glob("runs/2*.json"), study.output.glob("runs/*.log")
    assert (json.loads(summary.read_text())["status"], "sub-2_task-rest_ieeg.edf" in log.read_text()) == (
        "failed",
        True,
    )
    assert (study.run(), study.summary["status"]) == ({}, "failed")
    study.add("2")
    assert (study.run(), study.summary["status"]) == ({"ingest": 1} | patients(1), "ok")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"more": "n_permutation = 5"},
            "networks.n_permutation: there is no such key. Did you mean 'n_permutations'?",
        ),
        (
            {"more": "preprocess = { refrence = 'bipolar' }"},
            "networks.preprocess.refrence: there is no such key. Did you mean 'reference'?",
        ),
        ({"more": "[superEEG]"}, "superEEG: there is no such key"),
        (
            {"estimator": "best"},
            "supereeg.estimator: it should be 'hierarchical', 'paper' or 'distance'; got 'best'",
        ),
        ({"more": "regions = { atlas = 'gone.nii' }"}, "gone.nii does not exist"),
        ({"more": "[cluster]\nkind = 'slurm'\nqueue = 'a; rm -rf ~'"}, "queue may hold only"),
        ({"more": "[sources]"}, "sources.trial_type: it must be given"),
        ({"more": "= 3"}, "is not valid TOML"),
        ({"output": "bids"}, "holds other things"),
    ],
)
def test_mistakes_are_found_before_any_work(study, cli, changes, message):
    study.configure(**changes)
    assert message in cli("run", study.config, status=1).err
    assert not study.output.exists()


def test_the_starting_file_is_valid_with_everything_in_it_switched_on(study, cli):
    cli("init", study.folder / "new.toml")
    assert list(load_config(study.folder / "new.toml").analyses) == ["supereeg"]
    (study.folder / "freesurfer").mkdir()
    (study.folder / "marks.tsv").touch()
    (study.folder / "all.toml").write_text(
        re.sub(r"(?m)^# (\w+ =|\[)", r"\1", (study.folder / "new.toml").read_text())
    )
    assert len(load_config(study.folder / "all.toml").analyses) == 8
    assert "--overwrite" in cli("init", study.folder / "new.toml", status=1).err
