"""Several results of one analysis, in a run and in a report."""

import re

import numpy as np
import pytest

import ecogscale as es
from ecogscale.errors import InputError
from ecogscale.pipeline.config import load_config

CONTRASTS = """
[activity]
bands.beta = [13, 30]
n_permutations = 19
min_patients = 2
[activity.contrasts.words]
[activity.contrasts.memory]
predictor = "recalled"
n_permutations = {shuffles}
"""


def configure(study, contrasts, top=""):
    study.config.write_text(f'output = "out"\n{top}\n[ingest]\nsource = "bids"\n{contrasts}')


def test_each_contrast_is_a_result_like_any_other(study, cli, no_pictures, tmp_path):
    configure(study, CONTRASTS.format(shuffles=29))
    with no_pictures():
        study.run()
        assert study.run() == {}
        cohort, options = es.Cohort.open(study.output / "cohort.zarr"), {"min_patients": 2}
        alone = es.activity.analyse(
            cohort, bands={"beta": (13, 30)}, predictor="recalled", n_permutations=29, **options
        )
        stored = es.open_result(study.output / "activity.memory/result.zarr")
        np.testing.assert_allclose(stored["p_fwe"], alone["p_fwe"])
        page = (study.output / "report.html").read_text()
        assert all(f"Activity: {name}" in page for name in ("words", "memory"))
        assert "The tests used 108 trials and 12 of those channels" in page
        assert "no damage" in cli("verify", study.output).out
        es.export(study.output, tmp_path / "paper")
        assert {path.parent.name for path in tmp_path.glob("paper/*/channels.json")} == {
            "activity.words",
            "activity.memory",
        }

        configure(study, CONTRASTS.format(shuffles=39))
        assert not [step for step in study.run() if "words" in step]
        configure(study, CONTRASTS.partition("[activity.contrasts.memory]")[0])
        study.run()
        assert "Activity: memory" not in (study.output / "report.html").read_text()
        # Nobody asks for the second any more, but it must not keep a withdrawn patient.
        configure(study, CONTRASTS.partition("[activity.contrasts.memory]")[0], 'exclude = ["3"]')
        study.run()
    assert [path.name for path in study.output.glob("activity*")] == ["activity.words"]
    assert es.open_result(study.output / "activity.words/result.zarr").attrs["patients"] == ["1", "2"]
    es.pipeline.prune(study.config)
    assert "no damage" in cli("verify", study.output).out


def test_a_report_takes_two_folders_of_one_analysis(study, cli, no_pictures, tmp_path):
    es.ingest(study.folder / "bids", cohort := tmp_path / "cohort.zarr")
    flags = ["--band", "beta=13,30", "--n-permutations", 19, "--patient", 1]
    for name, more in (("a/out", []), ("b/out", ["--predictor", "recalled"])):
        cli("activity", cohort, tmp_path / name, *flags, *more)
    with no_pictures():
        cli("report", cohort, tmp_path / "a/out", tmp_path / "b/out", "--out", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert set(re.findall(r"Activity: (\w/out)", page)) == {"a/out", "b/out"}
    assert "1 patients" not in page


def test_a_contrasts_preprocessing_adds_to_the_shared_one(study):
    configure(study, "[activity]\npreprocess.sfreq = 500\n[activity.contrasts.a]\npreprocess.harmonics = 3")
    config = load_config(study.config)
    steps = config.keys.preprocessing(config.analyses["activity.a"].input.preprocess)
    assert (steps.sfreq, steps.harmonics) == (500, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[activity.contrasts."../x"]', "a name takes up to 64 small letters"),
        ("[activity]\ncontrasts = 3", "it must hold only tables"),
        ("[[activity]]", r"give each a table \[activity.contrasts.NAME\]"),
        ("[activity.contrasts.one]\npredicter = 'a'", "activity.one.predicter"),
    ],
)
def test_mistakes_are_explained(study, text, message):
    configure(study, text)
    with pytest.raises(InputError, match=message):
        study.run()
