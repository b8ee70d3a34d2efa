"""A dry run says which analyses each patient's files allow."""

from dataclasses import replace

import pytest

import ecogscale as es
from ecogscale import catalogue
from ecogscale.store.cohort import sessions_of
from tests.builders import names, noise, write_edf


def verdicts(sessions):
    checks = {name: catalogue.load(name, own).requires for name, own in catalogue.installed().items()}
    return {name: check(es.Cohort(sessions)) for name, check in checks.items() if check}


@pytest.mark.parametrize(
    ("cohort", "allowed"),
    [
        (lambda: es.simulate.Field().cohort(1, duration=2), {"supereeg"}),
        (lambda: es.simulate.memory_cohort(1), {"supereeg", "networks", "sources"}),
        (lambda: es.simulate.evoked_cohort(1), {"supereeg", "sources"}),
        (lambda: es.simulate.stimulation_cohort(1), {"supereeg", "networks", "sources", "stimulation"}),
    ],
)
def test_each_simulated_study_allows_its_own_analysis(cohort, allowed):
    assert {name for name, own in verdicts(sessions_of(cohort())).items() if not own.missing} == allowed


def test_native_positions_and_unnamed_rest_are_told_apart_from_what_is_missing():
    rest, trains = (
        replace(s, space="ACPC", task="x") for s in sessions_of(es.simulate.stimulation_cohort(1))
    )
    found = verdicts([rest, trains])
    assert "these are in ACPC" in found["supereeg"].missing[0]
    assert (list(found["sources"].missing), found["sources"].options[0][:14]) == ([], "--subjects-dir")
    assert found["stimulation"].options[0].startswith("--baseline-task")


def test_the_command_ends_with_it_even_for_what_is_stored(cli, tmp_path):
    file = write_edf(tmp_path / "a.edf", noise(), 250, names())
    (tmp_path / "t.tsv").write_text("name\tx\ty\tz\nA1\t30\t0\t0\nA2\t35\t0\t0\n")
    command = ("ingest", file, tmp_path / "c", "--patient", "01", "--electrodes", tmp_path / "t.tsv")
    for _ in range(2):
        lines = cli(*command, "--dry-run").out.splitlines()
        assert lines[-4:-2] == [
            "patient 01 allows: supereeg",
            "  networks needs events of two kinds, with 15 of each (--events)",
        ]
        assert lines[-1].endswith("and 4 good channels with positions (--electrodes)")
        cli(*command)
