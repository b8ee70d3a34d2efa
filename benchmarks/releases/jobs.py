"""The benchmarks' jobs, written against the first release's public interface so that every release can run them.

Each prepares its input in a folder, and returns what is to be timed. Run as a program, this module
times one job once for each line of its input.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import ecogscale as es
from benchmarks.harness import dataset1, discard, real_data
from benchmarks.inputs import correlations, large_edf, memory_patient, task_patient


def _python(*arguments):
    return partial(subprocess.run, [sys.executable, *map(str, arguments)], check=True, capture_output=True)


_command = partial(_python, "-m", "ecogscale")


def _tiny_preprocess(folder, *flags):
    es.simulate.Field().cohort(1, duration=2).save(folder / "cohort.zarr")
    return _command("preprocess", folder / "cohort.zarr", folder / "clean.zarr", "--overwrite", *flags)


def _ingest(source, folder, *flags):
    return _command("ingest", source, folder / "cohort.zarr", "--overwrite", *flags)


def _crossval(folder, *flags):
    es.ingest(real_data("atlas_wake"), folder / "cohort.zarr")
    return _command("crossval", folder / "cohort.zarr", *flags)


def _resting(folder, patients=1, **options):
    return es.simulate.Field().cohort(patients, **options).save(folder / "cohort.zarr")


def _broadband(folder):
    derived = es.preprocess.extract_band(_resting(folder, duration=300, sfreq=250), "broadband")
    return partial(discard, derived.recording("01")["signal"].data)


def _paper_model(patients):
    return es.supereeg.Model.from_correlations(patients, estimator="paper")


def _full_model(_folder):
    patients, xyz = correlations(), dataset1()[["x", "y", "z"]].to_numpy()
    return lambda: _paper_model(patients).correlation(xyz, xyz).compute()


def _validation(_folder):
    patients = correlations()
    return lambda: es.supereeg.cross_validate(_paper_model(patients))


def _fit(folder):
    return partial(es.supereeg.fit, _resting(folder, 8, duration=1800, sfreq=250), estimator="paper")


def _clean(folder):
    cohort = _resting(folder, duration=1200, sfreq=2000)
    return partial(es.preprocess.clean, cohort, folder / "clean.zarr", overwrite=True)


def _reconstruction(folder):
    model, grid = _paper_model(correlations()), es.anatomy.grey_matter_grid(4)
    recording = _resting(folder, duration=900, sfreq=250).recording("01")
    return lambda: discard(es.supereeg.reconstruct(model, recording, grid)["signal"].data)


def _networks(folder):
    cohort, options = memory_patient(folder), es.networks.preset("whole_brain", min_patients=1)
    return lambda: es.save_result(
        es.networks.contrast(cohort, **options), folder / "out.zarr", overwrite=True
    )


def _activity(folder):
    return partial(es.activity.analyse, task_patient(folder))


def _coherence(folder):
    cohort = _resting(folder, {"01": es.simulate.implant(0, grids=4, strips=1, shafts=6)}, duration=240)
    return partial(es.stimulation.baseline_network, cohort, "01", coherence_band=None)


def _activation(_folder):
    rng = np.random.default_rng(0)
    values = rng.normal(size=150), rng.uniform(0.05, 0.9, 150), rng.uniform(5, 120, 150)
    return partial(es.stimulation.network_mediated_activation, *values)


def _lead_field(folder, is_stored):
    head, grid = es.sources.Anatomy.template().head, es.anatomy.grey_matter_grid(4).to_dataframe()
    points = grid[["x", "y", "z"]].to_numpy()
    inner = points[np.argsort(np.linalg.norm(points - points.mean(axis=0), axis=1))[:8000]]
    if is_stored:
        head.save(folder / "head.zarr")
        make = partial(es.sources.Head.load, folder / "head.zarr")
    else:
        make = partial(es.sources.Head, head.inner_skull, head.outer_skull, head.scalp)
    return lambda: es.sources.lead_field(make(), inner[::80] + 1, inner)


ACTIVITY = "`activity`: 150 channels, 300 trials, 1 kHz"
JOBS = {
    "`import ecogscale`": lambda _: _python("-c", "import ecogscale"),
    "`ecogscale --help`": lambda _: _command("--help"),
    "`preprocess` of 2 s of signal": _tiny_preprocess,
    "`preprocess` of 2 s with `--workers 2`": lambda folder: _tiny_preprocess(folder, "--workers", 2),
    "ingesting a 2 GB EDF": lambda folder: _ingest(large_edf(folder), folder, "--patient", "01"),
    "ingesting the MNI atlas (real), 106 small files": lambda folder: _ingest(
        real_data("atlas_wake"), folder
    ),
    "`crossval` on the atlas (real)": _crossval,
    "`crossval` on the atlas, paper estimator": lambda folder: _crossval(folder, "--estimator", "paper"),
    "broadband power": _broadband,
    "paper estimator: full model": _full_model,
    "paper estimator: cross-validating 4,168 electrodes": _validation,
    "`fit`, which is correlation and kurtosis": _fit,
    "`clean`, which is the notch and resampling": _clean,
    "reconstruction": _reconstruction,
    "networks: one patient, 500 shuffles": _networks,
    ACTIVITY: _activity,
    "coherence": _coherence,
    "activation": _activation,
    "lead field, a new head": partial(_lead_field, is_stored=False),
    "lead field, a stored head": partial(_lead_field, is_stored=True),
}
# The first release lacks these, and they are to take so much of the second's time.
LATER_JOBS = {ACTIVITY: 1 / 3}


def _serve(job, replies):
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory(prefix="ecogscale-bench-") as folder:
        work = JOBS[job](Path(folder))
        print(es.__file__, file=replies, flush=True)
        for _ in sys.stdin:
            began = time.perf_counter()
            work()
            print(time.perf_counter() - began, file=replies, flush=True)


if __name__ == "__main__":
    with open(int(sys.argv[2]), "w") as pipe:
        _serve(sys.argv[1], pipe)
