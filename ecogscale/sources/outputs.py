"""The folder of a source study: group maps, their exports and their checks."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.anatomy.nifti import to_nifti
from ecogscale.schema import XYZ
from ecogscale.sources import wording
from ecogscale.sources.anatomy import HEMISPHERES
from ecogscale.sources.courses import region_courses
from ecogscale.sources.export import to_gifti, to_grid, to_mne
from ecogscale.sources.options import Options
from ecogscale.sources.peaks import LOCATING, group_peaks, patient_peaks, seen
from ecogscale.tables import to_table

_ASCII = str.maketrans({"×": "x", "·": " ", "²": "^2"})  # for NIfTI's header


def outputs(out: es.Outputs[Options]) -> None:
    out.store("maps")
    result = out.open("maps")
    out.tables(partial(_tables, result))
    out.files(partial(_export_all, result))

    peaks = out.read("peaks")
    out.title, out.methods = "Sources", wording.methods(result, out.attrs)
    out.references = [wording.LIN_2021, wording.PASCUAL_MARQUI_2002]
    out.planted = partial(wording.planted_and_found, peaks)
    if "sloreta" in result:
        out.lines += wording.visibility(result)
        out.findings += wording.findings(result, peaks)
    else:
        out.attention.append(
            "These maps are from an earlier release, whose peaks can lie centimetres off and whose p-values are "
            "too small. Run the analysis again for sLORETA and a valid test."
        )
    out.show("The group's peaks, in MNI152", peaks, printed=True)
    out.show(
        "Each patient's own peaks, with their distance in mm from a contact", "patient_peaks", folded=True
    )
    out.show("Patients", "patients", folded=True)
    if out.is_report:
        from ecogscale.sources.report import draw  # Matplotlib is slow to import.

        draw(out, result)


def _tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    channels = result.drop_dims(["source", "time", "patient"])
    shares = channels["explained_variance"].T.to_pandas().rename(columns="explained_{:.0%}".format)
    table = channels.drop_dims("share").to_dataframe().rename(columns={"channel_name": "channel"})
    table = table.rename(columns=lambda name: name.removeprefix("channel_"))
    first = ["patient", "channel", *XYZ]
    return {
        "patients": to_table(result.drop_dims(["source", "time", "channel", "share"])),
        "channels": table[[*first, *table.columns.drop(first)]].join(shares),
        "peaks": group_peaks(result),
        "patient_peaks": patient_peaks(result),
        "region_courses": to_table(region_courses(result)),
    }


def _export_all(result: xr.Dataset, folder: Path) -> None:
    for side, prefix in HEMISPHERES.items():
        to_gifti(None, side).to_filename(folder / f"{prefix}.white.surf.gii")
    for values in _exported(result):
        _export(values.compute(), folder)


def _exported(result: xr.Dataset) -> Iterator[xr.DataArray]:
    yield from (seen(result[name]) for name in LOCATING if name in result)
    yield from (result[name] for name in ("dspm", "gamma_dspm") if name in result)
    yield from (result[name].mean("patient", keep_attrs=True) for name in ("sensitivity", "snr"))
    for name in ("significant", "gamma_significant", "visible"):
        if name in result:
            yield result[name].assign_attrs(units="1 for yes, 0 for no")


def _export(values: xr.DataArray, folder: Path) -> None:
    image = to_nifti(to_grid(values))
    image.header["descrip"] = f"{values.name} ({values.attrs['units']})".translate(_ASCII).encode()
    image.to_filename(folder / f"{values.name}.nii.gz")
    to_mne(values.fillna(0)).save(folder / str(values.name), verbose="error")  # MNE's viewers take no gaps.
    for side, prefix in HEMISPHERES.items():
        to_gifti(values, side).to_filename(folder / f"{prefix}.{values.name}.func.gii")
