"""The command, the configuration and Python mean the same by the same options."""

import inspect
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecogscale as es
from ecogscale import networks
from ecogscale.networks import summary
from ecogscale.networks.measures.contrasts import PatientContrast
from ecogscale.networks.options import ContrastOptions, Options
from ecogscale.options.declaration import given

QUICK = {"freqs": [5, 7], "n_permutations": 50, "min_patients": 1, "min_trials": 5}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    implant = pd.DataFrame({"x": -30.0, "y": np.arange(6.0), "z": 0.0, "region": list("AABBCC")})
    planted = es.simulate.Coupling(["A", "B"], (4, 8), interval=(0.0, 1.6))
    made = es.simulate.memory_cohort(dict.fromkeys("ab", implant), couplings=[planted], lists=4, sfreq=100)
    return made.save(tmp_path_factory.mktemp("options") / "c")


@pytest.fixture(scope="module")
def result(cohort):
    return networks.contrast(cohort, **networks.preset("whole_brain", **QUICK)).compute()


def test_a_preset_averages_over_the_same_interval_in_python_and_by_command(cohort, result, cli, tmp_path):
    cohort.save(tmp_path / "c")
    flags = ("--freqs", "5,7", "--n-permutations", 50, "--min-patients", 1, "--min-trials", 5, "--no-power")
    cli("networks", tmp_path / "c", tmp_path / "out", "--preset", "whole_brain", *flags)
    hubs = networks.hubs(result, "theta")
    assert result.attrs["interval"] == hubs.attrs["interval"] == [0.0, 1.6]
    by_command = pd.read_csv(tmp_path / "out/hubs.tsv", sep="\t")
    np.testing.assert_allclose(es.to_table(hubs)["z"], by_command["z"], atol=1e-4)
    assert not np.allclose(hubs["z"], networks.hubs(result, "theta", (-1.0, 2.6))["z"], atol=0.1)


@pytest.mark.parametrize(
    "test",
    [
        networks.adjacency,
        networks.across_patients,
        networks.compare_hemispheres,
        networks.edge_counts,
        networks.hubs,
        networks.network_synchrony,
    ],
)
def test_tests_default_to_the_recorded_interval(result, test):
    xr.testing.assert_identical(test(result, "theta"), test(result, "theta", (0.0, 1.6)))


def test_time_courses_cover_every_window(result):
    for course in (networks.node_strength(result, "theta"), networks.time_frequency_map(result)):
        assert course.sizes["window"] == result.sizes["window"] == 18


@pytest.mark.parametrize("name", ["whole_brain", "mtl"])
@pytest.mark.parametrize("period", ["encoding", "retrieval"])
@pytest.mark.parametrize("changes", [{}, {"tmin": -2.0}, {"trial_type": ["face", "house"]}])
def test_a_preset_is_the_same_by_name_and_by_function(name, period, changes):
    by_name = Options(preset=name, period=period, **changes)
    by_function = ContrastOptions(**networks.preset(name, period, **changes))
    assert dict(by_function).items() <= dict(by_name).items()
    assert given(by_name) == {"preset": name, "period": period, **changes}
    assert (by_name.interval is None, by_name.label is None) == ("tmin" in changes, "trial_type" in changes)


def test_contrast_has_the_commands_defaults():
    parameters = inspect.signature(networks.contrast).parameters
    for name in ContrastOptions.model_fields.keys() - {"regions"}:
        assert parameters[name].default == getattr(Options(), name), name


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"preset": "mlt"}, "Did you mean 'mtl'"),
        ({"period": "rest"}, "period must be"),
        ({"interval": (3, 4)}, "holds none of the windows"),
        ({"bands": {"slow": (0.5, 1)}}, "holds none of freqs"),
        ({"freqs": []}, "at least one"),
        ({"label": None}, "must name two types"),
    ],
)
def test_options_that_cannot_work_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        Options(**options)


def test_kept_summaries_are_not_planned_again_and_serve_other_pools(cohort, tmp_path):
    first = networks.contrast(cohort, **QUICK, summaries=tmp_path)
    with mock.patch.object(summary, "plan_of", side_effect=AssertionError):
        again = networks.contrast(cohort, **QUICK | {"min_patients": 2}, interval=(0, 1), summaries=tmp_path)
    xr.testing.assert_equal(again.compute(), first.compute())


def test_a_block_of_later_shuffles_is_computed_in_one_pass(cohort, monkeypatch):
    expected = networks.contrast(cohort, **QUICK).compute()
    monkeypatch.setattr("ecogscale.networks.nulls.blocks._POOL_BYTES", 1000)
    with mock.patch.object(
        PatientContrast, "block", autospec=True, side_effect=PatientContrast.block
    ) as block:
        xr.testing.assert_allclose(networks.contrast(cohort, **QUICK).compute(), expected, atol=1e-5)
    asked = [
        (call.args[0].plan.patient, str(call.args[1:3]), call.args[4].start) for call in block.call_args_list
    ]
    assert len(asked) == len(set(asked))
    assert max(start for *_, start in asked) > 1


def test_levels_from_numpy_keep_their_kind():
    assert list(map(type, Options(levels=[np.True_, np.False_]).levels)) == [bool, bool]
