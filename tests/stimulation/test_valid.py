"""The spatial null on a real patient, and the tests whose units are patients."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.spatial.distance import cdist
from scipy.special import logit
from statsmodels.stats.multitest import multipletests

import ecogscale as es
from ecogscale.stats.corrections import holm
from ecogscale.stats.parametric import t_test
from ecogscale.stimulation import network_mediated_activation
from ecogscale.stimulation.activation import FITTED, activation
from ecogscale.stimulation.levels import block_permutations, count_p, jackknife
from ecogscale.stimulation.options import PermutationOptions
from ecogscale.stimulation.spatial import SpatialNull
from ecogscale.tasks import serial


def rejections(patient, effect, repeats):
    """The spatial and the dissertation's rate over every site, with the signs of whole trains flipped at random."""
    rng, separation = np.random.default_rng(0), -120 * np.log(patient["proximity"])
    real, coherence, p = patient["post"] - patient["pre"], patient["coherence"], []
    for site in np.tile(np.arange(len(separation)), repeats):
        x = logit(np.where(coherence[site] > 0, coherence[site], np.nan))
        changes = real * rng.choice([-1, 1], (len(real), 1))
        t = t_test(changes).t + effect(separation[site], x)
        null = SpatialNull(separation[site], separation, changes)
        options = PermutationOptions(n_permutations=199, seed=int(site))
        p.append(activation(t, x[None], separation[site], options, "", null)[0])
    return (pd.DataFrame(p, columns=FITTED)[["p", "dissertation_p"]].dropna() <= 0.05).mean().tolist()


EFFECTS = {
    "none": lambda distance, x: 0,
    "falling off": lambda distance, x: 4 * np.exp(-distance / 20),
    "network": lambda distance, x: 0.35 * (x - np.nanmean(x)) / np.nanstd(x),
}


def test_the_spatial_null_holds_its_level_on_a_real_patient_and_finds_an_effect(data):
    patient = dict(np.load(data / "stimulation_patient/R1260D.npz"))
    rates = {name: serial(rejections, patient, effect, 1) for name, effect in EFFECTS.items()}
    for name in ("none", "falling off"):
        assert rates[name][0] < 0.09 < rates[name][1]  # 0.09 is the 99th percentile for 156 sites at 5 %.
    assert rates["network"][0] > 0.8 * rates["network"][1] > 0.5


@pytest.fixture
def site():
    rng = np.random.default_rng(0)
    xyz = rng.uniform(-50, 50, (40, 3))
    values = rng.normal(size=40), rng.uniform(0.1, 0.9, 40), np.linalg.norm(xyz, axis=1)
    return values, {"separation": cdist(xyz, xyz), "changes": rng.normal(size=(30, 40))}


def test_the_spatial_statistic_is_the_coefficient_beside_three_proximities(site):
    (t, coherence, distance), alike = site
    reduced = sm.add_constant(np.exp(-distance[:, None] / [13, 40, 120]))
    x = logit(coherence)
    expected = sm.OLS(t, np.column_stack([x, reduced])).fit().params[0] * sm.OLS(x, reduced).fit().ssr
    unflipped_and_flipped = np.array([[0] * 40, [1 << 31] * 40], np.uint32)
    found = SpatialNull(distance, **alike).products(np.ones(40, bool), t, x[None], unflipped_and_flipped)
    assert found[0] == pytest.approx([expected, expected, -expected])


def test_the_spatial_null_ignores_the_order_of_channels_and_names_what_it_lacks(site):
    values, alike = site
    backwards = {"separation": alike["separation"][::-1, ::-1], "changes": alike["changes"][:, ::-1]}
    assert network_mediated_activation(*values, null="spatial", **alike)["z"].item() == pytest.approx(
        network_mediated_activation(*(own[::-1] for own in values), null="spatial", **backwards)["z"].item()
    )
    with pytest.raises(ValueError, match="needs separation and changes"):
        network_mediated_activation(*values, null="spatial")
    with pytest.raises(ValueError, match=r"changes \(trains, 40\)"):
        network_mediated_activation(*values, null="spatial", **alike | {"changes": alike["changes"].T})
    with pytest.warns(es.EcogscaleWarning, match="no effect without"):
        network_mediated_activation(*values, **alike)


def test_holm_equals_statsmodels():
    p = np.array([0.04, 0.001, 0.7, 0.02, 0.6])
    np.testing.assert_allclose(holm([np.nan, *p]), [np.nan, *multipletests(p, method="holm")[1]])


def test_copies_of_a_site_add_no_evidence():
    values, units = pd.DataFrame({"z": np.repeat([1.0, 3, 2, 7], 3)}), pd.Series(np.repeat(list("abcd"), 3))
    found = jackknife(lambda own: own["z"].mean(), values, units, 3)
    assert found["p"] == pytest.approx(t_test([1, 3, 2, 7]).p)
    assert count_p(pd.Series([0.001] * 3 + [0.5] * 9), units, 0.05) == pytest.approx(1 - 0.95**4)


def test_permutations_keep_each_patients_sites_together():
    units = np.array(list("abcabdce"))
    orders = block_permutations(units, PermutationOptions(n_permutations=2000), "")
    assert (np.sort(orders, axis=1) == np.arange(8)).all()
    assert (units[orders[:, [0, 1, 2]]] == units[orders[:, [3, 4, 6]]]).all()
    assert len(np.unique(orders, axis=0)) == 3 * 2 * 2**3 * 2
