"""The analysis's model, its accuracy, its maps and any reconstructions, and what is said of them."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.anatomy.masking import MIN_ACCURACY
from ecogscale.anatomy.template import grey_matter_grid
from ecogscale.errors import counted, warn
from ecogscale.preprocess.bands import LIMITS
from ecogscale.preprocess.windows import split_name
from ecogscale.schema import Attrs, as_positions
from ecogscale.simulate import Field
from ecogscale.spectral.bands import band_label
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.supereeg.cases import RADII
from ecogscale.supereeg.maps import density_map, information_map
from ecogscale.supereeg.model import Model
from ecogscale.supereeg.options import Options, Reconstruction
from ecogscale.supereeg.reconstruction import reconstruct
from ecogscale.supereeg.summary import in_band
from ecogscale.supereeg.validation import by_radius, cohort_accuracy, cross_validate

_FAR = 15.0  # mm
_OWEN = (
    "Owen LLW, Muntianu TA, Heusser AC, Daly PM, Scangos KW, Manning JR (2020). A Gaussian process model of human "
    "electrocorticographic data. Cerebral Cortex 30:5333–5345. doi:10.1093/cercor/bhaa115"
)


def outputs(out: es.Outputs[Options]) -> None:
    out.files(partial(_save_model, out))
    model = Model.load(str(out.path("model.zarr")))
    out.tables(partial(_tables, model))
    # A report may be given a bare model, which has no tables.
    tables = _read_tables(out) if out.path("accuracy.tsv") else _tables(model)
    out.store("maps", lambda: _maps(tables["accuracy"], out.options.grid).assign_attrs(out.attrs))
    out.volumes(lambda: {str(name): values for name, values in out.open("maps").compute().items()})
    for number, asked in enumerate(out.attrs.get("reconstruct", ()), 1):
        out.store(f"reconstruction-{number}", partial(_reconstruction, out, model, asked))

    out.title, out.methods, out.references = (
        "SuperEEG",
        _methods(model.parameters | out.attrs, len(tables["accuracy"])),
        [_OWEN],
    )
    out.lines.append("Accuracy is the correlation of a held-out electrode with its reconstruction.")
    out.planted = partial(_planted, model, tables["accuracy"])
    tests = cohort_accuracy(tables["accuracy"])
    out.findings.append(_finding(tests.loc["across"], _signal(model.parameters["band"])))
    out.show("Cohort accuracy, and t-tests over patients", tests.reset_index(), printed=True)
    _by_distance(out, tables.get("accuracy_by_radius"))
    out.show("Accuracy at each electrode", tables["accuracy"], folded=True)
    if out.is_report:
        from ecogscale.supereeg.report import draw  # Matplotlib is slow to import.

        draw(out, model, tables["accuracy"], tables.get("accuracy_by_radius"))


def _save_model(out: es.Outputs[Options], folder: Path) -> None:
    Model.load(out.result).save(folder / "model.zarr")


def _tables(model: Model) -> dict[str, pd.DataFrame]:
    each = cross_validate(model, exclude_radius=RADII)
    table = each.query("exclude_radius == 0").drop(columns="exclude_radius").reset_index(drop=True)
    return {
        "accuracy_by_radius": each,
        "accuracy": table,
        "cohort_accuracy": cohort_accuracy(table).reset_index(),
    }


def _read_tables(out: es.Outputs[Options]) -> dict[str, pd.DataFrame]:
    return {name: out.read(name) for name in ("accuracy", "accuracy_by_radius") if out.path(f"{name}.tsv")}


def _maps(table: pd.DataFrame, grid: float) -> xr.Dataset:
    places = grey_matter_grid(grid)
    return xr.merge([density_map(table, places), information_map(table, places)], compat="override")


def _reconstruction(out: es.Outputs[Options], model: Model, keys: Attrs) -> xr.Dataset | None:
    asked = Reconstruction(**keys)
    if asked.patient not in model.patients:
        warn(f"Patient {asked.patient} is not in the model, and is not reconstructed.")
        return None
    patient = in_band(Cohort(sessions_of(out.cohort, asked.patient)), out.options)
    recording = patient.recording(asked.patient, asked.session)
    return reconstruct(
        model, recording, grey_matter_grid(out.options.grid), start=asked.start, stop=asked.stop
    )


def _by_distance(out: es.Outputs[Options], each: pd.DataFrame | None) -> None:
    if each is None:
        out.attention.append(
            "Held-out electrodes kept their neighbours, so accuracy elsewhere is lower. These results hold no "
            "accuracy by distance: run the analysis again, or make a report of its model."
        )
        return
    radii = by_radius(each)
    for far in radii[radii["exclude_radius"] == _FAR].dropna(subset="across").itertuples():
        out.findings.append(
            f"With no electrode within {_FAR:g} mm, as in most of the brain, it is r = {far.across:.2f}, where the "
            f"plain mean of the other channels gives {far.mean:.2f}."
        )
        if far.across < max(MIN_ACCURACY, far.mean):
            out.attention.append(
                f"Reconstructions say little about places {_FAR:g} mm or more from an electrode."
            )
    out.show(
        "Cohort accuracy (r) when every channel within a radius of the held-out electrode is taken away too",
        radii.rename(columns={"exclude_radius": "radius (mm)", "mean": "mean of the others"}),
        printed=True,
    )


def _signal(band: str) -> str:
    """What was modelled, with its limits."""
    name = split_name(band)[0]
    return (band_label(name, LIMITS) + band.removeprefix(name)).replace("_", " ")


def _finding(test: pd.Series, signal: str) -> str:
    if np.isnan(test["r"]):
        return "Accuracy could not be measured, as there are too few patients or electrodes."
    tested = f" (p = {test['p']:.1g}, one t-test over patients)" if np.isfinite(test["p"]) else ""
    subject = "A held-out electrode" if signal == "voltage" else f"A held-out electrode's {signal}"
    return f"{subject} is reconstructed from the patient's others with r = {test['r']:.2f}{tested}."


def _methods(attrs: Attrs, n_electrodes: int) -> str:
    estimator = {
        "paper": f"radial basis functions exp(−d²/λ) with λ = {attrs['width'] or 0:g} mm²",
        "distance": "a curve of correlation against distance",
        "hierarchical": "ecogscale's hierarchical estimator, which blends the cohort's and the patient's own "
        "correlations with weights chosen on the training patients",
    }[attrs["estimator"]]
    weights = "equally" if attrs["session_weights"] == "equal" else "by duration"
    return (
        f"Activity ({_signal(attrs['band'])}) was reconstructed by Gaussian process regression (Owen et al., "
        f"2020) from {n_electrodes:,} electrodes of {counted(len(attrs['patients']), 'patient')}. Sessions were "
        f"weighted {weights}, and correlations were extended "
        f"to all places by {estimator}. Accuracy was the correlation between each held-out electrode and its "
        "reconstruction, with its patient left out of the cohort, averaged as Fisher z over electrodes and patients."
    )


def _planted(model: Model, table: pd.DataFrame, planted: Attrs) -> Iterator[tuple[str, str]]:
    xyz = as_positions(grey_matter_grid(16), "grid")
    field = Field(planted["field_seed"], **planted.get("field", {}))
    upper = np.triu_indices(len(xyz), 1)
    r = np.corrcoef(field.correlation(xyz, xyz)[upper], model.correlation(xyz).values[upper])[0, 1]
    yield "correlations between all places", f"the model's agree with them at r = {r:.2f}"
    best = table.assign(across=pd.concat([_best_accuracy(field, own) for _, own in table.groupby("patient")]))
    reached, ceiling = (cohort_accuracy(own)["r"]["across"] for own in (table, best))
    yield f"noise that limits even the true model to r = {ceiling:.2f}", f"accuracy of r = {reached:.2f}"


def _best_accuracy(field: Field, electrodes: pd.DataFrame) -> pd.Series:
    truth = field.correlation(electrodes, electrodes)
    np.fill_diagonal(truth, 1)
    return pd.Series(np.sqrt(1 - 1 / np.diag(np.linalg.inv(truth))), electrodes.index)
