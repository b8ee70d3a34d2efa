"""The two largest studies of the papers, whole, on simulated signals."""

from functools import partial

import numpy as np
import pandas as pd

import ecogscale as es
from benchmarks.harness import Baseline, command, dataset1, figure, heading, line, seconds
from benchmarks.inputs import implant
from benchmarks.scale import analyses, cohorts, forecast
from benchmarks.scale.meter import Stage, measure
from ecogscale.framework.folders import fill_folder
from ecogscale.framework.running import Run, part_names
from ecogscale.networks.analysis import analysis
from ecogscale.store.folders import writing
from ecogscale.store.location import Location, check_room
from ecogscale.store.summaries import as_summaries
from ecogscale.supereeg.model import fitted_of
from ecogscale.supereeg.trend import cohort_field
from ecogscale.tasks import serial

SFREQ, PATIENTS, DRAWS = 250, 294, 5000
DATASET_2_PATIENTS, DATASET_2_ELECTRODES = 131, 14_860
MINUTES, DECIMATED_MINUTES, FOLDER_SECONDS = 50, 35, 150
PATIENT_BYTES = 130_000_000  # of summaries and results


def _stages(title, stages):
    yield heading(title, "time", "a worker's peak", "the client's peak", "tasks", "building")
    for name, stage in (stages | {"in all": Stage.total(stages.values())}).items():
        memory = figure(stage.worker_mb, "MB"), figure(stage.client_mb, "MB")
        yield line(name, figure(stage.seconds), *memory, f"{stage.tasks:,}", figure(stage.building))


def _dataset_1():
    patients = dict(iter(dataset1().groupby("patient")))
    sessions = {patient: int(table["n_sessions"].iloc[0]) for patient, table in patients.items()}
    duration = {
        patient: table["n_samples"].iloc[0] / sessions[patient] / SFREQ for patient, table in patients.items()
    }
    positions = {patient: table[["x", "y", "z"]] for patient, table in patients.items()}
    return es.simulate.Field().cohort(positions, sessions=sessions, duration=duration, sfreq=SFREQ, spiking=0)


def _supereeg(folder):
    cohort = _dataset_1()
    yield None
    yield from analyses.supereeg(cohort, folder)


def dataset_1(folder):
    sessions = _dataset_1().sessions
    size = 4 * (sessions["n_samples"] * sessions["n_channels"]).sum()
    check_room(Location.of(folder), size, "Set TMPDIR to a larger disk.")
    stages = measure(partial(_supereeg, folder))
    table, hours = pd.read_csv(folder / "accuracy.tsv", sep="\t"), sessions["n_samples"].sum() / SFREQ / 3600
    title = f"{table['patient'].nunique()} patients, {len(table):,} electrodes, {hours:.0f} h, {size / 1e9:.0f} GB"
    yield from _stages(f"Dataset 1: {title}", stages)
    accuracy = es.supereeg.cohort_accuracy(table)["r"]["across"]
    yield f"\nCohort accuracy is {accuracy:.2f}; the simulated contacts' own noise limits it to {0.85**0.5:.2f}."

    # Tuning and cross-validation each smooth every patient's residual to every other's electrodes.
    everyone = list(fitted_of(es.supereeg.Model.load(folder / "model.zarr")).pairs.values())
    [smoothing] = seconds(
        lambda: [serial(cohort_field, everyone, own.xyz, own.xyz) for own in everyone], repeats=1
    )
    total, factor = Stage.total(stages.values()), 1000 / len(everyone)
    working = total.working * factor + 2 * smoothing * (factor**2 - factor)
    forecast.add("supereeg, from Dataset 1", total, factor, working=working)


def dataset_2(folder):
    """Implants of unequal sizes are simulated, each with a minute of signal."""
    shares = np.random.default_rng(0).gamma(8, size=DATASET_2_PATIENTS)
    sizes = np.diff(np.r_[0, (DATASET_2_ELECTRODES * shares.cumsum() / shares.sum()).round()]).astype(int)
    implants = {f"{i:03}": implant(i, size) for i, size in enumerate(sizes)}
    es.simulate.Field().cohort(implants, duration=60, sfreq=SFREQ, line_freq=None, spiking=0).save(
        folder / "cohort.zarr"
    )
    elapsed, peak = command("supereeg", folder / "cohort.zarr", folder / "out")
    table = pd.read_csv(folder / "out/accuracy.tsv", sep="\t")
    yield heading("Dataset 2", "time", "beside its limit", "peak memory")
    title = f"`ecogscale supereeg`: {table['patient'].nunique()} patients, {len(table):,} electrodes"
    yield line(
        title,
        figure(elapsed),
        Baseline("ten minutes", 600, at_most=1).beside(elapsed, "s"),
        figure(peak, "MB"),
    )


def _study(folder, patients, changes):
    """What the command does, on a cohort that is made as it is read. The last patient joins afterwards."""
    options = analysis.options(preset="whole_brain", n_permutations=DRAWS, **changes)
    cohort, kept = cohorts.memory_study(folder / "noise.zarr", patients), as_summaries(folder / "kept")
    parts = part_names(analysis, options)  # Power comes from the same reading.
    yield None
    Run.of(analysis, cohort.select(patients=cohort.patients[:-1]), options, kept, parts)
    yield f"the summaries of {patients - 1} patients"
    result = Run.of(analysis, cohort, options, kept, parts).result
    yield "one more patient's summary"
    result[["observed", "z", "p"]].compute()
    yield "pooling them all, to z and p"
    with writing(folder / "networks", analysis.name, overwrite=True, inputs=[]) as draft:
        fill_folder(draft, analysis, cohort, options, kept)
    yield "the command's whole folder, from the summaries"


def memory_network(folder, patients=PATIENTS, **changes):
    check_room(Location.of(folder), patients * PATIENT_BYTES, "Set TMPDIR to a larger disk.")
    cohorts.store_noise(folder / "noise.zarr")
    stages = measure(partial(_study, folder, patients, changes))
    sizes = es.open_result(folder / "networks/contrast.zarr").sizes
    title = f"{patients} patients, {sizes['region_a']} regions, {DRAWS:,} draws, {sizes['freq']} frequencies"
    is_decimated = changes.get("decimate", False)
    yield from _stages(f"Networks{' with `decimate`' * is_decimated}: {title}", stages)
    whole, tables = Stage.total(stages.values()).seconds, [*stages.values()][-1].seconds
    limit = DECIMATED_MINUTES if is_decimated else MINUTES
    yield f"\nThe study: {Baseline(f'{limit} minutes', 60 * limit, at_most=1).beside(whole, 's')}."
    yield f"Its folder: {Baseline('its limit', FOLDER_SECONDS, at_most=1).beside(tables, 's')}."
    hubs = pd.read_csv(folder / "networks/hubs.tsv", sep="\t").query("hub")
    is_planted = (hubs["band"] == "theta") & hubs["region"].isin(cohorts.PLANTED_REGIONS)
    found = (is_planted & (hubs["sign"] == "synchronous")).sum()
    yield f"\n{len(cohorts.PLANTED_REGIONS)} hubs were planted at {cohorts.PLANTED_HZ:g} Hz."
    yield f"The study finds {found} of them, and {(~is_planted).sum()} hubs in other regions or bands."
    if not is_decimated:
        title = f"networks, {sizes['freq']} frequencies, {DRAWS:,} draws"
        forecast.add(title, Stage.total(stages.values()), 1000 / patients)


def decimated_network(folder):
    yield from memory_network(folder, decimate=True)
