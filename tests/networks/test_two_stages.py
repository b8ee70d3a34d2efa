"""The null that is drawn in two stages, one reading of each recording, and decimation."""

from unittest import mock

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from mne.time_frequency import tfr_array_morlet

import ecogscale as es
from ecogscale.kernels.fourier import to_lanes
from ecogscale.networks.options import Options
from ecogscale.networks.planning import epochs
from ecogscale.networks.statistics.tables import tables_of
from ecogscale.spectral.wavelets import Morlet
from ecogscale.stats.seeds import generator
from ecogscale.store.folders import Folder
from ecogscale.store.location import Location
from ecogscale.store.summaries import Summaries
from tests.builders import noise, recording

EVENTS = pd.DataFrame({"onset": 2 + np.arange(36.0), "trial_type": "WORD", "recalled": np.arange(36) % 9 < 4})
COMMON = {"freqs": [5, 7, 50, 70], "tmax": 0.6, "min_patients": 3}
DRAWN = COMMON | {"n_permutations": 150, "patient_permutations": 30}
REGIONS = {"A": "left a", "B": "left b", "C": "right c", "D": "right d", "E": "right e"}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    cohort = es.Cohort.create(path := tmp_path_factory.mktemp("drawn") / "c")
    for seed, letters in enumerate(["AABCD", "ABBD", "CADB", "ABCDE", "BAC", "DCBA"]):
        made = recording(noise(len(letters), 10000, seed), regions=[REGIONS[letter] for letter in letters])
        cohort.add(made, patient=f"p{seed}", events=EVENTS)
    return path


@pytest.fixture(scope="module")
def drawn(path):
    return [
        f(es.Cohort.open(path), **DRAWN).compute() for f in (es.networks.contrast, es.networks.power_contrast)
    ]


def test_each_draw_takes_one_labelling_from_every_patient(path, drawn):
    cohort, result, each = es.Cohort.open(path), drawn[0], []
    for patient in cohort.patients:
        own = es.networks.contrast(
            cohort.select(patients=patient), **COMMON | {"min_patients": 1}, n_permutations=30
        )
        labellings = xr.concat([own["observed"], own["null"]], "permutation").reset_coords(drop=True)
        choices = np.r_[0, generator(0, "choices", patient).integers(31, size=150)]
        each.append(labellings.isel(permutation=choices).transpose(..., "permutation"))
    values = xr.concat(each, "patient", join="outer").mean("patient").where(result["n_patients"] >= 3).values
    observed, null = values[..., 0], values[..., 1:]
    np.testing.assert_allclose(result["observed"], observed, atol=1e-5)
    np.testing.assert_allclose(result["null"], null, atol=1e-5)
    np.testing.assert_allclose(result["z"], (observed - null.mean(-1)) / null.std(-1, ddof=1), atol=1e-3)
    centred = np.abs(values - values.mean(-1, keepdims=True))
    p = np.where(np.isnan(observed), np.nan, (centred >= centred[..., :1]).mean(-1))
    np.testing.assert_allclose(result["p"], p, atol=1.1 / 151)
    direct = es.networks.contrast(cohort, **COMMON, n_permutations=30)
    for name in ("patient_z", "connectivity_true", "connectivity_false"):
        np.testing.assert_allclose(result[name], direct[name], atol=1e-3)


def test_every_table_is_that_of_the_null_which_is_never_held(drawn):
    streamed, held = (
        tables_of(*(own.drop_vars(name) for own in drawn), Options(**DRAWN))
        for name in ("null", "labellings")
    )
    assert streamed.keys() == held.keys()
    for name, table in held.items():
        coarse = [column for column in table if column in ("p", "q", "p_fwe", "p_study")]
        pd.testing.assert_frame_equal(
            streamed[name].drop(columns=coarse), table.drop(columns=coarse), check_dtype=False, atol=2e-3
        )
        np.testing.assert_allclose(streamed[name][coarse], table[coarse], atol=0.03)


def test_labellings_in_parts_give_the_same_tests(path, drawn, monkeypatch):
    monkeypatch.setattr("ecogscale.networks.nulls.two_stages._PART_BYTES", 20_000)
    parts = es.networks.contrast(es.Cohort.open(path), **DRAWN).drop_vars("null")
    assert len(parts["labellings"].chunks[0]) > 1
    for test in (es.networks.hubs, es.networks.time_frequency_map):
        np.testing.assert_allclose(test(parts)["z"], test(drawn[0])["z"], atol=2e-3)


def test_cells_that_are_read_apart_give_the_same_result(path, drawn, monkeypatch):
    monkeypatch.setattr("ecogscale.networks.nulls.two_stages._READ_BYTES", 1)
    xr.testing.assert_equal(es.networks.contrast(es.Cohort.open(path), **DRAWN).compute(), drawn[0])


def test_each_regions_power_is_tabled_as_its_own_null_gives(drawn):
    power, table = drawn[1], tables_of(*drawn, Options(**DRAWN))["power_maps"]
    assert table["region"].nunique() > 1
    for region, rows in table.groupby("region"):
        own = power.sel(region=region)
        values = np.dstack([own["observed"], own["null"]]).reshape(len(rows), -1).astype(float)
        others = [np.delete(values, i, axis=1) for i in range(values.shape[1])]
        z = (values - np.mean(others, axis=-1).T) / np.std(others, axis=-1, ddof=1).T
        np.testing.assert_allclose(rows["z"], z[:, 0], atol=1e-4)
        np.testing.assert_allclose(rows["p_fwe"], (abs(z).max(axis=0) >= abs(z[:, :1]) - 1e-6).mean(axis=1))


def test_what_the_pool_drew_of_the_whole_network_serves_no_selection(drawn):
    chosen = drawn[0].isel(region_a=slice(3), region_b=slice(3))
    for test in (es.networks.time_frequency_map, es.networks.brain_wide_map):
        streamed, held = (test(chosen.drop_vars(name))["z"] for name in ("null", "labellings"))
        xr.testing.assert_allclose(streamed, held, atol=2e-3)


def test_selected_regions_and_draws_are_tested_as_their_null_would_be(drawn):
    regions = ["right d", "left a", "left b"]
    chosen = drawn[0].sel(region_a=regions, region_b=regions).isel(permutation=slice(20, 120))
    streamed, held = (es.networks.hubs(chosen.drop_vars(name), "theta") for name in ("null", "labellings"))
    xr.testing.assert_allclose(streamed, held, atol=1e-3)


def test_an_edge_that_is_masked_in_the_null_stays_out_of_the_tests(drawn):
    kept = (drawn[0]["region_a"] != "left a") & (drawn[0]["region_b"] != "left a")
    masked = drawn[0].assign({name: drawn[0][name].where(kept) for name in ("observed", "null")})
    whole, rest = (es.networks.hubs(own, "theta")["z"].sel(sign="net") for own in (drawn[0], masked))
    assert np.isfinite(whole.sel(region="left a"))
    assert np.isnan(rest.sel(region="left a"))


def test_a_study_reads_each_recording_once_and_its_summaries_serve_more_draws(
    path, drawn, cli, tmp_path, monkeypatch
):
    monkeypatch.setattr("ecogscale.networks.outputs.LARGE_NULL", 0)
    options = ("--freqs", "5,7,50,70", "--tmax", 0.6, "--min-patients", 3, "--n-permutations", 150)
    with mock.patch.object(epochs, "read_batches", side_effect=epochs.read_batches) as read:
        cli("networks", path, tmp_path / "out", *options, "--patient-permutations", 30)
    assert read.call_count == 6
    folder = Folder.open(tmp_path / "out", "networks")
    assert not (tmp_path / "out/scratch").exists()
    for name, expected in zip(("contrast", "power"), drawn, strict=True):
        xr.testing.assert_allclose(folder.result(name), expected.drop_vars("null"), atol=1e-3)
    apart = es.networks.channel_power(es.Cohort.open(path), **DRAWN)
    xr.testing.assert_allclose(folder.result("channel_power"), apart, atol=1e-3)

    store = Summaries(Location.of(tmp_path / "kept"))
    for count in (150, 200):
        more = es.networks.contrast(
            es.Cohort.open(path), **DRAWN | {"n_permutations": count}, summaries=store
        )
    assert len(store.computed) == 6
    np.testing.assert_allclose(more["null"][..., :150], drawn[0]["null"], atol=1e-6)


def test_streaming_and_workers_change_nothing(path, drawn, client, monkeypatch):
    monkeypatch.setattr("ecogscale.networks.context._MEMORY_BYTES", 0)
    monkeypatch.setattr("ecogscale.networks.nulls.two_stages._NULL_BYTES", 9000)
    with dask.config.set(scheduler=client), pytest.warns(es.EcogscaleWarning, match="Without summaries"):
        xr.testing.assert_allclose(
            es.networks.contrast(es.Cohort.open(path), **DRAWN).compute(), drawn[0], atol=1e-3
        )


@pytest.mark.parametrize(
    ("given", "shuffles"),
    [
        ({"n_permutations": 500}, 500),
        ({"n_permutations": 5000}, 100),
        ({"n_permutations": 5000, "min_patients": 2}, 5000),
        ({"n_permutations": 5000, "patient_permutations": 5000}, 5000),
        ({"n_permutations": 5000, "patient_permutations": 100, "min_patients": 2}, 707),
        ({"n_permutations": 5000, "patient_permutations": 100, "min_patients": 1}, 5000),
    ],
)
def test_two_stages_are_used_only_where_they_give_many_distinct_draws(given, shuffles):
    assert Options(**given).n_shuffles == shuffles


@pytest.mark.parametrize("freq", [5.0, 70.0])
def test_coefficients_at_chosen_samples_equal_mnes(freq):
    values, samples = noise(19, 700), np.array([210, 211, 300, 305, 333, 480])
    found = Morlet(freq, 5, 250).at(to_lanes(values), samples)
    found = (found[:, :, 0] + 1j * found[:, :, 1]).transpose(0, 2, 1).reshape(-1, len(samples))[:19]
    expected = tfr_array_morlet(values[None].astype(float), 250, [freq], 5)[0, :, 0][:, samples]
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_pooling_reads_each_byte_of_a_stored_summary_once(path, tmp_path, monkeypatch):
    cohort, options = es.Cohort.open(path), DRAWN | {"window": 0.06}
    expected = es.networks.contrast(cohort, **options)["z"].values
    result = es.networks.contrast(cohort, summaries=tmp_path / "kept", **options)
    assert len(result["z"].chunks[-1]) > 1
    sizes, read = [], Location.read

    def counted(place, *span):
        data = read(place, *span)
        sizes.append(len(data) if "/contrast/c/" in place.url else 0)
        return data

    monkeypatch.setattr(Location, "read", counted)
    np.testing.assert_allclose(result["z"].values, expected, atol=1e-3)
    stored = sum(file.stat().st_size for file in (tmp_path / "kept").glob("**/contrast/c/*/*/*/*"))
    assert 0.9 * stored < sum(sizes) < 1.2 * stored  # The index is read again for each part.


def test_power_alone_keeps_the_trials_that_only_the_wavelets_of_synchrony_would_lose(tmp_path):
    cohort = es.Cohort.create(tmp_path / "c")
    for seed in range(3):
        made = recording(noise(2, 10000, seed), regions=["left a", "left b"])
        cohort.add(made, patient=f"p{seed}", events=EVENTS.assign(onset=EVENTS["onset"] - 1.6))
    beside = es.networks.power_contrast(cohort, **DRAWN, power_freqs=[50, 70])
    alone = es.networks.power_contrast(cohort, **DRAWN | {"freqs": [50, 70]})
    assert sum(beside.attrs["n_trials"]["p0"]) == len(EVENTS)
    np.testing.assert_array_equal(beside["observed"], alone["observed"])
