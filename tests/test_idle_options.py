"""Every option of preprocessing and the analyses takes effect, or says why it did not; and keys hold what matters."""

import warnings
from contextlib import contextmanager
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecogscale as es
from ecogscale.anatomy.options import RegionOptions, regions_of
from ecogscale.networks.analysis import analysis as networks
from ecogscale.sources.context import Heads
from ecogscale.sources.forward import labelled
from ecogscale.stimulation import outputs as stimulation_outputs
from ecogscale.stimulation.context import Networks
from ecogscale.store.cohort import sessions_of
from ecogscale.store.location import Location
from ecogscale.store.session import checked_events
from ecogscale.store.summaries import Summaries
from tests.builders import cohort_of, positions, recording

QUICK_CONTRAST = {"freqs": [8], "n_permutations": 2, "min_trials": 2, "min_patients": 1}
QUICK_SITES = {"bands": {"theta": (5, 8)}, "envelope": False, "min_trials": 4, "n_permutations": 2}
QUICK_SOURCES = {"tmax": 0.1, "resolution": 0.05, "gamma_freqs": (), "min_trials": 2, "reject": None}


@contextmanager
def saying(*phrases):
    """Each phrase is warned of. With none, no option is said to be idle."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", es.EcogscaleWarning)
        yield
    said = "\n".join(str(warning.message) for warning in caught)
    for phrase in phrases:
        assert phrase in said
    if not phrases:
        for phrase in ("no effect", "none of the bands", "no event has"):
            assert phrase not in said


class ReachedError(Exception):
    """A study got as far as its analysis, with these options."""


def reach(*_arguments, **options):
    raise ReachedError(options)


def two_parcels():
    return nib.Nifti1Image(np.array([1, 2], np.int16).reshape(2, 1, 1), np.eye(4))


def changed(cohort, **fields):
    return es.Cohort([replace(session, **fields) for session in sessions_of(cohort)])


@pytest.fixture(scope="module")
def words():
    return es.simulate.memory_cohort(1, lists=2, sfreq=100)


@pytest.fixture(scope="module")
def stimulated():
    return es.simulate.stimulation_cohort(1, sites=1, trains=4, artefacts=0, sfreq=128)


@pytest.mark.parametrize("option", [{"atlas_names": "yeo7"}, {"atlas_space": "MNI305"}, {"atlas_radius": 0}])
def test_an_atlases_options_need_an_atlas(option):
    with saying(f"{next(iter(option))} has no effect without an atlas"):
        assert regions_of(RegionOptions(**option)) is None
    with saying():
        regions_of(RegionOptions(columns="region", atlas_radius=5.0))


def test_an_atlas_says_when_its_names_or_space_are_idle():
    with saying("for the labels 7, and an image has 1, 2"):
        es.anatomy.Atlas(two_parcels(), {7: "insula"})
    with saying():
        native = es.anatomy.Atlas(two_parcels(), {1: "insula"}, space="T1w")
    mask = xr.DataArray([1.0], {axis: ("location", [0.0]) for axis in "xyz"}, "location")
    with saying("space, T1w, has no effect"):
        es.supereeg.network_shares(mask, native)


def test_preprocessing_names_its_idle_options(tmp_path):
    one = recording(line_freq=60).assign_coords(region=("channel", ["insula"] * 4))
    cohort = cohort_of(tmp_path / "raw", a=one)
    with saying("line_freq is stored", "notch_width has no", "kurtosis_over has no", "stays at 250 Hz"):
        off = {"harmonics": 0, "max_kurtosis": None}
        es.preprocess.clean(
            cohort, tmp_path / "1", sfreq=500, line_freq=50, notch_width=2, kurtosis_over="mean", **off
        )
    with saying(
        "harmonics beyond 2 have no effect: 180 Hz", "'insla' has no effect", "Did you mean 'insula'"
    ):
        regions = es.anatomy.Regions(keep=["Insula", "insla"])
        es.preprocess.clean(cohort, tmp_path / "2", harmonics=3, regions=regions)
    with saying():
        slow = changed(cohort, sfreq=200.0)
        es.preprocess.clean(slow, tmp_path / "3", regions=es.anatomy.Regions(keep="INSULA"), **off)


def test_matrices_have_no_durations_to_weight_by():
    given = {name: (positions(seed=i), np.full((2, 4, 4), 0.3)) for i, name in enumerate("ab")}
    model = es.supereeg.Model.from_correlations(given, estimator="distance")
    with saying("session_weights has no effect on patients a, b", "width is the paper estimator's"):
        es.supereeg.cross_validate(model, session_weights="duration", width=9)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        (
            {"trial_type": ["WORD", "REC_WORD"], "label": None, "levels": [0, 1]},
            "levels has no effect without",
        ),
        ({"trial_type": "face", "label": "retrieval_search"}, "trial_type has no effect"),
        ({"label": "retrieval_search", "levels": [0, 1]}, "levels has no effect: 'retrieval_search'"),
        ({"trial_type": ["WORD", "WROD"]}, "no event has the trial_type 'WROD'"),
    ],
)
def test_a_choice_of_trials_names_its_idle_options(words, options, phrase):
    with saying(phrase):
        es.networks.trials(words, **options)


def test_a_contrast_names_what_matches_nothing(words):
    table = words.channels
    channels = pd.concat([table, pd.DataFrame({"patient": ["01"], "channel": ["Q9"]})])
    regions = es.anatomy.Regions(keep=[*table["region"].unique(), "nowhere"])
    options = QUICK_CONTRAST | {"freqs": [8, 20], "bands": {"theta": (3, 8)}}
    with saying("no good channel: 01/Q9.", "'nowhere' has no effect", "left out: 20 Hz"):
        es.networks.contrast(words, channels=channels, regions=regions, **options)


def test_power_synchrony_names_an_unknown_region(words):
    options = QUICK_CONTRAST | {"tmax": 0.2}
    both = es.networks.contrast(words, **options), es.networks.power_contrast(words, **options)
    with saying("neither contrast has them: nowhere."):
        es.networks.power_synchrony(*both, 8, 8, regions=["nowhere", both[1]["region"].values[0]])


@pytest.mark.parametrize("name", ["whole_brain", "mtl"])
@pytest.mark.parametrize("period", ["encoding", "retrieval"])
def test_a_presets_values_are_not_the_users(name, period):
    cohort = es.simulate.memory_cohort(1, lists=4)
    options = es.networks.preset(name, period, bands={"theta": (3, 8)}, min_trials=2, min_patients=1)
    with saying():
        es.networks.power_contrast(cohort, **options)


def test_oscillations_name_the_options_that_they_do_not_follow(words):
    study = replace(networks, pool=reach)
    regions = es.anatomy.Regions(keep=list(words.channels["region"]))
    own = {"freqs": [40], "n_cycles": 5, "min_patients": 3, "regions": regions}
    with saying("so freqs will have no", "min_patients has no", "every good"), pytest.raises(ReachedError):
        study.run(words, study.options(oscillations=True, min_trials=2, **own))
    with saying(), pytest.raises(ReachedError):
        study.run(
            es.simulate.memory_cohort(1, lists=4),
            study.options(oscillations=True, min_trials=2, preset="mtl"),
        )


def test_a_connectomes_options_need_one_of_their_kind(stimulated, tmp_path):
    atlas = es.anatomy.Atlas(two_parcels(), space="T1w")
    with saying("surfaces have no effect", "radius has no effect", "T1w, has no effect"):
        es.stimulation.Connectome(np.eye(2), atlas=atlas, surfaces=["lh", "rh"], radius=5)
    axis = nib.cifti2.BrainModelAxis.from_mask(np.ones((2, 1, 1)), "thalamus_left", np.eye(4))
    nib.Cifti2Image(np.eye(2), (axis, axis)).to_filename(tmp_path / "c.dconn.nii")
    nib.freesurfer.write_geometry(tmp_path / "lh", np.eye(3), np.array([[0, 1, 2]]))
    with saying("atlas has no effect", "has no cortical vertices"):
        es.stimulation.Connectome(tmp_path / "c.dconn.nii", atlas=atlas, surfaces=[tmp_path / "lh"] * 2)
    idle = {
        "connectome_atlas": tmp_path / "lh",
        "connectome_surfaces": [tmp_path / "lh"],
        "connectome_z": True,
    }
    with saying(*(f"{name} has no effect" for name in idle)):
        Networks("stimulation", [], None).prepare(stimulated, es.stimulation.Options(**idle))


def test_a_baselines_seconds_need_events(stimulated):
    with saying("seconds have no effect", "coherence_band has no effect"):
        short = es.stimulation.Baseline(seconds=30)
        fast = changed(stimulated, sfreq=500.0)
        options = {"network": "envelope", "coherence_band": (4, 8), "baseline": replace(short, min_seconds=5)}
        es.stimulation.baseline_network(fast, "01", **options)
    events = checked_events(pd.DataFrame({"onset": [1.0], "trial_type": "rest"}))
    with saying():
        es.stimulation.baseline_network(changed(stimulated, events=events), "01", baseline=short)


def test_ranking_names_its_idle_options(stimulated):
    region = stimulated.channels["region"].iloc[0]
    options = {
        "band": "gamma",
        "regions": ["region", "lobe"],
        "baseline": es.stimulation.Baseline("rest", None, 9),
    }
    with saying("target 'nowhere' has no", "band has no effect", "'lobe' has no", "seconds have no"):
        es.stimulation.rank_sites(stimulated, "01", [region, "nowhere"], **options)


def test_every_table_of_white_matter_counts(tmp_path):
    result = xr.Dataset(coords={"site": ["01/A1-A2", "01/B1-B2"]}, attrs={"left_out_sites": {"01/C1-C2": ""}})
    first, second = tmp_path / "a.csv", tmp_path / "b.csv"
    first.write_text("patient,site,category\n01,A1-A2,in\n01,C1-C2,in\n")
    second.write_text("patient,site,category\n01,A1-A2,grey\n01,B1-B2,near\n01,B2-B1,near\n")
    with saying("so template will have no effect", "analysed: 01/B2-B1."):
        table = stimulation_outputs._categories(result, [str(first), "template", str(second)])
    assert table.set_index("site")["category"][result["site"].values].tolist() == ["in", "near"]


def test_trains_that_only_their_trial_type_tells_are_not_rest(stimulated):
    session = sessions_of(stimulated)[1]
    events = session.events()
    unusual = events[["onset", "duration"]].assign(
        trial_type="train", site=events["anode"] + "-" + events["cathode"]
    )
    baseline = es.stimulation.Baseline(task=session.task, min_seconds=2)
    usual, named = (
        es.stimulation.analyse(es.Cohort([own]), trial_type=kind, baseline=baseline, **QUICK_SITES)
        for own, kind in ((session, None), (replace(session, events=checked_events(unusual)), "train"))
    )
    np.testing.assert_array_equal(named["channel_connectivity"], usual["channel_connectivity"])


def test_an_inverse_names_its_idle_options():
    gain = np.random.default_rng(0).normal(size=(4, 2, 3))
    field, data = labelled(gain, list("0123"), positions(4), positions(2)), np.ones((4, 5))
    with saying("data has no effect", "baseline is for method='dspm'"):
        es.sources.Inverse(field, np.eye(4), data=data).apply(data, "sloreta", baseline=(0, 1))
    with saying():
        es.sources.Inverse(field, np.eye(4), snr="gcv", data=data).apply(data)


def test_gamma_freqs_need_gamma(words, anatomy):
    def prepared(**given):
        options = es.sources.Options(trial_type="WORD", anatomy=anatomy, gamma=False, **given)
        Heads("sources", [], None).prepare(words, options)
        return options

    with saying("gamma_freqs has no effect"):
        assert prepared(gamma_freqs=[70]).wavelet_freqs == ()
    with saying():
        prepared()


@pytest.fixture(scope="module")
def anatomy():
    """A head whose solution is zero, as in an infinite medium, which spares solving it."""
    template = es.sources.Anatomy.template(vertices=162)
    n = sum(map(len, template.head.inner_skull))
    template.head._solution = np.zeros((n + len(template.head.scalp[0]), n))
    return replace(template, name="own")


@pytest.fixture(scope="module")
def evoked():
    return es.simulate.evoked_cohort({"01": es.simulate.implant(0).iloc[:6]}, trials=3, sfreq=200)


def test_sources_name_their_idle_options(evoked, anatomy, monkeypatch):
    monkeypatch.setattr(es.sources.Anatomy, "template", lambda **_: anatomy)
    options = {"frame": "surface", "scalp_reference": (0, 0, 90), "anatomy": {"1": anatomy}} | QUICK_SOURCES
    with saying("frame has no", "scalp_reference has no", "anatomy of '1' has no", "trial_type 'tone'"):
        es.sources.analyse(changed(evoked, reference="average"), trial_type=["sound", "tone"], **options)


def test_kept_sources_follow_a_corrected_registration(evoked, anatomy, tmp_path):
    frames = {name: affine.copy() for name, affine in anatomy._from_scanner.items()}
    frames["MNI152"][0, 3] += 2
    corrected, native = replace(anatomy, _from_scanner=frames), changed(evoked, space="T1w")

    def analysed(own, **options):
        store = Summaries(Location.of(tmp_path / "kept"))
        options |= QUICK_SOURCES | {"anatomy": own, "summaries": store}
        return es.sources.analyse(native, trial_type="sound", **options), ("sources", "01") in store.computed

    with saying():
        before, _ = analysed(anatomy)
    after, redone = analysed(corrected)
    np.testing.assert_allclose(after["channel_x"], before["channel_x"] + 2)
    assert not redone
    analysed(anatomy, scalp_reference=(0, 0, 90))
    assert analysed(corrected, scalp_reference=(0, 0, 90))[1]
