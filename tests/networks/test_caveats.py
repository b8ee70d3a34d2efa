"""What else may explain a finding is said beside it, and each remedy works."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ecogscale as es
from ecogscale.networks.analysis import analysis
from ecogscale.networks.context import SYNCHRONY
from ecogscale.networks.measures.evoked import _difference
from ecogscale.networks.statistics import caveats
from ecogscale.stats.blocks import block_permutations, comes_in_blocks
from ecogscale.store.cohort import Cohort, save_sessions, sessions_of
from ecogscale.store.location import Location
from ecogscale.store.writers import PYTHON
from tests.networks.test_confounds import OPTIONS, N, by_position, session, white, with_burst

BLOCKS = np.arange(N) // 12 % 2 == 0


def cohort_of(sizes, *, locked=False, labels=None, count=6):
    """`sizes(patient, labels)` are those of a burst in every channel, whose phase is random unless it is locked."""
    sessions = []
    for i in range(count):
        rng = np.random.default_rng(100 + i)
        own = rng.random(N) < 0.4 if labels is None else labels
        values = with_burst(white(i), sizes(i, own), 0 if locked else rng.uniform(0, 7, N))
        sessions.append(session(values, own, f"{i}"))
    return Cohort(sessions)


def larger_wave():
    return cohort_of(lambda _, labels: 0.5 + 0.25 * labels, locked=True)


def found(cohort, **options):
    both = (es.networks.contrast, es.networks.power_contrast)
    return es.networks.findings(*(one(cohort, **OPTIONS | options) for one in both)).query("significant")


STAGES = pytest.mark.parametrize(
    "options", [{}, {"n_permutations": 600, "min_patients": 3}], ids=["one", "two"]
)


@STAGES
def test_coupling_in_all_patients_has_no_caveat(options):
    table = found(cohort_of(lambda _, labels: labels), **options)
    assert set(table["kind"]) == {"network", "hub", "edge", "power"}
    assert set(table["caveat"]) == {""}
    assert set(table["n_supporting"]) == {6}


@STAGES
def test_an_evoked_wave_that_differs_is_named_and_can_be_subtracted(options):
    table = found(larger_wave(), **options)
    assert {"edge", "power"} <= set(table["kind"])
    assert all(caveats.EVOKED.brief in text for text in table["caveat"])
    assert found(larger_wave(), **options, subtract_evoked=True).empty


def test_an_evoked_wave_that_both_kinds_have_is_no_caveat():
    coupled = sessions_of(cohort_of(lambda _, labels: 2 * labels))
    waves = [with_burst(own.signal.read(0, own.signal.shape[1]), np.full(N, 0.3)) for own in coupled]
    table = found(Cohort([replace(s, signal=type(s.signal)(v)) for s, v in zip(coupled, waves, strict=True)]))
    assert set(table["caveat"]) == {""}


def test_evoked_power_is_the_mean_product_of_different_folds():
    rng, counts = np.random.default_rng(0), np.array([[2] * 8, [1] * 5 + [0] * 3])
    sums = (rng.normal(size=(2, 8, 1, 1, 2, 16)) * (counts > 0)[..., None, None, None, None]).astype("f4")
    z, others = sums[:, 1:, 0, 0, 0, 0] + 1j * sums[:, 1:, 0, 0, 1, 0], 1 - np.eye(7)
    false, true = (
        (own @ others @ own.conj()).real / (n @ others @ n) for own, n in zip(z, counts[:, 1:], strict=True)
    )
    difference = _difference(sums.reshape(16, 1, 2, 16), counts, np.array([0, 1]))
    assert difference[0, 0, 0] == pytest.approx((true - false) / (2 * np.mean(sums[..., 0] ** 2)), rel=1e-4)


@STAGES
@pytest.mark.parametrize(("carriers", "count"), [(1, 6), (2, 10)])
def test_a_finding_of_very_few_patients_says_so(options, carriers, count):
    table = found(cohort_of(lambda i, labels: 4 * labels * (i < carriers), count=count), **options)
    assert "power" in set(table["kind"])
    assert set(table["caveat"]) == {caveats.FEW_PATIENTS.brief}
    assert table["n_supporting"].between(carriers, carriers + 2).all()


def test_blocks_are_named_with_a_remedy_that_works():
    slow = 1 + np.sin(np.arange(N)[None] * np.pi / 12 + np.zeros((6, 1)))  # It happens to follow the blocks.
    with pytest.warns(es.EcogscaleWarning, match="come in blocks. Give shuffle_blocks") as caught:
        table = found(cohort_of(lambda i, _: slow[i], labels=BLOCKS))
    assert set(table["caveat"]) == {"labels in blocks: use shuffle_blocks"}
    assert not any("shuffle_within" in str(warning.message) for warning in caught)

    drifting = cohort_of(lambda *_: np.linspace(2, 0, N), labels=np.arange(N) // 24 % 2 == 0, count=3)
    assert len(found(drifting))
    with warnings.catch_warnings(action="error"):
        assert found(drifting, shuffle_blocks=True).empty
    assert set(found(cohort_of(lambda _, own: own, labels=BLOCKS), shuffle_blocks=True)["caveat"]) == {""}
    with pytest.raises(ValueError, match="give shuffle_blocks"):
        found(drifting, shuffle_within="list")


def test_blocks_move_whole_and_within_their_strata():
    labels, strata = np.repeat([1, 0, 1, 0, 1], [3, 2, 4, 3, 2]) > 0, np.repeat([1, 0], [9, 5])
    orders = block_permutations(0, "a", labels, strata, slice(0, 200))
    assert (strata[orders] == strata).all()
    assert (np.sort(orders) == np.arange(14)).all()
    assert len(np.unique(orders, axis=0)) == 6 * 2
    assert (np.diff(np.argsort(orders)[:, 5:9]) == 1).all()
    assert (block_permutations(0, "a", labels, strata, slice(50, 60)) == orders[50:60]).all()
    rng, one = np.random.default_rng(0), np.zeros(N, int)
    assert comes_in_blocks(BLOCKS, one)
    assert not any(comes_in_blocks(rng.random(N) < 0.3, one) for _ in range(200))


def test_serial_position_is_a_caveat():
    table = found(Cohort([by_position(seed) for seed in range(6)]))
    assert len(table)
    assert all("serial position: use shuffle_within" in text for text in table["caveat"])


def test_kept_summaries_follow_shuffle_blocks(tmp_path):
    cohort = cohort_of(lambda _, labels: labels, labels=BLOCKS, count=2)
    single, whole = (
        es.networks.contrast(cohort, **OPTIONS, shuffle_blocks=choice, summaries=tmp_path)["null"]
        .std()
        .compute()
        for choice in (False, True)
    )
    assert whole > 2 * single


def test_summaries_of_an_earlier_release_are_not_taken_for_checked():
    def as_released(summaries, options, context):
        bare = {patient: own.drop_vars("evoked") for patient, own in summaries.items()}
        for own in bare.values():
            del own.attrs["unshuffled_blocks"]
        return analysis.pool(bare, options, context)

    result = replace(analysis, pool=as_released).run(
        larger_wave(), analysis.options(**OPTIONS), part=SYNCHRONY
    )
    assert all(
        caveats.UNCHECKED.brief in text for text in es.networks.findings(result).query("significant").caveat
    )


def test_the_command_states_each_caveat_with_its_remedy(tmp_path, cli):
    save_sessions(sessions_of(larger_wave()), Location.of(tmp_path / "c.zarr"), PYTHON, False)
    flags = ["--freqs", 10, "--tmax", 0.4, "--n-permutations", 99, "--min-patients", 2]
    said = cli("networks", tmp_path / "c.zarr", tmp_path / "n", *flags).out
    table = pd.read_csv(tmp_path / "n" / "findings.tsv", sep="\t")
    assert said.count(caveats.EVOKED.brief) == len(table) > 0
    assert f"Caveat on {len(table)} of {len(table)} findings: evoked wave." in said
    assert caveats.EVOKED.sentence in said
