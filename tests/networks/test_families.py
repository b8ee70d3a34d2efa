"""Tests on results, against the literal statistic on a made-up result whose every labelling is known."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import ecogscale as es
from ecogscale.networks.nulls.cells import bands_of
from ecogscale.networks.options import Options
from ecogscale.networks.statistics.tables import tables_of

FREQS, WINDOWS = [4.0, 6.0, 14.0, 50.0, 70.0, 110.0, 120.0], (0.1 + 0.2 * np.arange(6)).round(1)
REGIONS = ["left CA1", "left entorhinal", "left Superior frontal", "right Cuneus", "right x"]
REGIONS += [f"right precentral {i}" for i in range(25)]
N, SHUFFLES, PATIENTS = len(REGIONS), 199, 8
UPPER = np.triu_indices(N, 1)


def dataset(values, dims, own, samples):
    cells = (*dims, "freq", "window")
    coords = {dim: np.array(REGIONS, object) for dim in dims} | {"freq": FREQS, "window": WINDOWS}
    coords |= {
        f"region_{axis}": (dims[0], np.full(N, at)) for axis, at in zip("xyz", (30, -50, 40.0), strict=True)
    }
    coords["region_side"] = dims[0], np.array([name.split()[0] for name in REGIONS], object)
    coords |= {f"sample_{name}": ("sample", np.array(column, object)) for name, column in samples.items()}
    variables = {"observed": (cells, values[..., 0]), "z": (cells, z_of(values)[..., 0])}
    variables |= {
        "null": ((*cells, "permutation"), values[..., 1:]),
        "patient_z": (("sample", "freq", "window"), own),
        "n_patients": (dims, np.full((N,) * len(dims), PATIENTS)),
    }
    n_trials = {str(patient): (20, 40) for patient in range(PATIENTS)}
    return xr.Dataset(variables, coords, {"window": 0.2, "seed": 0, "n_trials": n_trials})


def z_of(values):
    """Each labelling against all the others."""
    n, values = values.shape[-1], values.astype(float)
    mean = (values.sum(-1, keepdims=True) - values) / (n - 1)
    variance = ((values**2).sum(-1, keepdims=True) - values**2 - (n - 1) * mean**2) / (n - 2)
    return (values - mean) / np.sqrt(variance)


@pytest.fixture(scope="module")
def made():
    """The first region is a hub in theta, in the third and fourth windows, and has more power there."""
    rng = np.random.default_rng(0)
    edges = rng.standard_normal((len(UPPER[0]), len(FREQS), len(WINDOWS), 1 + SHUFFLES), np.float32)
    edges[UPPER[0] == 0, :2, 2:4, 0] += 1.5
    edges[0, :2, 2:4, 0] += 4
    matrix = np.full((N, N, *edges.shape[1:]), np.nan, np.float32)
    matrix[UPPER] = matrix[UPPER[::-1]] = edges
    power = rng.standard_normal((N, *edges.shape[1:]), np.float32)
    power[0, :2, 2:4, 0] += 6
    own = rng.normal(size=(PATIENTS, *edges.shape[:3]))
    own[:, UPPER[0] == 0, :2] += 0.5
    labels = [str(patient) for patient in range(PATIENTS)]
    ends = {
        dim: np.tile(np.array(REGIONS)[end], PATIENTS)
        for dim, end in zip(("region_a", "region_b"), UPPER, strict=True)
    }
    samples = {"patient": np.repeat(labels, len(edges))} | ends
    result = dataset(matrix, ("region_a", "region_b"), np.concatenate(own), samples)
    samples = {"patient": np.repeat(labels, N), "region": REGIONS * PATIENTS}
    return (
        result,
        dataset(power, ("region",), rng.normal(size=(PATIENTS * N, *power.shape[1:3])), samples),
        matrix,
        power,
    )


def test_one_true_hub_passes_the_maximum_and_never_the_false_discovery_rate(made):
    result, _, matrix, _ = made
    found = es.networks.hubs(result, "theta")
    z = np.nan_to_num(z_of(matrix[:, :, :2].mean(axis=(2, 3))))
    sums = z_of(np.stack([np.maximum(z, 0).sum(1), np.maximum(-z, 0).sum(1), z.sum(1)]))
    sums[2] = np.abs(sums[2])
    # Values within a millionth count as equal.
    expected = (sums.max(axis=(0, 1))[1:] >= sums[..., :1] - 1e-6 * np.abs(sums[..., :1])).sum(-1) + 1
    np.testing.assert_allclose(found["p_fwe"], expected / (1 + SHUFFLES))
    assert found["region"][found["hub"].any("sign")].values.tolist() == ["left CA1"]
    with pytest.warns(es.EcogscaleWarning, match="no lone hub among 30 regions .* 600 or more"):
        assert not es.networks.hubs(result, "theta", correction="fdr")["hub"].any()
    with pytest.warns(es.EcogscaleWarning, match="With 199 shuffles no test can reach alpha = 0.001"):
        es.networks.hubs(result, "theta", alpha=0.001)


def test_findings_are_the_planted_ones_and_no_labelling_is_special(made):
    result, power, matrix, _ = made
    found = es.networks.findings(result, power).query("significant")
    assert set(zip(found["kind"], found["band"], found["region"], strict=True)) - {
        ("network", "theta", "")
    } == {(kind, "theta", "left CA1") for kind in ("hub", "edge", "power")}
    # Each of some shuffles in turn plays the observed one, among the others: its p must be its rank.
    small = result.isel(region_a=slice(6), region_b=slice(6), permutation=slice(9))
    least = []
    for i in range(10):
        turned = np.roll(matrix[:6, :6, ..., 1:11], i, axis=-1)
        turn = small.copy().assign(observed=small["observed"].copy(data=turned[..., 0]))
        turn["null"] = small["null"].copy(data=turned[..., 1:])
        least.append(es.networks.findings(turn, bands=["theta", "high_gamma"], alpha=0.1)["p_fwe"].min())
    np.testing.assert_allclose(sorted(least), np.arange(1, 11) / 10)
    with pytest.raises(es.EcogscaleError, match="their seed differs"):
        es.networks.findings(result, power.assign_attrs(seed=1))


def test_power_against_synchrony_is_ranked_among_the_shuffles(made):
    result, power, matrix, values = made
    strength, change = z_of(np.nansum(z_of(matrix[:, :, :2]), axis=1)), z_of(values[:, :2])

    def p_of(a, b):
        r = stats.pearsonr(
            *np.broadcast_arrays(a.reshape(-1, a.shape[-1]), b.reshape(-1, b.shape[-1]))
        ).statistic
        return r[0], (np.abs(r - r.mean()) >= np.abs(r[0] - r.mean())).mean()

    found = es.networks.regional_power_synchrony(result, power, "theta")
    for region in (0, 5):
        a, b = strength[region], change[region]
        r, p = np.max([p_of(a, b), p_of(a, b[..., :1]), p_of(a[..., :1], b)], axis=0)
        np.testing.assert_allclose([found["r"][region], found["p"][region]], [r, p], atol=1e-5)
    assert found["p"][0] == 1 / (1 + SHUFFLES)
    paper = es.networks.regional_power_synchrony(result, power, "theta", null="pearson")
    np.testing.assert_allclose(
        paper["p"][5], stats.pearsonr(a[..., 0].ravel(), b[..., 0].ravel()).pvalue, rtol=1e-4
    )
    whole = es.networks.power_synchrony(result, power, "theta", "theta")
    assert (whole["p"], whole.sizes["permutation"]) == (1 / (1 + SHUFFLES), SHUFFLES)
    with pytest.warns(es.EcogscaleWarning, match="do not share their shuffles"):
        es.networks.power_synchrony(result, power.isel(permutation=slice(50)), "theta", "theta")


def test_the_core_is_told_from_the_rest(made):
    result, power, *_ = made
    core = es.networks.core_network(power, "theta", alpha=0.2)
    found = es.networks.compare_core(result, power, "theta", "theta", alpha=0.2)
    for name in ("core", "outside"):
        regions = core["region"].values[core[name]]
        expected = es.networks.power_synchrony(result, power, "theta", "theta", regions=regions)["r"]
        np.testing.assert_allclose(found[f"r_{name}"], expected)
    assert (found["r_core"] > 0.9, found["p"] < 0.05) == (True, True)
    assert es.networks.compare_core(result, power)["p"].isnull()


def test_hubs_over_patients_are_scipys_t_tests_of_each_patients_mean(made):
    result = made[0]
    found, own = (
        es.networks.hubs_across_patients(result, "theta"),
        result["patient_z"][:, :2].mean(["freq", "window"]),
    )
    for region in REGIONS[:2]:
        touching = own[(own["sample_region_a"] == region) | (own["sample_region_b"] == region)]
        expected = stats.ttest_1samp(touching.groupby("sample_patient").mean(), 0)
        np.testing.assert_allclose(found[["t", "p"]].sel(region=region).to_array(), expected[:2])
    assert found["region"][found["hub"]].values.tolist() == ["left CA1"]
    assert 1 / 2**PATIENTS < found["p_fwe"][0] < 0.05  # Flipping every patient changes nothing.


def test_one_edge_one_region_and_the_whole_brain_over_time(made):
    result, power, matrix, values = made
    cells = es.networks.edge_map(result, *REGIONS[:2])
    np.testing.assert_allclose(cells["z"], z_of(matrix[0, 1])[..., 0], rtol=1e-4)
    assert np.argwhere(cells["p_fwe"].values < 0.05).tolist() == [[0, 2], [0, 3], [1, 2], [1, 3]]
    for course in (
        es.networks.edge_time_course(result, *REGIONS[:2], "theta"),
        es.networks.power_time_course(power, REGIONS[0], "theta"),
    ):
        assert course["window"][course["marked"]].values.tolist() == [0.5, 0.7]
    for given, mean in ((result, matrix[UPPER].mean(0)), (power, values.mean(0))):
        np.testing.assert_allclose(es.networks.brain_wide_map(given)["z"], z_of(mean)[..., 0], atol=1e-3)
    with pytest.raises(es.EcogscaleError, match="Did you mean 'left CA1'"):
        es.networks.edge_map(result, "left CA", REGIONS[1])


def test_lobes_are_told_by_name_or_place_and_count_their_regions(made):
    result = made[0]
    found, strength = (
        es.networks.lobe_time_courses(result, "theta"),
        es.networks.node_strength(result, "theta"),
    )
    assert found["n_regions"].to_series().to_dict() == {
        "left frontal": 1,
        "left medial temporal": 2,
        "right frontal": 25,
        "right occipital": 1,
        "right parietal": 1,
    }
    own = found.sel(lobe="left medial temporal")
    np.testing.assert_allclose(own["mean_z"], strength["z"][:, :2].mean("region"))
    np.testing.assert_array_equal(own["n_significant"], (strength["p"][:, :2] < 0.05).sum("region"))


def test_every_frequency_is_in_a_table_and_overlaps_are_stated(made):
    result, power = (
        own.isel({dim: slice(6) for dim in own.dims if dim.startswith("region")}) for own in made[:2]
    )
    assert bands_of(result) == ["theta", "14 Hz", "low_gamma", "high_gamma", "110-120 Hz"]
    tables = tables_of(result, power, Options())
    bands = tables["bands"].query("contrast == 'synchrony'").set_index("band")
    assert {float(freq) for freq in " ".join(bands["freqs"]).split()} == set(FREQS)
    assert bands["overlaps"].tolist() == ["", "", "high_gamma", "low_gamma", ""]
    for name in ("edges", "hubs", "power", "synchrony"):
        assert list(tables[name]["band"].unique()) == bands_of(result)
        assert (tables[name]["p_study"] >= tables[name].get("p_fwe", tables[name]["p"])).all()
    assert tables["hubs"]["hub"].sum() == (tables["findings"]["kind"] == "hub").sum() > 0


def test_the_pictures_show_the_values(made):
    result, power, *_ = made
    nets, plot = es.networks, es.plot

    def axes():
        return Figure().add_subplot()

    dots = plot.effect_map(nets.edge_map(result, *REGIONS[:2]), ax=axes()).collections[0].get_offsets()
    assert dots.tolist() == [[2, 0], [3, 0], [2, 1], [3, 1]]
    shaded = plot.effect_course(nets.power_time_course(power, REGIONS[0], "theta"), ax=axes()).patches
    np.testing.assert_allclose([patch.get_x() for patch in shaded], [0.4, 0.6])
    lobes = nets.lobe_time_courses(result, "theta")
    written = plot.lobe_time_courses(lobes, ax=axes()).texts
    assert sum(int(text.get_text()) for text in written) == lobes["n_significant"].sel(sign="net").sum()
    bars = plot.hubs_across_patients(nets.hubs_across_patients(result, "theta"), ax=axes())
    assert bars.get_yticklabels()[-1].get_text() == f"left CA1 ({PATIENTS})"
    both = nets.power_synchrony(result, power, "theta", "theta")
    core, outside = plot.power_synchrony(
        both, nets.core_network(power, "theta", alpha=0.2), ax=axes()
    ).collections
    assert len(core.get_offsets()) + len(outside.get_offsets()) == N * len(WINDOWS)
