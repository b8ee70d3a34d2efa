"""Each analysis from a cohort to its result, as a generator that yields the name of each stage as it ends."""

from dataclasses import replace

import ecogscale as es


def supereeg(cohort, folder):
    es.preprocess.clean(cohort, folder / "clean.zarr", overwrite=True)
    yield "preprocessing"
    model = es.supereeg.fit(es.Cohort.open(folder / "clean.zarr"))
    model.save(folder / "model.zarr", overwrite=True)
    yield "model"
    es.save_table(es.supereeg.cross_validate(model), folder / "accuracy.tsv", overwrite=True)
    yield "cross-validation"


def networks(cohort, folder, **options):
    result = es.save_result(es.networks.contrast(cohort, **options), folder / "contrast.zarr", overwrite=True)
    yield "contrast"
    es.save_table(es.networks.hubs(result, None, (0, 1.6)), folder / "hubs.tsv", overwrite=True)
    yield "hubs"


def stimulation(cohort, folder, **options):
    result = es.stimulation.analyse(cohort, **options)
    es.save_result(result, folder / "activation.zarr", overwrite=True)
    es.stimulation.against_zero(result)
    yield "activation"


def sources(cohort, folder):
    result = es.sources.analyse(cohort, trial_type="sound", anatomy=_solved_template(folder), resolution=0.01)
    es.save_result(result, folder / "maps.zarr", overwrite=True)
    yield "maps"


def _solved_template(folder):
    """A head is solved once whatever the cohort's size, so that is left out; `make bench` times it."""
    anatomy = es.sources.Anatomy.template()
    if not (folder / "head.zarr").exists():
        anatomy.head.save(folder / "head.zarr")
    return replace(anatomy, head=es.sources.Head.load(folder / "head.zarr"))
