"""What real trials have besides their label: strata, evoked responses, speech and clinicians' marks."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from mne.time_frequency import tfr_array_morlet

import ecogscale as es
from ecogscale.networks.options import EpochOptions
from ecogscale.networks.planning.epochs import Evoked, SessionTrials
from ecogscale.networks.planning.plans import plan_of
from ecogscale.store.cohort import Cohort
from ecogscale.store.session import Session, channel_table, checked_events
from ecogscale.store.signal import ArraySignal

RATE, N = 200.0, 96
ONSETS, POSITIONS = 1 + np.arange(N) * 1.0, np.arange(N) % 12
STARTS = (RATE * ONSETS).astype(int)
OPTIONS = {"freqs": [10.0], "tmax": 0.4, "n_permutations": 200, "min_patients": 1}


def white(seed, channels=4):
    return np.random.default_rng(seed).normal(size=(channels, int((N + 2) * RATE))).astype(np.float32)


def session(values, labels, patient="01", reference="referential", **columns):
    names = [f"A{i}" for i in range(len(values))]
    table = channel_table({"name": names, "region": ["AB"[i % 2] for i in range(len(names))]} | columns)
    events = {"onset": ONSETS, "trial_type": "WORD", "recalled": labels}
    events = pd.DataFrame(events).assign(list=np.arange(N) // 12, serialpos=POSITIONS)
    return Session(patient, "1", "", RATE, ArraySignal(values), table, checked_events(events), reference)


def with_burst(values, sizes, phases=0.0, lag=0):
    t = np.arange(80) / RATE
    for start, size, phase in zip(STARTS, sizes, np.broadcast_to(phases, N), strict=True):
        values[:, start + lag : start + lag + 80] += size * np.hanning(80) * np.sin(20 * np.pi * t + phase)
    return values


def edge_z(cohort, **options):
    return es.networks.adjacency(es.networks.contrast(cohort, **OPTIONS | options))["z"].values[0, 1]


def by_position(seed):
    rng = np.random.default_rng(seed)
    values = with_burst(white(seed), POSITIONS < 4, rng.uniform(0, 7, N))
    return session(values, rng.random(N) < np.where(POSITIONS < 4, 0.75, 0.2), f"{seed}")


def test_synchrony_that_follows_position_is_warned_of_and_can_be_held_constant():
    cohort = Cohort([by_position(seed) for seed in range(4)])
    with pytest.warns(es.EcogscaleWarning, match="depend on their position in the list") as caught:
        assert edge_z(cohort) > 5
    assert not any("time in the session" in str(warning.message) for warning in caught)
    with pytest.warns(es.EcogscaleWarning, match=r"\d+ of 96 trials lie in strata with one label") as caught:
        assert abs(edge_z(cohort, shuffle_within=["serialpos"])) < 2.5
    assert not any("depend on" in str(warning.message) for warning in caught)


def test_labels_that_drift_are_warned_of_and_random_ones_are_not():
    rng = np.random.default_rng(0)
    # The patients drift in opposite directions.
    chances = [np.linspace(0.15, 0.85, N)[::step] for step in (1, -1, 1, -1)]
    drifting = Cohort([session(white(0), rng.random(N) < p, f"{i}") for i, p in enumerate(chances)])
    [warning] = es.networks.contrast(drifting, **OPTIONS).attrs["confounds"]
    assert "time in the session" in warning
    assert not es.networks.contrast(drifting, **OPTIONS, shuffle_within="list").attrs["confounds"]
    with warnings.catch_warnings(action="error"):
        es.networks.contrast(
            Cohort([session(white(0), rng.random(N) < 0.4, f"{i}") for i in range(4)]), **OPTIONS
        )


def test_shuffles_stay_within_their_strata_and_cover_them():
    plan = plan_of(
        Cohort([by_position(0)]), EpochOptions(freqs=[10], tmax=0.4, shuffle_within=["serialpos"]), [10]
    )
    orders = plan.orders(0, slice(0, 200))
    assert (POSITIONS[orders] == POSITIONS).all()
    assert (np.sort(orders) == np.arange(N)).all()
    assert set(orders[:, 5]) == set(range(5, N, 12))


@pytest.mark.parametrize(
    ("column", "cause"), [("serialpso", "Did you mean 'serialpos'"), ("onset", "one value within each onset")]
)
def test_strata_that_cannot_work_are_refused(column, cause):
    with pytest.raises(ValueError, match=cause):
        es.networks.contrast(Cohort([by_position(0)]), **OPTIONS, shuffle_within=[column])


def test_an_evoked_response_is_no_synchrony_once_subtracted_and_an_induced_one_stays():
    labels = np.random.default_rng(0).random(N) < 0.3
    evoked = Cohort([session(with_burst(white(1), labels), labels)])
    assert edge_z(evoked) > 6
    subtracted = es.networks.contrast(evoked, **OPTIONS, subtract_evoked=True)
    without = es.networks.contrast(Cohort([session(white(1), labels)]), **OPTIONS, subtract_evoked=True)
    np.testing.assert_allclose(subtracted["observed"], without["observed"], atol=1e-5)
    counts = labels.sum(), (~labels).sum()
    assert subtracted.attrs["n_trials"] == {"01": [n - round(n / 4) for n in counts]}
    whole = es.networks.contrast(evoked, **OPTIONS, subtract_evoked=True, evoked_group=10_000)
    assert whole.attrs["n_trials"] == {"01": [n - 1 for n in counts]}
    induced = with_burst(white(1), labels, np.random.default_rng(2).uniform(0, 7, N))
    assert edge_z(Cohort([session(induced, labels)]), subtract_evoked=True) > 6


@pytest.mark.parametrize("strata", [[0] * 12, [0, 1] * 6, [0, 1] * 5 + [2, 1]])
def test_trials_stay_white_and_in_their_stratum_when_their_evoked_response_is_subtracted(strata):
    """Each trial is a channel's unit impulse, so the epochs are the weights that the subtraction applies."""
    labels, strata, every = np.arange(12) < 4, np.array(strata), np.arange(12)
    evoked, used = Evoked.of(every, labels, strata, 6)
    assert (~used).sum() == len(set(zip(labels, strata, strict=True)))
    signal = ArraySignal(np.eye(12, dtype=np.float32))
    trials = SessionTrials(signal, 1, every, every[used], labels[used], evoked=evoked)
    weights = np.array(list(trials.epochs(0, 1)))[:, :, 0]
    np.testing.assert_allclose(weights @ weights.T, np.eye(used.sum()), atol=1e-6)
    np.testing.assert_allclose(weights @ np.column_stack([labels, ~labels]), 0, atol=1e-6)
    assert not weights[strata[used, None] != strata].any()


def test_a_trial_reaches_only_its_few_neighbours_of_a_kind():
    labels = np.arange(24) % 3 == 0
    evoked, used = Evoked.of(np.arange(24), labels, np.zeros(24, int), 4)
    assert np.bincount(evoked.groups).tolist() == [3] * 6
    assert evoked.spent[np.unique(evoked.groups[labels[used]])].tolist() == [9, 21]


@pytest.mark.parametrize("contrast", [es.networks.contrast, es.networks.power_contrast])
def test_nothing_after_a_vocalisation_reaches_a_window(contrast):
    labels = np.arange(N) % 3 == 0
    options = OPTIONS | {"tmin": -0.2, "tmax": 0, "freqs": [12.0]}
    quiet, speaking = (Cohort([session(v, labels)]) for v in (white(0), with_burst(white(0), 50 * labels)))
    assert np.nanmax(contrast(speaking, **options)["z"]) > 4
    xr.testing.assert_equal(*(contrast(c, **options, mirror_at_onset=True) for c in (quiet, speaking)))


def test_retrieval_is_mirrored_unless_its_windows_pass_the_event():
    assert EpochOptions(label="retrieval_search", tmin=-0.5, tmax=0).mirrors
    assert not EpochOptions(label="retrieval_search", tmin=-0.5, tmax=0, mirror_at_onset=False).mirrors
    assert not EpochOptions(label="retrieval_search").mirrors
    with pytest.raises(ValueError, match="must end by the event"):
        EpochOptions(mirror_at_onset=True)


def test_each_kind_of_trial_has_its_own_connectivity_and_power():
    labels, values = np.arange(N) % 3 == 0, with_burst(white(0, 2), np.ones(N))
    epochs = np.stack([values[:, start - 100 : start + 180] for start in STARTS]).astype(float)
    z = tfr_array_morlet(epochs, RATE, [10.0], 5)[:, :, 0, 100:180]
    phasors = np.exp(1j * np.angle(z[:, 0] * z[:, 1].conj()))
    logs = np.log(np.abs(z[:, 0]) ** 2)
    cohort, options = Cohort([session(values, labels)]), OPTIONS | {"window": 0.4}
    edge = es.networks.adjacency(es.networks.contrast(cohort, **options, averaging="sample"))
    region = es.networks.adjacency(es.networks.power_contrast(cohort, **options))
    for kind, chosen in (("true", labels), ("false", ~labels)):
        expected = np.abs(phasors[chosen].mean(axis=0)).mean()
        assert edge[f"connectivity_{kind}"][0, 1] == pytest.approx(expected, abs=1e-5)
        assert region[f"power_{kind}"][0] == pytest.approx(
            (logs[chosen].mean() - logs.mean()) / logs.std(), abs=1e-4
        )


def test_marked_contacts_are_left_out_and_counted():
    labels, values = np.arange(N) % 3 == 0, white(0)
    marked = Cohort([session(values, labels, soz=["no", "no", "no", "yes"], spiking=[0, 0, 1, 0])])
    with pytest.warns(es.EcogscaleWarning, match="left out 2 channels marked as seizure onset or spiking"):
        assert edge_z(marked) == pytest.approx(edge_z(Cohort([session(values[:2], labels)])))
    assert edge_z(marked, keep_epileptic=True) == edge_z(Cohort([session(values, labels)]))
    with pytest.raises(ValueError, match="2 channels can be used, where min_contacts asks for 3"):
        edge_z(marked, min_contacts=3)


def test_a_pair_is_marked_if_either_contact_is(tmp_path):
    marked = Cohort([session(white(0), np.arange(N) % 3 == 0, soz=["no", "no", "no", "yes"])])
    es.preprocess.clean(marked, tmp_path / "b", reference="bipolar", sfreq=RATE)
    assert es.Cohort.open(tmp_path / "b").channels["soz"].tolist() == ["no", "no", "yes"]


def test_bipolar_and_referential_patients_are_pooled_only_on_request():
    labels = np.arange(N) % 3 == 0
    mixed = Cohort([session(white(0), labels), session(white(1), labels, "02", "bipolar")])
    with pytest.raises(ValueError, match="Patients 02 are bipolar and 01 are not"):
        es.networks.contrast(mixed, **OPTIONS)
    assert es.networks.contrast(mixed, **OPTIONS, mix_references=True)["n_patients"][0, 1] == 2


def test_chapter_4s_power_runs_to_90_hz():
    cohort = Cohort([session(white(0), np.arange(N) % 3 == 0)])
    assert es.networks.power_contrast(cohort, **es.networks.preset("mtl"))["freq"].max() == 90
    assert es.networks.contrast(cohort, **es.networks.preset("mtl"))["freq"].max() == 60
    assert es.networks.power_contrast(cohort, **es.networks.preset("mtl", freqs=[8]))["freq"].max() == 8
