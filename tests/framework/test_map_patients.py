import json
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import ecogscale as es
from ecogscale.store import results
from ecogscale.store.sliced import sliced
from tests.builders import cohort_of, flip_bit, noise, recording


@pytest.fixture
def cohort(tmp_path):
    return cohort_of(tmp_path / "c", **{label: recording(seed=i) for i, label in enumerate("abc")})


def spread(patient, scale=1.0, lazy=False, log=None):
    [label] = patient.patients
    if log:
        with open(log, "a") as file:
            file.write(label)
    found = xr.Dataset({"spread": scale * patient.recording(label)["signal"].std("time")})
    return found if lazy else found.compute()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("kept", [False, True])
@pytest.mark.parametrize("scheduler", ["threads", "synchronous", "client"])
def test_the_numbers_are_numpys_however_they_are_computed(cohort, tmp_path, request, lazy, kept, scheduler):
    with dask.config.set(scheduler=request.getfixturevalue("client") if scheduler == "client" else scheduler):
        found = es.map_patients(
            spread, cohort, summaries=tmp_path / "s" if kept else None, scale=2, lazy=lazy
        )
    assert (list(found), found.left_out, found.failed) == (list("abc"), {}, [])
    for seed, summary in enumerate(found.values()):
        np.testing.assert_allclose(summary["spread"], 2 * noise(seed=seed).std(axis=1), rtol=1e-5)
        assert summary["channel"].values.tolist() == ["A1", "A2", "A3", "A4"]


def test_a_summary_is_reused_until_what_it_depends_on_changes(cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def computed(function=spread, **keywords):
        Path("log").write_text("")
        es.map_patients(function, cohort, summaries="kept", log="log", **keywords)
        return "".join(sorted(Path("log").read_text()))

    assert (computed(), computed()) == ("abc", "")
    assert (computed(scale=2), computed(version=2), computed(scale=2)) == ("abc", "abc", "")
    assert (computed(scale=np.full(4, 2.0)), computed(scale=np.full(4, 2.0))) == ("abc", "")
    cohort.add(recording(seed=9), patient="b", overwrite=True)
    assert computed() == "b"
    for factor, expected in ((3, "abc"), (4, "abc"), (3, "")):

        def scaled(patient, log, factor=factor):
            return spread(patient, factor, log=log)

        assert computed(scaled) == expected
    assert computed(lambda patient, log: spread(patient, 5, log=log)) == "abc"
    assert computed(lambda patient, log: spread(patient, 6, log=log)) == "abc"


def test_a_decorated_function_counts_by_what_it_wraps(cohort, tmp_path):
    def decorated(function):
        def wrapper(patient, again=False):
            return wrapper(patient) if again else xr.Dataset({"value": function()})

        return wrapper

    for function in (lambda: 1, lambda: 2):
        found = es.map_patients(decorated(function), cohort, summaries=tmp_path / "s")
        assert found["a"]["value"] == function()


def test_a_file_counts_by_its_content(cohort, tmp_path):
    def read(patient, file):
        return xr.Dataset({"value": json.loads(file.read_text())})

    for value in (1, 2):
        (tmp_path / "value.json").write_text(str(value))
        found = es.map_patients(read, cohort, summaries=tmp_path / "s", file=tmp_path / "value.json")
        assert found["a"]["value"] == value


def fail(block):
    raise OSError("late")


@pytest.mark.parametrize("kept", [False, True])
@pytest.mark.parametrize("how", ["at once", "lazily", "no Dataset", "damage"])
def test_one_patients_failure_is_named_and_stops_no_other(cohort, tmp_path, kept, how):
    def function(patient):
        found = spread(patient, lazy=True)
        if patient.patients == ["c"]:
            raise es.LeftOut("too young")
        if patient.patients == ["a"] or how == "damage":
            return found.assign_attrs(notes=["dropped a trial"])
        if how == "at once":
            raise KeyError("onset")
        return (
            found.copy(data={"spread": found["spread"].data.map_blocks(fail, dtype=float)})
            if how == "lazily"
            else 3
        )

    if how == "damage":
        flip_bit(tmp_path / "c/sub-b/ses-1/zarr.json")
    with pytest.warns(es.EcogscaleWarning) as caught:
        found = es.map_patients(function, cohort, summaries=tmp_path / "s" if kept else None)
    assert (list(found), found.failed, found.left_out["c"]) == (["a"], ["b"], "too young")
    assert [str(warning.message).split(":")[:2] for warning in caught] == [
        ["patient a", " dropped a trial"],
        ["patient b", " failed"],
        ["patient c", " dropped"],
    ]


def test_progress_is_shown(cohort, capsys):
    es.map_patients(spread, cohort)
    assert "spread: done in" in capsys.readouterr().err


@pytest.mark.parametrize("kept", [False, True])
def test_a_sliced_summary_is_computed_only_where_it_is_read(cohort, tmp_path, kept):
    values, asked = np.arange(24.0).reshape(4, 6), []

    def read(*where):
        asked.append(where)
        return values[where]

    def summarise(patient, options):
        return xr.Dataset({"v": sliced(["a", "b"], read, [(2, 2), (6,)], float)})

    def pool(summaries, options):
        return summaries["a"].isel(a=3, b=slice(1, 6, 2)).load()

    analysis = es.Analysis("sliced", es.Options, summarise, pool, plans_only=True)
    result = analysis.run(cohort, summaries=tmp_path / "s" if kept else None)
    assert result["v"].values.tolist() == [19, 21, 23]
    assert len(asked) == (3 * 2 if kept else 1)


def test_a_summary_that_a_straggler_publishes_is_no_failure(cohort, tmp_path, monkeypatch):
    def beaten_to_it(*arguments):
        published(*arguments)
        raise FileNotFoundError("the draft is gone")

    published = results._publish
    monkeypatch.setattr("ecogscale.store.results._publish", beaten_to_it)
    found = es.map_patients(spread, cohort.select(patients="a"), summaries=tmp_path / "s", lazy=True)
    assert (list(found), found.failed) == (["a"], [])
