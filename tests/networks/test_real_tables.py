"""The real electrode tables and events of a free-recall study, with simulated signals."""

import numpy as np
import pandas as pd
import pytest

import ecogscale as es
from ecogscale.anatomy.pairs import neighbours
from ecogscale.simulate import Coupling
from ecogscale.store.cohort import session_of
from tests.builders import write_signals_beside

PATIENTS = ["R1001P", "R1002P", "R1006P", "R1022J", "R1052E", "R1061T"]


@pytest.fixture(scope="module")
def cohort(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("free_recall")
    write_signals_beside(data / "sidecars/free_recall", folder / "bids", PATIENTS)
    with pytest.warns(es.EcogscaleWarning) as caught:
        es.ingest(folder / "bids", folder / "c")
    assert any("disagree by up to 564.7 s; 'sample' was used" in str(warning.message) for warning in caught)
    return es.Cohort.open(folder / "c")


def test_events_follow_sample_and_recall_is_derived(cohort):
    assert cohort.events("R1001P", "0")["onset"][0] == 282349 / 500
    counts = es.networks.trials(cohort).groupby(["patient", "session"])["label"].agg(["size", "sum"])
    assert counts.loc[["R1001P", "R1002P"]].values.tolist() == [[300, 53], [300, 62], [300, 117], [300, 117]]
    matched = es.networks.trials(cohort.select(patients="R1002P"), label="retrieval_matched")["label"]
    assert matched.sum() == (~matched).sum() > 30


def test_bipolar_pairs_are_those_of_the_published_montage(cohort, data):
    for patient in ("R1001P", "R1002P", "R1022J", "R1061T"):
        path = next((data / f"sidecars/free_recall/sub-{patient}/ses-0/ieeg").glob("*bipolar_channels.tsv"))
        published = set(pd.read_csv(path, sep="\t")["name"])
        contacts = session_of(cohort, patient, "0").channels
        ours = {f"{contacts['name'][a]}-{contacts['name'][b]}" for a, b in neighbours(contacts)}
        assert ours == published


def test_planted_effects_are_found(cohort, tmp_path):
    regions = es.anatomy.Regions("ind.region")
    sessions = {patient: session_of(cohort, patient, "0") for patient in PATIENTS[:5]}
    tables = {
        p: s.channels.assign(region=regions._of(s)).dropna(subset="x").groupby("region").head(2)
        for p, s in sessions.items()
    }
    words = es.networks.trials(cohort).query("session == '0'").rename(columns={"label": "recalled"})
    events = {p: words[words["patient"] == p].assign(trial_type="WORD") for p in tables}
    hub, *spokes = "superiortemporal", "middletemporal", "inferiortemporal", "supramarginal", "precentral"
    planted = [Coupling([hub, spoke], (4, 8), amplitude=0.7) for spoke in spokes]
    planted.append(Coupling(["middletemporal", "inferiortemporal"], (50, 70), recalled=False))
    simulated = es.simulate.memory_cohort(tables, events=events, couplings=planted, sfreq=200)
    result = es.networks.contrast(simulated, freqs=[6, 60], min_patients=2).compute()

    theta, gamma = (
        es.to_table(es.networks.adjacency(result, band)).query("p_fwe < 0.02") for band in (6, 60)
    )
    assert set(map(frozenset, theta[["region_a", "region_b"]].values)) == {
        frozenset([hub, s]) for s in spokes
    }
    assert gamma[["region_a", "region_b"]].values.tolist() == [["inferiortemporal", "middletemporal"]]
    assert (theta["z"].min() > 0, gamma["z"].item() < 0) == (True, True)
    hubs = es.networks.hubs(result, "theta").sel(sign="synchronous")
    assert (hubs["z"].idxmax(), hubs["hub"].sel(region=hub)) == (hub, True)


@pytest.mark.parametrize(
    ("volume", "names", "xyz", "expected"),
    [
        ("talairach_gyrus.nii.gz", "talairach_gyrus.csv", [-40, -20, 60], "Precentral_Gyrus"),
        ("yeo7.nii.gz", "yeo7", [8, -88, 4], "visual"),
        ("fsaverage_aseg.mgz", None, [-26, -20, -16], "Left-Hippocampus"),
    ],
)
def test_real_atlases(data, volume, names, xyz, expected):
    folder = data / "anatomy"
    atlas = es.anatomy.Atlas(folder / volume, folder / names if names and "." in names else names)
    assert atlas.labels([xyz, [0, 0, 150], [np.nan] * 3]).tolist() == [expected, "", ""]
