"""A table of good and bad channels in a run."""

import pandas as pd

import ecogscale as es

CONFIG = """
output = "out"
report = false
[ingest]
source = "bids"
[preprocess]
sfreq = 125
reference = "average"
{marks}
[quality]
[supereeg]
estimator = "paper"
"""
MARKED = CONFIG.format(marks='bad_channels = "marks.tsv"')
ONE_PATIENT = {"preprocess": 1, "supereeg correlations": 1, "supereeg": 1}


def test_a_changed_mark_redoes_only_its_patient(study):
    def mark(**statuses):
        table["status"] = [statuses.get(f"{row.channel}_{row.patient}", "good") for row in table.itertuples()]
        table.to_csv(study.folder / "marks.tsv", sep="\t", index=False)

    def electrodes():
        model = es.supereeg.Model.load(study.output / "supereeg/model.zarr")
        return es.supereeg.cross_validate(model).groupby("patient").size().tolist()

    study.config.write_text(CONFIG.format(marks=""))
    assert study.run()["quality"] == 1
    table = pd.read_csv(study.output / "quality/channels.tsv", sep="\t")
    study.config.write_text(MARKED)
    mark()
    assert study.run() == {}
    mark(A3_2="bad")
    assert study.run(dry_run=True) == {"preprocess": 1, "supereeg": 1}
    assert study.run() == ONE_PATIENT
    assert (electrodes(), study.run()) == ([4, 3, 4], {})

    mark(A1_2="bad", A2_2="bad", A3_2="bad")
    assert study.run() == {"preprocess": 1, "supereeg": 1}
    assert (electrodes(), study.run()) == ([4, 4], {})
    mark()
    assert study.run()["preprocess"] == 1
    assert electrodes() == [4, 4, 4]
