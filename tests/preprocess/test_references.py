"""Averaged references, what is kept out of them, and the user's own marks."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal as scipy_signal

import ecogscale as es
from ecogscale.errors import InputError
from ecogscale.preprocess.line_noise import detect_line_freq
from ecogscale.store.cohort import sessions_of
from tests.builders import cohort_of, files_in, recording
from tests.quality.test_quality import SFREQ, sound

UNFILTERED = {"sfreq": 0, "harmonics": 0}
SHAFTS = ["A1", "A2", "A3", "A4", "B1", "B2", "B3", "C1"]


def cleaned(tmp_path, values, channels=None, **options):
    named = {"channels": channels, "xyz": None} if channels else {}
    cohort = cohort_of(tmp_path / "raw.zarr", **{"01": recording(values, sfreq=SFREQ, **named)})
    es.preprocess.clean(cohort, tmp_path / "clean.zarr", **options)
    return es.Cohort.open(tmp_path / "clean.zarr")


def samples(cohort):
    [session] = sessions_of(cohort)
    return session.signal.read(0, session.signal.shape[1])


def bad(cohort):
    return cohort.channels.query("not good").set_index("channel")["reason"].to_dict()


def high_gamma(values):
    return 10 * np.log10(scipy_signal.welch(values, SFREQ, nperseg=SFREQ)[1][:, 70:150].mean())


def test_a_noisy_channel_is_in_no_average_unless_that_is_asked_for(tmp_path):
    values = sound(64, 20)
    values[9] += np.random.default_rng(1).normal(0, 1.7e-3, values.shape[1])
    others = np.delete(values, 9, axis=0)
    with pytest.warns(es.EcogscaleWarning, match="noisy.*A10"):
        screened = cleaned(tmp_path / "a", values, reference="average", **UNFILTERED)
    np.testing.assert_allclose(np.delete(samples(screened), 9, 0), others - others.mean(axis=0), atol=1e-9)
    plain = cleaned(tmp_path / "b", values, reference="average", screen_faults=False, **UNFILTERED)
    assert high_gamma(np.delete(samples(plain), 9, 0)) - high_gamma(others) > 5


def test_heavy_mains_is_not_called_kurtosis(tmp_path):
    values = sound(8, 60)
    values[2] += 2e-2 * np.sin(2 * np.pi * 60 * np.arange(values.shape[1]) / SFREQ + 1)
    assert bad(cleaned(tmp_path, values, line_freq=60)) == {"A3": "heavy mains"}


def test_each_reference_is_its_definition(tmp_path):
    v = sound(8, 10)
    laplacian = cleaned(tmp_path / "l", v, SHAFTS, reference="laplacian", **UNFILTERED)
    expected = [v[0] - v[1], v[1] - (v[0] + v[2]) / 2, v[2] - (v[1] + v[3]) / 2, v[3] - v[2], v[4] - v[5]]
    np.testing.assert_allclose(samples(laplacian)[:5], expected, atol=1e-9)
    shaft = cleaned(tmp_path / "s", v, SHAFTS, reference="shaft", **UNFILTERED)
    np.testing.assert_allclose(
        samples(shaft)[:7], [*v[:4] - v[:4].mean(0), *v[4:7] - v[4:7].mean(0)], atol=1e-9
    )
    assert list(bad(laplacian)) == list(bad(shaft)) == ["C1"]
    named = cleaned(tmp_path / "n", v, SHAFTS, reference=["A4", "01:B3", "02:A1"], **UNFILTERED)
    np.testing.assert_allclose(samples(named)[:3], v[:3] - (v[3] + v[6]) / 2, atol=1e-9)
    assert bad(named) == dict.fromkeys(["A4", "B3"], "part of the reference")


def test_a_laplacian_passes_over_a_faulty_neighbour(tmp_path):
    v = sound(8, 10)
    v[2] += np.random.default_rng(1).normal(0, 2e-3, v.shape[1])
    cohort = cleaned(tmp_path, v, SHAFTS, reference="laplacian", **UNFILTERED)
    np.testing.assert_allclose(samples(cohort)[1], v[1] - v[0], atol=1e-9)
    assert list(bad(cohort)) == ["A3", "A4", "C1"]


def test_a_mistaken_reference_is_refused_and_supereeg_refuses_a_local_one(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'laplacian'"):
        cleaned(tmp_path / "a", sound(8, 5), reference="laplace")
    with pytest.raises(InputError, match="part of its neighbours"):
        es.supereeg.fit(cleaned(tmp_path / "b", sound(8, 5), reference="shaft"))


def test_a_users_table_overrules_ours_either_way_as_a_spreadsheet_saved_it(tmp_path):
    values, table = sound(8, 20), tmp_path / "marks.csv"
    values[0, 2000] += 5e-3
    assert list(bad(cleaned(tmp_path / "ours", values))) == ["A1"]
    table.write_text(
        "\ufeffPatient;Session;Channel;Status;Reason\r\n1;1;A1;Good;\r\n1.0;;a5;BAD;loose\r\n1;;Z9;bad;\r\n"
    )
    with pytest.warns(es.EcogscaleWarning) as told:
        assert bad(cleaned(tmp_path / "theirs", values, bad_channels=table)) == {"A5": "loose"}
    text = " ".join(str(warning.message) for warning in told)
    assert "calls good (kurtosis of 10 or more): A1" in text
    assert "that it lacks: Z9" in text


def test_marks_leave_the_source_as_it_is(tmp_path):
    cohort = cohort_of(tmp_path / "raw.zarr", a=recording(sound(6, 5), sfreq=SFREQ, xyz=None))
    before = files_in(tmp_path / "raw.zarr")
    pd.DataFrame({"patient": ["a"], "channel": "A2", "status": "bad"}).to_csv(
        tmp_path / "marks.csv", index=False
    )
    es.preprocess.clean(
        cohort, tmp_path / "clean.zarr", bad_channels=tmp_path / "marks.csv", reference="bipolar"
    )
    assert list(bad(es.Cohort.open(tmp_path / "clean.zarr"))) == ["A1-A2", "A2-A3"]
    assert files_in(tmp_path / "raw.zarr") == before


@pytest.mark.parametrize(
    ("rows", "message"),
    [("01,A1,so-so", "line 2: each row needs"), ("01,A1,good\n01,A1,bad", "A1 is both good and bad")],
)
def test_an_unclear_table_is_refused(tmp_path, rows, message):
    (tmp_path / "marks.csv").write_text(f"patient,channel,status\n{rows}\n")
    with pytest.raises(InputError, match=message):
        cleaned(tmp_path, sound(4, 5), bad_channels=tmp_path / "marks.csv")


@pytest.mark.parametrize(("line", "found"), [(180, 60), (150, 50), (100, 50), (137, None)])
def test_the_mains_is_known_by_a_harmonic(tmp_path, line, found):
    values = sound(4, 30) + 1e-5 * np.sin(2 * np.pi * line * np.arange(30 * SFREQ) / SFREQ)
    [session] = sessions_of(cohort_of(tmp_path / "c.zarr", a=recording(values, sfreq=SFREQ)))
    assert detect_line_freq(session) == found


def test_the_real_line_at_180_hz_is_removed(data, tmp_path):
    def prominence(path):
        [session] = sessions_of(es.Cohort.open(path))
        rate = round(session.sfreq)
        power = scipy_signal.welch(session.signal.read(0, 200 * rate), rate, nperseg=2 * rate)[1]
        return 10 * np.log10(power[:, 360] / np.median(power[:, 350:371], axis=1))

    es.ingest(data / "auditory", tmp_path / "raw", patient="01", electrodes=data / "auditory/electrodes.csv")
    es.preprocess.clean(
        es.Cohort.open(tmp_path / "raw"), tmp_path / "clean", sfreq=500, harmonics=3, max_kurtosis=0
    )
    assert np.median(prominence(tmp_path / "raw")) > 8
    assert prominence(tmp_path / "clean").max() < 0
